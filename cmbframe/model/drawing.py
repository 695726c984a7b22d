"""Mock samples from a linear model."""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.interfaces import System


def draw_data(system: System, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the modes of all sky components, and the samples that they and the noise give."""
    sky = system.root @ rng.standard_normal(system.root.shape[1])
    noise = system.noise_root @ rng.standard_normal(system.noise_root.shape[1])
    return sky, system.response @ sky + noise
