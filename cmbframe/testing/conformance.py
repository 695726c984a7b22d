"""The laws of each interface."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import (
    Beam,
    Density,
    Foreground,
    Geometry,
    Linear,
    Noise,
    Samples,
    Scan,
    SkyPrior,
)
from cmbframe.testing.geometry import check_geometry
from cmbframe.testing.laws import check_operator, require, require_close

__all__ = [
    "check_beam",
    "check_foreground",
    "check_geometry",
    "check_noise",
    "check_operator",
    "check_scan",
    "require",
    "require_close",
]


def check_beam(beam: Beam, lmax: int) -> None:
    """The transfer function is finite, and a continuous function of each multipole alone.

    Examples
    --------
    >>> from cmbframe_beams import GaussianBeam
    >>> check_beam(GaussianBeam(fwhm_arcmin=60), lmax=100)
    """
    ell = np.arange(lmax + 1.0)
    for field in "TEB":
        argument = ell.copy()
        table = beam.transfer(argument, field)
        require(np.array_equal(argument, ell), "transfer must leave its argument alone")
        require(table.shape == ell.shape, "transfer must give one value for each multipole")
        require(np.isfinite(table).all(), "the transfer function must be finite")
        pieces = [beam.transfer(ell[k::2], field) for k in (0, 1)]
        law = "b_l must not depend on which other multipoles are asked for"
        require_close(np.concatenate(pieces), np.concatenate([table[::2], table[1::2]]), law, 1e-6)
        law = "b_l must be continuous, as the flat sky's multipoles are not integers"
        require_close(beam.transfer(ell[1:] - 1e-7, field), table[1:], law, 1e-5)
        rows = ell[: ell.size // 2 * 2].reshape(2, -1)
        law = "transfer must take multipoles of any shape"
        require_close(beam.transfer(rows, field), table[: rows.size].reshape(2, -1), law, 1e-6)
        moments = beam.moments(ell, field)
        require(moments.shape[1:] == ell.shape, "moments must have the shape (k, l)")
        require(np.isfinite(moments).all(), "the moments must be finite")
        require_close(moments[0], table, "the moment k = 0 must be the transfer function", 1e-6)


def check_noise(
    noise: Noise, samples: Samples, rng: np.random.Generator, precision: float = 1e-8
) -> None:
    """``N`` is positive definite, has the inverse and root given, and is marginalised by a mask.

    Examples
    --------
    >>> from cmbframe.interfaces import Samples
    >>> from cmbframe_noise import WhiteNoise
    >>> check_noise(WhiteNoise(rms=2), Samples(np.ones(5, bool)), np.random.default_rng(0))
    """
    unobserved = noise.unobserved(samples)
    require(unobserved.shape == samples.observed.shape, "unobserved must flag every sample")
    samples = replace(samples, observed=samples.observed & ~unobserved)
    size, covariance = int(samples.observed.sum()), noise.covariance(samples)
    forward, inverse = (Linear((size, size), f) for f in (covariance.apply, covariance.solve))
    for operator in (forward, inverse, covariance.root):
        check_operator(operator, rng, precision)
    matrix, root = forward.as_matrix(), covariance.root.as_matrix()
    require(np.all(np.linalg.eigvalsh(matrix) > 0), "the covariance must be positive definite")
    require_close(inverse.as_matrix() @ matrix, np.eye(size), "solve must invert apply", precision)
    require_close(root @ root.T, matrix, "root root^T must be the covariance", precision)
    variance = covariance.variance
    require(variance.shape == (size,) and np.all(variance > 0), "each sample needs a variance")
    # A few samples of coloured noise may be uncorrelated too, and lie above its white level.
    if size >= 10 and not np.count_nonzero(matrix - np.diag(np.diag(matrix))):
        require_close(variance, np.diag(matrix), "variance must be N's diagonal", precision)

    fewer = replace(samples, observed=samples.observed & (rng.random(unobserved.shape) < 0.7))
    kept = fewer.observed[samples.observed]
    part = Linear((int(kept.sum()),) * 2, noise.covariance(fewer).solve).as_matrix()
    law = "masking samples must delete their rows of N, not of its inverse"
    require_close(part @ matrix[np.ix_(kept, kept)], np.eye(kept.sum()), law, precision)


def check_scan(scan: Scan, duration_s: float = 86400.0) -> None:
    """The angles are in radians and in range, and depend on the time alone.

    Examples
    --------
    >>> from cmbframe_scans import PlanckScan
    >>> check_scan(PlanckScan())
    """
    time = np.linspace(0, duration_s, 1001)
    argument = time.copy()
    pointing = scan.pointing(argument)
    require(np.array_equal(argument, time), "pointing must leave its argument alone")
    for name, angle in zip(pointing._fields, pointing, strict=False):
        require(np.shape(angle) == time.shape, f"{name} must have one value for each time")
        require(np.isfinite(angle).all(), f"{name} must be finite")
        keeps_turning = np.ptp(angle) > 2 * np.pi and abs(np.corrcoef(time, angle)[0, 1]) > 0.95
        law = f"{name} must be in radians, and within two turns of zero unless it keeps turning"
        require(keeps_turning or abs(angle).max() <= 4 * np.pi, law)
    in_range = np.all((pointing.theta >= 0) & (pointing.theta <= np.pi))
    require(in_range, "theta must be a colatitude in radians, from 0 to pi")
    law = "the pointing at a time must not depend on which other times are asked for"
    later: Array = np.exp(1j * np.array(scan.pointing(time[400::3])[:3]))
    require_close(later, np.exp(1j * np.array(pointing[:3]))[:, 400::3], law)


def check_foreground(foreground: Foreground, geometry: Geometry, rng: np.random.Generator) -> None:
    """The prior's root matches its stated power, and emission and templates are well formed.

    Examples
    --------
    >>> from cmbframe_healpix import Healpix
    >>> from cmbframe_foregrounds import Template
    >>> stripes, sky = Template(map=np.arange(12.0)), Healpix(nside=1, lmax=2)
    >>> check_foreground(stripes, sky, np.random.default_rng(0))
    """
    prior, templates = foreground.prior(geometry), foreground.templates(geometry)
    density, skies = foreground.density(geometry), foreground.sky_templates(geometry)
    sets = foreground.template_set(geometry) or foreground.sky_template_set(geometry)
    law = "a foreground must give a prior or a template"
    require(prior or density or templates or skies or sets, law)
    require(all(s.shape == (geometry.modes.size,) for s in skies.values()), "skies must be modes")
    if density is not None:
        _check_density(density, geometry.n_pixels, rng)
    whole = Samples(np.ones((len(geometry.stokes), geometry.n_pixels), bool), geometry)
    for name, pattern in templates.items():
        require(np.nansum(abs(whole.arrange(pattern, name))) > 0, f"the template {name} is empty")
    _check_emission(foreground)
    if prior is not None:
        _check_prior(prior, geometry, rng)


def _check_emission(foreground: Foreground) -> None:
    frequency = np.array([30.0, 100.0, 353.0])
    emission = foreground.emission(frequency)
    require(emission.shape == (3,) and np.isfinite(emission).all(), "emission must be finite")
    law = "emission must not depend on which other frequencies are asked for"
    require_close(foreground.emission(frequency[1:2]), emission[1:2], law)


def _check_prior(prior: SkyPrior, geometry: Geometry, rng: np.random.Generator) -> None:
    require(prior.root.shape[0] == geometry.modes.size, "the prior's root must give sky modes")
    check_operator(prior.root, rng)
    root = prior.root.as_matrix().reshape(len(geometry.fields), -1)
    found = root @ root.T
    allowed = 0.25 * np.sqrt(np.outer(np.diag(found), np.diag(found))) + 1e-12 * found.max()
    # A component that is drawn on the grid has only each mode's share of its power.
    stated = (np.sum(prior.power.blocks * share, axis=2) for share in (1, geometry.modes.share))
    law = "the prior's power must be its root's, in each field and between fields"
    require(any(np.all(abs(total - found) <= allowed) for total in stated), law)


def _check_density(density: Density, size: int, rng: np.random.Generator) -> None:
    require(density.start.shape == (size,), "a density's start must be a grid")
    scale = abs(density.start) if density.positive else 1 + abs(density.start)
    field = density.start + scale * rng.uniform(-0.5, 0.5, size)
    step = 1e-6 * scale * rng.standard_normal(size)
    slope = (density.log_density(field + step) - density.log_density(field - step)) / 2
    terms = density.gradient(field) * step
    law = "the gradient must be that of the log density"
    require(abs(terms.sum() - slope) <= 1e-4 * np.linalg.norm(terms), law)
