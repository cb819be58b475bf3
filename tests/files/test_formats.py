"""Workbooks, and the files of SPM and AFNI."""

import datetime
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl import Workbook
from scipy.io import savemat
from scipy.sparse import csc_array

from vbjax import FitWarning, InputError
from vbjax.files import workbooks
from vbjax.files.confounds import read_confounds
from vbjax.files.events import read_events, timing_rows
from vbjax.files.tables import read_array, read_table

pytestmark = [pytest.mark.quick, pytest.mark.filterwarnings("ignore::vbjax.FitWarning")]


def workbook(path, **sheets):
    book = Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def cell(*entries):
    array = np.empty(len(entries), object)
    for i, entry in enumerate(entries):
        array[i] = entry
    return array


def test_a_workbook_gives_the_values_of_its_frame(tmp_path):
    frame = pd.DataFrame({"id": ["01", "02"], "x": [1.125, np.nan], "note": ["1,5", "b"]})
    frame.to_excel(tmp_path / "t.xlsx", startrow=2, startcol=1)
    table = read_table(tmp_path / "t.xlsx")
    assert table.names == list(frame)
    assert table.text(0) == ["01", "02"]
    assert_array_equal(table.numbers(1), frame.x)


def test_sheets(tmp_path):
    path = workbook(tmp_path / "t.xlsx", one=[[1, 2]], two=[[3, 4]])
    with pytest.warns(FitWarning, match="read the sheet 'one', and not 'two'"):
        assert read_array(path).tolist() == [1, 2]
    assert read_array(f"{path}#two").tolist() == [3, 4]
    with pytest.raises(InputError, match="Unknown sheet 'three'"):
        read_array(f"{path}#three")


def test_formulas_give_their_stored_results(tmp_path):
    path = workbook(tmp_path / "t.xlsx", one=[["a"], [2], ["=A2*3"]])
    with pytest.raises(InputError, match="cell A3: the formula has no stored result"):
        read_array(path)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "run.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, re.sub(rb"<v ?/>|<v></v>", b"<v>6</v>", old.read(name)))
    assert read_array(tmp_path / "run.xlsx").tolist() == [2, 6]


def test_a_date_is_no_number(tmp_path):
    path = workbook(tmp_path / "t.xlsx", one=[["a"], [datetime.date(2024, 5, 1)], [2]])
    with pytest.raises(InputError, match=r"line 2.*is a date"):
        read_array(path)


@pytest.mark.parametrize(
    ("limit", "message"), [("MAX_UNPACKED_BYTES", "unpacks to more"), ("MAX_CELLS", "cells")]
)
def test_a_workbook_cannot_fill_the_memory(tmp_path, monkeypatch, limit, message):
    monkeypatch.setattr(workbooks, limit, 50)
    with pytest.raises(InputError, match=message):
        read_table(workbook(tmp_path / "t.xlsx", one=[[1], [*[None] * 60, 2]]))


def test_other_formats_are_refused_as_what_they_are(tmp_path):
    with zipfile.ZipFile(tmp_path / "ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
    (tmp_path / "xls").write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600))
    (tmp_path / "v7.3").write_bytes(b"MATLAB 7.3 MAT-file" + bytes(600))
    for name in "ods", "xls", "v7.3":
        with pytest.raises(InputError, match=f"{name} is .*{name}"):
            read_events(tmp_path / name)


@pytest.mark.parametrize("orth", [True, False])
def test_spm_conditions(tmp_path, orth):
    onsets = np.array([6.0, 30, 90, 120, 150])
    rt = np.array([0.5, 0.9, 0.4, 1.5, 0.7])
    pmod = np.array(
        [([], [], []), (cell("rt"), cell(rt), cell(2))],
        [("name", object), ("param", object), ("poly", object)],
    )
    variables = {
        "names": cell("z", "go", "never"),
        "onsets": cell(12, onsets[:, None], []),
        "durations": cell(0, 2, 0),
        "tmod": cell(0, 1),
        "orth": cell([], orth),
        "pmod": pmod,
    }
    savemat(tmp_path / "c.mat", variables)
    with pytest.warns(FitWarning, match="read as seconds"):
        found = read_events(tmp_path / "c.mat")
    assert list(found) == ["z", "go", "go_x_time", "go_x_rt", "go_x_rt_order2"]
    assert_allclose(found["z"], [[12], [0], [1]])
    assert_allclose(found["go"][:2], [onsets, [2] * 5])
    expected = np.column_stack([np.ones(5), onsets / 60, rt, rt**2])
    if orth:
        q, r = np.linalg.qr(expected)
        expected = q * np.diag(r)
    assert_allclose([events.heights for events in list(found.values())[1:]], expected.T)


@pytest.mark.parametrize("name", [{}, csc_array([[1.0]])], ids=["struct", "sparse"])
def test_matlab_names_must_be_text(tmp_path, name):
    savemat(tmp_path / "r.mat", {"R": np.ones((3, 2)), "names": cell("x", name)})
    with pytest.raises(InputError, match="names is not text"):
        read_table(tmp_path / "r.mat")


def test_spm_regressors(tmp_path):
    R = np.array([[1.125, 2], [3, 4], [5, 6]])
    savemat(tmp_path / "r.mat", {"R": R, "names": cell("x", "y")})
    found = read_confounds(tmp_path / "r.mat", 3)
    assert list(found) == ["x", "y"]
    assert_array_equal(list(found.values()), R.T)
    with pytest.raises(InputError, match="without 'onsets', 'durations'"):
        read_events(tmp_path / "r.mat")


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("a.1D", "15 55 95\n", [[15, 55, 95], [0, 0, 0], [1, 1, 1]]),
        ("a.txt", "15 55 95 *\n", [[15, 55, 95], [0, 0, 0], [1, 1, 1]]),
        ("a.1D", "15\n55\n", [[15, 55], [0, 0], [1, 1]]),
        ("a.txt", "55*2:20 15*-1:5 # two blocks\n", [[15, 55], [5, 20], [-1, 2]]),
        ("a.1D", "15 20 1\n", [[15], [20], [1]]),
        ("a.txt", "15 20 3\n55 20 2\n", [[15, 55], [20, 20], [3, 2]]),
    ],
)
def test_afni_timing_or_fsl_columns(tmp_path, name, text, expected):
    (tmp_path / name).write_text(text)
    assert_array_equal(read_events(tmp_path / name)["a"], expected)


def test_a_timing_file_has_a_row_for_each_run(tmp_path):
    (tmp_path / "a.1D").write_text("5*1 9*3\n*\n-1*0 7*2\n")
    rows = timing_rows(f"go={tmp_path / 'a.1D'}", 3)
    first, second, third = (read_events(row, None, ["amplitude"]) for row in rows)
    assert_array_equal(first["go"], [[5, 9], [0, 0], [1, 1]])
    assert_array_equal(first["go_x_amplitude"].heights, [-1, 1])
    assert not second
    assert third["go"].onsets.tolist() == [7]


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.txt", "15 55 95\n", "AFNI.*or FSL"),
        ("a.1D", "55 20 2\n", "AFNI.*or FSL"),
        ("a.1D", "1 5 9\n2 6 8\n", "2 rows for 1 runs"),
        ("a.1D", "0\n1\n1\n0\n", "not onsets"),
        ("a.1D", "5:2 x\n", "line 1: 'x' is no event"),
        ("a.1D", "5*1,2\n", "--modulators amplitude1 amplitude2"),
    ],
)
def test_unclear_timing_is_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=message):
        read_events(tmp_path / name)
