"""One versioned file of arrays and JSON: a NumPy `.npz` archive, without pickle."""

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

from vbjax._version import __version__
from vbjax.errors import InputError
from vbjax.files.atomic import PathLike, atomic_path
from vbjax.files.memory import require_memory
from vbjax.files.streams import MOST_DEFLATED, read_up_to, require_held

_ZIP_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_CONTENT_DAMAGE = (KeyError, TypeError, ValueError, OverflowError, SyntaxError, TokenError)
_EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: MOST_DEFLATED}
_HEADER = "header.npy"
_LONGEST_NPY_HEADER = 2**14


class DamagedFileError(InputError):
    """A file cannot be read at all."""


def write_store(
    path: PathLike,
    kind: str,
    version: int,
    content: Any,
    arrays: Mapping[str, Any],
    durable: bool = True,
) -> None:
    """Write `content`, which JSON can hold, beside `arrays`."""
    header = {"format": kind, "version": version, "written_by": __version__, "content": content}
    encoded = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomic_path(path, durable) as draft, draft.open("wb") as file:
        np.savez(file, allow_pickle=False, header=encoded, **arrays)


def read_store(path: PathLike, kind: str, version: int) -> tuple[Any, dict[str, np.ndarray]]:
    """The content and arrays of a file of this `kind`, in `version` of its format or an earlier."""
    with open(path, "rb") as file, _reading(path, kind), zipfile.ZipFile(file) as archive:
        _check_directory(path, file, archive)
        header = json.loads(_read_array(archive, _HEADER).tobytes())
        if header["format"] != kind:
            raise InputError(f"{path} is a {header['format']} file, where a {kind} file is needed.")
        # This comes before the rest is read, which a later version may arrange differently.
        if header["version"] > version:
            raise InputError(
                f"{path} has format version {header['version']}, and this vbjax reads up to "
                f"{version}. Upgrade to vbjax {header.get('written_by')} or later."
            )
        names = [name for name in archive.namelist() if name != _HEADER]
        arrays = {name.removesuffix(".npy"): _read_array(archive, name) for name in names}
        return header["content"], arrays


@contextmanager
def _reading(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (*_ZIP_DAMAGE, *_CONTENT_DAMAGE) as error:
        raise DamagedFileError(
            f"{path} is truncated, damaged or not a {kind} file. Copy or save it again."
        ) from error


def _check_directory(path: PathLike, file: BinaryIO, archive: zipfile.ZipFile) -> None:
    """No checksum covers a zip's directory, and damage to it can hide members or inflate them."""
    members = archive.infolist()
    size = file.seek(0, os.SEEK_END)
    # The record that ends a zip has 22 bytes and the comment. Bytes 10 and 11 count the members.
    file.seek(size - len(archive.comment) - 12)
    if int.from_bytes(file.read(2), "little") != min(len(members), 0xFFFF):
        raise ValueError("the directory lacks members")
    require_held(sum(member.compress_size for member in members), size)
    for member in members:
        require_held(member.file_size, member.compress_size * _EXPANSION[member.compress_type])
    need = sum(member.file_size for member in members)
    require_memory(need, str(path), "Open it on a larger machine.")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """One member, whose checksum has passed before its header is believed."""
    with archive.open(name) as member:
        content = read_up_to(member.read)
    start = io.BytesIO(content[:_LONGEST_NPY_HEADER])
    npy = np.lib.format
    is_first_version = npy.read_magic(start) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(start)
    if dtype.hasobject or start.tell() + math.prod(shape) * dtype.itemsize != len(content):
        raise ValueError(f"the header of {name} does not describe its data")
    return np.ndarray(shape, dtype, content, start.tell(), order="F" if is_fortran else "C")
