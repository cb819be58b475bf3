"""When the loop has finished, and with which status.

The scheme climbs no single objective, so F plays no part here. A fit has converged when every
block's Newton decrement is small and the covariances have settled.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core.status import Status

RUNNING = Status.NOT_FITTED.value
SETTLED = 0.2
"""The change in a log determinant, from one sweep to the next, that counts as none."""
NEAR = 0.1
"""The largest decrement that rounding error can excuse."""
PATIENCE = 3
"""How many sweeps in a row must lead nowhere before the fit ends on them."""


class Progress(NamedTuple):
    """What a sweep showed: two logs of each block's precision, and the largest decrement."""

    log_det: Array
    log_diagonal: Array
    decrement: Array


def is_settled(before: Progress, now: Progress) -> Array:
    """For each block, whether its covariance has stopped changing."""
    return jnp.abs(now.log_det - before.log_det) < SETTLED


def check_stop(
    before: Progress,
    now: Progress,
    stop_count: Array,
    *,
    ahead: Array,
    exhausted: Array,
    resolution: Array,
    points: tuple[bool, ...],
    tolerance: Array,
) -> tuple[Array, Array]:
    """The status after a sweep, RUNNING if there is none yet, and the new count of `stop_count`.

    `ahead` is how much further extrapolation puts the fixed point.
    `exhausted` says that no step foresaw a gain above the rounding error of its energy.
    `resolution` is the spacing of floating-point numbers around the mean, in posterior SDs.
    """
    stuck = exhausted & ~(now.decrement < jnp.minimum(before.decrement, NEAR))
    near = jnp.maximum(now.decrement, ahead / 10) < tolerance + resolution
    arrived = near | (stuck & (now.decrement < NEAR))
    stop_count = jnp.where(arrived | stuck, stop_count + 1, 0)
    proper = jnp.isfinite(now.decrement + jnp.sum(now.log_det))
    settled = is_settled(before, now)
    # A point that runs off to infinity loses its curvature, but keeps its correlations.
    twist = (now.log_det - now.log_diagonal) - (before.log_det - before.log_diagonal)
    runs_off = np.array(points) & (jnp.abs(twist) < SETTLED)

    verdicts = [
        # A posterior narrower than the resolution means data without noise.
        (proper & arrived & (resolution > 1), Status.BOUNDARY.value),
        (proper & arrived & jnp.all(settled), Status.CONVERGED.value),
        (stop_count < PATIENCE, RUNNING),
        (proper & arrived & jnp.all(settled | runs_off), Status.BOUNDARY.value),
        (proper & ~arrived, Status.STALLED.value),
    ]
    status = jnp.full_like(stop_count, Status.INDEFINITE.value)
    for holds, code in reversed(verdicts):
        status = jnp.where(holds, code, status)
    return status, stop_count
