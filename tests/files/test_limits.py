"""Limits on memory and cores, from made-up trees of control groups, and locks."""

import errno
import math
import os

import pytest

from vbjax.errors import FitWarning, InputError
from vbjax.files import limits
from vbjax.files.folders import claim_folder
from vbjax.files.memory import require_memory, total_memory

pytestmark = pytest.mark.quick

fcntl = pytest.importorskip("fcntl")
resource = pytest.importorskip("resource")

SLURM_V2 = {
    "proc/self/cgroup": "0::/slurm/job_7/step_0/task_0",
    "proc/self/mountinfo": "42 32 0:39 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw",
    "sys/fs/cgroup/slurm/memory.max": "900000000",
    "sys/fs/cgroup/slurm/job_7/memory.max": "300000000",
    "sys/fs/cgroup/slurm/job_7/cpu.max": "250000 100000",
    "sys/fs/cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
    "sys/fs/cgroup/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
    "sys/fs/cgroup/slurm/job_8/memory.max": "1000",
}
SLURM_V1_WITHOUT_MOUNTS = {
    "proc/self/cgroup": "4:memory:/slurm/job_7/step_0\n2:cpu,cpuacct:/slurm/job_7\n1:pids:/other",
    "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "300000000",
    "sys/fs/cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
    "sys/fs/cgroup/memory/other/memory.limit_in_bytes": "1000",
    "sys/fs/cgroup/cpu/slurm/cpu.cfs_quota_us": "150000",
    "sys/fs/cgroup/cpu/slurm/cpu.cfs_period_us": "50000",
    "sys/fs/cgroup/cpu/slurm/job_7/cpu.cfs_quota_us": "-1",
    "sys/fs/cgroup/cpu/slurm/job_7/cpu.cfs_period_us": "100000",
}
CONTAINER_V1 = {
    "proc/self/cgroup": "4:memory:/docker/ab/inner\n2:cpu,cpuacct:/docker/ab",
    "proc/self/mountinfo": "1 2 0:3 /docker/ab /groups/m ro - cgroup cgroup rw,memory\n"
    "2 2 0:4 /docker/ab /groups/c ro - cgroup cgroup rw,cpu,cpuacct",
    "groups/m/inner/memory.limit_in_bytes": "300000000",
    "groups/c/cpu.cfs_quota_us": "300000",
    "groups/c/cpu.cfs_period_us": "100000",
}


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Makes a machine of eight cores with the given files."""
    monkeypatch.setattr(limits, "ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)

    def make(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")

    return make


@pytest.mark.parametrize("files", [SLURM_V2, SLURM_V1_WITHOUT_MOUNTS, CONTAINER_V1])
def test_the_tightest_group_above_the_process_counts(machine, files):
    machine(files)
    assert total_memory() == 3e8
    assert limits.usable_cores() == 3
    with pytest.raises(InputError, match=r"0\.4 GB .* job or container is limited to 0\.3 GB"):
        require_memory(4e8, "It", "Ask for less.")


def test_without_groups_affinity_counts(machine):
    assert limits.cgroup_memory() == math.inf
    assert limits.usable_cores() == 8


@pytest.mark.parametrize(("name", "used"), [("RLIMIT_AS", 200_000), ("RLIMIT_DATA", 100_000)])
def test_ulimit_counts_less_what_is_in_use(machine, monkeypatch, name, used):
    machine({"proc/self/status": "VmSize:\t  200000 kB\nVmData:\t  100000 kB"})
    soft = {getattr(resource, name): 500_000_000}
    none = resource.RLIM_INFINITY
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (soft.get(kind, none), none))
    assert total_memory() == 500_000_000 - 1024 * used
    with pytest.raises(InputError, match="ulimit"):
        require_memory(4.5e8, "It", "Ask for less.")


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_without_locks_a_job_runs_whatever_a_dead_one_left(tmp_path, monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    (tmp_path / ".unfinished").mkdir()
    (tmp_path / ".unfinished/lock").write_text("4242\nnode17\n")
    with pytest.warns(FitWarning, match="has no locks"), claim_folder(tmp_path, False):
        (tmp_path / "result").touch()
    assert os.listdir(tmp_path) == ["result"]


def test_a_held_lock_is_named_and_deleting_it_helps(tmp_path):
    lock = tmp_path / ".unfinished/lock"
    with claim_folder(tmp_path, False):
        with pytest.raises(InputError, match="Another job") as error, claim_folder(tmp_path, True):
            pass
        assert str(lock) in str(error.value)
        lock.unlink()
        with claim_folder(tmp_path, True):
            pass
