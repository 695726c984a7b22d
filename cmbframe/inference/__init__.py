"""Methods, written once on top of "solve" and "draw": small steps and one driver."""
