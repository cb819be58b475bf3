"""What is known of a fit between its attempts, and what a remedy proposes from that."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from numpy.typing import DTypeLike

from vbjax.core.arrays import namespace
from vbjax.core.types import AnyArray, Shape
from vbjax.engine.problem import Args
from vbjax.engine.state import Attempt, Start
from vbjax.results.outcome import Solution

SWEEPS_AN_ATTEMPT = 400

Flags: TypeAlias = Bool[AnyArray, "*batch"]
"""A truth value for one fit, or one for each item."""

Counts: TypeAlias = Int[AnyArray, "*batch"]
"""An integer for one fit, or one for each item."""


class Review(NamedTuple):
    """What a model's own look at a solution found.

    Attributes:
        doubtful: Another start may find a better optimum.
        noisy: So little is explained that it may be better to call it all noise.
        maybe_saddle: The model's curvature may hide a direction in which the energy rises.
        idle: A part of the model does nothing, while the residuals hold a signal.
        exact: The model meets the data exactly.
        close: It misses them by so little that it may be on its way to that.
    """

    doubtful: Flags
    noisy: Flags
    maybe_saddle: Flags
    idle: Flags
    exact: Flags
    close: Flags


Reviewer: TypeAlias = Callable[[Any, Args, Any, Solution], Review]
"""From a fit's problem, arguments, start and solution to its review.

Each reviewer takes the problems of its own class alone.
"""


def no_review(batch: Shape = ()) -> Review:
    """The review that finds nothing, for a `batch` of items."""
    nothing = np.zeros(batch, bool)
    return Review(**dict.fromkeys(Review._fields, nothing))


class Record(NamedTuple):
    """A fit so far. In a batch, every array has the items first.

    Attributes:
        origin: The start that was given.
        best: The best attempt.
        review: The review of the best attempt.
        uses: How often each remedy was used.
        tried: Which remedies were used since the best attempt was found.
        draws: How many starts were drawn from the prior.
        confirmations: How many of those led to the best optimum again.
        sweeps: The sweeps of all attempts.
        sweeps_at_best: Their count when the best attempt ended.
    """

    origin: Float[AnyArray, "*batch parameters"]
    best: Attempt
    review: Review
    uses: Int[AnyArray, "*batch remedies"]
    tried: Bool[AnyArray, "*batch remedies"]
    draws: Counts
    confirmations: Counts
    sweeps: Counts
    sweeps_at_best: Counts


class Proposal(NamedTuple):
    """What a remedy proposes.

    Attributes:
        start: How the next attempt begins. If its budget is zero, none is made.
        is_boundary: Whether the best attempt needs no other, though it has not settled. It is then
            an optimum on a kink, or all that is left is to lower the noise.
    """

    start: Start
    is_boundary: Flags


def begin_at(
    mean: Float[AnyArray, "*batch parameters"],
    *,
    held: Bool[AnyArray, "..."] | bool = False,
    first_radius: float = 0.0,
    wanted: Bool[AnyArray, "..."] | bool = True,
    is_boundary: Bool[AnyArray, "..."] | bool = False,
) -> Proposal:
    """Propose an attempt from `mean`, where it is `wanted`. `Start` and `Proposal` say the rest."""
    xp = namespace(mean)

    def for_each_item(value: object, dtype: DTypeLike) -> Shaped[AnyArray, "*batch"]:
        return xp.broadcast_to(xp.asarray(value, dtype), mean.shape[:-1])

    start = Start(
        mean=mean,
        held=for_each_item(held, bool),
        first_radius=for_each_item(first_radius, mean.dtype),
        budget=for_each_item(xp.where(wanted, SWEEPS_AN_ATTEMPT, 0), np.int32),
    )
    return Proposal(start, is_boundary=for_each_item(is_boundary, bool))
