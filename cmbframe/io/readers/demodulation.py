"""Thinning demodulated streams to the rate at which their noise is white.

Demodulation removes all frequencies above the plate's, but TOAST keeps many times the samples that
this leaves independent. Their noise is then strongly correlated, with no inverse covariance. Every
k-th sample holds the same information, still at a true pointing. With k the nearest whole number
to ``rate / (2 cutoff)``, the noise power at low frequencies is unchanged, and a sample's variance
is that of white noise of this power to about one part in 2k.
"""

from typing import Any

import numpy as np

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import warn
from cmbframe.model.instrument.timestream_data import SERIES

_CUTOFF = 0.95  # of the plate's frequency: TOAST's default, which its files do not record
_EDGE = 1.25  # times the cutoff, beyond which its filter passes nothing
_ROWS = 12  # whose spectra are looked at


def thinned(options: dict[str, Any]) -> dict[str, Any]:
    """The options of a demodulated ``Timestream``, thinned, and without the plate's angle."""
    options, rate = dict(options), options["sample_rate_hz"]
    if (hwp := options.pop("hwp", None)) is None:
        warn(
            "the demodulated streams have no plate angle to give their bandwidth, so they are not "
            "thinned, and their noise may be far from white; save them with `hwp_angle`"
        )
        return options
    cutoff = _CUTOFF * np.nanmedian(abs(np.angle(np.exp(1j * np.diff(hwp))))) / (2 * np.pi)
    if cutoff > 0 and "signal" in options:
        cutoff = _confirmed(cutoff, options["signal"], ~options["flag"])
    if not 0 < cutoff < 0.5 / _EDGE:
        return options
    step = round(0.5 / cutoff)
    series = {name: options[name][..., ::step] for name in SERIES if name in options}
    return options | series | {"sample_rate_hz": rate / step, "lowpass_hz": cutoff * rate}


def _confirmed(cutoff: float, signal: Array, good: Flags) -> float:
    """The cutoff in cycles a sample: the one expected, unless the data have power above it."""
    from scipy.signal import welch  # slow to import

    edges = []
    for row in np.argsort(-good.sum(axis=1), kind="stable")[:_ROWS]:
        values = np.nan_to_num(signal[row, good[row]])
        if (length := min(values.size, round(24 / cutoff))) < 16:
            continue
        # The median ignores the few stretches that span a gap.
        frequency, power = welch(values, nperseg=length, average="median")
        passed = np.interp(cutoff * np.linspace(0.3, 0.8, 12), frequency, power).mean()
        edges.append(frequency[power > passed / 4].max(initial=0))
    edge = float(np.median(edges)) if edges else 0
    return edge if edge > _EDGE * cutoff else cutoff
