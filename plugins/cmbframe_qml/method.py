"""The method ``qml``."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr
from pydantic import Field

from cmbframe import Likelihood, Method, Model, Solver
from cmbframe.interfaces import Array

from . import frequencies
from .accuracy import default_solve_error, shortest_polynomial
from .calibration import Inputs, NoiseBias, Response, calibrate
from .estimator import QuadraticEstimator
from .findings import Table, findings
from .labels import BANDS, band_edges, labelled, warn
from .maps import MapSet
from .noise import ShownNoise
from .nulls import NullTests, require_pairs
from .statistic import Statistic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FAR = 0.5  # sigma: the Monte Carlo error at which a start is too far from the estimate


class QML(Method):
    """The optimal quadratic estimator: one Newton step of the likelihood, from the start.

    It is unbiased, so a band power may be negative. Bounds are ignored, and Gaussian priors count.
    Its errors are those of data that have the start spectra.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> estimate = cf.infer(model, QML(), seed=1)["estimate"]
    >>> bool(abs(estimate["amplitude"] - 1) < 3 * estimate["amplitude_error"])
    True
    """

    kind: ClassVar[str] = "qml"

    noise_bias: NoiseBias = "model"
    """Where the noise's power comes from: the stated `noise`; nowhere, as only different "splits"
    are multiplied; or the channels' `noise_simulations`. The stated noise sets the weights."""
    nulls: bool = False
    """Whether to test the difference of each two splits."""
    frequency_spectra: bool = False
    """Whether to add the spectra of the whole sky between each two frequencies, for BBPower."""
    mc_error: float = Field(default=0.05, gt=0, le=1)
    """The Monte Carlo error aimed for, in units of the statistical error. All maps share it. The
    cost of the set-up grows as its inverse square."""
    solve_error: float | None = Field(default=None, gt=0, le=1)
    """How far cheaper weights may move an estimate from the exact one, as an rms in the same units.
    From 0.1 on they are a few fixed iterations, which add no bias. Default: 0.2 for over 100,000
    samples, which widens the errors by 2% at most; else 0.1 with splits, and 0.02 without."""

    def prepare(
        self, model: Model, *, seed: int, solver: Solver | None = None
    ) -> QuadraticEstimator:
        """Do the set-up once, for any number of maps."""
        like = Likelihood(model, seed=seed, solver=solver, mc_error=self.mc_error)
        inputs = Inputs(like, self.noise_bias)
        inputs.check()
        return self._prepare(like, inputs, many_maps=True)[0]

    def check(self, model: Model) -> list[str]:
        inputs, maps = self._checked(Likelihood(model, seed=0))
        return [f"Read {len(each)} {each.key}" for each in (maps, *inputs.used) if each]

    def run(self, like: Likelihood) -> dict[str, xr.Dataset]:
        inputs, maps = self._checked(like)
        estimator, response = self._prepare(like, inputs, many_maps=bool(maps))
        tolerance = min(like.solver.tolerance, self.mc_error)
        (theta,) = like.map(lambda like, _: estimator.values(like, like.data, tolerance), [0])
        estimate = estimator.label(theta).assign_attrs(
            noise_bias=self.noise_bias, iterations=estimator.iterations
        )
        _warn_if_far(estimate)
        own = None if response.by_multipole is None else (response.by_multipole, response.fisher)
        groups = {"estimate": estimate} | like.windows(like.start, theta, estimator.covariance, own)
        if inputs.are_modelled:
            groups |= like.describe_sky(like.start)
        if inputs.shown:
            groups["noise"] = _noise_group(like, inputs.shown)
        tests = None
        if self.nulls:
            tests = NullTests.of(like, inputs)
            groups["nulls"] = tests.group(like.data)
        if self.frequency_spectra:
            groups["frequency_spectra"] = frequencies.spectra(like, inputs, self._solve_error(like))
        if maps:
            groups["simulations"] = _simulations(like, estimator, maps, tests)
        return groups

    @classmethod
    def summary(cls, result: xr.DataTree) -> Iterator[Table | str]:
        return findings(result)

    @classmethod
    def figures(cls, result: xr.DataTree) -> dict[str, Figure]:
        from .figures import plot_nulls, plot_simulations

        plots = (
            ("Null tests", "nulls", plot_nulls),
            ("Simulations", "simulations", plot_simulations),
        )
        return {title: plot(result) for title, name, plot in plots if name in result}

    def _checked(self, like: Likelihood) -> tuple[Inputs, MapSet]:
        """All that can be found wrong before the long work starts."""
        inputs, maps = Inputs(like, self.noise_bias), MapSet(like.model, "simulations")
        if self.nulls:
            require_pairs(inputs.differences)
        if self.frequency_spectra:
            frequencies.require_usable(like, inputs)
        inputs.check()
        maps.check(like)
        return inputs, maps

    def _solve_error(self, like: Likelihood) -> float:
        return self.solve_error or default_solve_error(like, self.noise_bias == "splits")

    def _prepare(
        self, like: Likelihood, inputs: Inputs, many_maps: bool
    ) -> tuple[QuadraticEstimator, Response]:
        statistic = Statistic.of(like, crossed=self.noise_bias == "splits")
        goal = self._solve_error(like)
        statistic = replace(statistic, polynomial=shortest_polynomial(like, statistic, goal))
        response = Response.of(like, statistic)
        calibration = calibrate(like, statistic, response, inputs, goal, many_maps)
        return QuadraticEstimator(like, statistic, calibration), response


def _warn_if_far(estimate: xr.Dataset) -> None:
    names = [str(name).removesuffix("_mc_error") for name in estimate if "_mc_error" in str(name)]
    worst = max(float((estimate[f"{n}_mc_error"] / estimate[f"{n}_error"]).max()) for n in names)
    if worst > _FAR:
        warn(
            f"the Monte Carlo error is up to {worst:.1g} sigma. If the estimate is far from the "
            "start, start from a spectrum nearer to it, which also corrects the error bars"
        )


def _simulations(
    like: Likelihood, estimator: QuadraticEstimator, maps: MapSet, tests: NullTests | None
) -> xr.Dataset:
    """The group ``simulations``: each one's estimate, and the p-values of its null tests."""

    def analyse(like: Likelihood, index: int) -> Array:
        samples = maps.samples(like, index)
        return np.append(estimator.values(like, samples), tests.measure(samples) if tests else [])

    rows = np.array(like.map(analyse, range(len(maps)), "simulations"))
    values, powers = np.split(rows, [like.start.size], axis=1)
    group, first = xr.Dataset(), 0
    if band_edges(like) is not None:
        unit = estimator.label(np.where(like.start, like.start, 1))["dl"]
        amplitude, first = values[:, : unit.size].reshape(-1, *unit.shape), unit.size
        dims = ("simulation", *BANDS)
        group["amplitude"] = labelled(dims, amplitude, "band power over the start spectrum")
        group["dl"] = labelled(dims, amplitude * unit.values, "band mean of l(l+1)C_l/2pi", "uK^2")
        group = group.assign_coords(unit.coords)
    for name, column in zip(like.names[first:], values.T[first:], strict=True):
        group[name] = labelled(("simulation",), column, name.replace("_", " "))
    if tests:
        each, overall = tests.p_values(powers)
        dims = ("simulation", "null", "null_spectrum")
        group["null_p_value"] = labelled(dims, each, "p-value of each null test")
        group["overall_null_p_value"] = labelled(dims[:1], overall, "that of all together")
        names = zip(dims[1:], tests.coordinates().values(), strict=True)
        group = group.assign_coords({dim: labelled((dim,), v.values, dim) for dim, v in names})
    return group.assign_coords(
        simulation=labelled(("simulation",), np.arange(len(maps)), "simulation number"),
        key=labelled(("simulation",), maps.names(), "what the pattern's wildcards stand for"),
    )


def _noise_group(like: Likelihood, shown: ShownNoise) -> xr.Dataset:
    dims = ("channel", "field", "ell")
    variables = {
        "ratio": labelled(dims, shown.ratio, "noise power that the splits show, over the stated"),
        "unevenness": labelled(dims[2:], shown.unevenness, "factor on its spectrum's variance"),
    }
    model = like.model
    labels = np.array(model.channel_names), np.array([*model.geometry.fields]), shown.ell
    return xr.Dataset(
        variables, {d: labelled((d,), v, d) for d, v in zip(dims, labels, strict=True)}
    )
