"""Arrays taken apart, and sums gathered, against the program that was traced."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend import core
from jax.scipy.stats import norm

from vbjax.core.small_axes import with_small_axes
from vbjax.tracing.compiling import compile_for_cpu
from vbjax.tracing.equations import equations
from vbjax.tracing.rewrites.editing import rewritten
from vbjax.tracing.rewrites.repeats import without_repeats
from vbjax.tracing.rewrites.scalars import reader, sums

SIZE = 3
SAMPLES = 11
T = np.linspace(0.1, 2, SAMPLES)
SEEDS = st.integers(0, 2**32 - 1)

# Each step takes the parameters and a curve, and gives new ones of the same shapes.
STEPS = {
    "exp": lambda p, g: (p, jnp.exp(-(p[0] ** 2) * T) + g),
    "log": lambda p, g: (p, jnp.log(1 + g * g) * p[1]),
    "waves": lambda p, g: (jnp.sin(p), jnp.cos(p[2] * g) + jnp.sin(g)),
    "power": lambda p, g: (p, (1.5 + jnp.tanh(g)) ** p[0] + (2 + g * g) ** -2),
    "logistic": lambda p, g: (p, jax.nn.sigmoid(g * p[1]) + jax.nn.softplus(p[2])),
    "reverse": lambda p, g: (p[::-1], g[::-1]),
    "roll": lambda p, g: (jnp.roll(p, 1), jnp.roll(g, 2)),
    "stack": lambda p, g: (jnp.stack([p[1], g[3], p[0] * p[2]]), g),
    "join": lambda p, g: (jnp.concatenate([p[1:], g[:1]]), jnp.concatenate([g[SIZE:], p])),
    "pad": lambda p, g: (jnp.pad(p[::2], (1, 0), constant_values=0.5), jnp.pad(g[1:], (0, 1))),
    "set": lambda p, g: (p.at[1].set(g.mean()), g.at[2].add(p[0])),
    "gather": lambda p, g: (p[np.array([2, 2, 0])], g * p[np.arange(SAMPLES) % SIZE]),
    "outer": lambda p, g: (jnp.tanh(jnp.outer(p, g) @ T), g),
    "design": lambda p, g: (p, g + np.vander(T, SIZE) @ p / 4),
    "matrix": lambda p, g: (jnp.tanh(jnp.outer(p, p[::-1]).T @ p), g),
    "basis": lambda p, g: (p, (jnp.cos(T[:, None] * p) * p).sum(axis=1) + g),
    "where": lambda p, g: (jnp.where(p > 0, p, p * p), jnp.where(T > 1, g, p[0])),
    "extremes": lambda p, g: (p - p.max(), jnp.clip(g, -0.5, 0.7) + g.min()),
    "centre": lambda p, g: (jax.nn.softmax(p), (g - g.mean()) / (1 + g.std())),
    "cumulative": lambda p, g: (jnp.cumsum(p), jnp.cumsum(g) / SAMPLES),
    "split": lambda p, g: (jnp.concatenate(jnp.split(p, [1])[::-1]), g.reshape(1, -1, 1).ravel()),
    "count": lambda p, g: (p * jnp.arange(SIZE) + jnp.eye(SIZE)[1], g + jnp.arange(SAMPLES) / 9),
    "loop": lambda p, g: (jax.lax.fori_loop(0, 2, lambda i, x: jnp.sin(x) + x[i], p), g),
    "scan": lambda p, g: (p, jax.lax.scan(lambda x, u: (jnp.tanh(p[0] * x + u),) * 2, p[1], g)[1]),
    "branch": lambda p, g: jax.lax.cond(p[0] > 0, lambda: (p, g * p[1]), lambda: (-p, g + 1)),
    "density": lambda p, g: (p, norm.logpdf(g, p[0], 2 + jnp.sin(p[1])) / 3),
    "held": lambda p, g: (p * jax.lax.stop_gradient(p), g),
    "single": lambda p, g: (p + (p > 0).sum(), g * (T > 1).astype(jnp.float32)),
}


def derivatives_of(names):
    def energy(p, y):
        curve = y
        for name in names:
            p, curve = STEPS[name](p, curve)
        error = y - curve
        return -error @ error * jnp.exp(jnp.tanh(p[0])) - jnp.sum(p**2)

    return lambda p, y: (energy(p, y), jax.grad(energy)(p, y), jax.hessian(energy)(p, y))


def inputs(seed):
    rng = np.random.default_rng(seed)
    return rng.normal(size=SIZE), rng.normal(size=SAMPLES)


def assert_equal(found, expected):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert ours.dtype == theirs.dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-11 * np.abs(theirs).max())


def taken_apart(function, *arguments):
    program = jax.make_jaxpr(with_small_axes(function, SIZE))(*arguments)
    return rewritten(program, reader.rule)


@pytest.fixture(autouse=True)
def _in_double():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", STEPS)
def test_each_operation_keeps_its_value_and_derivatives(name):
    function = derivatives_of([name])
    program = without_repeats(taken_apart(function, *inputs(0)))
    ours = jax.jit(core.jaxpr_as_fun(program))
    theirs = jax.jit(function)
    for seed in range(4):
        assert_equal(ours(*inputs(seed)), theirs(*inputs(seed)))


@settings(max_examples=10)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=3), SEEDS)
def test_a_random_program_is_the_same_as_one_function(names, seed):
    function = derivatives_of(names)
    marked = with_small_axes(function, SIZE)
    compiled = compile_for_cpu(marked, inputs(seed), serial=True, alone=False)
    assert compiled.is_one_function
    assert_equal(compiled(*inputs(seed)), jax.jit(function)(*inputs(seed)))


@pytest.mark.quick
def test_the_sums_of_a_hessian_are_taken_in_one_pass_and_no_matrix_is_left():
    def energy(p, y):
        error = y - p[0] * jnp.exp(p[1] * T) - p[2]
        return -error @ error

    found = list(equations(taken_apart(jax.hessian(energy), *inputs(0)).jaxpr))
    names = [equation.primitive.name for equation in found]
    assert names.count("reduce") == 1
    assert "dot_general" not in names
    assert max(out.aval.size for equation in found for out in equation.outvars) == SAMPLES


@pytest.mark.quick
def test_a_short_loop_is_written_out_and_leaves_no_call():
    def function(p):
        return jax.lax.fori_loop(0, 2, lambda i, x: x * p + x[i], p)

    p = np.arange(1.0, SIZE + 1)
    program = without_repeats(taken_apart(function, p))
    assert list(equations(program.jaxpr)) == program.jaxpr.eqns
    np.testing.assert_array_equal(core.jaxpr_as_fun(program)(p)[0], [7, 15, 35])


@pytest.mark.quick
def test_a_zero_that_the_user_wrote_passes_nan_on():
    program = taken_apart(lambda p: 0.0 * jnp.log(p), -np.ones(SIZE))
    assert np.isnan(core.jaxpr_as_fun(program)(-np.ones(SIZE))[0]).all()


def test_a_call_with_an_effect_is_not_lost():
    seen = []

    def function(p):
        jax.debug.callback(seen.append, p[0])
        return p + 1

    compiled = compile_for_cpu(
        with_small_axes(function, SIZE), [np.ones(SIZE)], serial=True, alone=False
    )
    assert_equal(compiled(np.ones(SIZE)), np.full(SIZE, 2.0))
    jax.effects_barrier()
    assert seen == [1]
    assert not compiled.thread_safe


@settings(max_examples=5)
@given(st.integers(1, 5), st.integers(1, 40), SEEDS)
def test_sums_together_are_the_sums_apart(count, length, seed):
    terms = np.random.default_rng(seed).normal(size=(count, length))
    np.testing.assert_allclose(sums.sum_together(*terms), terms.sum(axis=1), atol=1e-12)
