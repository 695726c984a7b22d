"""Filtered maps beside others, and with the rest of a channel's options."""

import healpy as hp
import numpy as np
import pytest
from pixell import enmap
from scipy import linalg

import cmbframe as cf
from cmbframe.testing import DenseReference
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from filtered import BOTH_PATHS, assert_agree, fit, maximum
from patches import band_spectra
from surveys import Sky

LMAX = 10


@BOTH_PATHS
@pytest.mark.parametrize("stokes", ["I", "QU"])
def test_a_filtered_car_map_beside_a_filtered_healpix_map_in_another_frame(tmp_path, stokes, dense):
    rng, (ell, m), count = np.random.default_rng(1), hp.Alm.getlm(LMAX), len(stokes)
    real, imaginary = rng.standard_normal((2, 3, ell.size))
    sky = Sky(
        np.where(m > 0, (real + 1j * imaginary) / 2**0.5, real) * (ell > 1), stokes, tmp_path, rng
    )
    wide, deep = sky.healpix(2, "G", 1.0), sky.car([[-60, 80], [10, -60]], 10, 0.5)
    grid = enmap.read_map(str(deep.path))[0]
    (ly, lx), units = grid.laxes(), np.eye(grid.size).reshape(-1, *grid.shape)

    def matrix(table):
        return np.kron(
            np.eye(count), np.fft.ifft2(np.fft.fft2(units) * table).real.reshape(grid.size, -1)
        )

    variance = 0.25 * (1 + 30 / (1 + lx**2 + 0.2 * ly[:, None] ** 2))
    transfer, cross = (
        np.exp(-((lx / 12) ** 2)) + 0 * variance,
        (abs(lx) < 1) | (abs(ly) < 1)[:, None],
    )
    removed = np.linalg.qr(rng.standard_normal((48 * count, 20))).Q
    binning = np.eye(48 * count) - 0.7 * removed @ removed.T
    response = linalg.block_diag(binning, matrix(transfer))
    data = response @ np.r_[wide.data.ravel(), deep.data.ravel()]
    data[48 * count :] += matrix(np.sqrt(variance)) @ rng.standard_normal(deep.data.size)
    data[48 * count :] += 1e4 * matrix(cross) @ rng.standard_normal(deep.data.size)
    maps = np.zeros((3, 48))
    maps[sky.rows] = data[: 48 * count].reshape(count, -1)
    hp.write_map(wide.path, maps, coord="G", column_units="uK", overwrite=True, dtype=float)
    maps = enmap.read_map(str(deep.path))
    maps[sky.rows] = data[48 * count :].reshape(count, *grid.shape)
    enmap.write_map(str(deep.path), maps, extra={"BUNIT": "uK", "POLCCONV": "COSMO"})
    first, second = sky.channels(marginalise_offsets=False)
    channels = [
        first.replace(observation_matrix={"matrix": binning, "ordering": "ring"}),
        second.replace(
            filters=[{"kind": "fourier", "lx": 1, "ly": 1}],
            noise={"kind": "spectrum_2d", "power": variance * grid.pixsize()},
            transfer_2d=transfer,
        ),
    ]
    cl = dict.fromkeys(["TT", "EE", "BB"], 0.4 * (np.arange(LMAX + 1) > 1))
    spectrum = cf.BandPowers(start=cl, bands=[2, LMAX + 1])
    model = cf.Model(Healpix(lmax=LMAX, stokes=stokes), channels, spectrum)
    parts = np.array(sky.covariances(band_spectra(cl, [2, LMAX + 1], stokes), LMAX))
    templates = np.pad(matrix(cross), [(48 * count, 0), (0, 0)])
    noise = linalg.block_diag(binning, matrix(variance))
    assert_agree(fit(model, dense), maximum(data, noise, response @ parts @ response.T, templates))


def three_maps(rng, **keys):
    """Flat maps with unlike filters, whose pixels alias much of the sky."""
    sky = FlatSky(shape=(12, 14), pixel_arcmin=8, lmax=900, beyond_lmax="start")
    ly, lx = (2 * np.pi * np.fft.fftfreq(n, np.radians(8 / 60)) for n in sky.shape)
    depth = rng.uniform(0.5, 2, sky.shape) * (rng.uniform(size=sky.shape) > 0.05)
    power = 0.2 * sky.pixel_area * (1 + 1e6 / (4e4 + lx**2 + 0.2 * ly[:, None] ** 2))
    red = {"kind": "spectrum_2d", "power": power, "depth": depth}
    white = {"kind": "white", "hits": depth, "sigma0": 0.5}
    beam = {"kind": "gaussian", "fwhm_arcmin": 1, "pixel_window": False}
    channels = [
        cf.MapChannel(beam=beam, noise=red, filters=[{"kind": "fourier", "lx": 200}], **keys),
        cf.MapChannel(beam=beam, noise=white, filters=[{"kind": "fourier", "ly": 250}]),
        cf.MapChannel(beam=beam, noise=white),
    ]
    mock = cf.Model(sky, channels, cf.BandPowers(bands=[2, 901])).simulate(rng).model
    return cf.Model(sky, mock.channels, mock.spectrum)


@pytest.mark.parametrize(
    ("preconditioner", "keys"),
    [
        ("vecchia", {"noise_scale": 0.5}),
        pytest.param("diagonal", {"calibration": 1.1}, marks=pytest.mark.slow),
    ],
)
def test_filtered_maps_that_share_the_sky_above_lmax_are_solved_rightly(rng, preconditioner, keys):
    model = three_maps(rng, **keys)
    system, exact = model.system(), DenseReference(model)
    assert system.shared_noise
    solution = cf.Solver(preconditioner=preconditioner).prepare(system)(system).solve(model.data)
    miss = solution.white - exact.white_mean()
    image = system.gain @ miss
    assert miss @ miss + image @ (system.weight @ image) <= solution.info.error**2 <= 0.1**2
    assert solution.chi2(model.data) == pytest.approx(exact.chi2(), abs=0.011)


@pytest.mark.parametrize("second", [[], [{"kind": "fourier", "ly": 300}]], ids=["plain", "other"])
def test_a_filter_adds_few_iterations_beside_a_map_that_keeps_other_modes(rng, second):
    sky = FlatSky(shape=64, pixel_arcmin=4, lmax=2500, beyond_lmax="start")
    beam, counts = {"kind": "gaussian", "fwhm_arcmin": 7}, []
    y, x = np.indices(sky.shape)
    masks = np.hypot(y - 20, x - 30) > 5, np.hypot(y - 45, x - 15) > 4
    for filters in ([], []), ([{"kind": "fourier", "lx": 180, "ly": 100}], second):
        channels = [
            cf.MapChannel(beam=beam, noise={"kind": "white", "rms": rms}, mask=mask, filters=own)
            for rms, mask, own in zip((2, 6), masks, filters, strict=True)
        ]
        system = cf.Model(sky, channels, cf.BandPowers(bands=[2, 2501])).system()
        data = system.gain @ rng.standard_normal(system.gain.shape[1])
        counts.append(cf.Solver().prepare(system)(system).solve(data).info.iterations)
    assert counts[1] <= 3 * counts[0]
