"""The paper's preconditioner: the inverse of ``A`` for a ring set."""

from collections.abc import Callable

import numpy as np
from pydantic import PositiveInt
from scipy import linalg

from cmbframe import InputError
from cmbframe.interfaces import ApproximateInverse, Array, Linear, Preconditioner, System

from .blocks import Layout, Matrix, Transform, by_degree, is_isotropic
from .rings import find_spin
from .weights import Detector, exact_weights, mean_weights, stream_detectors
from .wigner import MAX_DEGREE


class RingPreconditioner(Preconditioner):
    """Inverts the blocks of equal m, for time streams on the sphere that spin about an axis."""

    nodes: PositiveInt | None = None
    """How many colatitudes of a precessing axis to average over."""

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        detectors, lmax = _detectors(system), system.modes.lmax
        rows = len(system.priors) * len(system.modes.fields)
        counts = {d.spin.rings.count if d.spin.rings else None for d in detectors}
        if len(counts) == 1 and (count := counts.pop()):
            layout = Layout(lmax, rows, count)
            weights = exact_weights(layout, detectors)
        else:
            layout = Layout(lmax, rows, 2 * lmax + 1)
            weights = mean_weights(layout, detectors, self.nodes or 4)
        transform = Transform(layout)

        def at(system: System) -> ApproximateInverse:
            root = by_degree([prior.power.sqrt() for prior in system.priors], lmax)
            pairs = zip(layout.blocks, weights, strict=True)
            inverses = [_inverse(block.precision(root, weight)) for block, weight in pairs]

            def apply(x: Array) -> Array:
                pairs = zip(inverses, transform.split(x), strict=True)
                return transform.join([_times(inverse, part) for inverse, part in pairs])

            return ApproximateInverse("mode", Linear((system.root.shape[1],) * 2, apply))

        return at


def _detectors(system: System) -> list[Detector]:
    if system.modes.lmax > MAX_DEGREE or not is_isotropic(system):
        raise InputError("the preconditioner ringset needs isotropic skies on the sphere")
    detectors = []
    for j, (seen, mixing) in enumerate(zip(system.observations, system.mixing, strict=True)):
        if not seen.data.size:
            continue
        if seen.pointing is None or (spin := find_spin(seen.pointing)) is None:
            raise InputError(f"channel[{j}] does not spin")
        detectors += stream_detectors(seen, spin, mixing, blind="offset" in seen.templates)
    return detectors


def _inverse(matrix: Matrix) -> Matrix:
    factor, invert = linalg.get_lapack_funcs(("potrf", "potri"), (matrix,))
    upper = invert(factor(matrix)[0])[0]
    return np.asarray(upper + np.triu(upper, 1).conj().T)


def _times(matrix: Matrix, vector: Matrix) -> Matrix:
    if np.iscomplexobj(matrix):
        return np.asarray(matrix @ vector)
    return np.asarray((matrix @ vector.view(float).reshape(-1, 2)).ravel().view(complex))
