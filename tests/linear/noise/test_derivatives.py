"""The noise models whose derivatives are partly by hand, against autodiff of dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from tests.support import lags
from vbjax.engine.derivatives import quadratic
from vbjax.linear.design import flat_basis
from vbjax.linear.noise.setup import set_up

SCANS = 24
BASIS = flat_basis(np.column_stack([np.ones(SCANS), np.cos(np.arange(SCANS)), np.arange(SCANS)]))
COMPONENTS = np.array([np.eye(SCANS), 0.8 ** lags(SCANS), np.diag(np.linspace(0, 2, SCANS))])


def profiled(V, r, is_restricted):
    U = BASIS.columns
    design = U.T @ jnp.linalg.solve(V, U)
    cross = U.T @ jnp.linalg.solve(V, r)
    misfit = r @ jnp.linalg.solve(V, r) - cross @ jnp.linalg.solve(design, cross)
    log_det = jnp.linalg.slogdet(V)[1] + is_restricted * jnp.linalg.slogdet(design)[1]
    return -((SCANS - 3 * is_restricted) * jnp.log(misfit) + log_det) / 2


def assert_equal_for_any_voxel(setup, both, size):
    @given(st.integers(0, 2**31))
    def check(seed):
        rng = np.random.default_rng(seed)
        r = rng.normal(size=SCANS)
        r -= BASIS.columns @ (BASIS.columns.T @ r)
        voxel = jax.tree.map(lambda a: a[0], setup.statistics(r[:, None]))
        with jax.enable_x64(True):
            ours, dense = both(rng.uniform(0.1, 1.2, size), voxel, r)
        for found, expected in zip(ours, dense, strict=True):
            assert_allclose(found, expected, rtol=1e-7, atol=1e-7)

    check()


@pytest.mark.parametrize("is_restricted", [True, False])
def test_arma(is_restricted):
    setup = set_up("arma11", None, BASIS)

    @jax.jit
    def both(shape, voxel, r):
        def energy(shape):
            _, phi, theta = setup.noise.from_shape(shape)
            first = (1 + phi * theta) * (phi + theta) / (1 + 2 * phi * theta + theta**2)
            V = jnp.where(lags(SCANS) > 0, first * phi ** (lags(SCANS) - 1.0), 1)
            return profiled(V, r, is_restricted)

        return setup.noise.fast_profile(voxel, is_restricted)(shape), quadratic(energy, shape)

    assert_equal_for_any_voxel(setup, both, 2)


def test_components_without_common_eigenvectors():
    setup = set_up("components", COMPONENTS, BASIS)

    @jax.jit
    def both(weights, voxel, r):
        def ours(weights):
            misfit, _, log_det = setup.noise.restricted(weights, voxel)
            return -((SCANS - 3) * jnp.log(misfit) + log_det) / 2

        def dense(weights):
            return profiled(jnp.tensordot(weights * setup.units, COMPONENTS, 1), r, True)

        return quadratic(ours, weights), quadratic(dense, weights)

    assert_equal_for_any_voxel(setup, both, 3)
