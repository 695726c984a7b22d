"""The weight that correlated noise, filters and marginalised offsets leave each mode."""

import numpy as np

from cmbframe.interfaces import Array, Indices, Modes, Observation

_BANDS = 12
_PROBES = 3  # of a filtered time stream, each in every third band


def weight_by_mode(observation: Observation, modes: Modes) -> Array:
    """The ratio of the true weight to that of ``depth``, of shape ``modes.shape``."""
    if observation.filters is not None:
        return _probe_filtered(observation, modes)
    ratio = np.ones(modes.shape) if _is_white(observation) else _probe(observation, modes)
    if observation.templates and modes.fields[0] == "T":
        # The offsets are the lowest modes. Fitting them with a sky would cost prior for nothing.
        names = observation.geometry.offsets() if observation.pixels is not None else ["offset"]
        count = min(sum(name in observation.templates for name in names), modes.ell.size - 1)
        ratio[0, np.argpartition(modes.ell, count)[:count]] = 0
    return ratio


def _probe(observation: Observation, modes: Modes) -> Array:
    """Measure it on one test sky for each band, knowing nothing of the scan or the noise model."""
    band, centres = _bands(modes)
    signs, ratios = scrambled(modes.ell.size), np.empty((len(modes.fields), centres.size))
    for field in range(len(ratios)):
        for index in range(centres.size):
            sky = np.zeros(modes.shape)
            sky[field] = signs * (band == index)
            samples = observation.response @ sky.ravel()
            white = samples @ (samples / observation.noise.variance)
            ratios[field, index] = (
                samples @ observation.noise.solve(samples) / white if white else 1
            )
    return np.exp([np.interp(modes.ell, centres, np.log(row)) for row in ratios])


def _probe_filtered(observation: Observation, modes: Modes) -> Array:
    """The same with the filters, on test skies of several bands, as products are costly."""
    (band, centres), response = _bands(modes), observation.response
    signs, sums = scrambled(modes.size).reshape(modes.shape), np.zeros((2, *modes.shape))
    for first in range(_PROBES):
        sky = signs * (band % _PROBES == first)
        samples = response @ sky.ravel()
        weighted = observation.weigh(samples), samples / observation.noise.variance
        sums += [sky * response.apply_adjoint(one).reshape(modes.shape) for one in weighted]
    true, white = (abs(np.array([np.bincount(band, row) for row in rows])) for rows in sums)
    ratios = np.divide(true, white, np.ones_like(true), where=white > 0).clip(1e-6, 1)
    return np.exp([np.interp(modes.ell, centres, np.log(row)) for row in ratios])


def _bands(modes: Modes) -> tuple[Indices, Array]:
    """Each mode's band, and the bands' centres.

    They widen with l, but not so fast as to miss the fall of noise that a beam has smoothed.
    """
    steps = (_BANDS * np.sqrt(modes.ell / (modes.ell.max() + 1))).astype(int)
    band = np.unique(steps, return_inverse=True)[1]
    return band, np.bincount(band, modes.ell) / np.bincount(band)


def _is_white(observation: Observation) -> bool:
    if observation.is_reduced:  # it cannot apply N
        return False
    wave = np.linspace(1, 2, observation.data.size)
    expected = observation.noise.variance * wave
    return bool((abs(observation.noise.apply(wave) - expected) <= 1e-3 * expected).all())


def scrambled(size: int, number: int = 0) -> Array:
    """Signs with no pattern that a sky's modes would notice: a chirp of irrational rate.

    Each ``number`` has its own rate.
    """
    phase = np.arange(size) ** 2 * ((np.sqrt(5 + np.pi * number) - 1) % 2) / 2
    return np.where(phase - np.floor(phase) < 0.5, 1.0, -1.0)
