"""A plugin may be given as a dict wherever Python takes one."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe_distortions import DipoleModulation
from cmbframe_foregrounds import Template
from cmbframe_healpix import Healpix

CHANNEL = {"beam": {"kind": "gaussian", "fwhm_arcmin": 1800}, "noise": {"kind": "white", "rms": 5}}
STREAM = CHANNEL | {"scan": {"kind": "ringset", "rings": 4, "phases": 5}}
SKY, PATTERN = {"kind": "healpix", "nside": 2, "lmax": 4}, np.arange(48.0) ** 2


def test_dicts_make_the_model_that_objects_do():
    dicts = cf.Model(
        SKY,
        [CHANNEL, STREAM],
        {"bands": [2, 5]},
        {"kind": "template", "map": PATTERN},
        ({"kind": "dipole_modulation", "amplitude": 0.1} for _ in range(1)),
    )
    objects = cf.Model(
        Healpix(nside=2, lmax=4),
        [cf.MapChannel(**CHANNEL), cf.TimestreamChannel(**STREAM)],
        cf.BandPowers(bands=[2, 5]),
        [Template(map=PATTERN)],
        [DipoleModulation(amplitude=0.1)],
    )
    found, expected = (
        (model.system().projector @ model.system().covariance).as_matrix()
        for model in (dicts, objects)
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"geometry": {"nside": 2}}, "geometry: needs a `kind`, one of: car"),
        ({"geometry": Healpix}, "geometry: got the class Healpix"),
        ({"channels": [CHANNEL, PATTERN]}, r"channel\[1\]: expected a channel"),
        ({"channels": CHANNEL | {"lmim": 3}}, r"channel\[0\]: lmim: unknown key; did you mean"),
        ({"spectrum": np.ones(5)}, "spectrum: expected a spectrum"),
        ({"foregrounds": [DipoleModulation(amplitude=0.1)]}, "expected a foreground"),
        ({"distortions": [{"kind": "lenzing"}]}, r"distortion\[0\]: .*lensing"),
    ],
)
def test_what_is_no_such_plugin_is_refused_by_name(given, message):
    with pytest.raises(cf.InputError, match=message):
        cf.Model(**{"geometry": SKY, "channels": CHANNEL} | given)


def test_a_bad_option_in_a_methods_dict_is_an_input_error():
    with pytest.raises(cf.InputError, match="method: precision: should be less"):
        cf.infer(cf.Model(SKY, CHANNEL), {"kind": "forecast", "precision": 2}, seed=1)
