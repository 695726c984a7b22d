"""The same solves with NIFTy's operators and conjugate gradients (``pip install nifty``)."""

from time import perf_counter

import nifty.cl as ift
import numpy as np

from cmbframe._utils.threads import available_threads


def time_nifty(model):
    """Iterations and seconds for one solve, averaged over the Wiener filter and a draw.

    NIFTy works in white modes with no preconditioner but the prior, and here gets the paper's
    diagonal too. It does not marginalise the offsets, which makes its task slightly easier.
    """
    ift.set_nthreads(available_threads())
    (seen,), system = model.observations, model.system()
    gain = np.sqrt(system.priors[0].power.diagonal[0]) * seen.transfer[0]
    response = synthesis(model.geometry, gain)
    modes, pixels = response.domain, response.target
    weight = seen.depth[0].reshape(pixels.shape)
    inverse_noise = ift.makeOp(ift.makeField(pixels, weight))
    precision = ift.SandwichOperator.make(response, inverse_noise) + ift.ScalingOperator(modes, 1.0)
    diagonal = 1 + on_grid(model.geometry, gain) ** 2 * weight.mean() / model.geometry.pixel_area
    preconditioner = ift.makeOp(ift.makeField(modes, 1 / diagonal))

    data, rng = np.zeros(pixels.shape), np.random.default_rng(0)
    data[weight > 0] = seen.data
    began, counts = perf_counter(), []
    for values, white in (
        (weight * data, np.zeros(modes.shape)),
        (np.sqrt(weight) * rng.standard_normal(pixels.shape), rng.standard_normal(modes.shape)),
    ):
        source = response.adjoint(ift.makeField(pixels, values)) + ift.makeField(modes, white)
        controller = ift.GradientNormController(tol_abs_gradnorm=0.1)
        energy = ift.QuadraticEnergy(ift.full(modes, 0.0), precision, source)
        ift.ConjugateGradient(controller)(energy, preconditioner)
        counts.append(controller._itcount)
    return np.mean(counts), (perf_counter() - began) / 2


def on_grid(geometry, values):
    """NIFTy's flat modes fill the whole Fourier grid. On the sphere they are cmbframe's."""
    if len(geometry.map_shape) == 1:
        return values
    grid = np.zeros(geometry.grid_shape)
    grid[geometry.in_band] = values
    return grid


def synthesis(geometry, gain):
    """From white modes to pixels. The factors undo NIFTy's volume conventions."""
    if len(geometry.map_shape) == 1:
        modes = ift.LMSpace(geometry.lmax)
        transform = ift.HarmonicTransformOperator(modes, ift.HPSpace(geometry.nside))
        factor = np.sqrt(4 * np.pi)
    else:
        modes = ift.RGSpace(geometry.grid_shape, geometry.pixel_radians).get_default_codomain()
        transform = ift.HarmonicTransformOperator(modes)
        factor = np.sqrt(geometry.n_pixels * geometry.pixel_area)
    return transform @ ift.makeOp(ift.makeField(modes, factor * on_grid(geometry, gain)))
