"""The foregrounds' templates in one channel's samples, and whether they are distinct."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from warnings import catch_warnings

import numpy as np
from scipy import sparse

from cmbframe._utils.arrays import Array
from cmbframe.errors import CmbframeWarning, InputError, blame
from cmbframe.interfaces import Foreground, Geometry, Observation, Operator, Sparse, TemplateSet
from cmbframe.linalg.templates import FEW_TEMPLATES
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.detector import grid_weights
from cmbframe.model.instrument.effects import observe_with_effects
from cmbframe.model.sky.compact import ACCURACY, compressed

_FURTHEST = 3  # times the pixels' limit; their window lets little through beyond
_SHARPEST = 8192  # the same limit for samples that are points, and so have no window


def with_sky_templates(
    observation: Observation,
    geometry: Geometry,
    foregrounds: Sequence[Foreground],
    channel: Channel,
) -> Observation:
    """Add the templates that are given as skies or as sets.

    A few become named columns, of which those that leave no trace here are left out. Where the sky
    goes on above ``lmax``, compact sources are followed as far as the channel's beam reaches.
    """

    @cache
    def whole_beam() -> tuple[Geometry, Operator]:
        if geometry.beyond_lmax == "none" or observation.is_reduced:
            return geometry, observation.response
        wider = geometry.extended(_beam_reach(channel, observation.geometry))
        with catch_warnings(action="ignore", category=CmbframeWarning):  # they have been given
            return wider, observe_with_effects(channel, wider).response

    named, sets = dict[str, Array](), list[TemplateSet]()
    for foreground in foregrounds:
        with blame(f"the foreground {foreground.name!r}"):
            found = [_from_maps(foreground, observation)]
            found.append(_from_skies(foreground, geometry, observation, whole_beam))
        if found[-1] is None:
            skies = foreground.sky_templates(geometry).items()
            named |= {name: observation.response @ modes for name, modes in skies}
        for own in filter(None, found):
            if 0 < len(own.names) <= FEW_TEMPLATES:
                named |= dict(zip(own.names, own.operator.as_matrix().T.copy(), strict=True))
            elif own.operator.shape[1]:
                sets.append(_sparse_if_compact(own, observation))
    named = {name: samples for name, samples in named.items() if samples.any()}
    if not named and not sets:
        return observation
    return replace(
        observation,
        templates=observation.templates | named,
        template_sets=(*observation.template_sets, *sets),
    )


def require_distinct(observation: Observation) -> None:
    """Refuse named templates whose amplitudes the observed samples cannot separate."""
    if observation.template_sets:  # what the sets absorb gets no amplitude, and does no harm
        observation = replace(observation, template_sets=())
    names = np.array(list(observation.templates))
    if observation.data.size < names.size or len(observation.template_basis) == names.size:
        return
    rows = np.array([t / (np.linalg.norm(t) or 1) for t in observation.templates.values()])
    null = np.linalg.eigh(rows @ rows.T)[1][:, 0]
    involved = ", ".join(repr(str(name)) for name in names[abs(null) > 1e-4])
    if np.count_nonzero(abs(null) > 1e-4) == 1:
        raise InputError(f"the template {involved} is zero wherever there are data; remove it")
    raise InputError(f"the data cannot tell the templates {involved} apart; remove one")


def _from_skies(
    foreground: Foreground,
    geometry: Geometry,
    observation: Observation,
    whole_beam: Callable[[], tuple[Geometry, Operator]],
) -> TemplateSet | None:
    found, response = foreground.sky_template_set(geometry), observation.response
    if found is not None and found.centres is not None:
        wider, response = whole_beam()
        found = found if wider is geometry else foreground.sky_template_set(wider)
    if found is None:
        return None
    if found.operator.shape[0] != response.shape[1]:
        raise InputError(
            f"sky_template_set gives {found.operator.shape[0]} numbers a template, but the sky "
            f"has {response.shape[1]} modes"
        )
    return replace(found, operator=response @ found.operator)


def _from_maps(foreground: Foreground, observation: Observation) -> TemplateSet | None:
    geometry = observation.geometry
    if (found := foreground.template_set(geometry)) is None:
        return None
    size, stokes = int(np.prod(geometry.map_shape)), len(geometry.stokes)
    unpolarised = found.operator.shape[0] == size and "I" in geometry.stokes
    if found.operator.shape[0] != stokes * size and not unpolarised:
        raise InputError(
            f"template_set gives {found.operator.shape[0]} numbers a template, but the channel's "
            f"maps have the shape {(stokes, *geometry.map_shape)}"
        )
    reading = _reading(observation)[:, : found.operator.shape[0]]
    if isinstance(found.operator, Sparse):
        return replace(found, operator=Sparse(reading @ found.operator.matrix), centres=None)
    return replace(found, operator=Sparse(reading) @ found.operator)


def _reading(observation: Observation) -> sparse.csr_array:
    """From maps ``(stokes, *map_shape)`` to the samples: a time stream reads the nearest pixel."""
    geometry, samples = observation.geometry, np.arange(observation.data.size)
    if observation.pixels is not None:
        (stokes, pixels), weights = np.nonzero(observation.pixels), np.ones(1)
    elif observation.pointing is not None and observation.polariser is not None:
        pixels, psi = geometry.locate(observation.pointing.select(observation.samples.observed))
        weights = grid_weights(observation.polariser, psi)
        stokes = np.arange(len(weights))[:, None]
    else:
        raise InputError(
            "only a map or one detector's stream can read a `template_set`; give the patterns as "
            "a `sky_template_set`"
        )
    size = int(np.prod(geometry.map_shape))
    on_map = geometry.to_grid(np.arange(float(size)).reshape(geometry.map_shape), -1)[pixels]
    if (on_map < 0).any():
        raise InputError("its template_set is missing in pixels that the scan observes; mask them")
    parts = np.broadcast_arrays(weights, samples, stokes * size + on_map.astype(np.intp))
    values, rows, columns = (part.ravel() for part in parts)
    return sparse.csr_array((values, (rows, columns)), (samples.size, len(geometry.stokes) * size))


def _sparse_if_compact(templates: TemplateSet, observation: Observation) -> TemplateSet:
    if templates.centres is None:
        return templates
    found = compressed(templates.operator, templates.centres, observation)
    return templates if found is None else replace(templates, operator=found)


def _beam_reach(channel: Channel, geometry: Geometry) -> int:
    """The multipole beyond which the beam is negligible, or unknown."""

    def transfer(top: int) -> Array | None:
        try:
            ell = np.arange(top + 1.0)
            transfers = [channel.beam_of(f).transfer(ell, f) for f in geometry.fields]
            return np.asarray(np.max(np.abs(transfers), axis=0))
        except InputError:  # its table ends sooner
            return None

    has_window = np.isfinite(geometry.ell_limit)
    furthest = int(_FURTHEST * geometry.ell_limit) if has_window else _SHARPEST
    low, high = geometry.lmax, max(geometry.lmax, furthest)
    while low < high:
        middle = (low + high + 1) // 2
        low, high = (low, middle - 1) if transfer(middle) is None else (middle, high)
    table = transfer(low)
    assert table is not None
    reach = int(np.flatnonzero(table >= 0.03 * ACCURACY * table.max())[-1])
    if reach == furthest and not has_window:
        raise InputError(
            f"through this beam a source has power beyond l = {furthest}, which cannot be "
            'followed; check the beam, or set beyond_lmax = "none"'
        )
    return max(reach, geometry.lmax)
