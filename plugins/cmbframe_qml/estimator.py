"""An estimator that has been prepared once, and takes one map after another."""

from __future__ import annotations

import io
import secrets
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cmbframe import InputError, Likelihood, Model, Solver
from cmbframe.interfaces import Array

from .calibration import Calibration
from .statistic import Statistic

_FORMAT = "cmbframe quadratic estimator 1"


class QuadraticEstimator:
    """Gives the estimate of any maps that are like the model's own, for one solve of each split.

    :meth:`QML.prepare` makes it.

    Attributes
    ----------
    names, covariance
        The parameters, and the covariance of their estimate if the start is the truth.
    iterations
        The fixed number that weights each map; or 0, if each is solved to a tolerance.

    Examples
    --------
    >>> import numpy as np, cmbframe as cf, cmbframe_healpix as healpix
    >>> from cmbframe_qml import QML
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1200}, {"kind": "white", "rms": 5}
    >>> sky, channel = healpix.Healpix(nside=2, lmax=4), cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(sky, channel, cf.BandPowers(bands=[2, 5]))
    >>> QML().prepare(model, seed=1).save("estimator.npz", overwrite=True)
    >>> estimator = QuadraticEstimator.load("estimator.npz", model)
    >>> bool(estimator([np.zeros(48)])["amplitude"] < 0)  # less than the noise alone would give
    True
    """

    def __init__(self, like: Likelihood, statistic: Statistic, calibration: Calibration) -> None:
        self._like, self._statistic, self._calibration = like, statistic, calibration
        self.names, self.covariance = like.names, calibration.covariance
        self.iterations = statistic.polynomial.size

    def __call__(self, maps: Sequence[ArrayLike]) -> xr.Dataset:
        """The estimate from a list with each channel's map, labelled as a result's ``estimate``."""
        return self.label(self.values(self._like, self._like.with_data(maps).data))

    def values(self, like: Likelihood, samples: Array, tolerance: float | None = None) -> Array:
        """The parameters' values from a vector like ``like.data``, as in a task of ``like.map``."""
        known = self._calibration
        found = self._statistic(like, samples, tolerance or known.tolerance)
        return np.asarray(known.offset + known.matrix @ found)

    def label(self, values: Array) -> xr.Dataset:
        """Those values with their errors.

        The response's error acts on the distance from the start. One probe measures a band's
        response as well as one sky measures its power, which limits that error too.
        """
        known, start = self._calibration, self._like.start
        sigma, size = np.sqrt(np.diag(known.covariance)), np.where(start, abs(start), 1)
        drift = abs(values - start) * np.minimum(known.precision, sigma / size)
        return self._like.label(values, known.covariance, np.hypot(known.mc_error, drift))

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write what was measured, which is small. An earlier file stays whole if this fails."""
        path, stream = Path(path).expanduser(), io.BytesIO()
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; pass overwrite=True to replace it")
        crossed, signature = self._statistic.is_crossed, _signature(self._like, self._statistic)
        fixed: dict[str, Any] = {
            "format": _FORMAT,
            "names": self.names,
            "crossed": crossed,
            "model": signature,
        }
        np.savez(
            stream, **fixed, polynomial=self._statistic.polynomial, **self._calibration._asdict()
        )
        temporary = path.with_name(f".{path.name}.{secrets.token_hex(4)}")
        try:
            temporary.write_bytes(stream.getvalue())
            temporary.replace(path)
        except OSError as error:
            temporary.unlink(missing_ok=True)
            raise InputError(f"{path}: cannot be written: {error.strerror}") from None

    @classmethod
    def load(cls, path: str | Path, model: Model, *, solver: Solver | None = None) -> Self:
        """Read an estimator, given the model for which it was prepared. That needs no data."""
        try:
            with Path(path).expanduser().open("rb") as stream, np.load(stream) as file:
                kept = {key: file[key] for key in file.files}
            known = Calibration(**{key: kept[key][()] for key in Calibration._fields})
            crossed, polynomial = bool(kept["crossed"]), kept["polynomial"]
            is_ours, names, signature = kept["format"] == _FORMAT, kept["names"], kept["model"]
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: cannot be read as a saved estimator: {error}") from None
        if not is_ours:
            raise InputError(f"{path}: has another format than {_FORMAT!r}")
        like = Likelihood(model, seed=0, solver=solver)
        statistic = replace(Statistic.of(like, crossed), polynomial=polynomial)
        own = _signature(like, statistic)
        if like.names != names.tolist() or not (
            own.shape == signature.shape and np.allclose(own, signature, rtol=1e-5, atol=0)
        ):
            raise InputError(
                f"{path}: was prepared for another model; the bands, start spectra, masks, beams, "
                "noise, splits and preconditioner must be the same"
            )
        return cls(like, statistic, known)


def _signature(like: Likelihood, statistic: Statistic) -> Array:
    """A few numbers that change with the model's signal, noise, templates, splits or weights."""
    system = statistic.form.system
    pattern = system.projector.apply(np.cos(np.arange(system.noise.shape[0]) ** 1.5))
    images = system.gain.apply(system.gain.apply_adjoint(pattern)), system.noise.apply(pattern)
    norms = [np.linalg.norm(part) for image in images for part in system.by_channel(image)]
    if statistic.polynomial.size and statistic.can_be_polynomial(like):
        norms += list(np.linalg.norm(statistic.summary(like, pattern, None), axis=1))
    return np.array([*norms, *(j for (part,) in statistic.splits for j in part.channels)])
