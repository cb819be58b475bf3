"""A fit is of the function as it is now, and compiles only what is new."""

import gc
import re
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.backend import get_backend
from numpy.testing import assert_allclose

import vbjax as vb
from vbjax.core import runtime
from vbjax.core.data_tree import take_apart
from vbjax.tracing.jit import compiled
from vbjax.tracing.trace import trace

NO_DATA = take_apart(None, None, "", "")[0]


def traced(function):
    with runtime.precision():
        return trace(lambda p: function(p["x"]), {"x": np.ones(())}, NO_DATA, [], "energy")


def scaled_by(gain):
    """Ways to compute gain() * x, whose helpers stay the same objects."""

    def scale(x):
        return jnp.sum(gain() * x)

    def step(x, _):
        return scale(x), None

    def turn(_, x):
        return scale(x)

    def carry(pair):
        return pair[0] + 1, scale(pair[1])

    jitted = jax.jit(scale)
    ruled = jax.custom_jvp(scale)
    ruled.defjvp(lambda x, dx: (ruled(x[0]), jitted(dx[0])))
    return {
        "plain": scale,
        "jit": jitted,
        "inlined jit": jax.jit(scale, inline=True),
        "scan": lambda x: jax.lax.scan(step, x, length=1)[0],
        "fori": lambda x: jax.lax.fori_loop(0, 1, turn, x),
        "while": lambda x: jax.lax.while_loop(lambda pair: pair[0] < 1, carry, (0, x))[1],
        "cond": lambda x: jax.lax.cond(x > 0, scale, jnp.abs, x),
        "checkpoint": jax.checkpoint(scale),
        "jit in a scan": lambda x: jax.lax.map(jitted, x[None])[0],
        "custom_jvp": ruled,
    }


@pytest.mark.parametrize("kind", [float, lambda gain: np.array([gain])], ids=["number", "array"])
@pytest.mark.parametrize("way", scaled_by(None))
def test_an_edit_is_seen_through_every_helper(way, kind):
    settings = types.SimpleNamespace(gain=kind(2))
    function = scaled_by(lambda: settings.gain)[way]
    before, _ = traced(function)
    assert traced(function)[0] == before
    settings.gain = kind(3)
    after, constants = traced(function)
    with runtime.precision():
        program = before if before == after else after  # as a kept compilation would be used
        assert_allclose(jax.jvp(lambda x: program(constants, {"x": x}, []), (1.0,), (1.0,)), 3)


@pytest.mark.quick
@pytest.mark.parametrize("reverse", [False, True])
def test_an_edit_of_a_derivative_alone_is_another_program(reverse):
    slope = 1.0
    if reverse:
        function = jax.custom_vjp(lambda x: x)
        function.defvjp(lambda x: (function(x), None), lambda _, back: (slope * back,))
    else:
        function = jax.custom_jvp(lambda x: x)
        function.defjvp(lambda x, dx: (function(x[0]), slope * dx[0]))
    before, _ = traced(function)
    assert traced(function)[0] == before
    slope = 2.0
    assert traced(function)[0] != before


@pytest.mark.quick
def test_callbacks_count_by_their_code_and_what_they_refer_to_now():
    def calling(callback):
        return traced(lambda x: jax.pure_callback(callback, x, x))[0]

    def times(factor):
        return lambda x: factor * x

    first = times(2)
    program = calling(first)
    assert program == calling(times(2))
    assert program != calling(times(3))
    assert program != calling(np.cos)
    first.__closure__[0].cell_contents = 5
    assert program != calling(times(2))


@pytest.mark.quick
def test_the_text_of_a_wave_keeps_the_names_that_saved_fits_have_hashed():
    text = traced(jnp.tan)[0].text
    assert re.findall(r"(?:name|jvp)=(\S+)", text) == ["_sin", "<lambda>", "_cos", "<lambda>"]


@given(st.floats(), st.floats())
def test_programs_are_equal_when_their_numbers_are(a, b):
    same = np.float64(a).tobytes() == np.float64(b).tobytes()
    assert (traced(lambda x: x * a)[0] == traced(lambda x: x * b)[0]) == same


def test_subjects_share_one_compilation_and_none_is_kept_alive(compilations):
    def fit(y):
        return vb.fit(lambda p: -jnp.sum(jnp.sin(y - p["m"]) ** 2), {"m": 0.0}).mean["m"]

    for subject in range(3):
        compilations.clear()
        y = np.full(5, subject / 4)
        assert_allclose(fit(y), subject / 4, atol=1e-5)
        assert not subject or not compilations
        alive = weakref.ref(y)
        del y
        gc.collect()
        assert alive() is None


@pytest.mark.quick
def test_a_trace_does_not_keep_its_constants_alive():
    table = np.arange(3.0)
    program, constants = traced(lambda x: jnp.sum(x * table))
    alive = weakref.ref(constants.pop())
    gc.collect()
    assert alive() is None
    with runtime.precision():
        assert program([2 * table], {"x": 1.0}, []) == 6


def test_an_optimiser_counts_by_what_it_computes(compilations):
    def fit(rate):
        optimizer = optax.sgd(rate)
        with pytest.warns(vb.FitWarning):
            found = vb.fit_online(
                lambda p, y: -((y - p["m"]) ** 2) / 2, {"m": 0.0}, [4.0], optimizer=optimizer
            )
        return found.mean["m"]

    assert_allclose([fit(0.5), fit(0.25)], [2, 1])
    compilations.clear()
    assert_allclose(fit(0.5), 2)
    assert not compilations


def test_old_compilations_are_freed(monkeypatch):
    monkeypatch.setattr(runtime, "MOST_COMPILATIONS", 3)
    counts = []
    for size in range(1, 10):
        assert compiled(jnp.sum)(np.ones(size)) == size
        if size % 3 == 0:
            gc.collect()
            counts.append(len(get_backend().live_executables()))
    assert counts[-1] <= counts[0]


@pytest.mark.parametrize("users_first", [True, False])
def test_a_jitted_helper_keeps_each_callers_precision(users_first):
    times = np.arange(1, 4) / 7
    helper = jax.jit(lambda x: jnp.sum(x * times))
    if users_first:
        helper(1.0)
    program, constants = traced(helper)
    with runtime.precision():
        assert_allclose(program(constants, {"x": 1.0}, []), times.sum(), rtol=1e-15)
    assert helper(1.0).dtype == np.float32
    assert_allclose(jax.grad(helper)(1.0), times.sum(), rtol=1e-6)


def test_products_keep_their_digits_under_a_float32_jit():
    def fit(X):
        return vb.fit(lambda p: -jnp.sum((1 - X @ p["b"]) ** 2), {"b": np.zeros(2)}).mean

    text = jax.jit(fit).trace(np.ones((5, 2), "f4")).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)
