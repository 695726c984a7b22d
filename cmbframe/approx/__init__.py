"""Approximations with a stated error: a uniform sky, the sky above lmax, and coarser maps."""
