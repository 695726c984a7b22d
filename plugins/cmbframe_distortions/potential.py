"""The lensing potential as an unknown field."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from cmbframe.interfaces import Array, Experiment, Modes, Operator, UnknownField

from .correlations import lensed, potential_fisher, steps_for
from .surface import Grid, Remapping, Surface, first_converged

_GRID_ERROR = 0.03  # of the noise's rms, so it adds a thousandth to its power
_INTERPOLATION_ERROR = 0.01  # the same for interpolation, which is cheap to improve
_UNSEEN = (1e-5, 1e-6, 1e-7, 1e-8, 0)  # shares of the data's weight that may lie off the grid
_REACH = 800  # in l: how far lensing carries most of the power that it moves
_LAST_SOURCE = 4500  # the sky above this multipole makes under 1% of the B power at low l
_LEAST_SINGLE = 2e-5  # the relative error that single precision can keep to


class _Plan(NamedTuple):
    """The points that are moved, and the relative error of the interpolation to them."""

    grid: Grid
    error: float


class UnknownPotential(UnknownField):
    """``phi`` in the surface's own modes. Its map is the convergence, ``-laplacian(phi) / 2``.

    Parameters
    ----------
    spectrum
        ``C_L``, as far as the sky goes on.
    accuracy
        As for a known potential; or ``None`` for an error that the data cannot see.
    """

    def __init__(
        self,
        experiment: Experiment,
        surface: Surface,
        spectrum: Array,
        bands: tuple[int, ...] | None,
        accuracy: float | None,
    ) -> None:
        super().__init__(experiment, "convergence", spectrum, bands)
        self._surface, self._whole_spectrum, self._accuracy = surface, spectrum, accuracy

    @cached_property
    def modes(self) -> Modes:
        lmax = self.experiment.geometry.lmax
        return Modes(np.minimum(self._surface.ell, lmax), lmax)

    def map_factor(self, ell: Array) -> Array:
        return ell * (ell + 1) / 2

    def to_map(self, field: Array) -> Array:
        return self._surface.to_map(self._surface.laplacian / 2 * field)

    def operator(self, field: Array) -> Operator:
        return self._surface.on_modes(_remapping(self._plan, field))

    def gradient(self, field: Array, sky: Array, weights: Array) -> Array:
        surface, plan = self._surface, self._plan
        own = surface.to_own(sky), surface.weights_to_own(weights)
        return plan.grid.slope.apply_adjoint(_remapping(plan, field).gradient(*own).ravel())

    def fisher(self, power: Array, filtering: Array) -> Array:
        return potential_fisher(power, filtering)

    def scattered(self, power: Array, spectrum: Array) -> Array:
        return lensed(power, spectrum)

    def unresolved(self) -> Array:
        return self._unresolved

    @cached_property
    def _unresolved(self) -> Array:
        """The lensed power of the whole sky, less that of the modes, which fade out at their end.

        Left in, that fall of the spectrum would look like a change of magnification.
        """
        power, spectra = self.experiment.power, self.experiment.spectra
        fields, size = self.experiment.geometry.fields, power.shape[-1]
        if spectra[2 * fields[0]].size <= size:
            return np.zeros_like(power)
        end = max(size + _REACH, _LAST_SOURCE)
        whole = np.array(
            [
                [_padded(spectra.get(a + b, spectra.get(b + a, [])), end) for b in fields]
                for a in fields
            ]
        )
        potential = _padded(self._whole_spectrum, end)
        steps = steps_for(potential)
        missing = lensed(whole, potential, steps)[..., :size] - lensed(power, self.spectrum, steps)
        rms = np.sqrt(np.maximum(np.diagonal(missing).T, 0))
        limit = rms[:, None] * rms
        return np.clip(missing, np.where(np.eye(len(rms))[..., None], 0, -limit), limit)

    @cached_property
    def _plan(self) -> _Plan:
        """The cheapest that lenses a typical sky by a typical potential well enough."""
        surface, system, rng = self._surface, self.experiment.system, np.random.default_rng(0)
        field = self.draw(rng)
        if (accuracy := self._accuracy) is not None:
            error = accuracy / 100
            grid = surface.grid_for(lambda g: _remapping(_Plan(g, error), field), 0, accuracy)
            return _Plan(grid, error)

        size, samples = system.modes.size, system.noise.shape[0]
        root = system.priors[0].root
        whiten = np.concatenate([o.noise.variance for o in system.observations]) ** -0.5
        sky, others = root @ rng.standard_normal(size), np.zeros(system.response.shape[1] - size)

        def seen(modes: Array) -> Array:
            """The samples, in units of the rms of the noise of them all."""
            return np.asarray(whiten * system.response.apply(np.r_[modes, others]) / samples**0.5)

        def image(grid: Grid) -> Array:
            return seen(surface.on_modes(_remapping(_Plan(grid, error), field)) @ sky)

        error = float(np.clip(_INTERPOLATION_ERROR / np.linalg.norm(seen(sky)), 1e-10, 1e-3))
        weights = system.response.apply_adjoint(whiten * rng.standard_normal(samples))[:size]
        parts = surface.grid(0).around(weights, _UNSEEN)
        part = first_converged(parts, image, _GRID_ERROR) if len(parts) > 1 else parts[0]
        share = _UNSEEN[parts.index(part)]
        grids = (surface.grid(n).around(weights, [share])[0] for n in surface.margins(0))
        return _Plan(first_converged(grids, image, _GRID_ERROR), error)


def _remapping(plan: _Plan, field: Array) -> Remapping:
    deflection = (plan.grid.slope @ field).reshape(2, -1)
    return plan.grid.remapping(deflection, plan.error, single=plan.error >= _LEAST_SINGLE)


def _padded(cl: ArrayLike, size: int) -> Array:
    return np.pad(np.asarray(cl, float), (0, size))[:size]
