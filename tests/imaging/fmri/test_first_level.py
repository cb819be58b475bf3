"""Runs meet their tables, and weights their columns, whatever the order."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vbjax as vb
from vbjax.imaging.fmri.contrast_file import read_contrasts
from vbjax.imaging.fmri.pairing import pair_with_runs

SCANS = 40
MOTION = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
SEEDS = st.integers(0, 2**32 - 1)


def image(seed):
    noise = np.random.default_rng(seed).normal(size=(2, 2, 2, SCANS))
    bold = nib.Nifti1Image(100 + noise + np.sin(np.arange(SCANS) / 2), np.eye(4))
    bold.header.set_zooms((1, 1, 1, 2))
    return bold


def events(seed, conditions="abc"):
    rng = np.random.default_rng(seed)
    onsets = np.repeat(rng.uniform(0, 70, 6), 2).round(1)  # ties are the hard case for sorting
    labels = np.resize(list(conditions), 12)
    return pd.DataFrame({"onset": onsets, "duration": rng.integers(1, 5, 12), "trial_type": labels})


def table(seed, names):
    return pd.DataFrame(np.random.default_rng(seed).normal(size=(SCANS, len(names))), columns=names)


def fit(bold, contrast, **options):
    return vb.fit_fmri(bold, contrasts={"c": contrast}, tr=2, noise="white", **options)


def effect(results):
    return results.maps["contrast-c_stat-effect_statmap"].get_fdata()


def assert_same_maps(found, expected):
    assert found.maps.keys() == expected.maps.keys()
    for name, picture in expected.maps.items():
        if not name.startswith("noise"):  # those have a volume for each run, in the order given
            assert_allclose(
                found.maps[name].get_fdata(), picture.get_fdata(), 1e-4, 1e-6, err_msg=name
            )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for run in (1, 2, 3):
        nib.save(image(run), folder / f"sub-01_run-0{run}_bold.nii")
    return folder


def fit_files(folder, rng=None):
    """Fit three runs, with the rows, the columns and the files shuffled if there is an `rng`."""

    def shuffled(items):
        return list(items) if rng is None else [items[i] for i in rng.permutation(len(items))]

    for run in (1, 2, 3):
        rows = events(run).iloc[shuffled(range(12)), shuffled(range(3))]
        rows.to_csv(folder / f"sub-1_run-{run}_events.tsv", sep="\t", index=False)
        motion = table(run, MOTION[:3])[shuffled(MOTION[:3])]
        motion.to_csv(folder / f"run-{run}_confounds.tsv", sep="\t", index=False)
        (folder / f"run-{run}_censor.txt").write_text(f"{run + 4}\n")
    files = {
        kind: shuffled(sorted(folder.glob(f"*_{kind}.*")))
        for kind in ("bold", "events", "confounds", "censor")
    }
    return fit(files.pop("bold"), [1, 0, -1], threshold=0.1, **files)


@pytest.fixture(scope="module")
def in_order(folder):
    return fit_files(folder)


@settings(max_examples=5)
@given(SEEDS)
def test_shuffled_rows_columns_and_runs_give_the_same_maps(folder, in_order, seed):
    assert_same_maps(fit_files(folder, np.random.default_rng(seed)), in_order)


@settings(max_examples=6)
@given(st.permutations(["a", "b", "constant", "drift_1"]))
def test_weights_follow_the_columns_of_a_shuffled_design(order):
    design = table(0, ["a", "b", "drift_1"]).assign(constant=1.0)
    weights = [{"a": 2, "b": -1}.get(name, 0) for name in order]
    found = fit(image(0), weights, design=design[order], scale=False)
    beta = np.linalg.lstsq(design.to_numpy(), image(0).get_fdata().reshape(-1, SCANS).T)[0]
    assert_allclose(effect(found).ravel(), 2 * beta[0] - beta[1], atol=1e-5)
    assert_same_maps(found, fit(image(0), "2 * a - b", design=design, scale=False))


@pytest.mark.parametrize(
    ("weights", "text"),
    [
        ((0, 1, -1), "a - b"),
        ([1, -1], "a - b"),
        (np.eye(3)[1:], "a; b"),
        (["a", [0, 0, 1]], "a; b"),
        (pd.DataFrame({"b": [0, 1], "a": [1, 0]}), "a; b"),
    ],
)
def test_the_ways_to_write_weights(weights, text):
    design = table(0, ["a", "b"]).assign(constant=1.0)[["constant", "a", "b"]]
    found, expected = (fit(image(0), c, design=design).record["contrasts"] for c in (weights, text))
    assert found == expected


@pytest.mark.quick
def test_weights_mean_the_same_in_runs_that_order_their_columns_differently():
    runs = [image(0), image(1)]
    designs = [table(0, ["a", "b"]), table(1, ["b", "a"])]
    with pytest.warns(vb.FitWarning, match="order their columns differently"):
        found = fit(runs, [1, -1], design=designs)
    assert_same_maps(found, fit(runs, "a - b", design=designs))


def test_a_run_that_lacks_a_condition_does_not_shift_the_weights():
    with pytest.warns(vb.FitWarning, match=r"leaves out the runs \[1\]"):
        found = fit([image(0), image(1)], [0, 1, -1], events=[events(0, "ac"), events(1, "bc")])
    assert found.record["contrasts"]["c"]["weights"] == [{"b": 1, "c": -1}]
    assert "The contrast 'c' is +1 × b -1 × c." in found.notes


@pytest.mark.quick
@pytest.mark.parametrize("weights", [[1, 0, 0, 0, 0], [[1, 0], [1]], [], 3, [np.nan, 1], None])
def test_weights_that_fit_no_columns_are_refused(weights):
    with pytest.raises(vb.InputError, match="Contrast 'c'"):
        fit(image(0), weights, design=table(0, ["a", "b"]))


@pytest.mark.quick
def test_a_table_of_contrasts(tmp_path):
    path = tmp_path / "contrasts.csv"
    path.write_text("contrast,b,a\nup,-1,1\ndown,1,-1\n")
    assert read_contrasts(path) == {"up": {"a": 1, "b": -1}, "down": {"a": -1, "b": 1}}
    path.write_text("name,b,a\nup,-1,1\nup,1,-1\n")
    with pytest.raises(vb.InputError, match="several contrasts named 'up'"):
        read_contrasts(path)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("runs", "files", "expected"),
    [
        ("run-01_bold run-10_bold", "run-10_e run-1_e", [[1], [0]]),
        ("ses-a/run-1_bold ses-b/run-1_bold", "ses-B_run-1_e ses-A_run-1_e", [[1], [0]]),
        ("task-x_bold task-x_acq-y_bold", "task-x_acq-y_e task-x_e", [[1], [0]]),
        ("run1.nii run2.nii", "a=run2_a.txt a=run1_a.txt b=run2_b.txt", [[1], [0, 2]]),
        ("task-x_run-1_bold task-x_run-2_bold", "task-x_events.tsv", [[0], [0]]),
        ("run-2_bold run-1_bold", "first second", [[0], [1]]),
    ],
)
def test_files_meet_their_runs(runs, files, expected):
    files = files.split()
    with warnings.catch_warnings(action="error"):
        groups = pair_with_runs(files, runs.split(), "events", [], several=True)
    assert groups == [[files[i] for i in group] for group in expected]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("files", "message"),
    [(["run-1_e", "run-3_e"], "run-3.*run-2"), (["sub-2_run-1_e", "run-2_e"], "sub-2.*sub-1")],
)
def test_names_that_conflict_keep_their_order_with_a_warning(files, message):
    with pytest.warns(vb.FitWarning, match=message):
        groups = pair_with_runs(files, ["sub-1_run-1_bold", "sub-1_run-2_bold"], "confounds", [])
    assert groups == [[name] for name in files]


def test_scans_before_the_steady_state_join_the_censored_ones():
    motion = table(0, MOTION)
    flags = {f"non_steady_state_outlier0{i}": np.eye(SCANS)[i] for i in range(2)}
    with pytest.warns(vb.FitWarning, match="scans 0, 1, .* non-steady-state"):
        found = fit(image(0), "a", events=events(0), confounds=motion.assign(**flags), censor=[9])
    assert_same_maps(
        found, fit(image(0), "a", events=events(0), confounds=motion, censor=[0, 1, 9])
    )


@pytest.mark.quick
@pytest.mark.parametrize("name", ["ev.r0{}.tsv", "ev_run{}.tsv", "s1run_{}.tsv"])
def test_runs_are_known_by_other_labels(name):
    runs = ["pb04.s.r01.nii.gz", "pb04.s.r02.nii.gz"]
    paired = pair_with_runs([name.format(2), name.format(1)], runs, "events", [])
    assert paired == [[name.format(1)], [name.format(2)]]


def test_a_runs_label_is_no_part_of_a_condition(tmp_path):
    files = [tmp_path / f"run{run}_face.txt" for run in (1, 2)]
    for run, file in enumerate(files):
        file.write_text(f"{4 + run} 5 1\n40 5 1\n")
    bold = [image(1), image(2)]
    named = fit(bold, "face", events=[f"face={file}" for file in files])
    assert_same_maps(fit(bold, "face", events=files), named)
    spelt_out = fit(bold[0], "run1_face", events=files[0])
    assert_same_maps(spelt_out, fit(bold[0], "face", events=files[0]))


@pytest.mark.parametrize(
    ("names", "typed", "meant"),
    [("abc", "0 1 -1", "b - c"), ("ab", "1, 0; 0, 1", "a; b"), ("12", "2 -1", "'2' - '1'")],
)
def test_weights_may_be_typed(names, typed, meant):
    design = table(0, list(names))
    assert_same_maps(fit(image(0), typed, design=design), fit(image(0), meant, design=design))
