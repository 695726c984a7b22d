"""The samples were written by the release c6b8719: `chain(4, path)` and `sources(30, path)`."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import cmbframe as cf
from cmbframe_flatsky import FlatSky
from cmbframe_foregrounds import PointSources
from cmbframe_healpix import Healpix


def chain(draws, checkpoint):
    channel = cf.MapChannel(
        map=np.cos(np.arange(50.0) ** 2).reshape(2, 5, 5),
        beam={"kind": "gaussian", "fwhm_arcmin": 10},
        noise={"kind": "white", "rms": 1},
    )
    sky = FlatSky(shape=5, pixel_arcmin=6, lmax=1500, stokes="QU")
    model = cf.Model(sky, channel, cf.BandPowers(bands=(2, 1501), spectra=["EE"]))
    method = cf.MCMC(chains=1, draws=draws, warmup=2)
    return cf.infer(model, method, seed=1, checkpoint=checkpoint, resume=True)


@pytest.mark.filterwarnings("ignore:the (chains are too short|model does not fit|data show)")
def test_a_polarised_patchs_chain_is_extended_on_the_modes_that_it_had(tmp_path):
    sample = Path(__file__).with_name("samples") / "format1_patch.checkpoint"
    path, first = shutil.copy(sample, tmp_path), np.load(sample)["chain0/records/theta"]
    for draws in (6, 8):
        with pytest.warns(cf.CmbframeWarning, match="was made with refined = False"):
            found = chain(draws, path)["posterior/amplitude"].values.ravel()
        assert found.size == draws
        np.testing.assert_array_equal(found[:4], first.ravel())


def sources(rms, checkpoint=None):
    rng = np.random.default_rng(0)
    positions = np.c_[rng.uniform(0, 360, 101), rng.uniform(-70, 70, 101)]
    channel = cf.MapChannel(
        map=40 * rng.standard_normal(3072),
        beam={"kind": "gaussian", "fwhm_arcmin": 600},
        noise={"kind": "white", "rms": rms},
    )
    sky, spectrum = Healpix(nside=16, lmax=64), cf.BandPowers(bands=[2, 65])
    model = cf.Model(sky, channel, spectrum, [PointSources(positions_deg=positions)])
    options = {"checkpoint": checkpoint, "resume": checkpoint is not None}
    solver = cf.Solver(preconditioner="diagonal")
    return cf.infer(model, "wiener", seed=1, solver=solver, **options)["maps/mean"].values


@pytest.mark.filterwarnings("ignore:the (model does not fit|data show)")
def test_a_run_with_many_point_sources_resumes(tmp_path):
    path = shutil.copy(Path(__file__).with_name("samples") / "format1_sources.checkpoint", tmp_path)
    with pytest.raises(cf.InputError, match="inputs have changed"):
        sources(31, path)
    np.testing.assert_allclose(sources(30, path), sources(30), atol=1)
