"""Detect that this process was forked after JAX had started, and refuse to work in it.

A fork copies JAX's thread pools without their threads, so work that is handed to them never ends.
Importing this module registers a hook for forks. It does not import JAX.
"""

import os
import sys
import threading

from vbjax.errors import InputError


def refuse_forked() -> None:
    """Raise `InputError` if this process was forked from one in which JAX had started."""
    if _forked:
        raise InputError(
            "This process was forked from one that had used JAX, which would hang here. Start "
            'workers with "spawn", as in multiprocessing.get_context("spawn").Pool(), or use '
            "threads, or fit all the items in one batch."
        )


def _jax_has_started() -> bool:
    # JAX's function for this takes a lock, which a thread that the fork left behind may hold.
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def _has_only_python_threads() -> bool:
    """Whether this process has no threads besides Python's, and so none of JAX's."""
    try:
        all_threads = os.listdir("/proc/self/task")
    except OSError:  # a system without /proc cannot tell
        return False
    return len(all_threads) <= threading.active_count()


def _note_fork() -> None:
    global _forked
    _forked = _jax_has_started()


# A child may be the first to import vbjax, so that no hook ran. It is then known by a JAX that has
# started but has no threads.
_forked = _jax_has_started() and _has_only_python_threads()
if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_note_fork)
