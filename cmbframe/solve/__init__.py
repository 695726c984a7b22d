"""Conjugate gradients, and with them the mean field and posterior draws."""
