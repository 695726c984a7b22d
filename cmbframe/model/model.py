"""The assembled model: a sky, the channels that see it, and its free parameters."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import xarray as xr

from cmbframe.arrays import Array
from cmbframe.errors import InputError, blame
from cmbframe.interfaces import Foreground, Geometry, Observation, Operator, SkyPrior, System
from cmbframe.labels import labelled
from cmbframe.model.bandpowers import BandPowers
from cmbframe.model.channel import Channel
from cmbframe.model.sensitivity import Sensitivity
from cmbframe.model.spectrum import Parameters, Spectrum


class Simulation(NamedTuple):
    """Mock data and the sky behind them."""

    model: Model
    """The model, with the mock data in its channels."""
    sky: xr.DataArray
    """The true sky, labelled like a result's ``maps/mean``."""


class Model:
    """``d_j = sum_p a_jp R_j s_p + T_j t + n_j``, for channels j and sky components p.

    Parameters
    ----------
    geometry
        The sky's modes, and the grid of output maps.
    channels
        One channel, or several.
    spectrum
        The free parameters of the CMB. Default: band powers about LCDM, in bands chosen from the
        data's depth.
    foregrounds
        Other emission, to be marginalised.
    """

    def __init__(
        self,
        geometry: Geometry,
        channels: Channel | Sequence[Channel],
        spectrum: Spectrum | None = None,
        foregrounds: Sequence[Foreground] = (),
    ) -> None:
        self.geometry, self.modes = geometry, geometry.modes
        self.channels = (channels,) if isinstance(channels, Channel) else tuple(channels)
        self.foregrounds = tuple(foregrounds)
        self._spectrum = spectrum or BandPowers()
        self._check_names()
        priors = {f.name: (f, f.prior(geometry)) for f in self.foregrounds}
        self._fields = {
            name: (f, prior) for name, (f, prior) in priors.items() if prior is not None
        }
        self.observations, self.mixing = self._observe()

    @property
    def components(self) -> list[str]:
        """Names of the sky components, the CMB first."""
        return ["cmb", *self._fields]

    @property
    def channel_names(self) -> list[str]:
        """Each channel's ``name``, or else its place in the list."""
        return [channel.name or f"channel{j}" for j, channel in enumerate(self.channels)]

    @cached_property
    def data(self) -> Array:
        """The observed samples of all channels."""
        parts = [seen.data for seen in self.observations]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """A quick forecast of what the data can tell."""
        return Sensitivity(self.modes, self.observations, self.mixing, self._priors)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The spectrum's options, with the defaults that depend on the data filled in."""
        with blame("spectrum"):
            return self._spectrum.adapted(lambda: self.sensitivity)

    @cached_property
    def parameters(self) -> Parameters:
        """The family of spectra on the model's modes."""
        spectrum = self.spectrum
        with blame("spectrum"):
            return spectrum.bind(self.modes)

    @cached_property
    def pooled_parameters(self) -> Parameters:
        """The same family on the pooled modes of :attr:`sensitivity`."""
        return self.spectrum.bind(self.sensitivity.modes)

    def system(self, theta: Array | None = None) -> System:
        """The linear model at the given parameters, or at the start."""
        power = self.parameters.power(self.parameters.start if theta is None else theta)
        priors = (SkyPrior.isotropic(power), *self._priors)
        return System(self.modes, self.observations, self.mixing, priors)

    def simulate(self, rng: np.random.Generator) -> Simulation:
        """Draw a sky from the start spectrum, and observe it with the channels' beams and noise."""
        system = self.system()
        sky, data = draw_data(system, rng)
        parts = zip(self.channels, self.observations, system.by_channel(data), strict=True)
        channels = [channel.with_samples(seen, values) for channel, seen, values in parts]
        mock = Model(self.geometry, channels, self.spectrum, self.foregrounds)
        return Simulation(mock, self.label_maps(self.synthesise(sky), "true sky"))

    def synthesise(self, sky: Array) -> Array:
        """The modes of all components as maps ``(component, stokes, *map_shape)``."""
        grids = np.array([self._synthesis @ modes for modes in sky.reshape(-1, self.modes.size)])
        return self.geometry.to_map(grids.reshape(len(grids), len(self.geometry.stokes), -1))

    def label_maps(
        self, maps: Array, long_name: str, leading: tuple[str, ...] = ()
    ) -> xr.DataArray:
        """Name the axes of maps ``(*leading, component, stokes, *map_shape)``."""
        dims = (*leading, "component", "stokes", *self.geometry.dims)
        coords = {
            "component": labelled("component", self.components, "sky component"),
            "stokes": labelled("stokes", list(self.geometry.stokes), "Stokes parameter"),
        }
        return xr.DataArray(labelled(dims, maps, long_name, "uK"), coords)

    def require_data(self) -> None:
        """Refuse a model from which nothing can be learnt."""
        for j, channel in enumerate(self.channels):
            if not channel.has_data:
                raise InputError(f"channel[{j}]: has no data; give it a map, or simulate one")
        if not any(seen.data.size > len(seen.template_basis) for seen in self.observations):
            raise InputError(
                "every sample is masked, missing or taken up by the templates; "
                "check that the mask is 1 where the sky is observed"
            )

    def __repr__(self) -> str:
        return (
            f"<Model: {self.geometry!r}; {self.data.size} samples in "
            f"{', '.join(self.channel_names)}; components {', '.join(self.components)}>"
        )

    @cached_property
    def _synthesis(self) -> Operator:
        return self.geometry.synthesis()

    @property
    def _priors(self) -> list[SkyPrior]:
        return [prior for _, prior in self._fields.values()]

    def _check_names(self) -> None:
        if not self.channels:
            raise InputError("channel: a model needs at least one")
        components = ["cmb", *(foreground.name for foreground in self.foregrounds)]
        for key, names in (("channel", self.channel_names), ("foreground", components)):
            if twice := sorted({name for name in names if names.count(name) > 1}):
                raise InputError(f"{key}: {twice[0]!r} is used twice; give each its own `name`")

    def _observe(self) -> tuple[tuple[Observation, ...], Array]:
        observations, mixing, problems = [], [], []
        for j, channel in enumerate(self.channels):
            try:
                observations.append(channel.observe(self.geometry, self.foregrounds))
                mixing.append([1.0, *(channel.brightness(f) for f, _ in self._fields.values())])
            except InputError as error:
                problems.append(f"channel[{j}]: {error}")
        limits = [np.inf if o.pixels is None else o.geometry.ell_limit for o in observations]
        if not problems and self.geometry.lmax > max(limits):
            problems.append(
                f"geometry: lmax = {self.geometry.lmax} is beyond what the pixels can carry; "
                f"lower it to {int(max(limits))} or less"
            )
        if problems:
            raise InputError.listing("the model", problems)
        return tuple(observations), np.array(mixing)


def draw_data(system: System, rng: np.random.Generator) -> tuple[Array, Array]:
    """Draw the modes of all sky components, and the samples that they and the noise give."""
    sky = system.root @ rng.standard_normal(system.root.shape[1])
    noise = system.noise_root @ rng.standard_normal(system.noise_root.shape[1])
    return sky, system.response @ sky + noise
