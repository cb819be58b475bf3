"""Subjects meet their rows by name, and nothing about a group changes in silence."""

import re
import shutil
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vbjax as vb
from vbjax.imaging.fmri.second_level import fit_group
from vbjax.imaging.model_maps import compare_results
from vbjax.imaging.output import Stored
from vbjax.imaging.subjects.covariates import read_covariates
from vbjax.imaging.subjects.identifiers import identify

TASK = np.tile(np.repeat([0.0, 1], 5), 4)
AGES = [31, 22, 45, 28, 39, 25]
PATIENT = [0, 0, 0, 1, 1, 1]


def save_subject(folder, seed, effect=1.0, contrast="a", design=TASK, broken=False):
    y = 100 + effect * TASK + 0.05 * np.random.default_rng(seed).normal(size=(3, 2, 2, 40))
    if broken:
        y[0, ..., 3] = np.nan
    vb.fit_fmri(
        nib.Nifti1Image(y, np.eye(4)),
        design={"a": design},
        contrasts={"c": contrast},
        noise="white",
        mask=nib.Nifti1Image(np.ones((3, 2, 2)), np.eye(4)),
    ).save(folder, report=False)
    return str(folder)


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    root = tmp_path_factory.mktemp("study")
    return [save_subject(root / f"sub-0{i + 1}", i, effect) for i, effect in enumerate(PATIENT)]


def covariates(tmp_path, text, paths=("sub-01", "sub-02", "sub-03", "sub-04"), images=None):
    """The columns for folders that hold only a record, less their first entries."""
    folders = []
    for i, path in enumerate(paths):
        folder = Stored.__new__(Stored)
        folder.folder = Path(path)
        folder.record = {"arguments": {"bold": [images[i]]}} if images else {}
        folders.append(folder)
    (tmp_path / "p.csv").write_text(text.replace("|", "\n"))
    columns, _ = read_covariates(str(tmp_path / "p.csv"), identify(folders))
    return {name: (values - values[0]).round(9).tolist() for name, values in columns.items()}


def group_maps(folders, subjects, rows, columns):
    header = ["participant_id", "age", "group"]
    cells = [[f"sub-0{i + 1}", str(AGES[i]), ["control", "patient"][PATIENT[i]]] for i in range(6)]
    cells.append(["sub-07", "n/a", "n/a"])
    lines = [header, *(cells[row] for row in rows)]
    table = Path(folders[0]).with_name("participants.tsv")
    table.write_text("\n".join("\t".join(line[i] for i in columns) for line in lines))
    results = fit_group([folders[i] for i in subjects], "c", str(table), None)
    return {name: image.get_fdata() for name, image in results.maps.items()}


@pytest.fixture(scope="module")
def plain(folders):
    return group_maps(folders, range(6), range(6), range(3))


@settings(max_examples=5, derandomize=True, deadline=None)
@given(st.permutations(range(6)), st.permutations(range(7)), st.permutations(range(3)))
def test_shuffling_changes_nothing(folders, plain, subjects, rows, columns):
    shuffled = group_maps(folders, subjects, rows, columns)
    assert plain.keys() == shuffled.keys()
    for name in plain:
        assert_allclose(shuffled[name], plain[name], rtol=1e-5, atol=1e-8, err_msg=name)
    effect = shuffled["contrast-c_covariate-group-patient_stat-effect_statmap"]
    assert_allclose(effect, 1, atol=0.1)


@pytest.mark.parametrize(
    ("header", "spelling", "path"),
    [
        ("participant_id", "sub-0{}", "out/sub-{}/ses-1/glm"),
        ("Subject ID", "{}", "sub-00{}_run-1"),
        ("id", "{}.0", "s0{}"),
        ("subj", "0{}", "model2/glm_{}"),
        ("who", "p0{}", "P{}_faces/glm"),
        ("subject", "AB-{}", "ab-0{}_glm"),
    ],
)
def test_identifiers_match_however_they_are_spelt(tmp_path, header, spelling, path):
    rows = [f"{spelling.format(i)},{age}" for i, age in [(3, 29), (9, "n/a"), (1, 20), (2, 24)]]
    paths = [path.format(i) for i in (1, 2, 3)]
    with warnings.catch_warnings(action="error"):
        assert covariates(tmp_path, "|".join([f"{header},age", *rows]), paths) == {"age": [0, 4, 9]}


def test_the_fitted_image_identifies_a_folder_without_a_label(tmp_path):
    images = ["raw/sub-02_bold.nii", "raw/sub-01_bold.nii"]
    assert covariates(tmp_path, "id,age|1,20|2,24", ["a", "b"], images) == {"age": [0, -4]}


@pytest.mark.parametrize("ids", [("sub-103", "sub-102"), ("103", "102")])
def test_an_index_may_hold_the_identifiers(tmp_path, ids):
    text = ",age,iq|{},20,90|{},24,95".format(*ids)
    with pytest.warns(vb.FitWarning):
        found = covariates(tmp_path, text, ["sub-102", "sub-103"])
    assert found == {"age": [0, -4], "iq": [0, -5]}


@pytest.mark.parametrize(
    ("header", "cell", "folder"),
    [
        ("VP", "{}", "sub-{}"),
        ("", "{}", "sub-{}"),
        ("Code", "P0{}", "sub-{}"),
        ("n", "{}", "sub-P{}"),
    ],
)
def test_any_column_that_covers_the_subjects_identifies_them(tmp_path, header, cell, folder):
    rows = [f"{cell.format(i)},{20 + i}" for i in (4, 1, 11, 12, 2)]
    paths = [folder.format(i) for i in (1, 2, 4, 11)]
    with pytest.warns(vb.FitWarning, match="numbers|index"):
        found = covariates(tmp_path, "|".join([f"{header},age", *rows]), paths)
    assert found == {"age": [0, 1, 3, 10]}


def test_dates_are_left_out(tmp_path):
    rows = [f"{i},2020-01-0{day}" for i, day in enumerate([1, 1, 2, 3, 4])]
    with pytest.warns(vb.FitWarning, match="'day' has 4 different texts"):
        assert not covariates(tmp_path, "|".join(["id,day", *rows]), [f"sub-{i}" for i in range(5)])


def test_order_counts_without_identifiers(tmp_path):
    with pytest.warns(vb.FitWarning, match="in this order"):
        assert covariates(tmp_path, "dose|2|1|4|3") == {"dose": [0, -1, 2, 1]}
    with pytest.warns(vb.FitWarning, match="in this order|index"):
        assert covariates(tmp_path, ",age|0,20|1,22|2,21|3,25") == {"age": [0, 2, 1, 5]}
    with pytest.warns(vb.FitWarning, match="in this order: 'sub-10', 'sub-2'"):
        covariates(tmp_path, "age|20|30", ["sub-10", "sub-2"])
    with pytest.warns(vb.FitWarning, match="No folder is named"):
        assert covariates(tmp_path, "id,age|7,20|8,30", ["a", "b"]) == {"age": [0, 10]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("id,age|1,20|2,21|3,22|5,23", "no row for 'sub-04'"),
        ("id,age|5,20|6,21|7,22|8,23", "no row for 'sub-01'"),
        ("id,age|1,20|2,21|3,22|4,23|sub-02,30", "2 rows for sub-02"),
        ("id,age|1,20|2,n/a|3,22|4,23", "missing for sub-02"),
        ("id,age|1,20|2,unknown|3,22|4,23", "'unknown' is not a number"),
        ("id,age|1,020Y|2,018M|3,022Y|4,023Y", "another unit"),
        ("VP,age|4,20|2,21|1,22|7,23", "looks like identifiers.*sub-03"),
        ("Code,age|P14,20|P12,21|P11,22|P17,23", "looks like identifiers"),
        ("VP,rank|4,2|2,1|1,3|3,4", "each of 'VP', 'rank'"),
        (",age|0,20|1,21|2,22|3,23|4,24", "5 rows for 4 subjects"),
        ("id,sex|1,F|2,|3,M|4,F", "'sex'.*missing for sub-02. Give a value"),
        ("age|20|21|22", "3 rows for 4 subjects"),
    ],
)
def test_unclear_tables_are_refused(tmp_path, text, message):
    with pytest.raises(vb.InputError, match=message):
        covariates(tmp_path, text)


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("age", "021Y,024Y,021Y,030Y", {"age": [0, 3, 0, 9]}),
        ("field", "3T,7T,7T,3T", {"field-7T": [0, 1, 1, 0]}),
        ("group", "a,Big b,bigb,Big b", {"group-a": [0, -1, -1, -1]}),
        ("site", "x,x,x,x", {}),
        ("notes", "n/a,n/a,n/a,n/a", {}),
        ("notes", "moved,,,", {}),
        ("initials", "ab,cd,ef,gh", {}),
        ("index", "7,2,5,0", {}),
        ("scan_id", "71,22,53,10", {}),
    ],
)
def test_a_column_that_is_dropped_or_retyped_is_named(tmp_path, name, cells, expected):
    rows = [f"sub-0{i},{cell}" for i, cell in enumerate(cells.split(","), 1)]
    with pytest.warns(vb.FitWarning, match=f"'{name}'"):
        assert covariates(tmp_path, "|".join([f"subject,{name}", *rows])) == expected


def test_odd_subjects_are_named(folders, tmp_path):
    odd = {
        r"-1\*a in '[^']*sub-07'": save_subject(tmp_path / "sub-07", 7, contrast="-a"),
        "sub-08 has no result at 4 of the 12": save_subject(tmp_path / "sub-08", 8, broken=True),
        "again' are results of the same subject": save_subject(tmp_path / "sub-1_again", 9),
        "copy' are results of the same data": str(shutil.copytree(folders[0], tmp_path / "copy")),
    }
    with pytest.warns(vb.FitWarning) as caught:
        fit_group([*folders, *odd.values()], "c", None, None)
    assert len(caught) == len(odd)
    for message in odd:
        assert any(re.search(message, str(warning.message)) for warning in caught), message
    with pytest.raises(vb.InputError, match=r"twice: .*sub-01"):
        fit_group([*folders, folders[0] + "/"], "c", None, None)


def test_compare_pairs_subjects_by_name_or_by_data(folders, tmp_path):
    late = [save_subject(tmp_path / f"sub-{i + 1}", i, design=np.roll(TASK, 2)) for i in (3, 4, 5)]
    unlabelled = [shutil.copytree(late[i], tmp_path / name) for i, name in enumerate("abc")]

    def frequency(others):
        results = compare_results({"right": folders[3:], "late": others}, "cvlme")
        return results.maps["model-right_frequency"].get_fdata()

    # All three subjects favour one model, so its frequency is (1 + 3) / (2 + 3).
    assert_allclose(frequency(late[::-1]), 0.8, atol=1e-3)
    assert_allclose(frequency(unlabelled[::-1]), 0.8, atol=1e-3)
    with pytest.raises(vb.InputError, match="'late' has no folder for 'sub-06'"):
        frequency(late[:2])
