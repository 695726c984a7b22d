"""The worked analyses of foregrounds and polarisation."""

import runpy
from pathlib import Path

import healpy as hp
import numpy as np

from support import z_limit

EXAMPLES = Path(__file__).parents[2] / "docs/examples"


def test_the_cmb_from_five_wmap_bands_is_nearer_to_smica_than_an_ilc_is(shared, tmp_path):
    main = runpy.run_path(str(EXAMPLES / "wmap_foregrounds.py"))["main"]
    differences = main(shared / "data", tmp_path / "maps.png", quick=True)
    assert differences["cmbframe"].std() < differences["internal linear combination"].std() < 8


def test_the_tensor_survey_recovers_r(tmp_path):
    z = hp.pix2vec(8, np.arange(768))[2]
    hp.write_map(tmp_path / "hits.fits", np.clip(z - 0.5, 0, None), dtype=float)
    main = runpy.run_path(str(EXAMPLES / "tensor_survey.py"))["main"]
    found, _, pseudo = main(tmp_path / "hits.fits", 8, 2, tmp_path / "survey.png")
    for r, (values, errors) in found.items():
        assert np.all(abs(values - r) < z_limit(4) * errors)
    assert pseudo.shape == (4,)
