"""Open an image file with nibabel, and refuse one that is damaged.

`nibabel.load` trusts the sizes in a header, and stops reading before a compressed file's checksum.
So the sizes are compared with the file first, and files are read through `CheckedFile`.
"""

import io
import math
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TypeAlias, cast

import nibabel as nib
import numpy as np
from nibabel.brikhead import AFNIHeader, AFNIImage, parse_AFNI_header
from nibabel.dataobj_images import DataobjImage
from nibabel.ecat import EcatImage
from nibabel.filebasedimages import FileBasedImage
from nibabel.freesurfer import mghformat
from nibabel.gifti.parse_gifti_fast import GiftiImageParser
from nibabel.parrec import PARRECImage
from nibabel.spatialimages import SpatialHeader, SpatialImage
from nibabel.tripwire import TripWireError

from vbjax.errors import InputError
from vbjax.files.atomic import PathLike
from vbjax.files.memory import require_memory
from vbjax.files.streams import CheckedFile, capacity, is_compressed, require_bytes
from vbjax.imaging.io.formats import image_class

ImageLike: TypeAlias = PathLike | FileBasedImage
"""An image as a user gives it: a path, or an image of nibabel's."""

ArrayImage: TypeAlias = SpatialImage | nib.Cifti2Image
"""An image of nibabel's whose values are one array, as in every format but GIFTI."""

OpenedImage: TypeAlias = ArrayImage | nib.GiftiImage
"""An image of nibabel's in any format. Its values may be unread."""


def open_image(source: object) -> tuple[str, OpenedImage]:
    """Return the name by which messages call an `ImageLike`, and its image of nibabel's."""
    if isinstance(source, OpenedImage):
        return source.get_filename() or "the image", source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"An image is a path or a nibabel image, not a {type(source).__name__}.")
    path = os.fspath(source)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder. Give an image, and convert DICOM to NIfTI first.")
    if not os.path.isfile(path):
        raise InputError(f"There is no file {path}. Check the path.")
    with reading(path):
        return path, _open_file(path)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn whatever goes wrong in reading an image into one line that names it."""
    try:
        yield
    except (InputError, PermissionError, MemoryError, Warning):
        # These are no sign of damage. A warning arrives here if the caller made it an error.
        raise
    except FileNotFoundError as error:
        raise InputError(
            f"{name} needs the file {error.filename}, which is missing. Keep the two together."
        ) from error
    except (ImportError, TripWireError) as error:
        # nibabel raises a TripWireError on the first use of an optional package that is missing.
        package = "backports.zstd" if "zstd" in str(error) else getattr(error, "name", error)
        raise InputError(f"Reading {name} needs a package. Run: pip install {package}") from error
    except Exception as error:
        # nibabel's parsers meet damage with errors of every kind.
        first_line, _, _ = str(error).partition("\n")
        reason = first_line or type(error).__name__
        raise InputError(
            f"{name} is truncated, damaged or not an image ({reason}). Copy it again."
        ) from error


def stored_bytes(described: ArrayImage | SpatialHeader) -> int:
    """Return the size of the data that an image or a header describes."""
    shape = described.shape if isinstance(described, DataobjImage) else described.get_data_shape()
    # Python's integers cannot overflow, as those of a header can.
    return math.prod(map(int, shape)) * stored_type(described).itemsize


def stored_type(described: ArrayImage | SpatialHeader) -> np.dtype:
    """Return the type of the data that an image or a header describes."""
    if isinstance(described, EcatImage):
        return np.dtype(described.get_data_dtype(frame=0))
    return described.get_data_dtype()


def _open_file(path: str) -> OpenedImage:
    """Open a file in the way that its format needs."""
    kind = image_class(path)
    if kind is nib.GiftiImage:
        return _open_gifti(path)
    if kind is nib.MGHImage and is_compressed(path):
        return _open_mgz(path)
    if kind is AFNIImage:
        return _open_afni(path)
    if kind is PARRECImage:
        return PARRECImage.from_file_map(PARRECImage.filespec_to_file_map(path))
    if kind is nib.Minc2Image:
        return nib.Minc2Image.from_file_map(nib.Minc2Image.filespec_to_file_map(path))
    if kind is nib.Cifti2Image:
        _require_listed_indices(path)
    return _open_checked(path, kind)


def _open_checked(path: str, kind: type[FileBasedImage]) -> ArrayImage:
    """Open an image whose one or more files nibabel can read through `CheckedFile`."""
    holders = kind.filespec_to_file_map(path)
    with ExitStack() as stack:
        files = {}
        for role, holder in holders.items():
            filename = str(holder.filename)
            # SPM's Analyze images may keep their affine in a .mat file, but need not.
            if role == "mat" and not os.path.exists(filename):
                continue
            files[role] = stack.enter_context(CheckedFile(filename))
            holder.fileobj = files[role]
        image = cast(ArrayImage, kind.from_file_map(holders))
        for role, file in files.items():
            # The file of the data is verified when they are read. For MINC1 that has happened.
            if role != "image" or kind is nib.Minc1Image:
                file.verify()
    require_bytes(stored_bytes(image), capacity(files["image"].name))
    return image


def _open_afni(path: str) -> AFNIImage:
    """Open a pair of .HEAD and .BRIK files, after a look at the header alone."""
    holders = AFNIImage.filespec_to_file_map(path)
    with holders["header"].get_prepare_fileobj("rt") as text:
        attributes = parse_AFNI_header(text)
    if np.unique(attributes["BRICK_TYPES"]).size > 1:
        raise InputError(f"The volumes of {path} differ in their data type. Save them as floats.")
    # nibabel makes a scale factor for each volume that the header claims.
    require_bytes(stored_bytes(AFNIHeader(attributes)), capacity(str(holders["image"].filename)))
    return AFNIImage.from_file_map(holders)


def _open_mgz(path: str) -> nib.MGHImage:
    """Read a compressed MGH file into memory.

    A part of its header lies after the data, so one pass reads both.
    """
    with CheckedFile(path) as file:
        header_bytes = file.read(mghformat.DATA_OFFSET)
        data_size = stored_bytes(mghformat.MGHHeader(header_bytes))
        require_bytes(data_size, capacity(path))
        # Joining the header to the data copies them.
        require_memory(2 * data_size, path, "Convert it to .nii, to be read in parts.")
        content = header_bytes + file.read_buffer(data_size + mghformat.footer_dtype.itemsize)
        file.verify()
    require_bytes(len(header_bytes) + data_size, len(content))
    return nib.MGHImage.from_file_map({"image": nib.FileHolder(path, io.BytesIO(content))})


def _require_listed_indices(path: str) -> None:
    """Refuse a CIFTI file that counts more grayordinates than its header has room to list.

    nibabel allocates for each index that is counted, before it looks at the list.
    """
    with CheckedFile(path) as file:
        header = nib.Nifti2Header.from_fileobj(file, check=False)
    for extension in header.extensions:
        counts = re.findall(rb"IndexCount\s*=\s*[\"']\s*\+?(\d+)", extension.content)
        # An index takes at least one byte of the XML.
        if sum(map(int, counts)) > len(extension.content):
            raise ValueError("its header counts more grayordinates than it lists")


def _open_gifti(path: str) -> nib.GiftiImage:
    """Read a GIFTI file into memory."""
    parser = _GiftiParser()
    with CheckedFile(path) as file:
        # The parser reads to the end, and so past any checksum.
        parser.parse(fptr=file)
    if parser.img is None:
        raise ValueError("it has no GIFTI element")
    return parser.img


class _GiftiParser(GiftiImageParser):
    """nibabel's parser, which first checks the sizes that each array claims."""

    def StartElementHandler(self, name: str, attrs: dict[str, str]) -> None:
        is_array = name == "DataArray"
        if is_array and int(attrs.get("Dimensionality", 0)) > len(attrs):
            raise ValueError("an array has more dimensions than sizes")
        # This notes the array's attributes in `self.da`. Its data are read later.
        super().StartElementHandler(name, attrs)
        if is_array and attrs.get("Encoding") == "ExternalFileBinary":
            _require_external_data(self.da, Path(str(self.fname)).parent)


def _require_external_data(array: nib.gifti.GiftiDataArray, folder: Path) -> None:
    """Refuse a GIFTI array that is larger than the separate file in which its data lie."""
    dtype = cast(np.dtype, nib.nifti1.data_type_codes.dtype[array.datatype])
    if min(array.dims, default=0) < 0:
        raise ValueError("an array has a negative size")
    end = array.ext_offset + math.prod(array.dims) * dtype.itemsize
    require_bytes(end, os.path.getsize(folder / array.ext_fname))
