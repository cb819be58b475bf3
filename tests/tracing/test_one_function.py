"""A fit as one function, against the same fit compiled in the usual way."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import vbjax as vb
from vbjax.tracing import one_function
from vbjax.tracing.compiling import compile_for_cpu

T = np.linspace(0, 4, 16)
Y = np.random.default_rng(0).normal(np.exp(-0.7 * T), 0.05, (40, len(T)))


@pytest.mark.quick
def test_this_version_of_xla_takes_the_tag():
    def halved(x):
        return jax.lax.while_loop(lambda x: x > 1, lambda x: x / 2, x)

    compiled = compile_for_cpu(halved, [np.float32(0)], serial=True, alone=False)
    assert "xla_cpu_small_call" in compiled.executable.as_text()
    assert compiled(np.float32(12)) == 0.75


@pytest.mark.quick
def test_arguments_that_are_unused_empty_or_keys_are_safe():
    constant = np.arange(3, dtype=np.float32)

    def function(x, unused, empty, key):
        return x * constant + empty.sum() + jax.random.normal(key)

    arguments = np.float32(2), np.ones(2, bool), np.ones(0, np.float32), jax.random.key(0)
    compiled = compile_for_cpu(function, arguments, serial=True, alone=False)
    assert compiled.is_one_function
    np.testing.assert_allclose(compiled(*arguments), function(*arguments), rtol=1e-6)


@pytest.mark.parametrize(
    "nest",
    [
        jax.checkpoint,
        lambda helper: lambda x: jax.lax.map(helper, x[None])[0],
        lambda helper: lambda x: jax.lax.while_loop(lambda x: x < 3, helper, x),
        lambda helper: lambda x: jax.lax.cond(x > 0, helper, jnp.abs, x),
    ],
    ids=["checkpoint", "scan", "while", "cond"],
)
def test_the_constants_of_a_helper_survive_in_a_nested_program(nest):
    table = np.arange(3, dtype=np.float32)
    function = nest(jax.jit(lambda x: jnp.sum(x * table)))
    compiled = compile_for_cpu(function, [np.float32(2)], serial=True, alone=False)
    assert compiled.is_one_function
    assert compiled(np.float32(2)) == 6


@pytest.mark.parametrize("routine", [jnp.sort, jnp.linalg.eigvalsh, lambda x: jnp.fft.fft(x).real])
def test_what_needs_the_runtime_runs_unchanged(routine):
    x = np.array([[2, 1], [1, 3]], np.float32)
    compiled = compile_for_cpu(routine, [x], serial=True, alone=False)
    assert not compiled.is_one_function
    np.testing.assert_allclose(compiled(x), routine(x), rtol=1e-6)


@pytest.mark.usefixtures("optimised")
def test_fits_are_the_same_where_xla_ignores_the_tag(monkeypatch):
    def fit(shift):
        def energy(p, y):
            likelihood = norm.logpdf(y, jnp.exp(-p["rate"] * T), jnp.exp(p["log_sd"])).sum()
            return likelihood + norm.logpdf(p["rate"], 1) + norm.logpdf(p["log_sd"], -3) + shift

        return vb.fit_batch(energy, {"rate": 1.0, "log_sd": -2.0}, Y, blocks=["log_sd"])

    usual = fit(1.0)
    monkeypatch.setattr(one_function, "is_available", lambda: False)
    # Another constant makes another program, so that the first compilation is not used again.
    without = fit(2.0)
    assert without.converged.all()
    np.testing.assert_allclose(without.mean["rate"], usual.mean["rate"], rtol=1e-7)
    np.testing.assert_allclose(without.sd["rate"], usual.sd["rate"], rtol=1e-6)
    np.testing.assert_allclose(without.free_energy, usual.free_energy + 1, atol=1e-6)


@pytest.mark.parametrize(("count", "is_one_function"), [(1, True), (13, False)])
def test_a_lone_program_with_many_factorisations_keeps_lapack(count, is_one_function):
    def roots(x):
        return sum(jnp.linalg.cholesky(x + i) for i in range(count))

    x = np.ones((1, 1), np.float32)
    compiled = compile_for_cpu(roots, [x], serial=True, alone=True)
    assert compiled.is_one_function == is_one_function
    np.testing.assert_allclose(compiled(x), np.sqrt(np.arange(count) + 1).sum(), rtol=1e-5)
