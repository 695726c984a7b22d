"""Spectra, channels, and the model assembled from them."""
