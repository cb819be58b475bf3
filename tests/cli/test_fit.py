import json
import re

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import vbjax as vb
from tests.support import ROOT, real_data
from vbjax.cli.main import main

NAME = "../<b>$^$"
MODEL = f"""import jax.numpy as jnp
init = {{{NAME!r}: [0.0, 0.0]}}
def energy(params, data):
    w = params[{NAME!r}]
    return -jnp.sum((data["y"] - data["gain"] * (w[0] + w[1] * data["t"])) ** 2) / 2
"""
FIT = "fit model.py y.nii.gz --mask mask.nii.gz --input t=t.txt --input gain=gain.nii.gz --out out"


@pytest.fixture
def truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng, t = np.random.default_rng(0), np.arange(5.0)
    w, gain = rng.normal(size=(3, 4, 2, 2)), rng.uniform(1, 2, (3, 4, 2))
    y, mask = gain[..., None] * (w[..., :1] + w[..., 1:] * t), np.ones((3, 4, 2))
    mask[0, 1, 0], w[0, 1, 0], y[2, 0, 1, 3], w[2, 0, 1] = 0, 0, np.nan, np.nan
    for name, values in {"y": y, "gain": gain, "mask": mask}.items():
        nib.save(nib.Nifti1Image(values, np.eye(4)), f"{name}.nii.gz")
    np.savetxt("t.txt", t)
    (tmp_path / "model.py").write_text(MODEL)
    return w


def test_maps_and_report(truth, tmp_path):
    assert main(FIT.split()) == 0
    (mean,) = (tmp_path / "out").glob("*_mean.nii.gz")
    assert_allclose(nib.load(mean).get_fdata(), truth, atol=1e-6)
    expected = np.ones((3, 4, 2))
    expected[0, 1, 0], expected[2, 0, 1] = vb.Status.NOT_FITTED, vb.Status.NON_FINITE
    assert_array_equal(nib.load("out/status.nii.gz").get_fdata(), expected)
    page = (tmp_path / "out" / "report.html").read_text()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page
    assert re.search(r"NON_FINITE</td><td>1<", page)
    assert set(re.findall(r'(?:src|href)="(#|data:|.)', page)) == {"#", "data:"}


@pytest.mark.quick
def test_earlier_results_are_kept_unless_asked(truth, tmp_path, capsys):
    assert main([*FIT.split(), "--no-report"]) == 0
    (tmp_path / "out" / "notes.txt").write_text("mine")
    (tmp_path / "model.py").write_text(MODEL.replace(NAME, "w"))
    before = {path: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert main(FIT.split()) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in (tmp_path / "out").iterdir()} == before
    assert main([*FIT.split(), "--overwrite", "--no-report"]) == 0
    listed = json.loads((tmp_path / "out" / "record.json").read_text())["files"]
    assert listed == [
        f"{name}.nii.gz" for name in ("free_energy", "non_gaussianity", "status", "w_mean", "w_sd")
    ]
    assert {path.name for path in (tmp_path / "out").iterdir()} == {
        *listed,
        "record.json",
        "notes.txt",
    }


def test_several_starts_and_the_check_give_their_maps(truth):
    assert main([*FIT.split(), "--starts", "2", "--importance-draws", "100", "--no-report"]) == 0
    optima, F, corrected = (
        nib.load(f"out/{name}.nii.gz").get_fdata()[1]
        for name in ("optima", "free_energy", "corrected_log_evidence")
    )
    assert (optima == 1).all()
    assert_allclose(corrected, F, atol=1e-6)


def test_no_usable_voxel_is_a_failure(truth, tmp_path):
    (tmp_path / "model.py").write_text(MODEL.replace("/ 2", "* jnp.nan"))
    assert main(FIT.split()) == 1
    assert "NON_FINITE" in (tmp_path / "out" / "report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("data):", "data)", "model.py, line 3: SyntaxError"),
        ("[0.0, 0.0]", "1 / 0", "model.py, line 2: ZeroDivisionError"),
        ('data["t"]', 'data["time"]', "model.py, line 5: KeyError: 'time'.*--input"),
        ('data["t"]', 'data["t"][1:]', r"model.py, line 5\) .*\(5,\), \(4,\)"),
        (
            "w = params",
            "import numpy; w = numpy.exp(params[next(iter(init))]); params",
            r"model.py, line 4\) passes a traced value to NumPy",
        ),
        ("init =", "start =", "does not define init"),
        ("y.nii.gz", "absent.nii", "no file absent.nii"),
        ("t=t.txt", "t.txt", "NAME=FILE"),
        ("t=t.txt", "y=t.txt", "'y' is taken"),
        ("t=t.txt", "t=absent.txt", "absent.txt: No such file"),
        ("--out out", "--out t.txt", "is a file"),
    ],
)
def test_a_users_error_is_one_line(truth, tmp_path, capsys, old, new, message):
    (tmp_path / "model.py").write_text(MODEL.replace(old, new))
    assert main(FIT.replace(old, new).split()) == 2
    assert re.fullmatch(f"vbjax: error: .*{message}.*\n", capsys.readouterr().err)
    assert not (tmp_path / "out").exists()


def test_diffusion_data(tmp_path):
    data, model = real_data("diffusion"), ROOT / "examples" / "stretched_exponential.py"
    arguments = [model, data / "small_101D.nii.gz", "--input", f"b={data}/small_101D.bval"]
    assert main(["fit", *map(str, arguments), "--out", str(tmp_path)]) == 0
    status, D, alpha = (
        nib.load(tmp_path / f"{n}.nii.gz").get_fdata() for n in ("status", "D_mean", "alpha_mean")
    )
    assert np.mean(status == vb.Status.CONVERGED) >= 0.99
    assert np.nanmedian(D) == pytest.approx(0.72e-3, abs=0.005e-3)
    assert np.nanmedian(alpha) == pytest.approx(0.64, abs=0.005)
