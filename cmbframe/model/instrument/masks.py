"""Masks as map-makers write them: binary, apodised or weighted, and perhaps already applied."""

from collections.abc import Iterator

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry

THRESHOLD = 0.5
"""By default a pixel is observed if its mask is above this."""

_NEGLIGIBLE = 1e-3  # of a mask's peak: smoothing leaves that much in masked pixels
_LOSS = 0.01  # the fraction of the pixels of positive weight that may be cut without a warning
_CONTRAST = 0.3  # weights that differ by less cannot be told from the sky's own variation


def cut_of(threshold: float | None) -> float:
    """The threshold in force."""
    return THRESHOLD if threshold is None else threshold


def observed_pixels(mask: Array, threshold: float | None, geometry: Geometry) -> Flags:
    """The pixels of the grid that a mask keeps."""
    return _on_grid(mask > cut_of(threshold), geometry)


def applied_weights(mask: Array | None, geometry: Geometry) -> Array:
    """The grid by which a premasked map was multiplied, with NaN where nothing of it is left."""
    if mask is None:
        return np.ones(geometry.n_pixels)
    if mask.shape != geometry.map_shape:
        raise InputError(
            f"premasked: needs the very mask that multiplied the map, of shape "
            f"{geometry.map_shape}, but the mask has {mask.shape}"
        )
    return geometry.to_grid(np.where(mask > 0, mask, np.nan), np.nan)


def describe_loss(mask: Array, adjustable: bool) -> str | None:
    """What the default threshold cuts from an apodised mask or a weight map, if that matters."""
    peak = _peak(mask)
    positive = mask > min(_NEGLIGIBLE * peak, THRESHOLD)
    lost = positive & (mask <= THRESHOLD)
    if peak <= 0 or lost.sum() <= _LOSS * positive.sum():
        return None
    plateau = np.count_nonzero(mask > 0.99 * peak) > 0.1 * positive.sum()
    cure = "set mask_threshold = 0" if adjustable else "give a binary mask"
    return (
        f"is {'apodised' if plateau else 'a weight map'}, but a mask only selects pixels: those "
        f"at or below {THRESHOLD} are left out, which loses {lost.sum() / positive.sum():.0%} of "
        f"the pixels of positive weight and {mask[lost].sum() / mask[positive].sum():.0%} of the "
        f"weight. To keep them all, {cure}; weights belong in the noise, as `hits`"
    )


def looks_premasked(values: Array, mask: Array, geometry: Geometry) -> bool | None:
    """Whether a grid of data fades as its soft mask does; None if that cannot be told.

    The pixels of lowest weight are compared with those of highest weight. A sky is as bright in
    both, and its noise is no lower, whereas a multiplied map is fainter by the ratio of weights.
    """
    peak = _peak(mask)
    soft = mask[(mask > _NEGLIGIBLE * peak) & (mask < 0.99 * peak)]
    if soft.size < 10 or peak <= 0:
        return None
    low = (mask > _NEGLIGIBLE * peak) & (mask <= np.quantile(soft, 0.25))
    high = mask >= np.quantile(mask[mask > _NEGLIGIBLE * peak], 0.6)
    contrast = np.median(mask[low]) / np.median(mask[high])
    present = np.isfinite(values) & (values != 0)
    faint, bright = (abs(values[present & _on_grid(part, geometry)]) for part in (low, high))
    if contrast < _CONTRAST and min(faint.size, bright.size) >= 10:
        return bool(np.median(faint) < np.sqrt(contrast) * np.median(bright))
    return None


def premasking_warnings(
    values: Array, mask: Array, geometry: Geometry, declared: bool | None
) -> Iterator[str]:
    """Signs that a grid of data was multiplied by its mask, or was not, unlike what is declared."""
    if declared is False or not np.any(np.nan_to_num(values)):
        return
    found = looks_premasked(values, mask, geometry)
    if declared and found is False:
        yield "premasked is true, but the map does not fade where its mask does; check it"
    elif not declared and (found or (found is None and _zeroed_by(values, mask, geometry))):
        sign = "fades where its mask does" if found else "is zero wherever its soft mask is"
        yield (
            f"the map {sign}, so it seems to have been multiplied by that mask, which biases the "
            "spectrum; set premasked = true to divide it out, or premasked = false if it was not"
        )


def _zeroed_by(values: Array, mask: Array, geometry: Geometry) -> bool:
    """Whether the map is zero under a mask whose kept weights would change the power by over 1%."""
    kept = mask[mask > THRESHOLD]
    if not kept.size or kept.max() > 1.01 or np.mean(kept**2) > 0.99:
        return False
    hidden = values[_on_grid(mask == 0, geometry)]
    return bool(hidden.size and np.all(hidden == 0))


def _peak(mask: Array) -> float:
    return float(np.fmax.reduce(mask, axis=None, initial=0))


def _on_grid(pixels: Flags, geometry: Geometry) -> Flags:
    return geometry.to_grid(geometry.regrid_mask(pixels).astype(float), 0) > 0
