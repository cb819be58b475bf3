import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.support import real_data
from vbjax import FitWarning, InputError
from vbjax.files.confounds import read_confounds
from vbjax.files.events import read_events
from vbjax.imaging.fmri.contrast_file import read_contrasts
from vbjax.imaging.fmri.design import read_design


@pytest.mark.filterwarnings("ignore:.*left out")
def test_real_bids_events_as_pandas_reads_them():
    paths = sorted(real_data("formats/bids_events").glob("*.tsv"))
    assert paths
    for path in paths:
        table, found = pd.read_csv(path, sep="\t"), read_events(path)
        table = table.assign(trial_type=table.get("trial_type", "event")).dropna(
            subset=["onset", "trial_type"]
        )
        expected = {
            str(k): v.sort_values("onset", kind="stable") for k, v in table.groupby("trial_type")
        }
        assert set(found) == set(expected), path
        for name, rows in expected.items():
            assert_allclose(found[name][:2], [rows.onset, rows.duration.fillna(0)])


def test_real_fmriprep_confounds():
    paths = sorted(real_data("formats/fmriprep").glob("*.tsv"))
    assert paths
    for path in paths:
        table = pd.read_csv(path, sep="\t")
        assert list(read_confounds(path, 30)) == [
            f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"
        ]
        found = read_confounds(path, 30, ["*"])
        assert_allclose(np.column_stack(list(found.values())), table.fillna(table.mean()))


def test_real_fsl_files():
    folder = real_data("formats/fsl")
    for name in "ev1", "ev2":
        assert_allclose(
            np.transpose(read_events(folder / f"{name}.txt")[name]),
            np.loadtxt(folder / f"{name}.txt"),
        )
    motion = np.loadtxt(folder / "prefiltered_func_data_mcf.par")
    assert_allclose(
        list(read_confounds(folder / "prefiltered_func_data_mcf.par", len(motion)).values()),
        motion.T,
    )
    assert_allclose(
        list(read_design(folder / "design.mat", 104)[0].values()),
        np.loadtxt(folder / "design.mat", skiprows=5).T,
    )
    assert {k: v.tolist() for k, v in read_contrasts(folder / "design.con").items()} == {
        "tone counting vs baseline": [1, 0]
    }


@pytest.mark.quick
def test_labels_gaps_and_modulators(tmp_path):
    (tmp_path / "e.csv").write_text("Onset;Kind;RT\n9;1,0;0,5\n-2;1;1,5\n4;2;n/a\nn/a;2;1\n5;1;\n")
    with pytest.warns(FitWarning, match="left out 1 of 5"):
        found = read_events(tmp_path / "e.csv", "kind", ["RT"])
    assert list(found) == ["1", "1_x_RT", "2"]
    assert_allclose(found["1"], [[-2, 5, 9], [0, 0, 0], [1, 1, 1]])
    assert_allclose(found["1_x_RT"], [[-2, 9], [0, 0], [0.5, -0.5]])


@pytest.mark.quick
def test_a_condition_cannot_take_the_name_of_a_modulated_one():
    events = {
        "onset": [0, 10, 20],
        "duration": [1, 1, 1],
        "trial_type": ["go", "go", "go_x_rt"],
        "rt": [0.4, 0.6, 0.5],
    }
    assert list(read_events(events)) == ["go", "go_x_rt"]
    with pytest.raises(InputError, match="'go_x_rt', but that name is taken"):
        read_events(events, modulators=["rt"])


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "read", "message"),
    [
        ("onset\tduration\n1\t-2\n", read_events, "line 2.*no duration"),
        ("start\tduration\n1\t2\n", read_events, "Unknown column 'onset'"),
        ("onset\tduration\n#DIV/0!\t2\n3\t2\n", read_events, "line 2.*not a number"),
        ("onset\tduration\ns\ts\n3\t2\n", read_events, "line 2.*not a number"),
        ("a\tb\ninf\t2\n1\t2\n", lambda path: read_confounds(path, 2), "line 2, column 'a'"),
        ("1 2\n3 4\n", read_events, "no header"),
        ("a\tb\n1\t2\n", lambda path: read_confounds(path, 3), "1 rows.*3 scans"),
        ("a\tb\n1\t2\nn/a\t2\n", lambda path: read_confounds(path, 2), "line 3, column 'a'"),
    ],
)
def test_refusals(tmp_path, text, read, message):
    (tmp_path / "table").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "table")


def test_labels_that_differ_in_spelling_alone(tmp_path):
    text = "onset,trial_type\n1,caf\u00e9\n2,cafe\u0301\n3,house\n4,House\n"
    (tmp_path / "e.csv").write_text(text, "utf-8")
    with pytest.warns(FitWarning, match="'House', 'house' count as different"):
        assert list(read_events(tmp_path / "e.csv")) == ["House", "caf\u00e9", "house"]
