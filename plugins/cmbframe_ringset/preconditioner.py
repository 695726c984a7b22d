"""The paper's preconditioner: the inverse of ``A`` for the nearest ring set."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import linalg

from cmbframe import InputError, Registry
from cmbframe.interfaces import ApproximateInverse, Array, Linear, Preconditioner, System

from .blocks import Layout, Matrix, Transform, by_degree, hermitian, is_isotropic
from .holes import EvenDepth, Holes, safe_share
from .spin import find_spin
from .weights import Detector, exact_weights, mean_weights, stream_detectors
from .wigner import MAX_DEGREE

_AUTO_BYTES = 2e9  # `auto` does not choose blocks that take more memory
_SOLVES = 10  # over which `auto` spreads the set-up


class RingPreconditioner(Preconditioner):
    """Inverts ``A`` in blocks of equal m, for time streams on the sphere that spin about an axis.

    It is exact for a complete ring set with periodic noise. Otherwise it takes the scan's average
    over longitude, and adds a sparse solve in the parts of the sky that are not observed.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_ringset import RingSet
    >>> channel = cf.TimestreamChannel(
    ...     scan={"kind": "ringset", "rings": 8, "phases": 8},
    ...     beam={"kind": "gaussian", "fwhm_arcmin": 1800},
    ...     noise={"kind": "white", "rms": 5},
    ... )
    >>> system = cf.Model(RingSet(rings=8, phases=8, lmax=3), channel).system()
    >>> posterior = cf.Solver(preconditioner=RingPreconditioner()).prepare(system)(system)
    >>> posterior.solve(np.arange(64.0)).info.iterations
    1
    """

    def prepare(self, system: System) -> Callable[[System], ApproximateInverse]:
        plan = _Plan(system)
        holes, layout, detectors = None, plan.layout, plan.detectors
        if not plan.complete and "T" in system.modes.fields:
            holes = Holes(plan.observations, EvenDepth(detectors).reach(_root(system)))
            # The blocks stand for the observed sky, so the holes must not dilute their depth.
            detectors = [replace(d, samples=d.samples / (1 - holes.share)) for d in detectors]
        weights = (exact_weights if plan.on_rings else mean_weights)(layout, detectors)
        transform, even = Transform(layout), EvenDepth(detectors)
        share = safe_share(holes.correction(even, _root(system)), system) if holes else 0

        def at(system: System) -> ApproximateInverse:
            root = _root(system)
            pairs = zip(layout.blocks, weights, strict=True)
            inverses = [_inverse(block.precision(root, weight)) for block, weight in pairs]
            correction = holes.correction(even, root) if holes and share else None

            def apply(x: Array) -> Array:
                parts = zip(inverses, transform.split(x), strict=True)
                result = transform.join([_times(inverse, part) for inverse, part in parts])
                return result + share * correction.apply(x) if correction else result

            return ApproximateInverse("mode", Linear((system.root.shape[1],) * 2, apply))

        return at

    def cost(self, system: System) -> float:
        try:
            plan = _Plan(system)
        except InputError:
            return np.inf
        lmax, entries = system.modes.lmax, float(np.sum(plan.layout.sizes**2))
        if 32 * entries > _AUTO_BYTES:
            return np.inf
        # Nanoseconds on one core, of which only the ratios matter.
        product = sum(
            3e5 + 300 * observation.data.size + 2 * lmax**3 for observation in plan.observations
        )
        set_up = len(plan.detectors) * (entries * lmax + 50 * lmax**3 + 5e6)
        return plan.iterations(system) * (1 + 2 * entries / product) + set_up / product / _SOLVES


class _Plan:
    """What a system's scans are like.

    Attributes
    ----------
    on_rings
        Whether they all lie on ring sets with one number of rings.
    complete
        Whether they also have no sample missing.
    """

    def __init__(self, system: System) -> None:
        lmax = system.modes.lmax
        self.observations = [
            observation for observation in system.observations if observation.data.size
        ]
        for observation in self.observations:
            if observation.is_reduced:
                raise _unsuitable("whole time streams, and not those split across workers")
            if observation.samples.is_focal_plane:
                raise _unsuitable("a channel for each detector, and not a focal plane")
        if not self.observations or any(o.pointing is None for o in self.observations):
            raise _unsuitable("every channel to be a time stream")
        if lmax > MAX_DEGREE or not is_isotropic(system):
            raise _unsuitable(f"isotropic components on the sphere, up to lmax = {MAX_DEGREE}")
        self.detectors = _detectors(system)
        rings = [detector.spin.rings for detector in self.detectors]
        counts = {r.count for r in rings if r}
        self.on_rings = all(rings) and len(counts) == 1
        self.complete = self.on_rings and all(
            r and r.size == d.samples for r, d in zip(rings, self.detectors, strict=True)
        )
        rows = len(system.priors) * len(system.modes.fields)
        self.layout = Layout(lmax, rows, counts.pop() if self.on_rings else 2 * lmax + 1)

    def iterations(self, system: System) -> float:
        """Tuned so that `auto` leaves this preconditioner where measured solves say it should.

        The axes' wandering counts in wavelengths of the signal.
        """
        if self.complete:
            return 1
        diagonal = Registry().create("preconditioner", "diagonal").cost(system)
        even, root = EvenDepth(self.detectors), _root(system)
        wander = max(np.std(detector.spin.axes) for detector in self.detectors)
        if system.modes.fields != "T":  # then the holes are left as they are, or partly
            return float(1 + diagonal * min(0.7, 0.3 + 2 * wander))
        near = (6 + 1.2 * even.reach(root) * wander) * (1 + even.signal(root)[-1]) ** 0.25
        return float(1 + min(near, 0.7 * diagonal))


def _detectors(system: System) -> list[Detector]:
    detectors = []
    for observation, mixing in zip(system.observations, system.mixing, strict=True):
        if observation.pointing is not None and observation.data.size:
            if (spin := find_spin(observation.pointing)) is None:
                raise _unsuitable("scans that go round in circles")
            detectors += stream_detectors(
                observation, spin, mixing, blind="offset" in observation.templates
            )
    return detectors


def _unsuitable(need: str) -> InputError:
    return InputError(f'the preconditioner "ringset" needs {need}; use "auto"')


def _root(system: System) -> Array:
    lmax = system.modes.lmax
    return by_degree([prior.power.sqrt() for prior in system.priors], lmax)


def _inverse(matrix: Matrix) -> Matrix:
    """Of a Hermitian matrix that is at least the identity, but for rounding."""
    factor, invert = linalg.get_lapack_funcs(("potrf", "potri"), (matrix,))
    matrix[np.diag_indices_from(matrix)] *= 1 + 1e-14 * len(matrix)
    return hermitian(invert(factor(matrix)[0])[0])


def _times(matrix: Matrix, vector: Matrix) -> Matrix:
    """The product with a complex vector, without making a real matrix complex."""
    if np.iscomplexobj(matrix):
        return matrix @ vector
    return np.asarray((matrix @ vector.view(float).reshape(-1, 2)).ravel().view(complex))
