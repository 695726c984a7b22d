"""Which modes describe a patch: the sphere's, or a plane's where their error is small."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from cmbframe.errors import InputError
from cmbframe.interfaces import Array, Pointing
from cmbframe.sphere.patch.bases import Basis, Harmonics
from cmbframe.sphere.patch.grid import MARGIN
from cmbframe.sphere.patch.projection import Projection
from cmbframe.sphere.patch.tangent import PlaneWaves, Tangent
from cmbframe.sphere.patch.wedge import Wedge

Bases: TypeAlias = Callable[[int], Basis]
"""Modes of one kind, up to any band limit."""

TOLERANCE = 0.1
"""The error of a band power, in standard deviations, up to which a plane may stand in."""

# These three can move a result: for a sky outside their range, a plane may be chosen whose error is
# above the tolerance. The model then still warns, from its own spectra (`approx.flatness`).
_FIRST_ORDER = {False: 55, True: 105}
"""Standard deviations for each unit of shear, without and with polarisation. They were measured
against dense likelihoods, in temperature 1e8 times above the noise, and in the band of EE that
holds the reionisation bump."""
_SLOPE = 16  # the rms of d ln(C_l b_l^2) / d ln l over the modes with signal
_E_OVER_B = ((1500, 300), (10_000, 30))  # EE over BB and noise: its rms up to each multipole

# So can these two, as the period moves one sky's estimate either way from the exact likelihood's.
# For periods of 2, 4 and 8 times the map's length, the rms distance is 0.18, 0.06 and 0.02 sigma in
# the plane, and 0.10, 0.05 and 0.04 in a wedge. That is for bands two fundamental modes wide on 16
# by 16 pixels (`DenseBands.departure` in tests/patches.py), and falls as the root of their width.
_MODES = 200_000  # a small patch lengthens its period until it has this many
_PERIODS = (2, 12)  # the least and the most, over the map's length

# These choose by cost among modes that all meet the bounds above.
_CHEAP, _AFFORDABLE = 300, 1500  # band limits for the whole sphere, and for a wedge of it


class Outline:
    """A map's size, centre and shape.

    Attributes
    ----------
    shear
        The root mean square, over the map, of the shear of the equal-area plane about its centre.
    unevenness
        The root mean square departure of a pixel's sides from their mean, over their length.
    """

    def __init__(self, projection: Projection, shape: tuple[int, int]) -> None:
        pixels, _ = projection.sample(shape, 33)
        area, directions = pixels.area, pixels.pointing().directions()
        x, y, z = centre = area @ directions
        self.area = float(area.mean()) * shape[0] * shape[1]
        self.nyquist = np.pi / float(np.sqrt(np.median(area)))
        frame = Tangent(float(np.arctan2(np.hypot(x, y), z)), float(np.arctan2(y, x)), 0)
        axes = frame.project(pixels.pointing()._replace(psi=pixels.grid_angle))[1]
        self.tangent = replace(frame, psi=float(axes[np.argmax(directions @ centre)]))
        radius = self.tangent.local(pixels.pointing()).theta
        self.shear = float(np.sqrt(np.average(np.log(np.cos(radius / 2)) ** 2, weights=area)))
        sides = pixels.turned(self.tangent.project(pixels.pointing())[1])
        self.unevenness = float(np.sqrt(sides.var(axis=0).sum() / np.square(sides).mean(0).sum()))
        edges = np.meshgrid(*(np.linspace(-0.5, side - 0.5, 33) for side in shape))
        rim = projection.places(edges[0].ravel(), edges[1].ravel())
        both = rim.select(rim.valid).pointing(), pixels.pointing()
        self._points = Pointing(*np.concatenate(both, axis=1))

    def choose(self, representation: str, lmax: int, goes_on: bool, polarised: bool) -> Bases:
        """The modes for an analysis up to ``lmax``, of a sky that may go on above it."""
        reach = max(lmax, min(2 * self.nyquist, 10_000)) if goes_on else lmax
        modes = _MODES * min((reach / lmax) ** 2, 3)
        if representation == "auto" and reach > _CHEAP:
            # Where the sphere costs little more, the plane must be better than it need be.
            allowed = TOLERANCE if reach > _AFFORDABLE else TOLERANCE / 4
            representation = "plane" if self.plane_error(lmax, polarised) < allowed else "sphere"
        if representation == "plane":
            return self._plane(reach, modes)
        return Harmonics if reach <= _CHEAP else self._sphere(reach, 2 * modes)

    def plane_error(self, lmax: int, polarised: bool) -> float:
        """A bound on how far the plane's shear moves any band power, in standard deviations.

        Shear ``g`` changes a mode's power by ``n g cos(2 angle)``, for the spectral slope n, and
        turns the share ``2 g^2`` of E into B. The first order averages out in a band of many
        modes. The second does not, and counts for most in one band of all N modes.
        """

        def root_count(top: float) -> float:
            top = min(top, lmax, 1.5 * self.nyquist)
            return float(top * np.sqrt(self.area / (8 * np.pi)))  # sqrt(N / 2)

        first = _FIRST_ORDER[polarised] * self.shear
        second = [(_SLOPE / 2) ** 2 * root_count(10_000)]
        second += [2 * ratio * root_count(top) for top, ratio in _E_OVER_B if polarised]
        return float(np.hypot(first, max(second) * self.shear**2))

    def _plane(self, reach: float, modes: float) -> Bases:
        box, sides = _box(self.tangent.project(self._points)[0])
        if sides.max() > 1.5:
            raise InputError('representation: the map is too wide for a plane; use "sphere"')
        period = sides * np.clip(np.sqrt(4 * np.pi * modes / sides.prod()) / reach, *_PERIODS)
        return partial(PlaneWaves, tangent=self.tangent, box=box, period=period)

    def _sphere(self, reach: float, modes: float) -> Bases:
        """The wedge that is narrowest, if the map keeps clear of its poles."""
        best: Bases = Harmonics
        narrowest = np.inf
        for turn in (0, np.pi / 2):
            tangent = replace(self.tangent, psi=self.tangent.psi + turn)
            box, (_, width) = _box(np.column_stack(tangent.equatorial(self._points)[:2]))
            if abs(box[:, 0] - np.pi / 2).max() < 1.2 and width < narrowest:
                stride = max(int(min(reach**2 / modes, 2 * np.pi / (_PERIODS[0] * width))), 1)
                best, narrowest = partial(Wedge, tangent=tangent, box=box, stride=stride), width
        return best


def _box(positions: Array) -> tuple[Array, Array]:
    """The corners of a rectangle round some points and their margin; and its sides without that."""
    corners = np.array([positions.min(axis=0), positions.max(axis=0)])
    sides = corners[1] - corners[0]
    return corners + np.outer([-MARGIN, MARGIN], sides), sides
