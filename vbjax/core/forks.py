"""Notice a fork that JAX cannot survive. Importing this module starts the watch, but not JAX.

A fork copies JAX's thread pools without their threads, so work that is handed to them never ends.
"""

import os
import sys
import threading

from vbjax.errors import InputError


def refuse_forked() -> None:
    """Raise if this process was forked from one in which JAX had started."""
    if _forked:
        raise InputError(
            "This process was forked from one that had used JAX, which would hang here. Start "
            'workers with "spawn", as in multiprocessing.get_context("spawn").Pool(), or use '
            "threads, or fit all the items in one batch."
        )


def _jax_has_started() -> bool:
    # JAX's function for this takes a lock, which a thread that the fork left behind may hold.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_only_python_threads() -> bool:
    try:
        return len(os.listdir("/proc/self/task")) <= threading.active_count()
    except OSError:
        return False


def _note_fork() -> None:
    global _forked
    _forked = _jax_has_started()


# A child may be the first to import vbjax. The sign is then a JAX without its threads.
_forked = _jax_has_started() and _has_only_python_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
