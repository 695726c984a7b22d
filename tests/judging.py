"""Whether a recipe's model is right, and whether each method on it gives the dense answer."""

from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
from scipy import linalg, optimize, stats

import cmbframe as cf
from assembly import Assembly
from cmbframe.approx.small_scales import sums
from cmbframe.sphere.patch import choice
from cmbframe.testing import DenseReference
from cmbframe_preconditioners import DensePreconditioner
from recipes import parts_of, step_of
from support import FALSE_ALARM, PATHS, z_limit

TRUTH = 1.6
"""The CMB's true amplitude, so that a method cannot pass by returning its start."""


@contextmanager
def as_for_large_maps():
    """Tiny maps get sums of channels, and a plane's period is not lengthened for them."""
    with (
        patch.multiple(sums, _LEAST_SAMPLES=0, _WORTHWHILE=np.inf),
        patch.object(choice, "_MODES", 1),
    ):
        yield


class Case:
    """A recipe's model, with data that are drawn from the covariance that its parts should give."""

    def __init__(self, recipe):
        self.recipe, parts = recipe, parts_of(recipe)
        self.blank = cf.Model(*parts)  # any refusal should be the model's, and not the assembly's
        self.assembly = Assembly(*parts_of(recipe, moved=True))
        scaled = ("TT", "EE", "BB", "TE")[: 3 + (recipe.spectrum == "tilt")]
        self.covariance = self.assembly.covariance(dict.fromkeys(scaled, TRUTH))
        white = np.random.default_rng(recipe.seed).standard_normal(len(self.covariance))
        channels = self.assembly.with_data(np.linalg.cholesky(self.covariance) @ white)
        channels = [_with_data_of(*pair) for pair in zip(parts.channels, channels, strict=True)]
        self.model = cf.Model(*parts._replace(channels=channels))
        self.family, self.dense = self.model.parameters, DenseReference(self.model)
        self.is_amplitude = np.array(
            [n[:2] in scaled or n == "amplitude" for n in self.family.names]
        )

    def check_covariance(self):
        """Exact; or, if the sky goes on, within the 0.5 sigma of chi-square that a model allows
        itself, and the 0.3 sigma of an amplitude at which it warns."""
        theta = np.where(self.is_amplitude, TRUTH, self.family.start)
        theta[-1] += step_of(self.recipe)
        system = self.model.system(theta)
        blind = linalg.orth(system.projector.as_matrix(), 1e-6)
        found = blind.T @ system.covariance.as_matrix() @ blind
        whiten = linalg.solve_triangular(np.linalg.cholesky(found), blind.T, lower=True)
        excess = whiten @ self.covariance @ whiten.T - np.eye(len(found))
        if not self.recipe.above:
            assert abs(excess).max() < 1e-5, f"S is off by {abs(excess).max():.2g}"
            return
        chi2 = np.trace(excess) / np.sqrt(2 * len(found))
        signals = [self.assembly.signal(2 * field)[0] for field in self.model.modes.fields]
        slopes = [whiten @ signal @ whiten.T for signal in signals]
        bias = np.array([np.sum(s * excess) / np.sqrt(2 * np.sum(s * s)) for s in slopes])
        assert abs(chi2) < 0.5 and abs(bias).max() < 0.3, f"chi-square {chi2:.2f}, bands {bias}"

    def check_simulation(self):
        """The model's own mock has the chi-square that it should."""
        mock = self.blank.simulate(np.random.default_rng(self.recipe.seed)).model
        below = stats.chi2.cdf(self.dense.chi2(data=mock.data), len(self.dense.noise))
        assert 2 * min(below, 1 - below) > FALSE_ALARM, below

    def check_solve(self):
        """By the preconditioner that ``auto`` would take for a model too large for ``dense``."""
        system = self.model.system()
        with patch.object(DensePreconditioner, "cost", lambda *_: np.inf):
            found = cf.Solver(tolerance=1e-4).prepare(system)(system).solve(self.model.data)
        np.testing.assert_allclose(found.chi2(self.model.data), self.dense.chi2(), rtol=1e-4)

    def check(self, path):
        """The recipe's method, by dense algebra or by probes."""
        getattr(self, f"_check_{self.recipe.method}")(PATHS[path])

    def _check_ml(self, solver):
        """A dense step measures what is left. Besides the probes, the solves may add 0.1 sigma."""
        result = cf.infer(self.model, cf.ML(mc_error=0.2), seed=1, solver=solver)
        theta, error, mc_error = self._estimate(result)
        step, sigma = self._newton(theta)
        assert np.all(mc_error < 2 * 0.2 * sigma), mc_error / sigma
        allowed = 0.02 if solver.dense else 0.1 + z_limit(theta.size) * mc_error / sigma
        assert np.all(abs(step) / sigma < allowed), f"{step / sigma} sigma, of {allowed}"
        _assert_errors(error, sigma, solver)

    def _check_gradient(self, solver):
        like, start = cf.Likelihood(self.model, seed=1, solver=solver), self.family.start
        covariance = np.linalg.inv(self.dense.fisher() + self.family.prior.curvature(start))
        step = covariance @ (like.gradient(start) - self.dense.score()) / np.diag(covariance) ** 0.5
        allowed = 0.01 if solver.dense else like.mc_error * z_limit(start.size)
        assert np.all(abs(step) < allowed), step

    def _check_qml(self, solver):
        """It is one Newton step from the start, which no bound holds back."""
        if solver.dense:  # the data's own solve is iterative on either path
            solver = solver.replace(tolerance=1e-3)
        result = cf.infer(self.model, {"kind": "qml", "mc_error": 0.2}, seed=1, solver=solver)
        (theta, error, mc_error), start = self._estimate(result), self.family.start
        covariance = np.linalg.inv(self.dense.fisher() + self.family.prior.curvature(start))
        sigma = np.diag(covariance) ** 0.5
        miss = abs(theta - start - covariance @ self.dense.score()) / sigma
        allowed = 0.02 if solver.dense else 0.1 + z_limit(theta.size) * mc_error / sigma
        assert np.all(miss < allowed), f"{miss} sigma, of {allowed}"
        _assert_errors(error, sigma, solver)

    def _check_em(self, solver):
        """A step climbs, but for the noise of its draws, which it states."""
        method = cf.EM(iterations=1, draws=10, start="spectrum")
        theta, error, mc_error = self._estimate(cf.infer(self.model, method, seed=1, solver=solver))
        start, end = map(self._log_posterior, (self.family.start, theta))
        sigma = self._newton(theta)[1]
        assert end - start > -np.sum((z_limit(theta.size) * mc_error / sigma) ** 2) / 2
        _assert_errors(error, sigma, solver)

    def _check_forecast(self, solver):
        _, error, _ = self._estimate(cf.forecast(self.model, solver=solver))
        _assert_errors(error, self._newton(self.family.start)[1], solver)

    def _check_wiener(self, solver):
        result = cf.infer(self.model, "wiener", seed=1, solver=solver.replace(tolerance=1e-4))
        geometry, modes = self.model.sky_geometry, self.model.modes
        mean = self.dense.mean()[: modes.size].reshape(modes.shape)
        mean *= modes.ell <= self.model.geometry.lmax
        expected = geometry.to_map((geometry.synthesis() @ mean.ravel()).reshape(len(mean), -1))
        found = result["maps/mean"].sel(component="cmb").values
        np.testing.assert_allclose(found, expected, atol=1e-3 * abs(expected).max())
        np.testing.assert_allclose(result["fit/chi2"], self.dense.chi2(), rtol=1e-4)

    def _check_value(self, solver):
        start = self.family.start
        points = np.array([start, start + 0.5 * self._newton(start)[1] * self.is_amplitude])
        found = cf.log_likelihood(self.model, points, seed=1, solver=solver)
        expected = np.diff([self.dense.log_likelihood(theta) for theta in points])[0]
        error = found["difference_error"].values[1]
        assert error < 0.5
        assert abs(found["difference"].values[1] - expected) < 0.02 + z_limit() * error

    def _check_mcmc(self, solver):
        """By parts, the posterior mean of ``sum theta_i dlnp / dtheta_i`` over n amplitudes is -n.

        Cross spectra are scaled with the rest, as the valid spectra form a cone.
        """
        method = cf.MCMC(chains=1, draws=40, warmup=15)
        posterior = cf.infer(self.model, method, seed=1, solver=solver)["posterior"]
        draws = np.hstack([posterior[name].values.reshape(40, -1) for name in self._names()])[::4]
        own = np.arange(draws.shape[1]) < self.model.cmb_parameters.start.size
        scaled = self.is_amplitude if self.recipe.spectrum == "tilt" else own
        ends = [[self._log_posterior(t * (1 + h * scaled)) for h in (0, 1e-4)] for t in draws]
        slopes = np.diff(ends) / 1e-4
        error = np.std(slopes, ddof=1) / np.sqrt(len(draws) / 2)  # every other may be a repeat
        limit = stats.t.isf(FALSE_ALARM / 2, len(draws) - 1)
        assert abs(np.mean(slopes) + scaled.sum()) < limit * error, (np.mean(slopes), error)

    def _log_posterior(self, theta):
        return self.dense.log_likelihood(theta) + self.family.log_prior(theta)

    def _names(self):
        own = self.model.cmb_parameters
        return [*(["amplitude"] if own.bands else own.names), *self.model.free.names]

    def _estimate(self, result):
        return (
            np.concatenate([np.ravel(result["estimate"][name + end]) for name in self._names()])
            for end in ("", "_error", "_mc_error")
        )

    def _newton(self, theta):
        """The dense step to the posterior's maximum among valid spectra, and the dense errors."""
        family = self.family
        inside = family.off_bounds(theta)
        fisher = self.dense.fisher(inside) + family.prior.curvature(theta)
        sigma, score = np.diag(np.linalg.inv(fisher)) ** 0.5, self.dense.score(inside)
        score = np.where(family.idle(theta), 0, score + family.prior.gradient(theta))
        found = optimize.minimize(
            lambda z: (sigma * z) @ (fisher @ (sigma * z) / 2 - score),
            np.zeros(theta.size),
            method="SLSQP",
            bounds=optimize.Bounds((family.lower - theta) / sigma, (family.upper - theta) / sigma),
            constraints={"type": "ineq", "fun": lambda z: self._room(theta + sigma * z)},
        )
        return sigma * found.x, sigma

    def _room(self, theta):
        """The least eigenvalues of the CMB's and the dust's spectra, over their auto-spectra."""
        ell = self.model.modes.ell
        mode = np.argmax((ell >= 2) & (ell <= self.model.geometry.lmax))
        pairs = [[self.family.power(t).blocks[..., mode] for t in (theta, self.family.start)]]
        if self.recipe.fit == "eb":
            given = self.model.foregrounds[0].spectrum
            rows = [[given.dl, given.te, given.tb], [given.te, given.ee, theta[-1]]]
            pairs.append([np.array([*rows, [given.tb, theta[-1], given.bb]])] * 2)
        scaled = [a / np.sqrt(np.outer(b.diagonal(), b.diagonal())) for a, b in pairs]
        return [np.linalg.eigvalsh(matrix)[0] for matrix in scaled]


def _assert_errors(error, sigma, solver):
    """Probes measure each error bar to 3%."""
    allowed = 0.01 if solver.dense else 0.03 * z_limit(sigma.size)
    np.testing.assert_allclose(error, sigma, rtol=allowed)


def _with_data_of(channel, moved):
    """A time stream has no fitted option here, so it is the same in both."""
    return channel.replace(map=moved.map) if isinstance(channel, cf.MapChannel) else moved
