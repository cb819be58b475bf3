import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vbjax as vb
from vbjax.core import matrices, small_linalg
from vbjax.core.eigen import eigen
from vbjax.core.fingerprint import checksums, is_bad_series

pytestmark = pytest.mark.quick

A = np.array([[4.0, 1.0, 0.5], [1.0, 3.0, -1.0], [0.5, -1.0, 2.0]])


@pytest.mark.parametrize("matrix", [A, np.array([4.0, 1.0, 9.0])])
def test_a_matrix_and_a_diagonal_are_used_alike(matrix):
    (checked,) = matrices.as_components(matrix, "Q")
    full = matrices.dense(checked)
    root = matrices.low_rank_root(checked)
    assert_allclose(root @ root.T, full)
    white, log_det = matrices.whitener(checked, "Q")
    assert_allclose(
        matrices.multiply(white, matrices.multiply(white, full).T), np.eye(3), atol=1e-12
    )
    assert_allclose(log_det, np.linalg.slogdet(full).logabsdet)
    assert_allclose(matrices.stacked([checked, A])[0], full)


def test_a_factor_has_as_many_columns_as_the_rank():
    assert_allclose(matrices.low_rank_root(np.array([4.0, 0.0, 9.0])), [[2, 0], [0, 0], [0, 3]])
    assert matrices.low_rank_root(np.ones((3, 3))).shape == (3, 1)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([1.0, -1.0], "negative variance"),
        ([[1.0, 2.0], [2.0, 1.0]], "negative variance"),
        ([[1.0, 0.5], [0.0, 1.0]], "not symmetric"),
        ([[1.0, 1.0], [1.0, 1.0]], "singular"),
        ([1.0, np.nan], "index 1"),
    ],
)
def test_a_bad_covariance_is_refused(matrix, message):
    with pytest.raises(vb.InputError, match=message):
        matrices.whitener(matrices.as_semidefinite(matrix, "Q"), "Q")


def test_small_algebra_agrees_with_numpy():
    @jax.jit
    def algebra(a):
        inverses, _ = jax.vmap(small_linalg.inverse_and_log_det)(jnp.stack([a, 2 * a]))
        slope = jax.grad(small_linalg.occam_penalty)(a, jnp.ones(3))
        return inverses, slope, eigen(a)

    with jax.enable_x64(True):
        inverses, slope, (values, vectors) = jax.device_get(algebra(A))
    assert_allclose(inverses, np.linalg.inv([A, 2 * A]))
    assert_allclose(slope, -np.linalg.inv(np.eye(3) + A) / 2)
    assert_allclose(vectors * values @ vectors.T, A)


def test_checksums_tell_bad_series():
    samples = np.array([[1.0, 2.0, np.nan, 1.0], [3.0, 2.0, 1.0, np.inf]])
    assert is_bad_series(checksums(samples)).tolist() == [False, True, True, True]
