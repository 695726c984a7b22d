"""The compiled sums of large transforms on rings, against healpy and ducc0."""

import ducc0
import healpy as hp
import numpy as np
import pytest

from cmbframe.interfaces import limit_threads
from cmbframe.sphere import from_alm, mirrored, ring_synthesis, to_alm
from cmbframe.sphere.harmonics import multipoles, spins
from cmbframe_healpix import Healpix

RINGS = {
    "with both poles": np.linspace(0, np.pi, 131),
    "unpaired, in no order": np.random.default_rng(0).uniform(0.01, 3.1, 300),
    "southern": np.linspace(1.7, 3.14, 77),
    "two strips far apart": np.r_[np.linspace(0.02, 0.1, 9), np.linspace(1.5, 1.7, 21)],
    "each twice": np.repeat(np.linspace(0.5, np.pi - 0.5, 20), 2),
    "one": np.array([1.0]),
}


@pytest.fixture
def calls(monkeypatch):
    """The orders that the compiled code is given."""
    seen, sums = [], mirrored.legendre_sums
    monkeypatch.setattr(mirrored, "legendre_sums", lambda *a: (seen.extend(a[0]), sums(*a)))
    return seen


def test_a_large_healpix_map_is_healpys(calls, rng):
    """Rounding is magnified by up to 64^2, and grows as the root of lmax."""
    geometry = Healpix(nside=128, lmax=400, stokes="IQU")
    sky = rng.standard_normal(geometry.modes.shape) * (geometry.modes.ell >= 2)
    maps = (geometry.synthesis() @ sky.ravel()).reshape(3, -1)
    expected = hp.alm2map(to_alm(sky, 400), 128, lmax=400)
    assert abs(maps - expected).max() < 1e-10 * expected.std()
    back = geometry.synthesis().T @ expected.ravel() * geometry.pixel_area
    assert abs(back - from_alm(hp.map2alm(expected, 400, iter=0), 400).ravel()).max() < 1e-10
    assert calls.count(400) == 4


@pytest.mark.parametrize(("lmax", "top"), [(3, 3), (130, 130), (131, 70), (600, 600)])
@pytest.mark.parametrize("name", RINGS)
def test_any_rings_agree_with_ducc0(name, lmax, top, calls, monkeypatch, rng):
    """The sky ends at ``top``, and a ring has fewer pixels than orders."""
    theta, flags = RINGS[name], np.ones((3, 37 * RINGS[name].size), bool)
    monkeypatch.setattr(mirrored, "_LEAST_WORK", 0)
    sky = rng.standard_normal((3, (lmax + 1) ** 2)) * (multipoles(lmax) <= top)
    samples, synthesis = rng.standard_normal(flags.shape), ring_synthesis(lmax, flags, theta, 37, 1)
    maps, back = synthesis @ sky.ravel(), synthesis.T @ samples.ravel()
    assert calls.count(lmax) == (4 if top == lmax else 2)
    rings = {"theta": theta, "phi0": np.ones(theta.size), "lmax": lmax}
    rings |= {
        "nphi": np.full(theta.size, 37, "u8"),
        "ringstart": 37 * np.arange(theta.size, dtype="u8"),
    }
    for spin, rows in spins(3):
        expected = ducc0.sht.synthesis(alm=to_alm(sky[rows], lmax), spin=spin, **rings)
        assert abs(maps.reshape(3, -1)[rows] - expected).max() < 1e-10 * expected.std()
        expected = from_alm(
            ducc0.sht.adjoint_synthesis(map=samples[rows], spin=spin, **rings), lmax
        )
        assert abs(back.reshape(3, -1)[rows] - expected).max() < 1e-10 * expected.std()


def test_high_orders_neither_underflow_nor_overflow(rng):
    """At l = 3000 and m = 1100, the recurrence starts 480 decades below where it ends."""
    theta, lmax = np.linspace(0.3, 0.5, 32), 3000
    rings, sky = mirrored.MirroredRings(theta), rng.standard_normal((2, (lmax + 1) ** 2))
    expected = ducc0.sht.alm2leg(alm=to_alm(sky, lmax), lmax=lmax, theta=theta, spin=2)
    assert rings.suit(lmax)
    assert abs(rings.apply(sky, lmax, 1) - expected).max() < 1e-9 * expected.std()
    assert not mirrored.MirroredRings(np.array([0.37, 1.5])).suit(lmax)


def test_threads_change_no_bit(rng):
    geometry = Healpix(nside=128, lmax=300, stokes="QU")
    synthesis, sky, found = geometry.synthesis(), rng.standard_normal(geometry.modes.size), []
    for threads in (1, 2, 3):
        with limit_threads(threads):
            found.append(synthesis.T @ (synthesis @ sky))
    assert np.array_equal(found[0], found[1]) and np.array_equal(found[0], found[2])
