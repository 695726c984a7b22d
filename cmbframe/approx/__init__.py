"""Approximations to a model: its likeness to a uniform sky, and its shortcuts.

A shortcut rewrites only a response that is a declared :class:`MapResponse`. Their errors are:

=====================  ==================================================================
``small_scales.plan``  The sky above the modes as white noise: 0.15 sigma, or a warning
``.rewrites``          A map's transform stops where its beam does: 0.05 sigma
``.sums``              So do those of sums of maps: 0.05 sigma
``pixel_means``        Pixels cut into parts: ``2 / n^2`` of a round window's error is left
``coarsening``         Larger pixels: no bias, and 85% of each band's information is kept
=====================  ==================================================================

Three things treat the sky as uniform, and differ in what they must keep. ``sensitivity`` keeps the
spread of depths, and ``ApproximateFisher`` is that at one value of the parameters.
``small_scales.aliasing`` keeps the pixels' lattice, far beyond the modes. A preconditioner's must
be an operator on every mode, and is built from a :class:`System` alone.
"""
