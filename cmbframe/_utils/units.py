"""Units as people spell them, and their factors to the units that cmbframe works in."""

from __future__ import annotations

import re
import unicodedata
import warnings
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cmbframe.errors import InputError, warn

Array: TypeAlias = NDArray[np.float64]

T_CMB = 2.7255
"""Kelvin (Fixsen 2009)."""

Band: TypeAlias = tuple[Array, Array]
"""Frequencies in GHz, and the weights with which a channel averages Rayleigh-Jeans temperature."""


class QuotedBand(tuple[Array, Array]):
    """A `Band` whose intensities are quoted for a source of a known spectrum.

    Attributes
    ----------
    source
        That source's intensity at each frequency, over the intensity that is quoted.
    """

    source: Array


_KELVIN_PER_GHZ = 6.62607015e-25 / 1.380649e-23  # h / k, both exact
_PREFIXES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0, "n": 1e-3}
_JANSKYS = {"": 1.0, "k": 1e3, "m": 1e6}
_UNIT = re.compile(
    r"(?P<inverse>1?/)?"
    rf"(?:(?P<prefix>{'|'.join(_PREFIXES)})k(?:elvins?)?(?P<rj>rj|rayleighjeans|ant(?:enna)?|b)?"
    r"|(?P<jansky>[km]?)jy(?:/sr|sr-1))"
    r"(?P<power>[-+]?\d)?(?P<rj_last>rj|antenna)?"
)
_THERMODYNAMIC = re.compile(r"t?cmb|thermo(?:dynamic)?|mathrm|rm|text")
_UNSTATED = {"", "unknown", "unknownunits", "none", "n/a", "na", "-", "?", "null", "undefined"}
_RELATIVE = {"dimensionless", "dt/t", "deltat/t", "\N{GREEK SMALL LETTER DELTA}t/t"}
_EXAMPLES = {1: '"K", "mK" or "uK"', 2: '"K^2", "mK^2" or "uK^2"', -2: '"K^-2" or "uK^-2"'}
_POWERS = {"uK": 1, "uK^2": 2, "uK^-2": -2}
_SPELLINGS = {  # that astropy does not know, in lower case
    r"1?/cm|cm\^?[({]?-1[)}]?|i(nv)?_?cm": "1/cm",
    r"deg(ree)?s?|\N{DEGREE SIGN}": "deg",
    r"rad(ian)?s?": "rad",
    r"arcmin(ute)?s?": "arcmin",
    r"arcsec(ond)?s?": "arcsec",
    r"microns?|[u\N{GREEK SMALL LETTER MU}]m": "um",
    r"hz": "Hz",
    r"khz": "kHz",
    r"ghz": "GHz",
    r"thz": "THz",
    r"db": "dB",
    r"percent|per cent": "%",
    r"1|dimensionless|unitless": "",
}


def rayleigh_jeans_per_cmb(frequency_ghz: Array) -> Array:
    """The Rayleigh-Jeans temperature of a CMB fluctuation of unit thermodynamic temperature.

    Examples
    --------
    >>> rayleigh_jeans_per_cmb(np.array([30.0, 353.0])).round(3)
    array([0.977, 0.077])
    """
    half = _KELVIN_PER_GHZ * np.asarray(frequency_ghz) / (2 * T_CMB)
    with np.errstate(over="ignore"):
        return np.asarray((half / np.sinh(half)) ** 2)


def convert(values: Array, unit: str, target: str, bandpass: Band | None = None) -> Array:
    """Values in `unit` as values in `target`.

    `target` is "uK", "uK^2" or "uK^-2" for CMB temperature, or else any unit of astropy's, with
    "" for a pure number. Wavelengths and wavenumbers convert to frequencies.
    """
    with np.errstate(all="ignore"):
        if target in _POWERS:
            return values * to_microkelvin(unit, _POWERS[target], bandpass)
        from astropy import units

        given = parse_unit(unit.replace("K_CMB", "K") if "K" in target else unit)
        if given == units.dB and not target:
            return np.asarray(10 ** (values / 10))
        if given == units.hour and target in ("deg", "rad"):
            given = units.hourangle
        if given is None or not given.is_equivalent(target, units.spectral()):
            wanted = f"a unit such as {target}" if target else "a pure number"
            raise InputError(f"the unit is {unit!r}, but {wanted} is needed here")
        return np.asarray(given.to(target, values, units.spectral()), np.float64)


def parse_unit(unit: str) -> Any:
    """The unit as astropy's, or None if it is not one."""
    from astropy import units

    text = unicodedata.normalize("NFKC", unit).replace("\N{MINUS SIGN}", "-").strip()
    known = (name for form, name in _SPELLINGS.items() if re.fullmatch(form, text.lower()))
    text = "MHz" if text in ("MHZ", "mhz", "Mhz") else next(known, text)
    with warnings.catch_warnings(action="ignore"):
        try:
            return units.Unit(text)
        except (ValueError, TypeError):
            return None


def brightness_kind(unit: str) -> str | None:
    """Which of "K_CMB", "K_RJ" and "MJy/sr" a unit is a multiple of; "K" if it does not say."""
    match = _UNIT.fullmatch(_simplify(unit))
    if not match or match["jansky"] is not None:
        return "MJy/sr" if match or "jy" in unit.lower() else None
    if match["rj"] or match["rj_last"]:
        return "K_RJ"
    return "K_CMB" if re.search("cmb|thermo", unit.lower()) else "K"


def is_stated(unit: str) -> bool:
    """Whether a header's unit says anything: writers fill the card with ``unknown`` and such."""
    return _simplify(unit) not in _UNSTATED


def temperature_power(unit: str) -> int | None:
    """The power of temperature in a unit (-2 for ``1/mK^2``), or None for any other unit."""
    match = _UNIT.fullmatch(_simplify(unit))
    if not match:
        return None
    return int(match["power"] or 1) * (-1 if match["inverse"] else 1)


def to_microkelvin(unit: str, power: int = 1, bandpass: Band | None = None) -> float:
    """The factor that takes values in `unit` to ``uK_CMB ** power``.

    A brightness (K_RJ or MJy/sr) needs the `bandpass`; a single frequency is a band of one point.
    """
    simple = _simplify(unit)
    if simple in _RELATIVE:
        return (1e6 * T_CMB) ** power
    match = _UNIT.fullmatch(simple)
    if not match and (found := _in_base_units(unit, power)):
        return found[0] * to_microkelvin(found[1], power, bandpass)
    if power == 2 and temperature_power(unit) == -2:
        raise InputError(
            f"the unit is {unit!r}, but a unit such as {_EXAMPLES[power]} is needed here; give "
            "weights as `inverse_variance`, or a dense matrix of them as `inverse`"
        )
    if not match or temperature_power(unit) != power:
        raise InputError(
            f"the unit is {unit!r}, but a unit such as {_EXAMPLES[power]} is needed here; "
            "check the file and column, or give the true unit with `unit`"
        )
    if match["jansky"] is None and not (match["rj"] or match["rj_last"]):
        return _PREFIXES[match["prefix"]] ** power
    if bandpass is None:
        raise InputError(
            f"the unit {unit!r} is a brightness, whose conversion to CMB temperature depends on "
            "the frequency; give the channel's `frequency_ghz` or `bandpass`"
        )
    frequency, weights = bandpass
    if match["jansky"] is None:
        brightness = _PREFIXES[match["prefix"]]
    else:
        janskys = 1e-3 if "mJy" in unit else _JANSKYS[match["jansky"]]
        brightness = janskys * _rayleigh_jeans_per_jansky(bandpass)
    return (
        float(brightness / np.average(rayleigh_jeans_per_cmb(frequency), weights=weights)) ** power
    )


def _in_base_units(unit: str, power: int) -> tuple[float, str] | None:
    """A compound unit, such as ``1000 uK`` or ``Jy / arcsec2``, as a multiple of a simple one."""
    given = None if re.search("rj", unit, re.IGNORECASE) else parse_unit(unit)
    for base in ("K", "Jy/sr"):
        if given is not None and given.is_equivalent(target := parse_unit(base) ** power):
            return float(given.to(target)), f"({base})^{power}"
    return None


def _rayleigh_jeans_per_jansky(bandpass: Band) -> float:
    """The band's average of uK_RJ for a quoted intensity of 1 Jy/sr."""
    from astropy import units

    frequency, weights = bandpass
    source = bandpass.source if isinstance(bandpass, QuotedBand) else np.ones(len(frequency))
    if len(frequency) > 1 and not isinstance(bandpass, QuotedBand):
        warn(
            "an intensity in Jy/sr is taken as that of a source with a flat spectrum across the "
            "bandpass; Planck and IRAS quote it for a spectrum 1/nu, which can differ by per "
            "cents: for theirs, give the bandpass its `reference_ghz`"
        )
    equivalence = units.brightness_temperature(frequency * units.GHz)
    one = source * units.Jy / units.sr
    return float(np.average(one.to_value(units.uK, equivalence), weights=weights))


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
