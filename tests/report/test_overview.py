"""The mask's outline, the spectra of foregrounds and residuals, and axes that span decades."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr

import cmbframe as cf
from cmbframe import report
from cmbframe.interfaces import Modes
from cmbframe.likelihood.describe import overview
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from stored import model_of, result_of
from support import z_limit

WHITE = {"kind": "white", "rms": 30}


def gaussian(fwhm):
    return {"kind": "gaussian", "fwhm_arcmin": fwhm}


def coverage(model):
    return overview._coverage(model)["observed"].values


def test_the_outline_follows_the_edges_of_the_masked_pixels():
    mask = np.ones((12, 16))
    mask[2:5, 7:13] = 0
    channel = cf.MapChannel(mask=mask, beam=gaussian(30), noise=WHITE)
    model = cf.Model(FlatSky(shape=(12, 16), pixel_arcmin=10, lmax=700), channel)
    result = cf.infer(model.simulate(np.random.default_rng(1)).model, "wiener", seed=1)
    (line,) = report.plot_maps(result).axes[0].collections[0].get_paths()
    np.testing.assert_allclose(line.get_extents().get_points(), [[6.5, 1.5], [12.5, 4.5]])


@pytest.mark.parametrize("most", [10**6, 1000])
def test_a_mask_in_another_frame_and_resolution_is_placed_on_the_sky(monkeypatch, most):
    monkeypatch.setattr(overview, "_MOST_LOCATED", most)
    height = np.array(hp.pix2vec(8, np.arange(768)))[2]
    channel = cf.MapChannel(
        map=0 * height + 1, mask=height > 0.3, frame="equatorial", beam=gaussian(900), noise=WHITE
    )
    found = coverage(cf.Model(Healpix(nside=16, lmax=8, frame="galactic"), channel))
    turned = hp.Rotator(coord="GC")(hp.pix2vec(16, np.arange(3072)))[2]
    clear = abs(turned - 0.3) > 0.2
    np.testing.assert_array_equal(found[clear], turned[clear] > 0.3)


def test_a_patch_that_is_analysed_in_large_pixels_keeps_its_mask():
    mask = np.ones((160, 160))
    mask[32:64, :96] = 0
    sky = FlatSky(shape=160, pixel_arcmin=1, lmax=400, beyond_lmax="start")
    model = cf.Model(sky, cf.MapChannel(mask=mask, beam=gaussian(10), noise=WHITE))
    assert model.data.size < mask.sum() / 4
    np.testing.assert_array_equal(coverage(model), mask)


def test_the_foregrounds_figure_shows_the_fitted_power_law():
    result, name = result_of("bands and dust"), model_of("bands and dust").components[1]
    amplitude, beta = (result["estimate"][f"{name}_{k}"].item() for k in ("amplitude", "beta"))
    x = np.array([30, 70]) / 56.78
    antenna_to_cmb = np.expm1(x) ** 2 / (x**2 * np.exp(x))
    at_70 = (70 / 30) ** beta * antenna_to_cmb[1] / antenna_to_cmb[0]
    axes = report.plot_foregrounds(result).axes[0]
    ell, dl = next(line for line in axes.lines if line.get_label() == name).get_data()
    assert axes.get_title() == "TT at 70 GHz"
    np.testing.assert_allclose(dl, amplitude * 4000 * (ell / 10) ** -0.6 * at_70**2, rtol=1e-3)


@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_residuals_show_which_channel_and_scales_hold_unmodelled_power(rng):
    """The sky is far below the noise, and one map has waves near l = 2700 besides."""
    waves = 10 * np.cos(2 * np.pi * np.arange(32) / 4) * np.ones((32, 1))
    maps = rng.normal(0, 30, (2, 32, 32)) + np.array([0 * waves, 3 * waves])
    channels = [cf.MapChannel(map=one, beam=gaussian(2), noise=WHITE) for one in maps]
    spectrum = cf.BandPowers(start=1e-4 * cf.lcdm()["TT"], bands=[2, 1000])
    model = cf.Model(FlatSky(shape=32, pixel_arcmin=2, lmax=5000, padding=0), channels, spectrum)
    with pytest.warns(cf.CmbframeWarning):
        result = cf.infer(model, seed=1)
    found = result["residual_power"]
    (clean, dirty), ell = found["ratio"].values[:, 0], found["ell"].values
    pulls = (np.log(clean) / found["scatter"].values)[ell > 1500]
    assert abs(pulls).max() < z_limit(pulls.size)
    assert abs(ell[dirty.argmax()] - 2700) < 200 and dirty.max() > 5
    shown = {line.get_label(): line for line in report.plot_residuals(result).axes[0].lines}
    np.testing.assert_array_equal(shown["channel1"].get_ydata(), dirty)


@pytest.mark.parametrize("error", [0.1, 3])
def test_no_band_of_a_wide_spectrum_is_crushed_against_an_axis_or_cut_off(error):
    edges = [2, 5, 12, 30, 100, *range(300, 2200, 300)]
    family = cf.BandPowers(bands=edges).bind(Modes(np.arange(2201.0), 2200, "EB"))
    size = family.start.size
    estimate = family.label_estimate(family.start, error**2 * np.eye(size), np.zeros(size))
    figure = report.plot_spectrum(xr.DataTree.from_dict({"estimate": estimate}))
    for axes in figure.axes[::2]:
        bars = np.array(axes.containers[0].lines[2][1].get_segments())
        places = (axes.transData - axes.transAxes).transform(bars.reshape(-1, 2))
        assert places.min() > 0 and places.max() < 1
        x, y = places.reshape(-1, 2, 2).T
        assert np.diff(x[0]).min() > 0.01 and (y[1] - y[0]).min() > 0.01
