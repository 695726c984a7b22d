"""Filter-and-bin maps: those that TOAST wrote, and those of a small scan across a healpy sky.

CMBFRAME_PEER_FILES names a folder of fresh files from io/samples/make_filterbin.py.
"""

import os
import pickle
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import healpy as hp
import numpy as np
import pytest
from scipy import linalg, sparse

import cmbframe as cf
from cmbframe.linalg.pivots import PivotedInverse
from cmbframe.testing import DenseReference
from cmbframe_flatsky import FlatSky
from cmbframe_healpix import Healpix
from filtered import BOTH_PATHS, assert_agree, fit, maximum, sky_covariances

FOLDER = Path(os.environ.get("CMBFRAME_PEER_FILES", Path(__file__).parents[1] / "io" / "samples"))
NSIDE, PIXELS, LMAX = 16, 3072, 24
SHARP = {"kind": "table", "bl": np.ones(LMAX + 1), "pixel_window": False}
TO_RING = hp.ring2nest(NSIDE, np.arange(PIXELS))


def in_ring_order(matrix):
    order = (TO_RING + PIXELS * np.arange(matrix.shape[0] // PIXELS)[:, None]).ravel()
    return sparse.csr_array(matrix)[order][:, order]


def exact(maps, matrix, covariance, masked, sky, spectrum):
    """The likelihood of the filtered map itself, with a free amplitude for each masked pixel."""
    known, seen = covariance.diagonal() > 0, abs(matrix).sum(axis=0) > 0
    rows, noise = matrix[known][:, seen].toarray(), (matrix @ covariance)[known][:, known].toarray()
    fixed, parts = sky_covariances(sky, SHARP, spectrum, seen)
    templates = np.hstack([rows[:, (masked | ~known)[seen]], linalg.null_space(rows.T, 1e-10)])
    rest = noise + rows @ fixed @ rows.T
    return maximum(maps.ravel()[known], rest, rows @ parts @ rows.T, templates)


def flat_bands(**power):
    start = {name: value * (np.arange(LMAX + 1) >= 2) for name, value in power.items()}
    return cf.BandPowers(start=start, bands=[2, LMAX + 1])


@BOTH_PATHS
@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("filterbin_*.npz")), ids=lambda p: p.name[10:-15]
)
def test_a_map_from_toast_has_the_dense_likelihood(tmp_path, path, dense):
    root, stokes = str(path).removesuffix("obs_matrix.npz"), path.name.split("_")[1]
    maps, pairs = (np.atleast_2d(hp.read_map(f"{root}{k}.fits.gz", None)) for k in ("map", "cov"))
    blocks, upper = np.zeros((len(stokes),) * 2 + (PIXELS,)), np.triu_indices(len(stokes))
    blocks[upper] = blocks[upper[::-1]] = pairs
    covariance = sparse.block_array([list(map(sparse.diags_array, row)) for row in blocks]).tocsr()
    matrix = in_ring_order(sparse.load_npz(path))
    matrix = covariance @ matrix if "weighted" in path.name else matrix
    mask = np.arange(PIXELS) % 13 > 0
    hp.write_map(tmp_path / "mask.fits", mask, dtype=float)
    ell = np.arange(LMAX + 1.0)
    dl = np.outer(ell * (ell + 1) / (2 * np.pi), [40, 14, 2, 0])
    np.savetxt(tmp_path / "start.txt", np.c_[ell, dl][2:], header="L TT EE BB TE")
    np.savetxt(tmp_path / "beam.txt", np.c_[ell, 1 + 0 * ell])
    noise = {
        "I": 'kind = "white", variance = "%s"',
        "QU": 'kind = "stokes", matrix = { file = "%s", column = [0, 1, 2] }',  # misnamed by TOAST
        "IQU": 'kind = "stokes", matrix = "%s"',
    }[stokes] % f"{root}cov.fits.gz"
    free = {"I": ["TT"], "QU": ["EE", "BB"], "IQU": ["TT", "EE", "BB"]}[stokes]
    (tmp_path / "run.toml").write_text(
        f'[geometry]\nkind = "healpix"\nlmax = {LMAX}\nstokes = "{stokes}"\n'
        f'[spectrum]\nstart = "start.txt"\nbands = [2, {LMAX + 1}]\nspectra = {free}\n[[channel]]\n'
        f'map = "{root}map.fits.gz"\nmask = "mask.fits"\nmarginalise_offsets = false\n'
        'beam = { kind = "table", file = "beam.txt", pixel_window = false }\n'
        f'noise = {{ {noise} }}\nobservation_matrix = "{path}"\n'
    )
    model = cf.load_run(tmp_path / "run.toml").model
    masked = np.tile(~mask, len(stokes))
    expected = exact(1e6 * maps, matrix, 1e12 * covariance, masked, model.geometry, model.spectrum)
    assert_agree(fit(model, dense), expected)


@cache
def scan():
    """Sweeps in two directions over a cap, less a line in each. They read Q and U, NESTED."""
    x, y = np.meshgrid(np.arange(-24, 24, 1.5), np.arange(-18, 18, 2.5))
    along = hp.ang2vec(x.ravel(), y.ravel(), lonlat=True).T
    places = np.hstack([hp.Rotator(rot=[0, -45, tilt], inv=True)(along) for tilt in (-20, 20)])
    pixels, angle = hp.vec2pix(NSIDE, *places, nest=True), np.repeat([0.3, 1.1], x.size)
    cos, sin = (
        sparse.csr_array((f(2 * angle), (np.arange(angle.size), pixels)), (angle.size, PIXELS))
        for f in (np.cos, np.sin)
    )
    lines = np.linalg.qr(np.vander(x[0], 2)).Q
    templates = sparse.kron(sparse.eye_array(4 * len(x)), lines)
    return sparse.block_array([[cos, sin], [-sin, cos]]).tocsr(), templates.tocsr()


class Binned:
    """A healpy sky that is scanned, filtered and binned."""

    sky, spectrum = Healpix(nside=NSIDE, lmax=LMAX, stokes="QU"), flat_bands(EE=1.4, BB=0.02)

    def __init__(self, bb=0.03, sigma0=0.5, seed=0):
        rng, (ell, m) = np.random.default_rng(seed), hp.Alm.getlm(LMAX)
        real, imaginary = rng.standard_normal((2, 3, ell.size))
        alm = np.where(m > 0, (real + 1j * imaginary) / np.sqrt(2), real) * (ell >= 2)
        self.truth = hp.alm2map(alm * np.sqrt([[0], [1], [bb]]), NSIDE)[1:]
        pointing, templates = scan()
        hits, removed = (pointing.T @ pointing).diagonal().round(), pointing.T @ templates
        binning = sparse.diags_array(1 / np.where(hits > 0, hits, np.inf))
        self.weighted = (sparse.diags_array(hits) - removed @ removed.T).tocsr()
        self.matrix, self.hits, self.sigma0 = binning @ self.weighted, hits[TO_RING], sigma0
        self.covariance = in_ring_order(binning * sigma0**2)
        self._bin = lambda stream: (
            binning @ (pointing.T @ (stream - templates @ (stream @ templates)))
        )
        self._noise = sigma0 * rng.standard_normal(pointing.shape[0])
        self.maps = self.observe(self.truth)

    def observe(self, maps):
        stream = scan()[0] @ np.ravel(hp.reorder(maps, r2n=True)) + self._noise
        return self._bin(stream).reshape(2, -1)[:, TO_RING]

    def model(self, **keys):
        noise = {"kind": "white", "hits": self.hits, "sigma0": self.sigma0}
        given = {"map": self.maps, "noise": noise, "observation_matrix": self.matrix}
        return cf.Model(self.sky, cf.MapChannel(beam=SHARP, **given | keys), self.spectrum)

    def exact(self, mask=None):
        masked = np.tile(np.zeros(PIXELS, bool) if mask is None else ~mask, 2)
        matrix = in_ring_order(self.matrix)
        return exact(self.maps, matrix, self.covariance, masked, self.sky, self.spectrum)


HOLE = hp.ang2vec(5, -42, lonlat=True) @ hp.pix2vec(NSIDE, np.arange(PIXELS)) < np.cos(0.13)


@BOTH_PATHS
def test_a_bright_source_under_the_mask_does_not_leak_along_the_scans(dense):
    binned = Binned()
    model = binned.model(map=binned.observe(binned.truth + 1e4 * ~HOLE), mask=HOLE)
    assert_agree(fit(model, dense), binned.exact(HOLE))


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_a_map_that_is_blank_under_its_mask_loses_those_rows_too(blank):
    binned = Binned()
    spoilt = np.where(HOLE, binned.observe(binned.truth + 1e4 * ~HOLE), blank)
    binned.covariance = binned.covariance @ sparse.diags_array(np.tile(1.0 * HOLE, 2))
    assert_agree(fit(binned.model(map=spoilt, mask=HOLE), True), binned.exact())


def test_b_modes_are_free_of_the_leakage_from_e():
    binned = Binned(bb=0, sigma0=0.05)
    (_, bb), (_, error), *_ = fit(binned.model(), True)
    assert bb <= 3 * error < 0.01
    undeclared, truth = cf.Likelihood(binned.model(observation_matrix=None), seed=1), [1 / 1.4, 0]
    assert undeclared.gradient(truth)[1] > 300 * np.sqrt(undeclared.fisher(truth)[1, 1])


@pytest.mark.parametrize("form", ["ring", "weighted", "weighted in K", "IAU", "single precision"])
def test_every_form_of_the_matrix_gives_the_same_likelihood(form):
    binned, flip = Binned(), sparse.diags_array(np.repeat([1.0, -1.0], PIXELS))
    given = {
        "ring": {"matrix": in_ring_order(binned.matrix), "ordering": "ring"},
        "weighted": binned.weighted / binned.sigma0**2,
        "weighted in K": binned.weighted / (1e-6 * binned.sigma0) ** 2,
        "IAU": {"matrix": flip @ binned.matrix @ flip, "convention": "IAU"},
        "single precision": binned.matrix.astype(np.float32),
    }[form]
    found, expected = (
        cf.Likelihood(binned.model(**k), seed=1) for k in ({"observation_matrix": given}, {})
    )
    errors = np.sqrt(np.diag(expected.fisher(expected.start)))
    change = found.gradient(found.start) - expected.gradient(expected.start)
    np.testing.assert_array_less(abs(change / errors), 1e-3)


def test_the_noise_is_that_of_filtered_streams_and_follows_its_scale():
    binned = Binned()
    observation = binned.model(noise_scale=3).observations[0]
    known = np.tile(binned.hits > 0, 2)
    matrix = in_ring_order(binned.matrix)[known][:, known].toarray()
    expected = 9 * matrix @ binned.covariance[known][:, known]
    root = matrix @ observation.noise.root.as_matrix()
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-7)
    np.testing.assert_allclose(matrix @ observation.noise.matrix() @ matrix.T, expected, atol=1e-7)


def test_other_maps_and_simulations_go_through_the_matrix(rng):
    binned, other = Binned(), Binned(seed=1)
    channel = pickle.loads(pickle.dumps(binned.model(mask=HOLE).channels[0]))
    model = cf.Model(binned.sky, channel, binned.spectrum)
    like, expected = (cf.Likelihood(m, seed=1) for m in (model, other.model(mask=HOLE)))
    found = like.with_data([other.maps]).gradient(like.start)
    np.testing.assert_allclose(found, expected.gradient(like.start), rtol=1e-5)
    mock = binned.model(map=None).simulate(rng).model
    chi2, dof = fit(binned.model(map=mock.channels[0].map), True)[2:]
    assert abs(chi2 - dof) < 4 * np.sqrt(2 * dof)


def test_weights_that_are_not_the_map_makers_keep_the_sky_exact_and_warn(rng):
    binned = Binned(sigma0=1e-9)
    noise = {"kind": "white", "hits": binned.hits * rng.uniform(0.5, 2, PIXELS), "sigma0": 1}
    with pytest.warns(cf.CmbframeWarning, match="The sky's response is exact"):
        found = binned.model(noise=noise).observations[0]
    np.testing.assert_allclose(found.project(found.data - binned.truth[found.pixels]), 0, atol=1e-5)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (
            lambda b: b.matrix[:PIXELS, :PIXELS],
            "3072 rows, as for I at nside 16, but stokes = 'QU'",
        ),
        (lambda b: sparse.eye_array(2 * 768), "as for QU at nside 8"),
        (lambda b: b.matrix[:PIXELS], "must be square"),
        (lambda b: b.matrix * np.nan, "finite"),
        (lambda b: in_ring_order(b.matrix), "ordering seems to be RING, not NESTED"),
        (lambda b: {"matrix": b.matrix, "ordering": "ring"}, "seems to be NESTED, not RING"),
        (lambda b: b.weighted * 40, "weights are up to .* times those of `noise`"),
        (lambda b: {"matrix": b.matrix * 5, "noise_weighted": False}, "multiplies the modes by"),
        (lambda b: 1.6 * b.matrix - 0.6 * sparse.eye_array(2 * PIXELS), "negative eigenvalues"),
        (lambda b: __file__, "test_observation_matrix.py is no real SciPy sparse matrix"),
    ],
)
def test_a_wrong_matrix_is_refused_by_name(spoil, message):
    binned = Binned()
    with pytest.raises(cf.InputError, match=f"(?s)observation_matrix.*{message}"):
        binned.model(observation_matrix=spoil(binned))


def test_the_wrong_ordering_is_noticed_on_the_whole_sky_too(rng):
    hits, sky = rng.uniform(1, 9, 192), Healpix(nside=4, lmax=8)
    removed = np.linalg.qr(rng.standard_normal((192, 9))).Q
    matrix = (np.eye(192) - removed @ removed.T / 2) * np.sqrt(hits / hits[:, None])  # RING
    keys = {"beam": SHARP, "noise": {"kind": "white", "hits": hits, "sigma0": 1}}
    with pytest.raises(cf.InputError, match="ordering seems to be RING"):
        cf.Model(sky, cf.MapChannel(observation_matrix=matrix, **keys))


@pytest.mark.parametrize("preconditioner", ["vecchia", "extension", "diagonal"])
def test_a_masked_image_whose_matrix_removes_its_offset_is_simulated_and_solved(
    rng, preconditioner
):
    sky, mask = FlatSky(shape=(8, 9), pixel_arcmin=20, lmax=500), rng.uniform(size=(8, 9)) > 0.1
    keys = {"beam": {"kind": "gaussian", "fwhm_arcmin": 40}, "noise": {"kind": "white", "rms": 9}}
    channel = cf.MapChannel(mask=mask, observation_matrix=np.eye(72) - 1 / 72, **keys)
    model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 501])).simulate(rng).model
    system = model.system()
    solution = cf.Solver(preconditioner=preconditioner).prepare(system)(system).solve(model.data)
    assert system.observations[0].dof == mask.sum() - 1
    assert solution.chi2(model.data) == pytest.approx(DenseReference(model).chi2(), abs=0.011)


@pytest.mark.parametrize("imaginary", [0, 1j])
@pytest.mark.parametrize(("rank", "lost"), [(0, 0), (1, 1), (40, 0), (800, 3)])
def test_a_few_rows_give_the_inverse_of_a_real_or_complex_filter(rng, imaginary, rank, lost):
    real, other = rng.standard_normal((2, 900, rank))
    basis = np.linalg.qr(real + imaginary * other).Q
    taken = np.where(np.arange(rank) < lost, 1, rng.uniform(0.01, 0.99, rank))
    matrix = np.eye(900) - basis * taken @ basis.conj().T
    form = SimpleNamespace(size=900, times=matrix.dot, rows=lambda j: sparse.csr_array(matrix[j]))
    inverse, image = PivotedInverse(form, 1e-8, np.arange(900)), matrix @ rng.standard_normal(900)
    assert (inverse.rank, inverse.lost.shape[1]) == (rank, lost)
    np.testing.assert_allclose(matrix @ inverse.lost, 0, atol=1e-9)
    np.testing.assert_allclose(matrix @ (image + inverse.excess(image)), image, atol=1e-8)
    np.testing.assert_allclose(
        inverse.spread(inverse.collect(image)), inverse.excess(image), atol=1e-9
    )
