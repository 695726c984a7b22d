"""A smooth likelihood from a chain's skies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import special

from cmbframe._utils.arrays import Array, Flags, as_array
from cmbframe._utils.labels import Groups, labelled
from cmbframe.errors import InputError, suggest, warn
from cmbframe.likelihood.hamimeche_lewis import BandWindows, HamimecheLewis
from cmbframe.methods.mcmc.chain import Chain
from cmbframe.methods.mcmc.coupled_bands import coupled_groups, sky_density
from cmbframe.methods.mcmc.ratio import Average, average
from cmbframe.methods.mcmc.summary import by_draw
from cmbframe.methods.mcmc.target import ChainSetup
from cmbframe.model.spectra.positivity import indefinite

_FEWEST_DRAWS = 20
_ENOUGH_DRAWS = 40
_LIMITS = ("ell_min", "ell_max")

Theory = ArrayLike | Mapping[str, ArrayLike]


class BlackwellRao:
    """The likelihood of any ``C_l``, from the result of ``mcmc`` with band powers.

    It is ``mean over skies of p(s | C) / p(s)``, where ``p(s)`` is the sky's density with the band
    powers integrated over their prior. Spectra that TE couples enter multipole by multipole. The
    others enter through the band windows, which in bands of one multipole is no approximation.

    No sky resembles a spectrum in the far tails, or one with far less power than the noise. There
    the average hands over to Hamimeche and Lewis's form, which holds down to zero power, and a
    warning says so.

    Parameters
    ----------
    result
        Of ``mcmc``, with band powers whose priors are independent.
    lmin, lmax, spectra
        Use only the bands that lie within these multipoles, and of these spectra. The others are
        marginalised. The draws needed grow exponentially with the number of bands.

    Raises
    ------
    InputError
        If a chosen band cannot be covered, or only some of the coupled spectra are chosen.

    Examples
    --------
    >>> import cmbframe as cf
    >>> from cmbframe_healpix import Healpix
    >>> beam, noise = {"kind": "gaussian", "fwhm_arcmin": 1800}, {"kind": "white", "rms": 5}
    >>> channel = cf.MapChannel(beam=beam, noise=noise)
    >>> model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 5]))
    >>> model = model.simulate(np.random.default_rng(0)).model
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore"):  # the chain is far too short
    ...     result = cf.infer(model, cf.MCMC(chains=1, draws=30, warmup=5), seed=1)
    ...     likelihood, cl = cf.BlackwellRao(result), cf.lcdm()["TT"]
    ...     print(likelihood.log_likelihood(cl) > likelihood.log_likelihood(50 * cl))
    True
    """

    def __init__(
        self,
        result: xr.DataTree,
        lmin: int = 0,
        lmax: int | None = None,
        spectra: Sequence[str] | None = None,
    ) -> None:
        if not {"blackwell_rao", "blackwell_rao_coupled"} & set(result.children):
            raise InputError(
                "a Blackwell-Rao likelihood needs a result of mcmc with band powers and "
                "independent priors; with TE, one of this release, with bands at low l"
            )
        bands = _choose(result["estimate"].to_dataset(), lmin, lmax, spectra)
        chosen, self._warned = bands["chosen"].values, False
        self._used = np.zeros(int(bands["ell_max"].max()) + 1, bool)
        for low, high in zip(*(bands[k].values[chosen.any(0)] for k in _LIMITS), strict=True):
            self._used[low : high + 1] = True
        self._spectra = bands["spectrum"].values[chosen.any(axis=1)].tolist()
        measured = "windows" in result.children and "response" in result["windows"]
        self._windows = BandWindows(result["windows"].to_dataset()) if measured else None
        self._parts = _parts(result, bands)
        self._tails = HamimecheLewis(result, chosen) if "band_likelihood" in result else None
        self._set_centre(chosen)

    def log_likelihood(self, cl: Theory) -> float:
        """Up to a constant, for ``C_l`` in uK^2 from l = 0: TT as an array, or spectra by name.

        Raises
        ------
        InputError
            If a chosen spectrum is missing, too short, or not a power.
        """
        given = self._checked(cl)
        log_mean, draws = self._average(given)
        if draws < self._enough / 2:
            self._warn_once(draws)
        if draws >= self._enough or self._tails is None:
            return log_mean
        form = self._tails.log_likelihood(given, self._used) + self._offset
        trust = (4 * draws / self._enough - 1) / 3
        return form if trust <= 0 else trust * log_mean + (1 - trust) * form

    def effective_draws(self, cl: Theory) -> float:
        """How many skies count at this spectrum.

        Above 20, one over its root is about the error of :meth:`log_likelihood`, if the chains'
        draws are independent.
        """
        return self._average(self._checked(cl)).effective_draws

    def _set_centre(self, chosen: Flags) -> None:
        """Find how many skies count at the posterior's centre, and join the tails on there."""
        if self._windows is not None:
            median = {name: self._windows.fiducial[name] for name in self._spectra}
            centre = self._average(median)
            if self._tails is not None:
                self._offset = centre.log_mean - self._tails.log_likelihood(median, self._used)
        else:
            centre = average(np.sum([part.typical_terms() for part in self._parts], axis=0))
        self._enough = max(min(_ENOUGH_DRAWS, centre.effective_draws / 2), 8)
        if centre.effective_draws < _FEWEST_DRAWS:
            warn(
                f"only {centre.effective_draws:.1f} of the chains' skies count at the centre of "
                f"this Blackwell-Rao likelihood of {chosen.sum()} bands; use fewer or deeper "
                "bands, or more draws"
            )

    def _checked(self, cl: Theory) -> dict[str, Array]:
        given, used = cl if isinstance(cl, Mapping) else {"TT": cl}, np.flatnonzero(self._used)
        checked = {}
        for name in self._spectra:
            if name not in given and name not in ("TB", "EB"):
                raise InputError(f"the likelihood needs {name}, but got only {', '.join(given)}")
            values = as_array(given.get(name, np.zeros(self._used.size)), name, "uK^2")
            if values.ndim != 1 or values.size <= used[-1]:
                raise InputError(f"{name} must list C_l from l = 0 to {used[-1]} or beyond")
            valid = np.isfinite(values[used]) & ((values[used] >= 0) | (name[0] != name[1]))
            if (bad := used[~valid]).size:
                raise InputError(f"{name} is {values[bad[0]]:g} at l = {bad[0]}: not a power")
            checked[name] = values
        return checked

    def _average(self, cl: Mapping[str, Array]) -> Average:
        dl = None if self._windows is None else self._windows.predict(cl, self._used)
        return average(np.sum([part.log_terms(cl, dl) for part in self._parts], axis=0))

    def _warn_once(self, draws: float) -> None:
        if not self._warned:
            self._warned = True
            outcome = "too low, perhaps by far" if self._tails is None else "an approximation"
            warn(
                f"few of the chains' skies count at this spectrum ({draws:.1f}), so the "
                f"Blackwell-Rao likelihood is {outcome} there, and wherever else "
                "`effective_draws` is as small: in the tails, and near zero power"
            )


class _SingleFields:
    """The chosen bands that scale one field alone.

    Attributes
    ----------
    covered
        Which they are, of shape ``(spectrum, band)``.
    """

    def __init__(self, group: xr.Dataset, bands: xr.Dataset) -> None:
        rows = [bands["spectrum"].values.tolist().index(name) for name in group["spectrum"].values]
        places = np.array([rows, np.searchsorted(bands["ell_min"].values, group["ell_min"].values)])
        kept = bands["chosen"].values[tuple(places)]
        self._places, group = tuple(places[:, kept]), group.isel(parameter=kept)
        self.covered = np.zeros(bands["chosen"].shape, bool)
        self.covered[self._places] = True
        self._unit = bands["dl_start"].values[self._places]
        self._spectra, self._modes = group["spectrum"].values, group["modes"].values
        self._means = group["window"].values
        self._log_norm = group["log_norm"].values.sum(axis=-1).ravel()
        self._skies = group["sky_amplitude"].values.reshape(self._log_norm.size, -1)

    def log_terms(self, cl: Mapping[str, Array], dl: Array | None) -> Array:
        """``ln p(s | C) - ln p(s)`` for each sky. Without ``dl``, ``C_l`` is averaged by mode."""
        if dl is not None:
            return self._at(dl[self._places] / self._unit)
        amplitudes = []
        for name, weights in zip(self._spectra, self._means, strict=True):
            used = np.flatnonzero(weights[: cl[name].size])
            amplitudes.append(weights[used] @ cl[name][used])
        return self._at(np.array(amplitudes))

    def typical_terms(self) -> Array:
        """The same at the skies' median power."""
        return self._at(np.median(self._skies, axis=0))

    def _at(self, amplitudes: Array) -> Array:
        if (amplitudes < 1e-100).any():
            return np.full(self._log_norm.size, -np.inf)
        exponent = self._skies @ (self._modes / amplitudes) + self._modes @ np.log(amplitudes)
        return np.asarray(-exponent / 2 - self._log_norm)


class _CoupledFields:
    """The same for the chosen bands of the spectra that a cross spectrum couples."""

    def __init__(self, group: xr.Dataset, bands: xr.Dataset) -> None:
        self._spectra, fields = group["spectrum"].values.tolist(), group["field"].values.tolist()
        self._pairs = [[fields.index(field) for field in name] for name in self._spectra]
        recorded = np.isin(bands["ell_min"], group["ell_min"])
        block = np.outer(np.isin(bands["spectrum"], self._spectra), recorded)
        self.covered = block & bands["chosen"].values
        if (self.covered != block & self.covered.any(axis=0)).any():
            raise InputError(
                f"{', '.join(self._spectra)} are coupled, so Blackwell-Rao needs all of them in "
                "`spectra`, or none"
            )
        kept = self.covered.any(axis=0)[recorded]
        of_multipole = np.searchsorted(group["ell_min"], group["multipole"], "right") - 1
        group = group.isel(band=kept, multipole=kept[of_multipole])
        self._ell, self._modes = group["multipole"].values, group["modes"].values
        self._fixed, self._log_norm = (
            group["fixed"].values,
            group["log_norm"].values.sum(-1).ravel(),
        )
        self._moments = group["moments"].values.reshape(self._log_norm.size, self._fixed.size)

    def log_terms(self, cl: Mapping[str, Array], dl: Array | None) -> Array:
        power = self._fixed.copy()
        for name, (i, j) in zip(self._spectra, self._pairs, strict=True):
            power[:, i, j] = power[:, j, i] = np.interp(
                self._ell, np.arange(cl[name].size), cl[name]
            )
        if indefinite(power):
            raise InputError("a cross spectrum is larger than the auto spectra allow")
        return self._at(power)

    def typical_terms(self) -> Array:
        moments = self._moments.mean(axis=0).reshape(self._fixed.shape)
        return self._at(moments / self._modes[:, None, None])

    def _at(self, power: Array) -> Array:
        slope, constant = sky_density(power, self._modes)
        return np.asarray(self._moments @ slope + constant - self._log_norm)


def _parts(result: xr.DataTree, bands: xr.Dataset) -> list[_SingleFields | _CoupledFields]:
    """The factors of the sky's density, which between them must cover every chosen band."""
    parts: list[_SingleFields | _CoupledFields] = []
    if "blackwell_rao" in result.children:
        parts.append(_SingleFields(result["blackwell_rao"].to_dataset(), bands))
    if "blackwell_rao_coupled" in result.children:
        parts.append(_CoupledFields(result["blackwell_rao_coupled"].to_dataset(), bands))
    _require_covered(bands, np.any([part.covered for part in parts], axis=0))
    return [part for part in parts if part.covered.any()]


def _choose(
    estimate: xr.Dataset, lmin: int, lmax: int | None, spectra: Sequence[str] | None
) -> xr.Dataset:
    """The estimate, with the flags ``chosen`` on ``(spectrum, band)``."""
    names = estimate["spectrum"].values.tolist()
    spectra = [spectra] if isinstance(spectra, str) else spectra
    for name in spectra or ():
        if name.upper() not in names:
            raise InputError(f"the result has no spectrum {name!r}; {suggest(name, names)}")
    wanted = np.isin(names, [name.upper() for name in spectra or names])
    low, high = (estimate[key].values for key in _LIMITS)
    chosen = np.outer(wanted, (low >= lmin) & (high <= (np.inf if lmax is None else lmax)))
    if not chosen.any():
        known = ", ".join(f"{first}-{last}" for first, last in zip(low, high, strict=True))
        raise InputError(f"no band lies within lmin and lmax; the result has {known}")
    return estimate.assign(chosen=(("spectrum", "band"), chosen))


def _require_covered(bands: xr.Dataset, covered: Flags) -> None:
    if (missing := np.argwhere(bands["chosen"].values & ~covered)).size:
        band = bands.isel(spectrum=missing[0, 0], band=missing[0, 1])
        name, low, high = (band[key].item() for key in ("spectrum", *_LIMITS))
        raise InputError(
            f"Blackwell-Rao cannot cover {name} {low}-{high}; leave it out by `lmin`, `lmax` or "
            "`spectra`. A band needs three modes or more; with TE, it must be among the lowest "
            "128 multipoles, in a result of this release"
        )


def blackwell_rao_groups(setup: ChainSetup, chains: list[Chain]) -> Groups:
    """The groups that :class:`BlackwellRao` reads, for band powers with independent priors."""
    family = setup.multipoles.family
    if family.bands is None or not family.prior.separable:
        return {}
    coupled = coupled_groups(setup.multipoles, chains, setup.run.rng("blackwell_rao"))
    return _single_field_groups(setup, chains) | coupled


def _single_field_groups(setup: ChainSetup, chains: list[Chain]) -> Groups:
    """The group of the bands that scale one field alone, and have an inverse gamma posterior."""
    family, scales = setup.multipoles.family, setup.scales
    usable = scales.shape > 0
    if family.bands is None or not usable.any():
        return {}
    index, modes, edges = scales.index[usable], scales.modes[usable], family.bands.edges
    skies = np.array([chain.records["sky_amplitude"][:, usable] for chain in chains])
    exponent = family.prior.exponent[index]
    bounds = family.lower[index], family.upper[index]
    log_norm = _log_integral(scales.shape[usable], modes * skies / 2, *bounds)
    if not family.prior.power_law[index].all():  # reweight the draws to the power law
        theta = np.array([chain.records["theta"][:, : family.start.size] for chain in chains])
        terms = np.apply_along_axis(family.prior.terms, -1, theta)
        log_norm += terms[..., index] - exponent * np.log(theta[..., index])
    names, band = np.array(family.names)[index], family.bands.of_parameter[index]
    dims, windows = ("chain", "draw", "parameter"), scales.windows()[usable]
    group = xr.Dataset(
        {
            "sky_amplitude": labelled(dims, skies, "band power of the drawn sky over the start"),
            "log_norm": labelled(dims, log_norm, "log density of the drawn sky under the prior"),
            "modes": labelled("parameter", modes, "modes in the band"),
            "window": labelled(("parameter", "ell"), windows, "weight of C_l", "uK^-2"),
        },
        {
            **by_draw(*skies.shape[:2]),
            "parameter": labelled("parameter", names.tolist(), "parameter"),
            "spectrum": labelled("parameter", [name.split()[0] for name in names], "spectrum"),
            "ell_min": labelled("parameter", edges[band], "first multipole of the band"),
            "ell_max": labelled("parameter", edges[band + 1] - 1, "last multipole of the band"),
            "ell": labelled("ell", np.arange(windows.shape[1]), "multipole"),
        },
    )
    return {"blackwell_rao": group}


def _log_integral(shape: Array, scale: Array, lower: Array, upper: Array) -> Array:
    """``ln of the integral of q^(-shape - 1) exp(-scale / q)`` from ``lower`` to ``upper``."""
    with np.errstate(divide="ignore"):
        least, most = scale / upper, scale / lower
    left = special.gammainc(shape, most) - special.gammainc(shape, least)
    right = special.gammaincc(shape, least) - special.gammaincc(shape, most)
    share = np.maximum(np.where(least > shape, right, left), np.finfo(float).tiny)
    return np.asarray(special.gammaln(shape) - shape * np.log(scale) + np.log(share))
