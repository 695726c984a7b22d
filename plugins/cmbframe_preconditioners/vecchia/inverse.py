"""The sparse inverse covariance of a stack of maps: a factor for each sum of channels."""

from copy import copy
from typing import Self

import numpy as np

from cmbframe.interfaces import Array, Diagonal, Flags, Linear, ModulatedPrior, Operator, System

from ..depth import extremes
from .combinations import Combinations
from .local import LocalSums, inflation
from .polarised import polarised_inverse
from .prediction import rim_variance, subtraction
from .scalar import scalar_inverse
from .single import Map
from .spectra import Spectra
from .stack import Stack
from .templates import after_weighted_fit, shares_low_modes

_BYTES = {1: 300, 2: 800}  # for each observed sample of I, or of Q and U, during the set-up
_TREE_BYTES = 40  # for each sample of each sum, however few levels need a factor
_BANDS = 12
_TAPERED = 50  # the greatest depth over the least


class Plan:
    """The sums to factorise, for I or for Q and U. Making it costs little.

    Parameters
    ----------
    rows
        Those Stokes parameters.
    local
        Whether the weights of the sums follow each pixel's depths. Fixed ones need maps that are
        alike.
    """

    def __init__(
        self, system: System, spectra: Spectra, rows: slice, stack: Stack, local: bool = False
    ) -> None:
        self.rows, self.stack, self.is_fixed = rows, stack, not local
        pixels, sample = stack.some()
        area = np.broadcast_to(stack.geometry.pixel_area, stack.geometry.n_pixels)[pixels]
        self._side = float(np.sqrt(area.mean()))
        # A layer that the sample misses is taken at its own level.
        own = np.array([layer.level for layer in stack.layers])
        self._sample = np.where(sample.any(axis=1, keepdims=True), sample, own[:, None])
        self._shallower = own * self._sample.sum(axis=1) / np.sum(self._sample**2, axis=1)
        self.spectra = self._own(spectra)
        self._modulations = {
            p: prior.modulation
            for p, prior in enumerate(system.skies.priors)
            if isinstance(prior, ModulatedPrior)
        }
        nyquist = np.pi / self._side if _can_filter(system, stack, self._sample) else None
        brightness = np.ones((spectra.roots.shape[-1], pixels.size))
        for p, modulation in self._modulations.items():
            brightness[p] = (
                modulation.values_in(stack.geometry, pixels) ** 2 / modulation.mean_square
            )
        self.combinations = Combinations.of(self.spectra, self._sample, brightness, nyquist, local)
        whole = not local and stack.size * len(stack.layers) == system.noise.shape[0]
        self.low_modes = system.observations[0] if whole and shares_low_modes(system) else None
        """An observation whose fit of the modes below ``lmin`` serves every sum."""

    def on(self, observed: Flags) -> Self:
        """The same sums in other samples."""
        plan = copy(self)
        plan.stack = self.stack._replace(observed=observed)
        return plan

    def inflation(self, observed: Flags) -> Array:
        """That of the sources' noise in these samples, over that at the typical depths."""
        weights, level, sources = self.combinations[:3]
        found = inflation(weights, sources, self.on(observed).stack.depths())
        return np.asarray(found / inflation(weights, sources, level[:, None]))

    def map(self, index: int, depth: Array) -> Map:
        """One weighted sum of the channels, given its inverse variances ``(stokes, pixel)``."""
        signal, noise = self.combinations.spectra(index, self.spectra)
        found = Map(self.stack.geometry, depth, signal, noise, self._side)
        if self.is_fixed:
            return found
        return found._replace(noise=noise * self._side**2 / found.typical)

    def with_modulation(self, index: int, single: Map) -> Map:
        """That sum, with the modulations of its components averaged by their variance in it."""
        roots, pixels = self.spectra.roots, np.flatnonzero(single.depth.any(axis=0))
        modulated, squares, total = 0 * single.signal, np.zeros(single.geometry.n_pixels), 0.0
        for p, modulation in self._modulations.items():
            alone = self.spectra._replace(roots=roots[..., [p]])
            power = self.combinations.spectra(index, alone)[0]
            if variance := float(power.sum(axis=0) @ np.arange(power.shape[1])):
                values = modulation.values_in(single.geometry, pixels)
                squares[pixels] += variance * values**2 / modulation.mean_square
                modulated, total = modulated + power, total + variance
        if not total:
            return single
        return single._replace(modulated=modulated, modulation=np.sqrt(squares / total))

    def prediction(self) -> Operator | None:
        """From the first few sums to what is subtracted from the first several, if anything is."""
        weights, filters = self.combinations.weights, self.combinations.filters
        if not filters.any():
            return None
        geometry, observed = self.stack.geometry, self.stack.observed
        if len(geometry.stokes) > len(observed):
            geometry = geometry.replace(stokes=geometry.stokes[self.rows])
        count = np.flatnonzero(filters.any(axis=(0, 1, 3)))[-1] + 1
        signal = sum(self.spectra.combined(row)[0] for row in weights[: filters.shape[-1]])
        return subtraction(geometry, observed, filters[:, :, :count], np.mean(signal, axis=0))

    def weights_at(self, spectra: Spectra) -> Array:
        """The sums' weights, once the components' brightness has changed."""
        return self.combinations.following(self.spectra, self._own(spectra))

    def change(self, spectra: Spectra) -> float:
        """The greatest factor by which signal plus noise has moved in any band."""
        before = _band_powers(self.spectra, self.combinations.weights)
        after = _band_powers(self._own(spectra), self.weights_at(spectra))
        return float(np.exp(abs(np.log(after / before)).max()))

    def work(self) -> list[float]:
        """For each sum, the size of its factor, over that of a usual one for all the samples."""
        level = self.combinations.level[:, None]
        depth = np.mean(self._sample / level, axis=0, keepdims=True) * self._side**2
        sums = [self.map(index, depth) for index in range(len(level))]
        is_scalar = len(self.stack.observed) == 1
        widths = [m.stencil()[0] ** 0.8 / 6.3 if is_scalar else 1 for m in sums]
        return [width * 0.25 ** m.white_levels() for m, width in zip(sums, widths, strict=True)]

    def transforms(self) -> int:
        """The pairs of transforms that the filters take."""
        used = np.asarray(self.combinations.filters.any(axis=(0, 1)))
        return int(used.any(axis=0).sum() + used.any(axis=1).sum())

    def memory(self) -> float:
        """Bytes. A factor keeps two thirds of what its set-up takes."""
        work = self.work()
        factors = _BYTES[len(self.stack.observed)] * (2 * sum(work) + max(work)) / 3
        weights = 0 if self.is_fixed else 8 * len(work) * (len(work) + 3)
        return self.stack.size * (factors + weights + _TREE_BYTES * (len(work) + 2))

    def _own(self, spectra: Spectra) -> Spectra:
        """Those of the stack's channels, whose correlated noise rises with their white noise."""
        roots, noise = (table[self.rows][:, :, self.stack.channels] for table in spectra)
        return Spectra(roots, noise * self._shallower)


class Factors:
    """The factors of a plan, which go on serving while the spectra change little."""

    def __init__(self, plan: Plan) -> None:
        observed, weights = plan.stack.observed, plan.combinations.weights
        factorise = scalar_inverse if len(observed) == 1 else polarised_inverse
        self.plan, self._prediction = plan, plan.prediction()
        self._factors: list[Operator] = []
        self._local: tuple[Array, LocalSums] | None = None
        if plan.is_fixed:
            depths = 1 / (weights**2 @ (1 / plan.stack.depths()))
        else:
            depths = self._local_sums(plan.combinations.following(plan.spectra, plan.spectra)).depth
        for index, own in enumerate(depths):
            depth = np.zeros(observed.shape)
            depth[observed] = np.resize(own, plan.stack.size)
            single = plan.with_modulation(index, plan.map(index, depth))
            white = single.is_white()
            if white and plan.combinations.filters[:, :, index].any():
                single = single._replace(depth=depth / rim_variance(single.geometry, observed))
            factor = Diagonal(single.depth[observed]) if white else factorise(single)
            if plan.low_modes is not None:
                factor = after_weighted_fit(plan.low_modes, single, factor)
            self._factors.append(factor)

    def at(self, spectra: Spectra) -> Operator:
        """On the stack's samples, one layer after another."""
        weights, prediction = self.plan.weights_at(spectra), self._prediction
        local = None if self.plan.is_fixed else self._local_sums(weights)

        def apply(samples: Array) -> Array:
            maps = samples.reshape(len(weights), -1)
            sums = weights @ maps if local is None else local.combine(maps)
            if prediction is not None:
                targets, sources = (sums.ravel()[:size] for size in prediction.shape)
                targets -= prediction.apply(sources)
            for row, factor in zip(sums, self._factors, strict=True):
                row[:] = factor.apply(row)
            if prediction is not None:
                sources -= prediction.apply_adjoint(targets)
            return np.asarray(weights.T @ sums if local is None else local.spread(sums)).ravel()

        return Linear((len(weights) * self.plan.stack.size,) * 2, apply)

    def _local_sums(self, weights: Array) -> LocalSums:
        """They are kept until a spectral index moves."""
        if (known := self._local) is None or not np.array_equal(known[0], weights):
            sums = LocalSums.of(weights, self.plan.combinations.sources, self.plan.stack.depths())
            known = self._local = weights, sums
        return known[1]


def _can_filter(system: System, stack: Stack, depth: Array) -> bool:
    """A filter needs the maps continued, and would spread a tapered survey's noisy rim inwards."""
    low, high = extremes(depth.mean(axis=0))
    is_plain = not any(observation.template_sets for observation in system.observations)
    can_continue = stack.geometry.neighbours(np.zeros(1, np.intp)) is not None
    return bool(is_plain and can_continue and high < _TAPERED * low)


def _band_powers(spectra: Spectra, weights: Array) -> Array:
    """Signal plus noise over white noise in each sum."""
    total = 1 + np.array([sum(spectra.combined(row)) for row in weights])
    bands = np.array_split(total, min(_BANDS, total.shape[-1]), axis=-1)
    return np.array([band.mean(axis=-1) for band in bands])
