"""``H = B^T N^-1 B`` in blocks of m: exactly for a ring set, and on average for a scan near one.

A mode's signal on a ring set is ``sum_n d^l_mn(axis) X_ln exp(i m Phi + i n phase)``, with
``X_ln = sum_k d^l_nk(opening) conj(b_lk)`` (Wandelt and Gorski 2001).
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import ducc0
import numpy as np

from cmbframe import sphere
from cmbframe.interfaces import Array, Observation, threads_for
from cmbframe.interfaces.beam import Moments

from .blocks import Block, Layout, Matrix, gram
from .rings import Spin
from .wigner import wigner

_BATCH = 12  # blocks whose d matrices are made together: enough to vectorise, few enough to cache


@dataclass(frozen=True, eq=False)
class Detector:
    """A stream with a constant response to the Stokes parameters.

    Attributes
    ----------
    moments
        Shape ``(field, k, l)``: its beam.
    weight
        The inverse of the noise power, at cycles a sample.
    samples
        How many it takes.
    mixing
        Its response to each sky component.
    """

    spin: Spin
    moments: Moments
    weight: Callable[[Any], Array]
    samples: float
    mixing: Array

    @cached_property
    def along_circle(self) -> Matrix:
        """``X``, of shape ``(field, l, n)``."""
        lmax, k = self.moments.shape[2] - 1, np.flatnonzero(self.moments.any(axis=(0, 2)))
        if not k.size:
            return np.zeros((len(self.moments), lmax + 1, 2 * lmax + 1))
        blm = self.moments[:, k] * np.sqrt((2 * np.arange(lmax + 1) + 1) / (4 * np.pi))
        blm = blm * np.exp(-1j * k * self.spin.psi)[:, None] / np.where(k, 1, 2)[:, None]
        d = wigner(lmax, k, self.spin.opening)  # d_kn, which is (-1)^(n - k) d_nk
        half = np.einsum("fkl,kln->fln", blm.conj() * (-1.0) ** k[:, None], d)
        table = half * (-1.0) ** np.arange(-lmax, lmax + 1) + half[..., ::-1].conj()
        return np.asarray(table if k.any() else table.real.copy())

    def rows(self, block: Block, d: dict[int, Array], scale: Array | float = 1.0) -> list[Matrix]:
        """For each m of the block, its modes' Fourier series in phase: ``(field, l, n)``."""
        series = [
            d[abs(m)][abs(m) :] * scale * self.along_circle[:, abs(m) :] for m in block.orders
        ]
        return [
            s if m >= 0 else s[..., ::-1].conj() for m, s in zip(block.orders, series, strict=True)
        ]


def stream_detectors(seen: Observation, spin: Spin, mixing: Array, blind: bool) -> list[Detector]:
    """A time stream as detectors: one, and more for what a half-wave plate modulates.

    With ``blind``, frequency zero has no weight.
    """
    assert seen.polariser is not None
    modes, size = seen.geometry.modes, seen.data.size
    moments, mean = (
        sphere.beam_harmonics(seen.beam, modes.lmax, modes.fields),
        seen.polariser.mean(1),
    )

    def weight(frequency: Array) -> Array:
        return np.where(blind & (frequency == 0), 0, 1 / seen.noise.power(abs(frequency)))

    def white(frequency: Array) -> Array:
        return np.full(frequency.shape, np.mean(1 / seen.noise.variance))

    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(seen.polariser, bias=True)))
    parts = [(mean, weight), *((v, white) for v in (vectors * abs(values) ** 0.5).T[values > 1e-9])]
    return [Detector(spin, np.tensordot(p, moments, 1), w, size, mixing) for p, w in parts]


def exact_weights(layout: Layout, detectors: Sequence[Detector]) -> list[Matrix]:
    """The blocks for ring sets of ``layout.count`` rings, with periodic noise."""
    total = [np.zeros((size, size), complex) for size in layout.sizes]
    for detector in detectors:
        rings = detector.spin.rings
        assert rings is not None
        n, phase = np.arange(-layout.lmax, layout.lmax + 1), np.arange(rings.phases) / rings.phases
        for matrix, (block, d) in zip(total, _with_wigner(layout, rings.axis), strict=True):
            turns = np.exp(1j * (block.orders[:, None] * rings.longitude + n * rings.phase))
            series = [s * turn for s, turn in zip(detector.rows(block, d), turns, strict=True)]
            rows = _fold(np.concatenate(series, axis=1).reshape(-1, n.size), rings.phases)
            # In time, this block holds the frequencies (j + shift) / phases, for whole j.
            shift, threads = rings.direction * block.residue / rings.count, threads_for(rows.size)
            ducc0.fft.c2c(rows, (1,), False, out=rows, nthreads=threads)
            rows *= np.exp(-2j * np.pi * shift * phase)
            ducc0.fft.c2c(rows, (1,), True, out=rows, nthreads=threads)
            frequency = (phase + shift / rings.phases + 0.5) % 1 - 0.5
            rows *= np.sqrt(detector.samples * detector.weight(frequency)) / rings.phases
            matrix += _mixed(detector, gram(rows))
    return total


def mean_weights(layout: Layout, detectors: Sequence[Detector], nodes: int) -> list[Matrix]:
    """The blocks of single m for a smoothly moving axis, averaged over its colatitudes."""
    kind = np.result_type(*(detector.along_circle for detector in detectors))
    total = [np.zeros((size, size), kind) for size in layout.sizes]
    n = np.arange(-layout.lmax, layout.lmax + 1)
    for detector in detectors:
        spin = detector.spin
        for axis in np.quantile(spin.axes, (np.arange(nodes) + 0.5) / nodes):
            for matrix, (block, d) in zip(total, _with_wigner(layout, axis), strict=True):
                frequency = (n + block.residue * spin.step / (2 * np.pi)) / spin.period
                weight = detector.weight((frequency + 0.5) % 1 - 0.5) * detector.samples / nodes
                (rows,) = detector.rows(block, d, np.sqrt(weight))
                matrix += _mixed(detector, gram(rows.reshape(-1, n.size)))
    return total


def _with_wigner(layout: Layout, angle: float) -> Iterator[tuple[Block, dict[int, Array]]]:
    """Each block, with ``d^l_mn`` for its m."""
    for start in range(0, len(layout.blocks), _BATCH):
        blocks = layout.blocks[start : start + _BATCH]
        orders = np.unique(abs(np.concatenate([block.orders for block in blocks])))
        d = dict(zip(orders.tolist(), wigner(layout.lmax, orders, angle), strict=True))
        yield from ((block, d) for block in blocks)


def _fold(series: Matrix, phases: int) -> Matrix:
    """Alias the frequencies from -lmax to lmax onto those of an FFT."""
    start = -(series.shape[1] // 2) % phases
    padded = np.zeros((len(series), -(-(start + series.shape[1]) // phases) * phases), complex)
    padded[:, start : start + series.shape[1]] = series
    return np.asarray(padded.reshape(len(series), -1, phases).sum(axis=1))


def _mixed(detector: Detector, matrix: Matrix) -> Matrix:
    mixing = np.outer(detector.mixing, detector.mixing)
    return matrix if mixing.tolist() == [[1]] else np.kron(mixing, matrix)
