"""Covariance components without common eigenvectors, for which V is factorised whole.

Autodiff would take two products of full matrices for each weight. Here the first two derivatives
of all the terms cost one inverse, and one product for each component beyond the second.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from vbjax.engine.records import pytree
from vbjax.linear.noise import Components, Gram, Statistics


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

    def _solve(self, weights: Array, given: Array) -> _Solved:
        root = _root(jax.lax.stop_gradient(weights), self.matrices)
        estimate = cho_solve((root, True), given)
        left = given - jnp.tensordot(weights, self.matrices @ estimate, 1)
        return _Solved(given, estimate, left, solve_triangular(root, left, lower=True))


def _form(a: _Solved, b: _Solved) -> Array:
    """aᵀV⁻¹b. One step of refinement makes it right to second order in the weights."""
    return a.estimate.T @ b.given + a.left.T @ b.estimate + a.whitened_left.T @ b.whitened_left


def _root(weights: Array, matrices: Array) -> Array:
    covariance = sum(weight * matrix for weight, matrix in zip(weights, matrices, strict=True))
    return jax.lax.linalg.cholesky(covariance, symmetrize_input=False)


def _inverse(weights: Array, matrices: Array) -> Array:
    root = _root(weights, matrices)
    return cho_solve((root, True), jnp.eye(len(root), dtype=root.dtype))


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
    return matrices.reshape(len(matrices), -1) @ _inverse(weights, matrices).T.ravel()


@_traces.defjvp
def _traces_change(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    weights, matrices = primals
    inverse = _inverse(weights, matrices)
    products = [inverse * jnp.diagonal(matrices[0])[None], *(inverse @ Q for Q in matrices[1:-1])]
    products.append(inverse - sum(products))
    overlaps = jnp.einsum("iab,jba->ij", jnp.stack(products), jnp.stack(products))
    return _traces(*primals), -overlaps @ tangents[0]
