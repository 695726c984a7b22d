"""A run in progress: its solves, its random streams and its checkpoint."""
