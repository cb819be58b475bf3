"""Three or more components without common eigenvectors, for which V is factorised whole.

Autodiff would take two products of full matrices for each weight. Here the first two derivatives
of all the terms cost one inverse, and one product for each component beyond the second.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from vbjax.core.matrices import whitener
from vbjax.core.records import pytree
from vbjax.core.types import AnyArray, Scalar
from vbjax.linear.design import Basis
from vbjax.linear.identifiability import overlaps
from vbjax.linear.noise.base import Setup
from vbjax.linear.noise.components import Components, ScaledComponents
from vbjax.linear.noise.quantities import Gram, Statistics
from vbjax.linear.noise.starts import Start, StartFinder

LEAST_SHARE = 0.02
"""No weight starts nearer to zero than this share of their sum, since its slope vanishes there."""


class _Solve(NamedTuple):
    """The solution of V x = b, in a form that gives two derivatives by the weights.

    Attributes:
        given: b.
        solution: V⁻¹b, with V held fixed.
        remainder: b - V `solution`, which is zero but changes as V does.
        whitened_remainder: The remainder, divided by the Cholesky factor of the fixed V.
    """

    given: Float[AnyArray, "scans ..."]
    solution: Float[Array, "scans ..."]
    remainder: Float[AnyArray, "scans ..."]
    whitened_remainder: Float[Array, "scans ..."]


@pytree
class DenseComponents(Components):
    """V = Σᵢ wᵢ Qᵢ, in a basis where the Qᵢ add up to the identity and the first is diagonal.

    There are no fixed matrices Bₖ, so all axes of terms are empty. A voxel's `extra` is its
    residuals r in that basis.

    Attributes:
        matrices: The components in that basis.
        columns: U in that basis.
        log_det: What the change of basis takes from ln|V|.
    """

    is_linear = False

    matrices: Float[AnyArray, "k scans scans"]
    columns: Float[AnyArray, "scans rank"]
    log_det: float | Scalar

    @classmethod
    def from_matrices(cls, basis: Basis, scaled: ScaledComponents) -> Setup:
        """Make the noise for a design, with its pass over the data."""
        scans, rank = basis.columns.shape
        whiten, log_det = whitener(scaled.matrices.sum(0), "The sum of the noise components")
        first = whiten @ scaled.matrices[0] @ whiten.T
        rotation = np.linalg.eigh(first).eigenvectors.T @ whiten

        def statistics(r: Float[np.ndarray, "scans voxels"]) -> Statistics:
            voxels = r.shape[1]
            return Statistics(np.empty((voxels, rank, 0)), np.empty((voxels, 0)), r.T @ rotation.T)

        noise = cls(
            products=np.empty((0, rank, rank)),
            scans=float(scans),
            weight_scale=scaled.weight_scale,
            matrices=rotation @ scaled.matrices @ rotation.T,
            columns=rotation @ basis.columns,
            log_det=log_det,
        )
        return Setup(basis, noise, statistics, scaled.units)

    def design(self, parameters: Float[AnyArray, " k"]) -> Float[AnyArray, "rank rank"]:
        columns = self._solve(parameters, self.columns)
        return _inverse_form(columns, columns)

    def gram(self, parameters: Float[AnyArray, " k"], voxel: Statistics) -> Gram:
        assert voxel.extra is not None
        columns = self._solve(parameters, self.columns)
        residuals = self._solve(parameters, voxel.extra)
        return Gram(
            design=_inverse_form(columns, columns),
            cross=_inverse_form(columns, residuals),
            residual=_inverse_form(residuals, residuals),
            log_det=_log_det(parameters, self.matrices) + self.log_det,
        )

    def start_finder(self, dof: int) -> StartFinder:
        return self._start

    def _start(self, voxels: Statistics, with_delta: bool) -> Start:
        """One step of Fisher scoring from equal weights, where V is the identity (MINQUE)."""
        assert voxels.extra is not None
        # The change of basis has left U not orthonormal, and the residuals not orthogonal to it.
        fixed = np.linalg.qr(self.columns).Q
        residuals = voxels.extra - voxels.extra @ fixed @ fixed.T
        squares = np.sum(residuals @ self.matrices * residuals, axis=-1)
        overlap, _ = overlaps(np.asarray(self.matrices), fixed)
        weights = (np.linalg.pinv(overlap) @ squares).T
        weights = np.maximum(weights, LEAST_SHARE * np.abs(weights).sum(1, keepdims=True))
        roots = np.sqrt(weights)
        scale = weights.sum(1)
        return Start(roots / roots.sum(1, keepdims=True), weights / scale[:, None], scale)

    def _solve(self, weights: Float[AnyArray, " k"], given: Float[AnyArray, "scans ..."]) -> _Solve:
        root = _cholesky(jax.lax.stop_gradient(weights), self.matrices)
        solution = cho_solve((root, True), given)
        remainder = given - jnp.tensordot(weights, self.matrices @ solution, 1)
        return _Solve(given, solution, remainder, solve_triangular(root, remainder, lower=True))


def _inverse_form(a: _Solve, b: _Solve) -> Float[Array, "..."]:
    """aᵀV⁻¹b. One step of iterative refinement makes it right to second order in the weights."""
    first_order = a.solution.T @ b.given + a.remainder.T @ b.solution
    return first_order + a.whitened_remainder.T @ b.whitened_remainder


def _cholesky(
    weights: Float[AnyArray, " k"], matrices: Float[AnyArray, "k scans scans"]
) -> Float[Array, "scans scans"]:
    """The lower Cholesky factor of V."""
    covariance = reduce(jnp.add, map(jnp.multiply, weights, matrices))
    # V is symmetric, and LAPACK takes it by columns, so the transpose saves a copy.
    return jax.lax.linalg.cholesky(covariance.T, symmetrize_input=False)


def _inverse(
    weights: Float[AnyArray, " k"], matrices: Float[AnyArray, "k scans scans"]
) -> Float[Array, "scans scans"]:
    """V⁻¹."""
    root = _cholesky(weights, matrices)
    # LAPACK also leaves the inverse by columns, so this transpose saves a copy too.
    return cho_solve((root, True), jnp.eye(len(root), dtype=root.dtype)).T


@jax.custom_jvp
def _log_det(weights: Float[AnyArray, " k"], matrices: Float[AnyArray, "k scans scans"]) -> Scalar:
    """ln|V|, which is differentiated by the weights alone."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(_cholesky(weights, matrices))))


@_log_det.defjvp
def _log_det_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Scalar, Scalar]:
    """The derivative of ln|V| by wᵢ is tr(V⁻¹Qᵢ)."""
    weights, matrices = primals
    weights_change, _ = tangents
    return _log_det(weights, matrices), _traces(weights, matrices) @ weights_change


@jax.custom_jvp
def _traces(
    weights: Float[AnyArray, " k"], matrices: Float[AnyArray, "k scans scans"]
) -> Float[Array, " k"]:
    """tr(V⁻¹Qᵢ) for each component."""
    return jnp.asarray(matrices).reshape(len(matrices), -1) @ _inverse(weights, matrices).ravel()


@_traces.defjvp
def _traces_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
    """The derivative of tr(V⁻¹Qᵢ) by wⱼ is -tr(V⁻¹Qᵢ V⁻¹Qⱼ)."""
    weights, matrices = primals
    weights_change, _ = tangents
    inverse = _inverse(weights, matrices)
    # `rights` holds each V⁻¹Qᵢ, and `lefts` each QᵢV⁻¹. The first component is diagonal, and the
    # last is the identity less all others, so neither needs a product of full matrices.
    first = jnp.diagonal(matrices[0])
    middle = [inverse @ Q for Q in matrices[1:-1]]
    rights = [inverse * first[None], *middle]
    lefts = [inverse * first[:, None], *(product.T for product in middle)]
    rights.append(inverse - sum(rights))
    lefts.append(inverse - sum(lefts))
    pairs = [[jnp.sum(left * right) for right in rights] for left in lefts]
    return _traces(weights, matrices), -jnp.array(pairs) @ weights_change
