import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

import cmbframe as cf
from cmbframe.interfaces import Linear, Samples
from cmbframe.testing import check_noise
from cmbframe_healpix import Healpix
from cmbframe_noise import OneOverF, TabulatedNoise

WITH_A_LINE = [[0, 0], [0.01, 900], [0.3, 4], [0.9, 4], [1, 400], [1.1, 4], [2, 1]]


def stream(observed, rate=4.0):
    return Samples(np.asarray(observed, bool), sample_rate_hz=rate)


def matrix(function, size):
    return Linear((size, size), function).as_matrix()


@given(
    st.integers(1, 40),
    st.booleans(),
    st.sampled_from([1, 0.7, 0.2]),
    st.one_of(st.none(), st.tuples(st.floats(0, 3), st.floats(0.3, 3))),
)
def test_stationary_noise_conforms_with_any_gaps(size, periodic, share, drift):
    rng = np.random.default_rng(size)
    if drift is None:
        noise = TabulatedNoise(table=WITH_A_LINE, periodic=periodic)
    else:
        noise = OneOverF(rms=3, knee_hz=drift[0], alpha=drift[1], periodic=periodic)
    check_noise(noise, stream(rng.random(size) < share), rng)


def test_periodic_noise_has_the_stated_spectrum_as_its_eigenvalues():
    noise = OneOverF(rms=3, knee_hz=0.5, alpha=1.5, periodic=True).covariance(stream(np.ones(31)))
    found = matrix(noise.apply, 31)
    np.testing.assert_allclose(found, linalg.circulant(found[0]), atol=1e-10)
    expected = 9 * (1 + (0.5 / np.fft.rfftfreq(31, 1 / 4)[1:]) ** 1.5)
    np.testing.assert_allclose(np.fft.rfft(found[0])[1:], expected)


def test_by_default_the_ends_of_a_stream_are_the_least_correlated():
    found = matrix(OneOverF(rms=3, knee_hz=0.5).covariance(stream(np.ones(50))).apply, 50)
    np.testing.assert_allclose(found, linalg.toeplitz(found[0]), atol=1e-10)
    assert found[0, -1] < found[0, 25] < found[0, 1]


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("alpha", [1, 2.5])
def test_a_long_stream_with_many_gaps_is_inverted_exactly(rng, periodic, alpha):
    observed = rng.random(20_011) < 0.95
    observed[:7] = observed[5000:7500] = observed[-300:] = False
    for start in rng.integers(0, observed.size, 60):
        observed[start : start + rng.integers(2, 200)] = False
    noise = OneOverF(rms=3, knee_hz=0.03, alpha=alpha, periodic=periodic)
    covariance = noise.covariance(stream(observed))
    vector = rng.standard_normal(observed.sum())
    # The gaps are solved to 1e-10, and the steeper spectrum spans a factor of a million.
    np.testing.assert_allclose(covariance.solve(covariance.apply(vector)), vector, atol=1e-5)


def test_draws_have_the_tabulated_spectrum(rng):
    noise = TabulatedNoise(table=[[0.02, 400], [0.2, 4], [2, 2]])
    root = noise.covariance(stream(np.ones(2**19))).root
    draw = root @ rng.standard_normal(root.shape[1])
    frequency, density = signal.welch(draw, fs=4, nperseg=1024, detrend=False)
    # Each estimate averages 1000 segments, so has an error of 3.3%.
    np.testing.assert_allclose(density[8:-1] * 2, noise.power(frequency[8:-1]), rtol=0.18)
    assert noise.power(np.array([0.001, np.sqrt(0.004)])) == pytest.approx([400, 40])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TabulatedNoise(table=[[0.1, 4], [1, 0], [2, 1]]), "must be positive.* 0 at 1 Hz"),
        (lambda: TabulatedNoise(table=[[0.1, -4], [2, 1]]), "must be positive"),
        (lambda: TabulatedNoise(table=[[2, 4], [1, 1]]), "must rise"),
        (lambda: TabulatedNoise(table=[[0.1, 4], [1, 1]]), "half the sample rate, 2 Hz"),
        (lambda: OneOverF(rms=0, knee_hz=1), "rms: should be greater than 0"),
        (lambda: OneOverF(rms=1, knee_hz=1, alpha=-1), "alpha: should be greater than 0"),
        (lambda: OneOverF(rms=1, knee_hz=100, alpha=8), "too wide a range"),
    ],
)
def test_a_bad_spectrum_is_refused(make, message):
    with pytest.raises(cf.InputError, match=message):
        make().covariance(stream(np.ones(100)))


def test_a_map_cannot_have_a_spectrum_in_frequency():
    with pytest.raises(cf.InputError, match="not a map"):
        OneOverF(rms=1, knee_hz=1).covariance(
            Samples(np.ones((1, 12), bool), Healpix(nside=1, lmax=2))
        )
