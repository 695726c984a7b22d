"""What is left of each channel once the sky is fitted: template amplitudes and residuals."""

import re

import numpy as np
import xarray as xr

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import labelled
from cmbframe.interfaces import Observation
from cmbframe.likelihood.describe.amplitudes import template_amplitudes
from cmbframe.linalg.operator import split
from cmbframe.model.sky.maps import stokes_coordinate
from cmbframe.runtime.run import Run


def describe_channels(
    run: Run,
    theta: Array,
    misfit: Array,
    template_errors: bool | None = None,
    weighted: Array | None = None,
) -> dict[str, xr.Dataset]:
    """The groups ``channels`` and ``residuals/NAME``, given the data less the posterior mean sky.

    Templates are linear in the sky, so fitting them to what it leaves gives their posterior mean.
    ``weighted`` is the misfit under the noise's weight, if a solve has already found that.
    """
    model = run.model
    sizes = [one.data.size for one in model.observations]
    left, known = split(misfit, sizes), None if weighted is None else split(weighted, sizes)
    channels = xr.Dataset(coords={"channel": labelled("channel", model.channel_names, "channel")})
    residuals, chi2 = {}, []
    observations = model.observations if known is None else model.system(theta).observations
    for j, node in enumerate(node_names(model.channel_names)):
        observation = observations[j]
        own = observation.weigh(left[j]) if known is None else known[j]
        chi2.append(observation.project(left[j]) @ own)
        if not observation.is_reduced:
            own = observation.noise.apply(own)
            residuals[f"residuals/{node}"] = _laid_out(observation, own)
    counts = [observation.count for observation in model.observations]
    channels["chi2"] = labelled("channel", chi2, "chi-square of the residual under the noise alone")
    channels["samples"] = labelled("channel", counts, "observed samples")
    templates = template_amplitudes(run, theta, left, template_errors)
    return {"channels": channels.assign(templates), **residuals}


def node_names(names: list[str]) -> list[str]:
    """A distinct group for each channel. Only a name that would be a path in the tree changes."""
    nodes: list[str] = []
    for name in names:
        node = re.sub(r"/|^\.|\x00", "_", name)
        while node != name and node in (*names, *nodes):
            node += "_"
        nodes.append(node)
    return nodes


def _laid_out(observation: Observation, residual: Array) -> xr.Dataset:
    """A residual as maps or a time stream, with NaN where there are no data."""
    values = np.full(observation.samples.observed.shape, np.nan)
    values[observation.samples.observed] = residual
    long_name = "data less the posterior mean of sky and templates"
    if observation.pixels is None:
        return xr.Dataset(
            {"residual": labelled(("detector", "time")[-values.ndim :], values, long_name, "uK")}
        )
    geometry = observation.geometry
    maps = labelled(("stokes", *geometry.dims), geometry.to_map(values), long_name, "uK")
    return xr.Dataset({"residual": maps}, {"stokes": stokes_coordinate(geometry)})
