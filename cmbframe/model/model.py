"""The assembled model: a sky, the channels that see it, and its free parameters."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import NamedTuple
from warnings import catch_warnings

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmbframe._utils.arrays import Array
from cmbframe.approx.sensitivity import Sensitivity
from cmbframe.approx.small_scales.layout import lay_out, require_resolved
from cmbframe.approx.small_scales.sums import channel_sums
from cmbframe.approx.strata import DepthWindows
from cmbframe.errors import CmbframeWarning, InputError, blame, recording_warnings
from cmbframe.interfaces import (
    Distortion,
    ExactLikelihood,
    Foreground,
    Geometry,
    Modes,
    Operator,
    SkyPrior,
    System,
    UnknownField,
)
from cmbframe.linalg.operator import split
from cmbframe.model.arrangement import arrange
from cmbframe.model.display import model_html
from cmbframe.model.distortions import Distortions
from cmbframe.model.drawing import draw_data
from cmbframe.model.geometry_choice import with_options_from_maps
from cmbframe.model.index_maps import require_known_laws
from cmbframe.model.input_checks import warn_of_masks
from cmbframe.model.instrument.channel import Channel
from cmbframe.model.instrument.instrument import Instrument, offset_names
from cmbframe.model.parameters.derivatives import covariance_slope
from cmbframe.model.parameters.family import Parameters
from cmbframe.model.parameters.joint import JointParameters
from cmbframe.model.parts import as_parts, channel_names, free_parameters
from cmbframe.model.sky.components import Components
from cmbframe.model.sky.maps import SkyMaps
from cmbframe.model.sky.variation import with_variations
from cmbframe.model.spectra.continued import Continued
from cmbframe.model.spectra.spectrum import Spectrum
from cmbframe.model.unknown_field import checked_spectrum, unknown_field_of, with_drawn_field


class Simulation(NamedTuple):
    """Mock data and the sky behind them."""

    model: Model
    """The model, with the mock data in its channels."""
    sky: xr.DataArray
    """The true sky, labelled like a result's ``maps/mean``."""


class Model:
    """A sky, the channels that see it, and the parameters that are free.

    For channels j and sky components p, ``d_j = R_j sum_p M_jp D_p s_p + T_j t + n_j``: each sky
    is distorted, mixed by its frequency law, and observed with templates and noise. Any part may
    be given as the dict that stands for it in a run file.

    Parameters
    ----------
    geometry
        The sky's modes, and the grid of output maps.
    channels
        One channel, or several. Each may have its own pixels and frame.
    spectrum
        The free parameters of the CMB. Default: band powers about LCDM, in bands chosen from the
        data's depth.
    foregrounds
        Other emission, to be marginalised.
    distortions
        Linear effects on the CMB, in the order in which they act.

    Attributes
    ----------
    geometry
        As given, with ``lmax`` chosen if it was left out.
    sky_geometry, modes
        The geometry and the modes that are solved for. They go on above ``lmax`` if the sky does.
    observations
        Each channel as linear algebra, at the start.
    offset_names
        The templates that no foreground asked for.
    emitters
        The foregrounds on the geometry's pixels, and then a component for each that varies.
    others
        Every component but the CMB.
    fields
        The non-Gaussian ones among those.
    mixing
        The Gaussian components' brightness at the start, of shape ``(channel, component)``.
    maps
        Turns a sky's modes into labelled maps.
    is_simulated
        Whether the data were drawn from this very model, by :meth:`simulate`.

    Raises
    ------
    InputError
        With every problem that the channels have.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> channel = cf.MapChannel(
    ...     beam={"kind": "gaussian", "fwhm_arcmin": 900},
    ...     noise={"kind": "white", "rms": 20},
    ...     fit=["noise_scale"],
    ... )
    >>> cf.Model(Healpix(nside=4), channel, cf.BandPowers(bands=[2, 6, 10])).parameters.names
    ['TT 2-5', 'TT 6-9', 'channel0_noise_scale']
    """

    def __init__(
        self,
        geometry: Geometry,
        channels: Channel | Sequence[Channel],
        spectrum: Spectrum | None = None,
        foregrounds: Sequence[Foreground] = (),
        distortions: Sequence[Distortion] = (),
    ) -> None:
        given = as_parts(geometry, channels, spectrum, foregrounds, distortions)
        geometry, self.channels, spectrum, self.foregrounds, self.distortions = given
        self._spectrum = checked_spectrum(spectrum, self.distortions, geometry.fields)
        self.is_simulated = self.mistakes_reported = False
        with recording_warnings() as self.warnings:
            geometry = with_options_from_maps(geometry, self.channels)
            arranged = arrange(geometry, self.channels, self.foregrounds, self.distortions)
            self.channels, self._seen_by = arranged.channels, arranged.seen_by
            self.emitters = with_variations(arranged.foregrounds)
            self.free = free_parameters(self.emitters, self.channels, self.distortions)
            self._assemble(arranged.geometry, None, to_simulate=False)
            warn_of_masks(self.channels, arranged.geometry)

    def _assemble(self, geometry: Geometry, factors: Array | None, to_simulate: bool) -> None:
        parts = self.channels, self._spectrum, self.emitters, self.distortions
        layout = lay_out(geometry, *parts, factors=factors, to_simulate=to_simulate)
        self.geometry, sky, plan, coarsenings = layout
        self.sky_geometry, self.modes, self.small_scales = sky, sky.modes, plan
        self._instrument = Instrument(sky, self.channels, self._seen_by, plan, coarsenings)
        self.observations = self._instrument.start.observations
        self.offset_names = set().union(*map(offset_names, self.observations))
        require_resolved(self.geometry, self.observations)
        require_known_laws(sky, self.emitters, self.observations)
        noise = {j: field.prior for j, field in self._instrument.start.noise_fields.items()}
        self.others = Components(sky, self.channels, self.emitters, noise, self.free, plan)
        self.mixing, self.fields = self.others.mixing(self.free.start), self.others.fields
        self._distortions = Distortions(self.distortions, sky, self.free)
        gaussian, fields = ["cmb", *self.others.names], [field.name for field in self.fields]
        self.maps = SkyMaps(sky, self.geometry.lmax, gaussian, fields)
        self._sums = channel_sums(plan, self._instrument.start, self.others)

    @property
    def components(self) -> list[str]:
        """Names of the sky components: the CMB, the Gaussian foregrounds, and then the rest."""
        return ["cmb", *self.others.names, *(field.name for field in self.fields)]

    @property
    def channel_names(self) -> list[str]:
        """Each channel's ``name``, or else its place in the list."""
        return channel_names(self.channels)

    @cached_property
    def data(self) -> Array:
        """The observed samples of all channels."""
        parts = [observation.data for observation in self.observations]
        if len(parts) == 1:
            return parts[0]
        whole = np.concatenate(parts)
        views = split(whole, [part.size for part in parts])
        for observation, part in zip(self.observations, views, strict=True):
            vars(observation)["data"] = part  # the same numbers, so that they are kept only once
        return whole

    @property
    def remainder_gains(self) -> dict[int, Array]:
        """By channel, the factor on the rms of the sky that counts as white noise."""
        return self._instrument.gains

    def samples_of(self, maps: Sequence[ArrayLike]) -> Array:
        """Other data as a vector like :attr:`data`, masked and averaged as the model's own are.

        ``maps`` has an array for each channel, shaped like its ``map`` or its stream's ``signal``.
        """
        if len(maps) != len(self.channels):
            raise InputError(
                f"expected a list of {len(self.channels)} arrays, one for each channel, "
                f"but got {len(maps)}"
            )
        parts = []
        for j, values in enumerate(maps):
            with blame(f"the data for channel[{j}]"):
                parts.append(self._instrument.samples_of(j, values))
        return np.concatenate(parts)

    @cached_property
    def sensitivity(self) -> Sensitivity:
        """A quick approximation of what the data can tell."""
        return Sensitivity(self.modes, self.observations, self.others)

    @cached_property
    def depth_windows(self) -> DepthWindows | None:
        """Where its strata lie in the deepest map, if all the data are maps."""
        if any(observation.pixels is None for observation in self.observations):
            return None
        return DepthWindows.of(self.geometry, self.observations)

    @cached_property
    def spectrum(self) -> Spectrum:
        """The spectrum's options, with the defaults that depend on the data filled in."""
        with blame("spectrum"):
            return self._spectrum.adapted(lambda: self.sensitivity.up_to(self.geometry.lmax))

    def bind(self, modes: Modes) -> Parameters:
        """The family of CMB spectra on any modes, fixed at its start above ``lmax``."""
        spectrum, plan = self.spectrum, self.small_scales
        with blame("spectrum"):
            if plan is None or modes.lmax <= plan.lmax:
                return spectrum.bind(modes)
            return Continued(
                spectrum, modes, plan.lmax, plan.tapered(plan.survey.cmb.values, modes)
            )

    @cached_property
    def cmb_parameters(self) -> Parameters:
        """The family of CMB spectra on the model's modes."""
        return self.bind(self.modes)

    @cached_property
    def pooled_parameters(self) -> Parameters:
        """The same family on the pooled modes of :attr:`sensitivity`."""
        return self.bind(self.sensitivity.modes)

    @cached_property
    def parameters(self) -> Parameters:
        """All that is free: the CMB's parameters, and then those that ``fit`` names."""
        cmb, powers = self.cmb_parameters, list(map(self.others.is_power, range(len(self.free))))
        return JointParameters(cmb, self.free, powers) if self.free else cmb

    @cached_property
    def unknown_field(self) -> UnknownField | None:
        """That of a distortion, such as a lensing potential. It is zero in :meth:`system`."""
        return unknown_field_of(self)

    @property
    def in_mode_space(self) -> bool:
        """Whether every parameter changes only the power and the mixing of the sky's modes."""
        return self.others.in_mode_space

    def split(self, theta: Array) -> tuple[Array, Array]:
        """The CMB's part of the parameters, and the rest."""
        size = self.cmb_parameters.start.size
        return theta[:size], theta[size:]

    def system(self, theta: Array | None = None) -> System:
        """The linear model at the given parameters, or at the start."""
        own, values = self.split(self.parameters.start if theta is None else theta)
        return self._system(SkyPrior.isotropic(self.cmb_parameters.power(own)), values)

    def covariance_slopes(self, theta: Array) -> list[Operator]:
        """``dS / d theta_i`` on the samples, for each parameter after the CMB's."""
        own, values = self.split(theta)
        cmb, slopes = SkyPrior.isotropic(self.cmb_parameters.power(own)), []
        for index in range(values.size):
            below, above = self.free.straddle(values, index)
            systems = self._system(cmb, below), self._system(cmb, above)
            slopes.append(covariance_slope(*systems, (above - below)[index]))
        return slopes

    def exact_likelihood(self) -> ExactLikelihood | None:
        """The geometry's likelihood in closed form, if it has one for a model as plain as this."""
        system = self.system()
        templates = any(observation.template_sets for observation in self.observations)
        altered = any(
            c.polarisation_angle_deg or c.calibration != 1 or c.effects for c in self.channels
        )
        if templates or altered or not system.is_plain:
            return None
        return self.sky_geometry.exact_likelihood(system)

    def _system(self, cmb: SkyPrior, values: Array) -> System:
        changes = [self.free.changes(values, "channel", j) for j in range(len(self.channels))]
        observations, noise, shared_noise = self._instrument.at(changes)
        skies = (cmb, *self.others.priors(values)[: len(self.others.names)])
        direct = {
            p: (j, field.response)
            for p, (j, field) in enumerate(noise.items(), len(skies))
            if field.response is not None
        }
        return System(
            self.modes,
            observations,
            self.others.mixing(values),
            (*skies, *(field.prior for field in noise.values())),
            distortion=self._distortions.at(values),
            couplings=self.others.couplings(values),
            direct=direct,
            correlations=self.others.correlations(values),
            shared_noise=shared_noise,
            joint=self._sums,
        )

    @property
    def fields_shape(self) -> tuple[int, int]:
        """``(field, pixel)``, of the non-Gaussian fields' grids."""
        return len(self.fields), self.geometry.n_pixels

    @cached_property
    def field_responses(self) -> list[Operator]:
        """From each non-Gaussian field's grid to the samples."""
        systems = [
            System(self.modes, self.observations, f.mixing[:, None], ()) for f in self.fields
        ]
        return [s.response @ f.analysis for s, f in zip(systems, self.fields, strict=True)]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        """Draw a sky from the start spectrum, and observe it with the channels' beams and noise.

        Every fitted option is at its start too.

        Returns
        -------
        model : Model
            The same model, with the mock data in its channels.
        sky : DataArray
            The true sky in uK, labelled like a result's ``maps/mean``. The map of an unknown
            field, such as ``convergence``, is one of its coordinates.
        """
        with catch_warnings(action="ignore", category=CmbframeWarning):  # this model gave them
            channels, sky = self.replanned(to_simulate=True)._draw(rng)
            mock = Model(self.geometry, channels, self.spectrum, self.foregrounds, self.distortions)
        mock.is_simulated = True
        return Simulation(mock, sky)

    def replanned(self, factors: Array | None = None, *, to_simulate: bool = False) -> Model:
        """The model with other modes above lmax.

        They may be for a sky with ``factors`` ``(component, field)`` on its power there. To
        simulate, they must be right in every pixel, and not only where the spectrum is free.
        """
        if self.small_scales is None:
            return self
        whole = copy(self)
        for name, member in vars(Model).items():
            if isinstance(member, cached_property):
                vars(whole).pop(name, None)
        whole._spectrum = self.spectrum
        whole._assemble(self.geometry, factors, to_simulate)
        return whole

    def _draw(self, rng: np.random.Generator) -> tuple[list[Channel], xr.DataArray]:
        system, truth = with_drawn_field(self, rng)
        sky, data = draw_data(system, rng)
        fields = np.reshape([f.density.draw(rng) for f in self.fields], self.fields_shape)
        for response, field in zip(self.field_responses, fields, strict=True):
            data += response @ field
        parts = zip(self.channels, self.observations, system.by_channel(data), strict=True)
        channels = [channel.with_samples(found, values) for channel, found, values in parts]
        maps = self.maps.label("sky", self.maps(sky, fields), "true sky")["sky"]
        return channels, maps.assign_coords(truth)

    def require_data(self) -> None:
        """Refuse a model from which nothing can be learnt."""
        for j, channel in enumerate(self.channels):
            if not channel.has_data:
                raise InputError(f"channel[{j}]: has no data; give it a map, or simulate one")
        if not any(observation.dof > 0 for observation in self.observations):
            raise InputError(
                "every sample is masked, missing or taken up by the templates; "
                "check that the mask is 1 where the sky is observed"
            )

    def __repr__(self) -> str:
        return (
            f"<Model: {self.geometry!r}; {self.data.size} samples in "
            f"{', '.join(self.channel_names)}; components {', '.join(self.components)}>"
        )

    def _repr_html_(self) -> str:
        sky = {
            "geometry": self.geometry,
            "foreground": self.foregrounds,
            "distortion": self.distortions,
        }
        channels = zip(self.channel_names, self.channels, self.observations, strict=True)
        return model_html(sky, self.components, self.parameters.names, channels)
