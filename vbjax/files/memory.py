"""Refuse early what cannot fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

from vbjax.errors import InputError


def total_memory() -> float:
    """The bytes of memory that this process could have, infinite where the system does not say."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require_memory(need: float, what: str, remedy: str) -> None:
    """Refuse `what` if it needs more bytes than there are."""
    if need > 1e8 and need > (have := total_memory()):
        raise InputError(
            f"{what} would need {need / 1e9:,.1f} GB of memory, and this machine has "
            f"{have / 1e9:,.1f} GB. {remedy}"
        )
