"""Open an image file with nibabel, and refuse one that is damaged or is something else."""

import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel.brikhead import AFNIHeader, AFNIImage, parse_AFNI_header
from nibabel.ecat import EcatImage
from nibabel.gifti.parse_gifti_fast import GiftiImageParser
from nibabel.tripwire import TripWireError

from vbjax.errors import InputError
from vbjax.files.memory import require_memory
from vbjax.files.streams import CheckedFile, capacity, is_compressed, require_held

_ENDINGS = (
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
_DICOM = "DICOM. Convert it to NIfTI, for instance with dcm2niix."
_STREAMLINES = "a file of streamlines, with no values on a grid. Give an image."
_OTHER_FORMATS = (
    (0, b"MATRIX", "an ECAT file. Open it with nibabel.ecat.load, or convert it to NIfTI."),
    (0, b"NRRD", "an NRRD file. Convert it to NIfTI."),
    (0, b"mrtrix image", "an MRtrix image. Convert it to NIfTI with mrconvert."),
    (0, b"mrtrix tracks", _STREAMLINES),
    (0, b"TRACK", _STREAMLINES),
    (128, b"DICM", _DICOM),
)
"""Where a format has its signature, the signature, and what to tell the user."""


def is_image_path(path: str) -> bool:
    """Whether a file's name is that of an image."""
    return re.sub(r"\.(gz|bz2|zst)$", "", path.lower()).endswith(_ENDINGS)


def open_image(source: Any) -> tuple[str, Any]:
    """The name of a path or a nibabel image, and the nibabel image, whose data may be unread."""
    if isinstance(source, nib.filebasedimages.FileBasedImage):
        return source.get_filename() or "the image", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"An image is a path or a nibabel image, not a {type(source).__name__}.")
    path = os.fspath(source)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give an image, and convert DICOM to NIfTI first.")
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path}. Check the path.")
    with reading(path):
        return path, _open(path)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading an image into one line that names it."""
    try:
        yield
    except (InputError, PermissionError, MemoryError, Warning):
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{name} needs the file {error.filename}, which is missing. Keep the two together."
        ) from error
    except (ImportError, TripWireError) as error:
        package = "backports.zstd" if "zstd" in str(error) else getattr(error, "name", error)
        raise InputError(f"Reading {name} needs a package. Run: pip install {package}") from error
    except Exception as error:  # nibabel's parsers meet damage with errors of every kind
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(
            f"{name} is truncated, damaged or not an image ({reason}). Copy it again."
        ) from error


def data_path(proxy: Any) -> str | None:
    """The file from which a nibabel proxy reads, unless it reads from the caller's own stream."""
    source = proxy.file_like
    if isinstance(source, CheckedFile):
        return source.name
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def stored_bytes(described: Any) -> int:
    """The size of the data that a header or an image describes."""
    shape = described.shape if hasattr(described, "shape") else described.get_data_shape()
    return math.prod(map(int, shape)) * stored_type(described).itemsize


def stored_type(described: Any) -> np.dtype:
    """The type of the data that a header or an image describes."""
    if isinstance(described, EcatImage):
        return np.dtype(described.get_data_dtype(frame=0))
    return described.get_data_dtype()


def _open(path: str) -> Any:
    kind = _image_class(path)
    files = kind.filespec_to_file_map(path)
    if kind is nib.GiftiImage:
        return _open_gifti(path)
    if kind is nib.MGHImage and is_compressed(path):
        return _open_mgz(path)
    if kind is AFNIImage:
        # nibabel makes a scale factor for each volume that the header claims.
        header = _afni_header(path, files["header"])
        require_held(stored_bytes(header), capacity(files["image"].filename))
    if kind in (AFNIImage, nib.parrec.PARRECImage, nib.Minc2Image):
        return kind.from_file_map(files)
    if kind is nib.Cifti2Image:
        _require_listed_indices(path)
    with ExitStack() as stack:
        for role, holder in files.items():
            if role != "mat" or os.path.exists(holder.filename):
                holder.fileobj = stack.enter_context(CheckedFile(holder.filename))
        image = kind.from_file_map(files)
        for role, holder in files.items():
            # The file of the data is verified when they are read. For MINC1 that has happened.
            if holder.fileobj is not None and (role != "image" or kind is nib.Minc1Image):
                holder.fileobj.verify()
    require_held(stored_bytes(image), capacity(files["image"].filename))
    return image


def _image_class(path: str) -> Any:
    """The class that `nibabel.load` would choose."""
    sniffed = None
    for kind in nib.imageclasses.all_image_classes:
        matches, sniffed = kind.path_maybe_image(path, sniffed)
        if matches:
            return kind
    with open(path, "rb") as file:
        start = file.read(132)
    for offset, signature, what in _OTHER_FORMATS:
        if start.startswith(signature, offset):
            raise InputError(f"{path} is {what}")
    if path.lower().endswith((".dcm", ".ima")):
        raise InputError(f"{path} is {_DICOM}")
    if start.startswith(b"\x1f\x8b") and not is_compressed(path):
        raise InputError(f"{path} is gzipped, but its name does not say so. Add .gz to it.")
    if Path(path).suffix == ".img":
        os.stat(Path(path).with_suffix(".hdr"))  # a missing header is the likely cause
    with CheckedFile(path) as stream:
        stream.read(1024)  # if it cannot be uncompressed, that is the better reason
    raise ValueError("its name and first bytes are of no format that nibabel reads")


def _afni_header(path: str, holder: Any) -> Any:
    with holder.get_prepare_fileobj("rt") as text:
        attributes = parse_AFNI_header(text)
    if np.unique(attributes["BRICK_TYPES"]).size > 1:
        raise InputError(f"The volumes of {path} differ in their data type. Save them as floats.")
    return AFNIHeader(attributes)


def _open_mgz(path: str) -> Any:
    """MGH has a part of its header after the data, so one pass reads both."""
    with CheckedFile(path) as file:
        start = file.read(nib.freesurfer.mghformat.DATA_OFFSET)
        need = stored_bytes(nib.MGHImage.header_class(start))
        require_held(need, capacity(path))
        require_memory(2 * need, path, "Convert it to .nii, to be read in parts.")
        footer = nib.freesurfer.mghformat.footer_dtype.itemsize
        content = start + file.read_buffer(need + footer)
        file.verify()
    require_held(len(start) + need, len(content))
    return nib.MGHImage.from_file_map({"image": nib.FileHolder(path, io.BytesIO(content))})


def _require_listed_indices(path: str) -> None:
    """nibabel allocates for each index that a CIFTI file counts, before it looks at the list."""
    with CheckedFile(path) as file:
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    for extension in header.extensions:
        counts = re.findall(rb"IndexCount\s*=\s*[\"']\s*\+?(\d+)", extension.content)
        if sum(map(int, counts)) > len(extension.content):
            raise ValueError("its header counts more grayordinates than it lists")


class _GiftiParser(GiftiImageParser):
    """nibabel's parser, which first checks the sizes that each array claims."""

    def StartElementHandler(self, name: str, attrs: dict[str, str]) -> None:
        if name == "DataArray" and int(attrs.get("Dimensionality", 0)) > len(attrs):
            raise ValueError("an array has more dimensions than sizes")
        super().StartElementHandler(name, attrs)
        if name == "DataArray" and attrs.get("Encoding") == "ExternalFileBinary":
            array: Any = self.da
            dtype: Any = nib.nifti1.data_type_codes.dtype[array.datatype]
            if min(array.dims, default=0) < 0:
                raise ValueError("an array has a negative size")
            held = os.path.getsize(Path(str(self.fname)).parent / array.ext_fname)
            require_held(array.ext_offset + math.prod(array.dims) * dtype.itemsize, held)


def _open_gifti(path: str) -> Any:
    parser = _GiftiParser()
    with CheckedFile(path) as file:
        parser.parse(fptr=file)  # which reads to the end, and so past any checksum
    image: Any = parser.img
    if image is None:
        raise ValueError("it has no GIFTI element")
    return image
