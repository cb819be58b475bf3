"""Write a file under another name, and rename it once it is whole."""

import errno
import os
import secrets
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vbjax.errors import FitWarning, InputError

PathLike = str | os.PathLike[str]

NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP, errno.EINVAL, 524}
"""How file systems say that they cannot lock. Linux's own 524 comes from Cray's DVS."""


@contextmanager
def atomic_path(path: PathLike, durable: bool = True) -> Iterator[Path]:
    """A path to write to. It becomes `path` if the block ends without an error.

    Unless it is `durable`, a power cut may leave it damaged.
    """
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    draft = target.with_name(f".draft-{secrets.token_hex(4)}-{target.name[-100:]}")
    try:
        yield draft
        if durable:
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def exclusive(lock: Path, what: Path) -> Iterator[None]:
    """Hold the file `lock`, which stands for `what`. The system frees it if the process dies.

    Where the system has no locks, nothing is held. A marker file would outlive a killed job, and
    no other node could tell that its owner is dead.
    """
    if not _has_locks(lock.parent):
        folder = lock.parent.resolve()
        mount = next(filter(os.path.ismount, [folder, *folder.parents]), folder)
        warnings.warn(
            f"The file system at {mount} has no locks, so nothing keeps a second job out of this "
            "job's folders. Give each job a folder of its own.",
            FitWarning,
            stacklevel=1,
        )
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
    """Whether files here can be locked. NFS and Lustre are often mounted without locks."""
    if sys.platform == "win32":
        return True
    import fcntl

    with tempfile.TemporaryFile(dir=folder) as probe:
        try:
            fcntl.flock(probe.fileno(), fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in NO_LOCKS
    return True
