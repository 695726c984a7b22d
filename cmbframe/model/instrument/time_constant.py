"""A detector's finite response time: ``y(t) = int_0^inf exp(-s / tau) x(t - s) ds / tau``.

The integral is exact for the polynomial through the 16 samples around each step. So the transfer
function is ``1 / (1 + 2 pi i f tau)``, to 1e-3 up to a quarter of the sample rate.
"""

import numpy as np
from scipy import ndimage

from cmbframe._utils.arrays import Array, Flags
from cmbframe.interfaces import Operator

_AHEAD = 7  # later samples that the interpolation uses
_FORGOTTEN = 23  # time constants after which 1e-10 of the sky is left


def needed_samples(observed: Flags, tau: float) -> Flags:
    """The times whose sky reaches an observed sample. ``tau`` is in samples."""
    if not tau:
        return observed
    size = int(min(np.ceil(_FORGOTTEN * tau), observed.size)) + 2 * _AHEAD + 2
    found = ndimage.maximum_filter1d(observed, size, mode="constant", origin=_AHEAD - size // 2)
    return np.asarray(found)


class LowPass(Operator):
    """From the sky at :func:`needed_samples` to the observed ones.

    Beyond the ends of the stream, the sky stays as it is there.
    """

    def __init__(self, observed: Flags, tau: float) -> None:
        self._observed, self._needed = observed, needed_samples(observed, tau)
        self._decay, self._taps = np.exp(-1 / tau), _taps(tau)
        self.shape = int(observed.sum()), int(self._needed.sum())

    def apply(self, x: Array) -> Array:
        stream = np.zeros(self._needed.size)
        stream[self._needed] = x
        # The response to a constant is that constant, so only changes from the start are filtered.
        changes = np.pad(stream - stream[0], (0, _AHEAD), "edge")
        return np.asarray(stream[0] + self._filter(changes)[_AHEAD:][self._observed])

    def apply_adjoint(self, y: Array) -> Array:
        padded = np.zeros(self._needed.size + _AHEAD)
        padded[_AHEAD:][self._observed] = y
        stream, beyond = np.split(self._filter(padded[::-1])[::-1], [self._needed.size])
        stream[-1] += beyond.sum()
        stream[0] += y.sum() - stream.sum()
        return stream[self._needed]

    def _filter(self, values: Array) -> Array:
        from scipy import signal  # it takes a second to import

        return np.asarray(signal.lfilter(self._taps, [1, -self._decay], values))


def _taps(tau: float) -> Array:
    """The weights in the last step's integral, of the samples from ``_AHEAD`` later backwards."""
    nodes, weights = np.polynomial.legendre.leggauss(48)
    span = min(1, 40 * tau)
    lag = span * (nodes + 1) / 2
    lags = np.arange(-_AHEAD, _AHEAD + 2)
    basis = [np.prod((lag[:, None] - lags[lags != k]) / (k - lags[lags != k]), 1) for k in lags]
    return np.asarray(basis @ (span * weights / 2 * np.exp(-lag / tau) / tau))
