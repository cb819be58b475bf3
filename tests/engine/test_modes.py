import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy import special

import vbjax as vb

T = np.linspace(0, 3, 6)
Y = np.exp(-0.6 * T) + np.array([0, 0.02, -0.03, 0.01, 0.02, -0.01])


def by_odeint(rate):
    return odeint(lambda x, t, k: -k * x, 1.0, T, rate)


def by_diffrax(rate, **options):
    term = diffrax.ODETerm(lambda t, x, k: -k * x)
    saveat = diffrax.SaveAt(ts=T)
    return diffrax.diffeqsolve(
        term, diffrax.Heun(), 0, 3, 0.002, 1.0, rate, saveat=saveat, **options
    ).ys


def by_while_loop(rate):
    def step(state):
        return state[0] + 1, state[1] * jnp.exp(-rate * T / 4)

    return jax.lax.while_loop(lambda state: state[0] < 4, step, (0, jnp.ones(6)))[1]


@jax.custom_vjp
def by_custom_vjp(rate):
    return jnp.exp(-rate * T)


by_custom_vjp.defvjp(
    lambda rate: (jnp.exp(-rate * T), rate), lambda rate, g: (-jnp.sum(g * T * jnp.exp(-rate * T)),)
)


def exact(rate):
    return jnp.exp(-rate * T)


def energy_of(curve):
    return lambda p, y: -200 * jnp.sum((y - curve(p["rate"])) ** 2)


def assert_same(found, expected):
    assert np.all(found.converged)
    for name in expected.mean:
        np.testing.assert_allclose(found.mean[name], expected.mean[name], rtol=1e-4)
        np.testing.assert_allclose(found.sd[name], expected.sd[name], rtol=1e-4)


@pytest.mark.parametrize(
    "curve", [by_odeint, lambda rate: by_diffrax(rate, adjoint=diffrax.ForwardMode())]
)
def test_a_solver_gives_the_posterior_of_the_closed_form(curve):
    assert_same(
        vb.fit(energy_of(curve), {"rate": 1.0}, Y), vb.fit(energy_of(exact), {"rate": 1.0}, Y)
    )


def test_forward_mode_alone_serves_several_blocks():
    def fit(curve):
        def energy(p, y):
            return 3 * p["h"] - jnp.exp(p["h"]) * jnp.sum((y - curve(p["rate"])) ** 2) / 2

        return vb.fit(energy, {"rate": 1.0, "h": 3.0}, Y, blocks=["h"])

    assert_same(fit(by_while_loop), fit(exact))


def test_reverse_mode_alone_serves_a_batch_with_a_checkpoint(tmp_path):
    fits = vb.fit_batch(energy_of(by_custom_vjp), {"rate": 1.0}, [Y, Y], checkpoint=tmp_path)
    assert_same(fits[1], vb.fit(energy_of(exact), {"rate": 1.0}, Y))


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda a: special.gammainc(a, 2.0), "gammainc"),
        (lambda a: jax.scipy.stats.beta.cdf(0.3, a, 2.0), "betainc"),
        (lambda a: special.zeta(a + 1, 2.0), "zeta"),
    ],
)
def test_a_special_function_without_derivatives_is_named(function, name):
    with pytest.raises(vb.InputError, match=f"derivative of {name}"):
        vb.fit(lambda p: function(p["a"]) - p["a"] ** 2, {"a": 1.0})
