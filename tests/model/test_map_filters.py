"""Fourier filters, 2-D noise and 2-D transfer functions, on maps that pixell made."""

import numpy as np
import pytest
from astropy.io import fits
from pixell import curvedsky, enmap
from scipy import linalg

import cmbframe as cf
from cmbframe.interfaces import Filter, FourierGrid, Samples
from cmbframe.likelihood import determinants
from cmbframe.testing import check_filter, check_operator
from cmbframe_car import CAR
from cmbframe_filters import FourierFilter
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from cmbframe_noise import Spectrum2DNoise
from filtered import BOTH_PATHS, assert_agree, fit, maximum, sky_covariances

WHITE = {"kind": "white", "rms": 5}


class Survey:
    """A CAR cut-out at 40 degrees south, or a flat patch, with holes and uneven depth."""

    def __init__(self, tmp_path, kind="flat", stokes="I", shape=(18, 22), seed=0):
        self.rng, self.stokes = np.random.default_rng(seed), stokes
        pixel, lmax = (np.radians(3), 44) if kind == "car" else (np.radians(8 / 60), 1200)
        if kind == "car":
            whole = enmap.fullsky_geometry(res=pixel)
            self.shape, self.wcs = enmap.slice_geometry(*whole, np.s_[8 : 8 + shape[0], 40:62])
        else:
            self.shape, self.wcs = enmap.geometry((0, 0), res=pixel, shape=shape, proj="zea")
        enmap.write_map(str(tmp_path / "grid.fits"), enmap.zeros(self.shape, self.wcs))
        cls, header = CAR if kind == "car" else FlatSky, fits.getheader(tmp_path / "grid.fits")
        self.sky = cls(**cls.options_from_map(self.shape, dict(header)), lmax=lmax, stokes=stokes)
        self.ly, self.lx = enmap.laxes(self.shape, self.wcs)
        self.fwhm = np.degrees(pixel) * 100
        self.beam = {"kind": "gaussian", "fwhm_arcmin": self.fwhm, "pixel_window": False}
        cl = {name: values[: lmax + 1] for name, values in cf.lcdm().items()}
        cl |= {"TE": 0 * cl["TE"], "BB": cl["EE"] / 2}
        self.spectrum = cf.BandPowers(start=cl, bands=[2, lmax // 2, lmax + 1])
        self.signal = self._draw(kind, cl, lmax)
        self.rms = self.signal.std() / 15
        self.depth = self.rng.uniform(0.4, 1.6, self.shape)
        self.depth[3:6, 4:8] = self.depth[11:13, 15:] = self.depth[:2, :3] = 0
        self.limits = {"lx": 1.5 * abs(self.lx[1]), "ly": 0.5 * abs(self.ly[1])}
        self.cross = (abs(self.lx) < self.limits["lx"]) | (abs(self.ly) < self.limits["ly"])[
            :, None
        ]
        self.filters = [{"kind": "fourier", **self.limits}]
        knee = (4 * self.lx[1]) ** 2 / (self.lx**2 + 0.2 * self.ly[:, None] ** 2 + self.lx[1] ** 2)
        self.variance = self.rms**2 * (1 + 3 * knee**1.5)
        self.power = self.variance * enmap.pixsize(self.shape, self.wcs)

    def _draw(self, kind, cl, lmax):
        ell, rows = np.arange(lmax + 1), ["IQU".index(s) for s in self.stokes]
        beam = np.exp(-ell * (ell + 1) * np.radians(self.fwhm / 60) ** 2 / (16 * np.log(2)))
        power = np.eye(3)[..., None] * [cl[name] * beam**2 for name in ("TT", "EE", "BB")]
        if kind == "car":
            return np.array(curvedsky.rand_map((3, *self.shape), self.wcs, power, seed=4))[rows]
        wide = enmap.rand_map(
            (3, 64, 64), self.wcs, np.pad(power, [(0, 0)] * 2 + [(0, 3000)]), seed=4
        )
        return np.array(wide)[rows, : self.shape[0], : self.shape[1]]

    def through(self, table, maps):
        return np.array(enmap.ifft(enmap.fft(enmap.enmap(maps, self.wcs)) * table).real)

    def matrix(self, table):
        """The same filter as a matrix, on each Stokes parameter apart."""
        units = np.eye(table.size).reshape(-1, *self.shape)
        return np.kron(np.eye(len(self.stokes)), self.through(table, units).reshape(table.size, -1))

    def noise(self, variance):
        """A draw, and its covariance."""
        scale = np.where(self.depth > 0, self.depth, np.inf) ** -0.5
        draw = scale * self.through(np.sqrt(variance), self.rng.standard_normal(self.signal.shape))
        scale = np.tile(scale.ravel(), len(self.stokes))
        return draw, scale[:, None] * self.matrix(variance) * scale

    def model(self, data, **keys):
        # A flat map's only offset is its mean, which a filter removes anyway.
        offsets = "filters" in keys and isinstance(self.sky, FlatSky)
        keys = {"beam": self.beam, "marginalise_offsets": offsets} | keys
        channel = cf.MapChannel(map=data.squeeze(), mask=self.depth > 0, **keys)
        return cf.Model(self.sky, channel, self.spectrum)

    def exact(self, data, noise, cross=None, transfer=None):
        kept = np.tile(self.depth.ravel() > 0, len(self.stokes))
        rows = (np.eye(kept.size) if transfer is None else self.matrix(transfer))[kept]
        fixed, parts = sky_covariances(self.sky, self.beam, self.spectrum)
        templates = np.zeros(0) if cross is None else self.matrix(1.0 * cross)[kept]
        rest = noise[np.ix_(kept, kept)] + rows @ fixed @ rows.T
        return maximum(data.ravel()[kept], rest, rows @ parts @ rows.T, templates)

    @property
    def white(self):
        return {"kind": "white", "hits": self.depth, "sigma0": self.rms}

    @property
    def coloured(self):
        return {"kind": "spectrum_2d", "power": self.power, "depth": self.depth}


@BOTH_PATHS
@pytest.mark.parametrize(("kind", "stokes"), [("flat", "I"), ("car", "I"), ("flat", "QU")])
def test_a_filtered_map_with_2d_noise_has_the_dense_likelihood(tmp_path, kind, stokes, dense):
    survey = Survey(tmp_path, kind, stokes, (18, 22) if stokes == "I" else (14, 17))
    noise, covariance = survey.noise(survey.variance)
    data = survey.signal + noise
    filtered = survey.through(~survey.cross, data * (survey.depth > 0))
    model = survey.model(filtered, noise=survey.coloured, filters=survey.filters)
    assert_agree(fit(model, dense), survey.exact(data, covariance, survey.cross))


@BOTH_PATHS
@pytest.mark.parametrize("noise", ["white", "coloured"])
def test_pick_up_in_the_filtered_modes_changes_nothing(tmp_path, noise, dense):
    survey = Survey(tmp_path)
    data = survey.signal + survey.noise(survey.variance)[0]
    pick_up = survey.through(survey.cross, survey.rng.normal(0, 1e4 * survey.rms, data.shape))
    model = survey.model(data, noise=getattr(survey, noise), filters=survey.filters)
    like = cf.Likelihood(model, seed=1, solver=cf.Solver(dense=dense))
    errors = np.sqrt(np.diag(like.fisher(like.start)))
    for other in data + pick_up, survey.through(~survey.cross, data):
        change = like.with_data([other[0]]).gradient(like.start) - like.gradient(like.start)
        np.testing.assert_array_less(abs(change / errors), 1e-4)


@BOTH_PATHS
def test_a_2d_transfer_function_reads_the_sky_under_the_mask_too(tmp_path, dense):
    survey = Survey(tmp_path, "car")
    table = np.exp(-((survey.lx / 40) ** 2)) * (1 - 0.6 * survey.cross)
    noise, covariance = survey.noise(np.full(survey.shape, survey.rms**2))
    data = survey.through(table, survey.signal) + noise
    model = survey.model(data, noise=survey.white, transfer_2d=table)
    assert_agree(fit(model, dense), survey.exact(data, covariance, transfer=table))


@BOTH_PATHS
def test_an_elliptical_2d_beam_has_the_dense_likelihood(tmp_path, dense):
    survey = Survey(tmp_path)
    table = np.exp(-(survey.lx**2 + 1.4 * survey.ly[:, None] ** 2) / (2 * 480**2))
    noise, covariance = survey.noise(np.full(survey.shape, survey.rms**2))
    data = survey.through(table, survey.signal) + noise
    model = survey.model(data, noise=survey.white, beam_2d=table, marginalise_offsets=True)
    survey.depth = survey.depth * survey.sky.to_map(model.observations[0].pixels)[0]
    survey.beam = survey.beam | {"fwhm_arcmin": 0}
    mean = np.outer(survey.ly == 0, survey.lx == 0)
    assert_agree(fit(model, dense), survey.exact(data, covariance, mean, table))


@BOTH_PATHS
def test_a_transfer_function_for_each_field_has_the_dense_likelihood(tmp_path, dense):
    survey = Survey(tmp_path, "car", "QU", (13, 22))
    # This sky's BB below l = 22 is consistent with zero, and its error would follow the estimate.
    survey.spectrum = survey.spectrum.replace(bands=[2, 45])
    tables = {"e": np.linspace(0.5, 1, 45), "b": np.linspace(1, 0.6, 45)}
    parts = {field: {"kind": "table", "bl": table} for field, table in tables.items()}
    noise, covariance = survey.noise(np.full(survey.shape, survey.rms**2))
    data, transfer = survey.signal + noise, {"kind": "by_field", **parts}
    model, cl = (
        survey.model(data, noise=survey.white, transfer_function=transfer),
        survey.spectrum.start,
    )
    passed = {name: cl[name] * tables[name[0].lower()] ** 2 for name in ("EE", "BB")}
    survey.spectrum = survey.spectrum.replace(start=passed)
    assert_agree(fit(model, dense), survey.exact(data, covariance))


def test_a_2d_beam_does_not_wrap_around_the_map(rng):
    sky, side = (
        FlatSky(shape=(40, 48), pixel_arcmin=2, lmax=3000, refined=False),
        np.radians(2 / 60),
    )

    def beam(shape):
        ly, lx = np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n, side) for n in shape), indexing="ij")
        return np.exp(-((lx + 0.4 * ly) ** 2 + 0.8 * ly**2) / (2 * 1300**2))

    near = {"kind": "gaussian", "fwhm_arcmin": 6, "pixel_window": False}
    found = cf.MapChannel(beam=near, beam_2d=beam(sky.shape), noise=WHITE).observe(sky, ())
    modes = rng.standard_normal(sky.modes.size) / (100 + sky.modes.ell) ** 1.5
    whole = (sky.synthesis() @ modes).reshape(sky.grid_shape)  # the periodic sky around the map
    truth = np.fft.ifft2(np.fft.fft2(whole) * beam(sky.grid_shape)).real.ravel()
    assert 0.5 < found.count / (40 * 48) < 1
    np.testing.assert_allclose(
        found.response @ modes, truth[found.pixels[0]], 0, 3e-3 * truth.std()
    )


def test_a_transfer_function_in_l_acts_on_each_field_apart(rng):
    hp, sky = pytest.importorskip("healpy"), Healpix(nside=8, lmax=12, stokes="IQU")
    tables = 1 - np.exp(-np.arange(13) / np.array([[1.0], [2], [4]]))
    parts = {name: {"kind": "table", "bl": row} for name, row in zip("teb", tables, strict=True)}
    keys = {"beam": {"kind": "gaussian", "fwhm_arcmin": 600}, "noise": WHITE}
    filtered = cf.MapChannel(transfer_function={"kind": "by_field", **parts}, **keys)
    modes = rng.standard_normal(sky.modes.size)
    plain = (cf.MapChannel(**keys).observe(sky, ()).response @ modes).reshape(3, -1)
    alm = [hp.almxfl(*pair) for pair in zip(hp.map2alm(plain, 12, iter=8), tables, strict=True)]
    found = filtered.observe(sky, ()).response @ modes
    np.testing.assert_allclose(found, hp.alm2map(alm, 8).ravel(), atol=1e-6)


@pytest.mark.parametrize("limits", [(300, 0), (0, 300), (250, 500), (500, 250)])
def test_the_fit_of_stripes_is_that_of_least_squares_under_any_mask(rng, limits):
    sky = FlatSky(shape=(13, 16), pixel_arcmin=8, lmax=1000, stokes="IQU")
    masks = rng.uniform(size=(2, *sky.shape)) > 0.25
    masks[0, 4], masks[0, 5, 2:], masks[1, :, 7] = False, False, False  # empty and short lines
    filters = [{"kind": "fourier", "lx": limits[0], "ly": limits[1]}]
    noise = {"kind": "white", "rms": rng.uniform(1, 30, (3, *sky.shape))}
    keys = {"mask": masks[0], "polarisation_mask": masks[1], "noise": noise, "filters": filters}
    found = cf.MapChannel(beam={"kind": "gaussian", "fwhm_arcmin": 10}, **keys).observe(sky, ())
    check_operator(found.filters, rng)
    grid, units = FourierGrid(sky), np.eye(13 * 16).reshape(-1, 13, 16)
    cross = (abs(grid.lx) < limits[0]) | (abs(grid.ly) < limits[1])[:, None]
    stripes = np.fft.ifft2(np.fft.fft2(units) * cross).real.reshape(len(units), -1)
    offset = np.repeat([[1.0], [0], [0]], len(units), axis=0)
    templates = np.hstack([np.kron(np.eye(3), stripes), offset])[masks[[0, 1, 1]].ravel()]
    blind, samples = linalg.null_space(templates.T, 1e-9), rng.standard_normal(found.count)
    weight = blind @ np.linalg.inv(blind.T * found.noise.variance @ blind) @ blind.T
    assert found.dof == blind.shape[1]
    np.testing.assert_allclose(found.project(samples), blind @ (samples @ blind), atol=1e-8)
    np.testing.assert_allclose(found.weigh(samples), weight @ samples, atol=1e-8)


def test_2d_noise_is_inverted_by_iteration_on_a_larger_map(rng):
    sky = FlatSky(shape=(70, 64), pixel_arcmin=4, lmax=2000)
    grid, observed = FourierGrid(sky), sky.to_grid(rng.uniform(size=(1, 70, 64)), 0) > 0.02
    power = 1e-5 * (1 + 1e6 / (100**2 + grid.lx**2 + 0.1 * grid.ly[:, None] ** 2)) ** 1.5
    model = Spectrum2DNoise(power=power, depth=rng.uniform(0.5, 2, sky.shape))
    noise, samples = model.covariance(Samples(observed, sky)), rng.standard_normal(observed.sum())
    assert samples.size > noise.most_dense
    np.testing.assert_allclose(noise.apply(noise.solve(samples)), samples, atol=1e-6)
    np.testing.assert_allclose(noise.root @ (noise.root.T @ samples), noise.apply(samples), 1e-9)


def test_the_determinant_of_filtered_2d_noise_by_probes_is_the_exact_one(tmp_path, monkeypatch):
    survey, probes = Survey(tmp_path), 64
    model = survey.model(survey.signal, noise=survey.coloured, filters=survey.filters)
    monkeypatch.setattr(determinants, "_DENSE_SAMPLES", 0)
    found = determinants.noise_determinant(cf.Likelihood(model, seed=1).run, model.system(), probes)
    kept = survey.depth.ravel() > 0
    blind = linalg.null_space(survey.matrix(1.0 * survey.cross)[kept].T, 1e-8)
    noise = survey.noise(survey.variance)[1][np.ix_(kept, kept)]
    logs = np.log(np.linalg.eigvalsh(blind.T @ noise @ blind))
    # A probe's variance is at most twice the sum of the squared logarithms, about their level.
    scatter = np.sqrt(2 * np.sum((logs - 2 * np.log(survey.rms)) ** 2) / probes)
    assert found.value == pytest.approx(logs.sum(), abs=3 * scatter)


def test_a_run_file_reads_the_table_of_noise_with_its_unit(tmp_path):
    survey = Survey(tmp_path)
    for name, values in {"map": survey.signal[0], "hits": survey.depth}.items():
        unit = {"BUNIT": "uK"} if name == "map" else {}
        enmap.write_map(str(tmp_path / f"{name}.fits"), enmap.enmap(values, survey.wcs), extra=unit)
    fits.writeto(tmp_path / "n.fits", survey.power * 1e-12, fits.Header({"BUNIT": "K^2 sr"}))
    (tmp_path / "run.toml").write_text(
        '[geometry]\nkind = "flatsky"\nlmax = 1200\n[spectrum]\nbands = [2, 1201]\n[[channel]]\n'
        'map = "map.fits"\nbeam = { kind = "gaussian", fwhm_arcmin = 13 }\n'
        'filters = [{ kind = "fourier", lx = 200, ly = 50 }]\n'
        'noise = { kind = "spectrum_2d", power = "n.fits", depth = "hits.fits" }\n'
    )
    channel = cf.load_run(tmp_path / "run.toml").model.channels[0]
    np.testing.assert_allclose(channel.noise.power, survey.power)
    assert channel.filters[0].lx == 200


class Lopsided(Filter):
    def stripes(self, grid):
        return np.ones((3, 1)), np.ones((grid.shape[1], 1))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"filters": [{"kind": "polynomial"}]}, r"filters\[0\]: PolynomialFilter is for time str"),
        ({"filters": [{"kind": "fourier"}]}, "give `lx`, `ly` or both"),
        ({"filters": [{"kind": "fourier", "lx": 9000}]}, "leave no mode"),
        ({"filters": [Lopsided()]}, "its stripes have shapes"),
        (
            {"noise": {"kind": "spectrum_2d", "power": np.ones((10, 8))}},
            r"power: has shape \(10, 8",
        ),
        ({"noise": {"kind": "spectrum_2d", "power": np.eye(8, 10)}}, "72 values are not positive"),
        ({"transfer_2d": np.ones((8, 6))}, r"transfer_2d: has shape \(8, 6\)"),
        ({"transfer_2d": np.full((8, 10), np.nan)}, "finite numbers"),
        ({"beam_2d": np.eye(8, 1) * np.ones(10)}, "give it as `transfer_2d`"),
    ],
)
def test_bad_keys_are_refused_by_name(keys, message):
    keys = {"beam": {"kind": "gaussian", "fwhm_arcmin": 20}, "noise": WHITE} | keys
    with pytest.raises(cf.InputError, match=message):
        cf.Model(FlatSky(shape=(8, 10), pixel_arcmin=8, lmax=900), cf.MapChannel(**keys))


def test_the_conformance_check_passes_a_fourier_filter_and_fails_a_lopsided_one(rng):
    sky = FlatSky(shape=(8, 10), pixel_arcmin=8, lmax=900)
    check_filter(FourierFilter(lx=300, ly=50), rng, geometry=sky)
    with pytest.raises(AssertionError, match="valid stripes"):
        check_filter(Lopsided(), rng, geometry=sky)


def test_a_fourier_filter_needs_an_image():
    beam, filters = {"kind": "gaussian", "fwhm_arcmin": 900}, [{"kind": "fourier", "lx": 3}]
    with pytest.raises(cf.InputError, match="filters: needs a map with rows and columns"):
        cf.Model(Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=WHITE, filters=filters))


def test_a_shifted_table_is_noticed():
    grid = FourierGrid(FlatSky(shape=32, pixel_arcmin=8, lmax=900))
    with pytest.warns(cf.CmbframeWarning, match="undo any fftshift"):
        grid.checked(np.fft.fftshift(1 + (1000 / (50 + grid.ell)) ** 3))
