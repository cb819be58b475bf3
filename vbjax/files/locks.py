"""Lock a folder, so that two jobs never write to it at once."""

import errno
import os
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vbjax.errors import FitWarning, InputError

_NO_LOCK_ERRORS = {
    errno.ENOLCK,
    errno.ENOSYS,
    errno.EOPNOTSUPP,
    errno.ENOTSUP,
    errno.EINVAL,
    524,  # This code is Linux's own, and comes from Cray's DVS.
}
"""How file systems say that they cannot lock."""


@contextmanager
def hold_lock(lock: Path, what: Path) -> Iterator[None]:
    """Hold the file `lock`, which guards the folder `what`, or raise if another job holds it.

    The system frees the lock if the process dies. Where the system has no locks, nothing is held
    and a warning says so. A marker file would outlive a killed job, and no other node could tell
    that its owner is dead.
    """
    if not _has_locks(lock.parent):
        note = (
            f"The file system at {_mount_point(lock.parent)} has no locks, so nothing keeps a "
            "second job out of this job's folders. Give each job a folder of its own."
        )
        warnings.warn(note, FitWarning, stacklevel=1)
        yield
        return
    import filelock

    try:
        held = filelock.FileLock(lock).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(
            f"Another job is writing to {what}. Wait for it to end, or choose another folder. "
            f"If that job is dead, delete its lock, {lock}."
        ) from None
    with held:
        yield


def _has_locks(folder: Path) -> bool:
    """Tell whether files here can be locked. NFS and Lustre are often mounted without locks."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in _NO_LOCK_ERRORS
    return True


def _mount_point(folder: Path) -> Path:
    """Return the folder at which the file system of `folder` is mounted."""
    folder = folder.resolve()
    for candidate in (folder, *folder.parents):
        if os.path.ismount(candidate):
            return candidate
    return folder
