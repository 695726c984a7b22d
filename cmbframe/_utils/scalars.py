"""Numeric options that are given with a unit, such as ``fwhm_arcmin = 0.5 * u.deg``."""

from typing import Any, get_args

from cmbframe._utils.arrays import as_array, is_container, unit_of

_UNITS = {  # by the end of an option's name; the first match counts
    "deg_s": "deg/s",
    "uk_arcmin": "uK arcmin",
    "net": "uK s(1/2)",
    "deg": "deg",
    "arcmin": "arcmin",
    "arcsec": "arcsec",
    "rad": "rad",
    "ghz": "GHz",
    "hz": "Hz",
    "s": "s",
    "k": "K",
    "uk": "uK",
    "rms": "uK",
    "sigma0": "uK",
    **dict.fromkeys(["dl", "ee", "bb", "te"], "uK^2"),
}


def has_unit(value: Any) -> bool:
    """Whether a number, or any of a few in a list, states a unit."""
    items = value if is_container(value) and len(value) <= 100 else [value]
    return any(unit_of(item) is not None for item in items)


def holds_numbers(annotation: Any) -> bool:
    """Whether a type is made of Python's numbers, as ``tuple[float, float] | None`` is."""
    return annotation in (float, int) or any(map(holds_numbers, get_args(annotation)))


def unit_in_name(name: str) -> str:
    """The unit of an option; empty for a pure number."""
    return next((unit for end, unit in _UNITS.items() if f"_{name}".endswith(f"_{end}")), "")


def in_named_unit(value: Any, name: str, bandpass: Any = None) -> Any:
    """A number or a list of them, in the unit of the option `name`."""
    return as_array(value, name, unit_in_name(name), bandpass).tolist()
