"""Band windows: how each band power responds to the true spectra.

A change of the true ``C_l`` moves the mean score by ``F_jl = tr(Q C_j Q P_l) / 2``, and so the
estimate by ``W_l = F^-1 F_l``. That holds the mask's coupling of multipoles and of spectra, and
what is lost to the foregrounds and to the other parameters that are fitted.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import InputError, warn
from cmbframe.interfaces import Modes
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.expansion import Expansion
from cmbframe.likelihood.leakage import leakage_factors
from cmbframe.likelihood.meters import information_meter, score_meter
from cmbframe.likelihood.skew import band_scales, smooth_centre, with_leakage
from cmbframe.linalg.matrices import degenerate, invert, scales
from cmbframe.model.model import Model
from cmbframe.model.spectra.spectrum import SPECTRA, dl_per_cl
from cmbframe.runtime.run import Run

_PRECISION = 0.03  # of the error bars, where the Fisher matrix is measured here
_PROBES = 49  # of the score, whose error is then below 0.15 sigma
_BANDS = ("spectrum", "band")


def band_windows(run: Run, groups: Groups) -> Groups:
    """The groups ``windows`` and ``band_likelihood``, if the other groups hold band powers.

    After ``ml`` and ``em`` the windows take no solve, as those have measured the Fisher matrix. The
    likelihood takes some only for bands of few modes.
    """
    model, bands = run.model, groups.get("estimate")
    if bands is None or "band" not in bands.dims:
        return {}
    run = _unjournalled(run) if "posterior" in groups else run
    try:
        expansion = run.expansion or _measure(run, _centre(model, groups))
    except InputError as error:
        warn(f"the result has no band windows, as {error}")
        return {}
    expansion = _with_nuisance_priors(model, expansion)
    found = {"windows": _windows(model, expansion)}
    if degenerate(expansion.fisher, model.parameters.names):
        return found
    if not model.fields:
        found["band_likelihood"] = _best_likelihood(run, expansion, bands["dl"].shape)
    elif "posterior" not in groups:  # the method's errors allow for non-Gaussian foregrounds
        covariance = bands["covariance"].values.reshape(bands["dl"].size, -1)
        found["band_likelihood"] = _likelihood(run, replace(expansion, score=None), covariance)
    return found


def _best_likelihood(run: Run, expansion: Expansion, shape: tuple[int, ...]) -> xr.Dataset:
    """About the estimate; or about a smoother spectrum, together with the windows there."""
    model = run.model
    smooth = smooth_centre(ApproximateFisher(model, expansion.theta), expansion.fisher, shape)
    if smooth is not None:
        with suppress(InputError):  # the bands cannot be told apart there
            anew = _with_nuisance_priors(model, _measure(run, smooth))
            windows = _windows(model, anew).drop_vars(["weight", "dl_start"])
            # With one field, only neighbouring bands leak in, and a theory moves those in step.
            leaky = len(model.modes.fields) > 1
            found = _likelihood(run, anew, invert(anew.fisher), leaky)
            return found.merge(windows, compat="equals")
    return _likelihood(run, expansion, invert(expansion.fisher))


def _unjournalled(run: Run) -> Run:
    """The same run, but for its journal: a chain that is extended has another median."""
    branch = run.branch()
    branch.executor, branch.progress, branch.log = run.executor, run.progress, run.log
    run.executor.share(branch)
    return branch


def _centre(model: Model, groups: Groups) -> Array:
    """The estimate; or a chain's median, as the mean of a skewed posterior is far from its peak."""
    family = model.parameters
    others = family.names[model.cmb_parameters.start.size :]

    def vector(values: xr.Dataset) -> Array:
        return np.append(values["amplitude"].values, [values[name].item() for name in others])

    if "posterior" in groups:
        median = vector(groups["posterior"].median(["chain", "draw"]))
        if family.feasible(median):
            return median
    return vector(groups["estimate"])


def _measure(run: Run, theta: Array) -> Expansion:
    model, forecast = run.model, ApproximateFisher(run.model, theta)
    information, score = information_meter(run, _PRECISION), None
    fisher = information.measure(forecast) - model.parameters.prior.curvature(theta)
    if not model.fields:
        meter = score_meter(run, model.data, ("windows",))
        score = meter.measure(forecast, _PROBES, 0.05, "band windows").value
    return Expansion(theta, information.response(forecast), fisher, score)


def _with_nuisance_priors(model: Model, expansion: Expansion) -> Expansion:
    """Add the priors of the parameters that are marginalised, and not those of the band powers."""
    family, theta = model.parameters, expansion.theta
    nuisance = np.arange(theta.size) >= model.cmb_parameters.start.size
    curvature = family.prior.curvature(theta) * np.outer(nuisance, nuisance)
    if (score := expansion.score) is not None:
        score = score + family.prior.gradient(theta) * nuisance
    return replace(expansion, fisher=expansion.fisher + curvature, score=score)


def _windows(model: Model, expansion: Expansion) -> xr.Dataset:
    fields, count = model.modes.fields, model.cmb_parameters.start.size
    sources = [name for name in SPECTRA if set(name) <= set(fields)]
    rows, columns = np.array([[fields.index(field) for field in name] for name in sources]).T
    reach = model.geometry.lmax  # any sky above it is taken to be as the model has it
    ell, to_dl = np.arange(reach + 1), dl_per_cl(reach)
    family = model.bind(Modes(ell.astype(float), reach, fields))

    def spectra(amplitudes: Array) -> Array:
        return np.asarray(family.power(amplitudes).blocks[rows, columns])

    fixed, unit = spectra(np.zeros(count)), family.label(np.ones(count))["dl"]
    shapes = np.array([spectra(amplitudes) - fixed for amplitudes in np.eye(count)])
    on_cl = _amplitude_response(
        expansion.response[:, rows, columns, : reach + 1], shapes, expansion
    )
    on_dl = np.divide(on_cl, to_dl, np.zeros_like(on_cl), where=to_dl > 0)
    response = on_dl.reshape(*unit.shape, *fixed.shape) * unit.values[..., None, None]
    own = [sources.index(name) for name in unit["spectrum"].values]
    in_bands = (ell >= unit["ell_min"].values[0]) & (ell <= unit["ell_max"].values[-1])
    variables = {
        "weight": labelled(
            (*_BANDS, "multipole"),
            response[np.arange(len(own)), :, own] * in_bands,
            "weight of l(l+1)C_l/2pi in the band's dl",
        ),
        "dl_start": labelled(
            ("spectrum", "multipole"),
            spectra(family.start)[own] * to_dl,
            "l(l+1)C_l/2pi of the start spectrum",
            "uK^2",
        ),
        "response": labelled(
            (*_BANDS, "source", "multipole"), response, "response of dl to the true l(l+1)C_l/2pi"
        ),
        "dl_offset": labelled(
            _BANDS,
            -np.tensordot(response, fixed * to_dl, 2),
            "less the response to the spectra and multipoles that were held fixed",
            "uK^2",
        ),
        "dl_fiducial": labelled(
            ("source", "multipole"),
            spectra(expansion.theta[:count]) * to_dl,
            "l(l+1)C_l/2pi at which the response was measured",
            "uK^2",
        ),
    }
    coords = {name: unit[name].variable for name in _BANDS}
    coords["source"] = labelled("source", sources, "true spectrum")
    coords["multipole"] = labelled("multipole", ell, "multipole")
    return xr.Dataset(variables, coords)


def _amplitude_response(by_multipole: Array, shapes: Array, expansion: Expansion) -> Array:
    """``F^-1 F_l`` for the amplitudes, of shape ``(amplitude, source, l)``.

    Their columns of ``F`` are summed from ``F_l`` itself. So a band's own shape has a response of
    exactly 1 there and 0 elsewhere, and the probes' noise acts only on changes of shape.
    """
    fisher, scale = expansion.fisher.copy(), scales(expansion.fisher)
    fisher[:, : len(shapes)] = np.tensordot(by_multipole, shapes, ((1, 2), (1, 2)))
    inverse = np.linalg.pinv(fisher / scale, rtol=1e-12) / scale
    return np.tensordot(inverse[: len(shapes)], by_multipole, 1)


def _likelihood(
    run: Run, expansion: Expansion, covariance: Array, leaky: bool = True
) -> xr.Dataset:
    """What :class:`~cmbframe.likelihood.hamimeche_lewis.HamimecheLewis` reads."""
    family, theta = run.model.cmb_parameters, expansion.theta
    count, unit = family.start.size, family.label(np.ones(family.start.size))["dl"]
    forecast = ApproximateFisher(run.model, theta)
    factors = leakage_factors(run, forecast, count) if leaky else np.ones(count)
    totals = with_leakage(
        band_scales(forecast, count).reshape(unit.shape),
        factors.reshape(unit.shape),
        unit["spectrum"].values.tolist(),
    )
    step = np.zeros(count) if expansion.score is None else covariance[:count] @ expansion.score

    def as_dl(amplitudes: Array, long_name: str) -> xr.Variable:
        return labelled(_BANDS, amplitudes.reshape(unit.shape) * unit.values, long_name, "uK^2")

    variables = {
        "dl": as_dl(theta[:count], "band powers about which the likelihood is expanded"),
        "step": as_dl(step, "Newton step from there, with no bounds and no prior"),
        "dl_scale": as_dl(totals, "signal plus noise"),
        "covariance": labelled(
            (*_BANDS, "spectrum_2", "band_2"),
            (covariance[:count, :count] * np.outer(unit, unit)).reshape(unit.shape * 2),
            "inverse Fisher matrix there, with the other parameters marginalised",
            "uK^4",
        ),
    }
    return xr.Dataset(variables, {name: unit[name].variable for name in _BANDS})
