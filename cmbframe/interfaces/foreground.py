"""The foreground interface."""

from __future__ import annotations

from typing import ClassVar, NamedTuple, Self

import numpy as np
from pydantic import Field

from cmbframe._utils.arrays import Array
from cmbframe.data_model.modes import SkyPrior
from cmbframe.data_model.template_set import TemplateSet
from cmbframe.interfaces.density import Density
from cmbframe.interfaces.geometry import Geometry
from cmbframe.options.base import FitOption, Options


class Range(NamedTuple):
    """A parameter's value and its limits.

    Examples
    --------
    >>> Range(value=1.5, lower=1, upper=2).upper
    2
    """

    value: float
    lower: float
    upper: float


class Foreground(Options):
    """Emission other than the CMB, which is marginalised. Implement the methods that apply.

    A random field has a :meth:`prior` or a :meth:`density`, and an :meth:`emission`. Fixed
    patterns are :meth:`templates` or :meth:`sky_templates`; or, if there are many,
    a :meth:`template_set` or a :meth:`sky_template_set`.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> class Stripe(Foreground):
    ...     def templates(self, geometry):
    ...         return {"stripe": np.arange(geometry.n_pixels) % 2.0}
    >>> list(Stripe().templates(Healpix(nside=1, lmax=2)))
    ['stripe']
    """

    plugin_kind: ClassVar[str] = "foreground"

    name: str = "foreground"
    """The component's label in results."""
    fit: FitOption = Field(default_factory=dict)
    """Parameters of a Gaussian field to estimate with the CMB's: "amplitude", which multiplies its
    power, and any numeric option of its spectrum or its law. A list of names, or a table that
    gives each a prior."""
    vary: FitOption = Field(default_factory=dict)
    """Options of a Gaussian field's law that vary over the sky in an unknown way, which is
    marginalised to first order. A list of names, or a table that gives each {rms, tilt, fit}."""
    correlated_with: str | None = None
    """The name of an earlier Gaussian foreground with which this one is correlated."""
    correlation: float = Field(default=0.0, ge=-0.99, le=0.99)
    """The coefficient of that correlation, the same in every mode."""

    def prior(self, geometry: Geometry) -> SkyPrior | None:
        """A Gaussian field, at the frequency where :meth:`emission` is 1."""
        return None

    def density(self, geometry: Geometry) -> Density | None:
        """A non-Gaussian field, at the frequency where :meth:`emission` is 1."""
        return None

    def emission(self, frequency_ghz: Array) -> Array:
        """The field's relative brightness in thermodynamic units, at each frequency.

        If it varies over the sky, give it the shape ``(*map_shape, frequency)``.
        """
        return np.ones_like(frequency_ghz)

    def emission_parameters(self) -> dict[str, Range]:
        """The parameters of :meth:`emission` that can be fitted."""
        return {}

    def with_emission(self, **values: float) -> Self:
        """The same foreground with other values of those parameters."""
        return self.replace(**values)

    def templates(self, geometry: Geometry) -> dict[str, Array]:
        """Named maps, as a channel on this geometry sees them, each with a free amplitude."""
        return {}

    def sky_templates(self, geometry: Geometry) -> dict[str, Array]:
        """Named skies, as modes, that each channel sees through its beam with a free amplitude."""
        return {}

    def template_set(self, geometry: Geometry) -> TemplateSet | None:
        """Many more maps, as an operator from their amplitudes to one flattened map.

        That map has the shape ``(stokes, *map_shape)``, or ``map_shape`` if it is unpolarised.
        Thousands of templates cost little if the operator is :class:`Sparse`.
        """
        return None

    def sky_template_set(self, geometry: Geometry) -> TemplateSet | None:
        """Many skies, as an operator from their amplitudes to modes.

        If there is one, it takes the place of :meth:`sky_templates`. Thousands of compact sources
        cost little if the set gives their ``centres``.
        """
        return None
