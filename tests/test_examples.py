import runpy

import jax
import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from tests.support import ROOT, real_data
from vbjax.cli.main import main


@pytest.mark.slow
def test_learning_a_shared_prior():
    example = runpy.run_path(ROOT / "examples" / "shared_prior.py")
    drawn = example["make_model"]({"centre": 0.5, "log_width": np.log(0.3)}).simulate(
        0, example["TIMES"], n=300
    )
    truth = np.log(drawn.params["rate"])
    assert_allclose(example["learn_prior"](drawn.y), [truth.mean(), truth.std()], atol=0.03)


def test_buxtons_model_on_asl_data_agrees_with_scipy(tmp_path):
    folder, path = real_data("asl"), ROOT / "examples" / "buxton.py"
    example = runpy.run_path(path)
    command = [
        path,
        folder / "pcasl_mte.nii.gz",
        "--mask",
        folder / "m0_brain_mask.nii.gz",
        "--input",
        f"M0={folder}/m0.nii.gz",
    ]
    assert main(["fit", *map(str, command), "--out", str(tmp_path)]) == 0
    assert "Fitted curves" in (tmp_path / "report.html").read_text()
    status = nib.load(tmp_path / "status.nii.gz").get_fdata()
    assert np.mean(status[status > 0] == 1) > 0.99

    Y, M0 = (
        nib.load(f).get_fdata()[status == 1][::20]
        for f in (folder / "pcasl_mte.nii.gz", folder / "m0.nii.gz")
    )
    Y = Y[..., 0]
    fits = example["model"].fit_batch(Y, {"M0": M0}, input_axes=0).unconstrained
    centre, signal = np.log([0.01, 1]), jax.jit(example["signal"])

    def residuals(u, y, m0):
        curve = signal({"a": np.exp(u[0]), "arrival": np.exp(u[1])}, {"M0": m0})
        return np.append((y - curve) / 5e5, (u - centre) / [1, 0.5])

    with jax.enable_x64(True):
        theirs = np.array(
            [least_squares(residuals, centre, args=pair).x for pair in zip(Y, M0, strict=True)]
        )
    mean, sd = (np.column_stack(list(field.values())) for field in (fits.mean, fits.sd))
    assert np.median(np.max(np.abs(mean - theirs) / sd, axis=1)) < 0.1
    assert 0.7 <= np.exp(np.median(mean[:, 1])).round(1) <= 1.0
