"""Refuse early what cannot fit in memory."""

import math
import os

from vbjax.errors import InputError
from vbjax.files.limits import cgroup_memory, ulimit_memory


def total_memory() -> float:
    """The bytes of memory that this process could have, infinite where the system does not say."""
    return min(_limits().values())


def require_memory(need: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than there are."""
    if need > 1e8 and need > (have := total_memory()):
        limits = _limits()
        tightest = min(limits, key=limits.__getitem__)
        raise InputError(
            f"{what} would need {need / 1e9:,.1f} GB of memory, and {tightest} "
            f"{have / 1e9:,.1f} GB. {remedy}"
        )


def _limits() -> dict[str, float]:
    """Each limit in bytes, under the words that tell the user of it."""
    return {
        "this machine has": _physical_memory(),
        "this job or container is limited to": cgroup_memory(),
        "ulimit leaves this process": ulimit_memory(),
    }


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf
