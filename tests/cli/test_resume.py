import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vbjax as vb
from tests.support import decay_data
from vbjax.cli import output
from vbjax.cli.main import main
from vbjax.files.folders import claim_folder

MODEL = "init = {'m': 0.0}\ndef energy(p, data):\n    return -((data['y'] - p['m']) ** 2).sum()\n"
FIT = "fit model.py y.nii --no-report --chunk-size 4 --out"

# Each run is a fork of a process that has done the slow imports, so the kills fall in the work.
KILLER = f"""
import os, random, signal, time
from vbjax.cli.cache import use_cache
use_cache()
import vbjax.cli.model_file, vbjax.imaging.voxelwise
from vbjax.cli.main import main

def run(out, seconds=None):
    if not (child := os.fork()):
        os._exit(main([*{FIT!r}.split(), out]))
    if seconds is not None:
        time.sleep(seconds)
        os.kill(child, signal.SIGKILL)
    return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])

assert run("cold") == 0
began = time.perf_counter()
assert run("whole") == 0
seconds, number, kills = time.perf_counter() - began, 0, 0
random.seed(0)
while kills < 20:
    code = run(f"killed-{{number}}", random.uniform(0, seconds))
    assert code in (0, -signal.SIGKILL)
    kills += code != 0
    number += os.path.exists(f"killed-{{number}}/record.json")
assert run(f"killed-{{number}}") == 0
"""


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    nib.save(nib.Nifti1Image(decay_data(800).reshape(8, 10, 10, 32), np.eye(4)), "y.nii")
    Path("model.py").write_text(MODEL)


def assert_same_maps(folder, other):
    names = sorted(path.name for path in Path(other).glob("*.nii.gz"))
    assert names
    for name in names:
        assert_allclose(*(nib.load(Path(f, name)).get_fdata() for f in (folder, other)), rtol=1e-6)


def interrupted(command, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(output, "write_results", interrupt)
        assert main(command.split()) == 130


@pytest.mark.slow
def test_twenty_kills_end_with_the_maps_of_a_whole_run():
    printed = subprocess.check_output([sys.executable, "-u", "-c", KILLER], text=True)
    assert "Resuming" in printed
    for folder in Path().glob("killed-*"):
        assert_same_maps(folder, "whole")


def test_a_kill_while_the_maps_move_in_leaves_no_record(monkeypatch):
    replace = Path.replace

    def dying(self, target):
        if Path(target) == Path("out/status.nii.gz"):
            raise KeyboardInterrupt
        return replace(self, target)

    assert main(f"{FIT} whole".split()) == 0
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", dying)
        assert main(f"{FIT} out".split()) == 130
    assert Path("out/m_mean.nii.gz").exists()
    assert not Path("out/record.json").exists()
    assert main(f"{FIT} out".split()) == 0
    assert sorted(os.listdir("out")) == sorted(os.listdir("whole"))
    assert_same_maps("out", "whole")


def test_changed_code_is_refused_until_it_may_be_overwritten(monkeypatch, capsys):
    interrupted(f"{FIT} out", monkeypatch)
    Path("model.py").write_text(MODEL.replace("- p['m']", "+ p['m']"))
    assert main(f"{FIT} out".split()) == 2
    assert "the model code changed. Pass --overwrite" in capsys.readouterr().err
    assert main(f"{FIT} out --overwrite".split()) == 0
    assert "the model code changed" in capsys.readouterr().out
    assert nib.load("out/m_mean.nii.gz").get_fdata().max() < 0


def test_glm_resumes_each_run_unless_told_not_to(monkeypatch, capsys):
    pd.DataFrame({"x": np.sin(np.arange(32))}).to_csv("X.csv", index=False)
    glm = "glm y.nii y.nii --design X.csv X.csv --contrast x --no-scaling --no-report --out"
    interrupted(f"{glm} plain --no-checkpoint", monkeypatch)
    assert not Path("plain").exists()
    interrupted(f"{glm} out", monkeypatch)
    assert main(f"{glm} out".split()) == 0
    assert capsys.readouterr().out.count("Resuming: 800 of 800") == 2


def test_a_second_job_and_a_missing_device_are_refused(capsys):
    with claim_folder("out", False):
        assert main(f"{FIT} out".split()) == 2
        assert Path("out/.unfinished").exists()
    assert main(f"{FIT} deep/out --device tpu".split()) == 2
    first, second = capsys.readouterr().err.splitlines()
    assert "Another job is writing to out" in first
    assert "no device 'tpu'" in second
    assert not Path("deep").exists()


def test_a_second_run_compiles_nothing_and_a_damaged_cache_mends(tmp_path):
    def run():
        command = [sys.executable, "-m", "vbjax", *FIT.split(), "out", "--overwrite"]
        env = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "JAX_EXPLAIN_CACHE_MISSES": "1"}
        return subprocess.run(command, env=env, check=True, capture_output=True, text=True).stderr

    # A miss is no sign of compiling: the probe of an option that XLA lacks always misses.
    compiled = "to persistent compilation cache"
    assert compiled in run()
    (entry,) = tmp_path.glob("vbjax/compiled/*advance*-cache")
    entry.write_bytes(entry.read_bytes()[:100])
    assert "Error reading" in run()
    assert compiled not in run()


def test_an_uncompressed_run_stays_on_disk():
    data = np.random.default_rng(0).normal(100, 1, (40, 40, 20, 400)).astype("f4")
    nib.save(nib.Nifti1Image(data, np.eye(4)), "big.nii")
    given = {"design": pd.DataFrame({"x": np.sin(np.arange(400))}), "contrasts": {"c": "x"}}
    in_memory = vb.fit_fmri(nib.Nifti1Image(data, np.eye(4)), **given).maps
    tracemalloc.start()
    on_disk = vb.fit_fmri("big.nii", **given, chunk_size=500, threads=1).maps
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < data.nbytes / 2
    for name, image in in_memory.items():
        assert_allclose(on_disk[name].get_fdata(), image.get_fdata(), rtol=1e-5, atol=1e-6)
