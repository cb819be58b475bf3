"""Find how many cores and how much memory a shell, a container or a scheduler allows this process.

Containers and schedulers set their limits through Linux's control groups, each of which is a
folder of small text files. Version 1 has a tree of groups for each controller, such as "cpu" or
"memory", and version 2 has one tree for all. A limit that is not set, or cannot be read, is
infinite.
"""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import NamedTuple

ROOT = Path("/")
"""The folder that holds `proc` and `sys`."""

# A line of /proc/self/mountinfo, as in "42 32 0:39 / /sys/fs/cgroup rw - cgroup2 cgroup2 rw".
_MOUNT_LINE = re.compile(
    r"(?:\S+ ){3}(?P<branch>\S+) /(?P<folder>\S*) .* - (?P<file_system>\S+) \S* (?P<options>\S+)"
)


class _Mount(NamedTuple):
    """A branch of a tree of control groups, and the folder in which it appears."""

    branch: str
    folder: Path


def usable_cores() -> int:
    """Count the cores that this process may run on, or fewer if it may not keep them all busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quota = min(map(_cpu_quota, _control_groups("cpu")), default=math.inf)
    return math.ceil(min(cores or 1, quota))


def cgroup_memory() -> float:
    """Return the least limit in bytes among the control groups of this process."""
    # The two names are those of versions 2 and 1.
    limits = [
        _parse_limit(_read(group / name))
        for group in _control_groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
    ]
    return min(limits, default=math.inf)


def ulimit_memory() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` still leave to this process."""
    if sys.platform == "win32":
        return math.inf
    import resource

    status = _read(ROOT / "proc/self/status")
    usage_fields = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}
    left = math.inf
    for kind, field in usage_fields.items():
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            left = min(left, soft_limit - _bytes_in_use(status, field))
    return max(left, 0)


def _bytes_in_use(status: str, field: str) -> int:
    """Return one size from the text of /proc/self/status, or 0 if it is not there."""
    found = re.search(rf"^{field}:\s*(?P<kilobytes>\d+) kB", status, re.MULTILINE)
    return 1024 * int(found["kilobytes"]) if found else 0


def _cpu_quota(group: Path) -> float:
    """Return how many cores' worth of time a control group grants."""
    # Version 2 has the quota and its period in one file, and version 1 in two.
    quota_text, _, period_text = _read(group / "cpu.max").partition(" ")
    if not quota_text:
        quota_text = _read(group / "cpu.cfs_quota_us")
        period_text = _read(group / "cpu.cfs_period_us")
    period = _parse_limit(period_text)
    if math.isinf(period):
        return math.inf
    return _parse_limit(quota_text) / period


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's groups, and of all the groups above them.

    Those above count too: SLURM limits the job, and puts the process in a task of a step within it.
    """
    for line in _read(ROOT / "proc/self/cgroup").splitlines():
        # A line is "NUMBER:CONTROLLERS:PATH", and version 2 names no controllers.
        _, _, rest = line.partition(":")
        controllers, _, path = rest.partition(":")
        if not controllers:
            mounts = _mounts(controller=None)
        elif controller in controllers.split(","):
            mounts = _mounts(controller)
        else:
            continue
        for mount in mounts:
            yield from _group_and_parents(PurePosixPath(path), mount)


def _group_and_parents(group: PurePosixPath, mount: _Mount) -> list[Path]:
    """Return the folders of a group and its parents, as far up as a mount shows them."""
    # A container mounts only its own branch of the tree.
    if not group.is_relative_to(mount.branch):
        return [mount.folder]
    within = group.relative_to(mount.branch)
    return [mount.folder / path for path in (within, *within.parents)]


def _mounts(controller: str | None) -> list[_Mount]:
    """Return the mounted branches of a controller's tree, or for None those of version 2's."""
    mounts = []
    for line in _read(ROOT / "proc/self/mountinfo").splitlines():
        fields = _MOUNT_LINE.fullmatch(line)
        if fields is None:
            continue
        if controller is None:
            is_wanted = fields["file_system"] == "cgroup2"
        else:
            options = fields["options"].split(",")
            is_wanted = fields["file_system"] == "cgroup" and controller in options
        if is_wanted:
            mounts.append(_Mount(fields["branch"], ROOT / fields["folder"]))
    usual_mount = _Mount("/", ROOT / "sys/fs/cgroup" / (controller or ""))
    return mounts or [usual_mount]


def _read(path: Path) -> str:
    """Return the text of a system file, which is empty if this system has no such file."""
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""


def _parse_limit(text: str) -> float:
    """Return the positive number in `text`, or else infinity."""
    # The kernel writes "max" or -1 where there is no limit.
    if text.isdecimal() and int(text) > 0:
        return int(text)
    return math.inf
