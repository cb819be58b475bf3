"""Write and read the one kind of file in which fits and checkpoints are stored.

It is a NumPy `.npz` archive without pickle. Its array `header` holds the bytes of a JSON object,
with the format's name and version, the release that wrote it, and the caller's own content.

`np.load` is not used to read it, because that takes as much memory as a damaged header claims.
"""

import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from vbjax._version import __version__
from vbjax.errors import InputError
from vbjax.files.atomic import PathLike, atomic_path
from vbjax.files.memory import require_memory
from vbjax.files.streams import MAX_DEFLATE_RATIO, read_up_to, require_bytes

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
# NumPy parses an array's header as Python, so damage there can be a SyntaxError or a TokenError.
_CONTENT_ERRORS = (KeyError, TypeError, ValueError, OverflowError, SyntaxError, TokenError)

_MAX_EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: MAX_DEFLATE_RATIO}
"""The most bytes that one stored byte can become. Any other compression counts as damage."""

_HEADER_MEMBER = "header.npy"
_MAX_NPY_HEADER_BYTES = 2**14

# A zip ends in a record of 22 bytes and a comment. Bytes 10 and 11 count the members, up to 65,535.
_END_RECORD_BYTES = 22
_MEMBER_COUNT_OFFSET = 10
_MAX_MEMBER_COUNT = 0xFFFF


class DamagedFileError(InputError):
    """A file cannot be read at all, unlike a whole file of another kind or a later version."""


def write_store(
    path: PathLike,
    kind: str,
    version: int,
    content: object,
    arrays: Mapping[str, ArrayLike],
    durable: bool = True,
) -> None:
    """Write a file that is either whole or absent.

    Args:
        path: The file to write or replace.
        kind: The name of the format.
        version: The version of the format.
        content: Anything that JSON can hold.
        arrays: Arrays by name. The name "header" is taken.
        durable: Whether to flush the file to the disk, so that a power cut cannot damage it.
    """
    header = {"format": kind, "version": version, "written_by": __version__, "content": content}
    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    # Given a path instead of an open file, NumPy would add `.npz` to its name.
    with atomic_path(path, durable) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, header=encoded, **arrays)


def read_store(
    path: PathLike, kind: str, version: int
) -> tuple[Any, dict[str, Shaped[np.ndarray, "..."]]]:
    """Return the content and the arrays that `write_store` wrote.

    Raises:
        DamagedFileError: If the file cannot be read.
        InputError: If it is of another `kind`, of a later `version`, or too large for the memory.
    """
    # The file is opened first, so that a missing one is not reported as damaged.
    with open(path, "rb") as file, _reporting_damage(path, kind), zipfile.ZipFile(file) as archive:
        _check_directory(file, archive)
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
        require_memory(unpacked_bytes, str(path), "Open it on a larger machine.")
        header = json.loads(_read_member(archive, _HEADER_MEMBER).tobytes())
        if header["format"] != kind:
            raise InputError(f"{path} is a {header['format']} file, where a {kind} file is needed.")
        # This comes before the rest is read, which a later version may arrange differently.
        if header["version"] > version:
            raise InputError(
                f"{path} has format version {header['version']}, and this vbjax reads up to "
                f"{version}. Upgrade to vbjax {header.get('written_by')} or later."
            )
        names = [name for name in archive.namelist() if name != _HEADER_MEMBER]
        arrays = {name.removesuffix(".npy"): _read_member(archive, name) for name in names}
        return header["content"], arrays


@contextmanager
def _reporting_damage(path: PathLike, kind: str) -> Iterator[None]:
    """Turn the many errors that damage can cause into a DamagedFileError."""
    try:
        yield
    except InputError:
        # This is a ValueError too, but it already says what is wrong.
        raise
    except (*_ZIP_ERRORS, *_CONTENT_ERRORS) as error:
        raise DamagedFileError(
            f"{path} is truncated, damaged or not a {kind} file. Copy or save it again."
        ) from error


def _check_directory(file: BinaryIO, archive: zipfile.ZipFile) -> None:
    """Check the number and the sizes of the members that a zip's directory lists.

    No checksum covers the directory, and damage to it can hide members or inflate them.
    """
    members = archive.infolist()
    file_bytes = file.seek(0, os.SEEK_END)
    end_record = file_bytes - len(archive.comment) - _END_RECORD_BYTES
    file.seek(end_record + _MEMBER_COUNT_OFFSET)
    stated_count = int.from_bytes(file.read(2), "little")
    if stated_count != min(len(members), _MAX_MEMBER_COUNT):
        raise ValueError("the directory lacks members")
    require_bytes(sum(member.compress_size for member in members), file_bytes)
    for member in members:
        require_bytes(member.file_size, member.compress_size * _MAX_EXPANSION[member.compress_type])


def _read_member(archive: zipfile.ZipFile, name: str) -> Shaped[np.ndarray, "..."]:
    """Read one array of an archive."""
    # zipfile verifies the checksum at the member's end, so all is read before any is believed.
    with archive.open(name) as member:
        content = read_up_to(member.read)
    header = io.BytesIO(content[:_MAX_NPY_HEADER_BYTES])
    if np.lib.format.read_magic(header) == (1, 0):
        shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(header)
    else:
        shape, is_fortran, dtype = np.lib.format.read_array_header_2_0(header)
    data_start = header.tell()
    data_bytes = math.prod(shape) * dtype.itemsize
    # In an array of objects, the file's bytes would be taken for pointers.
    if dtype.hasobject or data_start + data_bytes != len(content):
        raise ValueError(f"the header of {name} does not describe its data")
    # The array uses the bytes that were read, without a copy.
    return np.ndarray(
        shape, dtype, buffer=content, offset=data_start, order="F" if is_fortran else "C"
    )
