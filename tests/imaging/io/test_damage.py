import gzip
import struct
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vbjax.errors import InputError
from vbjax.imaging.io.bold_run import BoldRun
from vbjax.imaging.io.images import load_image

VALUES = np.random.default_rng(0).integers(0, 50, (8, 7, 6, 30)).astype(np.int16)
ROWS = VALUES.reshape((-1, 30), order="F").T
VOLUME = nib.Nifti1Image(VALUES, np.eye(4))
SURFACE = nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(np.float32(row)) for row in ROWS])


@pytest.mark.parametrize(
    "name", ["a.nii.gz", "a.nii.bz2", "a.mgz", "a.img.gz", "a.hdr.gz", "a.gii.gz"]
)
def test_a_flipped_bit_is_refused_or_harmless(tmp_path, name):
    path = tmp_path / name
    nib.save(SURFACE if "gii" in name else VOLUME, path)
    whole = path.read_bytes()
    np.testing.assert_array_equal(load_image(path).read(), ROWS)
    affine = getattr(load_image(path).space, "affine", None)

    @settings(max_examples=40, derandomize=True, deadline=None, database=None)
    @given(st.integers(-len(whole), len(whole) - 1), st.integers(0, 7))
    def check(place, bit):
        damaged = bytearray(whole)
        damaged[place] ^= 1 << bit
        path.write_bytes(damaged)
        try:
            image = BoldRun(path).load()
        except InputError:
            return
        np.testing.assert_array_equal(image.read(), ROWS)
        np.testing.assert_array_equal(getattr(image.space, "affine", None), affine)

    check()


@pytest.mark.parametrize("opened", [str, nib.load])
@pytest.mark.quick
def test_every_member_of_a_gzip_file_is_checked(tmp_path, opened):
    path = tmp_path / "a.nii.gz"
    plain = VOLUME.to_bytes()
    members = [gzip.compress(plain[:15000]), gzip.compress(plain[15000:])]
    for padding in (b"", bytes(9), b"other bytes"):
        path.write_bytes(b"".join(members) + padding)
        np.testing.assert_array_equal(load_image(opened(path)).read(), ROWS)
    for checksum in (len(members[0]) - 8, -8):
        damaged = bytearray(b"".join(members))
        damaged[checksum] ^= 1
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="CRC"):
            load_image(opened(path))


def long_nifti():
    header = nib.Nifti1Header()
    header.set_data_shape((100, 100, 100, 100))
    return header.binaryblock + bytes(100)


def long_extension():
    header = nib.Nifti1Header()
    header["vox_offset"] = 2**30
    return header.binaryblock + struct.pack("=4B2i", 1, 0, 0, 0, 2**29, 6) + bytes(2000)


def long_mgh():
    header = nib.MGHImage.header_class()
    header.set_data_shape((100, 100, 100, 100))
    return header.binaryblock + bytes(300)


def long_cifti():
    places = nib.cifti2.BrainModelAxis.from_surface(np.arange(1000), 1000, "cortex_left")
    plain = nib.Cifti2Image(np.ones((1, 1000)), (nib.cifti2.ScalarAxis(["a"]), places)).to_bytes()
    return plain.replace(b'IndexOffset="0" IndexCount="1000"', b'IndexCount="20000000"'.ljust(33))


def long_gifti():
    return (
        b'<GIFTI><DataArray DataType="NIFTI_TYPE_FLOAT32" Dimensionality="1" Dim0="100000000" '
        b'Encoding="ExternalFileBinary" ExternalFileName="a.gii"><Data/></DataArray></GIFTI>'
    )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.nii.gz", long_nifti),
        ("a.nii.bz2", long_nifti),
        ("a.nii", long_extension),
        ("a.nii.gz", long_extension),
        ("a.mgz", long_mgh),
        ("a.mgh", long_mgh),
        ("a.dscalar.nii", long_cifti),
        ("a.gii", long_gifti),
    ],
)
@pytest.mark.quick
def test_a_header_cannot_take_memory(tmp_path, name, content):
    with nib.openers.ImageOpener(str(tmp_path / name), "wb") as file:
        file.write(content())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="truncated"):
            load_image(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()
