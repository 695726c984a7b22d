"""A stored result as a Cobaya likelihood. In an input file it is ``cmbframe.cobaya.Result``."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from cmbframe._utils.arrays import Array, Flags
from cmbframe.errors import InputError, blame, require_extra, suggest, warn
from cmbframe.likelihood.hamimeche_lewis import (
    BandWindows,
    HamimecheLewis,
    covariance_root,
)
from cmbframe.methods.mcmc.blackwell_rao import BlackwellRao
from cmbframe.results.contents import OLD_WINDOWS, require_windows, stored_warnings
from cmbframe.results.storage import open_result

with require_extra("cobaya", "the Cobaya likelihood"):
    from cobaya.likelihood import Likelihood

__all__ = ["Result"]

_FORMS = ("hamimeche_lewis", "gaussian", "blackwell_rao")
_PARITY_ODD = ("TB", "EB")
_LENSING_LMAX = 2500  # lensing brings B modes down from multipoles this high
_LENSING_MARGIN = 300  # and smooths the peaks over this many


class Result(Likelihood):  # type: ignore[misc]
    """The likelihood of a theory's lensed spectra, given the band powers in a result file.

    Bands that are left out, and the parameters of foregrounds and instrument, are marginalised.

    Attributes
    ----------
    file
        The result.
    form
        ``"hamimeche_lewis"``: the theory through the band windows, in a likelihood that has the
        right skew at every multipole. ``"gaussian"``: the same with the band powers' covariance
        held fixed, which is biased low unless each band has very many modes. ``"blackwell_rao"``:
        an average over the skies of a result of ``mcmc``, for a few bands at low l.
    lmin, lmax, spectra
        Use only the bands that lie within these multipoles, and of these spectra.
    theory_lmax
        The multipole up to which the theory is asked for spectra. Default: 300 beyond the windows,
        and at least 2500, which the lensing of B modes needs.

    Raises
    ------
    InputError
        If the result lacks what the form needs, or the theory lacks a chosen spectrum.

    Examples
    --------
    >>> info = {"likelihood": {"cmbframe.cobaya.Result": {"file": "result.nc"}}}
    >>> info["theory"] = {"camb": None}  # and "params" and "sampler", for cobaya.run(info)
    """

    type = "CMB"

    file: str | None = None
    form: str = "hamimeche_lewis"
    lmin: int = 0
    lmax: int | None = None
    spectra: Sequence[str] | None = None
    theory_lmax: int | None = None

    def initialize(self) -> None:
        """Read the result, and repeat the warnings of its run."""
        if self.file is None:
            raise InputError("the likelihood needs the option `file`, the path of a result")
        if self.form not in _FORMS:
            raise InputError(f"unknown form {self.form!r}; {suggest(self.form, _FORMS)}")
        result = open_result(self.file)
        with blame(str(self.file)):
            if result.attrs.get("method") == "muse":
                raise InputError(
                    "its band powers are unlensed, and this likelihood takes lensed spectra; for "
                    "Cobaya, run ml with no distortion"
                )
            bands, _ = require_windows(result)
            self._windows = windows = BandWindows(result["windows"].to_dataset())
            self._wanted = _wanted_spectra(self.spectra, windows.spectra)
            inside = _bands_inside(bands, self.lmin, self.lmax)
            self._last = int(bands["ell_max"].values[inside].max())
            chosen = np.outer(np.isin(windows.spectra, self._wanted), inside)
            self._log_likelihood = self._form(result, bands, chosen)
            messages = stored_warnings(result)
        self._sources = self._wanted if self.spectra else list(windows.fiducial)
        self._reach = windows.fiducial[self._wanted[0]].size - 1
        if self.theory_lmax is not None and self.theory_lmax < self._last:
            raise InputError(
                f"theory_lmax = {self.theory_lmax} is below the last band's end, l = {self._last}"
            )
        for message in messages:
            self._warn(f"its run warned: {message}")

    def get_requirements(self) -> dict[str, Any]:
        """Each spectrum, far enough beyond the windows for its lensing to have converged."""
        lmax = self.theory_lmax or max(self._reach + _LENSING_MARGIN, _LENSING_LMAX)
        names = [name for name in self._sources if name not in _PARITY_ODD or name in self._wanted]
        return {"Cl": dict.fromkeys(map(str.lower, names), lmax)}

    def initialize_with_provider(self, provider: Any) -> None:
        """Raise CAMB's accuracy in lensing, which Cobaya's requirements cannot express."""
        super().initialize_with_provider(provider)
        theory = provider.requirement_providers.get("Cl")
        if not hasattr(theory, "camb"):
            return
        if (accuracy := theory.extra_args.get("lens_potential_accuracy")) is None:
            theory.extra_args["lens_potential_accuracy"] = max(2, (self._reach - 1500) / 500)
        elif accuracy < 1 and "BB" in self._wanted:
            self._warn(
                f"with lens_potential_accuracy = {accuracy}, CAMB's lensing B modes are up to 10% "
                "low; remove that setting"
            )

    def logp(self, **_: float) -> float:
        """The log-likelihood of the theory's current spectra, up to a constant."""
        cl = self._spectra(self.provider.get_Cl(ell_factor=False, units="FIRASmuK2"))
        if not all(np.isfinite(values).all() for values in cl.values()):
            return -np.inf
        return self._log_likelihood(cl)

    def _form(
        self, result: xr.DataTree, bands: xr.Dataset, chosen: Flags
    ) -> Callable[[Mapping[str, Array]], float]:
        if self.form == "blackwell_rao":
            return BlackwellRao(result, self.lmin, self.lmax, self._wanted).log_likelihood
        if not self._windows.complete:
            self._warn(OLD_WINDOWS)
        if self.form == "hamimeche_lewis":
            if "band_likelihood" in result.children:
                return HamimecheLewis(result, chosen).log_likelihood
            self._warn(
                "it does not record the likelihood's skew, so the form gaussian is used, which is "
                "biased where a band has few modes; run ml with this release"
            )
        root, measured = covariance_root(bands["dl_covariance"].values, chosen), bands["dl"].values
        return lambda cl: _log_gaussian(root, (measured - self._windows.predict(cl))[chosen])

    def _spectra(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """The theory's spectra by our names. One that has no TB or EB predicts that they vanish."""
        cl = {}
        for name in self._sources:
            found = given.get(name.lower(), given.get(name.lower()[::-1]))
            if found is None and name in _PARITY_ODD:
                found = np.zeros(self._reach + 1)
            if name in self._wanted and (found is None or len(found) <= self._last):
                raise InputError(
                    f"the theory does not give {name} up to l = {self._last}; leave it out of "
                    "`spectra`, or lower `lmax`"
                )
            if found is not None:
                cl[name] = np.asarray(found[: self._reach + 1], float)
        return cl

    def _warn(self, message: str) -> None:
        """Warn in Python, and in Cobaya's log, which is what a batch job keeps."""
        self.log.warning("%s: %s", self.file, message)
        warn(f"{self.file}: {message}")


def _log_gaussian(root: Array, misfit: Array) -> float:
    """``-chi^2 / 2``."""
    white = linalg.solve_triangular(root, misfit, lower=True)
    return float(-white @ white / 2)


def _wanted_spectra(spectra: Sequence[str] | None, held: list[str]) -> list[str]:
    spectra = [spectra] if isinstance(spectra, str) else spectra
    wanted = [name.upper() for name in spectra] if spectra else held
    for name in wanted:
        if name not in held:
            raise InputError(f"has no spectrum {name!r}; {suggest(name, held)}")
    return wanted


def _bands_inside(bands: xr.Dataset, lmin: int, lmax: int | None) -> Flags:
    inside = (bands["ell_min"] >= lmin) & (bands["ell_max"] <= (np.inf if lmax is None else lmax))
    if not inside.any():
        raise InputError(f"has no band that lies within lmin = {lmin} and lmax = {lmax}")
    return inside.values
