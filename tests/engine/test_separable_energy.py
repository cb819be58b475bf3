"""The short ways to the terms of A4.13 give what plain autodiff gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm, t
from numpy.testing import assert_allclose

from tests.support import TIMES
from vbjax.core.eigen import eigen
from vbjax.engine.loop import energies_at
from vbjax.engine.speedups.separable_energy import SeparableEnergies
from vbjax.engine.variational_energy import GeneralEnergies

Y = np.exp(-TIMES) + 0.1 * np.cos(TIMES**3)


def curve(p):
    return jnp.exp(p[0] - jnp.exp(p[1]) * TIMES)


def one_level(noise, p):
    error = Y - curve(p)
    return 16 * noise[0] - jnp.exp(noise[0]) * error @ error / 2 - p @ p - noise @ noise


def two_levels(noise, p):
    sd = jnp.exp(noise)
    return norm.logpdf(Y, curve(p), sd[0]).sum() + norm.logpdf(p, 0, sd[1]).sum() - noise @ noise


def heavy_tails(noise, p):
    return t.logpdf(Y, 4, curve(p), jnp.exp(noise[0])).sum() - p @ p


class Plain:
    sizes = (2, 2)
    points = (False, False)

    def __init__(self, function):
        self.function = function

    def expand(self, parts, args):
        return None

    def energy(self, parts, args, expansion):
        return self.function(*parts)


@pytest.mark.parametrize("function", [one_level, two_levels])
def test_separable_terms_equal_the_general_ones(function):
    problem = Plain(function)

    def all_of(terms, parts, covariances, step):
        found = [terms.quadratics(parts)]
        for i in (0, 1):
            local, objective = terms.objective(parts, covariances, i)
            found += [local, objective(parts[i] + step)]
        return found

    @jax.jit
    def both(numbers):
        parts = numbers[0], numbers[1]
        covariances = {i: jnp.outer(part, part) + jnp.eye(2) for i, part in enumerate(parts)}
        short = energies_at(problem, parts, None)
        assert isinstance(short, SeparableEnergies)
        long = GeneralEnergies(problem, parts, None)
        return [all_of(terms, parts, covariances, numbers[2]) for terms in (short, long)]

    @given(st.integers(0, 2**31))
    def check(seed):
        with jax.enable_x64(True):
            found = both(np.random.default_rng(seed).normal(size=(3, 2)))
        for short, long in zip(*map(jax.tree.leaves, found), strict=True):
            assert_allclose(short, long, rtol=1e-9, atol=1e-9)

    check()


@pytest.mark.quick
def test_an_energy_that_does_not_separate_gets_the_general_terms():
    with jax.enable_x64(True):
        assert isinstance(
            energies_at(Plain(heavy_tails), (jnp.ones(2), jnp.ones(2)), None), GeneralEnergies
        )


rotated = jax.jit(eigen)


@given(st.integers(0, 2**31), st.sampled_from([1, 2, 7]), st.booleans())
def test_rotations_find_the_eigenvectors(seed, size, has_ties):
    rng = np.random.default_rng(seed)
    values = rng.integers(-1, 2, size) if has_ties else rng.normal(size=size) ** 5
    axes = np.linalg.qr(rng.normal(size=(size, size)))[0]
    matrix = axes * values @ axes.T
    with jax.enable_x64(True):
        found, vectors = map(np.asarray, rotated((matrix + matrix.T) / 2))
    rounding = 1e-13 * np.abs(values).max()
    assert_allclose(np.sort(found), np.sort(values), rtol=0, atol=rounding)
    assert_allclose(vectors * found @ vectors.T, matrix, rtol=0, atol=rounding)
    assert_allclose(vectors.T @ vectors, np.eye(size), atol=1e-13)
