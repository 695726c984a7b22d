"""The parameters of correlated foregrounds have derivatives in mode space."""

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.testing import DenseReference
from cmbframe_foregrounds import GaussianField
from cmbframe_healpix import Healpix
from support import DENSE


def three_fields(nside, modulated, fits, start=0.4):
    z = hp.pix2vec(nside, np.arange(12 * nside**2))[2]
    laws = {
        "dust": {"kind": "modified_black_body", "pivot_ghz": 220, "beta": 1.5},
        "synchrotron": {"kind": "power_law", "pivot_ghz": 30, "beta": -3},
        "flat": {"kind": "power_law", "pivot_ghz": 90, "beta": -1},
    }
    ties = [{"modulation": 1 + 0.6 * z} if modulated else {}]
    ties += [{"correlated_with": "dust", "correlation": rho} for rho in (start, -0.3)]
    spectrum = {"ee": 6, "bb": 3, "eb": 1, "pivot_ell": 5, "slope": -0.4}
    fields = [
        GaussianField(name=name, sed=law, spectrum=spectrum, fit=fit, **tie)
        for (name, law), fit, tie in zip(laws.items(), fits, ties, strict=False)
    ]
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 2400 / nside}, {"kind": "white", "rms": 0.1}
    channels = [
        cf.MapChannel(frequency_ghz=ghz, mask=z > -0.6, beam=beam, noise=noise)
        for ghz in (30, 60, 100, 220)
    ]
    sky = Healpix(nside=nside, lmax=2 * nside, stokes="QU")
    model = cf.Model(sky, channels, cf.BandPowers(bands=[2, 2 * nside + 1], spectra=["EE"]), fields)
    return model.simulate(np.random.default_rng(0)).model


@pytest.mark.parametrize("modulated", [False, True])
@pytest.mark.parametrize("start", [0.0, 0.4])
def test_each_derivative_and_its_factors_are_the_slope_of_the_covariance(rng, modulated, start):
    fits = [["amplitude", "beta"], ["amplitude", "beta", "slope", "correlation"], ["correlation"]]
    model = three_fields(2, modulated, fits, start)
    assert model.in_mode_space
    theta = model.parameters.start * 1.05
    approximate, system = ApproximateFisher(model, theta), model.system(theta)
    posterior = cf.Solver().prepare(system)(system)
    u, v = (posterior.solve(rng.standard_normal(model.data.size), tolerance=1e-6) for _ in "uv")
    exact = [u.weighted @ (slope @ v.weighted) for slope in model.covariance_slopes(theta)]
    np.testing.assert_allclose(approximate.power(u, v)[1:], exact, rtol=1e-4)

    y, z = approximate.filtered(u), approximate.filtered(v)
    for derivative, value in zip(approximate.derivatives[1:], exact, strict=True):
        factors = derivative.factors(approximate.probe_scale)
        columns = [(f.sign, f.apply(unit)) for f in factors for unit in np.eye(f.size)]
        total = sum(sign * np.vdot(column, y) * np.vdot(column, z) for sign, column in columns)
        assert total == pytest.approx(value, rel=1e-4)


@pytest.mark.slow
def test_ml_by_probes_finds_their_dense_maximum():
    model = three_fields(4, True, [["amplitude", "beta"], ["amplitude", "correlation"]])
    dense = DenseReference(model)
    theta = dense.maximum()
    error = np.sqrt(np.diag(np.linalg.inv(dense.fisher(theta))))
    estimate = cf.infer(model, cf.ML(mc_error=0.05), seed=1, solver=DENSE)["estimate"]
    for name, value, sigma in zip(model.parameters.names[1:], theta[1:], error[1:], strict=True):
        assert abs(estimate[name].item() - value) < 0.15 * sigma
        assert estimate[f"{name}_error"].item() == pytest.approx(sigma, rel=0.1)
