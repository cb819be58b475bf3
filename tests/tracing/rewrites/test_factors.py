"""An energy as an offset and weighted summaries, against the energy itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import norm, t

from vbjax.tracing.rewrites.factors import factored

T = np.linspace(0.1, 2, 9)
Y = np.cos(T)


def error(p):
    return Y - p[0] * jnp.exp(-p[1] * T)


SEPARABLE = {
    "product": lambda s, p: -jnp.exp(s[0]) * error(p) @ error(p) + s[0],
    "inside the sum": lambda s, p: -jnp.sum(jnp.exp(s[0]) * error(p) ** 2 - s[0]) - p @ p,
    "scaled errors": lambda s, p: -jnp.sum(jnp.square(error(p) / jnp.exp(s[1]))),
    "logpdf": lambda s, p: norm.logpdf(error(p), 0, jnp.exp(s[0])).sum() + norm.logpdf(s).sum(),
    "known relative errors": lambda s, p: norm.logpdf(error(p), 0, jnp.exp(s[0]) * T).sum(),
    "absolute": lambda s, p: -jnp.abs(error(p) * s[0]).sum(),
    "a negative factor, cubed": lambda s, p: ((-jnp.exp(s[0]) * error(p)) ** 3).mean(),
    "masked": lambda s, p: jnp.where(T > 1, norm.logpdf(error(p), 0, jnp.exp(s[0])), 1.0).sum(),
    "two levels": lambda s, p: -s[0] * (error(p)[:4] ** 2).sum() - (p**2 / s[1] ** 2).sum(),
    "a quotient": lambda s, p: (jnp.exp(s[0]) / (2 + error(p) ** 2) - s[1] * T).sum() / 3,
}
ENTANGLED = {
    "heavy tails": lambda s, p: t.logpdf(error(p), 4, 0, jnp.exp(s[0])).sum(),
    "an unknown mean": lambda s, p: -jnp.sum((error(p) - s[0]) ** 2),
    "noise that varies": lambda s, p: -jnp.sum(error(p) ** 2 * jnp.exp(s[0] * T)),
    "a branch": lambda s, p: jnp.where(s[0] > 0, p @ p, p[0]),
}


def at_random(seed):
    return tuple(np.random.default_rng(seed).normal(size=(2, 2)))


def derivatives(energy):
    """The value, gradient and Hessian, and a fourth derivative such as the trace terms need."""

    def flat(x):
        return energy(x[:2], x[2:])

    def trace(x):
        return jnp.trace(jax.hessian(flat)(x)[2:, 2:])

    return jax.jit(
        lambda x: (flat(x), jax.grad(flat)(x), jax.hessian(flat)(x), jax.hessian(trace)(x))
    )


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_parts_add_up_to_the_energy(name):
    energy = SEPARABLE[name]

    def from_parts(s, p):
        # The parts are found at one point, and must hold at every other.
        parts = factored(lambda blocks: energy(*blocks), at_random(0))
        offset, *weights = parts.weights([s])
        pairs = zip(weights, parts.summaries, strict=True)
        return offset + sum(weight * summary(p) for weight, summary in pairs)

    ours = derivatives(from_parts)
    theirs = derivatives(energy)

    @settings(max_examples=10)
    @given(st.integers(1, 2**32 - 1))
    def agree(seed):
        x = np.concatenate(at_random(seed))
        for found, expected in zip(ours(x), theirs(x), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9 * abs(expected).max())

    with jax.enable_x64(True):
        agree()


@pytest.mark.quick
@pytest.mark.parametrize("name", ENTANGLED)
def test_an_energy_without_such_parts_is_left_alone(name):
    with jax.enable_x64(True):
        assert factored(lambda blocks: ENTANGLED[name](*blocks), at_random(0)) is None
