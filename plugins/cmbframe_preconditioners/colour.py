"""The weight that correlated noise and marginalised offsets leave each mode."""

import numpy as np

from cmbframe.interfaces import Array, Modes, Observation

_BANDS = 12


def weight_by_mode(seen: Observation, modes: Modes) -> Array:
    """The ratio of the true weight to that of ``depth``, of shape ``modes.shape``."""
    ratio = np.ones(modes.shape) if _is_white(seen) else _probe(seen, modes)
    if seen.templates and modes.fields[0] == "T":
        # The offsets are the lowest modes. Fitting them with a sky would cost prior for nothing.
        names = seen.geometry.offsets() if seen.pixels is not None else ["offset"]
        count = min(sum(name in seen.templates for name in names), modes.ell.size - 1)
        ratio[0, np.argpartition(modes.ell, count)[:count]] = 0
    return ratio


def _probe(seen: Observation, modes: Modes) -> Array:
    """Measure it on one test sky for each band, knowing nothing of the scan or the noise model."""
    # Bands widen with l, but not so fast as to miss the fall of noise that a beam has smoothed.
    band = (_BANDS * np.sqrt(modes.ell / (modes.ell.max() + 1))).astype(int)
    centres = np.array([modes.ell[band == b].mean() for b in np.unique(band)])
    signs, ratios = scrambled(modes.ell.size), np.empty((len(modes.fields), centres.size))
    for field in range(len(ratios)):
        for index, b in enumerate(np.unique(band)):
            sky = np.zeros(modes.shape)
            sky[field] = signs * (band == b)
            samples = seen.response @ sky.ravel()
            white = samples @ (samples / seen.noise.variance)
            ratios[field, index] = samples @ seen.noise.solve(samples) / white if white else 1
    return np.exp([np.interp(modes.ell, centres, np.log(row)) for row in ratios])


def _is_white(seen: Observation) -> bool:
    if seen.is_reduced:  # it cannot apply N
        return False
    wave = np.linspace(1, 2, seen.data.size)
    expected = seen.noise.variance * wave
    return bool((abs(seen.noise.apply(wave) - expected) <= 1e-3 * expected).all())


def scrambled(size: int) -> Array:
    """Signs with no pattern that a sky's modes would notice: a chirp of irrational rate."""
    return np.where(np.arange(size) ** 2 * (np.sqrt(5) - 1) / 2 % 1 < 0.5, 1.0, -1.0)
