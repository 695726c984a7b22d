"""The skew of the band powers' likelihood: its scale, and the best point to expand about."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.linalg.matrices import error_bars

_TOLERATED_BIAS = 0.05
_LEAKAGE_EXPONENT = 0.75
_POOLED_MODES = 30  # the width of the average over bands
_LEAST_MOVE = 0.1  # of signal plus noise


def band_scales(approximate: ApproximateFisher, count: int) -> Array:
    """The effective signal plus noise of the first ``count`` parameters, which are amplitudes.

    Let ``x`` be the band's shape over signal plus noise, in each of its modes. For an auto
    spectrum the scale is ``sum x^2 / sum x^3``: modes that all had that total power would give the
    same ratio of the log-likelihood's third derivative to its second. For a cross spectrum it is
    the amplitude at which the fields' correlation would be 1 in the root mean square.
    """
    sensitivity, fields = approximate.model.sensitivity, len(approximate.model.modes.fields)
    precision = _marginal_precision(approximate.filter[..., :fields, :fields])
    found = np.empty(count)
    for j, derivative in enumerate(approximate.pooled[:count]):
        blocks, counts = derivative.matrix.blocks, sensitivity.counts[derivative.support]
        first, second = np.argwhere(blocks.any(axis=2))[0]
        local = precision[:, derivative.support]
        x = blocks[first, second] * np.sqrt(local[..., first] * local[..., second])
        largest = abs(x).max()
        x = x / largest
        weight = counts * x**2
        if first == second:
            found[j] = weight.sum() / np.sum(weight * x) / largest
        else:
            found[j] = np.sqrt(weight.sum() / np.sum(weight * x**2)) / largest
            found[j] *= np.copysign(1, np.sum(weight * x))
    return found


def with_leakage(scales: Array, factors: Array, spectra: list[str]) -> Array:
    """Widen the scales ``(spectrum, band)`` by the auto spectra's leakage factors.

    What leaks in from neighbouring bands is not all noise, as a theory moves those bands too. The
    exponent is the compromise between an overall amplitude, for which 0 is exact, and one band
    alone, for which 1 is.
    """
    root = {
        name[0]: row**0.5 for name, row in zip(spectra, factors, strict=True) if name[0] == name[1]
    }
    widening = [
        root.get(name[0], 1) * root.get(name[1], 1) * np.ones(scales.shape[1]) for name in spectra
    ]
    return np.asarray(scales * np.array(widening) ** _LEAKAGE_EXPONENT)


def _marginal_precision(precision: Array) -> Array:
    """``1 / diag(Q^-1)`` for a stack of matrices ``Q``, and zero for a field that is unobserved."""
    diagonal = np.diagonal(precision, axis1=-2, axis2=-1).clip(0)
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    correlation = precision / root[..., None] / root[..., None, :]
    inverse = np.linalg.inv(correlation + 1e-12 * np.eye(root.shape[-1]))
    return np.asarray(diagonal / np.diagonal(inverse, axis1=-2, axis2=-1))


def smooth_centre(
    approximate: ApproximateFisher, fisher: Array, shape: tuple[int, ...]
) -> Array | None:
    """A smoother spectrum about which to expand the likelihood; or ``None`` if there is no need.

    Where the mask correlates bands of few modes, the estimate is jagged, and the Fisher matrix
    there is far from that of any theory. The likelihood's form does not undo this, and would be
    biased by up to a standard deviation. So each amplitude is averaged with its neighbours, as far
    as its error bar allows.

    Parameters
    ----------
    forecast, fisher
        At the estimate.
    shape
        ``(spectrum, band)``, of the amplitudes.
    """
    family, count = approximate.model.parameters, int(np.prod(shape))
    index, theta = np.arange(count).reshape(shape), approximate.theta.copy()
    scales = abs(band_scales(approximate, count))
    autos = [np.any(np.diagonal(d.matrix.blocks)) for d in approximate.pooled[:count]]
    blocks = [fisher[np.ix_(row, row)] for row in index]
    pairs = zip(index, blocks, strict=True)
    if all(_bias(block, scales[row]) < _TOLERATED_BIAS for row, block in pairs if autos[row[0]]):
        return None
    modes = 2 * np.diag(approximate.fisher)[:count] * scales**2
    for row, block in zip(index, blocks, strict=True):
        average = _auto_average if autos[row[0]] else _cross_average
        theta[row] = average(theta[row], scales[row], modes[row], error_bars(block))
    if np.max(abs(theta - approximate.theta)[:count] / scales) < _LEAST_MOVE:
        return None
    theta = family.pull_in(theta)
    return theta if family.feasible(theta) else None


def _bias(fisher: Array, scales: Array) -> float:
    """The order of the bias of an amplitude common to the first bands, in standard deviations.

    Each band adds the share of its variance that is due to the others.
    """
    variance = error_bars(fisher) ** 2
    shared = 1 - 1 / (variance * np.diag(fisher))
    return float(np.max(np.cumsum(shared) / np.sqrt(np.cumsum(np.diag(fisher) * scales**2))))


def _kernel(modes: Array) -> Array:
    """The modes that each band, in a row, takes from every band."""
    place = np.cumsum(modes) - modes / 2
    return np.asarray(np.exp(-(((place[:, None] - place) / _POOLED_MODES) ** 2) / 2) * modes)


def _auto_average(amplitudes: Array, scales: Array, modes: Array, errors: Array) -> Array:
    """Weighted by inverse variance at the average itself, lest low bands count for more."""
    kernel, noise = _kernel(modes), np.maximum(scales - amplitudes, 1e-9 * scales)
    weights = kernel
    for _ in range(4):
        mean = weights @ amplitudes / weights.sum(axis=1)
        weights = kernel / (mean[:, None] + noise) ** 2
    reach = np.exp(np.minimum(2 * errors / scales, 20))
    return np.asarray(mean.clip(scales / reach - noise, scales * reach - noise))


def _cross_average(amplitudes: Array, scales: Array, modes: Array, errors: Array) -> Array:
    weights = _kernel(modes) / (scales**2 + errors**2)
    mean = weights @ amplitudes / weights.sum(axis=1)
    return np.asarray(mean.clip(amplitudes - 3 * errors, amplitudes + 3 * errors))
