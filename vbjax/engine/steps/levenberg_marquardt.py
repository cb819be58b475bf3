"""The Levenberg-Marquardt step, Δμ = (ν Id - I_ϑϑ)⁻¹ I_ϑ: Friston et al. (2007), A4.15."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.small_linalg import add_to_diagonal, diagonal, inner, invert, norm, times
from vbjax.core.types import Count, Flag, Scalar
from vbjax.engine.steps.newton import NewtonFirst, NewtonStep

MOST_TRIALS = 16
"""The most values of ν that are tried for one step."""


class LevenbergMarquardt(NewtonFirst):
    """The step of A4.15, with the least damping ν that keeps it near the radius.

    ν comes from Newton's method on 1/|Δμ|, inside a bracket (Moré and Sorensen 1983).
    """

    name = "levenberg-marquardt"

    def fallback(
        self,
        newton: NewtonStep,
        gradient: Float[Array, " n"],
        precision: Float[Array, "n n"],
        radius: Scalar,
    ) -> Float[Array, " n"]:
        """The damped step, no longer than `radius`."""
        if len(gradient) == 1:  # only the direction is left to choose
            return jnp.sign(gradient) * radius
        search = jax.lax.while_loop(
            lambda search: ~search.found & (search.trials < MOST_TRIALS),
            partial(_try_damping, gradient, precision, radius),
            _first_search(newton, gradient, precision, radius),
        )
        return search.step * jnp.minimum(1, radius / norm(search.step))


class _Search(NamedTuple):
    """The search for ν.

    Attributes:
        damping: The ν to try next.
        low: A ν that is too small.
        high: A ν that is large enough.
        step: The last step that led up.
        found: Whether its length is near enough to the radius.
        trials: How many values were tried.
    """

    damping: Scalar
    low: Scalar
    high: Scalar
    step: Float[Array, " n"]
    found: Flag
    trials: Count


def _first_search(
    newton: NewtonStep, gradient: Float[Array, " n"], precision: Float[Array, "n n"], radius: Scalar
) -> _Search:
    """The first bracket of ν, and the first guess."""
    definite = newton.inverse.definite
    # Without any curvature, this ν would give a step as long as the radius.
    flat_damping = norm(gradient) / radius
    # No eigenvalue is below minus the Frobenius norm, and the least is below every diagonal entry.
    high = flat_damping + jnp.where(definite, 0, 1.01 * norm(precision.ravel()))
    low = jnp.maximum(-jnp.min(diagonal(precision)), 0)
    from_newton = _damping_change(newton.step, newton.inverse.matrix, radius)
    # Under `vmap` this runs for fits whose Newton step will do, too. They must not prolong it.
    is_needless = newton.fits | ~(flat_damping > 0) | ~jnp.isfinite(high)
    return _Search(
        damping=jnp.where(definite, from_newton, low + flat_damping / 2),
        low=low,
        high=high,
        step=gradient,
        found=is_needless,
        trials=jnp.int32(0),
    )


def _try_damping(
    gradient: Float[Array, " n"], precision: Float[Array, "n n"], radius: Scalar, search: _Search
) -> _Search:
    """Compute the step for one ν, narrow the bracket, and choose the next ν."""
    inverse = invert(add_to_diagonal(precision, search.damping[None]))
    step = times(inverse.matrix, gradient)
    step_ratio = norm(step) / radius

    is_short = inverse.definite & (step_ratio < 1)
    low = jnp.where(is_short, search.low, search.damping)
    high = jnp.where(is_short, search.damping, search.high)

    guess = search.damping + _damping_change(step, inverse.matrix, radius)
    is_in_bracket = inverse.definite & (guess > low) & (guess < high)
    # The geometric mean alone would stay at zero while `low` is zero.
    middle = jnp.maximum(jnp.sqrt(low * high), high / 16)
    is_long_enough = (step_ratio > 0.5) | (high < 2 * low)
    return _Search(
        damping=jnp.where(is_in_bracket, guess, middle),
        low=low,
        high=high,
        step=jnp.where(inverse.definite, step, search.step),
        found=inverse.definite & (step_ratio < 1.5) & is_long_enough,
        trials=search.trials + 1,
    )


def _damping_change(
    step: Float[Array, " n"], inverse: Float[Array, "n n"], radius: Scalar
) -> Scalar:
    """The change in ν by one step of Newton's method on 1/|Δμ| = 1/radius."""
    return inner(step, step) / inner(step, times(inverse, step)) * (norm(step) / radius - 1)
