import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy import special
from scipy.optimize import brentq

import vbjax as vb

STEP = 0.5
T = STEP * np.arange(4)
Y = np.exp(-0.6 * T) + np.array([0, 0.02, -0.03, 0.01])


def by_odeint(rate):
    return odeint(lambda x, t, k: -k * x, 1.0, T, rate)


def by_diffrax(rate):
    term = diffrax.ODETerm(lambda t, x, k: -k * x)
    options = {"saveat": diffrax.SaveAt(t0=True, steps=True), "adjoint": diffrax.ForwardMode()}
    # With this slope, Euler's steps land on the exponential.
    slope = -jnp.expm1(-rate * STEP) / STEP
    return diffrax.diffeqsolve(
        term, diffrax.Euler(), 0, T[-1], STEP, 1.0, slope, max_steps=len(T) - 1, **options
    ).ys


def by_while_loop(rate):
    def step(state):
        return state[0] + 1, state[1] * jnp.exp(-rate * T / 4)

    return jax.lax.while_loop(lambda state: state[0] < 4, step, (0, jnp.ones(len(T))))[1]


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


def assert_closed_form(fit):
    """Compare with the mode and the curvature of `energy_of(exact)`, worked out by hand."""
    rate = brentq(lambda k: np.sum((Y - np.exp(-k * T)) * T * np.exp(-k * T)), 0.1, 2)
    curve = np.exp(-rate * T)
    precision = 400 * np.sum(T**2 * curve * (2 * curve - Y))
    assert fit.converged
    np.testing.assert_allclose(fit.mean["rate"], rate, rtol=1e-4)
    np.testing.assert_allclose(fit.sd["rate"], precision**-0.5, rtol=1e-4)


@pytest.mark.parametrize("curve", [by_odeint, by_diffrax])
def test_a_solver_gives_the_posterior_of_the_closed_form(curve):
    assert_closed_form(vb.fit(energy_of(curve), {"rate": 1.0}, Y, check=False))


def test_forward_mode_alone_serves_several_blocks():
    def fit(curve):
        def energy(p, y):
            return 2 * p["h"] - jnp.exp(p["h"]) * jnp.sum((y - curve(p["rate"])) ** 2) / 2

        return vb.fit(energy, {"rate": 1.0, "h": 3.0}, Y, blocks=["h"], check=False)

    found = fit(by_while_loop)
    expected = fit(exact)
    assert found.converged
    for name in expected.mean:
        np.testing.assert_allclose(found.mean[name], expected.mean[name], rtol=1e-4)
        np.testing.assert_allclose(found.sd[name], expected.sd[name], rtol=1e-4)


@pytest.mark.quick
def test_reverse_mode_alone_serves_a_batch_with_a_checkpoint(tmp_path):
    fits = vb.fit_batch(energy_of(by_custom_vjp), {"rate": 1.0}, [Y, Y], checkpoint=tmp_path)
    assert_closed_form(fits[1])


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda a: special.gammainc(a, 2.0), "gammainc"),
        (lambda a: jax.scipy.stats.beta.cdf(0.3, a, 2.0), "betainc"),
        (lambda a: jax.lax.zeta(a + 1, 2.0), "zeta"),
    ],
)
def test_a_special_function_without_derivatives_is_named(function, name):
    with pytest.raises(vb.InputError, match=f"derivative of {name}"):
        vb.fit(lambda p: function(p["a"]) - p["a"] ** 2, {"a": 1.0})
