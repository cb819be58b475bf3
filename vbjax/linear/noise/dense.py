"""Covariance components without common eigenvectors, for which V is factorised whole.

Autodiff would take two products of full matrices for each weight. Here the first two derivatives
of all the terms cost one inverse, and one product for each component beyond the second.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from vbjax.core.records import pytree
from vbjax.linear.identifiability import overlaps
from vbjax.linear.noise.base import Components, Gram, Statistics

LEAST_SHARE = 0.02
"""No weight starts nearer to zero, where its slope vanishes."""


class _Solved(NamedTuple):
    """`estimate` is V⁻¹ `given` with V held fixed, and `left` is what it leaves as V moves."""

    given: Array
    estimate: Array
    left: Array
    whitened_left: Array


@pytree
class DenseComponents(Components):
    """In this basis the `matrices` add up to the identity, and the first is diagonal.

    `columns` is U, and a voxel's `extra` is r, both in that basis. `log_det` is what the change of
    basis takes from ln|V|.
    """

    is_linear = False
    matrices: Any
    columns: Any
    log_det: Any

    def design(self, parameters: Any) -> Any:
        columns = self._solve(parameters, self.columns)
        return _form(columns, columns)

    def gram(self, parameters: Any, voxel: Statistics) -> Gram:
        columns = self._solve(parameters, self.columns)
        residuals = self._solve(parameters, voxel.extra)
        return Gram(
            design=_form(columns, columns),
            cross=_form(columns, residuals),
            residual=_form(residuals, residuals),
            log_det=_log_det(parameters, self.matrices) + self.log_det,
        )

    def first_guess(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each voxel's shape, its weights at unit scale, and the scale.

        They are one step of Fisher scoring from equal weights, where V is the identity (MINQUE).
        """
        fixed = np.linalg.qr(self.columns)[0]
        left = residuals - residuals @ fixed @ fixed.T
        squares = np.sum(left @ self.matrices * left, axis=-1)
        weights = (np.linalg.pinv(overlaps(self.matrices, fixed)[0]) @ squares).T
        weights = np.maximum(weights, LEAST_SHARE * np.abs(weights).sum(1, keepdims=True))
        roots, scale = np.sqrt(weights), weights.sum(1)
        return roots / roots.sum(1, keepdims=True), weights / scale[:, None], scale

    def _solve(self, weights: Array, given: Array) -> _Solved:
        root = _root(jax.lax.stop_gradient(weights), self.matrices)
        estimate = cho_solve((root, True), given)
        left = given - jnp.tensordot(weights, self.matrices @ estimate, 1)
        return _Solved(given, estimate, left, solve_triangular(root, left, lower=True))


def _form(a: _Solved, b: _Solved) -> Array:
    """aᵀV⁻¹b. One step of refinement makes it right to second order in the weights."""
    return a.estimate.T @ b.given + a.left.T @ b.estimate + a.whitened_left.T @ b.whitened_left


def _root(weights: Array, matrices: Array) -> Array:
    covariance = reduce(jnp.add, map(jnp.multiply, weights, matrices))
    return jax.lax.linalg.cholesky(covariance.T, symmetrize_input=False)


def _inverse(weights: Array, matrices: Array) -> Array:
    root = _root(weights, matrices)
    # It is symmetric, and LAPACK leaves it by columns, so the transpose saves a copy.
    return cho_solve((root, True), jnp.eye(len(root), dtype=root.dtype)).T


@jax.custom_jvp
def _log_det(weights: Array, matrices: Array) -> Array:
    """ln|V|, which is differentiated by the weights alone."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(_root(weights, matrices))))


@_log_det.defjvp
def _log_det_change(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return _log_det(*primals), _traces(*primals) @ tangents[0]


@jax.custom_jvp
def _traces(weights: Array, matrices: Array) -> Array:
    """tr(V⁻¹Qᵢ)."""
    return matrices.reshape(len(matrices), -1) @ _inverse(weights, matrices).ravel()


@_traces.defjvp
def _traces_change(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    weights, matrices = primals
    inverse = _inverse(weights, matrices)
    first = jnp.diagonal(matrices[0])
    rights = [inverse * first[None], *(inverse @ Q for Q in matrices[1:-1])]
    lefts = [inverse * first[:, None], *(product.T for product in rights[1:])]
    rights.append(inverse - sum(rights))
    lefts.append(inverse - sum(lefts))
    pairs = jnp.array([[jnp.sum(left * right) for right in rights] for left in lefts])
    return _traces(*primals), -pairs @ tangents[0]
