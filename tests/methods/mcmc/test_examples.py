import runpy
from pathlib import Path

import numpy as np
import pytest

import cmbframe as cf

EXAMPLES = Path(__file__).parents[3] / "docs" / "examples"


@pytest.mark.filterwarnings("ignore:the chains are too short", "ignore:only .* skies count")
@pytest.mark.slow
def test_smica_agrees_with_planck_at_low_multipoles(shared, tmp_path):
    pytest.importorskip("arviz")
    files = (
        "sky/CMB_I_SMICA_128_R2.00.fits",
        "masks/wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits",
        "spectra/COM_PowerSpect_CMB-TT-full_R3.01.txt",
    )
    example = runpy.run_path(str(EXAMPLES / "smica_low_ell.py"))
    paths, ell = [shared / "data" / name for name in files], example["ELL"]
    sigmas = example["main"](*paths, tmp_path, 15, 5, chains=1)
    lcdm = cf.lcdm()["TT"][ell] * ell * (ell + 1) / (2 * np.pi)
    control = example["offsets"](lcdm, np.loadtxt(paths[2])[: ell.size].T)
    # The same sky, so well within the cosmic variance by which a spectrum without data is off.
    assert np.sqrt(np.mean(sigmas**2)) < 0.5 < np.sqrt(np.mean(control**2))
    assert (tmp_path / "smica_low_ell.png").stat().st_size > 10_000


def test_the_tensor_script_remakes_the_built_in_spectrum(tmp_path):
    pytest.importorskip("camb")
    runpy.run_path(str(EXAMPLES / "make_tensor.py"))["main"](tmp_path / "tensor.txt", 100)
    made = cf.read_spectrum(tmp_path / "tensor.txt").cl
    for name in "TT", "EE", "BB":
        np.testing.assert_allclose(made[name], cf.TensorRatio().tensor[name][:101], rtol=0.01)
