"""The sparse inverse covariance of the maps of one grid: a factor for each sum of channels."""

import numpy as np

from cmbframe.interfaces import Array, Diagonal, Indices, Linear, Operator, System

from ..depth import extremes
from .combinations import Combinations
from .low_modes import LowModes
from .polarised import polarised_inverse
from .prediction import rim_variance, subtraction
from .scalar import scalar_inverse
from .single import Map
from .spectra import Spectra

_BYTES = {1: 500, 2: 1500}  # for each observed sample of I, or of Q and U, during the set-up
_TREE_BYTES = 40  # for each sample of each sum, however few levels need a factor
_BANDS = 12
_TAPERED = 50  # the greatest depth over the least
_SOME = 10_000  # samples, which stand for all in a forecast


class Plan:
    """The maps to factorise, for I or for Q and U. Making it costs little.

    Parameters
    ----------
    rows
        Those Stokes parameters. All channels must observe the same pixels of them.
    """

    def __init__(self, system: System, spectra: Spectra, rows: slice) -> None:
        self.rows, self.spectra = rows, spectra.rows(rows)
        self._depths = [observation.depth[rows] for observation in system.observations]
        self._geometry, self.observed = system.observations[0].geometry, self._depths[0] > 0
        self.size, count = int(np.count_nonzero(self.observed)), self._geometry.n_pixels
        stokes, pixels = np.divmod(np.flatnonzero(self.observed)[:: self.size // _SOME | 1], count)
        area = np.broadcast_to(self._geometry.pixel_area, count)[pixels]
        self._some, self._side = pixels, float(np.sqrt(area.mean()))
        sample = np.array([depth[stokes, pixels] for depth in self._depths]) / area
        nyquist = np.pi / self._side if _can_filter(system, sample[0]) else None
        self.combinations = Combinations.of(self.spectra, sample, nyquist)
        relative = sample / self.combinations.level[:, None]
        self.unlike = float(np.quantile(relative.max(axis=0) / relative.min(axis=0), 0.99))
        """How far the channels' depths are from proportional, as a ratio."""
        whole = self.size == system.observations[0].data.size
        self.low_modes = LowModes(system) if whole and LowModes.are_shared(system) else None

    def map(self, index: int, pixels: Indices | slice = slice(None)) -> Map:
        """One weighted sum of the channels; for a forecast, in only some pixels."""
        observed = self.observed[:, pixels]
        terms = zip(self.combinations.weights[index], self._depths, strict=True)
        depth = np.zeros(observed.shape)
        depth[observed] = 1 / sum(w**2 / own[:, pixels][observed] for w, own in terms)
        return Map(
            self._geometry, depth, *self.combinations.spectra(index, self.spectra), self._side
        )

    def prediction(self) -> Operator | None:
        """From the first few sums to what is subtracted from the first several, if anything is."""
        weights, filters = self.combinations.weights, self.combinations.filters
        if not filters.any():
            return None
        geometry, count = self._geometry, np.flatnonzero(filters.any(axis=(0, 1, 3)))[-1] + 1
        if len(geometry.stokes) > len(self.observed):
            geometry = geometry.replace(stokes=geometry.stokes[self.rows])
        signal = sum(self.spectra.combined(row)[0] for row in weights[: filters.shape[-1]])
        return subtraction(geometry, self.observed, filters[:, :, :count], np.mean(signal, axis=0))

    def weights_at(self, spectra: Spectra) -> Array:
        """The sums' weights, once the components' brightness has changed."""
        return self.combinations.following(self.spectra, spectra.rows(self.rows))

    def change(self, spectra: Spectra) -> float:
        """The greatest factor by which signal plus noise has moved in any band."""
        before = _band_powers(self.spectra, self.combinations.weights)
        after = _band_powers(spectra.rows(self.rows), self.weights_at(spectra))
        return float(np.exp(abs(np.log(after / before)).max()))

    def work(self) -> list[float]:
        """For each sum, the size of its factor, over that of a usual one for all the samples."""
        sums = [self.map(index, self._some) for index in range(len(self._depths))]
        widths = [m.stencil()[0] ** 0.8 / 6.3 if len(self.observed) == 1 else 1 for m in sums]
        return [width * 0.25 ** m.white_levels() for m, width in zip(sums, widths, strict=True)]

    def transforms(self) -> int:
        """The pairs of transforms that the filters take."""
        used = np.asarray(self.combinations.filters.any(axis=(0, 1)))
        return int(used.any(axis=0).sum() + used.any(axis=1).sum())

    def memory(self) -> float:
        """Bytes. A factor keeps two thirds of what its set-up takes."""
        work = self.work()
        factors = _BYTES[len(self.observed)] * (2 * sum(work) + max(work)) / 3
        return self.size * (factors + _TREE_BYTES * (len(work) + 2))


class Factors:
    """The factors of a plan, which go on serving while the spectra change little."""

    def __init__(self, plan: Plan) -> None:
        factorise = scalar_inverse if len(plan.observed) == 1 else polarised_inverse
        self.plan, self._prediction = plan, plan.prediction()
        self._factors: list[Operator] = []
        strong = []
        for index in range(len(plan.combinations.weights)):
            single = plan.map(index)
            white = single.is_white()
            if white and plan.combinations.filters[:, :, index].any():
                rim = rim_variance(single.geometry, plan.observed)
                single = single._replace(depth=single.depth / rim)
            factor = Diagonal(single.depth[plan.observed]) if white else factorise(single)
            if plan.low_modes is not None and single.is_faint():
                factor = plan.low_modes.for_noise(factor)
            else:
                strong.append(index)
            self._factors.append(factor)
        if plan.low_modes is not None:
            refitting = plan.low_modes.for_signal([self._factors[index] for index in strong])
            for index, factor in zip(strong, refitting, strict=True):
                self._factors[index] = factor

    def at(self, spectra: Spectra) -> Operator:
        """On the samples of these Stokes parameters, one channel after another."""
        weights, factors, prediction = (
            self.plan.weights_at(spectra),
            self._factors,
            self._prediction,
        )

        def apply(samples: Array) -> Array:
            sums = weights @ samples.reshape(len(weights), -1)
            if prediction is not None:
                targets, sources = (sums.ravel()[:size] for size in prediction.shape)
                targets -= prediction.apply(sources)
            for row, factor in zip(sums, factors, strict=True):
                row[:] = factor.apply(row)
            if prediction is not None:
                sources -= prediction.apply_adjoint(targets)
            return np.asarray(weights.T @ sums).ravel()

        return Linear((len(weights) * self.plan.size,) * 2, apply)


def _can_filter(system: System, depth: Array) -> bool:
    """A filter needs the maps continued, and would spread a tapered survey's noisy rim inwards."""
    low, high = extremes(depth)
    is_plain = not any(observation.template_sets for observation in system.observations)
    can_continue = system.observations[0].geometry.neighbours(np.zeros(1, np.intp)) is not None
    return bool(is_plain and can_continue and high < _TAPERED * low)


def _band_powers(spectra: Spectra, weights: Array) -> Array:
    """Signal plus noise over white noise in each sum."""
    total = 1 + np.array([sum(spectra.combined(row)) for row in weights])
    bands = np.array_split(total, min(_BANDS, total.shape[-1]), axis=-1)
    return np.array([band.mean(axis=-1) for band in bands])
