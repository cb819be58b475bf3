"""Refuse work that cannot fit in memory, before the memory is taken."""

import math
import os

from vbjax.errors import InputError
from vbjax.files.limits import cgroup_memory, ulimit_memory

_UNCHECKED_BYTES = 1e8
"""A need up to this is always granted, since finding the limits means reading several files."""


def total_memory() -> float:
    """Return the bytes that this process could have, or infinity if the system does not say."""
    return min(_memory_limits().values())


def require_memory(need: float, what: str, remedy: str) -> None:
    """Raise an InputError if `need` is more bytes than this process could have.

    The message says `what` needs them, names the tightest limit, and ends with the `remedy`.
    """
    if need <= _UNCHECKED_BYTES:
        return
    limits = _memory_limits()
    tightest = min(limits, key=lambda wording: limits[wording])
    if need > limits[tightest]:
        raise InputError(
            f"{what} would need {need / 1e9:,.1f} GB of memory, and {tightest} "
            f"{limits[tightest] / 1e9:,.1f} GB. {remedy}"
        )


def _memory_limits() -> dict[str, float]:
    """Return each limit in bytes, under the words that tell the user of it."""
    return {
        "this machine has": _physical_memory(),
        "this job or container is limited to": cgroup_memory(),
        "ulimit leaves this process": ulimit_memory(),
    }


def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        # Windows has no sysconf, and other systems may not know these names.
        return math.inf
