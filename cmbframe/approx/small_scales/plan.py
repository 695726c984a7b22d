"""How far the modes must be carried above lmax for the rest to pass as white noise."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.aliasing import Errors, ramp
from cmbframe.approx.small_scales.survey import Survey
from cmbframe.errors import warn
from cmbframe.interfaces import Geometry, Modes, SkyPrior
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.spectra.spectrum import spread_table

_ALLOWED = Errors(bands=0.15, chi2=0.5)
_WORRYING = 0.3
_NOISE_SHARE = 0.4  # of the allowed errors, for the correlated noise above its own band limit
_BEAM_SHARE = 0.1  # for what the wide beams let through above theirs
_NYQUISTS = 4  # beyond this many times the Nyquist multipole, more modes gain next to nothing
_MOST_PARTS = 2_000_000  # sub-pixels in a map, unless that is under four to a pixel
_STREAM_LIMIT = 1500  # or four times lmax: the most that is carried for a time stream


class Subdivision(NamedTuple):
    """Into how many parts to cut a pixel's side, and the bands' error in sigma if it is not cut."""

    factor: int
    error: float

    def warn_of_shapes(self, is_cut: bool) -> None:
        """Warn if what is left of that error could matter."""
        if (left := self.error * (2 / self.factor**2 if is_cut else 1)) > 1:
            warn(
                f"the pixels' shapes could move the spectrum by {left:.1g} sigma in all, "
                "mostly at high l; lower lmax, or use a map with finer pixels"
            )


@dataclass(frozen=True, eq=False)
class SmallScales:
    """A smooth split of the sky above ``lmax`` into modes and a white remainder.

    Attributes
    ----------
    sky_limit, noise_limit
        The highest multipoles that are carried as modes, of the sky and of correlated noise.
    left, noise_left
        At each multipole of the survey's tables, the share of each that is in the remainder.
    shared
        Whether the remainder must be correlated between the maps on one grid, as the sky is.
    subdivisions
        By channel, where an isotropic pixel window will not do: how to cut its pixels.
    errors
        What the remainder is expected to do.
    """

    survey: Survey
    lmax: int
    sky_limit: int
    left: Array
    noise_limit: int
    noise_left: Array
    shared: bool
    subdivisions: dict[int, Subdivision]
    errors: Errors

    @property
    def band_limit(self) -> int:
        """The highest multipole of any mode."""
        return max(self.sky_limit, self.noise_limit)

    @classmethod
    def plan(cls, survey: Survey, lmax: int, margin: int = 0, everywhere: bool = False) -> Self:
        """The lowest band limit at which the approximation does no harm.

        Parameters
        ----------
        margin
            Modes are whole at least this far above ``lmax``.
        everywhere
            Whether the power must be right at every scale that the pixels resolve, as in a
            simulation, and not only up to ``lmax``.
        """
        groups, whole = survey.groups(), min(lmax + margin, survey.top)
        wanted = np.inf if everywhere else 1.2 * lmax + 5  # a mask couples the multipoles nearby
        by_group = [survey.error_function(g, min(wanted, _corner(survey, g))) for g in groups]
        limit = int(min(max([whole, *(_limit(survey, g, lmax) for g in groups)]), survey.top))
        none = np.zeros(survey.ell.size)
        noise_limit, noise_left = lmax, none
        if any(view.noise_field for view in survey.views):
            alone = partial(_combined, by_group, none)
            handovers = _handovers(alone, survey.ell, lmax, limit, shared=False)
            noise_limit, noise_left, *_ = _cheapest(handovers, _NOISE_SHARE)

        both = partial(_combined, by_group, noise_left=noise_left)
        sharing = (False, True)[: 1 + any(len(group) > 1 for group in groups)]
        options = chain(*(_handovers(both, survey.ell, whole, limit, shared) for shared in sharing))
        sky_limit, left, shared, errors = _cheapest(options, 1 - _BEAM_SHARE)
        shapes = dict(_subdivisions(survey, wanted))
        found = cls(survey, lmax, sky_limit, left, noise_limit, noise_left, shared, shapes, errors)
        return found._checked()

    def remainder_error(self) -> float:
        """By how many sigma the bands would move if the sky's white remainder were left out."""
        survey, wanted = self.survey, 1.2 * self.lmax + 5
        if self.sky_limit < wanted:  # a mask would bring in more than the lattice tells
            return np.inf
        groups = survey.groups()
        by_group = [survey.error_function(g, min(wanted, _corner(survey, g))) for g in groups]
        return _combined(by_group, self.left, 0 * self.left, white=False).bands

    def channel_limit(self, j: int) -> int:
        """The multipole above which a map's beam lets through too little of the sky to matter.

        The weights there are zero, so what is ignored acts only as a little more noise. It moves
        no band by more standard deviations than it moves chi-square.
        """
        needed = self.survey.chi2_above(j) > self.negligible_chi2(j)
        return int(np.clip(np.count_nonzero(needed), self.lmax, self.sky_limit))

    def negligible_chi2(self, j: int) -> float:
        """One map's share of what the sky that is ignored so may add to chi-square."""
        counts = [view.coverage.size for view in self.survey.views]
        sigmas = _BEAM_SHARE * min(_ALLOWED.chi2, _ALLOWED.bands * self._oversampling(j))
        return float(sigmas * np.sqrt(2 * sum(counts)) / len(counts))

    def _oversampling(self, j: int) -> float:
        """The root of a map's pixels over its modes up to lmax, and at least 1."""
        area = np.mean(self.survey.views[j].coverage.geometry.pixel_area)
        return max(1.0, float(np.sqrt(4 * np.pi / area) / self.lmax))

    def tapered(self, table: Array, modes: Modes) -> Array:
        """A power ``(field, field, l)`` at each mode, less what is in the remainder."""
        return spread_table((table * (1 - self.left))[..., : modes.lmax + 1], modes)

    def taper(self, prior: SkyPrior, modes: Modes, left: Array | None = None) -> SkyPrior:
        """A prior less the share ``left`` that is in the remainder; by default the sky's."""
        left = self.left if left is None else left
        return prior.scaled(modes.spread(1 - left[: modes.lmax + 1]))

    def sky_remainder(
        self, group: Sequence[int], channels: Mapping[int, Channel], gains: Mapping[int, Array]
    ) -> list[Array]:
        """The root of the covariance that the remainder adds, as ``(sample, k)`` for each map.

        It couples only samples of one pixel and Stokes parameter. ``gains`` multiply its rms in
        each Stokes parameter of each map.
        """
        survey, columns = self.survey, list(enumerate(self.survey.brightness.T))
        even = [column for column in columns if column[0] not in survey.envelopes]
        rows: list[list[Array]] = [[] for _ in group]
        for seen in [even, *([columns[p]] for p in survey.envelopes)]:
            covariance = self._variance(survey.sky_power(group, channels, seen), self.left)
            values, vectors = np.linalg.eigh(covariance)
            root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.mT
            for k, j in enumerate(group):
                counts = survey.views[j].coverage.samples.observed.sum(axis=1)
                rows[k].append(np.repeat(root[:, k] * gains[j][:, None], counts, axis=0))
                if seen is not even:
                    rows[k][-1] *= survey.envelopes[seen[0][0]][j][:, None]
        return [np.hstack(parts) for parts in rows]

    def noise_remainder(self, j: int, channel: Channel) -> Array:
        """The variance that a channel's correlated noise adds, for each Stokes parameter."""
        return self._variance(self.survey.noise_power(j, channel), self.noise_left)

    def _variance(self, power: Array, left: Array) -> Array:
        weight = left * (2 * self.survey.ell + 1) / (4 * np.pi)
        variance: Array = np.einsum("fl...,l->f...", power, weight)
        if len(variance) > 1:  # Q and U each get half of E and half of B
            variance[-2:] = variance[-2:].mean(axis=0)
        return variance

    def warn_of_gain(self, gain: float) -> None:
        """Warn if the errors matter in a map that sees this many times more than its beam says."""
        if self.errors.bands <= _WORRYING < (error := gain**2 * self.errors.bands):
            warn(
                f"a channel's response to the smallest scales is {gain:.2g} times its beam's, so "
                f"the sky above l = {self.sky_limit} could move the spectrum by {error:.1g} sigma "
                "in all; put as much of that response as you can into its `beam` or `calibration`"
            )

    def _checked(self) -> Self:
        if (errors := self.errors).bands > _WORRYING:
            warn(
                f"the sky is followed exactly to l = {self.sky_limit}, and what lies above could "
                f"move the spectrum by {errors.bands:.1g} sigma in all; the beam is too narrow for "
                "this sampling, so use finer pixels, or lower lmax"
            )
        ratio, pixels = self.survey.signal_to_noise(), self.survey.geometry.ell_limit
        for name, end in self.survey.unfinished():
            if end < max(pixels, 1.5 * self.lmax) and ratio[end] * np.sqrt(end) > 1:
                warn(
                    f"{name} ends at l = {end}, where the signal's power is {ratio[end]:.2g} times "
                    "the noise; it is taken as zero from there on, so extend its table"
                )
        return self


def sufficient_lmax(survey: Survey, limit: float) -> int:
    """The multipole above which the data, all told, detect nothing; or else the ``limit``."""
    ratio = survey.signal_to_noise()
    share = max(view.coverage.area for view in survey.views) / (4 * np.pi)
    information = (ratio / (1 + ratio)) ** 2 * (survey.ell + 0.5) * share
    above = np.cumsum(information[::-1])[::-1]
    needed = np.count_nonzero(above > _ALLOWED.bands**2)
    return int(np.clip(needed, 2, min(limit, survey.cmb.end)))


def neglect(survey: Survey, lmax: int) -> Errors:
    """The errors of having no sky at all above ``lmax``, apart from those that a mask adds."""
    by_group = [survey.error_function(g, min(lmax, _corner(survey, g))) for g in survey.groups()]
    above = ramp(survey.ell, lmax, lmax)
    return _combined(by_group, above, above, white=False)


def _combined(
    by_group: Sequence[Callable[..., Errors]], left: Array, noise_left: Array, **options: bool
) -> Errors:
    """Independent data share the weight, so their errors add in quadrature at worst."""
    errors = np.reshape([errors_of(left, noise_left, **options) for errors_of in by_group], (-1, 2))
    return Errors(*np.sqrt(np.sum(errors**2, axis=0)).tolist())


def _corner(survey: Survey, group: list[int]) -> float:
    sides = survey.views[group[0]].sides
    return float(np.hypot(*np.pi / np.array(sides))) if sides else np.inf


def _limit(survey: Survey, group: list[int], lmax: int) -> float:
    sides = survey.views[group[0]].sides
    return _NYQUISTS * np.pi / sides[0] if sides else max(4 * lmax, _STREAM_LIMIT)


def _subdivisions(survey: Survey, wanted: float) -> Iterator[tuple[int, Subdivision]]:
    for group in survey.groups():
        grid = survey.views[group[0]].coverage.geometry
        averaged = [j for j in group if survey.is_averaged(j)]
        if not averaged or type(grid).subdivided is Geometry.subdivided:
            continue
        error = survey.lattice(averaged, min(wanted, _corner(survey, group))).shape_errors().bands
        if error > _ALLOWED.bands:
            most = np.clip(np.sqrt(_MOST_PARTS / grid.n_pixels), 2, 6)
            factor = int(min(np.ceil(np.sqrt(2 * error / _ALLOWED.bands)), most))
            yield from ((j, Subdivision(factor, error)) for j in averaged)


def _excess(errors: Errors) -> float:
    return float(max(np.divide(errors, _ALLOWED)))


class _Handover(NamedTuple):
    """A smooth step from modes to white noise, which ends at ``high``."""

    high: int
    left: Array
    shared: bool
    errors: Errors


def _cheapest(handovers: Iterator[_Handover], share: float) -> _Handover:
    """The first within this share of the allowed errors, or else the first near the best."""
    tried = []
    for handover in handovers:
        if _excess(handover.errors) <= share:
            return handover
        tried.append(handover)
    least = min(_excess(handover.errors) for handover in tried)
    return next(handover for handover in tried if _excess(handover.errors) < 1.2 * least)


def _handovers(
    errors: Callable[..., Errors], ell: Array, whole: int, limit: int, shared: bool
) -> Iterator[_Handover]:
    """Each handover that starts above ``whole`` and ends by ``limit``, cheapest first.

    The errors ring as the edge moves. Real pixels are no perfect lattice, so a chance null means
    nothing, and each handover is charged the worst of those a little above it too.
    """
    edges = [whole]
    while edges[-1] < limit:
        edges.append(min(int(1.06 * edges[-1]) + 1, limit))

    @cache
    def errors_of(share: float, high: int) -> Errors:
        return errors(ramp(ell, max(whole, share * high), high), shared=shared)

    for index, high in enumerate(edges):
        for share in (0.25, 0.6, 0.9):  # the smoothest is the easiest to solve
            worst = np.max([errors_of(share, edge) for edge in edges[index : index + 4]], axis=0)
            left = ramp(ell, max(whole, share * high), high)
            yield _Handover(high, left, shared, Errors(*worst.tolist()))
