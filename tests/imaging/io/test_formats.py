import gzip
import json
import re
from pathlib import Path

import nibabel as nib
import nibabel.ecat
import numpy as np
import pytest

import vbjax as vb
from vbjax.cli.main import main
from vbjax.imaging.io.bold_run import BoldRun
from vbjax.imaging.io.images import load_image, load_region

SAMPLES = Path(nib.__file__).parent / "tests" / "data"


@pytest.mark.parametrize(
    "name",
    [
        "anatomical.nii",
        "functional.nii",
        "example_nifti2.nii.gz",
        "example4d+orig.HEAD",
        "example4d+orig.BRIK.gz",
        "scaled+tlrc.BRIK",
        "test.mgz",
        "tiny.mnc",
        "small.mnc",
        "minc1_4d.mnc",
        "minc2_4d.mnc",
        "phantom_varscale.PAR",
        "phantom_EPI_asc_CLEAR_2_1.REC",
        "tinypet.v",
    ],
)
@pytest.mark.quick
def test_values_are_nibabels_and_maps_can_be_written(tmp_path, name):
    is_ecat = name.endswith(".v")
    reference = (nib.ecat.load if is_ecat else nib.load)(SAMPLES / name)
    expected = reference.get_fdata()
    if name.endswith("4d.mnc"):
        expected = np.moveaxis(expected, 0, -1)
    for source in [reference] if is_ecat else [reference, SAMPLES / name]:
        image = load_image(source)
        assert image.extent == BoldRun(source).extent == expected.shape[3:]
        nib.save(load_region(None, image).image(image.read().T, np.float64), tmp_path / "a.nii")
        written = nib.load(tmp_path / "a.nii", mmap=False)
        np.testing.assert_allclose(written.get_fdata().reshape(expected.shape), expected, 1e-12)
        np.testing.assert_allclose(written.affine, reference.affine, atol=1e-4)


@pytest.mark.quick
def test_each_volume_of_a_brik_has_its_own_factor(tmp_path):
    original = SAMPLES / "example4d+orig.HEAD"
    head = re.sub(
        r"(BRICK_FLOAT_FACS\s+count = 3)[\s0]+", r"\1\n 2 0 0.5\n\n", original.read_text()
    )
    (tmp_path / "a.HEAD").write_text(head)
    (tmp_path / "a.BRIK.gz").write_bytes(original.with_suffix(".BRIK.gz").read_bytes())
    expected = load_image(original).read() * [[2], [1], [0.5]]
    np.testing.assert_array_equal(load_image(tmp_path / "a.HEAD").read(), expected)


@pytest.mark.quick
def test_a_gzipped_minc_file_is_verified(tmp_path):
    name = "minc1_4d.mnc"
    packed = bytearray(gzip.compress((SAMPLES / name).read_bytes()))
    path = tmp_path / f"{name}.gz"
    path.write_bytes(packed)
    np.testing.assert_array_equal(load_image(path).read(), load_image(SAMPLES / name).read())
    packed[-8] ^= 1
    path.write_bytes(packed)
    with pytest.raises(vb.InputError, match="CRC"):
        load_image(path)


@pytest.mark.quick
def test_a_scaled_big_endian_analyze_pair(tmp_path):
    values = np.arange(120).reshape(2, 3, 4, 5) / 7
    header = nib.Spm99AnalyzeHeader(endianness=">")
    header.set_data_dtype(np.int16)
    nib.Spm99AnalyzeImage(values, np.diag([2, 3, 4, 1]), header).to_filename(tmp_path / "a.img")
    image = load_image(tmp_path / "a.hdr")
    np.testing.assert_allclose(image.read(), values.reshape((-1, 5), order="F").T, atol=1e-3)
    (tmp_path / "a.img").unlink()
    with pytest.raises(vb.InputError, match=r"needs the file .*a\.img"):
        load_image(tmp_path / "a.hdr")


@pytest.mark.parametrize(
    ("name", "tr"),
    [("example4d+orig.HEAD", 3), ("phantom_varscale.PAR", 2), ("minc1_4d.mnc", 1)],
)
@pytest.mark.quick
def test_the_tr_of_other_formats(name, tr):
    assert BoldRun(SAMPLES / name).timing(None).tr == tr


@pytest.mark.quick
def test_a_surface_in_an_mgz_file(tmp_path):
    image = nib.MGHImage(np.ones((40000, 1, 1, 3), np.float32), np.eye(4))
    image.header["tr"] = 2500
    nib.save(image, tmp_path / "lh.mgz")
    run = BoldRun(tmp_path / "lh.mgz")
    assert run.timing(None).tr == 2.5
    assert isinstance(run.load().space.image(np.ones(40000)), nib.Nifti2Image)


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("0.dcm", "DICOM"),
        ("row_major.dconn.nii", "connectivity matrix"),
        ("bad_datatype+orig.HEAD", "differ in their data type"),
        ("../../gifti/tests/data/ascii.gii", "geometry"),
        ("simple.trk", "streamlines"),
        ("tinypet.v", "ECAT"),
    ],
)
@pytest.mark.quick
def test_other_files_are_refused_as_what_they_are(name, what):
    for read in (load_image, BoldRun):
        with pytest.raises(vb.InputError, match=what):
            read(SAMPLES / name)


@pytest.mark.quick
def test_colours_and_vectors_are_refused():
    colours = np.zeros((2, 2, 2), [(channel, "u1") for channel in "RGB"])
    with pytest.raises(vb.InputError, match="RGB"):
        load_image(nib.Nifti1Image(colours, np.eye(4)))
    warp = nib.Nifti1Image(np.ones((2, 2, 2, 1, 3)), np.eye(4))
    warp.header.set_intent("vector")
    with pytest.raises(vb.InputError, match="vector field"):
        BoldRun(warp)


def test_parcels_go_through_glm_and_group(tmp_path):
    names = ["V1", "<b>", "MT"]
    models = [nib.cifti2.BrainModelAxis.from_surface([i], 9, "cortex_left") for i in range(3)]
    parcels = nib.cifti2.ParcelsAxis.from_brain_models(list(zip(names, models, strict=True)))
    x = np.tile([0.0, 0, 1, 1], 10)
    rng = np.random.default_rng(0)
    folders = [str(tmp_path / f"sub-{i}") for i in range(3)]
    for folder in folders:
        y = 100 + np.outer(x - 0.5, [1, 2, 3]) + 0.05 * rng.normal(size=(40, 3))
        path = f"{folder}.ptseries.nii"
        nib.save(nib.Cifti2Image(y, (nib.cifti2.SeriesAxis(0, 2, 40), parcels)), path)
        results = vb.fit_fmri(path, design={"x": x}, contrasts={"c": "x"}, noise="white")
        results.save(folder, report=folder == folders[0])
    report = Path(folders[0], "report.html").read_text("utf-8")
    assert all(name in report for name in ("V1", "&lt;b&gt;", "MT"))

    out = tmp_path / "group"
    assert not main(["group", *folders, "--contrast", "c", "--out", str(out), "--no-report"])
    name = "contrast-c_stat-effect_statmap.pscalar.nii"
    assert name in json.loads((out / "record.json").read_text())["files"]
    effect = nib.load(out / name)
    assert effect.header.get_axis(1) == parcels
    assert effect.nifti_header["intent_code"] == 3008
    np.testing.assert_allclose(effect.get_fdata(), [[1, 2, 3]], atol=0.05)
