"""Check the Laplace approximation by importance sampling (Vehtari et al. 2024)."""

import math
from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.layout import split
from vbjax.engine.problem import Args, Parts, Problem
from vbjax.results.covariance import square_root
from vbjax.tracing.rewrites.lapack import calls_lapack

DRAWS_AT_ONCE = 100


class Corrections(NamedTuple):
    """What the weighted draws tell. The moments have the form that `in_user_units` gives."""

    pareto_k: Array
    corrected_log_evidence: Array
    corrected_mean: Any
    corrected_sd: Any
    effective_draws: Array


@singledispatch
def in_user_units(problem: Any, parts: Parts, args: Args) -> Any:
    """The arrays whose moments are corrected. A problem with transforms registers its own."""
    return jnp.concatenate(parts)


def check(problem: Problem, args: Args) -> Corrections:
    """Pareto k̂, the log evidence and moments, from draws of the posterior weighted by exp(L) / q.

    The item holds the problem's item, the mean and the covariances; the shared arguments are the
    problem's, and standard normal draws. Points stay where they are.
    """
    (item, mean, covariances), (shared, normals) = jax.lax.stop_gradient(args)
    centres, roots = split(mean, problem.sizes), [square_root(cov) for cov in covariances]

    def weigh(z: Array) -> tuple[Array, Any]:
        parts = []
        log_q = jnp.zeros((), mean.dtype)
        for centre, root, part, point in zip(
            centres, roots, split(z, problem.sizes), problem.points, strict=True
        ):
            if point:
                parts.append(centre)
            else:
                parts.append(centre + root @ part)
                log_q -= jnp.sum(part**2 / 2 + jnp.log(jnp.sqrt(2 * jnp.pi) * jnp.diagonal(root)))
        log_weight = problem.energy(tuple(parts), Args(item, shared), None) - log_q
        return log_weight, in_user_units(problem, tuple(parts), Args(item, shared))

    singly = calls_lapack(jax.make_jaxpr(weigh)(normals[0]).jaxpr)
    logs, draws = jax.lax.map(weigh, normals, batch_size=None if singly else DRAWS_AT_ONCE)
    # Where the model is undefined, it has no mass.
    logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs)
    evidence = jax.nn.logsumexp(logs) - math.log(len(logs))
    weights = jax.nn.softmax(logs)

    def average(values: Array) -> Array:
        each = weights.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.sum(jnp.where(each > 0, each * values, 0), axis=0)

    # Measured from the centre, an entry that is held fixed gets an SD of exactly zero.
    origin = in_user_units(problem, centres, Args(item, shared))
    offsets = jax.tree.map(jnp.subtract, draws, origin)
    found = Corrections(
        pareto_k=pareto_k(logs),
        corrected_log_evidence=evidence,
        corrected_mean=jax.tree.map(lambda at, x: at + average(x), origin, offsets),
        corrected_sd=jax.tree.map(lambda x: jnp.sqrt(average((x - average(x)) ** 2)), offsets),
        effective_draws=1 / jnp.sum(weights**2),
    )
    return jax.tree.map(lambda value: jnp.where(jnp.isfinite(evidence), value, jnp.nan), found)


def pareto_k(log_weights: Any) -> Array:
    """The shape of a generalised Pareto fit to the largest weights (Zhang and Stephens 2009).

    It is 0 if those weights are constant, as they are for an exact posterior.
    """
    count = len(log_weights)
    size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    top = jnp.sort(log_weights)[-size - 1 :]
    excess = jnp.exp(top[1:] - top[-1]) - jnp.exp(top[0] - top[-1])

    points = 30 + math.isqrt(size)
    grid = 1 - jnp.sqrt(points / (jnp.arange(points) + 0.5))
    rates = 1 / excess[-1] + grid / (3 * jnp.maximum(excess[int(size / 4 + 0.5) - 1], 1e-30))
    shapes = jnp.mean(jnp.log1p(-rates[:, None] * excess[None]), axis=1)
    rate = jnp.sum(rates * jax.nn.softmax(size * (jnp.log(-rates / shapes) - shapes - 1)))
    shrunk = (jnp.sum(jnp.log1p(-rate * excess)) + 5) / (size + 10)
    return jnp.where(excess[-1] < 1e-3, 0, shrunk)
