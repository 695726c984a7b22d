"""The laws of a distortion."""

import numpy as np

from cmbframe.interfaces import Distortion, Geometry
from cmbframe.model.instrument.channel import MapChannel
from cmbframe.model.model import Model
from cmbframe.model.spectra.bandpowers import BandPowers
from cmbframe.testing.conformance import check_operator, require, require_close


def check_distortion(
    distortion: Distortion, geometry: Geometry, rng: np.random.Generator, precision: float = 1e-5
) -> None:
    """``D`` maps modes to modes with a true adjoint, does not alias, and can be fitted.

    Parameters
    ----------
    distortion
        Each option in its ``fit`` must change the operator, and do so smoothly. The gradient
        in an unknown field must match finite differences.
    geometry
        A small one.
    rng
        For the skies on which the operator is tried.
    precision
        How closely the modes up to ``lmax`` must agree with those of a geometry that has more.

    Raises
    ------
    AssertionError
        With the law that was broken.

    Examples
    --------
    >>> from cmbframe_distortions import Rotation
    >>> from cmbframe_healpix import Healpix
    >>> sky = Healpix(nside=2, lmax=4, stokes="QU")
    >>> check_distortion(Rotation(angle_deg=3, fit=["angle_deg"]), sky, np.random.default_rng(0))
    """
    operator, size = distortion.operator(geometry), geometry.modes.size
    require(operator.shape == (size, size), "a distortion must map the modes to the same modes")
    check_operator(operator, rng)
    sky = rng.standard_normal(size)
    law = "a distortion must depend on its options and the geometry alone"
    require_close(distortion.replace().operator(geometry) @ sky, operator @ sky, law)
    spread = distortion.spread(geometry)
    require(spread >= 0 and spread == int(spread), "spread must be a whole number, at least 0")
    _check_aliasing(distortion, geometry, rng, precision)
    for name in distortion.fit:
        _check_smooth(distortion, name, geometry, rng)
    if distortion.has_unknown_field:
        require_close(operator @ sky, sky, "with an unknown field, `operator` must be the identity")
        _check_gradient(distortion, geometry, rng)


def _check_gradient(distortion: Distortion, geometry: Geometry, rng: np.random.Generator) -> None:
    """Against a finite difference about a typical field, in a model with little noise."""
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 0}, {"kind": "white", "rms": 1e-6}
    channel = MapChannel.model_validate({"beam": beam, "noise": noise})
    spectrum = BandPowers(bands=(2, geometry.lmax + 1))
    unknown = Model(geometry, channel, spectrum, distortions=[distortion]).unknown_field
    assert unknown is not None
    field, step = unknown.draw(rng), 1e-3 * unknown.draw(rng)
    sky = rng.standard_normal(unknown.experiment.geometry.modes.size)
    check_operator(unknown.operator(field), rng)
    require_close(
        unknown.operator(0 * field) @ sky, sky, "a field of zero must change nothing", 1e-3
    )
    change = (unknown.operator(field + step) @ sky - unknown.operator(field - step) @ sky) / 2
    require(change.any(), "the unknown field must change the operator")
    slope = unknown.gradient(field, sky, change) @ step / (change @ change)
    require(
        abs(slope - 1) < 0.01, f"`gradient` is {slope:.3g} times the operator's finite difference"
    )


def _check_aliasing(
    distortion: Distortion, geometry: Geometry, rng: np.random.Generator, precision: float
) -> None:
    """Its matrix element between two modes is the same whatever other modes there are."""
    wider = geometry.extended(geometry.lmax + max(4, geometry.lmax // 2))
    shared = wider.modes.ell <= geometry.lmax
    if not np.array_equal(wider.modes.ell[shared], geometry.modes.ell):
        return  # the two orders of the modes cannot be matched
    sky = np.zeros(wider.modes.shape)
    # Modes that reach beyond the grid are not band-limited on it.
    sky[:, shared] = rng.standard_normal(geometry.modes.shape) * (geometry.modes.share == 1)
    expected = (distortion.operator(wider) @ sky.ravel()).reshape(sky.shape)[:, shared]
    found = distortion.operator(geometry) @ sky[:, shared].ravel()
    law = "the distorted modes must not depend on lmax; does a coarse grid alias them?"
    require_close(found, expected.ravel(), law, precision)


def _check_smooth(
    distortion: Distortion, name: str, geometry: Geometry, rng: np.random.Generator
) -> None:
    """Finite differences, which the methods rely on, agree between two steps."""
    value = getattr(distortion, name, None)
    require(isinstance(value, int | float), f"{name} is in `fit`, so it must be a numeric option")
    assert value is not None
    sky = rng.standard_normal(geometry.modes.size)
    centre, step = distortion.operator(geometry) @ sky, 1e-5 * (abs(value) or 1)
    try:
        distortion.replace(**{name: value + 2 * step})
    except ValueError:  # at its upper bound
        step = -step
    near, far = (
        (distortion.replace(**{name: value + k * step}).operator(geometry) @ sky - centre) / k
        for k in (1, 2)
    )
    require(far.any(), f"{name} is in `fit`, so it must change the operator")
    require_close(near, far, f"the operator must be a smooth function of {name}", 1e-2)
