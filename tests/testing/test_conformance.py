"""The checks fail on plugins that are broken on purpose."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe import testing
from cmbframe.interfaces import (
    ApproximateInverse,
    Covariance,
    Diagonal,
    Foreground,
    Linear,
    ModeMatrix,
    Modes,
    Noise,
    Pointing,
    Preconditioner,
    Samples,
    Scan,
    SkyPrior,
)
from cmbframe.solve.solver import SkyPosterior
from cmbframe_beams import GaussianBeam
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import Template
from support import patch

PATCH = {"shape": 12, "pixel_arcmin": 4, "lmax": 2600, "padding": 0}


def scale_in_place(x):
    x *= 2
    return x.copy()


@pytest.mark.parametrize(
    ("operator", "law"),
    [
        (Linear((4, 4), lambda x: np.roll(x, 1)), "adjoint is wrong"),
        (Linear((4, 4), lambda x: x + 1), "linear"),
        (Linear((4, 4), scale_in_place), "leave its argument alone"),
        (Linear((4, 4), lambda x: x), "new array"),
        (Linear((4, 4), lambda x: x[1:] * 1), "shape"),
        (Linear((4, 4), lambda x: x * np.nan), "finite"),
    ],
)
def test_broken_operators_fail(operator, law, rng):
    with pytest.raises(AssertionError, match=law):
        testing.check_operator(operator, rng)


class InverseForAdjoint(FlatSky):
    def synthesis(self, pixels=None):
        right = super().synthesis(pixels)
        return Linear(right.shape, right.apply, lambda y: self.pixel_area * right.apply_adjoint(y))


class DoubleCounted(FlatSky):
    def synthesis(self, pixels=None):
        return super().synthesis(pixels) @ Diagonal(np.full(self.modes.size, np.sqrt(2)))


class CyclesForRadians(FlatSky):
    @property
    def modes(self):
        return Modes(FlatSky(**PATCH).modes.ell / (2 * np.pi), self.lmax)


class TooCoarse(FlatSky):
    def quadrature(self):
        return self.for_map((3, 3))


class OneWayNeighbours(FlatSky):
    def neighbours(self, pixels):
        found = super().neighbours(pixels)
        return type(found)(found.pixel[:, :3], found.distance[:, :3])


@pytest.mark.parametrize(
    ("cls", "law"),
    [
        (InverseForAdjoint, "adjoint is wrong"),
        (DoubleCounted, "times the power"),
        (CyclesForRadians, "times the power"),
        (TooCoarse, "orthonormal on the quadrature"),
        (OneWayNeighbours, "neighbour its neighbours"),
    ],
)
def test_broken_geometries_fail(cls, law, rng):
    with pytest.raises(AssertionError, match=law):
        testing.check_geometry(cls(**PATCH), rng)


class ByPosition(GaussianBeam):
    def transfer(self, ell, field):
        return super().transfer(np.arange(ell.size), field)


class Stepped(GaussianBeam):
    def transfer(self, ell, field):
        return super().transfer(np.floor(ell), field)


@pytest.mark.parametrize(
    ("cls", "law"), [(ByPosition, "other multipoles"), (Stepped, "continuous")]
)
def test_broken_beams_fail(cls, law):
    with pytest.raises(AssertionError, match=law):
        testing.check_beam(cls(fwhm_arcmin=60), lmax=200)


class Matrices(Covariance):
    def __init__(self, matrix, inverse, root):
        self.matrix, self.inverse, self.variance = matrix, inverse, np.diag(matrix)
        self.root = Linear(root.shape, lambda x: root @ x, lambda y: root.T @ y)

    def apply(self, samples):
        return self.matrix @ samples

    def solve(self, samples):
        return self.inverse @ samples


class Correlated(Noise):
    fault: str

    def covariance(self, samples):
        time, seen = np.arange(samples.observed.size), np.ix_(samples.observed, samples.observed)
        whole = 0.7 ** abs(time - time[:, None])
        matrix = np.linalg.inv(np.linalg.inv(whole)[seen]) if self.fault == "gaps" else whole[seen]
        inverse = np.diag(1 / np.diag(matrix)) if self.fault == "solve" else np.linalg.inv(matrix)
        return Matrices(
            matrix, inverse, matrix if self.fault == "root" else np.linalg.cholesky(matrix)
        )


@pytest.mark.parametrize(
    ("fault", "law"), [("gaps", "not of its inverse"), ("solve", "invert"), ("root", "root")]
)
def test_broken_noise_models_fail(fault, law, rng):
    samples = Samples(np.ones(20, bool), sample_rate_hz=1)
    testing.check_noise(Correlated(fault="none"), samples, rng)
    with pytest.raises(AssertionError, match=law):
        testing.check_noise(Correlated(fault=fault), samples, rng)


class Circle(Scan):
    fault: str

    def pointing(self, time_s):
        time = time_s - time_s[0] if self.fault == "restart" else time_s
        return Pointing(
            np.full_like(time, 60 if self.fault == "degrees" else 1),
            time / 97 % (2 * np.pi),
            0 * time,
        )


@pytest.mark.parametrize(("fault", "law"), [("degrees", "radians"), ("restart", "other times")])
def test_broken_scans_fail(fault, law):
    testing.check_scan(Circle(fault="none"))
    with pytest.raises(AssertionError, match=law):
        testing.check_scan(Circle(fault=fault))


class PowerForRoot(Foreground):
    def prior(self, geometry):
        power = ModeMatrix(np.full((1, 1, geometry.modes.size), 4.0))
        return SkyPrior(power, power)


@pytest.mark.parametrize(
    ("foreground", "law"),
    [
        (PowerForRoot(), "its root's"),
        (Foreground(), "prior or a template"),
        (Template(map=np.zeros((12, 12))), "empty"),
    ],
)
def test_broken_foregrounds_fail(foreground, law, rng):
    testing.check_foreground(Template(map=np.eye(12)), FlatSky(**PATCH), rng)
    with pytest.raises(AssertionError, match=law):
        testing.check_foreground(foreground, FlatSky(**PATCH), rng)


class Faulty(Preconditioner):
    fault: str

    def prepare(self, system):
        size, calls = system.root.shape[1], []
        matrix = np.eye(size) + 0.5 * np.eye(size, k=1) * (self.fault == "asymmetric")
        matrix[0, 1] = matrix[1, 0] = 3 * (self.fault == "indefinite")

        def approximate(_):
            calls.append(1 + len(calls) * (self.fault == "history"))
            scaled = calls[-1] * matrix
            return ApproximateInverse("mode", Linear(matrix.shape, lambda x: scaled @ x))

        return approximate


@pytest.mark.parametrize(
    ("fault", "law"),
    [("asymmetric", "adjoint|symmetric"), ("indefinite", "definite"), ("history", "earlier")],
)
def test_broken_preconditioners_fail(fault, law, rng):
    model = patch(size=6, bands=(2, 2600))
    testing.check_preconditioner(Faulty(fault="none"), model, rng)
    with pytest.raises(AssertionError, match=law):
        testing.check_preconditioner(Faulty(fault=fault), model, rng)


def test_a_sampler_that_drops_the_noise_term_fails(monkeypatch):
    monkeypatch.setattr(
        SkyPosterior, "transform", lambda self, data, sky, _: self.solve(data, mean=sky)
    )
    with pytest.raises(AssertionError, match="covariance of draws"):
        testing.check_draw_covariance(patch(size=6, bands=(2, 2600)), cf.Solver())


class SquaredMoments(GaussianBeam):
    def moments(self, ell, field):
        return super().moments(ell, field) ** 2


class Flattened(GaussianBeam):
    def transfer(self, ell, field):
        return super().transfer(ell.ravel(), field)


@pytest.mark.parametrize(("cls", "law"), [(SquaredMoments, "k = 0"), (Flattened, "any shape")])
def test_beams_that_break_their_other_promises_fail(cls, law):
    with pytest.raises(AssertionError, match=law):
        testing.check_beam(cls(fwhm_arcmin=60), lmax=200)


class RmsForVariance(Noise):
    def covariance(self, samples):
        unit = np.eye(samples.observed.sum())
        found = Matrices(4 * unit, unit / 4, 2 * unit)
        found.variance = np.sqrt(found.variance)
        return found


def test_an_rms_given_as_the_variance_fails(rng):
    with pytest.raises(AssertionError, match="diagonal"):
        testing.check_noise(RmsForVariance(), Samples(np.ones(20, bool), sample_rate_hz=1), rng)


class LongitudeInDegrees(Scan):
    def pointing(self, time_s):
        return Pointing(np.ones_like(time_s), time_s / 7 % 360, 0 * time_s)


def test_a_longitude_in_degrees_fails():
    with pytest.raises(AssertionError, match="phi must be in radians"):
        testing.check_scan(LongitudeInDegrees())


class Wobble(Scan):
    angle: str
    degrees: tuple[float, float, float]

    def pointing(self, time_s):
        centre, throw, drift = self.degrees
        values = centre + throw * np.sin(time_s) + drift * time_s / 86400
        angles = {"theta": 1 + 0 * values, "phi": np.radians(values), "psi": np.radians(values)}
        return Pointing(**angles | ({self.angle: values} if self.angle else {}))


@pytest.mark.parametrize("degrees", [(135, 0, 0), (40, 2, 0), (0, 30, 0), (-60, 0, 3)])
@pytest.mark.parametrize("angle", ["phi", "psi"])
def test_degrees_fail_even_if_the_scan_hardly_moves(angle, degrees):
    testing.check_scan(Wobble(angle="", degrees=degrees))
    testing.check_scan(Wobble(angle="", degrees=(*degrees[:2], 5000)))
    with pytest.raises(AssertionError, match=f"{angle} must be in radians"):
        testing.check_scan(Wobble(angle=angle, degrees=degrees))


class SwappedFields(Foreground):
    def prior(self, geometry):
        power = np.diag([4.0, 1.0])[..., None] * np.ones(geometry.modes.ell.size)
        return SkyPrior(ModeMatrix(power).sqrt(), ModeMatrix(power[::-1, ::-1]))


def test_a_prior_whose_power_swaps_e_and_b_fails(rng):
    with pytest.raises(AssertionError, match="in each field"):
        testing.check_foreground(SwappedFields(), FlatSky(**PATCH, stokes="QU"), rng)
