"""How a statistic with any symmetric weights responds to the parameters, measured by probes."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cmbframe import Likelihood
from cmbframe.interfaces import Array

from .statistic import Statistic

_PILOT = 4

Probe = Callable[[Likelihood, int, Array], Array]
"""Takes a trace's number and a vector ``z``, and gives ``z^T M z`` for each of its matrices."""


def traces(
    like: Likelihood, probe: Probe, sizes: Sequence[int], precision: float, stage: str
) -> list[Array]:
    """The traces of some sets of matrices, the first of each set to this relative ``precision``.

    Random signs are added until their scatter is small enough. Where that would take more probes
    than the matrix has rows, unit vectors give the exact trace instead.
    """

    def task(like: Likelihood, item: tuple[int, int, bool]) -> Array:
        number, index, is_exact = item
        if is_exact:
            return probe(like, number, np.sqrt(sizes[number]) * np.eye(1, sizes[number], index)[0])
        signs = like.rng(stage, number, index).choice([-1.0, 1.0], sizes[number])
        return probe(like, number, signs)

    found: list[list[Array]] = [[] for _ in sizes]
    wanted = dict.fromkeys(range(len(sizes)), _PILOT)
    while wanted:
        exact = {number for number, count in wanted.items() if count >= sizes[number]}
        for number in exact:
            found[number], wanted[number] = [], sizes[number]
        items = [(n, k, n in exact) for n in wanted for k in range(len(found[n]), wanted[n])]
        for (number, *_), values in zip(items, like.map(task, items, stage), strict=True):
            found[number].append(values)
        needs = {n: _probes_needed(found[n], sizes[n], precision) for n in wanted if n not in exact}
        wanted = {number: count for number, count in needs.items() if count > len(found[number])}
    return [np.mean(rows, axis=0) for rows in found]


def _probes_needed(rows: list[Array], size: int, precision: float) -> int:
    """By their scatter, which a few probes can understate; so by the number of modes too."""
    first = np.array([row[0] for row in rows])
    scatter = first.var(ddof=1) / max(first.mean() ** 2, 1e-300)
    needed = min(max(scatter, 2 / size), 2) / precision**2
    return size if needed > 0.7 * size else int(min(np.ceil(needed), 4 * len(rows)))


def measured_response(
    like: Likelihood, statistic: Statistic, precision: float
) -> tuple[Array, Array]:
    """``d<q_i> / dC_l``, of shape ``(parameter, field, field, l)``; and ``d<q_i> / d theta_j``.

    The second is symmetric, so a probe of parameter j gives both its row and its column.
    """
    form: Any = statistic.form
    terms = [(j, term) for j in range(like.start.size) for term in form.terms(j)]

    def probe(like: Likelihood, number: int, signs: Array) -> Array:
        j, term = terms[number]
        summaries = np.array([statistic.summary(like, one, None) for one in term.samples(signs)])
        row, (left, right) = statistic.products(summaries)[0, -1], summaries[[0, -1]]
        by_multipole = form.by_multipole(left.sum(axis=0), right.sum(axis=0))
        if statistic.is_crossed:
            by_multipole -= sum(map(form.by_multipole, left, right))
        by_multipole[..., like.model.geometry.lmax + 1 :] = 0
        return np.asarray(term.weight * np.concatenate([row[[j]], row, by_multipole.ravel()]))

    found = traces(like, probe, [term.size for _, term in terms], precision, "response")
    rows = np.zeros((like.start.size, found[0].size - 1))
    for (j, _), values in zip(terms, found, strict=True):
        rows[j] += values[1:]
    fisher, by_multipole = np.split(rows, [like.start.size], axis=1)
    fields = len(like.model.geometry.fields)
    return by_multipole.reshape(len(rows), fields, fields, -1), (fisher + fisher.T) / 2
