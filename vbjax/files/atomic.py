"""Write a file so that it is either whole or absent."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic_path(path: PathLike, durable: bool = True) -> Iterator[Path]:
    """Yield the path of a draft, which is renamed to `path` if the block ends without an error.

    A `durable` file is flushed to the disk first. Any other may be damaged by a power cut.
    """
    target = Path(path)
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    # The draft lies beside the target, since a rename is atomic only within one file system. It
    # keeps the end of the name, so that it has the same suffix and does not grow too long.
    draft = target.with_name(f".draft-{secrets.token_hex(4)}-{target.name[-100:]}")
    try:
        yield draft
        if durable:
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
