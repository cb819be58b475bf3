"""Anderson (1965) extrapolation of the sweeps.

Blocks that depend on each other creep toward the fixed point at a constant rate, as EM does.
The last few sweeps show that rate, and so where they are heading. The fixed point is unchanged.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core.arrays import namespace
from vbjax.core.small_linalg import add_to_diagonal, diagonal, inner, invert, norm, times


class AndersonHistory(NamedTuple):
    """Where the last sweeps ended and how far they moved, newest first. `length` rows hold.

    `trust` scales the length of a jump. It falls fast when a jump made things worse.
    """

    ends: Array
    moves: Array
    length: Array
    trust: Array


def empty_trail(sizes: tuple[int, ...], mean: Any) -> AndersonHistory:
    """A trail with room for the slow directions, those outside the largest block."""
    xp = namespace(mean)
    depth = min(sum(sizes) - max(sizes) + 1, 6)
    rows = xp.zeros((depth, len(mean)), mean.dtype)
    return AndersonHistory(rows, rows, xp.zeros((), np.int32), xp.ones((), mean.dtype))


def extrapolate(
    trail: AndersonHistory,
    start: Array,
    end: Array,
    scale: Array,
    is_steady: Array,
    is_closer: Array,
) -> tuple[Array, Array, AndersonHistory]:
    """Where the next sweep should start, and how far off the fixed point seems.

    A sweep that was not steady clears the trail. `is_closer` says that this sweep began nearer the
    fixed point than the last.
    """
    move = end - start
    verdict = jnp.where(is_steady & is_closer, jnp.minimum(1.5 * trail.trust, 1), trail.trust / 8)
    trust = jnp.where(trail.length > 1, verdict, trail.trust)

    way = _way_ahead(trail, end, move, scale)
    length = norm(way * scale)
    farthest = trust * (1 + 4 * norm((end - trail.ends[0]) * scale))
    jumps = is_steady & jnp.isfinite(length)
    mean = jnp.where(jumps, end + way * jnp.minimum(1, farthest / length), end)
    longer = AndersonHistory(
        ends=jnp.concatenate([end[None], trail.ends[:-1]]),
        moves=jnp.concatenate([move[None], trail.moves[:-1]]),
        length=jnp.where(is_steady, trail.length + 1, 0),
        trust=trust,
    )
    return mean, jnp.where(jumps, length, 0), longer


def _way_ahead(trail: AndersonHistory, end: Array, move: Array, scale: Array) -> Array:
    """From `end` to the mixture of the last ends whose moves come nearest to cancelling."""
    is_known = np.arange(len(trail.ends), dtype=np.int32) < trail.length
    changes = jnp.where(is_known[:, None], (move[None] - trail.moves) * scale[None], 0)
    gram = jnp.sum(changes[:, None] * changes[None], axis=2)
    ridge = jnp.where(is_known, 256 * jnp.finfo(end.dtype).eps * diagonal(gram), 1)
    weights = times(invert(add_to_diagonal(gram, ridge)).matrix, times(changes, move * scale))
    return inner(trail.ends - end[None], weights[:, None])
