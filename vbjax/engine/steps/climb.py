"""Take one block's step: ask the rule, judge the result, and adapt the trust radius.

Rules work in scaled coordinates, where each parameter is measured by the largest curvature seen
along it (Marquardt 1963), so that no step depends on the parameters' units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.small_linalg import diagonal, inner, invert, norm, outer, times
from vbjax.core.types import Flag, Scalar
from vbjax.engine.derivatives import Quadratic
from vbjax.engine.steps.base import StepRule
from vbjax.engine.steps.newton import NewtonFirst, NewtonStep, newton_step
from vbjax.engine.variational_energy import Objective

SAFE_RADIUS = 4
"""The least first radius, unless `first_radius` sets it. The largest where I may be unbounded."""
LEAST_GAIN = 1e-4
"""A step is taken if it gains more than this share of what the quadratic predicted."""
POOR_GAIN = 0.25
"""Below this share, the radius shrinks."""
GOOD_GAIN = 0.75
"""Above this share, the radius grows."""
TINY_SHARE = 1e-3
"""A step is tiny if it predicts less than this share of the squared Newton decrement."""
LIKE_NEWTON = 0.01
"""A step counts as Newton's if it differs from that by at most this share of its length."""


class TrustRegion(NamedTuple):
    """The limits on one block's step.

    Attributes:
        scale: The factors that took the parameters to scaled coordinates in the last sweep.
        radius: The radius as the last sweep left it. NaN means that this is the first step.
        first_radius: Unless it is zero, the first radius as a share of the start's size.
        curvature: The diagonal of -L_ii.
        concave: Whether -L_ii is positive definite.
        resolution: The spacing of floating-point numbers around the mean, in posterior SDs. It adds
            to the allowance for rounding in a gain.
        unchecked_below: A Newton step of fewer SDs is taken without a look at where it leads.
        waits: Whether the block stays where it is in this sweep.
    """

    scale: Float[Array, " n"]
    radius: Scalar
    first_radius: Scalar
    curvature: Float[Array, " n"]
    concave: Flag
    resolution: Scalar
    unchecked_below: Scalar
    waits: Flag


class Move(NamedTuple):
    """One block after its turn.

    Attributes:
        mean: Where the block is.
        scale: The scale for the next sweep.
        radius: The radius for the next sweep.
        decrement: The way to the block's optimum in SDs, or infinity if it has none.
        finite: Whether I and its derivatives were finite before the step.
        is_newton: Whether Newton's step was taken.
        exhausted: Whether the step predicted no gain above rounding error.
        predicted_gain: The gain that the step predicted.
        blocked: Whether the step failed, though it was a tiny part of Newton's.
        waited: Whether the block had to stay where it was.
    """

    mean: Float[Array, " n"]
    scale: Float[Array, " n"]
    radius: Scalar
    decrement: Scalar
    finite: Flag
    is_newton: Flag
    exhausted: Flag
    predicted_gain: Scalar
    blocked: Flag
    waited: Flag


class _Verdict(NamedTuple):
    """How a step went.

    Attributes:
        taken: Whether the block takes it.
        is_good: Whether it gained nearly as predicted, or more.
        is_poor: Whether it gained far less, or is not taken.
        is_tiny: Whether it predicted only a tiny part of the gain of Newton's step.
        exhausted: Whether it shows that nothing above rounding error is left to gain.
    """

    taken: Flag
    is_good: Flag
    is_poor: Flag
    is_tiny: Flag
    exhausted: Flag


def climb(
    rule: StepRule, objective: Objective, mean: Float[Array, " n"], region: TrustRegion
) -> Move:
    """Step up `objective` from `mean`, and adapt the radius to how well the gain was predicted."""
    local = objective.local
    scale, radius = _rescale(local, mean, region)
    unit = jnp.where(scale > 0, 1 / scale, 1)
    gradient = local.gradient * unit
    precision = local.precision * outer(unit, unit)
    inverse = invert(precision)

    radius = jnp.where(jnp.isnan(radius), jnp.maximum(norm(gradient), SAFE_RADIUS), radius)
    # Where L is concave and the trace terms make I convex, I may be unbounded, so steps stay short.
    radius = jnp.where(region.concave & ~inverse.definite, jnp.minimum(radius, SAFE_RADIUS), radius)

    newton = newton_step(gradient, inverse, radius)
    step, is_newton = _ask(rule, newton, gradient, precision, radius)
    trial = mean + step * unit
    predicted_gain = inner(step, gradient - times(precision, step) / 2)
    decrement = jnp.sqrt(jnp.abs(inner(gradient, newton.step)))
    decrement = jnp.where(inverse.definite, decrement, jnp.inf)

    is_unchecked = is_newton & (decrement < region.unchecked_below)
    gain = _measure_gain(objective, trial, predicted_gain, is_unchecked)
    rounding = 16 * jnp.finfo(mean.dtype).eps * (jnp.abs(local.value) + 1) + region.resolution
    verdict = _judge(rule, gain, predicted_gain, decrement, rounding)
    if not isinstance(rule, NewtonFirst):
        attainable = jnp.minimum(decrement**2 / 2, norm(gradient) * radius)
        verdict = _allow_for_poor_rule(verdict, predicted_gain, attainable, rounding)

    length = norm(step)
    radius = jnp.where(verdict.is_good, jnp.maximum(radius, 2 * length), radius)
    radius = jnp.where(verdict.is_poor, length / 3, radius)

    may_move = ~region.waits
    return Move(
        mean=jnp.where(verdict.taken & may_move, trial, mean),
        scale=jnp.where(may_move, scale, region.scale),
        radius=jnp.where(may_move, radius, region.radius),
        decrement=jnp.where(may_move, decrement, jnp.inf),
        finite=jnp.isfinite(local.value + jnp.sum(gradient) + jnp.sum(precision)),
        is_newton=is_newton & verdict.taken & may_move,
        exhausted=verdict.exhausted & may_move,
        predicted_gain=jnp.where(may_move, predicted_gain, 0),
        blocked=verdict.is_poor & inverse.definite & may_move & verdict.is_tiny,
        waited=region.waits,
    )


def _ask(
    rule: StepRule,
    newton: NewtonStep,
    gradient: Float[Array, " n"],
    precision: Float[Array, "n n"],
    radius: Scalar,
) -> tuple[Float[Array, " n"], Flag]:
    """The rule's step, and whether that is a Newton step which fits."""
    if isinstance(rule, NewtonFirst):
        return rule.propose_given(newton, gradient, precision, radius), newton.fits

    step = rule.propose(gradient, precision, radius)
    if rule.needs_ascent:
        # A rule that ignores the radius would propose a refused step again and again.
        length = norm(step)
        step = jnp.where(length > radius, step * (radius / length), step)
    is_like_newton = norm(step - newton.step) <= LIKE_NEWTON * norm(newton.step)
    return step, newton.fits & is_like_newton


def _measure_gain(
    objective: Objective, trial: Float[Array, " n"], predicted_gain: Scalar, is_unchecked: Flag
) -> Scalar:
    """By how much the objective is higher at `trial`. An unchecked step gains as predicted."""

    def measure() -> Scalar:
        return objective.function(trial) - objective.local.value

    if len(trial) == 1:  # a branch would cost more than it saves
        return measure()
    return jax.lax.cond(is_unchecked, lambda: predicted_gain, measure)


def _judge(
    rule: StepRule, gain: Scalar, predicted_gain: Scalar, decrement: Scalar, rounding: Scalar
) -> _Verdict:
    """Compare the `gain` of a step with the `predicted_gain`, allowing for `rounding` error."""
    # A loss below rounding error cannot be seen, so such a step passes.
    at_most = gain + rounding
    taken = jnp.isfinite(at_most)
    exhausted = ~(jnp.abs(predicted_gain) > 4 * rounding)
    if rule.needs_ascent:
        taken &= at_most > LEAST_GAIN * predicted_gain
    else:
        # No radius shortens this rule's step, so one that is refused would only come again.
        exhausted |= ~taken
    return _Verdict(
        taken=taken,
        is_good=at_most - rounding > GOOD_GAIN * predicted_gain,
        is_poor=~taken | (at_most < POOR_GAIN * predicted_gain),
        is_tiny=predicted_gain < TINY_SHARE * decrement**2,
        exhausted=exhausted,
    )


def _allow_for_poor_rule(
    verdict: _Verdict, predicted_gain: Scalar, attainable: Scalar, rounding: Scalar
) -> _Verdict:
    """The verdict on a user's step, which may be useless though the gain `attainable` is not.

    A step that is too short must not pass as convergence, nor one that leads down as a kink.
    """
    return verdict._replace(
        is_tiny=verdict.is_tiny & (predicted_gain >= 0),
        exhausted=verdict.exhausted & ~(attainable > 4 * rounding),
    )


def _rescale(
    local: Quadratic, mean: Float[Array, " n"], region: TrustRegion
) -> tuple[Float[Array, " n"], Scalar]:
    """The scale of this step, and the radius in that scale."""
    # The trace terms can cancel the curvature of I, as for a log precision far from the mode, and
    # the step would then leap by hundreds. So the curvature of L counts too.
    sharpest = jnp.maximum(jnp.abs(diagonal(local.precision)), jnp.abs(region.curvature))
    scale = jnp.maximum(region.scale, jnp.sqrt(sharpest))
    # When another block sharpens this one as a whole, the same steps as before remain safe.
    least_growth = jnp.min(jnp.where(region.scale > 0, scale / region.scale, 1))
    radius = region.radius * least_growth
    if len(mean) == 1:
        return scale, radius
    return jax.lax.cond(
        jnp.isnan(radius) & (region.first_radius > 0),
        lambda: _measure_by_the_start(mean, scale, radius, region.first_radius),
        lambda: (scale, radius),
    )


def _measure_by_the_start(
    mean: Float[Array, " n"], scale: Float[Array, " n"], radius: Scalar, first_radius: Scalar
) -> tuple[Float[Array, " n"], Scalar]:
    """The scale and the radius for a first step of `first_radius` times the size of the start."""
    size = norm(scale * mean)
    # No parameter counts for less than a tenth of the whole. Otherwise one that the energy hardly
    # feels at the start would leap by many times its size.
    scale = jnp.where(mean != 0, jnp.maximum(scale, size / abs(10 * mean)), scale)
    return scale, jnp.where(size > 0, first_radius * norm(scale * mean), radius)
