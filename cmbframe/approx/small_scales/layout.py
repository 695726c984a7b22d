"""Choosing lmax, the modes above it, and the pixels to analyse, from a first look at the data."""

from collections.abc import Sequence
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.coarsening import Coarsening, coarsenings_to_try
from cmbframe.approx.small_scales.plan import SmallScales, sufficient_lmax
from cmbframe.approx.small_scales.survey import Survey
from cmbframe.errors import CmbframeWarning, InputError
from cmbframe.interfaces import Distortion, Foreground, Geometry, Observation
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.effects import observe_with_effects
from cmbframe.model.instrument.instrument import for_each_channel
from cmbframe.model.spectra.spectrum import Spectrum

_KEPT = 0.85  # of the information on each band, by larger pixels; E aliases into B, for one


class Layout(NamedTuple):
    """Which modes and pixels a model works with.

    Attributes
    ----------
    geometry
        The user's, with ``lmax`` settled.
    sky
        The same with every mode that is solved for.
    """

    geometry: Geometry
    sky: Geometry
    small_scales: SmallScales | None
    coarsenings: Sequence[Coarsening | None]


def lay_out(
    geometry: Geometry,
    channels: Sequence[Channel],
    spectrum: Spectrum,
    foregrounds: Sequence[Foreground],
    distortions: Sequence[Distortion],
    *,
    factors: Array | None = None,
    to_simulate: bool,
) -> Layout:
    """The layout for an analysis; or for a simulation, which must be right in every pixel.

    ``factors`` are as for :meth:`Survey.scaled`.
    """
    untouched: Sequence[Coarsening | None] = [None] * len(channels)
    is_open = not geometry.has_lmax
    if geometry.beyond_lmax == "none" and not is_open:
        return Layout(geometry, geometry, None, untouched)
    originals = first_look(geometry, channels)
    if is_open:
        survey = Survey(geometry, 2, spectrum, foregrounds, channels, originals, originals)
        lmax = max(sufficient_lmax(survey, pixel_limit(originals)), spectrum.least_lmax())
        geometry = geometry.replace(lmax=lmax)
    if geometry.beyond_lmax == "none":
        return Layout(geometry, geometry, None, untouched)
    require_resolved(geometry, originals)

    context = geometry, geometry.lmax, spectrum, foregrounds, channels

    def surveyed(observations: Sequence[Observation]) -> Survey:
        found = Survey(*context, observations, originals)
        return found if factors is None else found.scaled(factors)

    survey, coarsenings = surveyed(originals), untouched
    for trial in () if to_simulate else coarsenings_to_try(originals, geometry.lmax):
        averaged = [c.apply(o) if c else o for c, o in zip(trial, originals, strict=True)]
        coarse = surveyed(averaged)
        if np.all(_information(coarse) >= _KEPT * _information(survey)):
            survey, coarsenings = coarse, trial
            break
    margin = sum(distortion.spread(geometry) for distortion in distortions)
    plan = SmallScales.plan(survey, geometry.lmax, margin, everywhere=to_simulate)
    return Layout(geometry, extended(geometry, plan.band_limit), plan, coarsenings)


def _information(survey: Survey) -> Array:
    return np.asarray(sum(survey.lattice(group, survey.lmax).fisher for group in survey.groups()))


def first_look(geometry: Geometry, channels: Sequence[Channel]) -> list[Observation]:
    """The channels' samples and noise, with next to no modes."""
    bare = extended(geometry, 2)
    with catch_warnings(action="ignore", category=CmbframeWarning):  # the full look repeats them
        return for_each_channel(channels, lambda _, channel: observe_with_effects(channel, bare))


def extended(geometry: Geometry, lmax: int) -> Geometry:
    """The geometry with another band limit, checked to have kept its pixels."""
    found = geometry.extended(lmax)
    if (found.map_shape, found.n_pixels) != (geometry.map_shape, geometry.n_pixels):
        raise InputError(
            f"geometry: the pixels of {type(geometry).__name__} change with lmax, so for a sky "
            'above lmax it must override `extended`; or give lmax, and beyond_lmax = "none"'
        )
    return found


def pixel_limit(observations: Sequence[Observation]) -> float:
    """The highest multipole that the finest of the data can carry."""
    return max(np.inf if o.pixels is None else o.geometry.ell_limit for o in observations)


def require_resolved(geometry: Geometry, observations: Sequence[Observation]) -> None:
    """Refuse an lmax that no channel's pixels can carry."""
    if geometry.lmax > (limit := pixel_limit(observations)):
        problem = (
            f"geometry: lmax = {geometry.lmax} is beyond what the pixels can carry; "
            f"lower it to {int(limit)} or less"
        )
        raise InputError.listing("the model", [problem])
