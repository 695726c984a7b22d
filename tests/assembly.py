"""The covariance of a model's data, put together from its parts with no `Model` and no shortcut.

`DenseReference` takes its operators from the model, so it cannot see a part that the model drops.
"""

import numpy as np
from scipy import linalg

from cmbframe.interfaces import Diagonal, Samples, multiplication
from cmbframe.model.arrangement import arrange


class Assembly:
    """``S = sum_p G_p G_p^T + N``. A sky that goes on has all modes to ``reach`` times lmax."""

    def __init__(self, geometry, channels, spectrum, foregrounds, distortions, reach=3):
        placed = arrange(geometry, channels, foregrounds, distortions)
        geometry, channels, foregrounds = placed.geometry, placed.channels, placed.foregrounds
        self.lmax, goes_on = geometry.lmax, geometry.beyond_lmax == "start"
        self.sky = sky = geometry.extended(reach * geometry.lmax) if goes_on else geometry
        self.channels, self.start = channels, spectrum.start
        self.lmin = getattr(spectrum, "bands", [0])[0]
        self.observations = [channel.observe(channel.own_grid(sky), ()) for channel in channels]
        pairs = list(zip(channels, self.observations, strict=True))
        self.responses = [self._response(*pair) for pair in pairs]
        self.cmb = np.vstack(self.responses)
        for distortion in reversed(distortions):
            self.cmb = times(self.cmb, distortion.operator(sky))
        self.rest = linalg.block_diag(*(self._noise(*pair) for pair in pairs))
        for gain in self._foreground_gains(foregrounds).values():
            self.rest += gain @ gain.T

    def signal(self, name):
        """What one of the CMB's spectra adds to the covariance: where it is free, and elsewhere."""
        modes = self.sky.modes
        if not set(name) <= set(modes.fields):
            return 0, 0
        a, b = (self.cmb.reshape(-1, *modes.shape)[:, modes.fields.index(f)] for f in name)
        power = modes.spread(self.start[name][: modes.lmax + 1])
        is_free = (self.lmin <= modes.ell) & (modes.ell <= self.lmax)
        halves = [(a * power * part) @ b.T for part in (is_free, ~is_free)]
        return [(half + half.T) / (1 + (name[0] == name[1])) for half in halves]

    def covariance(self, amplitudes):
        """With some of the CMB's spectra multiplied by an amplitude, up to lmax."""
        total = self.rest
        for name in self.start:
            below, above = self.signal(name)
            total = total + amplitudes.get(name, 1) * below + above
        return total

    def with_data(self, data):
        """The channels, holding these samples."""
        parts = np.split(data, np.cumsum([len(response) for response in self.responses])[:-1])
        triples = zip(self.channels, self.observations, parts, strict=True)
        return [channel.with_samples(observation, part) for channel, observation, part in triples]

    def _response(self, channel, observation):
        rows = channel.calibration * observation.response.T.as_matrix().T
        for effect in channel.effects:  # it sees the masked pixels too
            grid, observed = observation.geometry, observation.samples.observed
            whole = Samples(np.ones_like(observed), grid)
            every = effect.on_samples(whole) @ grid.synthesis() @ Diagonal(observation.transfer)
            rows = channel.calibration * every.T.as_matrix().T[observed.ravel()]
        if angle := 2 * np.radians(channel.polarisation_angle_deg):  # E + iB turns as Q + iU does
            turn = np.eye(len(self.sky.fields))
            turn[-2:, -2:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
            by_field = rows.reshape(len(rows), *self.sky.modes.shape)
            rows = np.einsum("rfm,fg->rgm", by_field, turn).reshape(rows.shape)
        return rows

    def _noise(self, channel, observation):
        total, samples = observation.noise.matrix(), observation.samples
        if samples.geometry is not None and (field := channel.noise.field(samples)) is not None:
            gain = (samples.geometry.synthesis(samples.observed) @ field.root).T.as_matrix()
            if (envelope := channel.noise.envelope(samples)) is not None:
                gain *= envelope
            total = total + gain.T @ gain
        return channel.noise_scale**2 * total

    def _foreground_gains(self, foregrounds):
        gains = {}
        for one in foregrounds:
            if (prior := one.prior(self.sky)) is None:
                continue
            gain = times(self._seen(one.emission), prior.root)
            if one.correlated_with:
                gains[one.correlated_with] += one.correlation * gain
                gain *= np.sqrt(1 - one.correlation**2)
            gains[one.name] = gain
            for option, settings in one.vary.items():
                value = getattr(one.sed, option)
                low, high = (one.with_emission(**{option: value + h}) for h in (-1e-4, 1e-4))
                slope = (self._seen(high.emission) - self._seen(low.emission)) / 2e-4
                gains[one.name, option] = settings["rms"] * times(slope, prior.root)
        return gains

    def _seen(self, emission):
        """The response to a sky with this frequency law."""
        rows = []
        for channel, response in zip(self.channels, self.responses, strict=True):
            law = emission(np.array([channel.frequency_ghz], float))[..., 0]
            product = multiplication(self.sky, law[None]) if law.ndim else None
            rows.append(law * response if product is None else times(response, product))
        return np.vstack(rows)


def times(rows, operator):
    """A matrix times an operator."""
    return np.array([operator.apply_adjoint(row) for row in rows])
