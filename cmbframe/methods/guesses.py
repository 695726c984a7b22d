"""The paper's two first guesses at the spectrum."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.complete import CompleteData
from cmbframe.linalg.matrices import error_bars
from cmbframe.model.model import Model


def data_minus_noise(model: Model, data: Array, rng: np.random.Generator) -> Array:
    """The power of the masked data, less that of one noise simulation (section 3).

    One simulated sky calibrates the mask, the beam and the weights. The result is kept above a
    tenth of its error bar, because EM cannot leave zero.
    """
    system, family = model.system(), model.parameters
    derivatives, size = family.derivatives(family.start), model.modes.size

    def power(samples: Array) -> Array:
        modes = (system.response.T @ (system.weight @ samples))[:size].reshape(model.modes.shape)
        return np.array([d.form(modes, modes) for d in derivatives])

    noise = system.noise_root @ rng.standard_normal(system.noise_root.shape[1])
    sky = system.response @ (system.root @ rng.standard_normal(system.root.shape[1]))
    guess = family.start * (power(data) - power(noise)) / power(sky)
    error = error_bars(ApproximateFisher(model, family.start).fisher)
    return np.clip(guess, family.lower + 0.1 * np.minimum(error, 1), family.upper)


def flat_spectrum(model: Model, rng: np.random.Generator) -> Array:
    """The flat spectrum of the noise, times a random number between 0 and 1 (figure 2).

    It is returned as the parameters that best describe a sky of that power.
    """
    observation = max(model.observations, key=lambda observation: observation.data.size)
    level = np.mean(
        1 / (observation.depth / observation.geometry.pixel_area)[observation.depth > 0]
    )
    complete = CompleteData(model.parameters, model.parameters.start)
    amplitude = np.full(model.modes.ell.size, np.sqrt(level * (1 - rng.random())))
    skies = [np.outer(field, amplitude).ravel() for field in np.eye(len(model.modes.fields))]
    return complete.maximise(np.sum([complete.statistic(sky) for sky in skies], axis=0))
