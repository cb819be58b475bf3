"""Leave a saddle along the direction in which the energy curves upward most.

On a saddle the gradient is zero along the way out, so no step of the loop takes it.
"""

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.layout import split
from vbjax.core.small_linalg import diagonal, norm
from vbjax.engine import derivatives
from vbjax.engine.attempts.proposals import Proposal, Record, begin_at
from vbjax.engine.problem import Args, Problem

SQUARINGS = 40
LEAST_RISE = 1e-3
"""A way out on which the energy rises by less than this is not worth an attempt."""


def leave_saddle(problem: Problem, args: Args, record: Record) -> Proposal:
    """Propose a start beside the best solution, if the whole Hessian shows a way up from there."""
    mean = record.best.solution.mean
    unit = _units(problem, args, mean)
    direction = unit * _most_convex(_scaled_hessian(problem, args, mean, unit))

    def energy(length: Array) -> Array:
        value = problem.energy(split(mean + length * direction, problem.sizes), args, None)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def widen(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        length, step, highest = carry
        values = jax.vmap(energy)(jnp.stack([length, -length]))
        # A fixed point of the scheme is no mode of L. The mean of both sides cancels its slope.
        rise = jnp.mean(values) - centre
        step = jnp.where(rise > highest, jnp.where(values[0] >= values[1], length, -length), step)
        falls = (rise < highest - 1) | (length > 2.0**20)
        return jnp.where(falls, 0, 2 * length), step, jnp.fmax(rise, highest)

    zero = jnp.zeros((), mean.dtype)
    centre = energy(zero)
    _, step, rise = jax.lax.while_loop(lambda c: c[0] > 0, widen, (zero + 2.0**-8, zero, zero))
    return begin_at(mean + step * direction, wanted=rise > LEAST_RISE)


def _units(problem: Problem, args: Args, mean: Array) -> Array:
    """Each parameter's conditional SD; where it has no curvature, its size."""
    parts = split(mean, problem.sizes)
    expansion = problem.expand(parts, args)
    blocks = derivatives.block_quadratics(lambda at: problem.energy(at, args, expansion), parts)
    curvature = jnp.abs(jnp.concatenate([diagonal(block.precision) for block in blocks]))
    return jnp.where(curvature > 0, jax.lax.rsqrt(curvature), jnp.maximum(jnp.abs(mean), 1))


def _scaled_hessian(problem: Problem, args: Args, mean: Array, unit: Array) -> Array:
    """The Hessian over all blocks, in `unit`s, by differences of the gradient.

    A model that is fitted by Gauss-Newton need not have a second derivative.
    """
    width = jnp.finfo(mean.dtype).eps ** 0.25

    def gradient(offset: Array) -> Array:
        at = mean + width * unit * offset
        expansion = problem.expand(split(at, problem.sizes), args)
        return jax.grad(lambda x: problem.energy(split(x, problem.sizes), args, expansion))(at)

    axes = jnp.eye(len(mean), dtype=mean.dtype)
    ahead, behind = jnp.split(jax.lax.map(gradient, jnp.concatenate([axes, -axes])), 2)
    hessian = jnp.nan_to_num((ahead - behind) * unit[None] / (2 * width))
    return (hessian + hessian.T) / 2


def _most_convex(hessian: Array) -> Array:
    """The eigenvector of the largest eigenvalue, by repeated squaring, which needs no LAPACK."""
    size = len(hessian)
    shift = jnp.maximum(norm(hessian.ravel()), 1e-30)

    def square(_: Array, matrix: Array) -> Array:
        product = matrix @ matrix
        return product / jnp.trace(product)

    shifted = hessian / shift + jnp.eye(size, dtype=hessian.dtype)
    projector = jax.lax.fori_loop(0, SQUARINGS, square, shifted)
    # Where several eigenvalues tie, unequal weights give a direction that breaks every symmetry.
    vector = projector @ jnp.cos(jnp.arange(size, dtype=hessian.dtype) ** 2)
    return vector / norm(vector)
