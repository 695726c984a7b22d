"""Draw the solver's error bound against its cost, for each preconditioner.

python tests/benchmarks/convergence.py docs/figures/convergence.png
"""

import sys

import numpy as np
import problems
from matplotlib.figure import Figure

import cmbframe as cf
from cmbframe._utils.threads import cores
from cmbframe.linalg.cg import ConjugateGradients
from cmbframe.solve.forms import FORMS

PANELS = {
    "sphere128": "T, Galactic cut and 300 holes",
    "survey128": "T, tapered survey",
    "sphere128:QU:l150": "Q and U, the same cut, noisy",
    "survey128:QU:2": "Q and U, the same survey, deep",
}
PAIRS = {"diagonal": 1, "modulated": 1.5, "pseudo_inverse": 3, "extension": 3, "vecchia": 1}


def bounds(model, name):
    """The bound on the Wiener filter's error after 1, 2, ... iterations."""
    system = model.system()
    inverse = cf.Solver(preconditioner=name).preconditioner.prepare(system)(system)
    form, found = FORMS[inverse.space](system, inverse), []
    if inverse.space == "data":
        cg = ConjugateGradients(system.projector @ model.data)
    else:
        cg = ConjugateGradients(system.gain.T @ (system.weight @ model.data))
    while not found or found[-1] > 0.03:
        guess = inverse.operator @ cg.residual
        if inverse.space == "mode":
            found.append(np.linalg.norm(cg.residual))
            cg.advance(form.apply(cg.direction(guess)))
        else:
            weighted = system.inverse_noise @ cg.residual if inverse.wiener is None else guess
            found.append(np.sqrt(cg.residual @ weighted))
            cg.advance(form.apply(cg.direction(system.projector @ guess))[0])
    return np.array(found[1:])


def main(path):
    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for axes, (problem, title) in zip(
        figure.subplots(2, 2, sharex=True, sharey=True).flat, PANELS.items(), strict=True
    ):
        model = problems.build(problem)
        for name, pairs in PAIRS.items():
            with cores(None):
                error = bounds(model, name)
            axes.loglog(pairs * np.arange(1, error.size + 1), error, ".-", ms=3, label=name)
        axes.axhline(0.1, color="grey", ls=":", label="default tolerance")
        axes.set_title(title)
    figure.supxlabel("pairs of transforms at nside 128")
    figure.supylabel(r"bound on the error, in posterior $\sigma$")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1])
