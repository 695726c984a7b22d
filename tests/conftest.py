import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=25,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "thorough", settings.get_profile("quick"), max_examples=500, derandomize=False
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.fixture(scope="session")
def shared():
    """The folder of public data and reference cases."""
    folder = os.environ.get("CMBFRAME_SHARED")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the reference data: set CMBFRAME_SHARED to their folder")
    return Path(folder).resolve()


@pytest.fixture
def rng():
    return np.random.default_rng(2004)
