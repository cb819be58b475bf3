"""Anderson (1965) extrapolation of the sweeps.

Blocks that depend on each other creep toward the fixed point at a constant rate, as EM does.
The last few sweeps show that rate, and so where they are heading. The fixed point is unchanged.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vbjax.engine.linalg import add_to_diagonal, diagonal, inner, invert, norm, position, times


class Trail(NamedTuple):
    """Where the last sweeps ended and how far they moved, newest first. `length` rows hold."""

    ends: Array
    moves: Array
    length: Array


def empty_trail(sizes: tuple[int, ...], mean: Array) -> Trail:
    """A trail with room for the slow directions, those outside the largest block."""
    depth = min(sum(sizes) - max(sizes) + 1, 6)
    rows = jnp.zeros((depth, *mean.shape), mean.dtype)
    return Trail(rows, rows, jnp.zeros(mean.shape[1:], jnp.int32))


def extrapolate(
    trail: Trail, start: Array, end: Array, scale: Array, steady: Array
) -> tuple[Array, Trail]:
    """Where the next sweep should start. A sweep that was not `steady` clears the trail."""
    move = end - start
    known = position(trail.ends[:, 0]) < trail.length[None]
    changes = jnp.where(known[:, None], (move[None] - trail.moves) * scale[None], 0)
    gram = jnp.sum(changes[:, None] * changes[None], axis=2)
    ridge = jnp.where(known, 256 * jnp.finfo(end.dtype).eps * diagonal(gram), 1)
    weights = times(invert(add_to_diagonal(gram, ridge)).matrix, times(changes, move * scale))
    jump = inner(trail.ends - end[None], weights[:, None])

    length, reach = norm(jump * scale), 1 + 4 * norm((end - trail.ends[0]) * scale)
    ahead = end + jump * jnp.minimum(1, reach / length)[None]
    trail = Trail(
        jnp.concatenate([end[None], trail.ends[:-1]]),
        jnp.concatenate([move[None], trail.moves[:-1]]),
        jnp.where(steady, trail.length + 1, 0),
    )
    return jnp.where((steady & jnp.isfinite(length))[None], ahead, end), trail
