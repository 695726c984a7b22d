"""Starting again, when ``ml``'s first steps find a sky far brighter than the start.

The preconditioner was tuned to the start, and the modes above lmax were planned for it. Held at its
start, that sky would also push the top band up, a little further in each of many steps.
"""

import numpy as np

from cmbframe._utils.arrays import Array
from cmbframe._utils.labels import Groups
from cmbframe.errors import ConvergenceError, InputError, holding_warnings, warn
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.likelihood.likelihood import Likelihood
from cmbframe.likelihood.points import read_point
from cmbframe.linalg.matrices import invert
from cmbframe.methods.ml import ML
from cmbframe.methods.split_check import contradiction
from cmbframe.methods.tails import Fit, brightening, has_tails, misjudged_tails
from cmbframe.model.above_lmax import WithFreeTails

_SLIGHT, _MATTERS = 0.15, 0.3  # standard deviations of the bands, from the white remainder


def set_up_anew(like: Likelihood, method: ML, theta: Array) -> Likelihood:
    """The likelihood from ``theta``. Above lmax the sky follows it, if the method may fit that."""
    model = like.model
    if method.fit_above_lmax and has_tails(model) and np.any((up := brightening(model, theta)) > 1):
        model = model.replanned(up)
    return like.with_model(model, "brighter", theta)


def fit_with_tails(like: Likelihood, method: ML) -> tuple[Likelihood, Groups] | None:
    """A fit of the sky above lmax too, if it already shows at the start that it will matter."""
    model, theta, plan = like.model, like.start, like.model.small_scales
    if plan is None or (plan.survey.factors == 1).all():
        return None
    covariance = invert(ApproximateFisher(model, theta).curvature)
    rough = Fit(theta, np.pad(covariance, (0, theta.size - len(covariance))), None)
    tails, _ = misjudged_tails(like.run, rough)
    if not tails or contradiction(model, theta, like.data, like.rng("differences")):
        return None
    error = plan.remainder_error()
    wider = like.with_model(WithFreeTails(model, tails, error < _SLIGHT), "free tails", theta)
    with holding_warnings() as held:
        try:
            groups = method.run(wider)
        except (ConvergenceError, InputError):  # the data cannot tell the tails from the rest
            held.clear()
            return None
    ratios = read_point(groups["estimate"], wider.model)[theta.size :] / wider.start[theta.size :]
    if error < _SLIGHT and (shift := error * abs(ratios - 1).max()) > _MATTERS:
        warn(
            f"the sky above lmax came out {ratios.max():.2g} times as bright as was planned for, "
            f"which could move the spectrum by {shift:.1g} sigma; run again from this estimate"
        )
    return wider, groups
