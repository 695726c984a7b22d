"""Band powers: a spectrum of fixed shape, with a free amplitude in each band."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from itertools import pairwise, product
from typing import Self

import numpy as np
import xarray as xr
from pydantic import Field, NonNegativeInt, field_validator

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import labelled
from cmbframe.approx.sensitivity import Sensitivity
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import ModeMatrix, Modes
from cmbframe.model.parameters.derivatives import Derivative
from cmbframe.model.parameters.family import Bands, Parameters
from cmbframe.model.spectra.positivity import Cone
from cmbframe.model.spectra.spectrum import (
    SPECTRA,
    Spectra,
    Spectrum,
    dl_per_cl,
    lcdm,
    spectrum_table,
    spread_table,
)

_DIMS = ("spectrum", "band")


class BandPowers(Spectrum):
    """``C_l = amplitude_b start_l`` in band b, and ``start_l`` outside the bands.

    A free cross spectrum whose start is zero, as TB and EB usually are, takes the geometric mean of
    its auto spectra as its shape, and starts at amplitude 0.

    Examples
    --------
    >>> BandPowers(bands=[2, 30, 100], spectra=["EE", "BB"]).bands  # l = 2-29 and 30-99
    (2, 30, 100)
    """

    start: Spectra = Field(default_factory=lcdm)
    """The first guess and the shape within each band. Default: the built-in LCDM spectrum."""
    bands: tuple[NonNegativeInt, ...] | None = None
    """Edges: band b is bands[b] <= l < bands[b + 1]. Default: chosen from the data's depth."""
    spectra: tuple[str, ...] | None = Field(default=None, min_length=1)
    """The spectra that are free. Default: those of TT, EE, BB and TE that the Stokes maps allow.
    TB and EB may be added."""

    @field_validator("bands")
    @classmethod
    def _increasing(cls, edges: tuple[int, ...] | None) -> tuple[int, ...] | None:
        if edges is not None and len(edges) < 2:
            raise InputError(f"needs two edges or more, got {list(edges)}")
        for low, high in pairwise(edges or ()):
            if high <= low:
                raise InputError(f"edges must increase, but {high} follows {low}")
        return edges

    def start_spectra(self, fields: str, lmax: int) -> Mapping[str, Array]:
        return self.start

    def least_lmax(self) -> int:
        return self.bands[-1] - 1 if self.bands else 2

    def adapted(self, forecast: Callable[[], Sensitivity]) -> Self:
        if self.bands is not None:
            return self
        sensitivity = forecast()
        modes = sensitivity.modes
        power = ModeMatrix(spread_table(self._table(modes), modes))
        return self.replace(bands=sensitivity.choose_bands(power))

    def bind(self, modes: Modes) -> Parameters:
        edges = self.bands or (2, modes.lmax + 1)
        if edges[-1] > modes.lmax + 1:
            raise InputError(
                f"bands: the last edge, {edges[-1]}, is above lmax + 1 = {modes.lmax + 1}"
            )
        allowed = [name for name in SPECTRA if set(name) <= set(modes.fields)]
        if not set(self.spectra or ()) <= set(allowed):
            raise InputError(f"spectra: the geometry's `stokes` allows only {', '.join(allowed)}")
        free = [name for name in allowed if name in (self.spectra or SPECTRA[:4])]
        table = self._table(modes)
        autos = {2 * field: table[i, i] for i, field in enumerate(modes.fields)}
        if zero := [name for name in free if name in autos and not autos[name].any()]:
            others = [name for name in free if not set(name) & set("".join(zero))]
            fixed = f", or hold it at zero with spectra = {others}" if others else ""
            raise InputError(
                f"start: {' and '.join(zero)} is zero, so it gives the bands no shape; use lensed "
                f"spectra, such as the default{fixed}"
            )
        return Amplitudes(modes, table, np.array(edges), free).with_prior(self.prior)

    def _table(self, modes: Modes) -> Array:
        with blame("start"):
            return spectrum_table(self.start, modes.fields, modes.lmax)


class Amplitudes(Parameters):
    """The amplitudes of some spectra in some bands, spectrum by spectrum."""

    def __init__(self, modes: Modes, table: Array, edges: Array, spectra: list[str]) -> None:
        self._edges, self._spectra, bands = edges, spectra, list(pairwise(edges))
        self._pairs = [tuple(modes.fields.index(field) for field in name) for name in spectra]
        table, self._outside = _with_cross_shapes(table, self._pairs)
        self._shape = ModeMatrix(spread_table(table, modes)).compact()
        dl = table * dl_per_cl(modes.lmax)
        self._dl = np.array([[dl[pair][a:b].mean() for a, b in bands] for pair in self._pairs])
        # Index 0 is for modes below the bands, and the last for those above.
        self._band = np.searchsorted(edges, modes.ell.astype(np.intp), "right")

        self.names = [f"{name} {a}-{b - 1}" for name, (a, b) in product(spectra, bands)]
        self.start = np.repeat(self._outside, len(bands))
        self.lower = np.repeat([0 if i == j else -np.inf for i, j in self._pairs], len(bands))
        self.upper = np.full(len(self.names), np.inf)
        self._require_modes()

        # Between integers the spectrum is a mixture of its neighbours, so they vouch for it.
        extra = int(np.any(modes.ell % 1))
        tables = [table[..., a : b + extra] for a, b in bands]
        coupled = table[np.triu_indices(len(table), 1)].any()
        self._cones = [Cone(shape, self._pairs) for shape in tables if coupled]
        self.bands = self._structure(modes.fields, tables)

    def power(self, theta: Array) -> ModeMatrix:
        blocks = self._shape.blocks.copy()
        rows = zip(self._pairs, theta.reshape(self._dl.shape), self._outside, strict=True)
        for (i, j), amplitudes, outside in rows:
            blocks[i, j] *= np.concatenate([[outside], amplitudes, [outside]])[self._band]
            blocks[j, i] = blocks[i, j]
        return ModeMatrix(blocks)

    def derivatives(self, theta: Array) -> list[Derivative]:
        return self._derivatives

    def feasible(self, theta: Array) -> bool:
        return all(cone.contains(theta[at]) for cone, at in self._by_band())

    def cuts(self, theta: Array) -> list[tuple[Array, float]]:
        found = []
        for cone, at in self._by_band():
            if not cone.contains(theta[at]):
                normal = np.zeros(theta.size)
                normal[at], offset = cone.cut(theta[at])
                found.append((normal, offset))
        return found

    def pull_in(self, theta: Array) -> Array:
        theta = theta.copy()
        for cone, at in self._by_band():
            theta[at] = cone.pull_in(theta[at])
        return theta

    def label(self, theta: Array, leading: tuple[str, ...] = ()) -> xr.Dataset:
        amplitude = theta.reshape(*theta.shape[:-1], *self._dl.shape)
        low, high, dims = self._edges[:-1], self._edges[1:] - 1, leading + _DIMS
        return xr.Dataset(
            {
                "amplitude": labelled(dims, amplitude, "band power over the start spectrum"),
                "dl": labelled(dims, amplitude * self._dl, "band mean of l(l+1)C_l/2pi", "uK^2"),
            },
            {
                "spectrum": labelled("spectrum", self._spectra, "spectrum"),
                "band": labelled("band", np.arange(low.size), "band number"),
                "ell": labelled("band", (low + high) / 2, "multipole at the band's centre"),
                "ell_min": labelled("band", low, "first multipole of the band"),
                "ell_max": labelled("band", high, "last multipole of the band"),
            },
        )

    def label_estimate(self, theta: Array, covariance: Array, mc_error: Array) -> xr.Dataset:
        shape = self._dl.shape
        error = np.sqrt(np.diag(covariance)).reshape(shape)
        estimate = self.label(theta).assign(
            amplitude_error=labelled(_DIMS, error, "standard error of the amplitude"),
            amplitude_mc_error=labelled(
                _DIMS, mc_error.reshape(shape), "Monte Carlo error of the amplitude"
            ),
            dl_error=labelled(_DIMS, error * abs(self._dl), "standard error of dl", "uK^2"),
            dl_start=labelled(
                _DIMS, self._dl * self._outside[:, None], "dl of the start spectrum", "uK^2"
            ),
            covariance=labelled(
                (*_DIMS, "spectrum_2", "band_2"),
                covariance.reshape(shape * 2),
                "covariance of the amplitudes",
            ),
        )
        return estimate.assign_coords(
            {f"{d}_2": labelled(f"{d}_2", estimate[d].values, f"second {d}") for d in _DIMS}
        )

    @cached_property
    def _derivatives(self) -> list[Derivative]:
        bands = range(1, self._edges.size)
        return [self._derivative(pair, band) for pair, band in product(self._pairs, bands)]

    def _by_band(self) -> list[tuple[Cone, slice]]:
        """Each band's cone, and the place of its amplitudes."""
        return [(cone, slice(b, None, len(self._cones))) for b, cone in enumerate(self._cones)]

    def _require_modes(self) -> None:
        bins = self._edges.size + 1
        counts = [np.bincount(self._band, self._start(p) != 0, bins)[1:-1] for p in self._pairs]
        if empty := [name for name, n in zip(self.names, np.ravel(counts), strict=True) if not n]:
            raise InputError(
                f"bands: {', '.join(empty)} would be empty, as the geometry has no mode there or "
                "the start spectrum is zero; widen or drop them"
            )

    def _structure(self, fields: str, tables: list[Array]) -> Bands:
        count = len(tables)
        scaled = np.full((len(self._pairs), count), -1)
        for band, shape in enumerate(tables):
            coupled = shape.any(axis=2).sum(axis=1) > 1
            scaled[:, band] = [i if i == j and not coupled[i] else -1 for i, j in self._pairs]
        return Bands(
            edges=self._edges.astype(np.intp),
            of_mode=np.where(self._band > count, 0, self._band) - 1,
            of_parameter=np.tile(np.arange(count), len(self._pairs)),
            scaled_field=scaled.ravel(),
            cones=list(self._te_limits(tables)) if fields == "TEB" else [],
        )

    def _te_limits(self, tables: list[Array]) -> Iterator[tuple[int, int, int, float]]:
        """``Bands.cones``. If EE is fixed, TT takes its place as the amplitude that is limited."""
        limited, other = ("EE", "TT") if "EE" in self._spectra else ("TT", "EE")
        for band, shape in enumerate(tables):
            at = {name: row * len(tables) + band for row, name in enumerate(self._spectra)}
            if limited in at and (te := shape[0, 1] != 0).any():
                k = float(np.max(shape[0, 1, te] ** 2 / (shape[0, 0, te] * shape[1, 1, te])))
                yield at[limited], at.get("TE", -1), at.get(other, -1), k

    def _derivative(self, pair: tuple[int, ...], band: int) -> Derivative:
        shape = self._start(pair)
        support = np.flatnonzero((self._band == band) & (shape != 0))
        blocks = np.zeros((*self._shape.table.shape[:2], support.size))
        blocks[pair] = blocks[pair[::-1]] = shape[support]
        return Derivative(support, ModeMatrix(blocks).compact())

    def _start(self, pair: tuple[int, ...]) -> Array:
        """The shape of one spectrum, at each mode."""
        return self._shape.by_mode(self._shape.table[pair])


def _with_cross_shapes(table: Array, pairs: list[tuple[int, ...]]) -> tuple[Array, Array]:
    """Give each free cross spectrum that is zero a shape. Also return each spectrum's start."""
    table, start = table.copy(), np.ones(len(pairs))
    for row, (i, j) in enumerate(pairs):
        if i != j and not table[i, j].any():
            table[i, j] = table[j, i] = np.sqrt(table[i, i] * table[j, j])
            start[row] = 0
    return table, start
