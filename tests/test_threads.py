import os
import subprocess
import sys

import ducc0
import pytest

from cmbframe._utils.threads import available_threads, limit_threads

CORES = ducc0.misc.available_hardware_threads()
ON_A_WORKER = """
import ducc0
from cmbframe._utils.threads import available_threads, cores
for count in (None, 2):
    with cores(count):
        print(available_threads(), ducc0.misc.thread_pool_size())
print(available_threads())
"""


@pytest.mark.skipif(CORES < 2, reason="needs two cores")
def test_threads_that_are_asked_for_reach_ducc0_whatever_the_environment_says():
    environment = {k: v for k, v in os.environ.items() if k != "DUCC0_NUM_THREADS"}
    environment["OMP_NUM_THREADS"] = "1"
    said = subprocess.check_output([sys.executable, "-c", ON_A_WORKER], env=environment, text=True)
    assert said.splitlines() == ["1 1", "2 2", "1"]


@pytest.mark.parametrize(
    ("ducc", "omp", "expected"),
    [("", "", CORES), ("", "1", 1), ("", "1,4", 1), ("0", "1", CORES), ("9999", "1", CORES)],
)
def test_the_default_follows_the_environment(monkeypatch, ducc, omp, expected):
    monkeypatch.setenv("DUCC0_NUM_THREADS", ducc)
    monkeypatch.setenv("OMP_NUM_THREADS", omp)
    assert available_threads() == expected
    with limit_threads(3):
        assert available_threads() == 3
