"""Likelihoods from drawn skies, where they are hardest: no power, coupled spectra, far points."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.methods.mcmc.summary import summarise
from pixel_space import PixelSpace
from support import DENSE, polarised, z_limit

FEW = "few of the chains' skies count"
ELL = np.arange(9)
SHAPE = (ELL >= 2) / np.maximum(ELL, 1) ** 2
START = {"TT": 400 * SHAPE, "EE": SHAPE, "BB": 0.2 * SHAPE, "TE": 10 * SHAPE * np.cos(ELL / 3)}


def chains(model, draws):
    method = cf.MCMC(chains=1, draws=draws, warmup=40)
    with warnings.catch_warnings(action="ignore", category=cf.CmbframeWarning):  # they are short
        return cf.infer(model, method, seed=1, solver=DENSE)


def scaled(**factors):
    return {name: cl * factors.get(name, 1) for name, cl in START.items()}


@cache
def coupled(prior):
    options = {"prior": {"TE": {"kind": "gaussian", "mean": 0, "sigma": 0.6}}}
    model = polarised("IQU", bands=(2, 9), start=START, **(options if prior != "uniform" else {}))
    return PixelSpace(model), chains(model, 500)


@pytest.mark.parametrize("prior", ["uniform", "gaussian"])
def test_tt_te_and_ee_together_have_the_exact_likelihood(prior):
    exact, result = coupled(prior)
    likelihood = cf.BlackwellRao(result)
    tilt = (np.maximum(ELL, 1) / 5) ** 0.3
    points = [scaled(TT=1.4), scaled(EE=0.8), scaled(TE=0.4), scaled(TT=tilt, TE=tilt, BB=1.2)]
    detections = []
    for cl in points:
        found = likelihood.log_likelihood(cl) - likelihood.log_likelihood(START)
        error = np.sqrt(sum(1 / likelihood.effective_draws(at) for at in (cl, START)))
        assert error < 0.25
        right = exact.log_likelihood(cl) - exact.log_likelihood(START)
        assert abs(found - right) < z_limit(8) * error
        detections.append(abs(right) / error)
    assert max(detections) > z_limit(8)  # so a likelihood that ignored the spectra would fail


@pytest.mark.parametrize(
    ("options", "message"),
    [({"spectra": ["TT", "BB"]}, "TT, EE, TE are coupled"), ({"spectra": ["EB"]}, "no spectrum")],
)
def test_no_chosen_spectrum_is_dropped(options, message):
    with pytest.raises(cf.InputError, match=message):
        cf.BlackwellRao(coupled("uniform")[1], **options)


def test_a_band_without_skies_is_refused_unless_it_is_left_out():
    result = coupled("uniform")[1].drop_nodes(
        "blackwell_rao_coupled"
    )  # as the first release stored it
    with pytest.raises(cf.InputError, match="cannot cover TT 2-8"):
        cf.BlackwellRao(result)
    assert np.isfinite(cf.BlackwellRao(result, spectra=["BB"]).log_likelihood(START))


def test_a_cross_spectrum_beyond_its_limit_is_refused():
    with pytest.raises(cf.InputError, match="larger than the auto spectra allow"):
        cf.BlackwellRao(coupled("uniform")[1]).log_likelihood(scaled(TE=5))


def test_undetected_b_modes_keep_their_likelihood_down_to_zero_power():
    truth = polarised(bands=(2, 9), start=scaled(BB=1e-9), rms=0.1)
    model = cf.Model(truth.geometry, truth.channels, cf.BandPowers(start=START, bands=(2, 9)))
    exact, result = PixelSpace(model), chains(model, 400)
    median = result["posterior"]["amplitude"].median(["chain", "draw"]).values.ravel()
    points = [scaled(EE=median[0], BB=median[1] * factor) for factor in (1, 0.3, 1e-2, 1e-4, 0)]
    right = np.array([exact.log_likelihood(cl) for cl in points])

    def worst(likelihood):
        found = np.array([likelihood.log_likelihood(cl) for cl in points])
        return abs(found - found[0] - right + right[0]).max()

    with pytest.warns(cf.CmbframeWarning, match=f"{FEW}.*an approximation"):
        assert worst(cf.BlackwellRao(result)) < 1
    with pytest.warns(cf.CmbframeWarning, match=f"{FEW}.*too low"):
        assert worst(cf.BlackwellRao(result.drop_nodes("band_likelihood"))) > 10


@pytest.mark.filterwarnings("ignore:only .* skies count")
def test_a_result_of_the_first_release_says_where_it_fails():
    result = cf.open_result(Path(__file__).parents[2] / "results/samples/format_1_mcmc.nc")
    with pytest.warns(cf.CmbframeWarning, match=f"{FEW}.*too low"):
        cf.BlackwellRao(result).log_likelihood({k: 0 * cl for k, cl in cf.lcdm().items()})


def test_a_posterior_ratios_error_covers_the_truth_or_is_infinite():
    model = polarised(bands=(2, 9), start=START, rms=1.0)
    factors, exact = np.array([1, 0.8, 1.3, 2, 4, 30, 0.3, 0.02]), PixelSpace(model)
    with pytest.warns(cf.CmbframeWarning, match="given as inf"):
        found = cf.posterior_ratio(model, {"BB 2-8": factors}, seed=1, solver=DENSE)
    right = [exact.log_likelihood(scaled(BB=f)) - exact.log_likelihood(START) for f in factors]
    miss, error = abs(found["log_ratio"].values - right), found["log_ratio_error"].values
    assert np.all(miss <= z_limit(factors.size) * error + 1e-9)
    assert np.isfinite(error[:3]).all() and miss.max() > z_limit(factors.size)


def test_a_chain_that_never_moved_has_no_error_bar(rng):
    family = polarised(bands=(2, 9)).parameters
    theta = np.stack([1 + 0.1 * rng.standard_normal((2, 500)), np.ones((2, 500))], axis=-1)
    with pytest.warns(cf.CmbframeWarning) as said:
        estimate = summarise(family, theta)["estimate"]
    assert any("no chain ever moved in BB 2-8" in str(warning.message) for warning in said)
    for name in ("amplitude_error", "amplitude_mc_error", "dl_error"):
        assert np.isinf(estimate[name].values.ravel()).tolist() == [False, True]
