"""How far the energy departs from the quadratic that a Gaussian posterior implies.

Along a principal axis of a Gaussian, L falls by 2 at ±2 SD. The non-Gaussianity is the largest
factor by which the mean of the two falls is more, or less, than that. Unlike Pareto k̂, it also
sees a Gaussian that is too wide.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from vbjax.core.arrays import namespace
from vbjax.core.layout import split
from vbjax.core.small_linalg import norm
from vbjax.engine.problem import Args, Problem
from vbjax.results.covariance import marginal_sd

PROBE_SDS = 2.0
GAUSSIAN_FALL = PROBE_SDS**2 / 2
UNCORRELATED = 1e-6
"""A smaller correlation counts as zero, or rounding would choose the axes."""
MOST_ROUNDING = 0.01
"""The rounding error of the mean, in posterior SDs, up to which the falls can be measured."""


def principal_axes(problem: Problem, covariances: Sequence[Any]) -> tuple[Any, ...]:
    """For each block, rows that step one SD along each axis of its correlation matrix.

    Batch axes may lead. A point beside a Gaussian has no rows, since it claims no posterior.
    """
    only_points = all(problem.points)
    return tuple(
        covariance[..., :0, :] if is_point and not only_points else _axes(covariance)
        for covariance, is_point in zip(covariances, problem.points, strict=True)
    )


def _axes(covariance: Any) -> Any:
    xp = namespace(covariance)
    sd = marginal_sd(covariance)
    if sd.shape[-1] == 1:
        return sd[..., None]
    with np.errstate(all="ignore"):
        correlation = covariance / sd[..., None] / sd[..., None, :]
    # This also removes NaN, on which NumPy would raise. It comes back with `sd`.
    counts = xp.isfinite(correlation) & (abs(correlation) > UNCORRELATED)
    correlation = xp.where(counts, correlation, 0)
    # XLA's batched LAPACK calls can deadlock. NumPy's cannot, nor can XLA's one at a time.
    eigh: Any = np.linalg.eigh if xp is np else _eigh_singly
    variances, directions = eigh(correlation)
    columns = sd[..., None] * directions * xp.sqrt(xp.maximum(variances, 0))[..., None, :]
    return columns.swapaxes(-1, -2)


@jax.custom_batching.sequential_vmap
def _eigh_singly(matrix: Array) -> tuple[Array, Array]:
    variances, directions = jnp.linalg.eigh(matrix)
    return variances, directions


def non_gaussianity(problem: Problem, args: Args) -> Array:
    """A factor of 1 or more. It is infinite if L rises, or is not defined, within the probes.

    The item holds the problem's item, the mean, and its `principal_axes`.
    """
    (item, mean, axes), shared = jax.lax.stop_gradient(args)
    steps = block_diag(*axes)

    def energy(at: Array) -> Array:
        return problem.energy(split(at, problem.sizes), Args(item, shared), None)

    # One probe at a time takes no more memory than the energy itself.
    probes = mean[None] + PROBE_SDS * jnp.concatenate([steps, -steps])
    falls = energy(mean) - jax.lax.map(energy, probes).reshape(2, -1).mean(axis=0)
    ratios = falls / GAUSSIAN_FALL
    factor = jnp.max(jnp.where(ratios > 0, jnp.maximum(ratios, 1 / ratios), jnp.inf))

    # Data without noise give a posterior as narrow as the spacing of the numbers. The falls are
    # then rounding error, and over so short a way any smooth energy is quadratic.
    sd = norm(steps)
    rounding = jnp.finfo(mean.dtype).eps * norm(jnp.where(sd > 0, mean / sd, 0))
    return jnp.where(rounding > MOST_ROUNDING, 1, factor)
