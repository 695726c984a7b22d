"""Validated settings: one declaration serves Python, run files, errors and the reference."""
