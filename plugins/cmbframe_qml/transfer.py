"""The transfer function and the leakage of a map-maker, from skies that have passed through it.

Those skies hold E and B together, and give one number for each spectrum and band. Two are enough
for polarisation, as a filter that treats Q and U alike does to B what it does to E. So EE gives the
transfer function of both, and what BB has beyond that has leaked from EE in the same band.
"""

import numpy as np

from cmbframe import InputError, Likelihood
from cmbframe.interfaces import Array

from .labels import band_edges


def free_spectra(like: Likelihood) -> list[str]:
    """Those of the model, if its transfer function can be measured."""
    edges = band_edges(like)
    if edges is None or like.model.free:
        raise InputError(
            "signal_simulations: they measure the transfer function of band powers; use `bands`, "
            "and no `fit`"
        )
    names = [name.split()[0] for name in like.names[:: len(edges) - 1]]
    needed = {"TT" if field == "T" else "EE" for name in names for field in name}
    if missing := sorted(needed - set(names)):
        raise InputError(f"signal_simulations: the transfer function needs {missing[0]} to be free")
    return names


def mixing(like: Likelihood, filtered: Array, plain: Array) -> Array:
    """The matrix from the mean ``q`` of a plain sky to that of the filtered one."""
    names = free_spectra(like)
    rows = dict(zip(names, np.arange(plain.size).reshape(len(names), -1), strict=True))
    kept = {
        name[0]: filtered[rows[name]] / plain[rows[name]] for name in rows.keys() & {"TT", "EE"}
    }
    if any((share <= 0).any() for share in kept.values()):
        raise InputError("signal_simulations: they leave no power in some band; use wider bands")
    amplitude = {field: np.sqrt(kept[field.replace("B", "E")]) for field in "".join(names)}
    matrix = np.diag(np.concatenate([amplitude[a] * amplitude[b] for a, b in map(tuple, names)]))
    if "BB" in rows:
        excess = (filtered - matrix @ plain)[rows["BB"]]
        matrix[rows["BB"], rows["EE"]] = excess / plain[rows["EE"]]
    return matrix
