"""Whether data that were analysed as a band-limited sky show power above lmax that matters.

Let ``H`` take white noise to the samples of the start spectrum above lmax. With ``u = S^-1 d``,
``q = |H^T u|^2`` is the score of that sky's amplitude. One solve of a simulated ``H x`` gives the
slope of ``q`` and the bias of every band; a few of band-limited data give the mean and the scatter
of ``q``. Each stage is skipped when the one before has shown that the bias is small.
"""

from warnings import catch_warnings

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe.approx.small_scales.layout import extended
from cmbframe.approx.small_scales.plan import neglect
from cmbframe.approx.small_scales.survey import Survey
from cmbframe.errors import CmbframeWarning, InputError, warn
from cmbframe.interfaces import ModeMatrix, Operator
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.linalg.operator import side_by_side
from cmbframe.model.drawing import draw_data
from cmbframe.model.instrument.adjustments import adjusted
from cmbframe.model.instrument.effects import observe_with_effects
from cmbframe.model.model import Model
from cmbframe.model.spectra.spectrum import dl_per_cl, spread_table
from cmbframe.runtime.run import Run

_MATTERS = 0.3  # standard deviations of a band
_NULL_SIMULATIONS = 8
_DETECTION = 5  # in the scatter of those few, which is itself uncertain
_TOLERANCE = 0.3


def check_band_limit(run: Run, theta: Array) -> None:
    """Warn if they do, given the parameters that a method has found."""
    model = run.model
    if model.small_scales or model.fields:
        return
    if any(distortion.has_unknown_field for distortion in model.distortions):
        return
    if any(observation.is_reduced for observation in model.observations):
        return
    try:
        with catch_warnings(action="ignore", category=CmbframeWarning):
            bias = _bias(run, theta)
    except InputError:  # a table, or the geometry, cannot go above lmax
        return
    if bias > _MATTERS:
        size = f"about {bias:.1g} sigma" if bias < 3 else "several sigma or more"
        warn(
            f"the data show power above lmax = {model.geometry.lmax}, which the model leaves out "
            f'and which moves the spectrum by {size}; set beyond_lmax = "start" in the geometry, '
            "or leave lmax out"
        )


def _bias(run: Run, theta: Array) -> float:
    """The largest shift of a parameter, in standard deviations, that the data give reason for."""
    model, lmax = run.model, run.model.geometry.lmax
    survey = _survey(model)
    aliasing, ratio = neglect(survey, lmax).bands, survey.signal_to_noise()[lmax + 1 :]
    if max(aliasing, ratio.max() * np.sqrt(lmax)) < _MATTERS:  # the second, through a mask's edge
        return 0
    beams = [end for name, end in survey.unfinished() if "beam" in name]
    reach = min(lmax + 1 + np.flatnonzero(ratio >= 0.01 * ratio.max())[-1], 2 * lmax + 10, *beams)
    if reach <= lmax:
        return 0
    above, posterior, rng = _above(model, survey, int(reach)), run.posterior(theta), run.rng("lmax")

    def score(weighted: Array) -> float:
        return float(np.sum(above.apply_adjoint(weighted) ** 2))

    signal = posterior.solve(above @ rng.standard_normal(above.shape[1]), tolerance=_TOLERANCE / 3)
    approximate, count = ApproximateFisher(model, theta), model.cmb_parameters.start.size
    information = np.sqrt(np.diag(approximate.fisher))[:count]
    shifts = approximate.power(signal)[:count] / (2 * information)
    bias, slope = max(abs(shifts).max(), aliasing / 2), score(signal.weighted)
    found = score(posterior.solve(run.data, tolerance=_TOLERANCE).weighted)
    if not (slope and bias * found > _MATTERS * slope):
        return 0

    mocks = (draw_data(posterior.system, rng)[1] for _ in range(_NULL_SIMULATIONS))
    null = [score(posterior.solve(mock, tolerance=_TOLERANCE).weighted) for mock in mocks]
    amplitude, error = (found - np.mean(null)) / slope, np.std(null, ddof=1) / slope
    # Over few modes q has a long upper tail, and its logarithm has not.
    if np.log(found) > np.mean(np.log(null)) + _DETECTION * np.std(np.log(null), ddof=1):
        return float(amplitude * bias)
    # With more modes than pixels the bands absorb it all, and only their shift can tell of it.
    moved = (theta - model.parameters.start)[:count] * information
    hidden = bias > 1 and amplitude + 3 * error > 1 and moved @ shifts > shifts @ shifts / 2
    areas = [np.mean(observation.geometry.pixel_area) for observation in model.observations]
    return float(bias) if hidden and lmax**2 * min(areas) > 3.5 * np.pi else 0


def _survey(model: Model) -> Survey:
    """A start spectrum that ends is taken to go on with the same ``D_l``."""
    geometry, observations = model.geometry, model.observations
    parts = model.spectrum, model.emitters, model.channels, observations, observations
    survey = Survey(geometry, geometry.lmax, *parts)
    (power, end), to_dl = survey.cmb, dl_per_cl(survey.top)
    power[..., end + 1 :] = power[..., end, None] * to_dl[end] / to_dl[end + 1 :]
    return survey


def _above(model: Model, survey: Survey, reach: int) -> Operator:
    """``H``, for the CMB from lmax to ``reach``."""
    sky = extended(model.geometry.replace(beyond_lmax="start"), reach)
    power = spread_table(survey.cmb.values[..., : reach + 1], sky.modes)
    root = ModeMatrix(power * (sky.modes.ell > model.geometry.lmax)).sqrt()
    responses = [
        adjusted(observe_with_effects(channel, sky), channel).response for channel in model.channels
    ]
    return side_by_side([response.T for response in responses]).T @ root
