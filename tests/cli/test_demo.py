import os
import subprocess
import sys
import zipfile

import nibabel as nib
import numpy as np

from tests.support import ROOT


def test_the_demo_runs_from_a_built_wheel_and_recovers_the_truth(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("vbjax_laplace-*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    script = "import vbjax.cli.main as m; assert 'site' in m.__file__; exit(m.main(['demo']))"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)

    out = tmp_path / "vbjax-demo"
    true, mean, sd = (
        nib.load(out / f"T2_{kind}.nii.gz").get_fdata() for kind in ("truth", "mean", "sd")
    )
    inside = true > 0
    assert 0.92 < np.mean(np.abs(mean - true)[inside] < 1.96 * sd[inside]) < 0.97
    assert "Truth and estimate" in (out / "report.html").read_text()
