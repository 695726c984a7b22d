"""Starting again, when ``ml``'s first steps find a sky far brighter than the start.

The preconditioner was tuned to the start, and the modes above lmax were planned for it. Held at its
start, that sky would also push the top band up, a little further in each of many steps.
"""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups
from cmbframe.errors import warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.points import read_point
from cmbframe.linalg.matrices import invert
from cmbframe.methods.ml import ML
from cmbframe.methods.tails import Fit, brightening, has_tails, misjudged_tails
from cmbframe.model.above_lmax import Tail
from cmbframe.model.model import Model

_SLIGHT, _MATTERS = 0.15, 0.3  # standard deviations of the bands, from the white remainder


def set_up_anew(like: Likelihood, method: ML, theta: Array) -> Likelihood:
    """The likelihood from ``theta``. Above lmax the sky follows it, if the method may fit that."""
    model = like.model
    if method.fit_above_lmax and has_tails(model) and np.any((up := brightening(model, theta)) > 1):
        model = model.replanned(up)
    return like.with_model(model, "brighter", theta)


def tails_at_start(like: Likelihood) -> list[Tail]:
    """Those of a model that was planned anew, if it already shows that they will matter."""
    model, theta, plan = like.model, like.start, like.model.small_scales
    if plan is None or (plan.survey.factors == 1).all():
        return []
    covariance = invert(ApproximateFisher(model, theta).curvature)
    rough = Fit(theta, np.pad(covariance, (0, theta.size - len(covariance))), None)
    return misjudged_tails(like.run, rough)[0]


def is_remainder_slight(model: Model) -> bool:
    """Whether the white noise above the modes can stay as it is, while the tails are fitted."""
    return model.small_scales is not None and model.small_scales.remainder_error() < _SLIGHT


def warn_of_remainder(wider: Likelihood, groups: Groups, tails: int) -> None:
    """If it stayed so, but the tails came out so bright that it should not have."""
    assert wider.model.small_scales is not None
    ratios = read_point(groups["estimate"], wider.model)[-tails:] / wider.start[-tails:]
    if (shift := wider.model.small_scales.remainder_error() * abs(ratios - 1).max()) > _MATTERS:
        warn(
            f"the sky above lmax came out {ratios.max():.2g} times as bright as was planned for, "
            f"which could move the spectrum by {shift:.1g} sigma; run again from this estimate"
        )
