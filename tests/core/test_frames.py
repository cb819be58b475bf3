import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import vbjax as vb
from vbjax.core.data_tree import take_apart
from vbjax.core.validation import as_array
from vbjax.energy.problem import trace_energy

FRAME = pd.DataFrame(
    {
        "x": [0.5, 1.5, 4.0],
        "n": [2, 0, 1],
        "seen": [True, False, True],
        "arm": ["b", "a", "b"],
        "level": pd.Categorical(["low", "high", "low"], ["low", "high"]),
        "gap": pd.array([1, None, 3], "Int64"),
        "when": pd.date_range("2020-01-01", periods=3),
    }
)
NUMBERS = FRAME[["x", "n"]]
W = np.array([1.0, 10.0, 100.0])


def evaluate(use, data):
    """The sum of `use(data)`, as a fit computes it."""
    skeleton, leaves = take_apart(data, None, "data", "")
    arrays = [as_array(leaf.value, leaf.name) for leaf in leaves]
    params = {"w": np.ones(())}
    with jax.enable_x64(True):
        function, constants = trace_energy(lambda p, d: jnp.sum(use(d)), params, skeleton, arrays)
        return float(function(constants, params, arrays))


@pytest.mark.parametrize(
    ("use", "data"),
    [
        (lambda d: d["x"] * d.n * W, FRAME),
        (lambda d: ~d["seen"] * W, FRAME),
        (lambda d: (d["arm"] == "b") * W + (d.arm != "b") + d.level.isin(["high"]), FRAME),
        (lambda d: d["level"].cat.codes * W, FRAME),
        (lambda d: d[["n", "x"]] @ W[:2] / len(d), FRAME),
        (lambda d: d.values @ W[:2], NUMBERS),
        (lambda X: X @ W[:2], NUMBERS),
        (lambda d: d["X"] @ W[:2] * d["rest"]["x"], {"X": NUMBERS, "rest": NUMBERS}),
        (lambda d: (d["arm"] == "a") * d["x"], dict(FRAME[["arm", "x"]])),
        (lambda d: d["x"] * d["n"], FRAME.iloc[0]),
        (lambda d: d["n"] - d["x"], NUMBERS.iloc[0]),
        (lambda row: row @ W[:2], NUMBERS.iloc[0]),
        (
            lambda d: d["x"] * (d["arm"] == "b"),
            np.array([(1.5, "a"), (4, "b")], [("x", "f4"), ("arm", "U1")]),
        ),
    ],
)
def test_a_function_sees_what_it_would_see_in_pandas(use, data):
    assert evaluate(use, data) == pytest.approx(np.sum(use(data)))


@pytest.mark.quick
def test_columns_keep_their_types():
    assert evaluate(lambda d: jnp.asarray(W)[d["n"]] * d["x"], FRAME) == 50 + 1.5 + 40
    assert evaluate(lambda d: jnp.isnan(d["gap"]) * W, FRAME) == 10
    assert evaluate(lambda d: jax.vmap(lambda row: row["x"] * row["n"])(d), FRAME) == 5
    assert evaluate(lambda X: X[:, 1], NUMBERS.astype(str)) == 3


@pytest.mark.quick
@pytest.mark.parametrize(
    ("use", "data", "message"),
    [
        (lambda d: d["xx"], NUMBERS, "Unknown column 'xx'"),
        (lambda d: d["x"], FRAME[["x", "x"]], "Several columns"),
        (lambda d: d["when"], FRAME, "dates"),
        (lambda d: jnp.asarray(W)[d["arm"]], FRAME, "cat.codes"),
        (lambda d: d["x"] * d["arm"], FRAME, "cat.codes"),
        (lambda d: d @ W[:2], FRAME[["x", "arm"]], "text"),
        (lambda d: d.g.cat.codes, pd.DataFrame({"g": ["a", None]}), "missing labels"),
        (lambda d: jnp.asarray(W)[d["gap"]], FRAME, "indexes with floats"),
        (lambda d: np.exp(d["x"]), NUMBERS, "jnp.exp"),
    ],
)
def test_a_column_that_cannot_be_used_is_named(use, data, message):
    with pytest.raises(vb.InputError, match=message):
        evaluate(use, data)


def test_each_row_of_a_frame_is_an_item():
    fits = vb.fit_batch(
        lambda p, d: -((p["m"] - d["x"] * (d["arm"] == "b")) ** 2), lambda d: {"m": d.n}, FRAME
    )
    np.testing.assert_allclose(fits.mean["m"], [0.5, 0, 4], atol=1e-4)


def test_masked_values_never_reach_the_energy():
    counts = np.ma.masked_equal([[1, 3], [2, 99]], 99)
    for data in (counts, list(counts), {"y": counts}):
        assert evaluate(lambda d: jnp.nansum(jax.tree.leaves(d)[0]), data) == 6
    fits = vb.fit_batch(lambda p, y: -jnp.sum((y - p["m"]) ** 2), {"m": 0.0}, counts, chunk_size=1)
    assert fits.converged.tolist() == [True, False]


def test_a_prediction_uses_the_codes_of_the_fit(tmp_path):
    frame = pd.DataFrame({"group": ["a", "b"] * 4, "y": [1.0, 5.0] * 4})
    model = vb.Model(
        lambda p, d: p["level"][d.group.cat.codes],
        {"level": vb.Normal(np.zeros(2), 1e4)},
        vb.Normal(0, 1),
    )
    model.fit(frame.y, frame).save(tmp_path / "fit.npz")
    fit = vb.load(tmp_path / "fit.npz")
    np.testing.assert_allclose(model.predict(fit, frame[frame.group == "b"]).mean, 5, rtol=1e-6)
    with pytest.raises(vb.InputError, match="out of range"):
        model.predict(fit, pd.DataFrame({"group": ["b", "c"]}))
    with pytest.warns(vb.FitWarning, match="different orders"):
        model.fit(frame.y.sort_values(), frame)
