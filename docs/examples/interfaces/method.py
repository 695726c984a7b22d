"""A method: the maximum of the likelihood, by SciPy's L-BFGS. Run it with `method.toml`."""

import numpy as np
from scipy.optimize import minimize

import cmbframe as cf


class Climb(cf.Method):
    """Follow the gradient uphill, with each parameter in units of its error."""

    mc_error: float = 0.2
    """The Monte Carlo error aimed for, in standard deviations."""

    def run(self, like: cf.Likelihood):
        unit = np.diag(like.fisher(like.start)) ** -0.5
        best = minimize(
            lambda x: (-like.value(x * unit), -like.gradient(x * unit) * unit),
            like.start / unit, jac=True, method="L-BFGS-B", options={"gtol": 0.05},
            bounds=np.c_[like.lower / unit, like.upper / unit],
        )  # fmt: skip
        theta = best.x * unit
        estimate = like.label(theta, np.linalg.inv(like.fisher(theta)))
        return {"estimate": estimate, **like.windows(theta), **like.describe_sky(theta)}


@cf.hookimpl
def cmbframe_methods():
    return {"climb": Climb}
