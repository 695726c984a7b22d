"""The spectra of the whole sky between each two frequencies, with no foreground taken out.

Each frequency is weighted on its own, for the signal that the model expects in it. The band powers
are flat in ``l(l+1)C_l``, and their mixing by the masks is undone for each pair of frequencies.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
import xarray as xr

from cmbframe import InputError, Likelihood
from cmbframe.interfaces import Array, Flags, Indices, System

from . import moments
from .accuracy import shortest_polynomial
from .calibration import Inputs, from_moments, tolerance_for, with_unevenness
from .labels import band_coordinates, band_edges, labelled
from .response import traces
from .statistic import Statistic
from .weights import Part, Weights, skies, splits

_PRECISION = 0.03  # of the response, which acts only on departures from the model's spectra


def require_usable(like: Likelihood, inputs: Inputs) -> None:
    """Refuse a model that has no such spectra."""
    model, key = like.model, "frequency_spectra"
    edges = band_edges(like)
    if edges is None or edges[0] < 2:
        raise InputError(f"{key}: needs `bands` in the spectrum, from l = 2 or above")
    if inputs.signal_maps:
        raise InputError(f"{key}: cannot use signal_simulations, which give one transfer function")
    if model.system().couplings:
        raise InputError(f"{key}: needs foregrounds whose laws are the same all over the sky")
    for name, group in skies(model).items():
        if model.channels[group[0]].frequency_weights() is None:
            raise InputError(f"{key}: {name} needs `frequency_ghz` or a `bandpass`")
        if inputs.noise_bias == "splits" and len(group) < 2:
            raise InputError(f"{key}: {name} needs splits, for its spectrum with itself")


class FrequencyForm:
    """Products of the weighted modes of each two frequencies, in bands.

    The parameters are ordered by pair of frequencies, first field, second field, and band.
    """

    def __init__(self, system: System, groups: list[list[int]], edges: Indices, lmax: int) -> None:
        self.system, self.edges, self._groups = system, edges, groups
        self.pairs = np.array([*combinations_with_replacement(range(len(groups)), 2)]).T
        order = np.argsort(system.modes.ell, kind="stable")
        self.kept = order[system.modes.ell[order] <= lmax]
        self.ell = system.modes.ell[self.kept].astype(int)
        self.shape = len(groups), len(system.modes.fields), self.kept.size
        self.flat = 2 * np.pi / np.maximum(np.arange(lmax + 1) * np.arange(1, lmax + 2), 1)

    def modes_between(self, low: int, high: int) -> slice:
        """Those of the kept modes with ``low <= l < high``."""
        return slice(*np.searchsorted(self.ell, [low, high]))

    @property
    def is_power(self) -> Flags:
        """Whether each is an auto spectrum of one frequency."""
        autos = (self.pairs[0] == self.pairs[1])[:, None, None] & np.eye(self.shape[1], dtype=bool)
        return np.repeat(autos.ravel(), len(self.edges) - 1)

    def summary(self, weighted: Array, channels: Sequence[int]) -> Array:
        """The weighted modes of one frequency's channels, in the place of that frequency."""
        found, system = np.zeros(self.shape), self.system
        row = next(k for k, group in enumerate(self._groups) if channels[0] in group)
        ends = np.cumsum([system.observations[j].data.size for j in channels])
        for j, part in zip(channels, np.split(weighted, ends[:-1]), strict=True):
            modes = system.observations[j].response.apply_adjoint(part)
            found[row] += system.mixing[j, 0] * modes.reshape(system.modes.shape)[:, self.kept]
        return found.ravel()

    def products(self, summaries: Array) -> Array:
        """Of shape ``(row, row, parameter)``."""
        count, (first, second), found = len(summaries), self.pairs, []
        rows = summaries.reshape(-1, self.shape[2])
        for low, high in pairwise(self.edges):
            own = self.modes_between(low, high)
            gram = (rows[:, own] * self.flat[self.ell[own]]) @ rows[:, own].T
            gram = gram.reshape((count, *self.shape[:2]) * 2).transpose(0, 3, 1, 4, 2, 5)
            found.append(gram[:, :, first, second])
        products = np.stack(found, axis=-1).reshape(count, count, -1)
        return np.asarray((products + products.swapaxes(0, 1)) / 2)


def spectra(like: Likelihood, inputs: Inputs, solve_error: float) -> xr.Dataset:
    """The result's group ``frequency_spectra``."""
    model, mocks, edges = like.model, inputs.differences.mocks, band_edges(like)
    assert edges is not None
    named = sorted(skies(model).items(), key=lambda item: _centre(model.channels[item[1][0]]))
    groups, crossed = [group for _, group in named], inputs.noise_bias == "splits"
    form = FrequencyForm(mocks.system, groups, edges, model.geometry.lmax)
    parts = splits(model) if crossed else [[Part(tuple(group)) for group in groups]]
    statistic = Statistic(form, parts, Weights(mocks.system))
    statistic = replace(statistic, polynomial=shortest_polynomial(like, statistic, solve_error))

    # Axes: pair, spectrum and band of the statistic; true spectrum; and multipole or band.
    response = _response(like, statistic, form)
    by_band = np.add.reduceat(response[..., : edges[-1]], edges[:-1], axis=-1)
    size = by_band.shape[1] * by_band.shape[2]
    inverse = np.linalg.inv(by_band.reshape(-1, size, size))
    every = (inverse @ response.reshape(len(inverse), size, -1)).reshape(response.shape)
    windows = np.einsum("psbsl->psbl", every)
    matrix = np.einsum("pq,pij->piqj", np.eye(len(inverse)), inverse).reshape(
        -1, inverse[..., 0].size
    )

    to_sigmas = matrix / np.sqrt(2 * abs(np.diag(matrix)))[:, None]
    tolerance = tolerance_for(like, statistic, to_sigmas, solve_error, inputs)
    sources = inputs.sources(mocks)
    found = moments.measure(like, statistic, sources, tolerance, matrix)
    if inputs.shown:
        weights = abs(windows / form.flat).reshape(len(matrix), -1)
        found = with_unevenness(found, inputs.shown, weights)
    known = from_moments(found, sources, matrix, crossed)
    (own,) = like.map(lambda like, _: statistic(like, like.data, like.solver.tolerance), [0])
    # The model's leakage between spectra is taken out, as a sacc file has no window for it.
    start = np.einsum("psbl,psl->psb", windows, _model_spectra(like, form, groups))
    dl = start + (known.offset + matrix @ own).reshape(start.shape)
    bands = {"dl": dl, "dl_start": start, "dl_mc_error": known.mc_error.reshape(start.shape)}
    return _labelled(like, form, dict(named), bands, known.covariance, windows)


def _centre(channel: Any) -> float:
    frequency, weights = channel.frequency_weights()
    return float(frequency @ weights)


def _response(like: Likelihood, statistic: Statistic, form: FrequencyForm) -> Array:
    """``d<q> / dD_l``, of shape ``(pair, spectrum, band, true spectrum, l)``.

    One sky of random signs in a band is put in each field in turn, and seen at all frequencies.
    """
    system, (groups, fields, _) = replace(form.system, joint=None), form.shape
    bands = [form.modes_between(low, high) for low, high in pairwise(form.edges)]

    def probe(like: Likelihood, band: int, signs: Array) -> Array:
        found, own = [], bands[band]
        for field in range(fields):
            sky = np.zeros((len(system.priors), *system.modes.shape))
            sky[0, field, form.kept[own]] = signs * np.sqrt(form.flat[form.ell[own]])
            found.append(statistic.summary(like, system.response.apply(sky.ravel()), None))
        by_split = np.reshape(found, (fields, -1, *form.shape)).transpose(1, 2, 0, 3, 4)
        seen = by_split.reshape(len(by_split), groups * fields**2, -1)
        coadd, sums = seen.sum(axis=0), []
        for ell in range(form.flat.size):
            at = form.modes_between(ell, ell + 1)
            alone = np.sum(seen[..., at] @ seen[..., at].mT, axis=0) * statistic.is_crossed
            sums.append((coadd[:, at] @ coadd[:, at].T - alone) * form.flat[ell])
        products = np.reshape(sums, (-1, *(groups, fields, fields) * 2))
        products = products.transpose(1, 4, 2, 5, 3, 6, 0)[tuple(form.pairs)]
        return np.append(products[0, -1, -1, -1, -1].sum(), products)

    sizes = [band.stop - band.start for band in bands]
    found = np.array(traces(like, probe, sizes, _PRECISION, "response of frequencies"))[:, 1:]
    shape = (len(bands), form.pairs.shape[1], fields**2, fields**2, -1)
    return found.reshape(shape).transpose(1, 2, 0, 3, 4)


def _model_spectra(like: Likelihood, form: FrequencyForm, groups: list[list[int]]) -> Array:
    """The model's ``D_l`` of the whole sky, of shape ``(pair, spectrum, l)``."""
    system, count = form.system, len(like.model.components)
    mixing = system.mixing[[group[0] for group in groups], :count]
    left, right = mixing[form.pairs[0]], mixing[form.pairs[1]]
    powers = np.array([prior.power.blocks[..., form.kept] for prior in system.priors[:count]])
    total = np.tensordot(left * right, powers, 1)
    for p, (q, rho) in system.correlations.items():
        roots = [system.priors[k].power.sqrt().blocks[..., form.kept] for k in (p, q)]
        shared = rho * np.einsum("ikm,jkm->ijm", *roots)
        total += np.multiply.outer(left[:, p] * right[:, q], shared)
        total += np.multiply.outer(left[:, q] * right[:, p], shared.swapaxes(0, 1))
    size = form.flat.size
    sums = np.array([np.bincount(form.ell, row, size) for row in total.reshape(-1, form.ell.size)])
    mean = sums / np.bincount(form.ell, minlength=size).clip(1)
    return np.reshape(mean / form.flat, (len(total), -1, size))


def _labelled(
    like: Likelihood,
    form: FrequencyForm,
    named: dict[str, list[int]],
    bands: dict[str, Array],
    covariance: Array,
    windows: Array,
) -> xr.Dataset:
    fields, names = form.system.modes.fields, np.array(list(named))
    dims, shape = ("pair", "spectrum", "band"), bands["dl"].shape
    meanings = {
        "dl": "band power of l(l+1)C_l/2pi in the whole sky",
        "dl_start": "the same for the model at its start",
        "dl_mc_error": "Monte Carlo error of dl",
        "dl_error": "standard error of dl",
    }
    bands = bands | {"dl_error": np.sqrt(np.diag(covariance)).reshape(shape)}
    group = xr.Dataset({key: labelled(dims, bands[key], meanings[key], "uK^2") for key in bands})
    both = (*dims, *(f"{dim}_2" for dim in dims))
    group["covariance"] = labelled(both, covariance.reshape(shape * 2), "covariance of dl", "uK^4")
    group["weight"] = labelled((*dims, "multipole"), windows, "weight of l(l+1)C_l/2pi in dl")
    curves: list[Any] = [like.model.channels[own[0]].frequency_weights() for own in named.values()]
    table = np.full((2, len(curves), max(len(curve[0]) for curve in curves)), np.nan)
    for k, curve in enumerate(curves):
        table[:, k, : len(curve[0])] = curve
    group["frequency"] = labelled(("tracer", "node"), table[0], "frequency", "GHz")
    group["bandpass"] = labelled(
        ("tracer", "node"), table[1], "weight of a Rayleigh-Jeans temperature"
    )
    return group.assign_coords(band_coordinates(form.edges)).assign_coords(
        tracer=labelled(("tracer",), names, "name of the channel, or of its splits"),
        tracer_1=labelled(("pair",), names[form.pairs[0]], "tracer of the first field"),
        tracer_2=labelled(("pair",), names[form.pairs[1]], "tracer of the second field"),
        spectrum=labelled(("spectrum",), [a + b for a in fields for b in fields], "spectrum"),
        multipole=labelled(("multipole",), np.arange(form.flat.size), "multipole"),
    )
