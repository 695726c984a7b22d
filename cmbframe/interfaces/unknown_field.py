"""A Gaussian field that a distortion depends on, and that is inferred with the sky."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array, Indices
from cmbframe._utils.labels import labelled
from cmbframe.data_model.modes import ModeMatrix, Modes, SkyPrior
from cmbframe.data_model.system import System
from cmbframe.errors import InputError
from cmbframe.interfaces.geometry import Geometry
from cmbframe.linalg.operator import Operator

_SIMULATED_MODES = 100_000  # of the field, over all the skies that measure its Fisher information
_MOST_SKIES = 200
_MODES_IN_A_BIN = 500
_TENSOR_RANGE = 30, 300  # the multipoles from which the ground measures r
_SETTLED = 0.01  # the change in the residual spectrum at which iterated reconstruction ends


class Experiment(NamedTuple):
    """What a model tells a distortion whose field is unknown.

    The tables have the shape ``(field, field, l)`` and end at ``geometry.lmax``.

    Examples
    --------
    >>> Experiment._fields
    ('geometry', 'spectra', 'power', 'weight', 'system', 'lmax')
    """

    geometry: Geometry
    """That of the modes which are solved for."""
    spectra: Mapping[str, Array]
    """The start's ``C_l`` by name, as far as the sky goes on."""
    power: Array
    """The CMB's power in those modes, at the start."""
    weight: Array
    """The squared beam over the power of noise and foregrounds, averaged over the observed sky."""
    system: System
    """The exact model at the start, with the field at zero."""
    lmax: int
    """The highest multipole that is mapped."""


class UnknownField(ABC):
    """A real, isotropic Gaussian field ``f``, and the distortion ``D(f)`` that it causes.

    Implement :meth:`operator` and its vector-Jacobian product :meth:`gradient`. ``D(0)`` must be
    the identity. The field is a vector of coefficients of :attr:`modes`, which by default are those
    of the geometry's temperature maps.

    Parameters
    ----------
    name
        That of its map in results.
    spectrum
        Its ``C_L`` from L = 0, which is zero beyond its end.
    bands
        The edges of the bands in which ``muse`` fits that spectrum. Default: one band.

    Examples
    --------
    >>> sorted(UnknownField.__abstractmethods__)
    ['gradient', 'operator']
    """

    def __init__(
        self,
        experiment: Experiment,
        name: str,
        spectrum: Array,
        bands: tuple[int, ...] | None = None,
    ) -> None:
        size = experiment.geometry.lmax + 1
        self.experiment, self.name, self.bands = experiment, name, bands or (2, size)
        self.spectrum = np.pad(np.asarray(spectrum, float), (0, size))[:size]

    @abstractmethod
    def operator(self, field: Array) -> Operator:
        """``D(f)``, as :meth:`Distortion.operator` gives it."""

    @abstractmethod
    def gradient(self, field: Array, sky: Array, weights: Array) -> Array:
        """The gradient in ``f`` of ``weights . D(f) sky``, for two vectors of the sky's modes."""

    @cached_property
    def modes(self) -> Modes:
        """The field's modes."""
        return self.experiment.geometry.replace(stokes="I").modes

    def map_factor(self, ell: Array) -> Array:
        """The mapped quantity over the field at each multipole, for the spectra in results."""
        return np.ones_like(ell)

    def to_map(self, field: Array) -> Array:
        """The map to put in results, of the geometry's ``map_shape``."""
        geometry = self.experiment.geometry.replace(stokes="I")
        return geometry.to_map(geometry.synthesis() @ field)

    def fisher(self, power: Array, filtering: Array) -> Array:
        """The information on a mode of the field at each L, on a uniform sky with no mask.

        It is the variance of :meth:`gradient` at ``f = 0``, for Gaussian weights ``u`` with the
        covariance ``filtering`` and the sky ``power u``. For the filter ``(power + noise)^-1`` it
        is ``1 / N0``. By default it is measured on simulated skies, to about 6%.
        """
        modes, rng = self.experiment.geometry.modes, np.random.default_rng(0)
        root, prior = on_modes(filtering, modes).sqrt(), on_modes(power, modes)
        zero = np.zeros(self.modes.size)
        squares, skies = zero.copy(), min(_SIMULATED_MODES // zero.size + 1, _MOST_SKIES)
        for _ in range(skies):
            weights = root @ rng.standard_normal(modes.size)
            squares += self.gradient(zero, prior @ weights, weights) ** 2 / skies
        order = np.argsort(self.modes.ell)
        share = np.broadcast_to(self.modes.share, zero.shape)[order]
        bins = np.unique(np.cumsum(share) * skies // _MODES_IN_A_BIN, return_inverse=True)[1]
        ell, variance = (
            np.bincount(bins, values) / np.bincount(bins, share)
            for values in (share * self.modes.ell[order], squares[order])
        )
        return np.interp(np.arange(self.spectrum.size), ell, variance)

    def scattered(self, power: Array, spectrum: Array) -> Array:
        """The mean power of a sky that is distorted by fields with this spectrum.

        By default the change is neglected, which makes the quadratic estimator less than optimal
        and forecasts too hopeful wherever that change is above the noise.
        """
        return power

    def unresolved(self) -> Array:
        """The power that the modes lack, because the true sky and field go on above them."""
        return np.zeros_like(self.experiment.power)

    def with_power(self, system: System, power: Array) -> System:
        """A system whose CMB has this table of power added, such as :meth:`unresolved`."""
        if not power.any():
            return system
        total = system.priors[0].power.blocks + on_modes(power, system.modes).blocks
        return replace(system, priors=(SkyPrior.isotropic(ModeMatrix(total)), *system.priors[1:]))

    def distorting(self, system: System, field: Array) -> System:
        """A system whose field is zero, with this field in its place."""
        if not field.any():
            return system
        first, others = self.operator(field), system.distortion
        return replace(system, distortion=first if others is None else others @ first)

    def draw(self, rng: np.random.Generator) -> Array:
        """A field with the start spectrum."""
        return np.sqrt(self.modes.spread(self.spectrum)) * rng.standard_normal(self.modes.size)

    def filtering(self, power: Array) -> Array:
        """``(power + noise)^-1`` on the uniform sky."""
        weight = self.experiment.weight.T
        return np.asarray(np.linalg.solve(np.eye(len(power)) + weight @ power.T, weight).T, float)

    @cached_property
    def scattered_power(self) -> Array:
        """:meth:`scattered`, at the start."""
        return self.scattered(self.experiment.power, self.spectrum)

    @cached_property
    def quadratic_fisher(self) -> Array:
        """``1 / N0`` of the quadratic estimator, to which the distorted power is noise."""
        power = self.scattered_power + self.unresolved()
        return self.fisher(power, self.filtering(power))

    @cached_property
    def iterated_fisher(self) -> Array:
        """``1 / N0`` once all that is known of the field is undone (Smith et al. 2012)."""
        fisher, left = self.quadratic_fisher, self.spectrum
        while True:
            before, left = left, self.spectrum / (1 + self.spectrum * fisher)
            if np.all(left >= (1 - _SETTLED) * before):
                return fisher
            power = self.scattered(self.experiment.power, left) + self.unresolved()
            fisher = np.maximum(self.fisher(power, self.filtering(power)), fisher)

    def power_left(self, fisher: Array) -> Array:
        """The scattered power that a template from the Wiener sky and field does not remove."""
        power, spectrum = self.experiment.power, self.spectrum
        known_sky = (power.T @ self.filtering(power).T @ power.T).T
        known_field = spectrum - spectrum / (1 + spectrum * fisher)
        removed = self.scattered(known_sky, known_field) - known_sky
        return np.asarray(self.scattered_power - power - removed)

    def band_of(self, ell: Array) -> Indices:
        """The band of each multipole: -1 below the first, and their number above the last."""
        return np.searchsorted(self.bands, ell, "right") - 1

    def band_fisher(self, sky_fraction: float) -> Array:
        """The information on each band's amplitude, if the iterated ``N0`` were the only noise."""
        ratio = self.spectrum * self.iterated_fisher
        each = self.modes.share * self.modes.spread(ratio / (1 + ratio)) ** 2 * sky_fraction / 2
        sums = np.bincount(self.band_of(self.modes.ell) + 1, each, len(self.bands) + 1)[1:-1]
        if empty := [
            f"{a}-{b - 1}"
            for (a, b), f in zip(pairwise(self.bands), sums, strict=True)
            if not f > 0
        ]:
            raise InputError(
                f"distortion[0]: bands: the data say nothing of the {self.name} at L = "
                f"{', '.join(empty)}, where it has no mode or no power; widen or drop those bands"
            )
        return np.asarray(sums, float)

    def label_bands(self, amplitude: Array, error: Array, mc_error: Array) -> xr.Dataset:
        """The field's band powers over the start, for a result's group ``estimate``."""
        edges, dim = np.array(self.bands), "lensing_band"
        meaning = f"band power of the {self.name} over the start"
        return xr.Dataset(
            {
                "lensing_power": labelled(dim, amplitude, meaning),
                "lensing_power_error": labelled(dim, error, "its standard error"),
                "lensing_power_mc_error": labelled(dim, mc_error, "its Monte Carlo error"),
            },
            {
                dim: labelled(dim, np.arange(edges.size - 1), "band number"),
                "lensing_ell_min": labelled(dim, edges[:-1], "first multipole of the band"),
                "lensing_ell_max": labelled(dim, edges[1:] - 1, "last multipole of the band"),
            },
        )

    def describe(self, *estimators: Literal["quadratic", "iterated"]) -> xr.Dataset:
        """A result's group ``reconstruction``: what these estimators achieve on a uniform sky."""
        ell = np.arange(2, self.experiment.lmax + 1)
        factor, power = self.map_factor(ell.astype(float)) ** 2, self.experiment.power
        fishers = [getattr(self, f"{name}_fisher") for name in estimators]
        with np.errstate(divide="ignore"):
            noise, dims = factor / np.array(fishers)[:, ell], ("estimator", "ell")
        group = xr.Dataset(
            {
                "power": labelled("ell", factor * self.spectrum[ell], f"C_L of the {self.name}"),
                "noise": labelled(dims, noise, f"N0 of the {self.name}"),
            },
            {
                "ell": labelled("ell", ell, "multipole"),
                "estimator": labelled("estimator", list(estimators), "estimator"),
            },
            {"field": self.name},
        )
        if len(power) > 1 and (made := (self.scattered_power - power)[-1, -1, ell]).any():
            beyond = self.unresolved()[-1, -1, ell]
            made = made + beyond
            left = np.array([self.power_left(f)[-1, -1, ell] for f in fishers]) + beyond
            group["bb"] = labelled("ell", made, "C_l of the B modes that it makes", "uK^2")
            group["bb_left"] = labelled(dims, left, "C_l of those that are not removed", "uK^2")
            low, high = _TENSOR_RANGE if ell[-1] >= _TENSOR_RANGE[1] else ell[[0, -1]]
            weight = (2 * ell + 1) * ((ell >= low) & (ell <= high))
            meaning = f"share of the B power left after delensing at l = {low}-{high}"
            group["bb_left_fraction"] = labelled(
                "estimator", left @ weight / (made @ weight), meaning
            )
        return group


def on_modes(table: Array, modes: Modes) -> ModeMatrix:
    """Read a covariance ``(field, field, l)`` at each mode."""
    return ModeMatrix(np.array([[modes.spread(cl) for cl in row] for row in table]))
