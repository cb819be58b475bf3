import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend import core

import vbjax as vb
from vbjax.tracing.rewrites import callbacks
from vbjax.tracing.rewrites.editing import rewritten

T = np.linspace(0.1, 4, 24)


@jax.custom_jvp
def exp_in_numpy(x):
    like = jax.ShapeDtypeStruct(x.shape, x.dtype)
    return jax.pure_callback(lambda x: np.exp(np.asarray(x)), like, x, vmap_method="expand_dims")


exp_in_numpy.defjvps(lambda tangent, value, _: value * tangent)


def test_a_batch_that_calls_numpy_equals_one_in_jax():
    Y = np.random.default_rng(0).normal(np.exp(-0.7 * T), 0.1, (4, len(T)))

    def fit(exp):
        return vb.fit_batch(lambda p, y: -50 * ((y - exp(-p["k"] * T)) ** 2).sum(), {"k": 0.5}, Y)

    found = fit(exp_in_numpy)
    assert found.converged.all()
    np.testing.assert_allclose(found.mean["k"], fit(jnp.exp).mean["k"], rtol=1e-9)


@pytest.mark.quick
def test_numbers_of_every_kind_arrive_and_return_whole():
    given = np.float64(np.pi), np.array([2**40 + 1]), np.full((2, 3), 1 / 3 + 1j / 7), np.True_

    def doubled(*arrays):
        return jax.pure_callback(lambda *each: tuple(a + a for a in each), arrays, *arrays)

    with jax.enable_x64(True):
        program = rewritten(jax.make_jaxpr(doubled)(*given), callbacks.rule)
        found = jax.jit(core.jaxpr_as_fun(program))(*given)
    for result, array in zip(found, given, strict=True):
        np.testing.assert_array_equal(result, array + array, strict=True)
