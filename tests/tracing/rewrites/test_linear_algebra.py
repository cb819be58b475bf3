"""Factorisations as loops, products in tiles and LAPACK in groups, against JAX's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.extend import core
from jax.scipy.stats import multivariate_normal

from vbjax.tracing.compiling import compile_for_cpu
from vbjax.tracing.equations import equations, has_primitive
from vbjax.tracing.rewrites import factorisations, lapack, products, sorts
from vbjax.tracing.rewrites.editing import rewritten

SEEDS = st.integers(0, 2**32 - 1)
ENERGIES = {
    "cholesky": lambda V, y: jnp.log(jnp.diag(jnp.linalg.cholesky(V))).sum(),
    "density": lambda V, y: multivariate_normal.logpdf(y, 0 * y, V),
    "solve": lambda V, y: y @ jnp.linalg.solve(V[::-1], y),
    "determinant": lambda V, y: jnp.linalg.slogdet(V[::-1])[1] + jnp.linalg.inv(V).sum(),
    "upper": lambda V, y: jax.scipy.linalg.cho_solve(jax.scipy.linalg.cho_factor(V), y) @ y,
}


@pytest.fixture(autouse=True)
def _in_double():
    with jax.enable_x64(True):
        yield


def positive_definite(rng, *shape):
    root = rng.normal(size=(*shape, shape[-1]))
    return root @ root.mT + np.eye(shape[-1])


@pytest.mark.parametrize("name", ENERGIES)
def test_an_energy_keeps_its_value_and_derivatives_without_lapack(name):
    def energy(p, Q, y):
        return ENERGIES[name](jnp.exp(p[0]) * Q[0] + jnp.exp(p[1]) * Q[1], y)

    def derivatives(*arguments):
        return [order(*arguments) for order in (energy, jax.grad(energy), jax.hessian(energy))]

    def arguments(seed):
        rng = np.random.default_rng(seed)
        return rng.normal(size=2), positive_definite(rng, 2, 5), rng.normal(size=5)

    program = rewritten(jax.make_jaxpr(derivatives)(*arguments(0)), factorisations.rule)
    assert not lapack.calls_lapack(program.jaxpr)
    ours = jax.jit(core.jaxpr_as_fun(program))
    theirs = jax.jit(derivatives)

    @given(SEEDS)
    def agree(seed):
        for found, expected in zip(ours(*arguments(seed)), theirs(*arguments(seed)), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)

    agree()


@settings(max_examples=5)
@given(st.integers(1, factorisations.MOST_ROWS), SEEDS)
def test_factors_equal_those_of_lapack(size, seed):
    rng = np.random.default_rng(seed)
    V = positive_definite(rng, 2, size)
    np.testing.assert_allclose(
        jax.jit(factorisations.cholesky)(V), np.linalg.cholesky(V), atol=1e-10
    )
    A = rng.normal(size=(size, size))
    factors, pivots, _ = jax.jit(factorisations.lu)(A)
    expected, expected_pivots = scipy.linalg.lu_factor(A)
    np.testing.assert_array_equal(pivots, expected_pivots)
    np.testing.assert_allclose(factors, expected, atol=1e-9)


@settings(max_examples=8)
@given(st.booleans(), st.booleans(), st.booleans(), st.booleans(), SEEDS)
def test_every_kind_of_triangular_solve(left_side, lower, transpose_a, unit_diagonal, seed):
    rng = np.random.default_rng(seed)
    a = positive_definite(rng, 2, 4)
    b = rng.normal(size=(2, 4, 4))
    kind = {"left_side": left_side, "lower": lower, "transpose_a": transpose_a}
    kind |= {"unit_diagonal": unit_diagonal, "conjugate_a": False}
    expected = jax.lax.linalg.triangular_solve(a, b, **kind)
    np.testing.assert_allclose(factorisations.triangular_solve(a, b, **kind), expected, atol=1e-10)


@pytest.mark.quick
def test_a_matrix_without_a_cholesky_factor_gives_nan_and_spares_its_neighbour():
    found = factorisations.cholesky(jnp.array([[[1.0, 2], [2, 1]], [[4.0, 0], [0, 9]]]))
    assert np.isnan(found[0]).all()
    np.testing.assert_allclose(found[1], np.diag([2, 3]))


@pytest.mark.quick
def test_every_pass_together_solves_a_system():
    def by_lu(A, B):
        return jax.scipy.linalg.lu_solve(jax.scipy.linalg.lu_factor(A), B)

    rng = np.random.default_rng(0)
    A = positive_definite(rng, 4)
    B = rng.normal(size=(4, products.WIDE + 1))
    solve = compile_for_cpu(by_lu, [A, B], serial=True, alone=False)
    assert solve.is_one_function
    np.testing.assert_allclose(solve(A, B), np.linalg.solve(A, B), atol=1e-12)


def test_a_large_matrix_keeps_lapack():
    program = jax.make_jaxpr(jnp.linalg.cholesky)(np.eye(factorisations.MOST_ROWS + 1))
    assert rewritten(program, factorisations.rule) is program


@settings(max_examples=8)
@given(st.integers(1, 2), *[st.sampled_from([2, 33, 129, 150])] * 3, SEEDS)
def test_a_product_in_tiles_is_the_product(batch, rows, terms, columns, seed):
    rng = np.random.default_rng(seed)
    left = rng.normal(size=(terms, batch, rows))
    right = rng.normal(size=(batch, columns, terms))
    program = jax.make_jaxpr(lambda *pair: jnp.einsum("kbi,bjk->bij", *pair))(left, right)
    program = rewritten(program, products.rule)
    (found,) = jax.jit(core.jaxpr_as_fun(program))(left, right)
    np.testing.assert_allclose(found, np.einsum("kbi,bjk->bij", left, right), atol=1e-11)
    for equation in equations(program.jaxpr):
        if equation.primitive.name == "dot_general":
            assert max(max(atom.aval.shape) for atom in equation.invars) <= products.WIDE


@pytest.mark.quick
@pytest.mark.parametrize("routine", ["eigvalsh", "svdvals", "cholesky"])
def test_a_batch_in_groups_is_the_batch(routine):
    V = positive_definite(np.random.default_rng(0), 3, 7, 8)
    program = rewritten(jax.make_jaxpr(getattr(jnp.linalg, routine))(V), lapack.rule)
    assert has_primitive(program.jaxpr, {"scan"})
    (found,) = jax.jit(core.jaxpr_as_fun(program))(V)
    np.testing.assert_allclose(found, getattr(np.linalg, routine)(V), atol=1e-11)


@pytest.mark.parametrize("name", ENERGIES)
def test_the_hessian_of_an_energy_can_be_one_function(name):
    def energy(p):
        return ENERGIES[name](jnp.eye(3) + jnp.outer(p, p), p)

    compiled = compile_for_cpu(jax.hessian(energy), [np.ones(3)], serial=True, alone=False)
    assert compiled.is_one_function


@settings(max_examples=6)
@given(st.integers(1, 9), st.integers(0, 1), SEEDS)
def test_a_sort_by_counting_is_the_stable_sort(length, axis, seed):
    keys, values = np.random.default_rng(seed).integers(-3, 3, (2, length, 4))
    program = jax.make_jaxpr(lambda *pair: jax.lax.sort_key_val(*pair, axis))(keys, values)
    program = rewritten(program, sorts.rule)
    assert not has_primitive(program.jaxpr, {"sort"})
    order = np.argsort(keys, axis, kind="stable")
    found = jax.jit(core.jaxpr_as_fun(program))(keys, values)
    np.testing.assert_array_equal(
        found, [np.take_along_axis(a, order, axis) for a in (keys, values)]
    )
