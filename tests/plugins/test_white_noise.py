import numpy as np
import pytest

import cmbframe as cf
from cmbframe.interfaces import Samples
from cmbframe.testing import check_noise
from cmbframe_healpix import Healpix
from cmbframe_noise import WhiteNoise

SAMPLES = Samples(np.arange(12)[None] != 3, Healpix(nside=1, lmax=2))
RMS = np.arange(1.0, 13)


@pytest.mark.parametrize(
    "level",
    [
        {"rms": RMS},
        {"variance": RMS**2},
        {"inverse_variance": RMS**-2},
        {"hits": 9 / RMS**2, "sigma0": 3},
    ],
)
def test_all_four_levels_mean_the_same(level, rng):
    noise = WhiteNoise(**level)
    check_noise(noise, SAMPLES, rng)
    np.testing.assert_allclose(noise.covariance(SAMPLES).apply(np.ones(11)), np.delete(RMS, 3) ** 2)


def test_no_hits_means_unobserved():
    noise = WhiteNoise(hits=np.r_[0, np.nan, RMS[2:]], sigma0=1)
    assert np.flatnonzero(noise.unobserved(SAMPLES)).tolist() == [0, 1]


@pytest.mark.parametrize("value", [0, -1, np.nan])
def test_a_bad_rms_matters_only_where_there_are_data(value):
    assert WhiteNoise(rms=np.where(RMS == 4, value, RMS)).covariance(SAMPLES).variance.min() == 1
    with pytest.raises(cf.InputError, match=r"rms must be positive .* 1 of 11 samples"):
        WhiteNoise(rms=np.where(RMS == 5, value, RMS)).covariance(SAMPLES)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "exactly one"),
        ({"rms": 1, "variance": 1}, "rms and variance"),
        ({"hits": 4}, "sigma0"),
        ({"rms": -2}, "positive"),
    ],
)
def test_an_ambiguous_level_is_refused(options, cause):
    with pytest.raises(cf.InputError, match=cause):
        WhiteNoise(**options)
