"""Tell an image file's format, and say what a file is if it is not an image that can be read."""

import os
import re
from pathlib import Path
from typing import NamedTuple, NoReturn

from nibabel.filebasedimages import FileBasedImage
from nibabel.imageclasses import all_image_classes

from vbjax.errors import InputError
from vbjax.files.streams import CheckedFile, is_compressed

_IMAGE_SUFFIXES = (
    ".nii",
    ".img",
    ".hdr",
    ".gii",
    ".mgh",
    ".mgz",
    ".mnc",
    ".head",
    ".brik",
    ".par",
    ".rec",
)
_GZIP_SIGNATURE = b"\x1f\x8b"


class _OtherFormat(NamedTuple):
    """A format that is refused: the bytes that mark it, what to tell the user, and their offset."""

    signature: bytes
    description: str
    offset: int = 0


_DICOM = "DICOM. Convert it to NIfTI, for instance with dcm2niix."
_STREAMLINES = "a file of streamlines, with no values on a grid. Give an image."
_OTHER_FORMATS = (
    _OtherFormat(
        b"MATRIX", "an ECAT file. Open it with nibabel.ecat.load, or convert it to NIfTI."
    ),
    _OtherFormat(b"NRRD", "an NRRD file. Convert it to NIfTI."),
    _OtherFormat(b"mrtrix image", "an MRtrix image. Convert it to NIfTI with mrconvert."),
    _OtherFormat(b"mrtrix tracks", _STREAMLINES),
    _OtherFormat(b"TRACK", _STREAMLINES),
    _OtherFormat(b"DICM", _DICOM, offset=128),
)
_SIGNATURE_BYTES = max(other.offset + len(other.signature) for other in _OTHER_FORMATS)


def is_image_path(path: str) -> bool:
    """Tell whether a file's name is that of an image, compressed or not."""
    uncompressed = re.sub(r"\.(gz|bz2|zst)$", "", path.lower())
    return uncompressed.endswith(_IMAGE_SUFFIXES)


def image_class(path: str) -> type[FileBasedImage]:
    """Return the class that `nibabel.load` would choose. Call it within `opening.reading`."""
    # Each class hands the bytes that it has read on to the next.
    sniffed = None
    for kind in all_image_classes:
        matches, sniffed = kind.path_maybe_image(path, sniffed)
        if matches:
            return kind
    _refuse_unknown_format(path)


def _refuse_unknown_format(path: str) -> NoReturn:
    """Raise the error that best explains why nibabel has no class for a file."""
    with open(path, "rb") as file:
        start = file.read(_SIGNATURE_BYTES)
    for other in _OTHER_FORMATS:
        if start.startswith(other.signature, other.offset):
            raise InputError(f"{path} is {other.description}")
    if path.lower().endswith((".dcm", ".ima")):
        raise InputError(f"{path} is {_DICOM}")
    if start.startswith(_GZIP_SIGNATURE) and not is_compressed(path):
        raise InputError(f"{path} is gzipped, but its name does not say so. Add .gz to it.")
    if Path(path).suffix == ".img":
        # A missing header is the likely cause, and this raises the error that names it.
        os.stat(Path(path).with_suffix(".hdr"))
    # If the file cannot be uncompressed, that is the better reason.
    with CheckedFile(path) as stream:
        stream.read(1024)
    raise ValueError("its name and first bytes are of no format that nibabel reads")
