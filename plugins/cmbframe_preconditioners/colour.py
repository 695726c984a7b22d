"""How much more or less weight correlated noise gives each multipole than white noise would."""

import numpy as np

from cmbframe.interfaces import Array, Modes, Observation

_BANDS = 12


def weight_by_mode(seen: Observation, modes: Modes) -> Array:
    """The ratio of the true weight to that of ``depth``, broadcastable to ``modes.shape``.

    It is measured on one test sky for each band, so it needs to know nothing of the scan or the
    noise model.
    """
    if _is_white(seen):
        return np.ones((1, 1))
    # Bands widen with l, but not so fast as to miss the fall of noise that a beam has smoothed.
    band = (_BANDS * np.sqrt(modes.ell / (modes.ell.max() + 1))).astype(int)
    centres = np.array([modes.ell[band == b].mean() for b in np.unique(band)])
    signs, ratios = _scrambled(modes.ell.size), np.empty((len(modes.fields), centres.size))
    for field in range(len(ratios)):
        for index, b in enumerate(np.unique(band)):
            sky = np.zeros(modes.shape)
            sky[field] = signs * (band == b)
            samples = seen.response @ sky.ravel()
            white = samples @ (samples / seen.noise.variance)
            ratios[field, index] = samples @ seen.noise.solve(samples) / white if white else 1
    return np.exp([np.interp(modes.ell, centres, np.log(row)) for row in ratios])


def _is_white(seen: Observation) -> bool:
    wave = np.linspace(1, 2, seen.data.size)
    expected = seen.noise.variance * wave
    return bool((abs(seen.noise.apply(wave) - expected) <= 1e-3 * expected).all())


def _scrambled(size: int) -> Array:
    """Signs with no pattern that a sky's modes would notice: a chirp of irrational rate."""
    return np.where(np.arange(size) ** 2 * (np.sqrt(5) - 1) / 2 % 1 < 0.5, 1.0, -1.0)
