import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from vbjax import FitWarning, InputError
from vbjax.files.tables import read_array, read_table

pytestmark = pytest.mark.quick

ROWS = [
    ["onset", "trial type", "size"],
    ["0.5", "café", "-1.25"],
    ["12", "b", "n/a"],
    ["20.75", "b", "3e-2"],
]


@given(
    delimiter=st.sampled_from(["\t", ";", ",", ", "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Run one"], ["Run one", "", ""], ["# made by hand"]]),
    case=st.sampled_from([str, str.upper, " {} ".format]),
    flags=st.sets(st.sampled_from(["comma", "quote", "trailing", "gzip", "index"])),
)
def test_however_a_table_is_saved(
    tmp_path_factory, delimiter, encoding, newline, title, case, flags
):
    rows = [list(map(case, ROWS[0])), *ROWS[1:]]
    if "comma" in flags and ("," not in delimiter or "quote" in flags):
        rows = [[cell.replace(".", ",") for cell in row] for row in rows]
    if "index" in flags:
        rows = [[str(i - 1) if i else "", *row] for i, row in enumerate(rows)]
    if "quote" in flags:
        rows = [[f'"{cell}"' for cell in row] for row in rows]
    lines = [delimiter.join(row + [""] * ("trailing" in flags)) for row in [title, *rows]]
    raw = (newline.join(lines) + newline).encode(encoding)
    path = tmp_path_factory.mktemp("table") / "table.txt"
    path.write_bytes(gzip.compress(raw) if "gzip" in flags else raw)
    table = read_table(path)
    assert len(table.names) == 3
    assert_array_equal(table.numbers(table.index("onset")), [0.5, 12, 20.75])
    assert_array_equal(table.numbers(table.index("size")), [-1.25, np.nan, 0.03])
    assert table.text(table.index("trial_type")) == ["café", "b", "b"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 1000 2000\n", [0, 1000, 2000]),
        ("0,1000,2000", [0, 1000, 2000]),
        ("0\n1000\n\n2000\n", [0, 1000, 2000]),
        ("b\n0,5\n1,5\n", [0.5, 1.5]),
        ("Echo times\n1.5\n2.5\n", [1.5, 2.5]),
        ("0,5 1,25 \u22122\n", [0.5, 1.25, -2]),
        ("  1.0e+00  -2\n  3   4  \n", [[1, -2], [3, 4]]),
        ("/NumWaves 2\n/Matrix\n1\t2\t\n3\t4\t\n", [[1, 2], [3, 4]]),
        ("sep=;\n1;2\n3;4\n", [[1, 2], [3, 4]]),
        ("7", [7]),
    ],
)
def test_arrays(tmp_path, text, expected):
    (tmp_path / "a").write_text(text, "utf-8")
    assert_array_equal(read_array(tmp_path / "a"), expected)


@pytest.mark.parametrize(
    ("raw", "message"),
    [
        (b"", "no table"),
        (b"a\tb\n", "no rows"),
        (b"1,5\n2,5\n", "decimal commas, or two columns"),
        (b"a\tb\n500\t1\n1,000\t2\n", "line 3.*thousands"),
        (b"1 2\n3 4\n5\n6 7\n", "line 3: 1 cells"),
        (b"a b\n1 2\n3 x\n", "line 3, column 'b': 'x' is not a number"),
        (b"1\n2\nx\n", "line 3"),
        (b"PK\x03\x04\x00\x00", "damaged workbook"),
        (b"a\x00\x00\x00\x01", "not text"),
        (gzip.compress(b"1 2 3", mtime=0)[:-6], "truncated"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, raw, message):
    (tmp_path / "a").write_bytes(raw)
    with pytest.raises(InputError, match=message):
        read_array(tmp_path / "a")


def test_a_legacy_code_page_is_read_with_a_warning(tmp_path):
    (tmp_path / "a").write_text("größe\tb\n1\t2\n", "cp1252")
    with pytest.warns(FitWarning, match="Windows-1252"):
        assert read_table(tmp_path / "a").names == ["größe", "b"]


@pytest.mark.parametrize("number", ["1,511.5", "1.511,5", "1\xa0511,5", "1'511.5"])
def test_thousands_beside_a_decimal_mark_and_a_cell_of_two_lines(tmp_path, number):
    (tmp_path / "t").write_text(f'csf\tnote\n{number}\t"two\nlines"\n3\t5" disk\n', "utf-8")
    table = read_table(tmp_path / "t")
    assert table.numbers(0).tolist() == [1511.5, 3]
    assert table.text(1) == ["two lines", '5" disk']
    assert [row.line for row in table.rows] == [2, 4]
