"""What the built-in distortions share: finding the surface, and reading a field on it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self, TypeAlias, TypeVar

import numpy as np
from pydantic import PrivateAttr, TypeAdapter, ValidationInfo, WrapValidator

from cmbframe import InputError
from cmbframe.interfaces import Array, Distortion, FileOption, Geometry, MapOption, Operator

from .alm import read_alm
from .lattice import lattice_of
from .plane import Plane
from .sphere import Sphere, is_sphere, lmax_of_alm
from .surface import Grid, ScalarField, Surface

_Kept = TypeVar("_Kept")


def _map_or_alm(value: Any, as_map: Callable[[Any], Array], info: ValidationInfo) -> Any:
    """A number, a real map, or complex a_lm; in a run file also the FITS file of either."""
    name = value.get("file") if isinstance(value, Mapping) else value
    if isinstance(name, str | Path) and info.context:
        path = TypeAdapter(Annotated[Path, FileOption()]).validate_python(
            name, context=info.context
        )
        if (alm := read_alm(path)) is not None:
            if isinstance(value, Mapping) and len(value) > 1:
                raise InputError("a file of a_lm takes no `column` or `unit`")
            value = alm
    elif isinstance(name, str | Path):
        raise InputError("expected an array, from cmbframe.read_map(...).values or healpy.read_alm")
    if isinstance(value, np.ndarray) and np.iscomplexobj(value):
        if value.ndim != 1:
            raise InputError(f"a_lm must be one row in healpy's layout, got shape {value.shape}")
        lmax_of_alm(value.size)
        array = np.array(value, complex)
        array.flags.writeable = False
    else:
        array = as_map(value)
    if not np.isfinite(array).all():
        raise InputError("must be finite everywhere, under the masks too")
    return array if array.ndim else float(array)


FieldOption: TypeAlias = Annotated[float | Array, MapOption(), WrapValidator(_map_or_alm)]


class OnSurface(Distortion):
    """A distortion that is computed point by point.

    A fit builds its operator again for every value of a parameter, so copies that differ only in
    numbers share what those numbers do not change.
    """

    _kept: dict[tuple[int, str], tuple[Geometry, Any]] = PrivateAttr(default_factory=dict)

    def replace(self, **changes: object) -> Self:
        copy = super().replace(**changes)
        if not any(isinstance(value, np.ndarray | list) for value in changes.values()):
            copy._kept = self._kept
        return copy

    def __getstate__(self) -> dict[Any, Any]:
        return super().__getstate__() | {"__pydantic_private__": {"_kept": {}}}

    def _once(self, geometry: Geometry, key: str, compute: Callable[[], _Kept]) -> _Kept:
        if (id(geometry), key) not in self._kept:  # holding the geometry keeps its id its own
            self._kept[id(geometry), key] = geometry, compute()
        found: _Kept = self._kept[id(geometry), key][1]
        return found

    def _surface(self, geometry: Geometry) -> Surface:
        return self._once(geometry, "surface", lambda: _surface_of(geometry))

    def _field(self, geometry: Geometry, option: str) -> ScalarField:
        surface = self._surface(geometry)
        return self._once(geometry, option, lambda: surface.field(getattr(self, option), option))

    def _converged(
        self,
        geometry: Geometry,
        build: Callable[[Grid, float], Operator],
        amplitude: float,
        accuracy: float,
    ) -> Operator:
        """``build(grid, amplitude)``, on a grid that reaches the accuracy.

        The grid changes only where the amplitude passes 1.3 times a power of 2, so that finite
        differences in the amplitude are smooth.
        """
        surface = self._surface(geometry)
        most = 1.3 * 2.0 ** np.ceil(np.log2(max(abs(amplitude), 1) / 1.3))

        def choose() -> Grid:
            least = self.spread(geometry) * 3 // 2
            return surface.grid_for(lambda grid: build(grid, most), least, accuracy)

        grid = self._once(geometry, f"grid {most} {accuracy}", choose)
        return surface.on_modes(build(grid, amplitude))


def _surface_of(geometry: Geometry) -> Surface:
    if is_sphere(geometry):
        return Sphere(geometry)
    if (lattice := lattice_of(geometry)) is not None:
        return Plane(geometry, lattice)
    raise InputError(
        f"the geometry {type(geometry).__name__} is neither a sphere, nor a plane whose "
        "`positions` form a regular lattice, so it cannot be distorted point by point; for "
        'kind = "wcs" or "car", set representation = "sphere"'
    )
