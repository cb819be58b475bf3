"""The transform of a user's `Prior` in a result: a table that covers the posterior.

A table holds only numbers, so a fit can be saved, and opened where the user's class is unknown.
Between its knots the transform is the cubic with the values and the slopes of both ends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbjax.core.arrays import namespace
from vbjax.core.records import record, shared
from vbjax.core.types import AnyArray, Count, Shape

KNOTS = 1024
"""The knots of each entry. The search for an interval needs a power of two."""
EVEN_KNOTS = 512
"""So many of them are evenly spaced. The others halve the intervals that are least accurate."""
KNOTS_PER_ROUND = 32
COVERED_SDS = 12.0
"""A table reaches so many SDs beyond each posterior mean, which is past all nodes of quadrature."""


class _Cubic(NamedTuple):
    """The transform over one interval: `start` + t (`linear` + t (`square` + t `cube`)).

    t runs from 0 to 1 across the interval, which has this `width`.
    """

    t: Float[AnyArray, "*shape"]
    width: Float[AnyArray, "*shape"]
    start: Float[AnyArray, "*shape"]
    linear: Float[AnyArray, "*shape"]
    square: Float[AnyArray, "*shape"]
    cube: Float[AnyArray, "*shape"]


@record
class TabulatedTransform:
    """An increasing function of each entry of a parameter. Saved fits hold these fields.

    Attributes:
        knots: The unconstrained coordinates, in rising order.
        values, slopes: The function and its derivative there.
    """

    knots: Float[AnyArray, "*shape knots"] = shared()
    values: Float[AnyArray, "*shape knots"] = shared()
    slopes: Float[AnyArray, "*shape knots"] = shared()

    def forward(self, u: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """Return the value in the user's units at the unconstrained `u`. Batch axes may lead."""
        cubic = self._cubic_at(u)
        t = cubic.t
        return cubic.start + t * (cubic.linear + t * (cubic.square + t * cubic.cube))

    def derivative(self, u: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """Return the derivative of `forward`."""
        cubic = self._cubic_at(u)
        t = cubic.t
        return (cubic.linear + t * (2 * cubic.square + 3 * t * cubic.cube)) / cubic.width

    def reshaped(self, shape: Shape) -> "TabulatedTransform":
        """Return the same transform for the parameter's entries in another shape."""
        return jax.tree.map(lambda column: column.reshape((*shape, -1)), self)

    def _cubic_at(self, u: Float[AnyArray, "..."]) -> _Cubic:
        xp = namespace(self, u)
        knots = xp.asarray(self.knots).ravel()
        values = xp.asarray(self.values).ravel()
        slopes = xp.asarray(self.slopes).ravel()
        left = self._left_knot(u)
        right = left + 1
        width = knots[right] - knots[left]
        width = xp.where(width > 0, width, 1)
        rise = values[right] - values[left]
        # With neither end steeper than three times the chord, the cubic cannot fall or overshoot.
        steepest = 3 * xp.maximum(rise, 0)
        first = xp.minimum(slopes[left] * width, steepest)
        last = xp.minimum(slopes[right] * width, steepest)
        return _Cubic(
            t=(u - knots[left]) / width,
            width=width,
            start=values[left],
            linear=first,
            square=3 * rise - 2 * first - last,
            cube=first + last - 2 * rise,
        )

    def _left_knot(self, u: Float[AnyArray, "..."]) -> Int[AnyArray, "..."]:
        """Where the interval of each u begins in the flattened table, by bisection.

        `searchsorted` would take one entry's knots at a time.
        """
        xp = namespace(self, u)
        *shape, count = self.knots.shape
        knots = xp.asarray(self.knots).ravel()
        first = count * np.arange(math.prod(shape)).reshape(shape)
        left = xp.broadcast_to(first, np.broadcast_shapes(first.shape, u.shape))
        last_but_one = left + count - 2
        step = count // 2
        while step:
            left = xp.where(knots[left + step] <= u, left + step, left)
            step //= 2
        return xp.minimum(left, last_but_one)


def covering_range(
    mean: Float[AnyArray, "..."], sd: Float[AnyArray, "..."], shape: Shape
) -> tuple[Float[AnyArray, "*shape"], Float[AnyArray, "*shape"]]:
    """Return the ends of a table for a parameter of this `shape`, from all items' posteriors."""
    xp = namespace(mean, sd)
    mean = mean.reshape((-1, *shape))
    sd = sd.reshape((-1, *shape))
    # A failed fit may have a mean without an SD, or neither.
    is_known = xp.isfinite(mean)
    margin = COVERED_SDS * xp.where(xp.isfinite(sd), sd, 0)
    lowest = xp.where(is_known, mean - margin, np.inf).min(axis=0)
    highest = xp.where(is_known, mean + margin, -np.inf).max(axis=0)
    lowest = xp.where(is_known.any(axis=0), lowest, 0)
    highest = xp.where(is_known.any(axis=0), highest, 0)
    # The knots must differ by far more than rounding, even for an entry that is fixed.
    size = xp.maximum(abs(lowest), abs(highest))
    padding = xp.where(size > 0, np.finfo(mean.dtype).eps ** 0.25 * size, 1)
    return lowest - padding, highest + padding


def tabulate(
    forward: Callable[[Array], AnyArray],
    lowest: Float[Array, "*shape"],
    highest: Float[Array, "*shape"],
) -> TabulatedTransform:
    """Return the table of `forward` between these ends. `forward` takes batch axes first.

    The items of a batch may lie far apart, and the transform may bend in a small part of their
    range. So the knots are refined where the table is least accurate.
    """
    even = jnp.linspace(lowest, highest, EVEN_KNOTS, axis=-1)
    # Compiled code needs fixed shapes, so the knots yet to be placed wait at the upper end.
    waiting = jnp.repeat(even[..., -1:], KNOTS - EVEN_KNOTS, axis=-1)

    def refine(_: Count, knots: Float[Array, "*shape knots"]) -> Float[Array, "*shape knots"]:
        middles = (knots[..., :-1] + knots[..., 1:]) / 2
        errors = _errors_at_middles(_table_at(forward, knots), _along_knots(forward, middles))
        _, worst = jax.lax.top_k(jax.lax.stop_gradient(errors), KNOTS_PER_ROUND)
        added = jnp.take_along_axis(middles, worst, axis=-1)
        return jnp.sort(jnp.concatenate([knots[..., :-KNOTS_PER_ROUND], added], axis=-1))

    # The knots only say where the function is known, so a gradient has no business with them.
    knots = jax.lax.stop_gradient(jnp.concatenate([even, waiting], axis=-1))
    rounds = (KNOTS - EVEN_KNOTS) // KNOTS_PER_ROUND
    return _table_at(forward, jax.lax.fori_loop(0, rounds, refine, knots))


def _along_knots(
    forward: Callable[[Array], AnyArray], knots: Float[Array, "*shape knots"]
) -> Float[Array, "*shape knots"]:
    return jnp.moveaxis(forward(jnp.moveaxis(knots, -1, 0)), 0, -1)


def _table_at(
    forward: Callable[[Array], AnyArray], knots: Float[Array, "*shape knots"]
) -> TabulatedTransform:
    """The table with these knots. Where a tail is not finite, it stays at its last finite value.

    A transform through Φ overflows some 8 SDs out, where no posterior mass is left.
    """

    def value_and_slope(at: Float[Array, "*shape knots"]) -> tuple[Array, Array]:
        return jax.jvp(lambda u: _along_knots(forward, u), (at,), (jnp.ones_like(at),))

    values, slopes = value_and_slope(knots)
    is_finite = jnp.isfinite(values) & jnp.isfinite(slopes)
    lowest = jnp.min(jnp.where(is_finite, knots, np.inf), axis=-1, keepdims=True)
    highest = jnp.max(jnp.where(is_finite, knots, -np.inf), axis=-1, keepdims=True)
    # The function is evaluated again, since masking its values would leave NaN in gradients.
    values, slopes = value_and_slope(jnp.clip(knots, lowest, highest))
    return TabulatedTransform(knots=knots, values=values, slopes=jnp.where(is_finite, slopes, 0))


def _errors_at_middles(
    table: TabulatedTransform, exact: Float[Array, "*shape intervals"]
) -> Float[Array, "*shape intervals"]:
    """How far off the table is in the middle of each interval, as a distance in u."""
    width = jnp.diff(table.knots)
    rise = jnp.diff(table.values)
    cubic = table.values[..., :-1] + rise / 2 - width * jnp.diff(table.slopes) / 8
    # Where the function is flat to rounding, more knots would gain nothing.
    least_rise = jnp.finfo(exact.dtype).eps ** 0.5 * jnp.abs(exact)
    errors = width * jnp.abs(cubic - exact) / (jnp.abs(rise) + least_rise)
    # An interval without width lies between waiting knots, and comes after every other.
    return jnp.where(width > 0, jnp.where(jnp.isfinite(errors), errors, 0), -1)
