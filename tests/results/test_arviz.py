"""ArviZ, of whichever version is installed, reads chains as they are stored."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe.results.contents import band_powers
from cmbframe.results.export.chains import getdist_files
from cmbframe_healpix import Healpix

arviz = pytest.importorskip("arviz")


@pytest.mark.filterwarnings("ignore:the chains are too short")
@pytest.mark.parametrize("fit", [{}, {"noise_scale": {"lower": 0.5, "upper": 2}}])
def test_the_summary_has_a_row_for_each_number(tmp_path, rng, fit):
    beam, noise = {"kind": "gaussian", "fwhm_arcmin": 900}, {"kind": "white", "rms": 20}
    channel = cf.MapChannel(name="a", beam=beam, noise=noise, fit=fit)
    model = cf.Model(Healpix(nside=2, lmax=4), channel, cf.BandPowers(bands=[2, 4, 5]))
    result = cf.infer(model.simulate(rng).model, cf.MCMC(draws=10, warmup=2, chains=2), seed=1)
    cf.save_result(result, tmp_path / "result.nc")

    table = arviz.summary(arviz.from_netcdf(tmp_path / "result.nc"), round_to="none")
    means = [result["estimate"][name].values.ravel() for name in result["posterior"].data_vars]
    assert len(table) == 4 + len(fit)
    np.testing.assert_allclose(np.sort(table["mean"]), np.sort(np.concatenate(means)))

    posterior = result["posterior"].to_dataset()
    assert set(posterior.coords) - set(posterior.dims) == (
        set() if fit else {"ell", "ell_min", "ell_max"}
    )
    assert band_powers(result)["ell_max"].values.tolist() == [3, 4]
    getdist_files(result)["_chain.paramnames"](tmp_path / "names")
    assert (tmp_path / "names").read_text().split()[0] == "TT_2_3"
