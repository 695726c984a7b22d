"""What a map means, from its role and its cards. Files and arrays from Python share these rules."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any, Literal, TypeAlias

import numpy as np

from cmbframe._utils.arrays import Array, as_array, attributes_of, unit_of
from cmbframe._utils.frames import frame_conflicts, frame_of, placing_cards, same_pixels
from cmbframe._utils.origins import Origin, origin_of, with_origin
from cmbframe._utils.units import Band, temperature_power
from cmbframe.errors import InputError, warn

Quantity: TypeAlias = Literal["temperature", "variance", "inverse_variance", "plain"]
Layout: TypeAlias = Literal["single", "stokes", "stokes or single", "pairs"]
Role: TypeAlias = Literal["signal", "mask", "hits", "noise", "covariance"]

_UNITS = {"temperature": "uK", "variance": "uK^2", "inverse_variance": "uK^-2", "plain": None}
_STOKES = {2: ["Q", "U"], 3: ["I", "Q", "U"]}
_PAIRS = {3: ["QQ", "QU", "UU"], 6: ["II", "IQ", "IU", "QQ", "QU", "UU"]}


def slots(layout: Layout, count: int) -> Sequence[str | None]:
    """The Stokes parameter, or pair of them, that each of `count` maps stands for."""
    known = {} if layout == "single" else _PAIRS if layout == "pairs" else _STOKES
    return known.get(count) or [None] * count


def is_odd_in_u(stokes: str | None, role: Role) -> bool:
    """Whether a map changes sign with U. The rms, hits and mask of U do not."""
    return stokes in ("IU", "QU") or (stokes == "U" and role == "signal")


def is_matrix(layout: Layout, role: Role, stokes: str | None) -> bool:
    """Whether an option holds a matrix between pixels, and not a map."""
    return role == "covariance" and layout == "single" and stokes is None


def is_nested(cards: Mapping[str, Any]) -> bool:
    """Whether cards say that HEALPix pixels are in NESTED order."""
    ordering = str(cards.get("ORDERING", "")).strip().upper()
    return ordering.startswith("NEST") or cards.get("NEST") is True


def warn_of_coupling(cross: Array, first: Array, second: Array) -> None:
    """Say so if weights between two Stokes parameters are left out, and are not small."""
    seen = (first > 0) & (second > 0) & np.isfinite(cross)
    if seen.any() and np.mean(cross[seen] ** 2 / (first[seen] * second[seen])) > 0.1**2:
        warn(
            "the weights couple the Stokes parameters by over 10%, but this noise takes only their "
            'diagonal, and so is too low; use kind = "stokes"'
        )


def convention_of(cards: Mapping[str, Any]) -> str:
    """The convention for the sign of U: "IAU", "COSMO", "UNKNOWN", or empty for no card."""
    stated = (str(cards.get(key) or "") for key in ("POLCCONV", "POLCONV", "POL_CONV"))
    convention = next(filter(None, stated), "").strip().upper()
    if convention not in ("", "UNKNOWN", "COSMO", "HEALPIX", "IAU"):
        raise InputError(f"has POLCCONV = {convention!r}; the sign of U needs COSMO or IAU")
    return convention.replace("HEALPIX", "COSMO")


def check_values(values: Array, role: Role, unit: str | None = None) -> None:
    """Refuse a map of the sky in the place of a mask or a hit count."""
    if role not in ("mask", "hits") or not values.size:
        return
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    # A smoothed mask rings a little below zero, and a flagged one has a few negative codes.
    signed = role == "mask" and low < -0.3 * abs(high) and np.unique(values[values < 0]).size > 3
    warm = temperature_power(unit or "") == 1 and (high > 1.3 or role == "hits")
    if signed or (warm and np.any(values % 1 > 0)):
        raise InputError(
            f"runs from {low:.3g} to {high:.3g}{f' {unit}' if unit else ''}, as a map of the sky "
            f"does, and cannot be the {role}; choose another array, file or `column`"
        )


def as_map(
    value: Any,
    quantity: Quantity,
    layout: Layout,
    role: Role,
    stokes: str | None,
    bandpass: Band | None,
) -> Array:
    """An array from Python, with what its unit and attributes say applied as a header's is."""
    unit, cards = unit_of(value), attributes_of(value)
    values = as_array(value, "it", "" if unit == "%" else _UNITS[quantity], bandpass)
    if role in ("mask", "hits") and np.isinf(values).any():
        values = as_array(np.where(np.isinf(values), np.nan, values), "it")
    if unit:
        check_values(values, role, unit)
    if hasattr(getattr(value, "wcs", None), "to_header"):  # pixell's maps, and astropy's CCDData
        cards |= dict(value.wcs.to_header())
    if values.ndim == 4 and values.shape[:2] in ((2, 2), (3, 3)) and "variance" in quantity:
        values = _from_matrices(values, layout, quantity)
    if not cards:
        return with_origin(values, origin_of(value))
    if is_nested(cards) and not is_matrix(layout, role, stokes):
        values = _in_ring_order(values)
    if role != "mask" and convention_of(cards) == "IAU":
        values = values * _signs(values, layout, role, stokes)
    values.flags.writeable = False
    file = str(value.path) if hasattr(value, "path") else None
    frame = frame_of(cards, file or "a map")
    return with_origin(values, Origin(file, frame, placing_cards(cards)))


def _from_matrices(values: Array, layout: Layout, quantity: Quantity) -> Array:
    """The upper triangle or the diagonal of pixell's ``(stokes, stokes, y, x)``."""
    size = len(values)
    if layout != "pairs" and quantity == "inverse_variance":
        for i, j in combinations(range(size), 2):
            warn_of_coupling(values[i, j], values[i, i], values[j, j])
    return as_array(
        values[np.triu_indices(size) if layout == "pairs" else np.diag_indices(size)], "it"
    )


def _in_ring_order(values: Array) -> Array:
    import ducc0

    nside = round((values.shape[-1] / 12) ** 0.5) if values.ndim else 0
    if not nside or values.shape[-1] != 12 * nside**2 or nside & (nside - 1):
        raise InputError(f"says that it is NESTED, but its shape is {values.shape}")
    nested = ducc0.healpix.Healpix_Base(nside, "NEST").ring2nest(np.arange(values.shape[-1]))
    return np.ascontiguousarray(values[..., nested])


def _signs(values: Array, layout: Layout, role: Role, stokes: str | None) -> Array:
    """The factors from IAU to COSMO, for one map or for a stack of them."""
    if is_matrix(layout, role, stokes):
        raise InputError("is in the IAU convention; change the sign of its rows and columns for U")
    names = [stokes] if stokes or values.ndim < 2 else slots(layout, len(values))
    signs = np.array([-1.0 if is_odd_in_u(name, role) else 1.0 for name in names])
    return signs.reshape(-1, *[1] * (values.ndim - 1))


def stack_maps(maps: Iterable[Array], unconverted: Sequence[object] = ()) -> Array:
    """Numbers or maps as one array, if they and their `unconverted` sources belong together.

    A map that the caller does not hold is freed as soon as it is copied.
    """
    if len(units := set(filter(None, map(unit_of, unconverted)))) > 1:
        raise InputError(f"mixes the units {' and '.join(sorted(units))}; convert them to one")
    left = list(maps)
    try:
        stacked = np.empty((len(left), *np.broadcast_shapes(*(m.shape for m in left))))
    except ValueError:
        raise InputError(f"lists maps of different shapes: {[m.shape for m in left]}") from None
    if problems := place_conflicts([(f"item {n + 1}", values) for n, values in enumerate(left)]):
        raise InputError(problems[0])
    origins = sorted(filter(None, map(origin_of, left)), key=lambda origin: not origin.frame)
    while left:
        stacked[len(left) - 1] = left[-1]
        left.pop()
    stacked.flags.writeable = False
    return with_origin(stacked, origins[0] if origins else None)


def place_conflicts(maps: Sequence[tuple[str, Array]]) -> list[str]:
    """The named maps whose frame or pixels are not those of the first that states them."""
    known = [(o.file or name, m.shape[-2:], o) for name, m in maps if (o := origin_of(m))]
    problems = frame_conflicts([(name, origin.frame) for name, _, origin in known])
    first: dict[tuple[int, ...], tuple[str, Origin]] = {}
    for name, shape, origin in known:
        if "CTYPE1" in origin.cards and not problems:
            other, reference = first.setdefault(shape, (name, origin))
            if same_pixels(shape, reference.cards, origin.cards) is False:
                problems.append(f"{name} has its pixels elsewhere than {other}; reproject it")
    return problems
