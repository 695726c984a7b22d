"""The methods that give a point estimate or a map, and what they report."""
