"""What a shell, a container or a scheduler allows this process."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

ROOT = Path("/")
"""Where `proc` and `sys` are."""


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if it may not keep them all busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min([cores or 1, *_cpu_quotas()]))


def cgroup_memory() -> float:
    """The least limit in bytes among this process's control groups, infinite if none has one."""
    limits = [
        _positive(_read(group / name))
        for group in _groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    ]
    return min(limits, default=math.inf)


def ulimit_memory() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` still leave, infinite if neither is set."""
    if sys.platform == "win32":
        return math.inf
    import resource

    status = _read(ROOT / "proc/self/status")
    left = math.inf
    for kind, field in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            used = re.search(rf"^{field}:\s*(\d+) kB", status, re.M)
            left = min(left, limit - (1024 * int(used[1]) if used else 0))
    return max(left, 0)


def _cpu_quotas() -> Iterator[float]:
    """How many cores' worth of time each control group grants."""
    for group in _groups("cpu"):
        quota, _, period = _read(group / "cpu.max").partition(" ")
        if not quota:
            quota = _read(group / "cpu.cfs_quota_us")
            period = _read(group / "cpu.cfs_period_us")
        if math.isfinite(_positive(period)):
            yield _positive(quota) / _positive(period)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups, and of those above them.

    SLURM limits the job, and puts the process in a task of a step within it.
    """
    for line in _read(ROOT / "proc/self/cgroup").splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        is_version_2 = not controllers
        if not is_version_2 and controller not in controllers.split(","):
            continue
        own = PurePosixPath(path)
        for top, folder in _mounts(None if is_version_2 else controller):
            # A container mounts only its own branch of the tree.
            below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
            yield from (folder / part for part in (below, *below.parents))


def _mounts(controller: str | None) -> list[tuple[str, Path]]:
    """Each mounted branch of a controller's tree, and its folder. None stands for version 2."""
    found = []
    for line in _read(ROOT / "proc/self/mountinfo").splitlines():
        mount = re.fullmatch(r"(?:\S+ ){3}(?P<top>\S+) /(?P<folder>\S*) .* - (\S+) \S* (\S+)", line)
        if mount is None:
            continue
        kind, options = mount.groups()[2:]
        has_controller = kind == "cgroup" and controller in options.split(",")
        if has_controller or (kind == "cgroup2" and controller is None):
            found.append((mount["top"], ROOT / mount["folder"]))
    return found or [("/", ROOT / "sys/fs/cgroup" / (controller or ""))]


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _positive(text: str) -> float:
    """A limit. The kernel writes "max" or -1 where there is none."""
    return int(text) if text.isdecimal() and int(text) > 0 else math.inf
