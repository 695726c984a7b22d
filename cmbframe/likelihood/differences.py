"""The spectra of differences between maps that see one sky, in which the sky cancels.

They are pseudo-spectra, with each pixel weighted by its inverse variance, and take one transform.
The mask's coupling of multipoles is left in, as they are only compared with simulations.
"""

from collections.abc import Hashable, Iterator
from itertools import combinations, pairwise

import numpy as np
from scipy import linalg

from cmbframe._utils.arrays import Array, Indices
from cmbframe.interfaces import Observation, synthesis_below
from cmbframe.interfaces.geometry import same_grid
from cmbframe.likelihood.mocks import Mocks
from cmbframe.model.model import Model
from cmbframe.model.spectra.spectrum import SPECTRA

_WIDTH = 1.3  # the ratio of one default edge to the last
_LEAST_MODES = 24  # between them


class Differences:
    """Half the difference of each two maps that are splits of one sky, where both are observed.

    Parameters
    ----------
    undeclared
        Whether to take all maps of one frequency as splits, and compare each only with the next.

    Attributes
    ----------
    pairs, names
        The numbers of the two channels of each difference, and what to call it.
    spectra
        The spectra of each, such as "EE".
    ell
        The multipole of each of the :meth:`modes`.
    edges
        Those of narrow bands that cover them.
    shares
        Shape ``(pair, 2)``: each channel's share of the stated white noise in the difference.
    mocks
        Draws the model's ``sky(rng)`` and ``noise(rng)``.
    """

    def __init__(self, model: Model, theta: Array, undeclared: bool = False) -> None:
        self.mocks, self.fields = Mocks(model, theta), model.modes.fields
        observations, lmax = self.mocks.system.observations, model.geometry.lmax
        self._kept = (model.modes.ell >= 2) & (model.modes.ell <= lmax)
        self.ell = model.modes.ell[self._kept]
        self._gains = np.array([channel.calibration for channel in model.channels])
        choose = pairwise if undeclared else lambda group: combinations(group, 2)
        self.pairs = [
            (a, b)
            for group in _groups(model, undeclared)
            for a, b in choose(group)
            if _overlap(observations[a], observations[b])
        ]
        self._each = [_Difference(observations[a], observations[b], lmax) for a, b in self.pairs]
        self.names = [f"{model.channel_names[a]} - {model.channel_names[b]}" for a, b in self.pairs]
        self.shares = np.array([[one.share, 1 - one.share] for one in self._each])
        self.spectra = [name for name in SPECTRA if set(name) <= set(self.fields)]
        self.edges = np.array([*_edges(np.sort(self.ell), lmax)])

    def modes(self, samples: Array) -> Array:
        """Shape ``(pair, field, mode)``. Their mean square is ``l(l+1)C_l/2pi``, with no beam."""
        system = self.mocks.system
        parts = system.by_channel(system.projector.apply(samples))
        found = [
            one.modes(parts[a], parts[b] * (self._gains[a] / self._gains[b]))[:, self._kept]
            for one, (a, b) in zip(self._each, self.pairs, strict=True)
        ]
        return np.asarray(np.array(found) * np.sqrt(self.ell * (self.ell + 1) / (2 * np.pi)))

    def powers(self, modes: Array, edges: Indices) -> Array:
        """The mean ``l(l+1)C_l/2pi`` in uK^2 of those modes: ``(pair, spectrum, band)``."""
        rows = np.array([[self.fields.index(field) for field in name] for name in self.spectra])
        return self.band_means(modes[:, rows[:, 0]] * modes[:, rows[:, 1]], edges)

    def band_means(self, values: Array, edges: Indices) -> Array:
        """Average the last axis, over modes, in each band."""
        band, count = np.searchsorted(edges, self.ell, "right"), len(edges) + 1
        sums = [np.bincount(band, row, count) for row in values.reshape(-1, band.size)]
        means = sums / np.bincount(band, minlength=count).clip(1)
        return np.reshape(means[:, 1:-1], (*values.shape[:-1], -1))


class _Difference:
    """That of two maps on one grid."""

    def __init__(self, first: Observation, second: Observation, lmax: int) -> None:
        common, geometry = first.samples.observed & second.samples.observed, first.geometry
        self._chosen = [common[one.samples.observed] for one in (first, second)]
        both = list(zip((first, second), self._chosen, strict=True))
        variances = [one.noise.variance[chosen] for one, chosen in both]
        self._weight = 1 / (variances[0] + variances[1])
        self.share = float(np.average(variances[0] * self._weight, weights=self._weight))
        # Each map's templates were fitted within its own mask, which leaves a little sky here.
        patterns = np.hstack([one.template_basis[:, chosen].T for one, chosen in both])
        self._templates = linalg.orth(patterns, 1e-8) if patterns.size else patterns
        self._analysis = synthesis_below(geometry, lmax, common).T

        squares = np.zeros(common.shape)
        squares[common] = self._weight**2
        window = np.sum(squares / geometry.pixel_area, axis=1, keepdims=True)
        if len(window) > 1:  # Q and U share their power equally between E and B
            window[-2:] = window[-2:].mean()
        domain = 4 * np.pi * np.count_nonzero(geometry.modes.ell <= lmax) / (lmax + 1) ** 2
        gain = 2 * np.sqrt(window / domain) * abs(first.transfer)
        self._scale = np.divide(1, gain, out=np.zeros(gain.shape), where=gain > 1e-30 * gain.max())

    def modes(self, first: Array, second: Array) -> Array:
        """Of shape ``(field, mode)``, with the variance ``C_l``."""
        difference = first[self._chosen[0]] - second[self._chosen[1]]
        difference -= self._templates @ (difference @ self._templates)
        found = self._analysis.apply(self._weight * difference)
        return np.asarray(found.reshape(self._scale.shape) * self._scale)


def _groups(model: Model, undeclared: bool) -> list[list[int]]:
    groups: dict[Hashable, list[int]] = {}
    for j, channel in enumerate(model.channels):
        if (name := getattr(channel, "split_of", None)) is not None:
            groups.setdefault(name, []).append(j)
        elif undeclared:
            groups.setdefault(tuple(model.mixing[j, : len(model.components)]), []).append(j)
    return list(groups.values())


def _overlap(first: Observation, second: Observation) -> bool:
    """Whether they are maps on one grid, with pixels in common."""
    if first.pixels is None or second.pixels is None or first.pixels.shape != second.pixels.shape:
        return False
    return same_grid(first.geometry, second.geometry) and bool((first.pixels & second.pixels).any())


def _edges(ell: Array, lmax: int) -> Iterator[int]:
    """For sorted multipoles."""
    edge = 2
    while edge <= lmax:
        yield edge
        enough = np.searchsorted(ell, edge) + _LEAST_MODES
        if enough + _LEAST_MODES >= ell.size:
            break
        edge = max(int(np.ceil(_WIDTH * edge)), int(ell[enough]) + 1)
        if np.sqrt(_WIDTH) * edge > lmax:
            break
    yield lmax + 1
