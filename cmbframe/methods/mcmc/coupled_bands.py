"""What Blackwell-Rao needs for spectra that a cross spectrum couples, such as TT, TE and EE.

The sky's density under the prior, ``p(s)``, has no closed form in a band of several multipoles.
It is integrated by importance sampling, band by band.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from cmbframe._utils.arrays import Array, Indices
from cmbframe._utils.labels import Groups, labelled
from cmbframe.methods.mcmc.chain import Chain
from cmbframe.methods.mcmc.multipoles import Multipoles
from cmbframe.methods.mcmc.summary import by_draw
from cmbframe.model.parameters.family import Parameters

_PROPOSALS = 6000
_CHUNK = 256  # skies at a time


class Density(NamedTuple):
    """``ln p(s | C) = moments . slope + constant``, for each of several ``C``."""

    slope: Array
    constant: Array
    """It is ``-inf`` where ``C`` is not positive definite."""


def sky_density(power: Array, counts: Indices) -> Density:
    """From covariances ``(..., multipole, field, field)``, and the modes of each multipole."""
    variance = np.diagonal(power, axis1=-2, axis2=-1)
    root = np.sqrt(np.where(variance > 0, variance, 1))
    scale = root[..., None] * root[..., None, :]
    values, vectors = np.linalg.eigh(power / scale)
    definite = (values > 1e-12).all(axis=(-2, -1))
    values = np.where(values > 1e-12, values, 1)
    inverse = vectors / values[..., None, :] @ vectors.mT / scale
    constant = -np.log(values * root**2).sum(axis=-1) @ counts / 2
    return Density(
        -inverse.reshape(*power.shape[:-3], -1) / 2, np.where(definite, constant, -np.inf)
    )


class _Block:
    """The coupled fields, and their free spectra.

    Attributes
    ----------
    index
        The place of each amplitude among the parameters, of shape ``(spectrum, band)``.
    fixed, shapes
        ``C = fixed + sum of amplitude times shape``, on ``(multipole, field, field)``.
    """

    def __init__(self, multipoles: Multipoles) -> None:
        family, names = multipoles.family, multipoles.modes.fields
        size, layout = family.start.size, family.label(family.start)
        nonzero = multipoles.power(np.ones(size)).any(axis=0)
        self.places = np.flatnonzero(nonzero.sum(axis=1) > 1)
        self.fields = [names[place] for place in self.places]
        spectra = layout["spectrum"].values.tolist()
        self.spectra = [name for name in spectra if set(name) <= set(self.fields)]
        rows = [spectra.index(name) for name in self.spectra]
        self.index = np.arange(size).reshape(len(spectra), -1)[rows]
        self.fixed = self.part(multipoles.power(np.zeros(size)))
        units = [np.isin(np.arange(size), row).astype(float) for row in self.index]
        self.shapes = np.array([self.part(multipoles.power(unit)) - self.fixed for unit in units])

    def part(self, matrices: Array) -> Array:
        """The block of matrices over all fields."""
        return matrices[..., self.places[:, None], self.places]

    def bands(self, family: Parameters, recorded: int) -> dict[int, Indices]:
        """The multipoles with power in each band that is coupled, and that the chains recorded."""
        assert family.bands is not None
        powered = np.diagonal(self.fixed + self.shapes.sum(axis=0), axis1=1, axis2=2) > 0
        found = {}
        for band, index in enumerate(self.index.T):
            members = np.flatnonzero((family.bands.of_mode == band) & powered.any(axis=1))
            coupled = (family.bands.scaled_field[index] < 0).all()
            if coupled and powered[members].all() and members[-1] < recorded:
                found[band] = members
        return found


class _Proposal:
    """A Student distribution that covers one band's draws.

    Its variables are the logarithm of each auto spectrum's amplitude, and each cross spectrum's
    amplitude over the geometric mean of those.
    """

    def __init__(self, spectra: list[str], amplitudes: Array) -> None:
        self._auto = np.array([first == second for first, second in map(tuple, spectra)])
        shares = [[name.count(other[0]) / 2 for other in spectra] for name in spectra]
        self._powers = np.array(shares) * self._auto
        variables = self._variables(amplitudes)
        spread = np.atleast_2d(np.cov(variables, rowvar=False))
        spread += np.diag(0.2 * np.diag(spread) + 1e-12)
        from scipy.stats import multivariate_t  # it takes a second to import

        self._student = multivariate_t(variables.mean(axis=0), spread, df=5)

    def draw(self, rng: np.random.Generator) -> Array:
        variables = self._student.rvs(_PROPOSALS, rng).reshape(_PROPOSALS, -1)
        logs = np.where(self._auto, variables, 0).clip(-100, 100)
        return np.asarray(np.where(self._auto, 1, variables) * np.exp(logs @ self._powers.T))

    def log_density(self, amplitudes: Array) -> Array:
        log_jacobian = (self._logs(amplitudes) @ self._powers.T).sum(axis=1)
        return np.asarray(self._student.logpdf(self._variables(amplitudes)) - log_jacobian)

    def _logs(self, amplitudes: Array) -> Array:
        return np.asarray(np.log(np.where(self._auto, amplitudes, 1).clip(1e-100)))

    def _variables(self, amplitudes: Array) -> Array:
        logs = self._logs(amplitudes)
        return np.where(self._auto, logs, amplitudes * np.exp(-logs @ self._powers.T))


def coupled_groups(multipoles: Multipoles, chains: list[Chain], rng: np.random.Generator) -> Groups:
    """The group ``blackwell_rao_coupled``, if the chains have recorded such bands' skies."""
    family, length = multipoles.family, len(chains[0].records["theta"])
    records = [chain.records.get("sky_moments", np.empty(0)) for chain in chains]
    block = _Block(multipoles)
    if family.bands is None or not block.spectra or any(len(r) != length for r in records):
        return {}
    moments = block.part(np.concatenate(records))
    if not (bands := block.bands(family, moments.shape[1])):
        return {}
    theta = np.concatenate([chain.records["theta"][:, : family.start.size] for chain in chains])
    log_norm = _log_norms(multipoles, block, bands, theta, moments, rng)
    kept, numbers = np.concatenate(list(bands.values())), np.array(list(bands))
    draws, matrix, edges = ("chain", "draw"), ("multipole", "field", "field_2"), family.bands.edges
    by_chain = (len(chains), length)
    variables = {
        "moments": labelled(
            (*draws, *matrix),
            moments[:, kept].reshape(*by_chain, *block.fixed[kept].shape),
            "sum of s s^T over the multipole's modes",
            "uK^2",
        ),
        "log_norm": labelled(
            (*draws, "band"),
            log_norm.reshape(*by_chain, -1),
            "log density of the drawn sky under the prior",
        ),
        "fixed": labelled(matrix, block.fixed[kept], "C_l of the spectra held fixed", "uK^2"),
        "modes": labelled("multipole", multipoles.counts[kept], "modes of the multipole"),
    }
    coords = {
        **by_draw(*by_chain),
        **{dim: labelled(dim, block.fields, "field") for dim in matrix[1:]},
        "spectrum": labelled("spectrum", block.spectra, "free spectrum"),
        "multipole": labelled("multipole", multipoles.ell[kept], "multipole"),
        "ell_min": labelled("band", edges[numbers], "first multipole of the band"),
        "ell_max": labelled("band", edges[numbers + 1] - 1, "last multipole of the band"),
    }
    return {"blackwell_rao_coupled": xr.Dataset(variables, coords)}


def _log_norms(
    multipoles: Multipoles,
    block: _Block,
    bands: dict[int, Indices],
    theta: Array,
    moments: Array,
    rng: np.random.Generator,
) -> Array:
    """``ln p(s)`` of each draw and band, up to a constant.

    Each sky's own ``theta`` joins the proposals, which makes ``1 / p(s)`` unbiased.
    """
    proposals = {band: _Proposal(block.spectra, theta[:, block.index[:, band]]) for band in bands}
    trials = np.concatenate([theta, np.tile(theta[0], (_PROPOSALS, 1))])
    for band, proposal in proposals.items():
        trials[len(theta) :, block.index[:, band]] = proposal.draw(rng)
    log_priors, found = _log_priors(multipoles.family, trials, len(theta)), []
    for band, members in bands.items():
        index = block.index[:, band]
        power = block.fixed[members] + np.tensordot(trials[:, index], block.shapes[:, members], 1)
        slope, constant = sky_density(power, multipoles.counts[members])
        constant += log_priors[:, index].sum(axis=1) - proposals[band].log_density(trials[:, index])
        found.append(_log_sums(moments[:, members].reshape(len(theta), -1), slope, constant))
    return np.transpose(found)


def _log_priors(family: Parameters, trials: Array, drawn: int) -> Array:
    """Each amplitude's log prior. After the first ``drawn`` rows, ``TE^2 <= TT EE`` is imposed."""
    assert family.bands is not None
    terms = np.apply_along_axis(family.prior.terms, 1, trials)
    padded = np.pad(trials[drawn:], ((0, 0), (0, 1)), constant_values=1)
    for ee, te, tt, k in family.bands.cones:
        terms[drawn:, ee][padded[:, ee] * padded[:, tt] < k * padded[:, te] ** 2] = -np.inf
    return terms


def _log_sums(skies: Array, slope: Array, constant: Array) -> Array:
    """For each sky, the log of the sum of its own row's density and those of the rows after all."""
    count = len(skies)
    own = np.sum(skies * slope[:count], axis=1) + constant[:count]
    shared = [
        special.logsumexp(skies[at : at + _CHUNK] @ slope[count:].T + constant[count:], axis=1)
        for at in range(0, count, _CHUNK)
    ]
    return np.asarray(np.logaddexp(own, np.concatenate(shared)))
