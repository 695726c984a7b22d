"""The laws of a filter."""

from copy import deepcopy
from dataclasses import astuple

import numpy as np

from cmbframe.errors import InputError
from cmbframe.interfaces import Filter, FilterTemplates, Geometry, Samples, Timeline
from cmbframe.model.instrument.filters import checked_templates
from cmbframe.model.instrument.map_filters import stripe_templates
from cmbframe.testing.conformance import check_operator, require, require_close


def check_filter(
    filter: Filter,
    rng: np.random.Generator,
    timeline: Timeline | None = None,
    *,
    geometry: Geometry | None = None,
) -> None:
    """Its templates are well formed, repeatable and far from a doubtful degeneracy.

    Parameters
    ----------
    timeline
        Default: three detectors at 1 Hz, in six sweeps with turnarounds, behind a turning plate.
    geometry
        For a filter of maps, an image on which to check its stripes, in place of a timeline.

    Examples
    --------
    >>> from cmbframe_filters import PolynomialFilter
    >>> check_filter(PolynomialFilter(order=2), np.random.default_rng(0))
    """
    if geometry is not None:
        _check_stripes(filter, rng, geometry)
        return
    timeline = timeline or _sweeping()
    before = deepcopy(timeline)
    try:
        (matrix, patterns), again = (checked_templates(filter, timeline) for _ in range(2))
    except InputError as error:
        raise AssertionError(f"a filter must give valid templates: {error}") from None
    pairs = zip(astuple(before), astuple(timeline), strict=True)
    require(all(np.array_equal(*pair) for pair in pairs), "a filter must leave its timeline alone")
    law = "a filter must give the same templates each time"
    require_close(again[0].toarray(), matrix.toarray(), law)
    require_close(again[1], patterns, law)

    observed = np.tile(timeline.observed, (timeline.detectors, 1))
    templates = FilterTemplates(observed, [matrix], patterns)
    check_operator(templates, rng)
    dense = templates.as_matrix()
    require(dense.any(), "a filter must have a template that is not zero")
    require(templates.rank < len(dense), "a filter must leave some samples")
    values = np.linalg.svd(dense / np.maximum(np.linalg.norm(dense, axis=0), 1e-300))[1]
    law = "templates must be either degenerate or distinct to 1e-5; make them more orthogonal"
    require(not np.any((values > 1e-11) & (values < 1e-5)), law)


def _check_stripes(filter: Filter, rng: np.random.Generator, geometry: Geometry) -> None:
    samples = Samples(geometry.to_grid(np.ones((1, *geometry.map_shape)), 0) > 0, geometry)
    try:
        templates, again = (stripe_templates([filter], samples) for _ in range(2))
    except InputError as error:
        raise AssertionError(f"a filter must give valid stripes: {error}") from None
    require(templates.has_functions_of(again), "a filter must give the same stripes each time")
    require(templates.rank > 0, "a filter must have a stripe that is not zero")
    check_operator(templates, rng)


def _sweeping() -> Timeline:
    time = np.arange(177)
    sweep, phase = np.divmod(time, 30)
    observed = phase < 27
    last = np.maximum.accumulate(np.where(observed, time, 0))
    azimuth = np.radians(100 + 2.0 * np.where(sweep % 2, 27 - phase, phase))
    offsets = np.array([[0.0, 0], [1, 0], [0, 1]])
    return Timeline(observed, 1, 3, 1.0 * sweep, azimuth[last], 0.7 * last, offsets)
