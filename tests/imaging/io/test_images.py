import gzip

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from vbjax import InputError
from vbjax.imaging.io.images import Voxels, load_image, load_region

pytestmark = pytest.mark.quick

AFFINE = np.array([[0, -2, 0, 30], [2.5, 0, 0, -40], [0, 0, 3, 7], [0, 0, 0, 1]])
DATA = np.random.default_rng(0).uniform(100, 200, (3, 4, 2, 5))


def round_trip(source, tmp_path):
    """The image that comes out when each voxel's data go back in as a map."""
    image = load_image(source)
    region = load_region(None, image)
    path = tmp_path / f"map{region.space.suffix}"
    nib.save(region.image(Voxels(image, region.indices)[:]), path)
    return nib.load(path)


@pytest.mark.parametrize(
    ("kind", "name", "dtype"),
    [
        (nib.Nifti1Image, "a.nii", "f4"),
        (nib.Nifti1Image, "a.nii.gz", "i2"),
        (nib.Nifti2Image, "a.nii.gz", "f8"),
        (nib.Nifti1Pair, "a.img", "i2"),
        (nib.Spm2AnalyzeImage, "a.hdr", "i2"),
    ],
)
def test_formats_keep_their_values_and_grid(kind, name, dtype, tmp_path):
    image = kind(DATA, AFFINE)
    image.set_data_dtype(dtype)
    nib.save(image, tmp_path / name)
    back = round_trip(tmp_path / name, tmp_path)
    assert_allclose(back.get_fdata(), DATA, rtol=1e-4)
    assert_allclose(back.affine, AFFINE)
    assert isinstance(back, nib.Nifti2Image) == (kind is nib.Nifti2Image)


@pytest.mark.parametrize(("qform", "sform"), [(1, 4), (1, 0), (0, 2), (0, 0)])
def test_space_codes_are_kept(qform, sform, tmp_path):
    image = nib.Nifti1Image(DATA, AFFINE)
    image.set_qform(AFFINE, qform)
    image.set_sform(AFFINE, sform)
    nib.save(image, tmp_path / "a.nii")
    back = round_trip(tmp_path / "a.nii", tmp_path)
    assert (back.header["qform_code"], back.header["sform_code"]) == (qform, sform)
    assert_allclose(back.affine, nib.load(tmp_path / "a.nii").affine, atol=1e-6)


def test_a_list_of_volumes_and_five_axes(tmp_path):
    volumes = [nib.Nifti1Image(DATA[..., i], AFFINE) for i in range(5)]
    assert_allclose(round_trip(volumes, tmp_path).get_fdata(), DATA, rtol=1e-6)
    five = DATA[..., None] * np.arange(3)
    image = load_image(nib.Nifti1Image(five, AFFINE))
    region = load_region(None, image)
    assert_array_equal(Voxels(image, region.indices)[7:8][0], five[region.place(7)])


def test_masks():
    image, inside = load_image(nib.Nifti1Image(DATA, AFFINE)), DATA[..., 0] > 150
    mask = nib.Nifti1Image(np.where(inside, 0.5, np.nan)[..., None], AFFINE + 1e-5 * np.eye(4, k=1))
    region = load_region(mask, image)
    assert_array_equal(region.image(np.ones(inside.sum())).get_fdata(), inside)
    for message, data, affine in [
        (r"30.5.*30.0", inside * 1.0, AFFINE + 0.5 * np.eye(4, k=3)),
        (r"\(2, 4, 2\).*\(3, 4, 2\)", inside[1:] * 1.0, AFFINE),
        ("empty", inside * 0.0, AFFINE),
        ("5 volumes", DATA, AFFINE),
    ]:
        with pytest.raises(InputError, match=message):
            load_region(nib.Nifti1Image(data, affine), image)


@pytest.mark.parametrize("name", ["a.nii", "a.nii.gz"])
@pytest.mark.parametrize("length", [0, 40, 600])
def test_a_truncated_file_gets_one_line(name, length, tmp_path):
    nib.save(nib.Nifti1Image(DATA, AFFINE), tmp_path / name)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:length])
    with pytest.raises(InputError, match=r"\A[^\n]*truncated[^\n]*\Z"):
        load_image(tmp_path / name)


def test_a_header_that_needs_too_much_memory(tmp_path):
    header = nib.Nifti1Header()
    header.set_data_shape((10_000, 10_000, 1000, 100))
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(header.binaryblock + bytes(100)))
    with pytest.raises(InputError, match=r"40,000\.0 GB"):
        load_image(tmp_path / "a.nii.gz")
