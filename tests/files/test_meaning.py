"""Nothing in a table is dropped, guessed or retyped in silence."""

import contextlib
import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from vbjax import FitWarning, InputError
from vbjax.files import text as text_files
from vbjax.files.confounds import read_confounds
from vbjax.files.events import read_events
from vbjax.files.tables import as_table, read_array, read_table

pytestmark = pytest.mark.quick


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table").write_text(text, "utf-8")
        return tmp_path / "table"

    return save


@pytest.mark.parametrize("index", [[0, 1, 2], [0.0, 2.5, 5.0], [7, 2, 4], ["s1", "s2", "s3"]])
@pytest.mark.parametrize("columns", [["a", "b"], [0, 1], ["a"]])
def test_the_index_of_a_data_frame_is_no_column(saved, index, columns):
    values = np.array([[0.5, 1], [-2, 3], [1, 0]])[:, : len(columns)]
    path = saved(pd.DataFrame(values, index, columns).to_csv())
    for source in path, pd.read_csv(path):
        with pytest.warns(FitWarning, match="index of the rows"):
            table = as_table(source, "design")
        assert table.names == list(map(str, columns))
        assert table.row_names == list(map(str, index))
        assert_array_equal(table.matrix(), values)


@pytest.mark.parametrize(
    "text",
    [
        '"a" "b"\n"2" 0.5 1\n"7" 3 4\n',
        '"a","b"\n"x",0.5,1\n"y",3,4\n',
        "a\tb\n1\t0.5\t1\n2\t3\t4\n",
        "a b\nsub-01 0.5 1\nsub-02 3 4\n",
    ],
)
def test_row_names_under_a_header_that_is_one_short(saved, text):
    with pytest.warns(FitWarning, match="index of the rows"):
        assert_array_equal(read_array(saved(text)), [[0.5, 1], [3, 4]])


def test_unnamed_measurements_are_kept(saved):
    with pytest.warns(FitWarning, match="kept as 'column1'"):
        assert read_array(saved(",b\n0.5,1\n-1,2\n0.2,3\n")).shape == (3, 2)


@pytest.mark.filterwarnings("ignore:.*marks of thousands")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a\tb\n24.5\t1,450\n3\t980\n", [1450, 980]),
        ("a\tb\n24,5\t1,450\n3\t980\n", [1.45, 980]),
        ("a;b\n24;1,450\n3;1,520\n", [1.45, 1.52]),
        ("a\tb\n2\t1,450\n3\t1,520,000\n", [1450, 1520000]),
        ("a\tb\n2\t1,450\n3\t1,520.5\n", [1450, 1520.5]),
        ("a;b\n2;1.450\n3;1.520,5\n", [1450, 1520.5]),
        ("a\tb\n2\t1 450\n3\t1'520\n", [1450, 1520]),
        ("a\tb\n2\t1.450\n3\t980\n", [1.45, 980]),
    ],
)
def test_the_other_cells_tell_thousands_from_decimals(saved, text, expected):
    assert read_table(saved(text)).numbers(1).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a\tb\n2\t1,450\n3\t1,520\n", "line 2.*thousands comma"),
        ("a;b\n2,5;1.450\n3;980\n", "line 2.*thousands point"),
        ("id,age\ns1,24,5\ns2,31,5\n", "line 2: 3 cells"),
        *((f"b\n{bad}\n5\n7\n", "line 2.*not a number") for bad in ("#DIV/0!", "5OO", "abc", "-")),
        ("b value\n500ms\n5\n7\n", "line 2.*not a number"),
        ("#REF!\n5\n7\n", "line 1.*not a number"),
        ("abc 0.5 2\n1 2 3\n", "line 1.*not a number"),
        ("0 1000 abc\n", "line 1.*not a number"),
    ],
)
def test_refusals(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_array(saved(text))


@pytest.mark.parametrize(
    ("text", "read", "message"),
    [
        ("Echo times\nte\n1\n2\n", read_array, "'Echo times' above line 2"),
        ('Report\n""\nte\n1\n2\n', read_array, "'Report' above line 3"),
        ("id,b\nx,1\ny,2\nTotal,3\n", read_table, "line 4.*row of totals"),
        ("b\n1\n2\n\n4\n", read_array, "lines with no number"),
        ("5ms\n7\n9\n", read_array, "read as a header"),
        ("0,1,2\n0.5,1,2\n1.5,1,2\n", read_array, "numbers the columns"),
        ("a\tb\n24.5\t1,450\n", read_array, "marks of thousands"),
        ("id\tb\nx\t1\n#2\t1\ny\t1\n", read_table, "start with #, the first at line 3"),
        ("onset,duration\n1,20\n40,n/a\n", read_events, "no duration, the first at line 3"),
        ("onset,dur\n1,20\n", read_events, "no column 'duration'"),
        ("onset,duration,trial_type\n1,0,go left\n2,0,Go  left\n", read_events, "spelling"),
        ("onset,duration,trial_type\n1,0,01\n2,0,1\n", read_events, "spelling"),
        ("onset,duration,trial_type\n1,0,1.10\n", read_events, "'1.10' were read as '1.1'"),
        ("0 0 0\n", read_events, "heights are all zero"),
    ],
)
def test_guesses_are_told(saved, text, read, message):
    with pytest.warns(FitWarning, match=message):
        read(saved(text))


def test_labels_stay_as_typed(saved):
    labels = ["01", "1e3", "NA", "None", "null"]
    frame = pd.DataFrame({"onset": range(6), "duration": 1, "trial_type": [*labels, None]})
    for source in frame, saved(frame.to_csv(index=False, na_rep="n/a")):
        with pytest.warns(FitWarning) as told:
            assert list(read_events(source)) == labels
        assert any("left out 1 of 6" in str(note.message) for note in told)


def test_a_gzipped_table_cannot_fill_the_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(text_files, "MAX_UNPACKED_BYTES", 1000)
    (tmp_path / "t").write_bytes(gzip.compress(b"1\n" * 501))
    with pytest.raises(InputError, match="unpacks to more"):
        read_table(tmp_path / "t")


PIECES = [
    *'\t\t\n\n\n,,; "|#*:.-\r\0\xa0²',
    *("0", "1", "15", "1,450", "2.5", "1e999", "n/a", "NA", "a", "#REF!", "Unnamed: 0"),
    *("onset", "duration", "trial_type", "modulation", "/Matrix", "sep=;"),
]


@pytest.mark.filterwarnings("ignore::vbjax.FitWarning")
@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    start=st.sampled_from([b"", b"", b"onset,duration\n", b"\xff\xfe", b"MATLAB 5.0 MAT-file"]),
    rest=st.lists(st.sampled_from(PIECES), max_size=30).map("".join).map(str.encode) | st.binary(),
    name=st.sampled_from(["fuzz.tsv", "fuzz.1D"]),
)
def test_only_input_errors_come_out(tmp_path_factory, start, rest, name):
    path = tmp_path_factory.getbasetemp() / name
    path.write_bytes(start + rest)
    for read in read_array, read_events, lambda path: read_confounds(path, 3):
        with contextlib.suppress(InputError):
            read(path)


@pytest.mark.parametrize("names", [["#", "age"], ["none", "error"], ["0back", "2back"]])
def test_odd_names_make_a_header(saved, names):
    assert read_table(saved(",".join(names) + "\n1,20\n2,30\n")).names == names


def test_dummy_columns_of_pandas(saved):
    path = saved(pd.get_dummies(["a", "b", "a"]).to_csv(index=False))
    with pytest.warns(FitWarning, match="read as 1 and 0"):
        assert read_array(path).tolist() == [[1, 0], [0, 1], [1, 0]]
