"""Anderson (1965) extrapolation of the sweeps.

Blocks that depend on each other creep toward the fixed point at a constant rate, as EM does.
The last few sweeps show that rate, and so where they are heading. The fixed point is unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.arrays import namespace
from vbjax.core.small_linalg import add_to_diagonal, diagonal, inner, invert, norm, times
from vbjax.core.types import AnyArray, Count, Flag, Scalar

MOST_DEPTH = 6
"""The most sweeps that are remembered."""


class AndersonHistory(NamedTuple):
    """The last sweeps, newest first.

    Attributes:
        ends: Where each sweep ended.
        moves: How far it moved.
        length: How many steady sweeps there were in a row. Only so many rows are valid.
        trust: A factor of at most 1 on the longest jump allowed. It falls fast after a jump that
            did not help.
    """

    ends: Float[Array, "depth parameters"]
    moves: Float[Array, "depth parameters"]
    length: Count
    trust: Scalar


class Extrapolation(NamedTuple):
    """The result of `extrapolate`.

    Attributes:
        mean: Where the next sweep should start.
        distance_left: How far off the fixed point seems in scaled coordinates, or 0 if unknown.
        history: The history with this sweep in it.
    """

    mean: Float[Array, " parameters"]
    distance_left: Scalar
    history: AndersonHistory


def empty_history(sizes: tuple[int, ...], mean: Float[AnyArray, " parameters"]) -> AndersonHistory:
    """A history with room for the slow directions, which are those outside the largest block."""
    xp = namespace(mean)
    slow_directions = sum(sizes) - max(sizes)
    depth = min(slow_directions + 1, MOST_DEPTH)
    rows = xp.zeros((depth, len(mean)), mean.dtype)
    return AndersonHistory(
        ends=rows, moves=rows, length=xp.zeros((), np.int32), trust=xp.ones((), mean.dtype)
    )


def extrapolate(
    history: AndersonHistory,
    *,
    start: Float[Array, " parameters"],
    end: Float[Array, " parameters"],
    scale: Float[Array, " parameters"],
    is_steady: Flag,
    is_closer: Flag,
) -> Extrapolation:
    """Jump from the end of a sweep toward the fixed point that the last sweeps suggest.

    Args:
        history: The sweeps before this one.
        start: Where this sweep began.
        end: Where it ended.
        scale: The factors that take the parameters to scaled coordinates.
        is_steady: Whether all its steps were Newton's, and the covariances have settled. If not,
            there is no jump, and the history is cleared.
        is_closer: Whether this sweep began nearer the fixed point than the last.
    """
    move = end - start
    # The first jump needs two sweeps, so before that there is none to judge.
    has_jumped = history.length > 1
    raised = jnp.minimum(1.5 * history.trust, 1)
    judged = jnp.where(is_steady & is_closer, raised, history.trust / 8)
    trust = jnp.where(has_jumped, judged, history.trust)

    jump = _full_jump(history, end, move, scale)
    distance = norm(jump * scale)
    last_stride = norm((end - history.ends[0]) * scale)
    max_jump = trust * (1 + 4 * last_stride)
    jumps = is_steady & jnp.isfinite(distance)
    return Extrapolation(
        mean=jnp.where(jumps, end + jump * jnp.minimum(1, max_jump / distance), end),
        distance_left=jnp.where(jumps, distance, 0),
        history=AndersonHistory(
            ends=jnp.concatenate([end[None], history.ends[:-1]]),
            moves=jnp.concatenate([move[None], history.moves[:-1]]),
            length=jnp.where(is_steady, history.length + 1, 0),
            trust=trust,
        ),
    )


def _full_jump(
    history: AndersonHistory,
    end: Float[Array, " parameters"],
    move: Float[Array, " parameters"],
    scale: Float[Array, " parameters"],
) -> Float[Array, " parameters"]:
    """The way from `end` to the mixture of the last ends whose moves come nearest to cancelling."""
    is_valid = np.arange(len(history.ends), dtype=np.int32) < history.length
    changes = jnp.where(is_valid[:, None], (move[None] - history.moves) * scale[None], 0)
    # Least squares by the normal equations. A row that is not valid gets the weight zero.
    gram = jnp.sum(changes[:, None] * changes[None], axis=2)
    ridge = jnp.where(is_valid, 256 * jnp.finfo(end.dtype).eps * diagonal(gram), 1)
    inverse = invert(add_to_diagonal(gram, ridge))
    weights = times(inverse.matrix, times(changes, move * scale))
    return inner(history.ends - end[None], weights[:, None])
