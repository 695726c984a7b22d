"""The spectra that a run file can name."""

from collections.abc import Mapping
from typing import Any

from cmbframe.errors import InputError, suggest
from cmbframe.model.bandpowers import BandPowers
from cmbframe.model.cosmologies import AmplitudeTilt, CambSpectrum, SachsWolfe, TensorRatio
from cmbframe.model.spectrum import Spectrum
from cmbframe.plugins import name_and_options

SPECTRUM_KINDS: dict[str, type[Spectrum]] = {
    "bands": BandPowers,
    "amplitude_tilt": AmplitudeTilt,
    "sachs_wolfe": SachsWolfe,
    "tensor_ratio": TensorRatio,
    "camb": CambSpectrum,
}


def as_spectrum(value: object, context: Mapping[str, Any] | None = None) -> Spectrum:
    """A spectrum from itself, its name, or ``{kind = name, ...}``; band powers by default."""
    if isinstance(value, Spectrum):
        return value
    if isinstance(value, Mapping):
        value = {"kind": "bands", **value}
    name, options = name_and_options(value, list(SPECTRUM_KINDS))
    if name not in SPECTRUM_KINDS:
        raise InputError(f"unknown kind of spectrum {name!r}; {suggest(name, SPECTRUM_KINDS)}")
    return SPECTRUM_KINDS[name].model_validate(options, context=context)
