"""Band windows: how each band power responds to the true spectra.

A change of the true ``C_l`` moves the mean score by ``F_jl = tr(Q C_j Q P_l) / 2``, and so the
estimate by ``W_l = F^-1 F_l``. That holds the mask's coupling of multipoles and of spectra, and
what is lost to the foregrounds and to the other parameters that are fitted.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import InputError
from cmbframe.interfaces import Modes
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.describe.leakage import leakage_factors
from cmbframe.likelihood.describe.skew import band_scales, smooth_centre, with_leakage
from cmbframe.likelihood.estimators import Estimators, FisherSource, expand
from cmbframe.likelihood.expansion import Expansion
from cmbframe.linalg.matrices import degenerate, invert, scales
from cmbframe.model.model import Model
from cmbframe.model.spectra.spectrum import SPECTRA, dl_per_cl

_PRECISION = 0.03  # of the error bars, where the Fisher matrix is measured here
_MC_ERROR, _TOLERANCE = 0.15, 0.05  # of the score there, in standard deviations
_BANDS = ("spectrum", "band")


class Earlier(NamedTuple):
    """What a method's own probes can spare those at another spectrum."""

    fisher: FisherSource
    """Some of its rows may still hold."""
    simulates: bool
    """Whether simulations have proved quieter than probes."""


def band_windows(
    estimators: Estimators,
    expansion: Expansion,
    covariance: Array | None = None,
    earlier: Earlier | None = None,
) -> Groups:
    """The groups ``windows`` and ``band_likelihood``; or none, unless the model has band powers.

    The windows take no solve, and the likelihood takes some only for bands of few modes. A method
    gives its own ``covariance`` if that is not the inverse of the Fisher matrix.
    """
    model = estimators.run.model
    if model.cmb_parameters.bands is None:
        return {}
    expansion = _with_nuisance_priors(model, expansion)
    found = {"windows": _windows(model, expansion)}
    if degenerate(expansion.fisher, model.parameters.names):
        return found
    if covariance is not None:
        found["band_likelihood"] = _likelihood(estimators, expansion, covariance)
    elif not model.fields:
        found["band_likelihood"] = _best_likelihood(estimators, expansion, earlier)
    return found


def measure_expansion(
    estimators: Estimators, theta: Array, earlier: Earlier | None = None
) -> Expansion:
    """The Fisher matrix and the score, for a method that has not measured them itself."""
    model, score = estimators.run.model, None
    source = earlier.fisher if earlier else estimators.fisher(_PRECISION)
    fisher = source.measure(approximate := ApproximateFisher(model, theta))
    if not model.fields:
        scores = estimators.score(key=("windows",))
        scores.simulates |= bool(earlier and earlier.simulates)
        first = scores.measure(approximate, scores.fine_probes, _TOLERANCE, "band windows")
        goals = _MC_ERROR, _TOLERANCE, "band windows"
        score = scores.refine(first, approximate, invert(fisher), *goals).value
    return expand(approximate, source, score)


def _best_likelihood(
    estimators: Estimators, expansion: Expansion, earlier: Earlier | None
) -> xr.Dataset:
    """About the estimate; or about a smoother spectrum, together with the windows there."""
    model = estimators.run.model
    shape = model.cmb_parameters.label(model.cmb_parameters.start)["dl"].shape
    smooth = smooth_centre(ApproximateFisher(model, expansion.theta), expansion.fisher, shape)
    if smooth is not None:
        with suppress(InputError):  # the bands cannot be told apart there
            anew = _with_nuisance_priors(model, measure_expansion(estimators, smooth, earlier))
            windows = _windows(model, anew).drop_vars(["weight", "dl_start"])
            # With one field, only neighbouring bands leak in, and a theory moves those in step.
            leaky = len(model.modes.fields) > 1
            found = _likelihood(estimators, anew, invert(anew.fisher), leaky)
            return found.merge(windows, compat="equals")
    return _likelihood(estimators, expansion, invert(expansion.fisher))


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
    estimators: Estimators, expansion: Expansion, covariance: Array, leaky: bool = True
) -> xr.Dataset:
    """What :class:`~cmbframe.likelihood.hamimeche_lewis.HamimecheLewis` reads."""
    model = estimators.run.model
    family, theta = model.cmb_parameters, expansion.theta
    count, unit = family.start.size, family.label(np.ones(family.start.size))["dl"]
    approximate = ApproximateFisher(model, theta)
    factors = leakage_factors(estimators, approximate, count) if leaky else np.ones(count)
    totals = with_leakage(
        band_scales(approximate, count).reshape(unit.shape),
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
