"""`fit_online`, which learns the MAP estimate from one observation at a time (Penny 2011)."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import jax.numpy as jnp
from jax.typing import ArrayLike

from vbjax.batch.kernels import take
from vbjax.core import runtime
from vbjax.core.data_tree import take_apart
from vbjax.core.layout import make_layout
from vbjax.core.types import ArrayTree, DataTree, GivenParams, Params
from vbjax.core.validation import positive_integer
from vbjax.energy.learner import (
    Learner,
    OnlineProblem,
    OnlineShared,
    first_learner,
    run_passes,
    solution_of,
    update_program,
)
from vbjax.energy.observations import Observations, read_observations
from vbjax.energy.problem import trace_energy
from vbjax.energy.starts import finite_start
from vbjax.errors import InputError
from vbjax.results.builder import build_from_outcome
from vbjax.results.fit import Fit, to_host, warn_if_failed
from vbjax.results.outcome import Outcome
from vbjax.tracing.messages import explaining_derivatives
from vbjax.tracing.trace import Traced

if TYPE_CHECKING:
    from optax import GradientTransformation


def fit_online(
    log_likelihood: Callable[[Params, DataTree], ArrayLike],
    init: GivenParams,
    observations: DataTree,
    *,
    log_prior: Callable[[Params], ArrayLike] | None = None,
    optimizer: "GradientTransformation | None" = None,
    half_life: float | None = 100,
    epochs: int = 1,
    count: int | None = None,
) -> Fit:
    """Climb ln p(yₙ | w) + ln p(w) / N, one observation at a time.

    For a linear model under `optax.sgd`, that is the delta rule. The covariance and the free energy
    come from the curvature of the whole energy. For arrays it is measured at the final mean. An
    iterator can be read only once, so each of its observations is measured as it arrives.

    Args:
        log_likelihood: `log_likelihood(params, observation)`, for one observation, in jax.numpy.
        init: The start, as a dict of arrays.
        observations: An array with the observations on its first axis, or a dict or other tree of
            such arrays. Or an iterator that yields one observation at a time.
        log_prior: `log_prior(params)`. The default is flat.
        optimizer: Any Optax optimiser. The default is `optax.adam(0.1)`.
        half_life: Update t is divided by 1 + t / `half_life`. None leaves the rate alone.
        epochs: The number of passes over the arrays. An iterator allows only one.
        count: N, the length of an iterator, which the prior needs.

    Returns:
        The fit, whose `iterations` count the steps. It has converged if its mean is within 0.1
        posterior SD of the MAP estimate. If not, a plain call also gives a `FitWarning`.

    Raises:
        InputError: If there are no observations, if their arrays differ in length, if `count` is
            wrong or is missing where it is needed, or if the start or an option cannot be used.
        EnergyError: If JAX cannot trace or differentiate one of the functions, or it returns no
            real scalar.

    References:
        Penny (2011), "Empirical Bayes".

    Examples:
        With these settings, the mean is the running average of the observations.

        >>> import optax
        >>> import vbjax as vb
        >>> def log_likelihood(params, y):
        ...     return -0.5 * (y - params["level"]) ** 2
        >>> fit = vb.fit_online(
        ...     log_likelihood, {"level": 0}, [1.0, 2.0, 6.0], optimizer=optax.sgd(1), half_life=1
        ... )
        >>> print(fit.mean["level"].round(6))
        3.0
    """
    is_stream = isinstance(observations, Iterator)
    _check_schedule(half_life, epochs, is_stream)
    if is_stream and log_prior is not None and count is None:
        raise InputError(
            "Each observation carries 1/N of the prior. Give the stream's length as count."
        )
    with runtime.precision():
        start = finite_start(init)
        layout = make_layout({name: value.shape for name, value in start.items()}, (), ())
        first_group, later_groups = read_observations(observations)

        example = take(first_group.arrays, 0)
        likelihood, likelihood_constants = trace_energy(
            log_likelihood, start, first_group.skeleton, example
        )
        prior, prior_constants = _trace_prior(log_prior, start)
        shared = OnlineShared(
            likelihood_constants,
            prior_constants,
            observation_count=float(_count_observations(count, first_group, is_stream)),
            half_life=math.inf if half_life is None else float(half_life),
        )

        mean = jnp.asarray(layout.flatten(start))
        optimizer = optimizer or _default_optimizer()
        update = update_program(optimizer, mean)
        problem = OnlineProblem(likelihood, prior, layout, optimizer, update)
        learner = first_learner(optimizer, mean)
        with explaining_derivatives():
            if is_stream:
                groups = itertools.chain([first_group], later_groups)
                learner = _learn_from_stream(problem, shared, learner, groups)
            else:
                learner = _learn_from_arrays(problem, shared, learner, first_group, epochs)

        # The length of an iterator is known only once it has been read.
        if count is not None and not runtime.is_traced() and learner.steps != count * epochs:
            raise InputError(
                f"count is {count}, but there were {learner.steps // epochs} observations."
            )
        fit = build_from_outcome(layout, Outcome(solution_of(learner)), method="online")
        return warn_if_failed(to_host(fit))


def _check_schedule(half_life: float | None, epochs: int, is_stream: bool) -> None:
    """Refuse a `half_life` or a number of `epochs` that cannot be used."""
    if half_life is not None and not half_life > 0:  # written so that NaN is refused too
        raise InputError(f"half_life is a number of steps above zero, or None, not {half_life}.")
    if positive_integer(epochs, "epochs") > 1 and is_stream:
        raise InputError("An iterator can be read only once. Give arrays, or epochs=1.")


def _count_observations(count: int | None, first_group: Observations, is_stream: bool) -> int:
    """Return N, by which the log prior is divided."""
    if count is not None:
        return positive_integer(count, "count")
    if is_stream:
        return 1  # a stream without a count has a flat prior, so any number will do
    return first_group.length


def _trace_prior(
    log_prior: Callable[[Params], ArrayLike] | None, start: Params
) -> tuple[Traced, list[ArrayTree]]:
    """Trace the log prior, or a flat one, as an energy without data."""
    no_data, _ = take_apart(None, None, "", "")
    return trace_energy(log_prior or _flat_prior, start, no_data, [])


def _learn_from_stream(
    problem: OnlineProblem, shared: OnlineShared, learner: Learner, groups: Iterator[Observations]
) -> Learner:
    """Learn and measure in the same pass, since there can be no second."""
    for group in groups:
        learner = run_passes(problem, shared, learner, group.arrays, learn=True, measure=True)
    return learner


def _learn_from_arrays(
    problem: OnlineProblem,
    shared: OnlineShared,
    learner: Learner,
    observations: Observations,
    epochs: int,
) -> Learner:
    """Learn for so many `epochs`, and then measure the whole energy at the final mean."""
    arrays = observations.arrays
    learner = run_passes(problem, shared, learner, arrays, learn=True, measure=False, epochs=epochs)
    return run_passes(problem, shared, learner, arrays, learn=False, measure=True)


def _flat_prior(params: Params) -> float:
    """Return the log of a flat prior."""
    return 0.0


def _default_optimizer() -> "GradientTransformation":
    """Return Adam. Optax is imported on first use, so that `import vbjax` does not load it."""
    import optax

    return optax.adam(0.1)
