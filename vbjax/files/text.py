"""Text files in any usual encoding, and the names of files that are not text."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from pathlib import Path

from vbjax.errors import FitWarning, InputError
from vbjax.files.atomic import PathLike

MOST_UNPACKED_BYTES = 2**28
"""A small compressed file can unpack to more than any machine holds."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_KINDS = {
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file (.ods)",
    rb"PK\x03\x04": "a zip archive",
    rb"\xd0\xcf\x11\xe0": "an old Excel workbook (.xls) or one with a password",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file",
    rb"\x93NUMPY": "a NumPy array",
    rb"%PDF-": "a PDF document",
    rb"\{\\rtf": "a rich text document",
    rb"\$FL[23]@": "an SPSS file",
    rb"PAR1\x15": "a Parquet file",
    rb".{344}n[+i]1\x00|.{4}n[+i]2\x00": "a NIfTI image",
}


def first_bytes(path: PathLike) -> bytes:
    """Enough of a file to tell its format. A pipe gives none, as it can be read only once."""
    if not Path(path).is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(128)


def refuse_other_formats(path: PathLike, raw: bytes) -> None:
    """Refuse the bytes of a known format that is not text, by the format's name."""
    for start, kind in _KINDS.items():
        if re.match(start, raw, re.S):
            raise InputError(f"{path} is {kind}, not text. Save the table as TSV, CSV or .xlsx.")


def read_text(path: PathLike) -> str:
    """A text file, gzipped or not, in any usual encoding, with plain line ends."""
    raw = Path(path).read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = _unpack(raw, path)
    refuse_other_formats(path, raw)
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if encoding is None and 8 * raw[:64].count(0) > len(raw[:64]):
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    not_text = InputError(
        f"{path} is truncated, holds a NUL character, or is not text. Save it as TSV or CSV."
    )
    if encoding is None and b"\0" in raw:
        raise not_text
    try:
        text = raw.decode(encoding) if encoding else _decode_bytes(raw, path)
    except UnicodeError:
        raise not_text from None
    if "\0" in text:
        raise not_text
    return re.sub(r"\r\r?\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")


def _unpack(raw: bytes, path: PathLike) -> bytes:
    try:
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MOST_UNPACKED_BYTES + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is truncated, or fails its checksum. Copy it again.") from None
    if len(unpacked) > MOST_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to more than {MOST_UNPACKED_BYTES >> 20} MiB. If it is a table, "
            "unpack it first."
        )
    return unpacked


def _decode_bytes(raw: bytes, path: PathLike) -> str:
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        note = f"{path} was read as Windows-1252. If a name looks wrong, save the file as UTF-8."
        warnings.warn(note, FitWarning, stacklevel=2)
        return raw.decode("cp1252", errors="backslashreplace")
