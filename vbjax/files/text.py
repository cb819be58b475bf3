"""Read a text file in any usual encoding, and name the format of a file that is not text."""

import codecs
import gzip
import io
import re
import warnings
import zlib
from pathlib import Path

from vbjax.errors import FitWarning, InputError
from vbjax.files.atomic import PathLike

MAX_UNPACKED_BYTES = 2**28
"""The most that a table may unpack to. A small file can unpack to more than any machine holds."""

_GZIP_SIGNATURE = b"\x1f\x8b"
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_ENCODING_BY_BOM = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# The first pattern that matches counts, and an OpenDocument file is a zip archive too.
_FORMAT_BY_SIGNATURE = {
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
    """Return enough of a file to tell its format. A pipe gives nothing, as it reads only once."""
    if not Path(path).is_file():
        return b""
    with open(path, "rb") as file:
        return file.read(128)


def refuse_other_formats(path: PathLike, raw: bytes) -> None:
    """Refuse a file whose bytes are of a known format that is not text, and name that format."""
    for signature, description in _FORMAT_BY_SIGNATURE.items():
        if re.match(signature, raw, re.DOTALL):
            raise InputError(
                f"{path} is {description}, not text. Save the table as TSV, CSV or .xlsx."
            )


def read_text(path: PathLike) -> str:
    """Read a text file, gzipped or not, in any usual encoding. Its lines end in a line feed."""
    raw = Path(path).read_bytes()
    if raw.startswith(_GZIP_SIGNATURE):
        raw = _gunzip(path, raw)
    refuse_other_formats(path, raw)
    text = _decode(path, raw)
    # Two carriage returns come of writing Windows line ends through a file in text mode.
    text = re.sub(r"\r\r?\n|\r", "\n", text)
    # U+FEFF is the byte order mark, and Ctrl-Z is how DOS ended a file.
    return text.replace("\ufeff", "").rstrip("\x1a")


def _gunzip(path: PathLike, raw: bytes) -> bytes:
    """Unpack the bytes of a gzip file, unless there would be too many."""
    try:
        # One byte more than is allowed shows the excess, without unpacking all of it.
        unpacked = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_UNPACKED_BYTES + 1)
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise InputError(f"{path} is truncated, or fails its checksum. Copy it again.") from None
    if len(unpacked) > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to more than {MAX_UNPACKED_BYTES // 2**20} MiB. If it is a table, "
            "unpack it first."
        )
    return unpacked


def _decode(path: PathLike, raw: bytes) -> str:
    """Decode the bytes of a file, and refuse them if they are not text."""
    not_text = InputError(
        f"{path} is truncated, holds a NUL character, or is not text. Save it as TSV or CSV."
    )
    encoding = _wide_encoding(raw)
    if encoding is None:
        if b"\0" in raw:
            raise not_text
        return _decode_narrow(path, raw)
    try:
        text = raw.decode(encoding)
    except UnicodeError:
        raise not_text from None
    if "\0" in text:
        raise not_text
    return text


def _wide_encoding(raw: bytes) -> str | None:
    """Return the encoding of UTF-16 or UTF-32 text, and None for any other."""
    for bom, encoding in _ENCODING_BY_BOM.items():
        if raw.startswith(bom):
            return encoding
    # Without a byte order mark, UTF-16 shows by the zero byte in each of its ASCII characters.
    start = raw[:64]
    if 8 * start.count(0) <= len(start):
        return None
    zeros_come_first = raw[::2].count(0) > raw[1::2].count(0)
    return "utf-16-be" if zeros_come_first else "utf-16-le"


def _decode_narrow(path: PathLike, raw: bytes) -> str:
    """Decode bytes as UTF-8 or else, with a warning, as Windows-1252."""
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        note = f"{path} was read as Windows-1252. If a name looks wrong, save the file as UTF-8."
        warnings.warn(note, FitWarning, stacklevel=2)
        # A few bytes have no character in Windows-1252.
        return raw.decode("cp1252", errors="backslashreplace")
