"""Leave a saddle along the direction in which the energy curves upward most.

On a saddle the gradient is zero along the way out, so no step of the loop takes it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.layout import split
from vbjax.core.small_linalg import diagonal, norm
from vbjax.core.types import Count, Scalar
from vbjax.engine.attempts.record import Proposal, Record, begin_at
from vbjax.engine.derivatives import block_quadratics
from vbjax.engine.problem import Args, Problem, exact_energy

SQUARINGS = 40
LEAST_RISE = 1e-3
"""A way out on which the energy rises by less than this is not worth an attempt."""
SHORTEST_PROBE = 2.0**-8
LONGEST_PROBE = 2.0**20
"""The length of the way out is doubled from the one to the other, until the energy falls."""


class _Probe(NamedTuple):
    """The search along the way out.

    Attributes:
        length: The length to try next in both directions. Zero ends the search.
        best_step: The length, with its sign, at which the energy rose most.
        best_rise: By how much it rose there.
    """

    length: Scalar
    best_step: Scalar
    best_rise: Scalar


def leave_saddle(problem: Problem, args: Args, record: Record) -> Proposal:
    """Propose a start beside the best solution, if the whole Hessian shows a way up from there."""
    mean = record.best.solution.mean
    unit = _units(problem, args, mean)
    direction = unit * _most_convex(_scaled_hessian(problem, args, mean, unit))

    def energy(length: Scalar) -> Scalar:
        value = exact_energy(problem, args, mean + length * direction)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    zero = jnp.zeros((), mean.dtype)
    at_saddle = energy(zero)

    def try_length(probe: _Probe) -> _Probe:
        length = probe.length
        values = jax.vmap(energy)(jnp.stack([length, -length]))
        ahead = values[0]
        behind = values[1]
        # A fixed point of the scheme is no mode of L. The mean of both sides cancels its slope.
        rise = jnp.mean(values) - at_saddle
        step = jnp.where(ahead >= behind, length, -length)
        is_done = (rise < probe.best_rise - 1) | (length > LONGEST_PROBE)
        return _Probe(
            length=jnp.where(is_done, 0, 2 * length),
            best_step=jnp.where(rise > probe.best_rise, step, probe.best_step),
            best_rise=jnp.fmax(rise, probe.best_rise),
        )

    first = _Probe(length=zero + SHORTEST_PROBE, best_step=zero, best_rise=zero)
    probe = jax.lax.while_loop(lambda probe: probe.length > 0, try_length, first)
    return begin_at(mean + probe.best_step * direction, wanted=probe.best_rise > LEAST_RISE)


def _units(problem: Problem, args: Args, mean: Float[Array, " n"]) -> Float[Array, " n"]:
    """Each parameter's conditional SD. One without curvature gets its size, but at least 1."""
    parts = split(mean, problem.sizes)
    expansion = problem.expand(parts, args)
    blocks = block_quadratics(lambda at: problem.energy(at, args, expansion), parts)
    curvature = jnp.abs(jnp.concatenate([diagonal(block.precision) for block in blocks]))
    return jnp.where(curvature > 0, jax.lax.rsqrt(curvature), jnp.maximum(jnp.abs(mean), 1))


def _scaled_hessian(
    problem: Problem, args: Args, mean: Float[Array, " n"], unit: Float[Array, " n"]
) -> Float[Array, "n n"]:
    """The Hessian of L over all blocks, in `unit`s, by central differences of the gradient.

    Autodiff would not do, since a model that is fitted by Gauss-Newton need not have a second
    derivative.
    """
    width = jnp.finfo(mean.dtype).eps ** 0.25

    def gradient(offset: Float[Array, " n"]) -> Float[Array, " n"]:
        at = mean + width * unit * offset
        expansion = problem.expand(split(at, problem.sizes), args)
        return jax.grad(lambda x: problem.energy(split(x, problem.sizes), args, expansion))(at)

    axes = jnp.eye(len(mean), dtype=mean.dtype)
    gradients = jax.lax.map(gradient, jnp.concatenate([axes, -axes]))
    ahead, behind = jnp.split(gradients, 2)
    hessian = jnp.nan_to_num((ahead - behind) * unit[None] / (2 * width))
    return (hessian + hessian.T) / 2


def _most_convex(hessian: Float[Array, "n n"]) -> Float[Array, " n"]:
    """The eigenvector of the largest eigenvalue, by repeated squaring, which needs no LAPACK."""
    size = len(hessian)
    # Squaring finds the eigenvalue that is largest in size, so all are first moved into [0, 2].
    bound = jnp.maximum(norm(hessian.ravel()), 1e-30)
    shifted = hessian / bound + jnp.eye(size, dtype=hessian.dtype)

    def square(_: Count, matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
        product = matrix @ matrix
        return product / jnp.trace(product)

    projector = jax.lax.fori_loop(0, SQUARINGS, square, shifted)
    # Where several eigenvalues tie, unequal weights give a direction that breaks every symmetry.
    vector = projector @ jnp.cos(jnp.arange(size, dtype=hessian.dtype) ** 2)
    return vector / norm(vector)
