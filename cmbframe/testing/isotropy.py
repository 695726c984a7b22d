"""Laws that tie a geometry's places, axes and areas to its modes."""

from collections.abc import Iterator

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.errors import InputError
from cmbframe.interfaces import Geometry, ModeMatrix, Pointing
from cmbframe.sphere import Pencil, Projection
from cmbframe.testing.laws import require, require_close

_CORRELATION = np.array([[1, 0.5, -0.3], [0.5, 1, 0.3], [-0.3, 0.3, 0.5]])  # of T, E and B
_COLATITUDE = "theta must be a colatitude in radians, from 0 to pi"
_NEAREST = 21  # pixels compared on a plane, where further ones may see a periodic image


def map_pixels(geometry: Geometry) -> Indices:
    """The pixels of the grid that hold the map."""
    return np.flatnonzero(geometry.to_grid(np.ones(geometry.map_shape), 0))


def smooth_sky(geometry: Geometry, rng: np.random.Generator) -> Array:
    """Modes with next to no power near the Nyquist multipole."""
    scale = _nyquist(geometry) / 4
    return rng.standard_normal(geometry.modes.shape) * np.exp(-((geometry.modes.ell / scale) ** 2))


def check_covariance(geometry: Geometry, rng: np.random.Generator) -> None:
    """``Y C Y^T`` is the covariance of an isotropic sky at ``positions`` and at ``pointing``."""
    modes, pixels, ell = geometry.modes, map_pixels(geometry), np.arange(geometry.lmax + 1)
    exact, top = _has_all_harmonics(geometry), min(geometry.lmax, _nyquist(geometry))
    if not exact and (np.sum(modes.ell <= top) < 80 or min(geometry.map_shape) < 6):
        return
    x = 3.2 * ell / top
    power = (ell >= 2) * (1 / (1 + ell) if exact else x**4 * np.exp(-(x**2)))
    rows = ["TEB".index(field) for field in modes.fields]
    sky = ModeMatrix(_CORRELATION[np.ix_(rows, rows)][..., None] * modes.spread(power))
    synthesis, variance = geometry.synthesis(), power @ (2 * ell + 1) / (4 * np.pi)
    positions, pointing = geometry.positions(pixels), geometry.pointing(pixels)
    tolerance = variance * (1e-5 if exact else 0.1)
    for own in rng.permutation(pixels.size)[:3]:
        units = np.eye(len(rows))[..., None] * np.eye(1, geometry.n_pixels, pixels[own])
        columns = [synthesis @ (sky @ synthesis.apply_adjoint(unit.ravel())) for unit in units]
        found = np.reshape(columns, units.shape)[..., pixels]
        if positions is not None and "I" in geometry.stokes:
            apart = np.linalg.norm(positions - positions[own], axis=1)
            near = np.argsort(apart)[: None if exact else _NEAREST]
            error = abs(found[0, 0, near] - geometry.correlation(power, apart[near])).max()
            require(error < tolerance, _law("`correlation` at `positions`", error / variance))
        if pointing is not None:
            require(np.all(abs(pointing.theta - np.pi / 2) <= np.pi / 2 + 1e-9), _COLATITUDE)
            cosine = pointing.directions() @ pointing.directions()[own]
            near = np.argsort(-cosine)[: None if exact else _NEAREST]
            expected = _covariance(
                Pointing(*(angle[near] for angle in pointing)), power, pointing, own
            )
            errors = abs(found[..., near] - expected[np.ix_(rows, rows)])
            where = "an isotropic sky at `pointing`, with Q and U in the COSMO convention"
            require(errors.max() < tolerance, _law(where, errors.max() / variance))


def check_areas(geometry: Geometry, rng: np.random.Generator) -> None:
    """A smooth spot has the same norm in the modes as in the pixels, weighted by their areas."""
    modes, pixels, synthesis = geometry.modes, map_pixels(geometry), geometry.synthesis()
    area = np.broadcast_to(geometry.pixel_area, geometry.n_pixels)
    smoothing = np.exp(-((2.5 * modes.ell / min(1.5 * geometry.lmax, _nyquist(geometry))) ** 2))
    chosen = [*pixels[np.argsort(area[pixels])[[0, -1]]], *rng.permutation(pixels)[:10]]
    ratios = []
    for pixel in [*chosen, pixels[np.argmax(_centrality(geometry)[pixels])]]:
        unit = np.eye(1, synthesis.shape[0], pixel)[0]
        spot = (smoothing * synthesis.apply_adjoint(unit).reshape(modes.shape)).ravel()
        values = (synthesis @ spot).reshape(len(geometry.stokes), -1)
        ratios.append(np.sum(area * values**2) / (spot @ spot) if spot.any() else 1)
    # A spot may reach over the edge of a grid that covers only a part of the modes' domain.
    whole = _has_all_harmonics(geometry) and abs(area.sum() / (4 * np.pi) - 1) < 1e-3
    fits = np.sum(modes.share * smoothing**2) > 6 or np.all(modes.share == 1)
    least = min(ratios) if whole else max(ratios) if fits else 1
    for ratio in (max(max(ratios), 1), min(least, 1)):
        require(abs(ratio - 1) < 0.15, f"pixel_area is {ratio:.3g} times what the modes imply")


def check_places(geometry: Geometry, rng: np.random.Generator) -> None:
    """Reading the sky where a pixel is stated to lie gives that pixel, and its value."""
    sky, pixels = smooth_sky(geometry, rng).ravel(), map_pixels(geometry)
    values = (geometry.synthesis() @ sky).reshape(len(geometry.stokes), -1)[:, pixels]
    for source, pointing, has_axes in _stated_places(geometry, pixels):
        rows = [has_axes or stokes == "I" for stokes in geometry.stokes]
        try:
            read = (geometry.sampling(pointing, Pencil()) @ sky).reshape(values.shape)
        except InputError:
            continue
        law = f"sampling the sky at {source} must give the synthesis"
        require_close(read[rows], values[rows], law, 1e-5 if has_axes else 0.05)
        try:
            found, psi = geometry.locate(pointing)
        except InputError:
            continue
        law, where = f"locate must find the pixels at {source}", geometry.pointing(found)
        if where is None or not has_axes:
            moved = (geometry.synthesis() @ sky).reshape(len(values), -1)[:, found]
            require_close(moved[rows], values[rows], law, 1e-5)
            continue
        require_close(where.directions(), pointing.directions(), law, 1e-6)
        turned = where._replace(psi=where.psi + psi)
        law = "locate must give psi from the axis that Q refers to"
        again = (geometry.sampling(turned, Pencil()) @ sky).reshape(values.shape)
        off_pole = np.sin(pointing.theta) > 1e-6
        require_close(again[:, off_pole], values[:, off_pole], law, 1e-5)


def _stated_places(geometry: Geometry, pixels: Indices) -> Iterator[tuple[str, Pointing, bool]]:
    """Each account of where the pixels lie on the real sky, and whether it gives the axis of Q."""
    pointing, positions = geometry.pointing(pixels), geometry.positions(pixels)
    on_sphere = positions is not None and positions.shape[1] == 3
    if pointing is not None and on_sphere:
        yield "`pointing`", pointing, True
    projection = Projection.of(geometry.header())
    if len(geometry.map_shape) == 2 and projection.is_celestial:
        y, x = geometry.to_grid(np.indices(geometry.map_shape, float), 0)[:, pixels]
        places = projection.places(y, x)
        if places.valid.all() and (on_sphere or projection.name == "TAN"):
            yield "the places in `header`", places.pointing(), False


def _law(what: str, error: float) -> str:
    return f"the synthesis must have the covariance of {what}: off by {error:.2g} of the variance"


def _has_all_harmonics(geometry: Geometry) -> bool:
    ell = np.arange(geometry.lmax + 1.0)
    if geometry.modes.ell.size != ell.size**2:
        return False
    return np.array_equal(np.sort(geometry.modes.ell), ell.repeat(2 * np.arange(ell.size) + 1))


def _nyquist(geometry: Geometry) -> float:
    """That of the map's longest pixels."""
    pixels = map_pixels(geometry)
    side = np.sqrt(np.broadcast_to(geometry.pixel_area, geometry.n_pixels)[pixels].max())
    if (found := geometry.neighbours(pixels)) is not None and found.pixel.shape[1] == 4:
        side = np.clip(np.median(found.distance.max(axis=1)), side, 10 * side)
    return float(min(np.pi / side, geometry.ell_limit))


def _centrality(geometry: Geometry) -> Array:
    """A grid that is greatest in the middle of the map."""
    axes = np.meshgrid(*(np.linspace(-1, 1, side) for side in geometry.map_shape), indexing="ij")
    return geometry.to_grid(-np.square(axes).sum(axis=0), -np.inf)


def _covariance(others: Pointing, power: Array, pointing: Pointing, own: int) -> Array:
    """``<a(own) b(other)>`` for a and b in I, Q and U, by the addition theorem.

    The rotation from our frame to the other's has the Euler angles phi, theta and psi.
    """
    first = -pointing.psi[own], -pointing.theta[own], others.phi - pointing.phi[own]
    theta, phi, psi = Pointing.compose(*first, others.theta, others.psi)
    terms = power * (2 * np.arange(power.size) + 1) / (4 * np.pi)
    (tt, te, tb), (_, ee, eb), (_, _, bb) = _CORRELATION
    ours, theirs = np.exp(2j * phi), np.exp(-2j * psi)  # from the geodesic's axes to each pixel's
    cross = -(te + 1j * tb) * _wigner_sum(terms, 2, 0, theta)
    plus = (ee + bb) * _wigner_sum(terms, 2, 2, theta) * ours * theirs.conj()
    minus = (ee - bb + 2j * eb) * _wigner_sum(terms, 2, -2, theta) * ours * theirs
    return np.array(
        [
            [tt * _wigner_sum(terms, 0, 0, theta), (cross * theirs).real, (cross * theirs).imag],
            [(cross * ours).real, (plus + minus).real / 2, (minus - plus).imag / 2],
            [(cross * ours).imag, (plus + minus).imag / 2, (plus - minus).real / 2],
        ]
    )


def _wigner_sum(terms: Array, m: int, n: int, theta: Array) -> Array:
    """``sum_l terms_l d^l_mn(theta)`` from l = 2, for m = 0 or 2, by the recurrence in l."""
    x, total = np.cos(theta), np.zeros(theta.shape)
    starts = {0: np.sqrt(3 / 8) * (1 - x**2), 2: (1 + x) ** 2 / 4, -2: (1 - x) ** 2 / 4}
    before, now = (0 * x, starts[n]) if m else (x, (3 * x**2 - 1) / 2)
    for ell in range(2, terms.size):
        total += terms[ell] * now
        down, up = (np.sqrt((k**2 - m**2) * (k**2 - n**2)) / k for k in (float(ell), ell + 1.0))
        before, now = now, ((2 * ell + 1) * (x - m * n / (ell**2 + ell)) * now - down * before) / up
    return total
