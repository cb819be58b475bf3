"""Around the loop: a first-order start, several starts, and the check of the approximation."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.layout import split
from vbjax.core.status import Status, is_usable
from vbjax.engine.checks.gaussianity import non_gaussianity, principal_axes
from vbjax.engine.checks.importance import check
from vbjax.engine.checks.standard_errors import (
    has_both_kinds,
    point_covariance,
    with_point_covariance,
)
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Problem
from vbjax.engine.solve import solve
from vbjax.engine.warm_start import warm_start
from vbjax.errors import InputError
from vbjax.results.covariance import marginal_sd
from vbjax.results.outcome import Outcome, Solution
from vbjax.tracing.jit import compiled

SAME_OPTIMUM = 0.1
"""Two solutions within so many posterior SDs in every parameter are one optimum."""

Scatter = Callable[[Any, np.ndarray], Any]
"""From the first start and a standard normal vector to another start."""


def search(
    problem: Problem,
    settings: Settings,
    start: Any,
    args: Args,
    scatter: Scatter,
    history: bool = False,
) -> Outcome:
    """Fit one item."""
    outcomes = []
    for index, first in enumerate(all_starts(settings, start, scatter)):
        if settings.optimizer is not None:
            static = problem, settings.optimizer, settings.optimizer_steps
            first = compiled(warm_start, 1)(static, Args((args.item, first), args.shared))
        solution, trail = solve(problem, settings, first, args, history, explore=index == 0)
        outcomes.append(Outcome(solution, trail if history else None))
    outcome = best_of(outcomes)
    found = outcome.solution
    if settings.check:
        outcome = outcome._replace(non_gaussianity=_measure_shape(problem, found, args))
    if settings.importance_draws is not None:
        item = args.item, found.mean, found.posterior.covariances
        shared = args.shared, normal_draws(problem, settings)
        corrections = compiled(check, 1)(problem, Args(item, shared))
        outcome = outcome._replace(**corrections._asdict())
    if has_both_kinds(problem):
        at_mean = Args((args.item, found.mean), args.shared)
        covariance = compiled(point_covariance, 1)(problem, at_mean)
        outcome = outcome._replace(solution=with_point_covariance(problem, found, covariance))
    return outcome


def _measure_shape(problem: Problem, found: Solution, args: Args) -> Any:
    """The non-Gaussianity of one fit, or NaN if it cannot be used."""

    def measure(covariances: Any) -> Any:
        item = args.item, found.mean, principal_axes(problem, covariances)
        return compiled(non_gaussianity, 1)(problem, Args(item, args.shared))

    if runtime.is_traced():
        factor = measure(jax.lax.stop_gradient(found.posterior.covariances))
        return jax.numpy.where(is_usable(found.status), factor, np.nan)
    if not is_usable(int(found.status)):
        return np.array(np.nan)
    try:
        return np.asarray(measure(jax.device_get(found.posterior.covariances)))
    except jax.errors.JaxRuntimeError as error:
        if "callback" not in str(error).lower():
            raise
        # A user's solver gave up at a probe: the model is not defined there.
        return np.array(np.inf)


def all_starts(settings: Settings, start: Any, scatter: Scatter) -> list[Any]:
    """The given start, then others in opposite pairs. The seed fixes them, for all items alike."""
    draws = np.random.default_rng(settings.seed).normal(size=(settings.starts, start.shape[-1]))
    draws *= np.maximum(1, 1 / np.linalg.norm(draws, axis=1, keepdims=True))
    return [start] + [scatter(start, draws[i // 2] * (-1) ** i) for i in range(settings.starts - 1)]


def normal_draws(problem: Problem, settings: Settings) -> np.ndarray:
    """The standard normal draws of the importance check."""
    return np.random.default_rng(settings.seed).normal(
        size=(settings.importance_draws or 0, sum(problem.sizes))
    )


def best_of(outcomes: list[Outcome]) -> Outcome:
    """For each item, the usable outcome of highest free energy, and the number of optima found."""
    if len(outcomes) == 1:
        return outcomes[0]
    xp = namespace(outcomes)
    every = jax.tree.map(lambda *leaves: xp.stack(leaves), *outcomes)
    mean, posterior, status, _ = every.solution
    usable = is_usable(status)
    # Where no start gave a usable fit, the best of the others is kept.
    eligible = (usable | ~usable.any(axis=0)) & ~xp.isnan(posterior.free_energy)
    index = xp.argmax(xp.where(eligible, posterior.free_energy, -xp.inf), axis=0)
    sd = xp.concatenate([marginal_sd(cov) for cov in posterior.covariances], axis=-1)
    optima = xp.zeros(index.shape, xp.int32)
    for i in range(len(outcomes)):
        same = xp.all(abs(mean[:i] - mean[i]) < SAME_OPTIMUM * xp.maximum(sd[:i], sd[i]), axis=-1)
        optima += usable[i] & ~xp.any(same & usable[:i], axis=0)

    def pick(stack: Any) -> Any:
        return xp.take_along_axis(
            stack, index.reshape(1, *index.shape, *[1] * (stack.ndim - index.ndim - 1)), 0
        )[0]

    return jax.tree.map(pick, every)._replace(optima=optima)


def refuse_bad_start(problem: Problem, outcome: Outcome, start: Any, args: Args) -> None:
    """In a plain call for one fit, raise if the loop could not take its first step."""
    solution = outcome.solution
    if runtime.is_traced() or solution.status != Status.NON_FINITE:
        return

    def energy(mean: jax.Array) -> jax.Array:
        return problem.energy(split(mean, problem.sizes), args, None)

    first = jax.numpy.asarray(start)
    value = float(energy(first))
    if not np.isfinite(value):
        raise InputError(
            f"The energy is not finite at the start: it is {value}. Check the data for NaN, and "
            "choose an init at which the model is defined."
        )
    # The iterations count all attempts, so more than one does not show that a step was taken.
    if solution.iterations <= 1 or not np.isfinite(jax.grad(energy)(first)).all():
        raise InputError(
            "The energy is finite at the start, but its derivatives are not finite. Move init away "
            "from where sqrt, log, a norm or a power meets zero, and replace NaN data before using "
            "them, since jnp.where differentiates both branches."
        )
