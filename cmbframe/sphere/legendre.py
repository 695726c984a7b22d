"""The sums over l in a transform on rings, at about twice the speed of ducc0's.

For each order m they give the Fourier coefficient of every ring. Two things save work:

- Times ``sin^2 theta``, Q and U are scalar fields. Their ``a_lm`` are sums of those of E and B at
  ``l - 2`` to ``l + 2``, so no spin-weighted function is needed. Near the poles this magnifies
  rounding errors, by up to ``(l / m)^2``; the lowest orders are therefore left to ducc0.
- With ``x = cos theta``, the functions ``p_k = lambda_(m+2k+1) / x`` obey a recurrence in ``x^2``
  that takes two multipoles a step (Ishioka 2018, J. Meteorol. Soc. Japan 96, 241). A field is
  ``sum_k (even_k + x odd_k) p_k``, which serves a ring and its mirror image.

Rings are sorted from the equator to the poles. A *block* of them joins the sums only once its
functions are no longer negligible, and a *chunk* of blocks stays in the processor's cache.
"""

import math

import numpy as np

from cmbframe._utils.arrays import Array, Indices
from cmbframe._utils.compiling import compiled

BLOCK = 16  # rings
_CHUNK = 256
_STEPS = 4  # of the recurrence, in one pass over a chunk
_NEGLIGIBLE, _HUGE = -39.0, 1e100  # the first is a logarithm
_PAD = 2  # zeros before the first multipole

# A chunk's state is one flat array, as the compiler can then tell that its rows do not overlap.
_SQUARE, _NOW, _BEFORE, _SUMS = (row * _CHUNK for row in range(4))


@compiled
def legendre_sums(
    orders: Indices,
    lmax: int,
    modes: Array,
    rings: Array,
    mirrors: Indices,
    fourier: Array,
    forward: bool,
) -> None:
    """Fill ``fourier`` from ``modes`` at these orders, all above 2; or apply the adjoint.

    Parameters
    ----------
    modes
        Shape ``(field, mode)``: T, or E and B. Those above ``lmax`` are ignored.
    rings
        Shape ``(3, pair)``, in whole blocks: ``|cos theta|``, ``sin theta``, and a factor.
    mirrors
        Shape ``(2, pair)``: the numbers of the northern and the southern ring, or -1.
    fourier
        Shape ``(field, ring, 2 m + part)``. What is negligible is left as it is.
    """
    for m in orders:
        _one_order(m, lmax, modes, rings, mirrors, fourier, forward)


@compiled
def _one_order(
    m: int, lmax: int, modes: Array, rings: Array, mirrors: Indices, fourier: Array, forward: bool
) -> None:
    fields, whole = len(modes), int(math.sqrt(modes.shape[1]) + 0.5)
    count, first = lmax + 1 - m, whole + (m - 1) * (2 * whole - m)
    steps = (count // 2 + 1 + _STEPS) // _STEPS * _STEPS
    size = 2 * steps + 4 * _PAD
    epsilon, table = np.zeros(size), np.empty((3, steps + 1))
    _recurrence(m, epsilon, table)
    given, terms = np.zeros((2 * fields, size)), np.zeros((fields, steps, 4))
    scalar = given if fields == 1 else np.zeros((4, size))
    if forward:
        for row in range(2 * fields):
            source, target = modes[row // 2, first + row % 2 :], given[row, _PAD:]
            for i in range(count):
                target[i] = source[2 * i] * math.sqrt(0.5)
        if fields == 2:
            _with_spin(m, count, epsilon, given, scalar, forward)
        _by_parity(epsilon, table[2], scalar, terms, forward)
    _over_rings(m, table, terms, rings, mirrors, fourier, forward)
    if not forward:
        _by_parity(epsilon, table[2], scalar, terms, forward)
        if fields == 2:
            _with_spin(m, count, epsilon, given, scalar, forward)
        for row in range(2 * fields):
            source, target = given[row, _PAD:], modes[row // 2, first + row % 2 :]
            for i in range(count):
                target[2 * i] = source[i] * math.sqrt(2)


@compiled
def _recurrence(m: int, epsilon: Array, table: Array) -> None:
    """``x lambda_l = epsilon_(l+1) lambda_(l+1) + epsilon_l lambda_(l-1)``, from ``l = m``.

    The table has a, b and c, for ``p_k = c_k q_k`` and ``q_(k+1) = (a_k x^2 + b_k) q_k - q_(k-1)``
    with ``q_0 = sin^m theta``.
    """
    e, scale, ell = epsilon[_PAD:], table[2], float(m)
    for i in range(e.size):
        e[i] = math.sqrt((ell - m) * (ell + m) / (4 * ell * ell - 1))
        ell += 1
    square = math.exp(math.lgamma(m + 1.5) - math.lgamma(m + 1.0)) / (2 * math.pi**1.5)
    scale[0] = scale[1] = (1 - 2 * (m % 2)) * math.sqrt(square) / e[1]
    for k in range(1, scale.size - 1):
        scale[k + 1] = scale[k - 1] * (e[2 * k] * e[2 * k + 1] / (e[2 * k + 2] * e[2 * k + 3]))
    for k in range(scale.size - 1):
        table[0, k] = a = scale[k] / (scale[k + 1] * e[2 * k + 2] * e[2 * k + 3])
        table[1, k] = -a * (e[2 * k + 1] ** 2 + e[2 * k + 2] ** 2)


@compiled
def _with_spin(m: int, count: int, e: Array, given: Array, scalar: Array, forward: bool) -> None:
    """From the parts of E and B to those of ``Q sin^2 theta`` and ``U sin^2 theta``, or back.

    ``band[2 + d]`` is what a multipole gives to that at ``l + d``: its own field's for even d.
    """
    band, ell = np.zeros((5, e.size)), float(m)
    for i in range(count):
        half, norm = ell * (ell - 1) / 2, -2 / math.sqrt((ell * ell - 1) * ell * (ell + 2))
        below, own, above, next_above = e[i + 1], e[i + 2], e[i + 3], e[i + 4]
        middle = m * m - ell + half * (own**2 + above**2 - 1) + (2 * ell + 1) * own**2
        band[0, i + _PAD] = norm * (half + 2 * ell + 1) * own * below
        band[1, i + _PAD] = norm * m * (ell + 2) * own
        band[2, i + _PAD] = norm * middle
        band[3, i + _PAD] = -norm * m * (ell - 1) * above
        band[4, i + _PAD] = norm * half * above * next_above
        ell += 1
    for row in range(4):
        other, sign = 3 - row, 1.0 if row % 3 else -1.0
        if forward:
            for i in range(count + 2):
                same = band[0, i + 4] * given[row, i + 4] + band[4, i] * given[row, i]
                mixed = band[1, i + 3] * given[other, i + 3] + band[3, i + 1] * given[other, i + 1]
                scalar[row, i + 2] = band[2, i + 2] * given[row, i + 2] + same + sign * mixed
        else:
            for i in range(count):
                same = band[0, i + 2] * scalar[row, i] + band[4, i + 2] * scalar[row, i + 4]
                mixed = (
                    band[1, i + 2] * scalar[other, i + 1] + band[3, i + 2] * scalar[other, i + 3]
                )
                given[row, i + 2] = band[2, i + 2] * scalar[row, i + 2] + same + sign * mixed


@compiled
def _by_parity(epsilon: Array, scale: Array, scalar: Array, terms: Array, forward: bool) -> None:
    """From ``a_lm`` to the parts of the even and odd terms ``(field, step, 4)``, or back."""
    e = epsilon[_PAD:]
    for row in range(len(scalar)):
        alm, own, part = scalar[row, _PAD:], terms[row // 2], row % 2
        for k in range(len(own)):
            low, high = scale[k] * e[2 * k + 1], scale[k] * e[2 * k + 2]
            if forward:
                own[k, part] = low * alm[2 * k] + high * alm[2 * k + 2]
                own[k, 2 + part] = scale[k] * alm[2 * k + 1]
            else:
                alm[2 * k] += low * own[k, part]
                alm[2 * k + 1] = scale[k] * own[k, 2 + part]
                alm[2 * k + 2] = high * own[k, part]


@compiled
def _over_rings(
    m: int,
    table: Array,
    terms: Array,
    rings: Array,
    mirrors: Indices,
    fourier: Array,
    forward: bool,
) -> None:
    start, state = np.zeros(_SUMS + 4 * _CHUNK), np.zeros(_SUMS + 4 * _CHUNK)
    joins = np.empty(_CHUNK // BLOCK + 1, np.intp)
    for offset in range(0, rings.shape[1], _CHUNK):
        count = _start(m, table, rings, offset, start, joins)
        for field in range(len(terms)):
            for j in range(state.size):
                state[j] = start[j]
            for j in range(0 if forward else count):
                x, factor = rings[0, offset + j], rings[2, offset + j]
                north, south = mirrors[0, offset + j], mirrors[1, offset + j]
                for part in range(2):
                    a = 0.0 if north < 0 else fourier[field, north, 2 * m + part]
                    b = 0.0 if south < 0 else fourier[field, south, 2 * m + part]
                    state[_SUMS + part * _CHUNK + j] = factor * (a + b)
                    state[_SUMS + (2 + part) * _CHUNK + j] = factor * x * (a - b)
            blocks = 0
            for k in range(joins[0], terms.shape[1], _STEPS):
                while joins[blocks] <= k:
                    blocks += 1
                if forward:
                    _add_to_rings(k, blocks * BLOCK, table, terms[field], state)
                else:
                    _add_to_terms(k, blocks * BLOCK, table, terms[field], state)
                    _add_to_terms(k + 2, blocks * BLOCK, table, terms[field], state)
            for j in range(count if forward else 0):
                x, factor = rings[0, offset + j], rings[2, offset + j]
                north, south = mirrors[0, offset + j], mirrors[1, offset + j]
                for part in range(2):
                    even = state[_SUMS + part * _CHUNK + j]
                    odd = x * state[_SUMS + (2 + part) * _CHUNK + j]
                    if north >= 0:
                        fourier[field, north, 2 * m + part] = factor * (even + odd)
                    if south >= 0:
                        fourier[field, south, 2 * m + part] = factor * (even - odd)
        if count < _CHUNK:
            break


@compiled
def _start(m: int, table: Array, rings: Array, offset: int, state: Array, joins: Indices) -> int:
    """Step each block of a chunk until it counts. Returns the number of rings that ever do.

    Its first ring's functions are the largest, and their logarithm is kept apart.
    """
    steps, blocks, count = table.shape[1] - 1, 0, min(_CHUNK, rings.shape[1] - offset)
    for j in range(count):
        state[_SQUARE + j], state[_NOW + j] = rings[0, offset + j] ** 2, 1
        state[_BEFORE + j] = rings[1, offset + j] / rings[1, offset + j - j % BLOCK]
    power = m
    while power:  # the sine over the block's first, to the power m
        for j in range(count):
            state[_NOW + j] *= state[_BEFORE + j] if power % 2 else 1
            state[_BEFORE + j] *= state[_BEFORE + j] if power > 1 else 0
        power //= 2
    for first in range(0, count, BLOCK):
        own, width = state[first:], min(BLOCK, count - first)
        level, k = m * math.log(rings[1, offset + first]), 0
        least = math.exp(min(_NEGLIGIBLE - level, 700))
        while k < steps and abs(own[_NOW]) < least:
            a = table[0, k], table[0, k + 1], table[0, k + 2], table[0, k + 3]
            b = table[1, k], table[1, k + 1], table[1, k + 2], table[1, k + 3]
            for j in range(width):
                square, p = own[_SQUARE + j], own[_NOW + j]
                q = (a[0] * square + b[0]) * p - own[_BEFORE + j]
                r = (a[1] * square + b[1]) * q - p
                s = (a[2] * square + b[2]) * r - q
                own[_NOW + j], own[_BEFORE + j] = (a[3] * square + b[3]) * s - r, s
            k += _STEPS
            if abs(own[_NOW]) > _HUGE:
                level += math.log(_HUGE)
                least = math.exp(min(_NEGLIGIBLE - level, 700))
                _rescale(own, width, 1 / _HUGE)
        if k == steps:
            break
        _rescale(own, width, math.exp(level))
        joins[blocks], blocks = k, blocks + 1
    joins[blocks] = steps
    return blocks * BLOCK


@compiled
def _rescale(block: Array, width: int, factor: float) -> None:
    for j in range(width):
        block[_NOW + j] *= factor
        block[_BEFORE + j] *= factor


@compiled
def _add_to_rings(k: int, count: int, table: Array, terms: Array, state: Array) -> None:
    """Four steps of the synthesis."""
    a = table[0, k], table[0, k + 1], table[0, k + 2], table[0, k + 3]
    b = table[1, k], table[1, k + 1], table[1, k + 2], table[1, k + 3]
    c = terms[k, 0], terms[k + 1, 0], terms[k + 2, 0], terms[k + 3, 0]
    d = terms[k, 1], terms[k + 1, 1], terms[k + 2, 1], terms[k + 3, 1]
    e = terms[k, 2], terms[k + 1, 2], terms[k + 2, 2], terms[k + 3, 2]
    f = terms[k, 3], terms[k + 1, 3], terms[k + 2, 3], terms[k + 3, 3]
    for j in range(count):
        square, p = state[_SQUARE + j], state[_NOW + j]
        q = (a[0] * square + b[0]) * p - state[_BEFORE + j]
        r = (a[1] * square + b[1]) * q - p
        s = (a[2] * square + b[2]) * r - q
        state[_NOW + j], state[_BEFORE + j] = (a[3] * square + b[3]) * s - r, s
        state[_SUMS + j] += c[0] * p + c[1] * q + c[2] * r + c[3] * s
        state[_SUMS + _CHUNK + j] += d[0] * p + d[1] * q + d[2] * r + d[3] * s
        state[_SUMS + 2 * _CHUNK + j] += e[0] * p + e[1] * q + e[2] * r + e[3] * s
        state[_SUMS + 3 * _CHUNK + j] += f[0] * p + f[1] * q + f[2] * r + f[3] * s


@compiled
def _add_to_terms(k: int, count: int, table: Array, terms: Array, state: Array) -> None:
    """Two steps of the adjoint."""
    a, b = (table[0, k], table[0, k + 1]), (table[1, k], table[1, k + 1])
    pc = pd = pe = pf = qc = qd = qe = qf = 0.0
    for j in range(count):
        square, p = state[_SQUARE + j], state[_NOW + j]
        q = (a[0] * square + b[0]) * p - state[_BEFORE + j]
        state[_NOW + j], state[_BEFORE + j] = (a[1] * square + b[1]) * q - p, q
        c, d = state[_SUMS + j], state[_SUMS + _CHUNK + j]
        e, f = state[_SUMS + 2 * _CHUNK + j], state[_SUMS + 3 * _CHUNK + j]
        pc, pd, pe, pf = pc + p * c, pd + p * d, pe + p * e, pf + p * f
        qc, qd, qe, qf = qc + q * c, qd + q * d, qe + q * e, qf + q * f
    for part, value in enumerate((pc, pd, pe, pf, qc, qd, qe, qf)):
        terms[k + part // 4, part % 4] += value
