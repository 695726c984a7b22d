import sys
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import cmbframe as cf
from chains import assert_follows, sample, tiny
from cmbframe.interfaces import Sampler
from cmbframe.methods.mcmc import chain
from cmbframe.testing import DenseReference
from support import DENSE, patch, sphere, z_limit

pytest.importorskip("arviz")


def test_short_chains_get_a_warning():
    with pytest.warns(cf.CmbframeWarning, match=r"R-hat is .* in TT 1600-2500, and .* effective"):
        cf.infer(tiny(), cf.MCMC(sampler="gibbs", draws=12, warmup=0), seed=1, solver=DENSE)


def test_without_arviz_the_chains_are_kept(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.warns(cf.CmbframeWarning, match=r"not checked.*pip install.*\[arviz\]"):
        result = cf.infer(tiny(), cf.MCMC(chains=1, draws=5, warmup=0), seed=1, solver=DENSE)
    assert np.isfinite(result["posterior"]["amplitude"]).all()
    assert np.isnan(result["diagnostics"]["r_hat"]).all()


@pytest.mark.filterwarnings("ignore:the chains are too short")
def test_the_result_depends_on_neither_threads_nor_stretches(monkeypatch):
    model, method = patch(size=120), cf.MCMC(chains=2, draws=4, warmup=1)
    first = cf.infer(model, method, seed=1, threads=1)
    monkeypatch.setattr(chain, "STRETCH_S", 0)
    second = cf.infer(model, method, seed=1, threads=2)
    for group in "posterior", "maps", "sample_stats":
        assert first[group].equals(second[group])


def test_memory_does_not_grow_with_the_chain():
    model, peaks = patch(size=48, bands=(2, 1500)), []
    for draws in 4, 4, 34:
        tracemalloc.start()
        sample(model, solver=cf.Solver(), chains=1, draws=draws, warmup=0)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 30 * 48**2 * 8 / 4  # a quarter of a map for each draw


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: tiny(cf.BandPowers(bands=(2, 2501), prior="jeffreys")), "Jeffreys.*improper"),
        (
            lambda: tiny(cf.BandPowers(bands=(2, 2501), prior={"lower": 2})),
            "TT 2-2500 = 1, is outside",
        ),
        (
            lambda: tiny(cf.BandPowers(bands=(2, 800, 2501)), stokes="IQU"),
            "see 4 modes of TT 2-799",
        ),
        (lambda: sphere_with_dipole(), "improper: the data see 0 modes of TT 1-1"),
        (lambda: oblong(), "improper: the data see 2 modes of TT 2-699.*widen the band"),
        (lambda: tiny(twins()), "improper: the data cannot tell a and b apart"),
    ],
)
def test_an_improper_posterior_or_a_bad_start_is_refused(model, message):
    with pytest.raises(cf.InputError, match=message):
        sample(model())


def sphere_with_dipole():
    model = sphere()
    spectrum = cf.BandPowers(start=np.ones(20), bands=(1, 2, 10))
    return cf.Model(model.geometry, model.channels, spectrum)


def oblong(prior="uniform"):
    model = tiny()
    sky = model.geometry.replace(pixel_arcmin=(4, 4.6), lmax=2200)
    return cf.Model(sky, model.channels, cf.BandPowers(bands=(2, 700, 2201), prior=prior))


def twins():
    def function(ell, a, b):
        return np.exp(a + b) * cf.lcdm()["TT"]

    return cf.FunctionSpectrum(function=function, parameters={"a": 0, "b": 0})


def test_a_bound_makes_a_band_of_two_modes_proper():
    result = sample(oblong({"upper": 5}), chains=1, draws=20, warmup=5)
    assert np.unique(result["posterior"]["amplitude"][0, :, 0, 0]).size > 15


@pytest.mark.parametrize("sampler", ["rescaling", "independence"])
def test_a_formula_is_sampled_when_its_best_amplitude_is_zero(sampler):
    noisy = tiny(cf.AmplitudeTilt(pivot_ell=1200), rms=200, size=5)
    quiet = noisy.channels[0].replace(map=0.7 * noisy.channels[0].map)
    model = cf.Model(noisy.geometry, quiet, noisy.spectrum)
    assert DenseReference(model).score([0, 0])[0] < 0
    result = sample(model, sampler=sampler, chains=1, draws=30, warmup=10)
    assert result["sample_stats"]["acceptance_rate"].mean() > 0.2


def test_a_function_that_turns_negative_in_a_chain_is_refused():
    spectrum = cf.FunctionSpectrum(function=lambda ell, a: a * cf.lcdm()["TT"], parameters={"a": 1})
    with pytest.raises(cf.InputError, match=r"at a = -.*not a power; give a `prior`"):
        sample(tiny(spectrum, rms=300))


def test_a_sampler_that_leaves_the_prior_is_refused():
    class Astray(Sampler):
        def step(self, target, state, rng):
            return replace(state, theta=-state.theta)

    with pytest.raises(cf.InputError, match=r"Astray moved to .* the prior rules out"):
        sample(tiny(), sampler=Astray())


def test_the_posterior_ratio_is_the_dense_one():
    prior = {"kind": "gaussian", "mean": 1, "sigma": 0.5}
    model = tiny(cf.BandPowers(bands=(2, 1600, 2501), prior=prior))
    points, dense = (
        np.array([[0.7, 1.0], [1.4, 1.0], [1.0, 0.8], [1.2, 1.25]]),
        DenseReference(model),
    )
    found = cf.posterior_ratio(model, points, seed=1, draws=500, solver=DENSE)
    exact = [
        dense.log_likelihood(t) - dense.log_likelihood() - 2 * ((t - 1) ** 2).sum() for t in points
    ]
    assert (found["log_ratio_error"] < 0.06).all()
    assert (abs(found["log_ratio"] - exact) < z_limit(4) * found["log_ratio_error"]).all()


def test_the_posterior_ratio_warns_when_few_draws_count():
    points = {"TT 1600-2500": [1, 0.05, -1]}
    with pytest.warns(cf.CmbframeWarning, match="fewer than 10 effective draws at 1 of 3"):
        found = cf.posterior_ratio(tiny(), points, seed=1, draws=30, solver=DENSE)
    assert found["log_ratio"][[0, 2]].values.tolist() == [0, -np.inf]
    assert found["effective_draws"][0] == pytest.approx(30)


@pytest.mark.parametrize(
    ("points", "message"),
    [([1, 2, 3], "expected finite values"), ({"TT": 1}, "not a parameter"), ([0, 1], "is zero")],
)
def test_the_posterior_ratio_refuses_bad_points(points, message):
    with pytest.raises(cf.InputError, match=message):
        cf.posterior_ratio(tiny(), points, seed=1, draws=2, solver=DENSE)


def cobe(shared, spectrum):
    model = cf.load_run(shared / "cases/cobe53.toml").model
    spectrum = spectrum(model.spectrum)
    model = cf.Model(model.geometry, model.channels, spectrum)
    return sample(model, solver=cf.Solver(), chains=1, draws=250, warmup=30)


def test_cobe_gives_the_known_quantiles(shared):
    result = cobe(shared, lambda bands: bands.replace(bands=(2, 5)))
    known = np.array([[0.286, 0.450, 0.720, 1.159, 1.865]])
    assert_follows(result["posterior"]["amplitude"].values[:, :, 0], known, fewest=100)


def test_cobe_gives_the_known_quadrupole_and_index(shared):
    prior = {"Q": {"lower": 3, "upper": 45}, "n": {"lower": -1, "upper": 3}}
    result = cobe(shared, lambda _: cf.SachsWolfe(Q=30, n=0, prior=prior))
    estimate, sizes = result["estimate"], result["diagnostics"]["ess_mean"].values
    assert sizes.min() > 80
    for name, mean, deviation, size in zip("Qn", (18.1, 0.94), (4.3, 0.32), sizes, strict=True):
        assert abs(estimate[name] - mean) < z_limit(2) * deviation / np.sqrt(size)
        assert estimate[f"{name}_error"] == pytest.approx(deviation, rel=0.25)
