"""One channel's data as linear algebra: ``d = R s + T t + n``."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.data_model.detectors import Detectors
from cmbframe.data_model.template_set import TemplateSet
from cmbframe.interfaces.beam import Beam
from cmbframe.interfaces.geometry import Geometry
from cmbframe.interfaces.noise import Covariance, Samples
from cmbframe.interfaces.scan import Pointing
from cmbframe.linalg.filtering import FilterTemplates
from cmbframe.linalg.operator import Diagonal, Linear, Operator, add_scaled, before_selection
from cmbframe.linalg.span import Span
from cmbframe.linalg.templates import TemplateFit


@dataclass(frozen=True, eq=False)
class Observation:
    """The observed samples of a channel, and how they depend on the sky.

    Masked pixels and flagged samples are absent from every vector here.

    Attributes
    ----------
    data
        ``d``, in uK_CMB.
    response
        ``R``, from sky modes to samples, with the beam. A map's is best a :class:`MapResponse`.
    noise
        ``N``.
    templates
        The columns of ``T`` by name. Their amplitudes have a flat prior.
    template_sets
        More columns of ``T``, as operators. A channel's filters are one of them.
    samples
        Which samples these are.
    geometry
        The grid of ``depth``. It has the model's modes.
    depth
        Shape ``(stokes, n_pixels)``: each pixel's inverse noise variance, as if the noise were
        white. Zero where nothing is seen.
    transfer
        Shape ``modes.shape``: the round part of the beam, with any pixel window. It guides
        preconditioners and forecasts.
    pointing
        For one detector's time stream, that of every sample, flagged or not.
    polariser
        With it, shape ``(stokes, 1)`` or ``(stokes, observed)``: the weight of each row of
        ``geometry.sampling``.
    detectors
        For any time stream, how its detectors read the sky.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> observation = model.observations[0]
    >>> observation.response.shape, observation.dof
    ((48, 25), 44)
    """

    data: Array
    response: Operator
    noise: Covariance
    samples: Samples
    geometry: Geometry
    depth: Array
    beam: Beam
    transfer: Array
    templates: dict[str, Array] = field(default_factory=dict)
    pointing: Pointing | None = None
    polariser: Array | None = None
    template_sets: tuple[TemplateSet, ...] = ()
    detectors: Detectors | None = None

    is_reduced: ClassVar[bool] = False
    """Whether the vectors only stand for samples held elsewhere. Solve those in mode space."""

    @property
    def count(self) -> int:
        """How many samples are observed."""
        return self.data.size

    @property
    def dof(self) -> int:
        """The samples less the templates."""
        in_sets = self._plain_fit.rank if self.fitted_sets else 0
        in_filters = 0 if self.filters is None else self.filters.rank
        return self.count - self._span.rank - in_sets - in_filters

    @property
    def filters(self) -> FilterTemplates | None:
        """The templates of a time stream's or a map's filters, which have their own fit."""
        operators = (found.operator for found in self.template_sets)
        return next((one for one in operators if isinstance(one, FilterTemplates)), None)

    @property
    def fitted_sets(self) -> tuple[TemplateSet, ...]:
        """The other template sets: those of :attr:`set_fit`."""
        return tuple(found for found in self.template_sets if found.operator is not self.filters)

    @property
    def area(self) -> float:
        """The steradians in which any Stokes parameter is seen."""
        return float(np.sum((self.depth > 0).any(axis=0) * self.geometry.pixel_area))

    @property
    def pixels(self) -> Flags | None:
        """The observed pixels, if the samples are pixels of ``geometry``."""
        return self.samples.observed if self.samples.geometry is not None else None

    @property
    def weighs_by_iteration(self) -> bool:
        """Whether :meth:`weigh` is as costly as a solve, so that it is best avoided."""
        return self.noise.floor is not self.noise

    def weigh_at_most(self, samples: Array) -> Array:
        """A cheap matrix that is nowhere less than that of :meth:`weigh`."""
        if not self.weighs_by_iteration:
            return self.weigh(samples)
        return self.project_in_place(self.noise.floor.solve(self.project(samples)))

    @cached_property
    def template_basis(self) -> Array:
        """Orthonormal rows that span what the named templates add to the template sets."""
        return self._span.rows(self.data.size)

    @property
    def set_basis(self) -> Operator:
        """Orthonormal columns that span :attr:`fitted_sets`, if there are no filters."""
        return self._plain_fit.orthonormal()

    def adopt_templates(self, other: Observation) -> None:
        """Reuse the unweighted fit of an observation that has the same samples and templates."""
        vars(self)["_span"] = other._span
        if other.fitted_sets and type(self) is Observation:
            vars(self)["_plain_fit"] = other._plain_fit

    def adopt_sets(self, other: Observation) -> None:
        """Reuse the fit of the template sets alone, from another channel."""
        if other is not self and type(self) is Observation:
            vars(self)["_plain_fit"] = copy(other._plain_fit)  # it remembers its last weights

    def project(self, samples: Array) -> Array:
        """Remove the templates by an unweighted fit."""
        return self.project_in_place(samples.copy())

    def project_in_place(self, samples: Array, refine: bool = True) -> Array:
        """:meth:`project`, overwriting the samples.

        Unless it may ``refine`` the fit, nearly degenerate sets can leave 1e-5 of what they remove.
        """
        if self.template_sets:
            samples[:] = self._project_sets(samples, refine)
        self._span.add_to(samples, -self._span.overlaps(samples))
        return samples

    def weigh(self, samples: Array) -> Array:
        """Apply ``N^-1 - N^-1 T (T^T N^-1 T)^-1 T^T N^-1``: the templates have infinite noise."""
        if self.template_sets or not isinstance(self.noise.root, Diagonal):
            return _weigh(self.weigh_without_sets, self._weighted_basis, samples)
        weighted, (weights, whitening) = self.noise.solve(samples), self._diagonal_fit
        fitted = np.zeros(weights.size)
        self._span.add_to(fitted, whitening.T @ (whitening @ self._span.overlaps(weighted)))
        fitted *= weights
        weighted[: weights.size] -= fitted
        return weighted

    def weigh_without_sets(self, samples: Array) -> Array:
        """Apply ``N^-1`` with the template sets marginalised, but not the named templates."""
        return self.set_fit.weigh(samples) if self.fitted_sets else self._filtered_weight(samples)

    @cached_property
    def precision(self) -> Operator:
        """``R^T N^-1 R``, with the templates marginalised.

        A map with white noise is weighted on its whole grid, which spares picking out the observed
        pixels and putting them back.
        """
        parts = before_selection(self.response)
        if parts is None or self.template_sets or not isinstance(self.noise.root, Diagonal):
            return self.response.T @ Linear((self.data.size,) * 2, self.weigh) @ self.response
        spread, whole = parts[0].T, parts[1]
        weight = Diagonal(spread @ self.noise.solve(np.ones(self.data.size)))
        basis = np.array([spread @ row for row in self._weighted_basis]).reshape(-1, whole.shape[0])
        return whole.T @ Linear(weight.shape, partial(_weigh, weight.apply, basis)) @ whole

    @cached_property
    def set_fit(self) -> TemplateFit:
        """The fit of :attr:`fitted_sets`, weighted by ``N^-1`` with the filters marginalised."""
        weight: Operator = Linear((self.data.size,) * 2, self._filtered_weight)
        if self.filters is None and isinstance(self.noise.root, Diagonal):
            weight = Diagonal(self.noise.solve(np.ones(self.data.size)))
        return self._plain_fit.reweighted(weight)

    @cached_property
    def _filtered_weight(self) -> Callable[[Array], Array]:
        return self.noise.solve if self.filters is None else self.noise.weight(self.filters)

    @cached_property
    def _plain_fit(self) -> TemplateFit:
        blocks = [found.operator for found in self.fitted_sets]
        if (filters := self.filters) is None:
            return TemplateFit(blocks, Diagonal(np.ones(self.data.size)))
        blocks = [block @ Diagonal(_survivors(block, filters)) for block in blocks]
        return TemplateFit(blocks, Linear((self.data.size,) * 2, filters.project))

    def _project_sets(self, samples: Array, refine: bool = True) -> Array:
        if self.filters is None or self.fitted_sets:
            return self._plain_fit.weigh(samples, refine)
        return self.filters.project(samples)

    @cached_property
    def _span(self) -> Span:
        project = self._project_sets if self.template_sets else None
        return Span.of(list(self.templates.values()), project)

    @cached_property
    def _diagonal_fit(self) -> tuple[Array, Array]:
        """A diagonal ``N^-1`` as far as the span reaches, and what makes that orthonormal."""
        weights = self.noise.solve(np.ones(self.data.size))[: self._span.reach].copy()
        return weights, np.asarray(np.linalg.inv(np.linalg.cholesky(self._span.gram(weights))))

    @cached_property
    def _weighted_basis(self) -> Array:
        basis = self.template_basis
        weighted = np.array([self.weigh_without_sets(row) for row in basis]).reshape(basis.shape)
        return np.asarray(np.linalg.inv(np.linalg.cholesky(weighted @ basis.T)) @ weighted)


def _survivors(templates: Operator, filters: FilterTemplates) -> Array:
    """1 for each template of which the filters leave more than rounding, and else 0."""
    count = templates.shape[1]
    columns = (templates.apply(np.eye(1, count, k)[0]) for k in range(count))
    norm = np.linalg.norm
    return np.array([norm(filters.project(c)) > 1e-6 * norm(c) for c in columns], float)


def _weigh(solve: Callable[[Array], Array], basis: Array, samples: Array) -> Array:
    weighted = solve(samples)
    for amplitude, row in zip(basis @ samples, basis, strict=True):
        add_scaled(weighted, -amplitude, row)
    return weighted
