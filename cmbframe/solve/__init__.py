"""Conjugate gradients, and with them the Wiener-filtered sky and posterior draws."""
