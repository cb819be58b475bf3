"""The posterior and the free energy at a mean: Friston et al. (2007), A4.7, A4.8 and A4.26."""

from collections.abc import Sequence

import jax.numpy as jnp

from vbjax.core.small_linalg import Inverse
from vbjax.core.types import Scalar
from vbjax.results.outcome import Laplace


def laplace(energy: Scalar, inverses: Sequence[Inverse], points: tuple[bool, ...]) -> Laplace:
    """The covariances Σⁱ = -L_ii⁻¹ (A4.7), and the free energy F = L + ½ Σᵢ ln|2πΣⁱ| (A4.8).

    F sums over the Gaussian blocks, and the adjusted F over the points too (A4.26). A block that
    is not positive definite gives NaN.

    Args:
        energy: L at the mean.
        inverses: The inverse of each block's -L_ii.
        points: Which blocks are points.
    """
    volumes = [_log_volume(inverse) for inverse in inverses]
    of_gaussians = [
        volume for volume, is_point in zip(volumes, points, strict=True) if not is_point
    ]
    return Laplace(
        covariances=tuple(
            jnp.where(inverse.definite, inverse.matrix, jnp.nan) for inverse in inverses
        ),
        free_energy=energy + sum(of_gaussians),
        adjusted_free_energy=energy + sum(volumes),
    )


def _log_volume(inverse: Inverse) -> Scalar:
    """½ ln|2πΣ| of one block."""
    # `log_det` is that of the matrix which was inverted, so it is -ln|Σ|.
    twice = len(inverse.matrix) * jnp.log(2 * jnp.pi) - inverse.log_det
    return jnp.where(inverse.definite, twice / 2, jnp.nan)
