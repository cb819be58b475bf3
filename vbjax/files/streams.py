"""Read a file, compressed or not, without trusting the sizes that its contents claim.

A damaged header can claim terabytes, and Python's `read(n)` reserves all n bytes before it reads
any. So files are read in pieces here.
"""

import bz2
import gzip
import io
import math
import os
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nibabel.openers import Opener

MAX_DEFLATE_RATIO = 1032
"""The most bytes that one byte of a gzip or zip file can become."""

_PIECE_BYTES = 2**18
# FreeSurfer's .mgz is a gzipped .mgh.
_GZIP_SUFFIXES = (".gz", ".mgz")
_COMPRESSED_SUFFIXES = (*_GZIP_SUFFIXES, ".bz2", ".zst")


def read_up_to(read: Callable[[int], bytes], count: float = math.inf) -> bytearray:
    """Read at most `count` bytes. Memory grows with what arrives, not with what is asked for."""
    data = bytearray()
    while len(data) < count:
        piece = read(int(min(count - len(data), _PIECE_BYTES)))
        if not piece:
            break
        data += piece
    return data


def is_compressed(path: str) -> bool:
    """Tell whether a file's name is that of a compressed file."""
    return path.lower().endswith(_COMPRESSED_SUFFIXES)


def capacity(path: str) -> float:
    """Return the most bytes that a file could hold once it is unpacked."""
    size = os.path.getsize(path)
    if path.lower().endswith(_GZIP_SUFFIXES):
        return size * MAX_DEFLATE_RATIO
    if is_compressed(path):
        # For bzip2 and Zstandard there is no useful bound.
        return math.inf
    return size


def require_bytes(need: int, held: float) -> None:
    """Raise a ValueError if a header claims to `need` more bytes than are `held` in its file."""
    if need > held:
        amount = f"{need / 1e9:,.1f} GB" if need > 1e8 else f"{need:,} bytes"
        raise ValueError(f"its header needs {amount} of data, more than the file holds")


class CheckedFile(io.IOBase):
    """A file's uncompressed bytes, for parsers that ask for as many as a header tells them to.

    Attributes:
        name: The path of the file.
    """

    def __init__(self, path: str) -> None:
        self.name = path
        self._stream = _open_uncompressed(path)

    def read(self, size: int | None = -1) -> bytes:
        """Read at most `size` bytes, or all that are left if it is negative or None."""
        if size is None or size < 0:
            return bytes(self.read_buffer(math.inf))
        return bytes(self.read_buffer(size))

    def read_buffer(self, size: float) -> bytearray:
        """Read at most `size` bytes. Unlike `read`, this makes no copy, and they are writable."""
        return read_up_to(self._stream.read, size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        """Move to a position in the uncompressed bytes, and return it."""
        return self._stream.seek(offset, whence)

    def tell(self) -> int:
        """Return the position in the uncompressed bytes."""
        return self._stream.tell()

    def verify(self) -> None:
        """Verify the checksum of a compressed file, by reading on to its end, where that lies."""
        if not is_compressed(self.name):
            return
        try:
            while self._stream.read(_PIECE_BYTES):
                pass
        except gzip.BadGzipFile as error:
            # Other bytes may follow once every checksum has passed. `gzip -d` ignores them too.
            if not str(error).startswith("Not a gzipped file"):
                raise

    def close(self) -> None:
        """Close the file."""
        # Python calls this when it collects the object, even if the file could not be opened.
        if hasattr(self, "_stream"):
            self._stream.close()
        super().close()


def _open_uncompressed(path: str) -> "io.BufferedIOBase | Opener":
    """Open a file for reading, and unpack it on the way if its name says that it is compressed."""
    name = path.lower()
    if name.endswith(_GZIP_SUFFIXES):
        return gzip.open(path, "rb")
    if name.endswith(".bz2"):
        return bz2.open(path, "rb")
    if name.endswith(".zst"):
        # nibabel knows where this version of Python keeps Zstandard.
        from nibabel.openers import Opener

        return Opener(path, "rb")
    return open(path, "rb")
