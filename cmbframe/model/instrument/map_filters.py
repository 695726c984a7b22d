"""The keys of a map that say how it was filtered, and what they do to its observation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import model_validator

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError, blame, warn
from cmbframe.interfaces import (
    Beam,
    Covariance,
    Filter,
    FourierGrid,
    FourierOption,
    Geometry,
    MapResponse,
    Noise,
    Observation,
    Options,
    Samples,
    TemplateSet,
)
from cmbframe.linalg.map_templates import RowsAndColumns
from cmbframe.model.instrument.observation_matrix import ObservationMatrix
from cmbframe.model.instrument.unfiltering import Unfiltering
from cmbframe.plugins import PluginOption

_WRAPPED = 1e-3  # of a step at the map's edge, that a 2-D beam may carry into an observed pixel
_UNRESOLVED = 0.1  # a 2-D beam's value at the Nyquist frequency, from which aliasing may matter


class MapFiltering(Options):
    """What was done to a map on its way from the telescope."""

    filters: tuple[Annotated[Filter, PluginOption("filter")], ...] = ()
    """Modes of a CAR or flat map to marginalise, such as {kind = "fourier", lx = 90, ly = 50}."""
    transfer_function: Annotated[Beam, PluginOption("beam")] | None = None
    """A further factor in l on the sky's amplitude (not its power), given as a beam is."""
    transfer_2d: Annotated[Array, FourierOption()] | None = None
    """A factor on the sky in each mode of the map's FFT, in NumPy's order; so it wraps around."""
    beam_2d: Annotated[Array, FourierOption()] | None = None
    """The beam on that grid. It replaces `beam`, which should be a round one near it. Pixels that
    it would mix with the sky beyond the map are masked."""
    observation_matrix: ObservationMatrix | None = None
    """That of a filter-and-bin map-maker. `noise` is then what binning with no filter leaves."""

    if TYPE_CHECKING:  # these are the map channel's

        @property
        def has_data(self) -> bool: ...
        def _values(self, geometry: Geometry) -> Array: ...

    @model_validator(mode="after")
    def _one_account_of_the_filter(self) -> Self:
        if self.observation_matrix is not None and (self.filters or self.transfer_2d is not None):
            raise InputError(
                "observation_matrix: cannot go with `filters` or `transfer_2d`; put them into it"
            )
        return self

    def _with_transfer_function(self, beam: Beam) -> Beam:
        if self.transfer_function is None:
            return beam
        return _Product(factors=(beam, self.transfer_function), pixel_window=beam.pixel_window)

    def _usable(self, samples: Samples, values: Array) -> Samples:
        """Less the pixels that the observation matrix lacks, or that a 2-D beam cannot give."""
        geometry, observed = _geometry(samples), samples.observed
        if self.observation_matrix is not None:
            with blame("observation_matrix"):
                filled = observed & (values != 0)
                observed = observed & self.observation_matrix.covered(geometry, filled)
        if self.beam_2d is not None:
            with blame("beam_2d"):
                inside = _beyond_reach_of_edge(FourierGrid(geometry).checked(self.beam_2d))
            observed = observed & (geometry.to_grid(inside.astype(float), 0) > 0)
        return replace(samples, observed=observed)

    def _filtered(self, observation: Observation, noise: Noise) -> Observation:
        """The observation, given what it would be with none of these keys."""
        samples = observation.samples
        if not observation.count:
            return observation
        if self.transfer_2d is not None or self.beam_2d is not None:
            observation = self._convolved(observation)
        if self.filters:
            sets = (TemplateSet(stripe_templates(self.filters, samples)),)
            return replace(observation, template_sets=sets)
        if self.observation_matrix is None:
            return observation
        templates = self._unfiltering(samples, noise).templates(samples.observed)
        return replace(
            observation,
            data=self._unfiltered(self._values(_geometry(samples)), samples, noise),
            noise=self._filtered_noise(observation.noise, samples, noise),
            template_sets=(TemplateSet(templates),) if templates.shape[1] else (),
        )

    def _filtered_noise(self, white: Covariance, samples: Samples, noise: Noise) -> Covariance:
        """The noise of the samples that are analysed, given that of a map with no filter."""
        if self.observation_matrix is None:
            return white
        found = self._unfiltering(samples, noise)
        everywhere = noise.covariance(replace(samples, observed=found.known))
        return found.noise(samples.observed, white, everywhere)

    def _unfiltered(self, values: Array, samples: Samples, noise: Noise) -> Array:
        """The samples that are analysed, given this map or another on the grid."""
        if self.observation_matrix is None:
            return values[samples.observed]
        found = self._unfiltering(samples, noise)
        blank = ~samples.observed & (values == 0) & values[found.known].any()
        if missing := np.count_nonzero(found.known & (blank | ~np.isfinite(values))):
            raise InputError(
                f"lacks {missing} samples that the channel's own map has. Undoing the observation "
                "matrix takes all of those, also under the mask"
            )
        return found.undo(values[found.known])[samples.observed[found.known]]

    def _refiltered(self, values: Array, samples: Samples, noise: Noise) -> Array:
        """Undo :meth:`_unfiltered`."""
        grids = np.full(samples.observed.shape, np.nan)
        grids[samples.observed] = values
        if self.observation_matrix is not None:
            found = self._unfiltering(samples, noise)
            grids[found.known] = found.redo(np.nan_to_num(grids[found.known]))
        return grids

    def _unfiltering(self, samples: Samples, noise: Noise) -> Unfiltering:
        """The map is known under its mask too, unless it is missing or zero there."""
        matrix, geometry = self.observation_matrix, _geometry(samples)
        assert matrix is not None
        values = self._values(geometry)
        known = np.isfinite(values) & matrix.covered(geometry, np.zeros(values.shape, bool))
        if self.has_data and values[known].any():
            known &= samples.observed | (values != 0)
        with blame("noise"):
            known &= ~noise.unobserved(replace(samples, observed=known))
            white = noise.covariance(replace(samples, observed=known))
        with blame("observation_matrix"):
            return matrix.unfiltering(replace(samples, observed=known), white)

    def _convolved(self, observation: Observation) -> Observation:
        """The sky is read in every pixel of the map, masked or not, and then Fourier filtered."""
        response, geometry, guide = observation.response, observation.geometry, observation.transfer
        assert isinstance(response, MapResponse)
        with blame("beam_2d" if self.transfer_2d is None else "transfer_2d"):
            grid, ell = FourierGrid(geometry), geometry.modes.ell
            table = np.ones(()) if self.transfer_2d is None else grid.checked(self.transfer_2d)
        if self.transfer_2d is not None:
            rings, squares = grid.rings(table**2)
            guide = guide * np.sqrt([np.interp(ell, rings, row) for row in squares])
        if self.beam_2d is not None:
            table = table * (beam := grid.checked(self.beam_2d))
            response = replace(response, transfer=self._unsmoothed(observation, grid, beam))
        whole = geometry.flagged(None) & (geometry.to_grid(np.ones(grid.shape), 0) > 0)
        after = grid.multiplication(table, grid.places(response.pixels), grid.places(whole))
        response = replace(response, pixels=whole, after=after)
        return replace(observation, response=response, transfer=guide)

    def _unsmoothed(self, observation: Observation, grid: FourierGrid, beam: Array) -> Array:
        """What multiplies the modes besides a 2-D beam, which passes none that the map aliases."""
        geometry, nyquist = observation.geometry, np.pi / max(grid.sides)
        ell, rest = geometry.modes.ell, self.transfer_function
        edge = abs(beam[:, grid.ell > 0.95 * nyquist]).max() / abs(beam).max()
        if edge > _UNRESOLVED and geometry.lmax > nyquist:
            warn(
                f"beam_2d: is still {edge:.2f} at l = {nyquist:.0f}, the Nyquist frequency, and is "
                "taken as zero above; the sky that the map aliases may bias the top bands"
            )
        factors = [
            np.ones(ell.size) if rest is None else rest.transfer(ell, f) for f in geometry.fields
        ]
        window = geometry.pixel_window() if observation.beam.pixel_window else 1.0
        return np.asarray(np.array(factors) * window * (ell < nyquist))


class _Product(Beam):
    """One beam after another."""

    factors: tuple[Beam, ...]

    def transfer(self, ell: Array, field: str) -> Array:
        return np.asarray(np.prod([beam.transfer(ell, field) for beam in self.factors], axis=0))


def stripe_templates(filters: Sequence[Filter], samples: Samples) -> RowsAndColumns:
    """The templates of all of a map's filters."""
    with blame("filters"):
        grid, parts = FourierGrid(_geometry(samples)), []
    for number, one in enumerate(filters):
        with blame(f"filters[{number}]"):
            if (found := one.stripes(grid)) is None:
                raise InputError(f'{type(one).__name__} is for time streams; a map takes "fourier"')
            shapes = [np.shape(functions) for functions in found]
            if [shape[:-1] for shape in shapes] != [(side,) for side in grid.shape]:
                raise InputError(f"its stripes have shapes {shapes}, on a map of {grid.shape}")
            if not all(np.isfinite(f).all() and np.isrealobj(f) for f in found):
                raise InputError("its stripes must be real and finite")
            parts.append(found)
    along_y, along_x = (np.hstack(functions) for functions in zip(*parts, strict=True))
    with blame("filters"):
        if any(f.size and np.linalg.matrix_rank(f) == len(f) for f in (along_y, along_x)):
            raise InputError(
                f"leave no mode of a map whose |ly| goes to {abs(grid.ly).max():.0f}, and |lx| to "
                f"{abs(grid.lx).max():.0f}"
            )
        return RowsAndColumns(
            grid.places(samples.observed), len(samples.observed), along_y, along_x
        )


def _beyond_reach_of_edge(beams: Array) -> Flags:
    """The pixels into which these beams carry next to nothing of a step at the map's edge."""
    inside = []
    for profiles in beams[:, :, 0], beams[:, 0]:
        size = profiles.shape[1]
        kernel = np.fft.ifft(profiles).real[:, : size // 2] / abs(beams).max()
        tails = abs(np.cumsum(kernel[:, ::-1], axis=1)[:, ::-1])
        reach = np.flatnonzero(tails.max(axis=0) > _WRAPPED).max(initial=0)
        if 4 * reach > size:
            raise InputError(
                f"reaches {reach} pixels, in a map of {size}; if it is a filter that was applied "
                "by FFT, give it as `transfer_2d`"
            )
        inside.append(np.minimum(np.arange(size), np.arange(size)[::-1]) >= reach)
    return np.asarray(np.outer(*inside))


def _geometry(samples: Samples) -> Geometry:
    assert samples.geometry is not None
    return samples.geometry
