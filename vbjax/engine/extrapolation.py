"""Anderson (1965) extrapolation of the sweeps.

Blocks that depend on each other creep toward the fixed point at a constant rate, as EM does.
The last few sweeps show that rate, and so where they are heading. The fixed point is unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vbjax.engine.linalg import add_to_diagonal, diagonal, inner, invert, norm, position, times


class Trail(NamedTuple):
    """Where the last sweeps ended and how far they moved, newest first. `length` rows hold.

    `trust` scales the length of a jump. It falls fast when a jump made things worse.
    """

    ends: Array
    moves: Array
    length: Array
    trust: Array


def empty_trail(sizes: tuple[int, ...], mean: Array) -> Trail:
    """A trail with room for the slow directions, those outside the largest block."""
    depth = min(sum(sizes) - max(sizes) + 1, 6)
    rows = jnp.zeros((depth, *mean.shape), mean.dtype)
    return Trail(rows, rows, jnp.zeros(mean.shape[1:], jnp.int32), jnp.ones_like(mean[0]))


def extrapolate(
    trail: Trail, start: Array, end: Array, scale: Array, steady: Array, closer: Array
) -> tuple[Array, Array, Trail]:
    """Where the next sweep should start, and how far off the fixed point seems.

    A sweep that was not `steady` clears the trail. `closer` says that this sweep began nearer the
    fixed point than the last.
    """
    move = end - start
    known = position(trail.ends[:, 0]) < trail.length[None]
    changes = jnp.where(known[:, None], (move[None] - trail.moves) * scale[None], 0)
    gram = jnp.sum(changes[:, None] * changes[None], axis=2)
    ridge = jnp.where(known, 256 * jnp.finfo(end.dtype).eps * diagonal(gram), 1)
    weights = times(invert(add_to_diagonal(gram, ridge)).matrix, times(changes, move * scale))
    jump = inner(trail.ends - end[None], weights[:, None])

    verdict = jnp.where(steady & closer, jnp.minimum(1.5 * trail.trust, 1), trail.trust / 8)
    trust = jnp.where(trail.length > 1, verdict, trail.trust)
    length, reach = norm(jump * scale), trust * (1 + 4 * norm((end - trail.ends[0]) * scale))
    ahead = end + jump * jnp.minimum(1, reach / length)[None]
    trail = Trail(
        jnp.concatenate([end[None], trail.ends[:-1]]),
        jnp.concatenate([move[None], trail.moves[:-1]]),
        jnp.where(steady, trail.length + 1, 0),
        trust,
    )
    taken = steady & jnp.isfinite(length)
    return jnp.where(taken[None], ahead, end), jnp.where(taken, length, 0), trail
