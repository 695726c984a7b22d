"""Dense noise in the layouts that experiments publish, against the covariance that it came from."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from numpy.testing import assert_allclose

import cmbframe as cf
from cmbframe.interfaces import Samples
from cmbframe.testing import check_noise
from cmbframe_healpix import Healpix
from cmbframe_noise import DenseNoise

NSIDE, SIZE = 4, 192
UNIT = np.array(hp.pix2vec(NSIDE, np.arange(SIZE)))
NEAR = np.exp((UNIT.T @ UNIT - 1) / 0.03) + 0.1 * np.diag(2 + UNIT[0])
IQU = np.kron([[9.0, 1, -2], [1, 4, 1.5], [-2, 1.5, 5]], NEAR)
QU = IQU[SIZE:, SIZE:]
WIDE, SEEN = abs(UNIT[2]) > 0.1, (abs(UNIT[2]) > 0.1) & (UNIT[0] < 0.7)
TO_NESTED = hp.nest2ring(NSIDE, np.arange(SIZE))
NESTED = {"ORDERING": "NESTED", "NSIDE": NSIDE}


def cut(matrix, pixels):
    """The rows and columns of these pixels, in this order, for each Stokes parameter."""
    rows = (np.arange(SIZE)[pixels] + SIZE * np.arange(len(matrix) // SIZE)[:, None]).ravel()
    return matrix[np.ix_(rows, rows)]


def weights(matrix, pixels):
    """The inverse over some pixels, with zeros for the others."""
    rows, found = np.tile(pixels, len(matrix) // SIZE), np.zeros_like(matrix)
    found[np.ix_(rows, rows)] = np.linalg.inv(cut(matrix, pixels))
    return found


def image(matrix, **cards):
    return lambda path: fits.writeto(path, matrix, fits.Header(cards))


def npy(matrix):
    def write(path):
        with path.open("wb") as file:
            np.save(file, matrix)

    return write


def fortran(path):
    record = QU.tobytes()
    path.write_bytes((marker := len(record).to_bytes(4, "little")) + record + marker)


@pytest.fixture
def observe(tmp_path):
    def load(write, noise):
        write(tmp_path / "n")
        for name, mask in (("mask", SEEN), ("wide", WIDE)):
            hp.write_map(tmp_path / f"{name}.fits", 1.0 * mask, dtype=float)
        (tmp_path / "run.toml").write_text(f"""method = {{ kind = "forecast" }}
geometry = {{ kind = "healpix", nside = 4, lmax = 4, stokes = "QU" }}
spectrum = {{ bands = [2, 5] }}
[[channel]]
mask = "mask.fits"
beam = {{ kind = "gaussian", fwhm_arcmin = 900 }}
noise = {{ kind = "dense", {noise} }}""")
        return cf.load_run(tmp_path / "run.toml").model.observations[0]

    return load


BARE, IAU = 'matrix = { file = "n", unit = "uK^2" }', np.repeat([1, 1, -1], SIZE)
LAYOUTS = {
    "nested": (image(cut(QU, TO_NESTED), BUNIT="uK^2", **NESTED), 'matrix = "n"'),
    "wmap": (
        image(np.float32(1e6 * cut(weights(QU, WIDE), TO_NESTED)), BUNIT="mK^-2", **NESTED),
        'inverse = "n"',
    ),
    "planck": (
        (1e-12 * cut(IQU, TO_NESTED)).tofile,
        'matrix = { file = "n", unit = "K^2" }, ordering = "NESTED"',
    ),
    "inverse with I": (npy(weights(IQU, WIDE)), 'inverse = { file = "n", unit = "uK^-2" }'),
    "iau with I": (image(IQU * IAU * IAU[:, None], BUNIT="uK^2", POLCCONV="IAU"), 'matrix = "n"'),
    "big-endian": (QU.astype(">f4").tofile, BARE),
    "fortran": (fortran, BARE),
    "text": (lambda path: np.savetxt(path, QU), BARE),
    "observed": (npy(cut(QU, SEEN)), BARE),
    "observed, nested": (
        image(cut(QU, TO_NESTED[SEEN[TO_NESTED]]), BUNIT="uK^2", **NESTED),
        'matrix = "n"',
    ),
    "own mask": (
        npy(np.linalg.inv(cut(QU, WIDE))),
        'inverse = { file = "n", unit = "uK^-2" }, mask = "wide.fits"',
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_covariance(observe, layout):
    noise = observe(*LAYOUTS[layout]).noise
    assert_allclose(noise.matrix(), cut(QU, SEEN), atol=1e-4)
    assert_allclose(noise.solve(cut(QU, SEEN)[0]), np.eye(2 * SEEN.sum())[0], atol=1e-4)


@pytest.mark.parametrize(
    ("write", "noise", "cause"),
    [
        (npy(QU), 'matrix = "n"', "states no unit"),
        (lambda path: path.write_bytes(QU.tobytes()[:-80]), BARE, "truncated"),
        (npy(cut(QU, WIDE)), BARE, "give it their `mask`"),
        (npy(QU - 3 * np.eye(384)), 'inverse = { file = "n", unit = "uK^-2" }', "negative weight"),
        (image(QU, BUNIT="mK^-2"), 'matrix = "n"', "`inverse`"),
    ],
)
def test_a_matrix_in_doubt_is_refused(observe, write, noise, cause):
    with pytest.raises(cf.InputError, match=cause):
        observe(write, noise)


def test_nested_rows_that_do_not_say_so_get_a_warning(observe):
    with pytest.warns(cf.CmbframeWarning, match='ordering = "NESTED"'):
        observe(npy(cut(QU, TO_NESTED)), BARE)


def test_zero_rows_of_an_inverse_are_unobserved(rng):
    samples = Samples(np.ones((1, SIZE), bool), Healpix(nside=NSIDE, lmax=4))
    labelled = xr.DataArray(cut(weights(NEAR, WIDE), TO_NESTED), attrs=NESTED)
    noise = DenseNoise(inverse=labelled).replace()
    assert np.array_equal(noise.unobserved(samples)[0], ~WIDE)
    check_noise(noise, samples, rng)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 1e-4)])
def test_a_template_projected_out_of_an_inverse_stays_marginalised(rng, dtype, error):
    samples = Samples(SEEN[None], Healpix(nside=NSIDE, lmax=4))

    def projected(inverse, templates):
        seen = inverse @ templates.T
        return inverse - seen @ np.linalg.solve(templates @ seen, seen.T)

    noise = DenseNoise(inverse=projected(np.linalg.inv(NEAR), UNIT).astype(dtype))
    expected = projected(np.linalg.inv(cut(NEAR, SEEN)), UNIT[:, SEEN])
    data = rng.normal(size=SEEN.sum())
    assert_allclose(noise.covariance(samples).solve(data), expected @ data, atol=error)
