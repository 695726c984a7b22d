"""A channel's own response, or its effects, hold through every shortcut."""

import warnings
from dataclasses import replace

import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe.interfaces import Diagonal, Effect, Linear, MapResponse
from cmbframe_car import CAR
from cmbframe_healpix import Healpix


class Leakage(Effect):
    fraction: float = 0.0

    def on_samples(self, samples):
        size = int(samples.observed.sum())
        mixing = np.array([[1, 0, 0], [self.fraction, 1, 0], [0, 0, 1]])
        return Linear(
            (size, size),
            lambda x: (mixing @ x.reshape(3, -1)).ravel(),
            lambda y: (mixing.T @ y.reshape(3, -1)).ravel(),
        )


class Brighter(Effect):
    def on_sky(self, geometry):
        return Diagonal(np.full(geometry.modes.size, 2.0))


class Louder(Effect):
    def on_samples(self, samples):
        return Diagonal(np.full(samples.observed.sum(), 2.0))


class Doubled(cf.MapChannel):
    def observe(self, geometry, foregrounds):
        seen = super().observe(geometry, foregrounds)
        return replace(seen, response=2.0 * seen.response)


class ByHand(cf.MapChannel):
    def observe(self, geometry, foregrounds):
        seen = super().observe(geometry, foregrounds)
        return replace(seen, response=geometry.synthesis(seen.pixels) @ Diagonal(seen.transfer))


def parts(fwhm, rms, **beam):
    beam |= {"kind": "gaussian", "fwhm_arcmin": fwhm}
    return {"beam": beam, "noise": {"kind": "white", "rms": rms}}


def covariance(channel, geometry, pixels=None):
    """Some columns of the data's covariance."""
    with warnings.catch_warnings(action="ignore", category=cf.CmbframeWarning):
        model = cf.Model(geometry, channel, cf.BandPowers(bands=[2, geometry.lmax + 1]))
    total = model.system().covariance
    return np.array([total @ np.eye(1, total.shape[0], p)[0] for p in pixels or (0, 70)])


@pytest.mark.parametrize("dense", [True, False])
def test_leakage_that_healpy_maps_hold_is_fitted(dense):
    rng, lmax, cl = np.random.default_rng(1), 10, cf.lcdm()
    alm = [rng.normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j] / np.sqrt(2) for _ in range(2)]
    alm = [hp.almxfl(a, np.sqrt(cl[s][: lmax + 1])) for a, s in zip(alm, ("TT", "EE"), strict=True)]
    maps = hp.alm2map([*alm, 0 * alm[0]], 4)
    maps[1] += 0.02 * maps[0]
    maps += rng.normal(0, 0.3, maps.shape)
    channel = cf.MapChannel(
        map=maps,
        mask=np.arange(192) > 20,  # Q sees the intensity under its mask too
        polarisation_mask=np.ones(192),
        effects=[Leakage()],
        fit=["fraction"],
        **parts(0, 0.3, pixel_window=False),
    )
    spectrum = cf.BandPowers(bands=[2, 11], spectra=["TT"])
    model = cf.Model(Healpix(nside=4, lmax=lmax, stokes="IQU"), channel, spectrum)
    found = cf.infer(model, "ml", seed=1, solver=cf.Solver(dense=dense))["estimate"]
    value, error = (found[model.parameters.names[-1] + end].item() for end in ("", "_error"))
    assert error < 0.002
    assert abs(value - 0.02) < 3.3 * error


@pytest.mark.parametrize("effect", [Brighter(), Louder()])
def test_an_effect_holds_on_sub_pixels_and_above_lmax(effect):
    sky = Healpix(nside=4, lmax=12, beyond_lmax="start")
    found = covariance(cf.MapChannel(effects=[effect], **parts(120, 3)), sky)
    expected = covariance(cf.MapChannel(calibration=2, **parts(120, 3)), sky)
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())


def test_a_subclasss_response_holds_above_lmax():
    sky, options = Healpix(nside=4, lmax=8, beyond_lmax="start"), parts(120, 3, pixel_window=False)
    found = covariance(Doubled(**options), sky)
    expected = covariance(cf.MapChannel(calibration=2, **options), sky)
    np.testing.assert_allclose(found, expected, atol=0.02 * expected.max())


def test_pixels_that_cannot_be_cut_are_warned_of():
    with pytest.warns(cf.CmbframeWarning) as said:
        cf.Model(Healpix(nside=16, lmax=60, beyond_lmax="start"), Doubled(**parts(30, 3)))
    assert any("pixels' shapes" in str(warning.message) for warning in said)


@pytest.mark.parametrize(
    ("channel", "is_averaged"),
    [
        (ByHand(**parts(300, 30)), True),
        (cf.MapChannel(effects=[Brighter()], **parts(300, 30)), True),
        (cf.MapChannel(effects=[Louder()], **parts(300, 30)), False),
        (Doubled(**parts(300, 30)), False),
    ],
)
def test_only_a_known_response_is_averaged(channel, is_averaged):
    with warnings.catch_warnings(action="ignore", category=cf.CmbframeWarning):
        model = cf.Model(Healpix(nside=64, lmax=4, beyond_lmax="start"), channel)
    assert (model.data.size < 12 * 64**2) == is_averaged
    assert isinstance(model.observations[0].response, MapResponse) != isinstance(channel, Doubled)


def test_an_effect_leaves_correlated_noise_alone():
    sky, options = Healpix(nside=4, lmax=8), parts(900, 3)
    options["noise"] = {"kind": "red", "rms": 30, "knee_ell": 6}
    found = covariance(cf.MapChannel(effects=[Louder()], **options), sky)
    np.testing.assert_allclose(found, covariance(cf.MapChannel(calibration=2, **options), sky))


def test_an_effect_acts_on_a_time_stream():
    options = parts(900, 3) | {"scan": {"kind": "ringset", "rings": 4, "phases": 50}}
    sky = Healpix(nside=4, lmax=8)
    found = covariance(cf.TimestreamChannel(effects=[Brighter(), Louder()], **options), sky)
    expected = covariance(cf.TimestreamChannel(calibration=4, **options), sky)
    np.testing.assert_allclose(found, expected)


def test_an_operator_of_the_wrong_size_is_refused():
    class Short(Effect):
        def on_sky(self, geometry):
            return Diagonal(np.ones(3))

    with pytest.raises(cf.InputError, match=r"effects\[1\].*\(3, 3\), not \(9, 9\)"):
        cf.Model(
            Healpix(nside=1, lmax=2), cf.MapChannel(effects=[Louder(), Short()], **parts(0, 1))
        )


def test_a_grid_that_cannot_be_cut_keeps_its_window():
    sky = CAR(shape=(18, 36), step_arcmin=(600, -600), first_deg=(-85, 175))
    model = cf.Model(sky, cf.MapChannel(**parts(600, 2)))
    assert model.observations[0].response.is_plain
