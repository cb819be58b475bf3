"""Read a file, compressed or not, without trusting the sizes that its contents claim."""

import bz2
import gzip
import io
import math
import os
from collections.abc import Callable
from typing import Any

PIECE = 2**18
MOST_DEFLATED = 1032
"""The most bytes that one byte of a gzip or zip file can become."""
COMPRESSED = (".gz", ".mgz", ".bz2", ".zst")


def read_up_to(read: Callable[[int], bytes], count: float = math.inf) -> bytearray:
    """At most `count` bytes. Memory grows with what arrives, not with what is asked for."""
    data = bytearray()
    while len(data) < count and (piece := read(int(min(count - len(data), PIECE)))):
        data += piece
    return data


def is_compressed(path: str) -> bool:
    """Whether a file's name is that of a compressed file."""
    return path.lower().endswith(COMPRESSED)


def capacity(path: str) -> float:
    """The most bytes that a file could hold. For bzip2 and Zstandard there is no useful bound."""
    size = os.path.getsize(path)
    if path.lower().endswith((".gz", ".mgz")):
        return size * MOST_DEFLATED
    return math.inf if is_compressed(path) else size


def require_held(need: int, held: float) -> None:
    """Raise a ValueError if a header claims more bytes than are there."""
    if need > held:
        amount = f"{need / 1e9:,.1f} GB" if need > 1e8 else f"{need:,} bytes"
        raise ValueError(f"its header needs {amount} of data, more than the file holds")


class CheckedFile(io.IOBase):
    """A file's uncompressed bytes, for parsers that ask for as many as a header tells them to."""

    def __init__(self, path: str) -> None:
        self.name = path
        self._stream: Any = None  # so that `close` works if the file cannot be opened
        self._stream = _opener(path)(path, "rb")

    def read(self, size: int | None = -1) -> bytes:
        return bytes(self.read_buffer(math.inf if size is None or size < 0 else size))

    def read_buffer(self, size: float) -> bytearray:
        """Like `read`, but without a copy, and writable."""
        return read_up_to(self._stream.read, size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        return self._stream.tell()

    def verify(self) -> None:
        """Read on to the end of a compressed file, because its checksum lies there."""
        try:
            while is_compressed(self.name) and self._stream.read(PIECE):
                pass
        except gzip.BadGzipFile as error:
            # Other bytes may follow once every checksum has passed. `gzip -d` ignores them too.
            if not str(error).startswith("Not a gzipped file"):
                raise

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        super().close()


def _opener(path: str) -> Callable[..., Any]:
    name = path.lower()
    if name.endswith((".gz", ".mgz")):
        return gzip.open
    if name.endswith(".bz2"):
        return bz2.open
    if name.endswith(".zst"):
        from nibabel.openers import Opener  # it knows where this Python keeps Zstandard

        return Opener
    return open
