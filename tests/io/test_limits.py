import subprocess
import sys

import pytest

from cmbframe._utils.cgroups import left_by_cgroups
from cmbframe.errors import InputError
from cmbframe.io.readers import files
from cmbframe.io.readers.beams import read_beam

UNDER_A_CAP = """
import resource
import numpy as np
from cmbframe.io.readers.limits import available_memory
resource.setrlimit(resource.RLIMIT_AS, (10**9, 10**9))
available = available_memory()
np.empty(int(0.9 * available), np.uint8)
print(available)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_the_memory_said_to_be_available_under_a_cap_can_be_allocated(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    assert 0 < int(subprocess.check_output([sys.executable, "-c", UNDER_A_CAP])) < 10**9


def test_text_over_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_TEXT_BYTES", 1000)
    (tmp_path / "beam.txt").write_text("1\n" * 501)
    with pytest.raises(InputError, match="limit of 1 kB"):
        read_beam(tmp_path / "beam.txt")


V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
JOB = "slurm/uid_5/job_7"


@pytest.mark.parametrize(
    ("contents", "left"),
    [
        pytest.param({}, sys.maxsize, id="no cgroups"),
        pytest.param({f"{V2}/memory.max": 800}, 800, id="a container"),
        pytest.param(
            {
                "proc/self/cgroup": f"0::/{JOB}/step_0/task_0",
                f"{V2}/slurm/memory.max": 9000,
                f"{V2}/{JOB}/memory.max": 1000,
                f"{V2}/{JOB}/memory.current": 900,
                f"{V2}/{JOB}/memory.stat": "anon 300\nactive_file 100\ninactive_file 500",
                f"{V2}/{JOB}/step_0/task_0/memory.max": "max",
                f"{V2}/slurm/uid_5/job_8/memory.max": 10,
            },
            700,
            id="a job in version 2, with cached files",
        ),
        pytest.param(
            {
                "proc/self/cgroup": f"9:memory:/{JOB}/step_0\n3:cpu,cpuacct:/other\n0::/",
                f"{V1}/memory.limit_in_bytes": 9223372036854771712,
                f"{V1}/other/memory.limit_in_bytes": 10,
                f"{V1}/{JOB}/memory.limit_in_bytes": 1000,
                f"{V1}/{JOB}/memory.usage_in_bytes": 600,
                f"{V1}/{JOB}/memory.stat": "inactive_file 0\ntotal_inactive_file 100",
                f"{V1}/{JOB}/step_0/memory.limit_in_bytes": 800,
            },
            500,
            id="a job in version 1, whose other steps hold memory",
        ),
        pytest.param(
            {
                "proc/self/cgroup": "4:cpu,memory:/docker/abc/job",
                "proc/self/mountinfo": "1 0 8:1 / / rw shared:1 - ext4 /dev/sda rw\n"
                "2 1 0:9 /docker/abc /cgroup/both ro - cgroup cgroup rw,cpu,memory",
                "cgroup/both/memory.limit_in_bytes": 900,
                "cgroup/both/job/memory.limit_in_bytes": 400,
            },
            400,
            id="a job in a container, mounted elsewhere",
        ),
    ],
)
def test_the_tightest_cgroup_above_the_process_counts(tmp_path, contents, left):
    for name, text in contents.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert left_by_cgroups(tmp_path) == left
