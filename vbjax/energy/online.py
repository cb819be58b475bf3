"""`fit_online`: sequential MAP learning over a stream of observations (Penny 2011)."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core import runtime
from vbjax.core.data_tree import take_apart
from vbjax.core.layout import Layout, make_layout
from vbjax.core.small_linalg import invert
from vbjax.core.status import Status
from vbjax.core.validation import as_array, as_finite, as_params, positive_integer
from vbjax.energy.problem import trace_energy
from vbjax.engine.derivatives import Quadratic, laplace, quadratic
from vbjax.engine.options import mask_failed
from vbjax.engine.warm_start import descend
from vbjax.errors import InputError
from vbjax.results.builder import build_from_outcome
from vbjax.results.fit import Fit, to_host, warn_if_failed
from vbjax.results.outcome import Outcome, Solution
from vbjax.tracing.jit import compiled
from vbjax.tracing.messages import explaining_derivatives
from vbjax.tracing.programs import Program
from vbjax.tracing.retracing import afresh
from vbjax.tracing.trace import Traced

CLOSE_ENOUGH = 0.1
"""The Newton decrement, in posterior SDs, below which online learning has converged."""
OBSERVATIONS_A_CALL = 256


class Learner(NamedTuple):
    """The parameters, the optimiser's state, and the energy seen so far, expanded about them."""

    mean: Any
    state: Any
    steps: Any
    seen: Quadratic


@dataclass(frozen=True)
class Stream:
    """The static part of the work. The optimiser counts by `update`, the program that it runs."""

    log_likelihood: Traced
    log_prior: Traced
    layout: Layout
    optimizer: Any = field(compare=False)
    update: Program


def fit_online(
    log_likelihood: Callable[..., Any],
    init: Mapping[str, Any],
    observations: Any,
    *,
    log_prior: Callable[..., Any] | None = None,
    optimizer: Any = None,
    half_life: float | None = 100,
    epochs: int = 1,
    count: int | None = None,
) -> Fit:
    """Climb ln p(yₙ | w) + ln p(w) / N, one observation at a time.

    For a linear model under `optax.sgd`, that is the delta rule. The fit's covariance and free
    energy come from the curvature of the whole energy, and it has converged if the mean is within
    0.1 posterior SD of the MAP estimate.

    Args:
        log_likelihood: `log_likelihood(params, observation)`, for one observation.
        observations: Arrays with the observations on their first axis, or an iterator of them.
        log_prior: `log_prior(params)`. The default is flat.
        optimizer: Any Optax optimiser; by default `optax.adam(0.1)`.
        half_life: Update t is divided by 1 + t / `half_life`. None leaves the rate alone.
        epochs: Passes over the arrays. An iterator allows one.
        count: N, the length of an iterator, which the prior needs.

    Examples:
        >>> import optax
        >>> level = lambda params, y: -((y - params["level"]) ** 2) / 2
        >>> seen = [1.0, 2.0, 6.0]
        >>> fit = fit_online(level, {"level": 0}, seen, optimizer=optax.sgd(1), half_life=1)
        >>> print(fit.mean["level"].round(8))
        3.0
    """
    streaming = isinstance(observations, Iterator)
    if half_life is not None and not half_life > 0:
        raise InputError(f"half_life is a number of steps above zero, or None, not {half_life}.")
    if positive_integer(epochs, "epochs") > 1 and streaming:
        raise InputError("An iterator can be read only once. Give arrays, or epochs=1.")
    if streaming and log_prior is not None and count is None:
        raise InputError(
            "Each observation carries 1/N of the prior. Give the stream's length as count."
        )
    with runtime.precision():
        start = {k: as_finite(v, f"init[{k!r}]") for k, v in as_params(init, "init").items()}
        layout = make_layout({name: value.shape for name, value in start.items()}, (), ())
        blocks = _blocks(observations) if streaming else iter([_arrays(observations, 0)])
        skeleton, arrays = next(blocks, (None, []))
        if skeleton is None or not arrays or not len(arrays[0]):
            raise InputError("There are no observations. Give at least one.")
        likelihood, of_likelihood = trace_energy(
            log_likelihood, start, skeleton, [a[0] for a in arrays]
        )
        prior, of_prior = trace_energy(
            log_prior or _flat, start, take_apart(None, None, "", "")[0], []
        )
        total = (
            (1 if streaming else len(arrays[0]))
            if count is None
            else positive_integer(count, "count")
        )
        shared = (
            of_likelihood,
            of_prior,
            float(total),
            np.inf if half_life is None else float(half_life),
        )

        mean = jnp.asarray(layout.flatten(start))
        optimizer = optimizer or _default_optimizer()
        stream = Stream(likelihood, prior, layout, optimizer, _update_program(optimizer, mean))
        nothing = Quadratic(
            jnp.zeros((), mean.dtype), 0 * mean, jnp.zeros((mean.size,) * 2, mean.dtype)
        )
        learner, run = (
            Learner(mean, stream.optimizer.init(mean), jnp.int32(0), nothing),
            compiled(_pass, 3),
        )
        with explaining_derivatives():
            if streaming:
                for _, block in itertools.chain([(skeleton, arrays)], blocks):
                    learner = run(stream, True, True, learner, block, shared, 1)
            else:
                learner = run(stream, True, False, learner, arrays, shared, epochs)
                learner = run(stream, False, True, learner, arrays, shared, 1)
        if count is not None and not runtime.is_traced() and learner.steps != count * epochs:
            raise InputError(
                f"count is {count}, but there were {learner.steps // epochs} observations."
            )
        return warn_if_failed(
            to_host(build_from_outcome(layout, Outcome(_solution(learner)), method="online"))
        )


def _update_program(optimizer: Any, mean: Any) -> Program:
    @jax.jit  # so that the arrays which the optimiser holds are nested, and count
    def update(x: Any) -> Any:
        return descend(optimizer, jnp.sum, x, optimizer.init(x))

    with afresh():
        return Program(jax.make_jaxpr(update)(mean).jaxpr)


def _pass(
    stream: Stream,
    learn: bool,
    measure: bool,
    learner: Learner,
    arrays: Any,
    shared: Any,
    epochs: Any,
) -> Learner:
    of_likelihood, of_prior, count, half_life = shared

    def see(learner: Learner, observation: Any) -> tuple[Learner, None]:
        def energy(x: Any) -> Any:
            params = stream.layout.unflatten([x])
            return (
                stream.log_likelihood(of_likelihood, params, observation)
                + stream.log_prior(of_prior, params, []) / count
            )

        mean, state, steps, seen = learner
        if measure:
            seen = jax.tree.map(jnp.add, seen, quadratic(energy, mean))
        if learn:
            _, update, state = descend(stream.optimizer, lambda x: -energy(x), mean, state)
            update /= 1 + steps.astype(mean.dtype) / half_life
            bend = seen.precision @ update
            seen = Quadratic(
                seen.value + update @ (seen.gradient - bend / 2),
                seen.gradient - bend,
                seen.precision,
            )
            mean, steps = mean + update, steps + 1
        return Learner(mean, state, steps, seen), None

    return jax.lax.fori_loop(
        0, epochs, lambda _, learner: jax.lax.scan(see, learner, arrays)[0], learner
    )


def _solution(learner: Learner) -> Solution:
    value, gradient, precision = learner.seen
    inverse = invert(precision)
    close = gradient @ inverse.matrix @ gradient < CLOSE_ENOUGH**2
    status = jnp.where(close, Status.CONVERGED.value, Status.MAX_ITERATIONS.value)
    status = jnp.where(inverse.definite, status, Status.INDEFINITE.value)
    status = jnp.where(jnp.isfinite(value + precision.sum()), status, Status.NON_FINITE.value)
    return mask_failed(
        Solution(learner.mean, laplace(value, [inverse], (False,)), status, learner.steps)
    )


def _arrays(tree: Any, axis: int | None) -> tuple[Any, list[Any]]:
    skeleton, leaves = take_apart(tree, 0, "observations", "")
    arrays = [as_array(leaf.value, leaf.name) for leaf in leaves]
    if axis is not None and (
        len({a.shape[:1] for a in arrays}) > 1 or not all(a.ndim for a in arrays)
    ):
        shapes = ", ".join(str(a.shape) for a in arrays)
        raise InputError(
            f"The observations have the shapes {shapes}. Give all a first axis of one length."
        )
    return skeleton, arrays


def _blocks(observations: Iterator[Any]) -> Iterator[tuple[Any, list[Any]]]:
    while batch := [_arrays(o, None) for o in itertools.islice(observations, OBSERVATIONS_A_CALL)]:
        yield (
            batch[0][0],
            [np.stack(column) for column in zip(*(arrays for _, arrays in batch), strict=True)],
        )


def _flat(params: Any) -> float:
    return 0.0


def _default_optimizer() -> Any:
    import optax

    return optax.adam(0.1)
