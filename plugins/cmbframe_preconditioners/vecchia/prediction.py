"""Filters that predict one sum of channels from the sums that hold the sky's components.

Where beams differ, no fixed weights cancel a component at every multipole. What is left of it in a
sum is then predicted by a convolution of the stronger sums, and subtracted. That is exact away from
the mask. At its edge it is as good as the maps' smooth continuation, so the filters are kept small,
and the result gets less weight within three pixels of the mask.

For fifteen frequencies of deep Q and U this more than halves the iterations, and costs seven pairs
of transforms in each. Deep temperature gains little. It needs white noise, no ``lmin``, and depths
within a factor of 50: on a tapered survey a filter would spread the noisy rim inwards.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from cmbframe.interfaces import Array, Diagonal, Flags, Geometry, Linear, Operator, synthesis_below

from ..inpainting import continuation, fit_polynomial

_RIDGE = 2.0  # the error of a source's continuation, over its power at half the Nyquist multipole
_SMOOTHING = 0.015  # of the Nyquist multipole, so that a filter reaches only some tens of pixels
_WORTH = 0.15  # the least power that a filter is there to remove, over what it leaves
_RIM = (3.0, 1.0, 0.3)  # its error in the first rings of pixels around a mask, over the noise
_TAPER = 1.25  # a filter falls to zero at this multiple of the last multipole that needs it


def regression(covariance: Array, sources: int, nyquist: float) -> Array:
    """The filters ``(field, l, sum, source)``, given the covariance ``(field, l, sum, sum)``.

    The sources are the first sums. Each is itself predicted from those before it.
    """
    ell, filters = np.arange(covariance.shape[1]), np.zeros((*covariance.shape[:3], sources))
    fine = covariance[:, min(int(nyquist / 2), ell[-1] - 1) :].mean(axis=(0, 1)).diagonal()
    for k in range(1, covariance.shape[2]):
        n = min(k, sources)
        among, with_sum = covariance[..., :n, :n], covariance[..., :n, k]
        ridge = (k < sources) * _RIDGE * np.diag(fine[:n])
        found = np.linalg.solve(among + ridge, with_sum[..., None])[..., 0]
        left = covariance[..., k, k] - np.sum(found * with_sum, axis=-1)
        removed = found**2 * np.einsum("flii->fli", among) / left[..., None]
        for j, needed in enumerate(removed.max(axis=0).T > _WORTH):
            if needed.any():
                end = min(_TAPER * ell[needed][-1] + 2, nyquist, ell[-1])
                found[..., j] = gaussian_filter1d(
                    found[..., j], _SMOOTHING * nyquist, mode="nearest"
                )
                filters[..., k, j] = found[..., j] * np.clip(
                    (1 - ell / end) / (1 - 1 / _TAPER), 0, 1
                )
    return filters


def rim_variance(geometry: Geometry, observed: Flags) -> Array:
    """What to allow for in each pixel of a predicted sum, over its noise.

    A few patterns along the mask's edge are continued badly. They add little to a pixel's variance,
    but would be the largest eigenvalues of the preconditioned system.
    """
    inside = np.asarray(observed.all(axis=0))
    variance, ring = np.ones(inside.size), np.flatnonzero(~inside)
    for excess in _RIM:
        if (near := geometry.neighbours(ring)) is None:
            break
        ring = np.unique(near.pixel[(near.pixel >= 0) & inside[near.pixel]])
        variance[ring], inside[ring] = 1 + excess, False
    return variance


def subtraction(geometry: Geometry, observed: Flags, filters: Array, signal: Array) -> Operator:
    """What is subtracted from the first sums, as a function of the sources.

    Parameters
    ----------
    geometry, observed
        The grid of I, or of Q and U, and its observed pixels ``(stokes, n_pixels)``.
    filters
        As from :func:`regression`, up to the last sum that has any.
    signal
        The sources' power over the noise, by multipole. It tunes their continuation.
    """
    reach = np.max(filters.any(axis=0) * np.arange(filters.shape[1])[:, None, None], axis=0)
    if (lower := geometry.extended(max(int(reach.max()), 2))).n_pixels == geometry.n_pixels:
        geometry = lower
    area, size = np.broadcast_to(geometry.pixel_area, observed.shape), int(observed.sum())
    fit = fit_polynomial(np.arange(signal.size, dtype=float), signal, float(area.mean()))
    extension = Diagonal(area) @ continuation(geometry, observed, *fit)
    analyses = {
        j: synthesis_below(geometry, limit).T @ extension
        for j, limit in enumerate(reach.max(axis=0))
        if limit
    }
    syntheses = {
        k: synthesis_below(geometry, limit, observed)
        for k, limit in enumerate(reach.max(axis=1))
        if limit
    }
    gains = {
        (k, j): np.concatenate(
            [geometry.modes.spread(row) for row in filters[..., k, j]], dtype=np.float32
        )
        for k, j in np.argwhere(reach).tolist()
    }

    def forward(x: Array) -> Array:
        modes = {j: one.apply(x.reshape(-1, size)[j]) for j, one in analyses.items()}
        sums = np.zeros((len(reach), size))
        for k, synthesis in syntheses.items():
            terms = [gains[k, j] * modes[j] for j in modes if (k, j) in gains]
            sums[k] = synthesis.apply(sum(terms[1:], terms[0]))
        return sums.ravel()

    def adjoint(y: Array) -> Array:
        modes = {k: one.apply_adjoint(y.reshape(-1, size)[k]) for k, one in syntheses.items()}
        sources = np.zeros((reach.shape[1], size))
        for j, analysis in analyses.items():
            terms = [gains[k, j] * modes[k] for k in modes if (k, j) in gains]
            sources[j] = analysis.apply_adjoint(sum(terms[1:], terms[0]))
        return sources.ravel()

    return Linear((reach.shape[0] * size, reach.shape[1] * size), forward, adjoint)
