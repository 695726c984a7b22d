"""The likelihood of a theory's spectra, from the band powers and windows in a result."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
from scipy import linalg

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError
from cmbframe.model.spectra.spectrum import dl_per_cl

_FIELDS = "TEB"


class BandWindows:
    """Turns a theory's ``C_l`` into the band powers that the run would expect from it.

    Parameters
    ----------
    windows
        A result's group ``windows``, or another that has its variables.

    Attributes
    ----------
    spectra
        Those that have band powers.
    fiducial
        ``C_l`` of the model near the estimate, for every spectrum that the band powers respond to.
    complete
        Whether the windows are the measured response. Older results have only an approximation.
    """

    def __init__(self, windows: xr.Dataset) -> None:
        self.spectra = [str(name) for name in windows["spectrum"].values]
        self.complete = "response" in windows
        if self.complete:
            sources, response = windows["source"].values.tolist(), windows["response"].values
            dl, offset = windows["dl_fiducial"].values, windows["dl_offset"].values
        else:
            sources, dl, offset = self.spectra, windows["dl_start"].values, np.zeros(1)
            response = np.einsum("sbl,st->sbtl", windows["weight"].values, np.eye(len(sources)))
        to_dl = dl_per_cl(dl.shape[-1] - 1)
        self.fiducial = dict(zip(sources, dl / np.where(to_dl, to_dl, 1), strict=True))
        self._on_cl = dict(zip(sources, np.moveaxis(response * to_dl, 2, 0), strict=True))
        self._at_fiducial = np.tensordot(response, dl, 2) + offset

    def predict(self, cl: Mapping[str, Array], used: Flags | None = None) -> Array:
        """The expected ``dl``, of shape ``(spectrum, band)``.

        The fiducial model stands in for the spectra and the multipoles that ``cl`` lacks, and for
        the multipoles that are not flagged as ``used``.
        """
        dl = self._at_fiducial.copy()
        for name in (name for name in self.fiducial if name in cl):
            change = np.zeros(self.fiducial[name].size)
            at = (
                np.arange(min(cl[name].size, change.size)) if used is None else np.flatnonzero(used)
            )
            change[at] = cl[name][at] - self.fiducial[name][at]
            dl += self._on_cl[name] @ change
        return np.asarray(dl)


class HamimecheLewis:
    """The likelihood of band powers, with its skew (Hamimeche and Lewis 2008).

    In each band the spectra of signal plus noise form a matrix ``M`` over the fields, which is
    ``M_0`` at the point of expansion. With ``g(x) = sign(x - 1) sqrt(2 (x - ln x - 1))``::

        X = M_0^1/2 g(M^-1/2 M_0 M^-1/2) M_0^1/2
        Y = M_0 - M_0 M^-1 M_0
        ln L = -X^T V^-1 X / 2 + step^T V^-1 Y

    ``V`` is the inverse Fisher matrix at that point, and ``step`` the Newton step from it, which is
    zero at a maximum that no bound or prior holds back. Both terms are exact for a full sky with
    uniform noise.

    Parameters
    ----------
    result
        It must have the group ``band_likelihood``.
    chosen
        The band powers to use, of shape ``(spectrum, band)``. The others are marginalised.
    """

    def __init__(self, result: xr.DataTree, chosen: Flags) -> None:
        group, self._chosen = result["band_likelihood"].to_dataset(), chosen
        self._windows = BandWindows(
            group if "response" in group else result["windows"].to_dataset()
        )
        self._dl, self._scale = group["dl"].values, group["dl_scale"].values
        self._root = covariance_root(group["covariance"].values.reshape(chosen.size, -1), chosen)
        self._step = self._whiten(group["step"].values)
        pairs = [[_FIELDS.index(field) for field in str(name)] for name in group["spectrum"].values]
        self._rows, self._columns = np.array(pairs).T
        self._in_matrix = chosen & _has_autos(pairs, chosen)
        self._centre = np.eye(3) + self._matrices(self._dl * (self._rows != self._columns)[:, None])
        self._centre_root = _function_of(np.sqrt, self._centre)

    def log_likelihood(self, cl: Mapping[str, Array], used: Flags | None = None) -> float:
        """``ln L`` less that at the point of expansion. The arguments are those of the windows."""
        change = self._windows.predict(cl, used) - self._dl
        total = self._centre + self._matrices(change)
        if np.linalg.eigvalsh(total).min() <= 0:
            return -np.inf
        inverse_root = _function_of(lambda values: values**-0.5, total)
        ratio = _function_of(_g, inverse_root @ self._centre @ inverse_root)
        x = self._centre_root @ ratio @ self._centre_root
        y = self._centre - self._centre @ np.linalg.solve(total, self._centre)
        x, y = (
            self._whiten(self._band_powers(x, -change)),
            self._whiten(self._band_powers(y, change)),
        )
        return float(self._step @ y - x @ x / 2)

    def _matrices(self, dl: Array) -> Array:
        """Band powers as matrices ``(band, field, field)``, in units of signal plus noise."""
        values = np.where(self._in_matrix, dl / self._scale, 0).T
        matrices = np.zeros((len(values), 3, 3))
        matrices[:, self._rows, self._columns] = matrices[:, self._columns, self._rows] = values
        return matrices

    def _band_powers(self, matrices: Array, others: Array) -> Array:
        """The reverse. A cross spectrum without both its auto spectra is taken from ``others``."""
        values = matrices[:, self._rows, self._columns].T * self._scale
        return np.where(self._in_matrix, values, others)

    def _whiten(self, dl: Array) -> Array:
        return np.asarray(linalg.solve_triangular(self._root, dl[self._chosen], lower=True))


def covariance_root(covariance: Array, chosen: Flags) -> Array:
    """The lower Cholesky factor of the covariance of the chosen band powers."""
    try:
        kept = covariance[np.ix_(chosen.ravel(), chosen.ravel())]
        return np.asarray(linalg.cholesky(kept, lower=True))
    except (np.linalg.LinAlgError, ValueError):
        raise InputError(
            "the bands' covariance is singular or infinite; run longer chains, or use wider bands"
        ) from None


def _has_autos(pairs: Sequence[list[int]], chosen: Flags) -> Flags:
    """Whether both auto spectra of each band power's fields are chosen."""
    autos = np.zeros((3, chosen.shape[1]), bool)
    for (i, j), row in zip(pairs, chosen, strict=True):
        autos[i] |= row & (i == j)
    return np.array([autos[i] & autos[j] for i, j in pairs])


def _g(ratio: Array) -> Array:
    excess = np.maximum(ratio - 1, np.finfo(float).eps - 1)
    return np.asarray(np.sign(excess) * np.sqrt(2 * np.maximum(excess - np.log1p(excess), 0)))


def _function_of(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to the eigenvalues of a stack of symmetric matrices."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors * function(values)[:, None] @ vectors.mT)
