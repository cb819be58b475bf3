"""Set up JAX's persistent compilation cache, so that a second run does not compile its model."""

import glob
import os
import re
import time
from contextlib import suppress
from pathlib import Path

KEPT_DAYS = 30
SECONDS_IN_A_DAY = 86400
DAMAGED_ENTRY = re.compile(r"Error reading persistent compilation cache entry for '(?P<name>.+?)'")


def cache_folder() -> Path:
    """The folder of the commands' own cache."""
    caches = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(caches) / "vbjax" / "compiled"


def use_cache() -> None:
    """Choose JAX's cache unless the user has, and delete its old entries.

    This must run before JAX is imported, since JAX reads the environment then.
    """
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    # A user whose home is unknown (RuntimeError) or cannot be written to has no cache.
    with suppress(OSError, RuntimeError):
        folder = cache_folder()
        # The entries are code that will be run, so no other user may write them.
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
        oldest_kept = time.time() - KEPT_DAYS * SECONDS_IN_A_DAY
        for entry in folder.glob("*-cache"):
            if entry.stat().st_mtime < oldest_kept:
                entry.unlink(missing_ok=True)


def drop_damaged(warning: str) -> None:
    """If `warning` is JAX's about a damaged entry, delete the entries that it may mean.

    JAX never replaces an entry that a killed job left half written. Its warning names only the
    function, so every entry of that function goes.
    """
    match = DAMAGED_ENTRY.match(warning)
    if match is None:
        return
    with suppress(OSError, RuntimeError):
        for entry in cache_folder().glob(f"{glob.escape(match['name'])}-*-cache"):
            entry.unlink(missing_ok=True)
