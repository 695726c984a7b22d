import healpy as hp
import numpy as np
import pytest
from scipy import optimize

import cmbframe as cf
from cmbframe.io.map_writer import write_map
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.fisher import FisherEstimator
from cmbframe.runtime.run import Run
from cmbframe.sphere import to_alm
from cmbframe.testing import DenseReference
from cmbframe_beams import GaussianBeam
from support import DENSE, assert_matches, dense_answer, polarised, z_limit


def is_covariance(model, theta):
    blocks = model.parameters.power(np.ravel(theta)).blocks.T
    scale = np.sqrt(np.diagonal(model.parameters.power(model.parameters.start).blocks))[2:]
    return (
        np.linalg.eigvalsh(blocks[2:] / (scale[:, None] * scale[..., None] + 1e-99)).min() > -1e-8
    )


@pytest.mark.parametrize(
    ("stokes", "spectra"), [("QU", None), ("QU", ("EE", "BB", "EB")), ("IQU", ("TT", "EE", "TE"))]
)
def test_ml_finds_the_dense_maximum(stokes, spectra):
    model = polarised(stokes, spectra=spectra)
    result = cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=DENSE)
    assert_matches(result, *dense_answer(model))
    assert tuple(result["estimate"]["spectrum"].values) == (spectra or ("EE", "BB"))


def test_the_fisher_matrix_of_all_six_spectra_by_probes():
    model = polarised("IQU", nside=6, bands=(2, 13), spectra=("TT", "EE", "BB", "TE", "TB", "EB"))
    theta = np.array([1.2, 0.8, 1, 0.7, 0.2, -0.3])
    found = FisherEstimator(Run(model, DENSE, 0), 0.015).measure(ApproximateFisher(model, theta))
    exact = DenseReference(model).fisher(theta)
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    np.testing.assert_allclose(found / scale, exact / scale, atol=2 * 0.015 * z_limit(21))


@pytest.fixture(scope="module")
def on_the_edge():
    """Noisy E so tightly tied to T that the free maximum would have TE^2 > TT EE."""
    ell = np.arange(8)
    cl = (ell >= 2) / np.maximum(ell, 1) ** 2
    start = {"TT": 400 * cl, "EE": cl, "BB": 0.2 * cl, "TE": 19.8 * cl}
    for seed in range(20):
        model = polarised("IQU", seed, 3, 1.2, (2, 8), start, spectra=("TT", "EE", "TE"))
        dense = DenseReference(model)

        def amplitudes(p):  # a Cholesky factor is always valid
            return np.array([p[0] ** 2, p[1] ** 2 + p[2] ** 2, p[0] * p[1] / 0.99])

        best = optimize.minimize(lambda p, d=dense: -d.log_likelihood(amplitudes(p)), [1, 1, 0.3])
        theta = amplitudes(best.x)
        error = np.sqrt(np.diag(np.linalg.inv(dense.fisher(theta))))
        if abs(dense.score(theta) * error).max() > 0.7 and np.max(abs(theta - 1) / error) > 0.3:
            return model, theta, error
    raise AssertionError("no seed puts the maximum on the edge")


def test_ml_finds_the_best_valid_spectrum_on_the_edge(on_the_edge):
    model, theta, error = on_the_edge
    result = cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=DENSE)
    assert_matches(result, theta, error)
    assert all(is_covariance(model, step) for step in result["history"]["amplitude"].values)


@pytest.mark.filterwarnings("ignore:after .* iterations")
def test_em_keeps_the_spectrum_valid(on_the_edge):
    model = on_the_edge[0]
    for start in ("data", "flat"):
        result = cf.infer(model, cf.EM(iterations=4, draws=2, start=start), seed=1)
        assert all(is_covariance(model, step) for step in result["history"]["amplitude"].values)


def test_em_shares_the_dense_maximum_of_tt_ee_and_te():
    model = polarised("IQU", rms=0.1, spectra=("TT", "EE", "TE"))
    estimate = cf.infer(model, cf.EM(iterations=12, start="spectrum"), seed=1)["estimate"]
    offset = estimate["amplitude"].values.ravel() - DenseReference(model).maximum()
    assert np.all(abs(offset) < z_limit(6) * estimate["amplitude_mc_error"].values.ravel())


def test_e_and_b_maps_are_the_scalar_maps_of_the_dense_mean():
    model = polarised("IQU")
    maps = cf.infer(model, cf.Wiener(draws=2), seed=1, solver=cf.Solver(tolerance=1e-6))["maps"]
    alm = to_alm(DenseReference(model).mean().reshape(3, -1), 10)
    np.testing.assert_allclose(maps["mean"].values[0], hp.alm2map(alm, 4, pol=True), atol=1e-5)
    np.testing.assert_allclose(
        maps["mean_eb"].values[0], hp.alm2map(alm[1:], 4, pol=False), atol=1e-5
    )
    assert maps["draws_eb"].dims == ("draw", "component", "field", "pixel")


def test_polarisation_can_have_its_own_mask_and_beam():
    model = polarised("IQU")
    beam, mask = GaussianBeam(fwhm_arcmin=900, pixel_window=False), np.arange(12) < 4
    channel = model.channels[0].replace(polarisation_mask=mask, polarisation_beam=beam)
    (before,), (seen,) = model.observations, cf.Model(model.geometry, channel).observations
    np.testing.assert_array_equal(seen.pixels[0], before.pixels[0])
    np.testing.assert_array_equal(
        seen.pixels[2], before.pixels[2] & (hp.ud_grade(1.0 * mask, 4) > 0)
    )
    np.testing.assert_array_equal(seen.transfer[0], before.transfer[0])
    np.testing.assert_allclose(seen.transfer[1], beam.transfer(model.modes.ell, "E"))


def test_a_start_that_is_no_covariance_is_refused():
    cl = np.ones(11)
    with pytest.raises(cf.InputError, match=r"start: at l = 7 .* TE\^2 > TT EE"):
        polarised(
            "IQU",
            start={"TT": cl, "EE": cl, "BB": cl, "TE": np.where(np.arange(11) == 7, 1.01, 0.5)},
        )


RUN = """
seed = 1
geometry = {{ kind = "healpix", lmax = 10, stokes = "{stokes}" }}
spectrum = {{ bands = [2, 11] }}
method = {{ kind = "wiener" }}
[[channel]]
map = "{name}"
beam = {{ kind = "gaussian", fwhm_arcmin = 1500 }}
noise = {{ kind = "stokes", matrix = [1, 0.3, 2] }}
"""


@pytest.mark.filterwarnings("ignore:the model does not fit")
def test_an_iau_file_gives_the_result_of_its_cosmo_twin(tmp_path, rng):
    iqu, results = rng.standard_normal((3, 192)), []
    for name, sign in [("COSMO", 1), ("IAU", -1)]:
        cards = [("POLCCONV", name)]
        hp.write_map(
            tmp_path / f"{name}.fits",
            iqu * [[1], [1], [sign]],
            column_units="uK",
            extra_header=cards,
            dtype=float,
        )
        (tmp_path / "run.toml").write_text(RUN.format(stokes="QU", name=f"{name}.fits"))
        results.append(cf.load_run(tmp_path / "run.toml").run()["maps"])
    np.testing.assert_array_equal(results[0]["mean"], results[1]["mean"])
    assert results[0].attrs["polarisation_convention"] == "COSMO"


def test_a_map_without_the_stokes_columns_is_refused(tmp_path):
    write_map(tmp_path / "t.fits", np.ones(192), {}, "uK")
    (tmp_path / "run.toml").write_text(RUN.format(stokes="QU", name="t.fits"))
    with pytest.raises(cf.InputError, match=r"channel\[0\]\.map: .*t\.fits.*Q"):
        cf.load_run(tmp_path / "run.toml")
