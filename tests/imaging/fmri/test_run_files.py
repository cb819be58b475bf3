"""Events, censor files and contrasts on their way from files to the designs of several runs."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from vbjax import FitWarning, InputError
from vbjax.imaging.fmri.contrast_file import read_contrasts
from vbjax.imaging.fmri.experiment import Experiment
from vbjax.imaging.io.bold_run import as_runs

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::vbjax.FitWarning")]


def designs(events, confounds=None, censor=None):
    runs = [nib.Nifti1Image(np.ones((2, 2, 2, scans), "f4"), np.eye(4)) for scans in (30, 20)]
    experiment = Experiment(events=events, confounds=confounds, censor=censor, tr=2.0, high_pass=0)
    return experiment.designs(as_runs(runs))[0]


def test_rows_go_to_their_runs(tmp_path):
    (tmp_path / "a.1D").write_text("2:4 30:4\n8:4\n")
    (tmp_path / "b.1D").write_text("15:2\n*\n")
    tables = [
        pd.DataFrame({"onset": [2, 30, 15], "duration": [4, 4, 2], "trial_type": list("aab")}),
        pd.DataFrame({"onset": [8], "duration": 4, "trial_type": "a"}),
    ]
    found = designs([tmp_path / "a.1D", tmp_path / "b.1D"])
    for design, expected in zip(found, designs(tables), strict=True):
        assert design.names == expected.names
        assert_array_equal(design.matrix, expected.matrix)


@pytest.mark.parametrize("role", ["confounds", "censor"])
def test_censor_files(tmp_path, role):
    events = [{"onset": [4], "duration": [2]}] * 2
    keep = np.ones(50)
    keep[[3, 29, 30]] = 0
    for name, flags in {"all": keep, "first": keep[:30], "second": keep[30:]}.items():
        np.savetxt(tmp_path / f"{name}.1D", flags, "%d")
    for files in ["all"], ["first", "second"]:
        found = designs(events, **{role: [tmp_path / f"{name}.1D" for name in files]})
        assert [design.censored.tolist() for design in found] == [[3, 29], [0]]


def test_flags_of_bad_scans_are_not_taken_for_a_censor_file(tmp_path):
    np.savetxt(tmp_path / "bad.txt", np.arange(50) == 7, "%d")
    with pytest.raises(InputError, match="0 for 49 of 50 scans"):
        designs([{"onset": [4], "duration": [2]}] * 2, censor=tmp_path / "bad.txt")


def test_row_names_name_the_contrasts(tmp_path):
    pd.DataFrame({"a": [1, 1], "b": [0, -1]}, ["one", "less"]).to_excel(tmp_path / "c.xlsx")
    expected = {"one": {"a": 1, "b": 0}, "less": {"a": 1, "b": -1}}
    assert read_contrasts(tmp_path / "c.xlsx") == expected


def test_a_condition_spelt_otherwise_in_another_run():
    tables = [{"onset": [4], "duration": [2], "trial_type": [name]} for name in ("Face", "face")]
    with pytest.warns(FitWarning, match="'Face', 'face' count as different"):
        designs(tables)


def test_one_motion_file_serves_all_runs(tmp_path):
    events = [{"onset": [4], "duration": [2]}] * 2
    motion = np.random.default_rng(0).normal(size=(50, 2))
    np.savetxt(tmp_path / "dfile_rall.1D", motion)
    found = designs(events, tmp_path / "dfile_rall.1D")
    for design, expected in zip(found, designs(events, [motion[:30], motion[30:]]), strict=True):
        assert_array_equal(design.matrix, expected.matrix)
