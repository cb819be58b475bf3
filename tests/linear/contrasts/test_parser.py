from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import vbjax as vb
from vbjax.linear.contrasts.parser import parse_contrast
from vbjax.linear.contrasts.weights import as_weights

NAMES = ["a", "NA", "null", "01", "2", "-1", "a b", "é"]
PIECES = [*NAMES, *"+-*/();'`. ", "0", "1e308", "1e-320", "1e999", "9" * 400, "nan", "\0", "٣"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("NA - null", {"NA": 1, "null": -1}),
        ("01 - 2", {"01": 1, "2": -1}),
        ("01 * 2", {"01": 2}),
        ("2 * 0.5", {"2": 0.5}),
        ("1/2 * 01 + 1/2 * a", {"01": 0.5, "a": 0.5}),
        ("1 - 02", {"01": 1, "2": -1}),
        ("a - -1", {"a": 1, "-1": -1}),
        ("e\u0301 \u2212 a b", {"é": 1, "a b": -1}),
    ],
)
@pytest.mark.quick
def test_names_that_look_like_something_else(text, expected):
    assert_allclose(parse_contrast(text, NAMES), [[expected.get(name, 0) for name in NAMES]])


@pytest.mark.quick
def test_numbers_that_are_spelt_differently_stay_apart():
    assert_allclose(parse_contrast("01 - 1", ["1", "01"]), [[-1, 1]])
    with pytest.raises(vb.InputError, match="several columns"):
        parse_contrast("001", ["1", "01"])


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(-9, 9), st.sampled_from(NAMES)), min_size=1))
def test_a_written_sum_is_read_back(terms):
    text = " ".join(f"{'-' if w < 0 else '+'} {abs(w)} * {name}" for w, name in terms)
    expected = [sum(w for w, name in terms if name == column) for column in NAMES]
    assert_allclose(parse_contrast(text, NAMES), [expected])


@pytest.mark.filterwarnings("error")
@settings(max_examples=300)
@given(st.lists(st.sampled_from(PIECES), max_size=9).map("".join))
def test_any_text_gives_weights_or_an_input_error(text):
    with suppress(vb.InputError):
        rows = as_weights(text, np.eye(len(NAMES)), NAMES)
        assert np.isfinite(rows.weights).all()
        assert len(rows.independent)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "text",
    [
        "(" * 10**5 + "a" + ")" * 10**5,
        "-" * 10**5 + "a",
        "1" * 10**5 + "x",
        "9" * 10**5 + " * a",
        "a" + " " * 10**5 + "x",
        "'" + "a" * 10**5,
        "a + " * 10**4,
        "1e308 * a",
        "1e-320 * a",
        "1e999 * a - 1e999 * a",
    ],
    ids=lambda text: text[:8],
)
def test_extreme_text_gets_a_short_refusal(text):
    with pytest.raises(vb.InputError) as refusal:
        as_weights(text, np.eye(len(NAMES)), NAMES)
    assert len(str(refusal.value)) < 500
