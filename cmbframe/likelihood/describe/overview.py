"""What the report needs of the model: where the data lie, and two more kinds of spectra."""

import numpy as np
import xarray as xr
from scipy import spatial

from cmbframe._utils.arrays import Array, Flags, Indices
from cmbframe._utils.labels import Groups, labelled
from cmbframe.interfaces import Geometry, Observation, same_grid
from cmbframe.likelihood.describe.channels import node_names
from cmbframe.model.model import Model
from cmbframe.runtime.run import Run

_MOST_LOCATED = 1 << 18  # pixels of each of two grids that are matched; a figure shows no more
_BANDS = 30
_LEAST_MODES = 30  # in a band of a residual's spectrum
_NOISE_MODES = 50_000  # of all the draws of the noise together
_MOST_DRAWS = 8


def overview(run: Run, theta: Array, groups: Groups) -> Groups:
    """The groups ``coverage``, ``foregrounds`` and ``residual_power``, where each applies.

    ``theta`` is the method's estimate. The spectra are left out if it has none.
    """
    model, found = run.model, {}
    if "maps" in groups:
        found["coverage"] = _coverage(model)
    if "estimate" in groups and model.parameters.allows(theta):
        if model.others.gaussian:
            found["foregrounds"] = _foregrounds(model, theta)
        if power := _residual_power(run, theta, groups):
            found["residual_power"] = power
    return found


def _coverage(model: Model) -> xr.Dataset:
    sky, seen = model.sky_geometry, np.zeros(model.sky_geometry.n_pixels, bool)
    grids: list[tuple[Geometry, Flags]] = []
    for observation in model.observations:
        grid, flags = observation.geometry, np.asarray(observation.depth.any(axis=0))
        if (known := next((f for other, f in grids if same_grid(grid, other)), None)) is None:
            grids.append((grid, flags))
        else:
            known |= flags
    for grid, flags in grids:
        seen |= flags if same_grid(grid, sky) else _regridded(flags, grid, sky)
    values = np.asarray(sky.to_map(seen.astype(np.float32)), np.int8)
    return xr.Dataset({"observed": labelled(sky.dims, values, "1 where any channel has data")})


def _regridded(flags: Flags, grid: Geometry, sky: Geometry) -> Flags:
    """Those of another grid's nearest pixels. Both grids are first coarsened if they are large."""
    if sky.n_pixels > _MOST_LOCATED and (coarser := sky.coarsened(2)) is not None:
        return np.append(_regridded(flags, grid, coarser[0]), False)[coarser[1]]
    if grid.n_pixels > _MOST_LOCATED and (coarser := grid.coarsened(2)) is not None:
        counts = np.bincount(coarser[1][flags] + 1, minlength=coarser[0].n_pixels + 1)[1:]
        return _regridded(counts >= 2, coarser[0], sky)
    theirs, ours = (geometry.positions(np.arange(geometry.n_pixels)) for geometry in (grid, sky))
    if theirs is None or ours is None or theirs.shape[1] != ours.shape[1]:
        return np.ones(sky.n_pixels, bool)
    if ours.shape[1] == 2:  # grids on one plane share a corner
        theirs = theirs + (np.sqrt(grid.pixel_area) - np.sqrt(sky.pixel_area)) / 2
    tree, reach = spatial.KDTree(theirs, balanced_tree=False), np.sqrt(np.max(grid.pixel_area))
    nearest = tree.query(ours, distance_upper_bound=1.1 * reach)[1]
    return np.asarray(np.append(flags, False)[nearest])


def _foregrounds(model: Model, theta: Array) -> xr.Dataset:
    """The Gaussian components' ``D_l``, the CMB first, at each multipole that has a mode."""
    ell, count = model.modes.ell, 1 + len(model.others.gaussian)
    kept = np.flatnonzero((ell >= 2) & (ell <= model.geometry.lmax))
    _, place = np.unique(ell[kept].astype(np.intp), return_inverse=True)
    modes, to_dl = np.bincount(place), ell[kept] * (ell[kept] + 1) / (2 * np.pi)
    group = xr.Dataset(
        coords={
            "component": labelled("component", model.components[:count], "sky component"),
            "spectrum": labelled("spectrum", [2 * f for f in model.modes.fields], "spectrum"),
            "ell": labelled("ell", np.bincount(place, ell[kept]) / modes, "multipole"),
            "channel": labelled("channel", model.channel_names, "channel"),
        }
    )
    for end, point in (("", theta), ("_start", model.parameters.start)):
        system, when = model.system(point), "at the start" if end else "at the estimate"
        powers = [prior.power.diagonal[:, kept] * to_dl for prior in system.priors[:count]]
        dl = [[np.bincount(place, row) / modes for row in power] for power in powers]
        group[f"dl{end}"] = labelled(
            ("component", "spectrum", "ell"), dl, f"l(l+1)C_l/2pi at the law's pivot {when}", "uK^2"
        )
        group[f"brightness{end}"] = labelled(
            ("channel", "component"), system.mixing[:, :count], f"mean frequency law {when}"
        )
    bands = [channel.frequency_weights() for channel in model.channels]
    frequency = [np.average(band[0], weights=band[1]) if band else np.nan for band in bands]
    group["frequency"] = labelled("channel", frequency, "mean frequency", "GHz")
    return group


def _residual_power(run: Run, theta: Array, groups: Groups) -> xr.Dataset | None:
    """The power of ``R^T N^-1 r`` over that of the same for draws of the noise.

    The ratio needs no correction for the beam, the mask, the depth or the filters.
    """
    model, nodes = run.model, [f"residuals/{n}" for n in node_names(run.model.channel_names)]
    if not all(node in groups for node in nodes):
        return None
    modes, area = model.modes, max(observation.area for observation in model.observations)
    whole = model.sky_geometry.n_pixels * np.mean(model.sky_geometry.pixel_area)
    share = np.where(modes.ell >= 2, min(area / whole, 1) * modes.share, 0.0)
    band = _bands(modes.ell, share)
    counts = np.bincount(band, share)
    draws = int(np.clip(_NOISE_MODES / counts.sum(), 1, _MOST_DRAWS))

    def power(observation: Observation, samples: Array) -> Array:
        weighted = observation.response.apply_adjoint(observation.weigh(samples))
        return np.array(
            [np.bincount(band, share * row**2) for row in weighted.reshape(modes.shape)]
        )

    ratios = []
    for node, seen in zip(nodes, model.system(theta).observations, strict=True):
        residual, root, rng = groups[node]["residual"].values, seen.noise.root, run.rng(node)
        residual = residual if seen.pixels is None else seen.geometry.to_grid(residual, np.nan)
        noises = (root @ rng.standard_normal(root.shape[1]) for _ in range(draws))
        noise = np.mean([power(seen, samples) for samples in noises], axis=0)
        ratios.append(power(seen, residual[seen.samples.observed]) / np.where(noise, noise, np.nan))
    dims, error = ("channel", "spectrum", "ell"), np.sqrt(2 * (1 + 1 / draws) / counts)
    return xr.Dataset(
        {
            "ratio": labelled(dims, ratios, "the residual's power over the noise's"),
            "scatter": labelled("ell", error, "rough scatter of that ratio for pure noise"),
        },
        {
            "channel": labelled("channel", model.channel_names, "channel"),
            "spectrum": labelled("spectrum", [2 * field for field in modes.fields], "spectrum"),
            "ell": labelled("ell", np.bincount(band, share * modes.ell) / counts, "multipole"),
        },
        {"lmax": model.geometry.lmax},
    )


def _bands(ell: Array, share: Array) -> Indices:
    """Each mode's band. They are of even width, unless that would leave too few modes in one."""
    whole = ell.astype(np.intp)
    up_to, width = np.cumsum(np.bincount(whole, share)), np.ceil(ell.max() / _BANDS)
    tops = [0]
    for top, count in enumerate(up_to):
        if (
            top - tops[-1] >= width
            and min(count - up_to[tops[-1]], up_to[-1] - count) >= _LEAST_MODES
        ):
            tops.append(top)
    return np.searchsorted(tops[1:], whole)
