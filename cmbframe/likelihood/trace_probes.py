"""Random signs on the modes, shaped so that ``tr Q C_i`` is estimated with little noise.

For any invertible ``D``, ``(D^-1 z)^T C_i Q D z`` has that mean. With the approximate ``Q^-1/2`` as
``D`` the matrix between the signs is nearly symmetric, and its noise has at most the covariance of
the score itself. Signs leave none from its diagonal.

For maps, most of the rest is predicted and taken out, as a control variate. Each patch of sky is
taken to have the ``Q`` of its own depth, which couples the modes as a pseudo-C_l estimator's window
does. What the signs give for that has a known mean, and costs a few transforms.
"""

import numpy as np
from scipy import special

from cmbframe._utils.arrays import Array
from cmbframe.approx.strata import DepthWindows
from cmbframe.interfaces import System
from cmbframe.likelihood.approximate import ApproximateFisher
from cmbframe.runtime.run import Key, Run

_LEAST_EIGENVALUE = 1e-6  # of the fields' correlation matrix, which is singular with few channels
_REMEMBERED = 5  # probes; the later ones are seldom solved twice


class TraceProbes:
    """The probes at one value of the parameters.

    Parameters
    ----------
    earlier
        Those at another value, whose transforms can be reused.

    Attributes
    ----------
    shape
        That of a probe's signs: ``(field, mode)``, for the fields that have a free parameter.
    """

    def __init__(
        self, approximate: ApproximateFisher, earlier: "TraceProbes | None" = None
    ) -> None:
        self._approximate, scale = approximate, approximate.pooled_probe_scale
        self._rows, pool = np.flatnonzero(scale.any(axis=1)), approximate.sensitivity.pool
        self._modes = np.flatnonzero(scale.sum(axis=0)[pool])
        self._pool, self.shape = pool[self._modes], (self._rows.size, pool.size)
        self._left, self._right = _roots(
            self._among_rows(approximate.filter[0]), scale[self._rows].T
        )
        self._windows = approximate.model.depth_windows
        self._free, self._pattern = scale[self._rows] > 0, (scale > 0).tobytes()
        self._known: dict[int, Array] = {}
        if earlier is not None and earlier._pattern == self._pattern:
            self._known = earlier._known

    def sky(self, signs: Array) -> Array:
        """``D z``."""
        return self._times(self._right, signs)

    def traces(self, index: int, signs: Array, filtered: Array) -> Array:
        """The estimates by the probe of that number, given ``Q D z``."""
        found = self._approximate.forms(self._times(self._left, signs), filtered)
        if self._windows is None:
            return found
        if (products := self._known.get(index)) is None:
            products = self._products(self._windows, signs)
        if index < _REMEMBERED:
            self._known[index] = products
        return np.asarray(found - self._control(self._windows, products))

    def _among_rows(self, blocks: Array) -> Array:
        return blocks[..., self._rows[:, None], self._rows]

    def _control(self, windows: DepthWindows, products: Array) -> Array:
        """The prediction of the estimates' noise."""
        approximate = self._approximate
        weights = windows.interpolation(len(approximate.filter))
        by_stratum = np.tensordot(weights, self._right @ products.mT @ self._left.mT, (0, 0))
        pairs = zip(approximate.pooled, approximate.responses, strict=True)
        return np.array([np.vdot(self._among_rows(x), by_stratum[:, d.support]) for d, x in pairs])

    def _products(self, windows: DepthWindows, signs: Array) -> Array:
        """``z_a (w z)_b`` less its mean, summed over each pool: ``(window, pool, a, b)``."""
        model, pools = self._approximate.model, len(self._left)
        inside, (fields, size) = model.modes.ell <= windows.modes.lmax, windows.modes.shape
        pool, skies = model.sensitivity.pool[inside], np.unique(self._rows // fields)
        rows = np.searchsorted(skies, self._rows // fields) * fields + self._rows % fields
        whole = np.zeros((skies.size * fields, size))
        whole[rows] = chosen = (signs * self._free[:, model.sensitivity.pool])[:, inside]
        sums = np.empty((len(windows), pools, rows.size, rows.size))
        for w, parts in enumerate(zip(*map(windows, whole.reshape(-1, fields, size)), strict=True)):
            for a, b in np.ndindex(sums.shape[2:]):
                terms = chosen[a] * parts[rows[b] // fields][rows[b] % fields]
                if a == b:
                    terms -= windows.diagonal(w, int(rows[a]) % fields) * chosen[a] ** 2
                sums[w, :, a, b] = np.bincount(pool, terms, pools)
        return sums

    def _times(self, blocks: Array, signs: Array) -> Array:
        found = np.zeros((self._approximate.filter.shape[-1], self.shape[1]))
        chosen = signs.take(self._modes, axis=1)
        for row, weights in zip(self._rows, blocks.transpose(1, 2, 0), strict=True):
            terms = zip(weights, chosen, strict=True)
            found[row, self._modes] = sum(w[self._pool] * z for w, z in terms if w.any())
        return found


def _roots(precision: Array, scale: Array) -> tuple[Array, Array]:
    """``D^-T`` and ``D`` for each pool, on the fields where ``scale = diag(Q)^-1/2`` is not 0."""
    correlation = precision * scale[:, :, None] * scale[:, None]
    own = np.arange(scale.shape[1])
    correlation[:, own, own] = 1
    values, vectors = np.linalg.eigh(correlation)
    root = np.sqrt(np.maximum(values, _LEAST_EIGENVALUE))[:, None]
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    left, right = vectors * root @ vectors.mT, vectors / root @ vectors.mT
    return inverse[:, :, None] * left, scale[:, :, None] * right


def random_signs(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
    """Independent values of +1 and -1."""
    return np.asarray(2.0 * rng.integers(0, 2, shape, dtype=bool) - 1, float)


def simulated_probe(run: Run, key: Key, system: System) -> Array:
    """Samples with the covariance ``S``, made from the random signs of that stream."""
    rng = run.rng(*key)
    sky, noise = (random_signs(rng, root.shape[1:]) for root in (system.root, system.noise_root))
    return np.asarray(system.gain.apply(sky) + system.noise_root.apply(noise))


def least_variance(values: Array, units: Array) -> float:
    """A lower limit, at 80% confidence, on the greatest variance of any column in its own unit."""
    freedom = len(values) - 1
    largest = np.max(values.var(axis=0, ddof=1) / units)
    return float(largest * freedom / special.chdtri(freedom, 0.2 / units.size))
