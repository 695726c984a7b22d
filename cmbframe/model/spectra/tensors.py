"""The tensor part of a table for r = 1, which may have been published with the scalars added."""

from collections.abc import Mapping

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe.errors import InputError, warn
from cmbframe.model.spectra.spectrum import SPECTRA, built_in, lcdm


def tensors_alone(table: dict[str, Array], start: Mapping[str, Array]) -> dict[str, Array]:
    """``table``, less ``start`` if it holds those scalars too. Other scalars are refused."""
    mixed = [name for name in ("TT", "EE", "BB") if name in table and _has_scalars(name, table)]
    if not mixed:
        return table
    left = {}
    for name in filter(table.__contains__, SPECTRA):
        cl, scalars = table[name], start.get(name, np.zeros(table[name].size))
        left[name] = cl[: scalars.size] - scalars[: cl.size] if cl.any() else cl
    for name in mixed:
        ell = _where_scalars_dominate(name, left[name].size)
        usual = built_in("tensor.txt")[name][ell]
        allowed = 0.5 * usual + 1e-3 * lcdm()[name][ell]  # for another tilt, and for rounding
        if not ell.size or np.median(abs(left[name][ell] - usual) / allowed) > 1:
            raise InputError(
                f"its {name} holds scalars too, and they are not those of `start`, or r is not 1; "
                "give the tensors alone (CAMB's tensCls), or this cosmology at r = 0 as `start`"
            )
    warn("tensor: the table holds the scalars of `start` too, so they have been subtracted")
    return left


def _has_scalars(name: str, table: Mapping[str, Array]) -> bool:
    ell = _where_scalars_dominate(name, table[name].size)
    return bool(ell.size and 0.8 < np.median(table[name][ell] / lcdm()[name][ell]) < 1.8)


def _where_scalars_dominate(name: str, size: int) -> Indices:
    """The upper half of the multipoles at which tensors of r = 1 are under 2/3 of the scalars."""
    tensors = built_in("tensor.txt")[name][:size]
    ell = np.flatnonzero(1.5 * tensors < lcdm()[name][: tensors.size])
    return ell[ell.size // 2 :]
