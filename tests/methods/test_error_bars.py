import numpy as np
import pytest
from scipy import stats

import cmbframe as cf
from cmbframe.methods.estimator import curvature
from cmbframe.runtime.run import Run
from cmbframe.testing import DenseReference
from support import DENSE, FALSE_ALARM, dense_answer, patch, sphere


def test_the_curvature_from_draws_is_the_dense_likelihoods():
    model = sphere(rms=5)
    dense = DenseReference(model)
    theta = dense.maximum()
    exact = (
        -np.array([dense.score(theta + h) - dense.score(theta - h) for h in 1e-5 * np.eye(3)])
        / 2e-5
    )
    found = curvature(Run(model, DENSE, seed=1), theta, 600, dense.fisher(theta))
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    # The draws' share of the curvature is below 1, and 600 of them fix it to sqrt(2 / 600) = 6%.
    np.testing.assert_allclose(found / scale, exact / scale, atol=0.12)


def test_a_curvature_that_the_draws_cannot_resolve_is_named():
    model = patch(rms=25, bands=(2, 1000, 2000, 2600))
    with pytest.warns(cf.CmbframeWarning, match="do not resolve the curvature in .*TT 2000-2599"):
        result = cf.infer(model, cf.ML(errors="curvature", error_samples=50), seed=1)
    fisher = cf.infer(model, seed=1)["estimate"]["amplitude_error"].values[0, -1]
    assert result["estimate"]["amplitude_error"].values[0, -1] == pytest.approx(fisher, rel=0.05)


@pytest.mark.parametrize(
    "method", [cf.ML(), cf.EM(iterations=6, draws=2, start="spectrum")], ids=["ml", "em"]
)
def test_the_scatter_over_simulations_is_the_fisher_error(method):
    model, count = sphere(nside=4, rms=5, bands=(2, 7, 11)), 50
    result = cf.infer(
        model, method.replace(errors="simulations", error_samples=count), seed=1, solver=DENSE
    )
    ratio = result["estimate"]["amplitude_error"].values[0] / dense_answer(model)[1]
    low, high = np.sqrt(np.array(stats.chi2.interval(1 - FALSE_ALARM / 2, count - 1)) / (count - 1))
    assert np.all((low < ratio) & (ratio < high))
    assert result["estimate"].attrs["errors"] == "simulations"


def test_simulations_that_all_end_on_a_bound_do_not_give_an_error_of_zero():
    """Under a steep prior every fit is at zero power."""
    model = patch(size=10, rms=600, bands=(2, 2000))
    spectrum = model.spectrum.replace(prior={"kind": "gaussian", "mean": -50, "sigma": 1})
    model = cf.Model(model.geometry, model.channels, spectrum)
    with pytest.warns(
        cf.CmbframeWarning, match="nearly every simulation puts TT 2-1999 on a bound"
    ):
        found = cf.infer(model, cf.ML(errors="simulations", error_samples=8), seed=1)["estimate"]
    assert found["amplitude"] == 0
    assert found["amplitude_error"] == cf.infer(model, seed=1)["estimate"]["amplitude_error"] > 0.1


@pytest.mark.filterwarnings("ignore:the model does not fit", "ignore:.*power is")
def test_the_error_of_a_zero_amplitude_does_not_rest_on_an_arbitrary_tilt():
    model, errors = patch(size=10), []
    quiet = model.channels[0].replace(map=np.zeros((10, 10)))
    for tilt in -3, 0, 3:
        spectrum = cf.AmplitudeTilt(tilt=tilt, pivot_ell=1000)
        with pytest.warns(cf.CmbframeWarning, match="does not depend on tilt"):
            found = cf.infer(cf.Model(model.geometry, quiet, spectrum), seed=1)["estimate"]
        errors.append(found["amplitude_error"].item())
    tilts = np.linspace(-5, 5, 9)
    dense = DenseReference(cf.Model(model.geometry, quiet, spectrum))
    widest = max(dense.fisher([1e-4, tilt])[0, 0] ** -0.5 for tilt in tilts)
    assert min(errors) > 0.7 * widest
