"""Read sky maps: HEALPix tables and flat FITS images."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import get_args

import ducc0
import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe._utils.atomic import PathLike
from cmbframe._utils.frames import frame_of, placing_cards
from cmbframe._utils.maps import Quantity, Role, check_values, convention_of, is_odd_in_u
from cmbframe._utils.origins import Origin, with_origin
from cmbframe._utils.units import Band, ask_for_unit, is_stated, to_microkelvin
from cmbframe.errors import InputError, warn
from cmbframe.io.readers.choice import choose_layer, meaning, stokes_by_position
from cmbframe.io.readers.files import reading
from cmbframe.io.readers.fitsfile import Cards, open_fits, word
from cmbframe.io.readers.layers import Layer, find_layers
from cmbframe.io.readers.limits import MAX_NSIDE, MAX_PIXELS, format_bytes, require_memory

POWERS = {"temperature": 1, "variance": 2, "inverse_variance": -2}
_CHUNK = 2**20  # pixels decoded at a time, so that a large map is in memory only once
_STOKES = (None, "I", "Q", "U", "P", "II", "IQ", "IU", "QQ", "QU", "UU")


@dataclass(frozen=True, eq=False)
class SkyMap:
    """A map as read from a file. A channel takes it, or its `values`, for any map or mask.

    Attributes
    ----------
    values
        Native float64, NaN where missing. HEALPix: the full sky in RING order, ``(12 nside^2,)``.
        Image: ``(y, x)`` as in the file.
    header
        The FITS cards under upper-case keys. For HEALPix, NSIDE and ORDERING describe `values`.
    frame
        ``"galactic"``, ``"equatorial"``, ``"ecliptic"``, or None if the file does not say.
        Any equinox but J2000 is added, as in ``"equatorial (FK4, 1950)"``.
    path
        The file.
    notes
        What was understood of the file, for :meth:`describe`.
    """

    values: Array
    header: Cards
    frame: str | None
    path: Path
    notes: tuple[str, ...] = field(default=(), repr=False)

    def describe(self) -> str:
        """One line: column, unit, ordering, size, frame and the fraction missing."""
        frame = f"{self.frame} frame" if self.frame else "frame not stated"
        missing = f"{100 * np.isnan(self.values).mean():.3g}% missing"
        return ", ".join([*self.notes, frame, missing])


def read_map(
    path: PathLike,
    *,
    column: str | int | None = None,
    unit: str | None = None,
    quantity: Quantity = "temperature",
    bandpass: Band | None = None,
    role: Role = "signal",
    stokes: str | None = None,
) -> SkyMap:
    """Read one map from a FITS file, which may be compressed.

    Parameters
    ----------
    column
        A table column, image extension or Stokes plane: its name in any letter case, or its
        number from 0, not counting a column of pixel numbers. "I", "Q", "U" and pairs such as
        "QU" find that Stokes parameter or covariance under any usual name. By default it
        follows from `role`, `quantity` and `stokes`.
    unit
        The unit of the stored values. It overrides the header.
    quantity
        A temperature is converted to uK_CMB, a variance to uK^2 and an inverse variance to
        uK^-2. A plain map (mask, hits, template) needs no unit and is not converted.
    bandpass
        Frequencies in GHz and their Rayleigh-Jeans weights, to convert from K_RJ or MJy/sr.
    role
        "signal"; "mask" or "hits", which are plain; "noise", for an rms or a variance; or
        "covariance". A role finds its own column, such as TMASK, N_OBS or RMS.
    stokes
        The Stokes parameter or pair that the map stands for, whatever its column is called; "P"
        for the mask of both Q and U. U, IU and QU from an IAU file change sign, to COSMO.

    Returns
    -------
    SkyMap
        With ``values``, ``header``, ``frame`` and ``describe()``.

    Raises
    ------
    InputError
        If the file is damaged, or leaves the column, unit or ordering in doubt.

    Examples
    --------
    >>> import tempfile
    >>> from astropy.io import fits
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fits.writeto(f"{folder}/map.fits", np.eye(2), fits.Header({"BUNIT": "mK"}))
    ...     read_map(f"{folder}/map.fits").values[0].tolist()
    [1000.0, 0.0]
    """
    quantity = "plain" if role in ("mask", "hits") else quantity
    with reading(path) as file, open_fits(file) as hdus:
        _check_options(quantity, role, stokes)
        layers = find_layers(hdus)
        layer = choose_layer(layers, column, quantity, role, stokes)
        factor, unit_note = _conversion(layer, unit, quantity, bandpass)
        values, header, layout = _read_healpix(layer) if layer.is_healpix else _read_image(layer)
        notes = [f"column {layer.name}", unit_note, layout]
        if role == "signal" and stokes:
            _warn_of_another_stokes(layers, layer, stokes, file)
        stokes = stokes or _stokes(layers, layer, quantity, role, file)
        if is_odd_in_u(stokes, role) and _is_iau(header, file):
            factor = -factor
            header["POLCCONV"] = "COSMO"
            notes.append("sign changed from IAU to COSMO")
        is_noise = role in ("noise", "covariance") and quantity != "inverse_variance"
        values *= factor
        values[np.isneginf(values) if is_noise else np.isinf(values)] = np.nan
        check_values(values, role, layer.unit if column is None and not meaning(layer)[0] else None)
    frame = frame_of(header, file)
    values = with_origin(values, Origin(str(file), frame, placing_cards(header)))
    return SkyMap(values, header, frame, file, tuple(notes))


def _check_options(quantity: str, role: str, stokes: str | None) -> None:
    for key, value, known in (
        ("quantity", quantity, get_args(Quantity)),
        ("role", role, get_args(Role)),
        ("stokes", stokes, _STOKES),
    ):
        if value not in known:
            raise InputError(f"`{key}` must be one of {known}, got {value!r}")


def _stokes(
    layers: Sequence[Layer], layer: Layer, quantity: Quantity, role: Role, path: Path
) -> str | None:
    """The Stokes parameter of a column whose caller does not say: by name, or else by position."""
    kind, named = meaning(layer)
    if kind or role in ("mask", "hits"):
        return named if len(named or "") == 2 else None
    found = named or stokes_by_position(layers, layer, quantity)
    if not found and role == "signal" and convention_of(layer.cards) == "IAU":
        warn(
            f"{path}: is in the IAU convention, but does not say whether {layer.name!r} is U, "
            'which must change sign; pass stokes = "I", "Q" or "U"'
        )
    return found


def _warn_of_another_stokes(layers: Sequence[Layer], layer: Layer, stokes: str, path: Path) -> None:
    """healpy calls any single column T, so that name alone says nothing."""
    polarised = any(other.stokes in ("Q", "U") for other in layers)
    if stokes in ("Q", "U") and polarised and layer.stokes in {"I", "Q", "U"} - {stokes}:
        warn(f"{path}: the column {layer.name!r} is used as {stokes}; check the order")


def _conversion(
    layer: Layer, unit: str | None, quantity: Quantity, bandpass: Band | None
) -> tuple[float, str]:
    """The factor to a power of uK_CMB, and where it came from."""
    stated = is_stated(layer.unit)
    if quantity == "plain":
        return 1.0, f"unit {layer.unit} (not converted)" if stated else "no unit"
    power = POWERS[quantity]
    if unit is not None:
        source = f"given; the header says {layer.unit}" if stated else "given"
        return to_microkelvin(unit, power, bandpass), f"unit {unit} ({source})"
    if not stated:
        raise InputError(f"states no unit for {layer.name!r}; {ask_for_unit(power)}")
    antenna = word(layer.cards, "TEMPTYPE").startswith("ANT")
    found = f"{layer.unit}, antenna" if antenna else layer.unit
    return to_microkelvin(found, power, bandpass), f"unit {found} (from the header)"


def _read_image(layer: Layer) -> tuple[Array, Cards, str]:
    shape = layer.hdu.shape[len(layer.plane) :]
    size = math.prod(shape)
    if sum(length > 1 for length in shape) != 2:
        raise InputError(f"holds an image of shape {shape}; a flat map has two axes")
    if len(shape) > 2 and {"CDELT3", "CD3_3"} & layer.cards.keys():
        raise InputError("has its sky on axes other than 1 and 2; transpose the image")
    if size > MAX_PIXELS:
        raise InputError(
            f"holds an image of {size} pixels ({format_bytes(8 * size)}), over the limit of "
            f"{MAX_PIXELS}"
        )
    require_memory(9 * size, f"reading {size} pixels")
    stored = layer.stored().squeeze()
    values = np.empty(stored.shape)
    for rows in _row_chunks(stored.shape):
        values[rows] = layer.decode(stored[rows])
    return values, dict(layer.cards), "image of {} x {} pixels (y, x)".format(*values.shape)


def _read_healpix(layer: Layer) -> tuple[Array, Cards, str]:
    ordering = _ordering(layer.cards)
    stored = layer.stored()
    partial = layer.index_column is not None
    nside = _nside(layer.cards, None if partial else stored.size, ordering)
    npix = 12 * nside**2
    require_memory(9 * npix + 8 * stored.size * partial, f"reading a map of nside {nside}")
    listed = _listed_pixels(layer, stored.size, npix) if partial else None
    values = np.full(npix, np.nan)
    start = 0
    for rows in _row_chunks(stored.shape):
        chunk = layer.decode(stored[rows]).ravel()
        stop = start + chunk.size
        pixels = np.arange(start, stop) if listed is None else listed[start:stop]
        if ordering == "NESTED":
            pixels = ducc0.healpix.Healpix_Base(nside, "NEST").nest2ring(pixels)
        values[pixels] = chunk
        start = stop
    layout = f"HEALPix nside {nside}, {ordering}" + (", partial sky" if partial else "")
    return values, layer.cards | {"NSIDE": nside, "ORDERING": "RING"}, layout


def _row_chunks(shape: tuple[int, ...]) -> list[slice]:
    step = max(1, _CHUNK // max(1, math.prod(shape[1:])))
    return [slice(start, start + step) for start in range(0, shape[0], step)]


def _ordering(cards: Cards) -> str:
    ordering = word(cards, "ORDERING")
    if ordering not in ("RING", "NEST", "NESTED"):
        found = f"ORDERING = {ordering!r}" if ordering else "no ORDERING card"
        raise InputError(
            f"has {found}, so the place of its pixels is unknown; set the card to RING or NESTED, "
            "for example with astropy.io.fits.setval"
        )
    return "RING" if ordering == "RING" else "NESTED"


def _nside(cards: Cards, size: int | None, ordering: str) -> int:
    """The resolution, checked against the number of pixels stored if they cover the sky."""
    if size is None and "NSIDE" not in cards:
        raise InputError("is a partial-sky map with no NSIDE card; add one")
    stated = word(cards, "NSIDE") or str(math.isqrt((size or 0) // 12) or 1)
    if not re.fullmatch(r"[1-9]\d*(\.0*)?", stated):
        raise InputError(f"has the impossible NSIDE {stated}; it must be a positive integer")
    nside = int(float(stated))
    npix = 12 * nside**2
    if nside > MAX_NSIDE:
        raise InputError(
            f"has NSIDE {nside}, a map of {format_bytes(8 * npix)}; the limit is {MAX_NSIDE}"
        )
    if ordering == "NESTED" and nside & (nside - 1):
        raise InputError(f"has the impossible NSIDE {nside}; NESTED order needs a power of 2")
    if size is not None and size != npix:
        raise InputError(
            f"holds {size} pixels, but NSIDE {nside} has {npix}; the table is truncated or its "
            "header is wrong"
        )
    return nside


def _listed_pixels(layer: Layer, size: int, npix: int) -> Indices:
    stored = np.asarray(layer.hdu.data.field(layer.index_column))
    if stored.dtype.kind not in "iuf" or stored.size != size or np.any(stored % 1 != 0):
        raise InputError("is a partial-sky map without a whole pixel number for each value")
    if size and not 0 <= stored.min() <= stored.max() < npix:
        raise InputError(
            f"lists pixels from {stored.min()} to {stored.max()}, but its NSIDE has 0 to {npix - 1}"
        )
    pixels = stored.astype(np.intp).ravel()
    seen = np.zeros(npix, dtype=bool)
    seen[pixels] = True
    if np.count_nonzero(seen) < size:
        raise InputError("lists some pixels more than once")
    return pixels


def _is_iau(cards: Cards, path: Path) -> bool:
    convention = convention_of(cards)
    if not convention and any(word(cards, f"CTYPE{axis}") == "STOKES" for axis in range(3, 10)):
        warn(
            f"{path}: has a STOKES axis and no POLCCONV card, so U is taken as IAU, the FITS "
            "standard; add POLCCONV = 'COSMO' if it is not"
        )
        return True
    return convention == "IAU"
