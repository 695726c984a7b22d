"""Whether spectra look like the CMB's, as a check on their form and unit."""

from collections.abc import Mapping

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.units import T_CMB

# The range in uK^2 of the highest D_l at l <= 1000. It is far wider than any cosmology, yet the
# factor of a million between uK^2 and mK^2 takes the CMB out of it.
_PLAUSIBLE_PEAK = {"TT": (5e-2, 1e8), "EE": (1e-4, 1e4), "BB": (2e-7, 1e4)}

DEFLECTION = "[L(L+1)]^2 C_L / 2 pi"
"""The usual form of the lensing potential's spectrum."""


def dl_per_cl(lmax: int) -> Array:
    """``l (l + 1) / 2 pi``, from l = 0."""
    ell = np.arange(lmax + 1.0)
    return np.asarray(ell * (ell + 1) / (2 * np.pi))


def wrong_slope(cl: Mapping[str, Array], *, too_steep: bool) -> tuple[str, float] | None:
    """The name and index of a D_l that rises as if D_l were taken for C_l, or falls as if reversed.

    That error tilts D_l by l^2, which no cosmology does. TT's D_l is nearly flat up to l = 100, for
    scalars and tensors alike. The scalars' EE goes roughly as l^1.3 up to l = 1000, and that of
    tensors, whose BB is as large, is flat.
    """
    name = next((name for name in ("TT", "EE") if name in cl and cl[name].any()), None)
    if name is None:
        return None
    dl = _low_dl(cl[name])
    ell = np.unique(np.geomspace(2, 1000, 40).astype(int))
    ell = ell[ell < len(dl)]
    ell = ell[(dl[ell] > 0) & np.isfinite(dl[ell])]
    if len(ell) < (4 if name == "TT" else 35):  # at low l, EE is all reionisation bump
        return None
    if name == "TT" and np.sum(ell <= 100) >= 10:
        ell = ell[ell <= 100]
    slope = float(np.polyfit(np.log(ell), np.log(dl[ell]), 1)[0])
    has_b_modes = "BB" in cl and _low_dl(cl["BB"]).sum() > 0.3 * dl.sum()
    tilt = slope - (0.0 if name == "TT" or has_b_modes else 1.3)
    return (name, slope) if (tilt if too_steep else -tilt) > 1.3 else None


def potential_cl(values: Array) -> tuple[Array, str]:
    """The lensing potential's C_L from a column that starts at L = 0, and the form it was in.

    Codes use one label for forms that differ by L^2 or by 1e13, so the column's shape tells them
    apart: from L = 10 to 200, ``[L (L + 1)]^2 C_L`` is nearly flat.
    """
    ell = np.arange(values.size, dtype=np.float64)
    known = np.flatnonzero((ell >= 5) & (ell <= 200) & (values > 0))
    slope = np.polyfit(np.log(known), np.log(values[known]), 1)[0] if known.size > 10 else 0
    if slope < -3:
        return values, "C_L"
    if slope < -1:  # CLASS
        factor, form = dl_per_cl(values.size - 1), "L(L+1) C_L / 2 pi"
    elif values.max() > 1:  # CAMB's scalCls
        factor, form = ell**4 * (1e6 * T_CMB) ** 2, "L^4 C_L in uK^2"
    else:
        factor, form = (ell * (ell + 1)) ** 2 / (2 * np.pi), DEFLECTION
    return np.divide(values, factor, out=np.zeros(values.size), where=ell > 0), form


def implausible_level(cl: Mapping[str, Array]) -> str | None:
    """A complaint, if the first auto spectrum with any power is far from the CMB's in uK^2."""
    for name, (least, most) in _PLAUSIBLE_PEAK.items():
        if name in cl and cl[name][2:1001].any():
            peak = np.fmax.reduce(abs(_low_dl(cl[name])[2:]))
            if peak <= least or peak >= most:
                return f"{name} peaks at D_l = {peak:.3g} uK^2, orders of magnitude from the CMB"
            break
    return None


def is_power_law(cl: Array) -> bool:
    """Whether a spectrum is exactly a power law where it is not zero, with at most one break."""
    ell = 2 + np.flatnonzero(np.isfinite(cl[2:]) & (cl[2:] != 0))
    slopes = np.diff(np.log(abs(cl[ell]))) / np.diff(np.log(ell))
    return bool(np.sum(abs(np.diff(slopes)) > 1e-8) <= 2)


def _low_dl(cl: Array) -> Array:
    return cl[:1001] * dl_per_cl(len(cl[:1001]) - 1)
