"""A model's side of a distortion whose field is unknown."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np
from xarray import Variable

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import labelled
from cmbframe.approx.sensitivity import Sensitivity
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import Distortion, Geometry, ModeMatrix, Modes, System
from cmbframe.interfaces.unknown_field import Experiment, UnknownField
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.spectra.bandpowers import BandPowers
from cmbframe.model.spectra.spectrum import POTENTIAL, SPECTRA, Spectrum, unlensed_lcdm

_LAST_SOURCE = 6000  # the sky above this multipole scatters next to nothing to lower ones
_TELLTALE = slice(800, 1201)  # where lensing makes BB 0.4% of EE, and r = 1 under 0.01%
_ADVICE = (
    "give unlensed spectra with a column PP, such as CAMB's lenspotentialCls, or leave `start` "
    "out for the built-in ones"
)


class _Model(Protocol):
    """What is used here of a ``Model``, which itself uses this module."""

    geometry: Geometry
    sky_geometry: Geometry
    distortions: tuple[Distortion, ...]

    @property
    def spectrum(self) -> Spectrum: ...

    @property
    def sensitivity(self) -> Sensitivity: ...

    @property
    def unknown_field(self) -> UnknownField | None: ...

    def bind(self, modes: Modes) -> Parameters: ...

    def system(self) -> System: ...


def checked_spectrum(
    spectrum: Spectrum, distortions: Sequence[Distortion], fields: str
) -> Spectrum:
    """The spectrum that these distortions need. Left to its defaults, it becomes unlensed."""
    for number, distortion in enumerate(distortions):
        if number and distortion.has_unknown_field:
            raise InputError(
                f"distortion[{number}]: only the first distortion may have an unknown field; list "
                "this one first, or give its field"
            )
        if distortion.fit and distortion.has_unknown_field:
            raise InputError(
                f"distortion[{number}]: fit: its field is unknown, so it has no option to fit; the "
                "method `muse` fits that field's power"
            )
    if not (distortions and distortions[0].needs_unlensed_start):
        return spectrum
    unset = type(spectrum).model_fields.keys() - spectrum.model_fields_set
    defaults = {"start": unlensed_lcdm(), "lensed": False}
    spectrum = spectrum.replace(**{key: defaults[key] for key in unset & defaults.keys()})
    with blame("spectrum"):
        start = spectrum.start_spectra(fields, _TELLTALE.stop)
        _require_unlensed(start)
    if isinstance(spectrum, BandPowers) and spectrum.spectra is None:
        free = [n for n in SPECTRA[:4] if set(n) <= set(fields) and np.any(start.get(n, 0))]
        return spectrum.replace(spectra=free)
    return spectrum


def _require_unlensed(start: Mapping[str, Array]) -> None:
    ee, bb = (np.sum(start.get(name, np.zeros(0))[_TELLTALE]) for name in ("EE", "BB"))
    faults = []
    if 5e-4 * ee < bb < 0.05 * ee:
        faults.append(f"is lensed already (its BB is {bb / ee:.1%} of its EE at l = 1000)")
    if not np.any(start.get(POTENTIAL, 0)):
        faults.append("has no PP, the spectrum of the lensing potential")
    if faults:
        raise InputError(
            f"start: {', and '.join(faults)}; to infer an unknown potential, {_ADVICE}"
        )


def unknown_field_of(model: _Model) -> UnknownField | None:
    """The field of the model's first distortion, if that is unknown."""
    if not (model.distortions and model.distortions[0].has_unknown_field):
        return None
    sky, fields = model.sky_geometry, model.geometry.fields
    top = max(sky.lmax, _LAST_SOURCE) if model.geometry.beyond_lmax == "start" else sky.lmax
    spectra = {n: cl[: top + 1] for n, cl in model.spectrum.start_spectra(fields, top).items()}
    pools, ell = model.sensitivity.modes.ell, np.arange(sky.lmax + 1.0)
    nothing = ModeMatrix(np.zeros((len(fields), len(fields), pools.size)))
    pooled = model.sensitivity.filter(nothing).mean(axis=0).T
    weight = np.array([[np.interp(ell, pools, values) for values in row] for row in pooled])
    weight[..., :2] = 0  # the monopole and the dipole are marginalised
    family = model.bind(Modes(ell, sky.lmax, fields))
    power = family.power(family.start).blocks
    experiment = Experiment(sky, spectra, power, weight, model.system(), model.geometry.lmax)
    with blame("distortion[0]"):
        return model.distortions[0].unknown_field(experiment)


def with_drawn_field(model: _Model, rng: np.random.Generator) -> tuple[System, dict[str, Variable]]:
    """The system at the start with any unknown field drawn, and the map of that field by name."""
    system, unknown = model.system(), model.unknown_field
    if unknown is None:
        return system, {}
    field = unknown.draw(rng)
    truth = unknown.to_map(field * (unknown.modes.ell <= model.geometry.lmax))
    system = unknown.distorting(unknown.with_power(system, unknown.unresolved()), field)
    return system, {unknown.name: labelled(model.geometry.dims, truth, f"true {unknown.name}")}


def refuse_unknown_field(model: _Model, user: str) -> None:
    """Stop what would take an unknown field for zero."""
    if model.distortions and model.distortions[0].has_unknown_field:
        raise InputError(
            f"distortion[0]: its field is unknown, which {user} cannot marginalise; use the method "
            '"lensing" or "muse", or give the field (for lensing, `potential`). To treat lensing '
            "as Gaussian power, remove the distortion and use a lensed start spectrum"
        )
