"""Maps on their own pixels and in their own frames, against likelihoods that share no code."""

import numpy as np
import pytest

import cmbframe as cf
from cmbframe_healpix import Healpix
from patches import cards, draw_alm
from support import assert_matches
from surveys import Sky

PATHS = {"dense": cf.Solver(dense=True), "probes": cf.Solver(dense=False)}
LMAX, EDGES = 10, [2, 6, 11]
CL = {name: cf.lcdm()[name][: LMAX + 1] for name in ("TT", "EE", "TE")}
CL["BB"] = CL["EE"] / 4


def sky_of(stokes, folder, seed=1):
    rng = np.random.default_rng(seed)
    return Sky(draw_alm(CL, rng) * 1.25, stokes, folder, rng)


def fit(geometry, channels, path, edges=EDGES, cl=CL, **parts):
    model = cf.Model(geometry, channels, cf.BandPowers(bands=edges, start=cl), **parts)
    return cf.infer(model, cf.ML(mc_error=0.04), seed=1, solver=PATHS[path])


@pytest.mark.parametrize("path", PATHS)
@pytest.mark.parametrize(("stokes", "rms"), [("I", 25), ("QU", 0.12)])
def test_healpix_car_and_tangent_maps_in_three_frames(tmp_path, path, stokes, rms):
    sky = sky_of(stokes, tmp_path)
    sky.healpix(4, "G", rms, cut_deg=25)
    sky.healpix(2, "E", rms)
    sky.car([[-60, 80], [10, -60]], 10, rms)
    sky.image(cards("TAN", 6, 60, centre=(200, 40), turn_deg=30), (6, 6), rms)
    result = fit(Healpix(lmax=LMAX, stokes=stokes), sky.channels(), path)
    assert_matches(result, *sky.maximum(CL, EDGES))
    assert result["fit"]["p_value"] > 0.01
