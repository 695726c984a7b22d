"""The linear Gaussian model at one spectrum, stacked over channels and sky components."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Protocol, Self

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.data_model.modes import Modes, SkyPrior
from cmbframe.data_model.observation import Observation
from cmbframe.errors import InputError
from cmbframe.linalg.operator import Linear, Operator, block_diagonal, split

_LEAST_TRANSFER = 1e-40  # dividing by it, and multiplying again, neither overflows nor underflows


def invertible(transfer: Array) -> Array:
    """A transfer function with 1 in place of what is too small to divide by."""
    return np.where(abs(transfer) > _LEAST_TRANSFER, transfer, 1)


def correlation_root(correlations: Mapping[int, tuple[int, float]], size: int) -> Array:
    """The matrix that gives independent components a :class:`System`'s ``correlations``."""
    matrix = np.eye(size)
    for p, (q, rho) in correlations.items():
        matrix[p, [q, p]] = rho, np.sqrt(1 - rho**2)
    return matrix


class SharedNoise(NamedTuple):
    """Noise that is correlated between channels, as the operators of :class:`System`."""

    noise: Operator
    inverse_noise: Operator
    noise_root: Operator
    weight: Operator
    inverse_floor: Operator | None = None
    """The inverse of the noise's :attr:`~Covariance.floor`, if that is less."""


class JointResponse(Protocol):
    """A cheaper way to the response of these very observations."""

    observations: tuple[Observation, ...]

    def response(self, mixing: Array) -> Operator:
        """From the modes of components with this brightness, to the samples of all channels."""


@dataclass(frozen=True, eq=False)
class System:
    """``d = B C^1/2 x + T t + n``, with ``x`` white and a flat prior on ``t``.

    With ``G = B C^1/2``, the posterior of ``x`` has the precision ``A = I + G^T N^-1 G``, and the
    data have the covariance ``S = G G^T + N``. Vectors of samples are concatenated over
    channels, and vectors of modes over components, the CMB first.

    Attributes
    ----------
    mixing
        Shape ``(channel, component)``: each component's brightness in each channel.
    distortion
        ``D``, on the CMB's modes, if there is any.
    couplings
        By component, a mixing that varies over the sky, from its modes to those of every channel.
        Its column of ``mixing`` is then the average.
    direct
        By component, the one channel that sees it and its own response there, as for correlated
        noise of uneven depth. The channel's ``transfer`` is then a guide to that response.
    correlations
        By component, an earlier one and a coefficient ``rho``: its white noise is ``rho`` times
        that one's, plus ``sqrt(1 - rho^2)`` times its own. Preconditioners never see these.
    shared_noise
        The true noise, if it couples channels. Each observation then has its own block.
    joint
        For many maps, the response by sums of them. Above ``lmax`` each observation's own is then
        a close guide to it. It is ignored once the observations are replaced.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> system = model.system()
    >>> (system.gain @ system.gain.T + system.noise).shape
    (48, 48)
    """

    modes: Modes
    observations: tuple[Observation, ...]
    mixing: Array
    priors: tuple[SkyPrior, ...]
    distortion: Operator | None = None
    couplings: Mapping[int, Operator] = field(default_factory=dict)
    direct: Mapping[int, tuple[int, Operator]] = field(default_factory=dict)
    correlations: Mapping[int, tuple[int, float]] = field(default_factory=dict)
    shared_noise: SharedNoise | None = None
    joint: JointResponse | None = None

    @cached_property
    def response(self) -> Operator:
        """``B``, from the modes of all components to the samples of all channels."""
        if (joint := self._joint) is None:
            skies = self._through_skies(block_diagonal([o.response for o in self.observations]))
        else:
            is_sky = [p not in self.direct for p in range(self.mixing.shape[1])]
            skies = self._distorted(joint.response(self.mixing * is_sky))
        return self._with_direct(skies) if self.direct else skies

    @cached_property
    def root(self) -> Operator:
        """``C^1/2``, from white noise to the modes of all components."""
        roots = block_diagonal([prior.root for prior in self.priors])
        return roots @ self.correlator() if self.correlations else roots

    def correlator(self, inverse: bool = False) -> Operator:
        """From white noise to that of each component, with their ``correlations``; or back."""
        matrix = correlation_root(self.correlations, len(self.priors))
        sizes = [prior.root.shape[1] for prior in self.priors]

        def mix(weights: Array, white: Array) -> Array:
            parts = split(white, sizes)
            rows = [sum(row[k] * parts[k] for k in np.flatnonzero(row)) for row in weights]
            return np.concatenate(rows)

        matrix = np.asarray(np.linalg.inv(matrix), float) if inverse else matrix
        return Linear((sum(sizes),) * 2, partial(mix, matrix), partial(mix, matrix.T))

    @cached_property
    def gain(self) -> Operator:
        """``G``, from white noise to samples."""
        return self.response @ self.root

    @cached_property
    def covariance(self) -> Operator:
        """``S``. It is cheaper than ``G G^T + N``, as it forms no vector of all components."""
        gain = self.skies.gain
        return gain @ gain.T + self.whole_noise

    @cached_property
    def whole_noise(self) -> Operator:
        """``N``, plus the covariance of the direct components."""
        gains = [(j, response @ self.priors[p].root) for p, (j, response) in self.direct.items()]

        def apply(samples: Array) -> Array:
            image = self.noise.apply(samples)
            parts, images = self.by_channel(samples), self.by_channel(image)
            for j, gain in gains:
                images[j] += gain.apply(gain.apply_adjoint(parts[j]))
            return image

        return Linear(self.noise.shape, apply)

    def without_direct(self, modes: Array) -> Array:
        """The part of all components' modes that belongs to :attr:`skies`."""
        is_sky = [p not in self.direct for p in range(len(self.priors))]
        return modes.reshape(len(is_sky), -1)[is_sky].ravel() if self.direct else modes

    def with_direct(self, of_skies: Array, samples: Array) -> Array:
        """``B^T u`` for all components, given that for :attr:`skies`."""
        if not self.direct:
            return of_skies
        parts, channels = list(of_skies.reshape(-1, self.modes.size)), self.by_channel(samples)
        for p, (j, response) in sorted(self.direct.items(), key=lambda item: item[0]):
            parts.insert(p, response.apply_adjoint(channels[j]))
        return np.concatenate(parts)

    @cached_property
    def data_precision(self) -> Operator:
        """``G^T N^-1 G``, with the templates marginalised."""
        if self.direct or self.shared_noise or self._joint:
            return self.gain.T @ self.weight @ self.gain
        channels = block_diagonal([observation.precision for observation in self.observations])
        return self.root.T @ self._through_skies(self._through_skies(channels).T) @ self.root

    @cached_property
    def noise(self) -> Operator:
        """``N``."""
        if self.shared_noise:
            return self.shared_noise.noise
        return self._each_channel(lambda observation: observation.noise.apply)

    @cached_property
    def inverse_noise(self) -> Operator:
        """``N^-1``."""
        if self.shared_noise:
            return self.shared_noise.inverse_noise
        return self._each_channel(lambda observation: observation.noise.solve)

    @cached_property
    def noise_root(self) -> Operator:
        """``N^1/2``, from white noise to samples."""
        if self.shared_noise:
            return self.shared_noise.noise_root
        return block_diagonal([observation.noise.root for observation in self.observations])

    @cached_property
    def weight(self) -> Operator:
        """``N^-1`` with the templates marginalised."""
        if self.shared_noise:
            return self.shared_noise.weight
        return self._each_channel(lambda observation: observation.weigh)

    @cached_property
    def floor_weights(self) -> tuple[Operator, Operator]:
        """Cheap upper bounds on :attr:`inverse_noise` and :attr:`weight`: often, themselves."""
        if (shared := self.shared_noise) is None:
            inverse = self._each_channel(lambda observation: observation.noise.floor.solve)
            return inverse, self._each_channel(lambda observation: observation.weigh_at_most)
        if shared.inverse_floor is None:
            return shared.inverse_noise, shared.weight
        return shared.inverse_floor, self.projector @ shared.inverse_floor @ self.projector

    @property
    def weighs_by_iteration(self) -> bool:
        """Whether any observation does."""
        return any(observation.weighs_by_iteration for observation in self.observations)

    @cached_property
    def projector(self) -> Operator:
        """The orthogonal projector that removes the templates."""
        return self._each_channel(lambda observation: observation.project)

    @property
    def correlated_noise(self) -> dict[int, Array]:
        """By channel, the power ``(field, mode)`` of its direct component, in its deep pixels."""
        return {
            j: self.priors[p].power.diagonal * invertible(self.observations[j].transfer) ** 2
            for p, (j, _) in self.direct.items()
        }

    @property
    def is_isotropic(self) -> bool:
        """Whether every component's prior is."""
        return all(prior.is_isotropic for prior in self.priors)

    @property
    def is_plain(self) -> bool:
        """Whether ``observations``, ``mixing`` and ``priors`` are the whole model, and no guide."""
        extras = self.distortion, self.couplings, self.direct, self.correlations, self.shared_noise
        return not any(extras) and self._joint is None

    def alone(self, component: int) -> Self:
        """The system with one component, and nothing in place of the others."""
        if self.correlations:
            raise InputError("correlated foregrounds cannot be drawn in turn; draw them together")
        return self._with_only([component])

    @cached_property
    def skies(self) -> Self:
        """The system without its direct components."""
        if not self.direct:
            return self
        return self._with_only([p for p in range(len(self.priors)) if p not in self.direct])

    @property
    def _joint(self) -> JointResponse | None:
        fits = self.joint is not None and self.joint.observations == self.observations
        return self.joint if fits and not self.couplings else None

    def _with_only(self, components: list[int]) -> Self:
        places = list(enumerate(components))
        return replace(
            self,
            mixing=self.mixing[:, components],
            priors=tuple(self.priors[p] for p in components),
            distortion=self.distortion if components[0] == 0 else None,
            couplings={k: self.couplings[p] for k, p in places if p in self.couplings},
            direct={k: self.direct[p] for k, p in places if p in self.direct},
        )

    def by_channel(self, samples: Array) -> list[Array]:
        """Cut a vector of samples into its channels."""
        return split(samples, [observation.data.size for observation in self.observations])

    def mixed(self, by_channel: Operator) -> Operator:
        """Let an operator on the skies that the channels see act on the components' modes.

        This takes ``mixing`` alone, as a preconditioner may; :attr:`response` is exact.
        """
        mixing, size = self.mixing, self.modes.size
        if mixing.tolist() == [[1]]:
            return by_channel
        return by_channel @ Linear(
            (mixing.shape[0] * size, mixing.shape[1] * size),
            lambda components: (mixing @ components.reshape(-1, size)).ravel(),
            lambda channels: (mixing.T @ channels.reshape(-1, size)).ravel(),
        )

    def _through_skies(self, by_channel: Operator) -> Operator:
        """:meth:`mixed`, with the distortion and the couplings, and without direct components."""
        size, (channels, components) = self.modes.size, self.mixing.shape
        if self.couplings or self.direct:
            mixing = self.mixing.copy()
            mixing[:, [*self.couplings, *self.direct]] = 0
            used = np.flatnonzero(mixing.any(axis=0))

            def forward(modes: Array) -> Array:
                parts = modes.reshape(components, size)
                skies: Array = (mixing[:, used] @ parts[used]).ravel()
                for p, coupling in self.couplings.items():
                    skies += coupling.apply(parts[p])
                return skies

            def adjoint(skies: Array) -> Array:
                parts = np.zeros((components, size))
                parts[used] = mixing[:, used].T @ skies.reshape(channels, size)
                for p, coupling in self.couplings.items():
                    parts[p] = coupling.apply_adjoint(skies)
                return parts.ravel()

            mixed = by_channel @ Linear((channels * size, components * size), forward, adjoint)
        else:
            mixed = self.mixed(by_channel)
        return self._distorted(mixed)

    def _distorted(self, mixed: Operator) -> Operator:
        if self.distortion is None:
            return mixed
        size, components = self.modes.size, self.mixing.shape[1]
        others = [Linear(((components - 1) * size,) * 2, np.copy)] * (components > 1)
        return mixed @ block_diagonal([self.distortion, *others])

    def _with_direct(self, skies: Operator) -> Operator:
        def forward(modes: Array) -> Array:
            samples = skies.apply(modes)
            parts, channels = modes.reshape(-1, self.modes.size), self.by_channel(samples)
            for p, (j, response) in self.direct.items():
                channels[j] += response.apply(parts[p])
            return samples

        def adjoint(samples: Array) -> Array:
            parts = skies.apply_adjoint(samples).reshape(-1, self.modes.size)
            channels = self.by_channel(samples)
            for p, (j, response) in self.direct.items():
                parts[p] = response.apply_adjoint(channels[j])
            return parts.ravel()

        return Linear(skies.shape, forward, adjoint)

    def _each_channel(self, method: Callable[[Observation], Callable[[Array], Array]]) -> Operator:
        return block_diagonal([Linear((o.data.size,) * 2, method(o)) for o in self.observations])
