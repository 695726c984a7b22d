import healpy as hp
import numpy as np
import pytest

import cmbframe as cf
from cmbframe_healpix import Healpix

INSTRUMENT = {
    "beam": {"kind": "gaussian", "fwhm_arcmin": 600},
    "noise": {"kind": "white", "rms": 30},
}


def model_of(sky, stream):
    mask = np.where(np.arange(sky.size) < sky.size // 50, 0, 0.8)
    scan = {"kind": "ringset", "rings": 4, "phases": 50}
    channels = [cf.MapChannel(map=sky * mask, mask=mask, premasked=True, **INSTRUMENT)]
    channels += [cf.TimestreamChannel(scan=scan, **INSTRUMENT)] * stream
    geometry = Healpix(nside=hp.npix2nside(sky.size), lmax=4, beyond_lmax="start")
    return cf.Model(geometry, channels, cf.BandPowers(bands=[2, 5]))


def test_other_maps_are_unmasked_and_averaged_as_the_models_own():
    first, second = np.random.default_rng(0).normal(0, 30, (2, 12 * 64**2))
    model, other = model_of(first, False), model_of(second, False)
    assert model.data.size < first.size / 10
    np.testing.assert_allclose(model.samples_of([other.channels[0].map]), other.data)


def test_a_time_streams_signal_follows_the_map():
    model = model_of(np.ones(192), True)
    mock = model.simulate(np.random.default_rng(0)).model
    given = [mock.channels[0].map, mock.channels[1].timestream.signal]
    np.testing.assert_allclose(model.samples_of(given), mock.data)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([np.ones(192)], "2 arrays, one for each channel"),
        ([np.ones(48), np.ones(200)], r"channel\[0\].*shape \(48,\)"),
        ([np.ones(192), np.ones(20)], r"channel\[1\].*shape \(20,\)"),
        ([np.r_[np.ones(191), hp.UNSEEN], np.ones(200)], "masked in 1 of the 189"),
    ],
)
def test_unfit_data_are_refused(given, message):
    with pytest.raises(cf.InputError, match=message):
        model_of(np.ones(192), True).samples_of(given)
