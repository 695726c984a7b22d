"""Null tests: the spectra of the differences between splits, less what their noise explains.

Whatever is done to the data is done to simulations too, which give the errors and the p-values.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from cmbframe import InputError, Likelihood
from cmbframe.interfaces import Array, Indices

from .calibration import Inputs
from .labels import band_coordinates, band_edges, labelled, warn
from .noise import ShownNoise, field_sets
from .weights import skies

_SIMULATIONS = (200, 800)  # the fewest and the most of the model's, by mc_error
_COUNTED = 10  # simulations beyond a value, with fewer of which its p-value is extrapolated
_FAILS = 1e-3  # the overall p-value below which a run warns
_DIMS = ("null", "spectrum", "band")


def require_pairs(differences: Any) -> None:
    """Refuse a model with no difference to test."""
    if not differences.pairs:
        raise InputError(
            "nulls: needs two or more maps with the same name in `split_of`, on one grid and with "
            "pixels in common"
        )


@dataclass(frozen=True, eq=False)
class NullTests:
    """The tests of one model's differences.

    Attributes
    ----------
    shown
        The noise that the splits show, if the stated noise is not trusted.
    groups
        In that case, the pairs of each sky. Each difference then has a free level, three or more
        splits share a free shape, and each data set's own stripes widen its errors.
    rows
        What :meth:`measure` gives for simulations with no systematic.
    """

    differences: Any
    edges: Indices
    shown: ShownNoise | None
    groups: list[list[int]]
    rows: Array

    @classmethod
    def of(cls, like: Likelihood, inputs: Inputs) -> NullTests:
        """Simulate the differences, with the sky and the noise that the estimate assumes."""
        differences, shown = inputs.differences, inputs.shown
        sky, noise = inputs.sky(differences.mocks), inputs.noise(differences.mocks)
        edges = band_edges(like)
        edges = differences.edges if edges is None else np.unique(edges.clip(2))
        pairs, groups = list(enumerate(differences.pairs)), skies(like.model).values()
        chosen = [[p for p, pair in pairs if pair[0] in group] for group in groups if shown]
        tests = cls(differences, edges, shown, [own for own in chosen if own], np.empty(0))
        alike = shown and shown.for_nulls(like)

        def simulate(like: Likelihood, index: int) -> Array:
            own = alike.draw(like.rng("nulls", index)) if alike else noise.samples(like, index)
            if sky.size:
                return tests.measure(own + sky.samples(like, index % sky.size))
            return tests.measure(own + differences.mocks.sky(like.rng("sky of nulls", index)))

        count = noise.size or int(np.clip(2 / like.mc_error**2, *_SIMULATIONS))
        rows = like.map(simulate, range(count), "null tests")
        return replace(tests, rows=np.array(rows))

    def measure(self, samples: Array) -> Array:
        """The band powers of some data's differences, and then each band's unevenness."""
        modes, centres = self.differences.modes(samples), (self.edges[:-1] + self.edges[1:]) / 2
        shown, unevenness = self.shown, np.ones(centres.size)
        if shown:
            unevenness = shown.at(centres, shown.stripes.unevenness(modes))
        return np.append(self.differences.powers(modes, self.edges), unevenness)

    def _unpacked(self, rows: Array) -> tuple[Array, Array]:
        """The powers ``(set, pair, spectrum, band)``; and the unevenness, shaped to match."""
        bands, spectra = len(self.edges) - 1, len(self.differences.spectra)
        return rows[:, :-bands].reshape(len(rows), -1, spectra, bands), rows[:, None, None, -bands:]

    @property
    def simulated(self) -> Array:
        """The simulations' band powers."""
        return self._unpacked(self.rows)[0]

    def p_values(self, rows: Array) -> tuple[Array, Array]:
        """For several data sets, those of each pair and spectrum, and of all together."""
        simulated, found = (
            self._residuals(powers)[1] / np.sqrt(unevenness)
            for powers, unevenness in map(self._unpacked, (self.rows, rows))
        )
        count, mean = len(simulated), simulated.mean(axis=0)
        variance = simulated.var(axis=0, ddof=1).clip(1e-24)
        chi2 = np.sum((found - mean) ** 2 / variance, axis=-1)
        # Each simulation is judged by the others, as the data are by all of them.
        squares = (simulated - mean) ** 2 * count / (count - 1)
        others = ((count - 1) * variance - squares).clip(1e-24) / (count - 2)
        null = np.sum(squares * count / (count - 1) / others, axis=-1)
        return _tail(chi2, null), _tail(chi2.sum(axis=(1, 2)), null.sum(axis=(1, 2)))

    def group(self, samples: Array) -> xr.Dataset:
        """The result's group ``nulls``, with a warning if the tests fail."""
        rows, names = self.measure(samples)[None], self.differences
        (each,), (overall,) = self.p_values(rows)
        powers, unevenness = self._unpacked(rows)
        simulated = self._residuals(self.simulated)[0]
        dl = self._residuals(powers)[0][0] - simulated.mean(axis=0)
        error = simulated.std(axis=0, ddof=1) * np.sqrt(unevenness[0])
        if min(overall, each.min() * each.size) < _FAILS:
            pair, spectrum = np.unravel_index(each.argmin(), each.shape)
            warn(
                f"the null tests fail (p = {overall:.2g} overall), most of all "
                f"{names.names[pair]} in {names.spectra[spectrum]} (p = {each.min():.2g})"
            )
        variables = {
            "dl": labelled(
                _DIMS, dl, "l(l+1)C_l/2pi of half the difference, less its noise", "uK^2"
            ),
            "dl_error": labelled(_DIMS, error, "standard error of dl", "uK^2"),
            "p_value": labelled(_DIMS[:2], each, "probability of a larger chi-square"),
            "overall_p_value": labelled((), overall, "the same for all the tests together"),
        }
        return xr.Dataset(variables, self.coordinates() | band_coordinates(self.edges))

    def coordinates(self) -> dict[str, xr.Variable]:
        """The names of the differences and of their spectra."""
        return {
            "null": labelled(("null",), self.differences.names, "difference"),
            "spectrum": labelled(("spectrum",), self.differences.spectra, "spectrum"),
        }

    def _residuals(self, powers: Array) -> tuple[Array, Array]:
        """The powers less what is expected; and the same in a form that is nearly Gaussian."""
        fields, mean = self.differences.fields, self.simulated.mean(axis=0)
        count = len(fields)  # the auto spectra come first
        roots = np.cbrt(self.simulated[:, :, :count] / mean[:, :count].clip(1e-150))
        found = np.cbrt(powers[:, :, :count] / mean[:, :count].clip(1e-150))
        fitted = np.ones(found.shape)
        for pairs in self.groups:
            relative = found[:, pairs] / roots[:, pairs].mean(axis=0).clip(1e-50)
            fitted[:, pairs] = _fit(relative, roots[:, pairs].var(axis=0).clip(1e-12), fields)
        expected = np.broadcast_to(mean, powers.shape).copy()
        expected[:, :, :count] *= fitted**3
        rows = [[fields.index(field) for field in name] for name in self.differences.spectra]
        scale = np.sqrt(expected[:, :, rows].prod(axis=3)).clip(1e-150)
        for pairs in (pairs for pairs in self.groups if len(pairs) > 1):
            crossed = (powers / scale)[:, pairs, count:]
            shared = np.median(crossed, axis=1, keepdims=True)
            expected[:, pairs, count:] = shared * scale[:, pairs, count:]
        gaussian = (powers - expected) / scale
        gaussian[:, :, :count] = found / fitted - 1
        return powers - expected, gaussian


def _fit(roots: Array, variance: Array, fields: str) -> Array:
    """Each difference's level, times the shape of the quieter half of the differences.

    ``roots`` is ``(set, pair, field, band)``. A systematic adds power to the differences with one
    split, and in some bands, so it moves neither the median over bands nor the quieter half.
    """
    level = np.ones(roots.shape)
    for rows in field_sets(fields):
        values = roots[:, :, rows].reshape(*roots.shape[:2], -1)
        weights = np.broadcast_to(1 / variance[:, rows].reshape(len(variance), -1), values.shape)
        median = np.quantile(values, 0.5, axis=2, weights=weights, method="inverted_cdf")
        level[:, :, rows] = median[..., None, None].clip(1e-50)
    if (pairs := roots.shape[1]) == 1:
        return level
    quieter = np.sort(roots / level, axis=1)[:, : (pairs + 1) // 2]
    return np.asarray(level * quieter.mean(axis=1, keepdims=True).clip(1e-50))


def _tail(values: Array, simulated: Array) -> Array:
    """The chance of larger values: the share of the simulations, and a fitted law beyond them."""
    count, kept = len(simulated), min(_COUNTED, len(simulated) // 2)
    above = np.array([np.count_nonzero(simulated >= row, axis=0) for row in values])
    edge = np.sort(simulated, axis=0)[-kept]
    beyond = _gamma_tail(values, simulated) / _gamma_tail(edge, simulated).clip(1e-300)
    return np.asarray(np.where(values > edge, kept * beyond, above + 0.5) / (count + 1))


def _gamma_tail(values: Array, simulated: Array) -> Array:
    """That of the gamma law with the simulations' first three moments."""
    mean, deviation = simulated.mean(axis=0), simulated.std(axis=0, ddof=1).clip(1e-12)
    skew = np.mean(((simulated - mean) / deviation) ** 3, axis=0)
    least = 2 * deviation / mean.clip(1e-12)  # that of a chi-square, which few samples understate
    shape = 4 / np.clip(skew, least, 1.5 * least) ** 2
    distance = shape + np.sqrt(shape) * (values - mean) / deviation
    return np.asarray(special.gammaincc(shape, distance.clip(0)))
