"""Whether the differences between maps of one sky agree with the noise model.

Free bands can absorb noise of the wrong shape, and leave a good chi-square. The sky cancels in a
difference, so nothing can hide there.
"""

import numpy as np
from scipy import special

from cmbframe._utils.arrays import Array
from cmbframe.errors import warn
from cmbframe.likelihood.differences import Differences
from cmbframe.model.model import Model

_SIMULATIONS = 12
_UNLIKELY = 1e-5  # nominal, for all bands together; so few simulations make it some times more
_MOST_SKY = 0.1  # the power that unlike beams may leave in a band that is tested, over the noise's


def check_differences(model: Model, theta: Array, data: Array, rng: np.random.Generator) -> None:
    """Warn if they do not, at the fitted parameters."""
    if message := contradiction(model, theta, data, rng):
        warn(message)


def contradiction(model: Model, theta: Array, data: Array, rng: np.random.Generator) -> str | None:
    """The worst disagreement in words, if there is any."""
    if len(model.channels) < 2 or model.fields:
        return None
    differences = Differences(model, theta, undeclared=True)
    if not differences.pairs:
        return None
    edges = np.unique([*differences.edges[:-2:3], differences.edges[0], differences.edges[-1]])

    def power(samples: Array) -> Array:
        return differences.band_means(differences.modes(samples) ** 2, edges)

    noise = np.array([power(differences.mocks.noise(rng)) for _ in range(_SIMULATIONS)])
    sky = np.mean([power(differences.mocks.sky(rng)) for _ in range(2)], axis=0)
    if not (tested := sky < _MOST_SKY * noise.mean(axis=0)).any():
        return None
    expected = np.where(tested, noise.mean(axis=0) + sky, 1)
    ratio = np.where(tested, power(data) / expected, 1)

    # A band's variance is 2 over its effective modes. All bands together tell what share of the
    # modes is effective; steep noise leaves one band fewer, which its own scatter shows.
    counts = np.histogram(differences.ell, edges)[0]
    own = noise.var(axis=0, ddof=1) / expected**2
    dof = 2 / np.maximum(own, np.mean((own * counts)[tested]) / counts)
    below = special.fdtr(dof, _SIMULATIONS * dof, ratio)
    chance = 2 * tested.sum() * np.minimum(below, special.fdtrc(dof, _SIMULATIONS * dof, ratio))
    pair, field, band = worst = np.unravel_index(chance.argmin(), chance.shape)
    if chance[worst] < _UNLIKELY:
        return (
            f"the difference {differences.names[pair]} contradicts the noise model: its "
            f"{2 * differences.fields[field]} power at l = {edges[band]}-{edges[band + 1] - 1} is "
            f"{ratio[worst]:.3g} times what that predicts, where 1 +- {np.sqrt(2 / dof[worst]):.1g}"
            " is expected, so the bands may be biased. Correct or fit the noise's shape, and check "
            'the beams and calibrations; or use the method qml with noise_bias = "splits"'
        )
    return None
