"""What is known of a fit between its attempts, and what a remedy proposes from that."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vbjax.core.arrays import namespace
from vbjax.engine.problem import Args
from vbjax.engine.state import Attempt, Start
from vbjax.results.outcome import Solution

SWEEPS_AN_ATTEMPT = 400


class Review(NamedTuple):
    """What a model's own look at a solution found. Each field is a flag.

    Attributes:
        doubtful: Another start may find a better optimum.
        noisy: So little is explained that it may be better to call it all noise.
        maybe_saddle: The model's curvature may hide a direction in which the energy rises.
        idle: A part of the model does nothing, while the residuals hold a signal.
        exact: The model meets the data exactly.
        close: It misses them by so little that it may be on its way to that.
    """

    doubtful: Any
    noisy: Any
    maybe_saddle: Any
    idle: Any
    exact: Any
    close: Any


Reviewer = Callable[[Any, Args, Any, Solution], Review]
"""From a fit's problem, arguments, start and solution to its review."""


def no_review(batch: tuple[int, ...] = ()) -> Review:
    """The review that finds nothing, for a `batch` of items."""
    return Review(*[np.zeros(batch, bool)] * len(Review._fields))


class Record(NamedTuple):
    """A fit so far. In a batch, every array has the items first.

    Attributes:
        origin: The start that was given.
        best, review: The best attempt, and its review.
        uses: How often each remedy was used.
        tried: Which remedies were used since the best attempt was found.
        draws: How many starts were drawn from the prior.
        confirmations: How many of those led to the best optimum again.
        spent, kept_at: The sweeps of all attempts, and their count when the best one ended.
    """

    origin: Any
    best: Attempt
    review: Review
    uses: Any
    tried: Any
    draws: Any
    confirmations: Any
    spent: Any
    kept_at: Any


class Proposal(NamedTuple):
    """The next attempt, or none if its budget is zero.

    `is_boundary` says that the best attempt needs no other, though it has not settled: it is an
    optimum on a kink, or all that is left is to lower the noise.
    """

    start: Start
    is_boundary: Any


def begin_at(
    mean: Any,
    *,
    held: Any = False,
    first_radius: float = 0.0,
    wanted: Any = True,
    is_boundary: Any = False,
) -> Proposal:
    """Propose an attempt from `mean`, where it is `wanted`. Batch axes lead."""
    xp = namespace(mean)

    def each(value: Any, dtype: Any) -> Any:
        return xp.broadcast_to(xp.asarray(value, dtype), mean.shape[:-1])

    budget = each(xp.where(wanted, SWEEPS_AN_ATTEMPT, 0), np.int32)
    start = Start(mean, each(held, bool), each(first_radius, mean.dtype), budget)
    return Proposal(start, each(is_boundary, bool))
