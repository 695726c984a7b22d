"""Where a modulation can stop, as the channels see next to nothing of its field above.

A modulation takes four transforms in each product with the model, at the band limit of the whole
sky. But synchrotron is gone long before that, and so is the variation of an index.
"""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.plan import SmallScales
from cmbframe.interfaces import Modes, ModulatedPrior

_LEAST_MODES = 100_000  # with fewer, the trial costs more than it can save
_MARGIN = 1.2  # over lmax, as products alias just below their band limit
_WORTHWHILE = 0.8  # of the sky's band limit


def shortened(prior: ModulatedPrior, plan: SmallScales, foreground: int) -> ModulatedPrior:
    """The prior with a modulation that ends early, if that changes chi-square negligibly.

    The spectrum suggests a limit. A trial sky then checks it, as a rough map would move power from
    large scales to small ones.
    """
    survey, modes = plan.survey, prior.modulation.geometry.modes
    if modes.size < _LEAST_MODES:
        return prior
    channels = [j for group in survey.groups() for j in group]
    allowed = sum(map(plan.negligible_chi2, channels)) / max(len(survey.envelopes), 1)
    brightness = survey.brightness[:, 1 + sum(map(bool, survey.foregrounds[:foreground]))]
    weight = sum(brightness[j] ** 2 * survey.chi2_per_power(j) for j in channels)

    def chi2_above(power: Array) -> Array:
        terms = np.sum(np.asarray(weight)[:, : modes.lmax + 1] * _averaged(power, modes), axis=0)
        return np.asarray(np.cumsum(terms[::-1])[::-1])

    needed = int(np.sum(chi2_above(prior.field.diagonal) > allowed / 2))
    if (lmax := int(max(needed, _MARGIN * plan.lmax))) > _WORTHWHILE * modes.lmax:
        return prior
    short, trial = prior.modulated_up_to(lmax), np.sqrt(2) * np.cos(np.arange(modes.size) ** 2.0)
    error = (short.root @ trial - prior.root @ trial).reshape(modes.shape)
    return short if chi2_above(error**2 / prior.modulation.mean_square)[0] < allowed else prior


def _averaged(power: Array, modes: Modes) -> Array:
    """From ``(field, mode)`` to ``(field, l)``."""
    whole, size = modes.ell.astype(np.intp), modes.lmax + 1
    counts = np.bincount(whole, minlength=size)
    means = [np.bincount(whole, row, size)[counts > 0] / counts[counts > 0] for row in power]
    return np.array([np.interp(np.arange(size), np.flatnonzero(counts), row) for row in means])
