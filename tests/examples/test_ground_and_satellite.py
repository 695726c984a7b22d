import runpy
from pathlib import Path

import numpy as np

from support import z_limit

SCRIPT = Path(__file__).parents[2] / "docs/examples/ground_and_satellite.py"


def test_the_satellite_adds_the_large_scales(tmp_path):
    main = runpy.run_path(str(SCRIPT))["main"]
    joint, errors = main(lmax=12, bands=2, figure=tmp_path / "figure.png")
    assert (errors["both"] < np.minimum(errors["ground"], errors["satellite"])).all()
    gain = errors["ground"] / errors["both"]
    assert gain[0] > gain[-1]
    assert (abs(joint["amplitude"].values - 1) < z_limit(2) * errors["both"]).all()
    assert (tmp_path / "figure.png").exists()
