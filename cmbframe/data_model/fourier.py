"""The Fourier modes of a map's own FFT, on which surveys define their filters and noise."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ducc0
import numpy as np
from pydantic import ValidationInfo

from cmbframe._utils.arrays import Array, Flags, Indices, as_array
from cmbframe._utils.threads import threads_for
from cmbframe._utils.units import is_stated, to_microkelvin
from cmbframe.errors import InputError, warn
from cmbframe.interfaces.geometry import Geometry
from cmbframe.linalg.operator import Linear, Operator
from cmbframe.options.markers import Marker, existing_file, files_of

_COLUMNS = 32  # of the map, in which the pixels' sides are measured
_ODD = 1e-3  # a table's odd part, relative to its values, that is worth a warning
_PEAK = 10  # over the values around it, at the Nyquist corner, that gives away a shifted table


class FourierGrid:
    """The wave vectors of ``numpy.fft.fft2`` of a map that is an image.

    A pixel's sides are taken at their mean over the map. On a CAR grid ``lx`` is thus that of the
    mean cos(dec), as in pixell and pspy.

    Attributes
    ----------
    shape
        That of the map.
    sides
        A pixel's, along y and x, in radians.
    ly, lx
        The multipoles along each axis, in NumPy's order.

    Examples
    --------
    >>> from cmbframe_flatsky import FlatSky
    >>> FourierGrid(FlatSky(shape=(4, 6), pixel_arcmin=60, lmax=100)).ly.round()
    array([   0.,   90., -180.,  -90.])
    """

    def __init__(self, geometry: Geometry) -> None:
        if len(geometry.map_shape) != 2 or min(geometry.map_shape) < 2:
            raise InputError(
                "needs a map with rows and columns, such as a CAR or flat one; "
                f"this map has shape {geometry.map_shape}"
            )
        self.shape: tuple[int, int] = geometry.map_shape[0], geometry.map_shape[1]
        self._stokes, self._pixels = len(geometry.stokes), geometry.n_pixels
        self._index = geometry.to_map(np.arange(self._pixels, dtype=float)).astype(np.intp)
        self.sides = _mean_sides(geometry, self._index)
        self.ly, self.lx = (
            2 * np.pi * np.fft.fftfreq(*axis) for axis in zip(self.shape, self.sides, strict=True)
        )

    @property
    def ell(self) -> Array:
        """The length of each wave vector."""
        return np.asarray(np.hypot(self.ly[:, None], self.lx))

    def places(self, pixels: Flags) -> Indices:
        """Where each flagged pixel ``(stokes, n_pixels)`` lies in the flattened maps."""
        place = np.zeros(self._pixels, np.intp)
        place[self._index.ravel()] = np.arange(self._index.size)
        stokes, pixel = np.nonzero(pixels)
        return np.asarray(stokes * self._index.size + place[pixel])

    def checked(self, table: Array) -> Array:
        """A table for each Stokes parameter, equal at ``l`` and ``-l`` as a real map needs."""
        if table.shape not in (self.shape, (self._stokes, *self.shape)):
            raise InputError(
                f"has shape {table.shape}, but the map's FFT has {self.shape}; give one such "
                "table, or one for each Stokes parameter"
            )
        mirrored = np.roll(np.flip(table, (-2, -1)), 1, (-2, -1))
        unequal = abs(table - mirrored) > _ODD * abs(table + mirrored) + 1e-12 * abs(table).max()
        # The Nyquist row and column stand for two wave vectors each, so they may well differ.
        unequal[..., 2 * np.arange(self.shape[0]) == self.shape[0], :] = False
        unequal[..., 2 * np.arange(self.shape[1]) == self.shape[1]] = False
        if unequal.any() or _peaks_at_centre(table):
            warn(
                "a 2-D table differs between l and -l, or peaks at its centre; it must be in the "
                "order of numpy.fft.fft2, with l = 0 first, so undo any fftshift"
            )
        return np.broadcast_to((table + mirrored) / 2, (self._stokes, *self.shape))

    def rings(self, table: Array) -> tuple[Array, Array]:
        """Multipoles, and the mean of tables ``(stokes, y, x)`` in a ring about each."""
        ell = self.ell.ravel()
        ring = np.rint(ell / max(abs(self.ly[1]), abs(self.lx[1]))).astype(np.intp)
        counts = np.bincount(ring)
        sums = np.array([np.bincount(ring, values.ravel()) for values in (ell, *table)])
        means = sums[:, counts > 0] / counts[counts > 0]
        return means[0], means[1:]

    def multiplication(
        self, table: Array, rows: Indices | None, columns: Indices | None
    ) -> Operator:
        """``F^-1 diag(table) F``, from and to some :meth:`places`; ``None`` stands for all."""
        half = np.ascontiguousarray(table[..., : self.shape[1] // 2 + 1]) / self._index.size

        def multiply(values: Array, source: Indices | None, target: Indices | None) -> Array:
            maps, threads = np.zeros(table.size), threads_for(table.size)
            maps[slice(None) if source is None else source] = values
            modes = ducc0.fft.r2c(maps.reshape(table.shape), (1, 2), nthreads=threads)
            modes *= half
            maps = ducc0.fft.c2r(modes, (1, 2), self.shape[1], False, nthreads=threads).ravel()
            return np.asarray(maps if target is None else maps[target])

        height, width = (table.size if side is None else side.size for side in (rows, columns))
        return Linear(
            (height, width),
            lambda x: multiply(x, columns, rows),
            lambda y: multiply(y, rows, columns),
        )


def _mean_sides(geometry: Geometry, index: Indices) -> tuple[float, float]:
    columns = np.unique(np.linspace(0, index.shape[1] - 2, _COLUMNS).round().astype(np.intp))
    pairs = index[:, columns[:, None] + np.arange(2)]
    if (positions := geometry.positions(pairs.ravel())) is None:
        raise InputError("needs a geometry that gives its pixels' `positions`")
    positions = positions.reshape(*pairs.shape, -1)
    chords = (np.linalg.norm(np.diff(positions, axis=axis), axis=-1) for axis in (0, 2))
    on_sphere = positions.shape[-1] == 3
    y, x = (np.nanmean(2 * np.arcsin(chord / 2) if on_sphere else chord) for chord in chords)
    return float(y), float(x)


def _peaks_at_centre(table: Array) -> bool:
    (ny, nx), size = table.shape[-2:], abs(table).reshape(-1, *table.shape[-2:])[0]
    y, x = ny // 2, nx // 2
    around = size[np.ix_([y - ny // 8, y + ny // 8], [x - nx // 8, x + nx // 8])]
    return bool(
        size[y - 1 : y + 2, x - 1 : x + 2].max() > _PEAK * around.max() + size[:2, :2].max()
    )


@dataclass(frozen=True)
class FourierOption(Marker):
    """Marks an option as a table on a map's :class:`FourierGrid`: an array, or a file's name.

    The file is a FITS image or a NumPy ``.npy``, and needs no coordinates.

    Parameters
    ----------
    is_power
        Whether it is in uK^2 sr. Another unit that an array or a card BUNIT states is converted.

    Examples
    --------
    >>> from typing import Annotated
    >>> from cmbframe.interfaces import Options
    >>> class Window(Options):
    ...     table: Annotated[Array, FourierOption()]
    >>> Window(table=np.ones((4, 6))).table.shape
    (4, 6)
    """

    is_power: bool = False

    def _validate(self, value: Any, info: ValidationInfo) -> Array:
        if isinstance(value, str | Path):
            files = files_of(info)
            path = files.path(value) if files else existing_file(Path(value).expanduser())
            value = self._read(path)
            if files:
                files.note(path, f"2-D table of shape {value.shape}, with l = 0 first")
        table = as_array(value, "it", "uK^2" if self.is_power else None)
        if table.ndim not in (2, 3) or not table.size or not np.isfinite(table).all():
            raise InputError(
                f"must be a 2-D table of finite numbers, but has shape {table.shape} and "
                f"{np.count_nonzero(~np.isfinite(table))} values that are not"
            )
        return table

    def _read(self, path: Path) -> Array:
        from astropy.io import fits  # it is slow to import

        try:
            if path.suffix == ".npy":
                return as_array(np.load(path), str(path))
            values, header = fits.getdata(path, header=True, memmap=False)
            table = as_array(values, str(path))
        except (OSError, ValueError, IndexError, TypeError, EOFError) as error:
            raise InputError(f"{path}: is no FITS image or .npy of numbers ({error})") from None
        unit = re.sub(r"[ .*]*(sr|rad\^?2)$", "", str(header.get("BUNIT", "")).strip())
        return table * to_microkelvin(unit, 2) if self.is_power and is_stated(unit) else table
