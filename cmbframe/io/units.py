"""Temperature units as people spell them, and their factors to uK_CMB."""

import re
import unicodedata

from cmbframe.errors import InputError

T_CMB_UK = 2.7255e6
"""The CMB's mean temperature (Fixsen 2009), which turns Delta T / T into uK."""

_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
_KELVIN = re.compile(
    rf"(?P<inverse>1?/)?(?P<prefix>{'|'.join(_PREFIXES)})k(?:elvins?)?(?P<power>[-+]?\d)?"
)
_THERMODYNAMIC = re.compile(r"t?cmb|thermo(?:dynamic)?|mathrm|rm|text")
_NEEDS_FREQUENCY = re.compile(r"rj|rayleigh|antenna|kant|jy|jansky|^[mu]?kb$")
_UNSTATED = {"", "unknown", "unknownunits", "none", "n/a", "na", "-", "?", "null", "undefined"}
_RELATIVE = {"dimensionless", "dt/t", "deltat/t", "\N{GREEK SMALL LETTER DELTA}t/t"}
_EXAMPLES = {1: '"K", "mK" or "uK"', 2: '"K^2", "mK^2" or "uK^2"', -2: '"K^-2" or "uK^-2"'}


def is_stated(unit: str) -> bool:
    """Whether a header's unit says anything: writers fill the card with ``unknown`` and such."""
    return _simplify(unit) not in _UNSTATED


def temperature_power(unit: str) -> int | None:
    """The power of temperature in a unit (-2 for ``1/mK^2``), or None for any other unit."""
    match = _KELVIN.fullmatch(_simplify(unit))
    if not match:
        return None
    return int(match["power"] or 1) * (-1 if match["inverse"] else 1)


def to_microkelvin(unit: str, power: int = 1) -> float:
    """The factor that takes values in `unit` to ``uK_CMB ** power``."""
    simple = _simplify(unit)
    if simple in _RELATIVE:
        return T_CMB_UK**power
    if _NEEDS_FREQUENCY.search(simple):
        raise InputError(
            f"the unit {unit!r} is a brightness, whose conversion to CMB temperature depends on "
            "the frequency band; convert the values to K_CMB first"
        )
    match = _KELVIN.fullmatch(simple)
    if not match or temperature_power(unit) != power:
        raise InputError(
            f"the unit is {unit!r}, but a unit such as {_EXAMPLES[power]} is needed here; "
            "check the file and column, or give the true unit with `unit`"
        )
    return _PREFIXES[match["prefix"]] ** power


def ask_for_unit(power: int) -> str:
    """How to supply a unit that a file does not state."""
    return f"give it with `unit`, such as unit = {_EXAMPLES[power]}"


def _simplify(unit: str) -> str:
    """Lower case without decoration: ``$(\\mu K_{CMB})^2$`` becomes ``muk2``.

    Case can go because no sky is measured in megakelvin, whereas old headers do shout ``MK``.
    """
    unit = unicodedata.normalize("NFKC", unit).lower()
    unit = unit.replace("\N{GREEK SMALL LETTER MU}", "u").replace("\N{MINUS SIGN}", "-")
    unit = re.sub(r"[\s_,^*$\\(){}\[\]'\"]|(?<=[a-z])-(?=[a-z])", "", unit)
    return _THERMODYNAMIC.sub("", unit)
