"""Check the Laplace approximation by importance sampling (Vehtari et al. 2024)."""

import math
from collections.abc import Sequence
from functools import singledispatch
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.layout import split
from vbjax.core.types import ArrayTree, Scalar
from vbjax.engine.problem import Args, Parts, Problem
from vbjax.results.covariance import cholesky_root
from vbjax.tracing.rewrites.lapack import calls_lapack

DRAWS_AT_ONCE = 100


class Corrections(NamedTuple):
    """What the weighted draws tell. The fields have the names of those in `Outcome`.

    Attributes:
        pareto_k: The shape of the weights' tail.
        corrected_log_evidence: The logarithm of the mean weight.
        corrected_mean: The weighted mean, in the form that `in_user_units` gives.
        corrected_sd: The weighted SD, in that form too.
        effective_draws: How many draws of equal weight these are worth.
    """

    pareto_k: Scalar
    corrected_log_evidence: Scalar
    corrected_mean: ArrayTree
    corrected_sd: ArrayTree
    effective_draws: Scalar


@singledispatch
def in_user_units(problem: object, parts: Parts, args: Args) -> ArrayTree:
    """The arrays whose moments are corrected. A problem with transforms registers its own."""
    return jnp.concatenate(parts)


def normal_draws(problem: Problem, count: int, seed: int) -> Float[np.ndarray, "draws parameters"]:
    """The standard normal draws from which `importance_sample` makes those of the posterior."""
    return np.random.default_rng(seed).normal(size=(count, sum(problem.sizes)))


def importance_sample(
    problem: Problem,
    args: Args,
    mean: Float[Array, " parameters"],
    covariances: Sequence[Float[Array, "_ _"]],
    normals: Float[Array, "draws parameters"],
) -> Corrections:
    """Pareto k̂, the log evidence and moments, from draws of the posterior q weighted by exp(L) / q.

    Points stay where they are. If the evidence is not finite, all results are NaN.
    """
    args, mean, covariances, normals = jax.lax.stop_gradient((args, mean, covariances, normals))
    centres = split(mean, problem.sizes)
    roots = [cholesky_root(covariance) for covariance in covariances]

    def weigh(normal: Float[Array, " parameters"]) -> tuple[Scalar, ArrayTree]:
        parts, log_q = _draw(problem, centres, roots, normal)
        return problem.energy(parts, args, None) - log_q, in_user_units(problem, parts, args)

    # XLA's batched LAPACK calls can deadlock, so an energy that makes any gets one draw at a time.
    uses_lapack = calls_lapack(jax.make_jaxpr(weigh)(normals[0]).jaxpr)
    batch_size = None if uses_lapack else DRAWS_AT_ONCE
    log_weights, draws = jax.lax.map(weigh, normals, batch_size=batch_size)
    # Where the model is undefined, it has no mass.
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    log_evidence = jax.nn.logsumexp(log_weights) - math.log(len(log_weights))
    weights = jax.nn.softmax(log_weights)

    def average(values: Float[Array, " draws *shape"]) -> Float[Array, "*shape"]:
        own_axes = (1,) * (values.ndim - 1)
        each = weights.reshape(-1, *own_axes)
        # A draw without weight may be NaN, which a product with zero would keep.
        return jnp.sum(jnp.where(each > 0, each * values, 0), axis=0)

    def sd(values: Float[Array, " draws *shape"]) -> Float[Array, "*shape"]:
        return jnp.sqrt(average((values - average(values)[None]) ** 2))

    # Measured from the centre, an entry that is held fixed gets an SD of exactly zero.
    origin = in_user_units(problem, centres, args)
    offsets = jax.tree.map(lambda values, centre: values - centre[None], draws, origin)
    corrections = Corrections(
        pareto_k=pareto_k(log_weights),
        corrected_log_evidence=log_evidence,
        corrected_mean=jax.tree.map(lambda at, offset: at + average(offset), origin, offsets),
        corrected_sd=jax.tree.map(sd, offsets),
        effective_draws=1 / jnp.sum(weights**2),
    )
    is_finite = jnp.isfinite(log_evidence)
    return jax.tree.map(lambda value: jnp.where(is_finite, value, jnp.nan), corrections)


def _draw(
    problem: Problem,
    centres: Parts,
    roots: Sequence[Float[Array, "_ _"]],
    normal: Float[Array, " parameters"],
) -> tuple[Parts, Scalar]:
    """The draw of the posterior q that a standard `normal` vector stands for, and ln q there."""
    parts = []
    log_q = jnp.zeros((), centres[0].dtype)
    for i, z in enumerate(split(normal, problem.sizes)):
        if problem.points[i]:
            parts.append(centres[i])
        else:
            parts.append(centres[i] + roots[i] @ z)
            # The root is triangular, so its diagonal gives the determinant.
            log_q -= jnp.sum(z**2 / 2 + jnp.log(jnp.sqrt(2 * jnp.pi) * jnp.diagonal(roots[i])))
    return tuple(parts), log_q


def pareto_k(log_weights: Float[Array, " draws"]) -> Scalar:
    """The shape of a generalised Pareto fit to the largest weights (Zhang and Stephens 2009).

    It is 0 if those weights are constant, as they are for an exact posterior.
    """
    count = len(log_weights)
    tail_size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    top = jnp.sort(log_weights)[-tail_size - 1 :]
    log_threshold = top[0]
    log_largest = top[-1]
    # In units of the largest weight, nothing overflows.
    excess = jnp.exp(top[1:] - log_largest) - jnp.exp(log_threshold - log_largest)
    largest_excess = excess[-1]
    lower_quartile = excess[int(tail_size / 4 + 0.5) - 1]

    # The rate, minus the shape over the scale, is averaged over a grid by its profile likelihood.
    grid_size = 30 + math.isqrt(tail_size)
    grid = 1 - jnp.sqrt(grid_size / (jnp.arange(grid_size) + 0.5))
    rates = 1 / largest_excess + grid / (3 * jnp.maximum(lower_quartile, 1e-30))
    shapes = jnp.mean(jnp.log1p(-rates[:, None] * excess[None]), axis=1)
    log_likelihoods = tail_size * (jnp.log(-rates / shapes) - shapes - 1)
    rate = jnp.sum(rates * jax.nn.softmax(log_likelihoods))

    # The shape at that rate is shrunk toward 0.5, with the weight of ten draws.
    shape = (jnp.sum(jnp.log1p(-rate * excess)) + 5) / (tail_size + 10)
    return jnp.where(largest_excess < 1e-3, 0, shape)
