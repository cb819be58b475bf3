"""The step rules of Friston et al. (2007), A4.12 to A4.16, and the trust radius that sets them.

Rules work in scaled coordinates, where each parameter is measured by the largest curvature seen
along it (Marquardt 1963), so that no step depends on the parameters' units.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.core.eigen import eigen
from vbjax.core.small_linalg import add_to_diagonal, diagonal, inner, invert, norm, outer, times
from vbjax.engine.derivatives import Quadratic

FIRST_RADIUS = 4
"""The least radius of a first step, in scaled coordinates."""
MINUTE_SHARE = 1e-3
"""A step is minute if it foresees less than this share of the squared Newton decrement."""


class Newton(NamedTuple):
    """The plain step Δμ = -I_ϑϑ⁻¹ I_ϑ (A4.12). It `fits` if it leads up, and within the radius."""

    step: Array
    inverse: Array
    definite: Array
    fits: Array


class StepRule(NamedTuple):
    """`propose(local, radius, newton)` gives a step where Newton's does not fit.

    If the rule is `needs_ascent`, a step is taken only if it gains.
    """

    propose: Callable[[Quadratic, Array, Newton], Array]
    needs_ascent: bool


class TrustRegion(NamedTuple):
    """What a block's step goes by.

    Attributes:
        scale, radius: As the last sweep left them. A radius of NaN means the first step.
        reach: Unless it is zero, the first radius as a share of the start's size.
        curvature, concave: The diagonal of -L_ii, and whether that matrix is positive definite.
        resolution: The rounding error that the mean brings to the energy.
        sure_below: A Newton step of fewer SDs than this is taken without a look at where it leads.
        waits: Whether the block stays where it is in this sweep.
    """

    scale: Array
    radius: Array
    first_radius: Array
    curvature: Array
    concave: Array
    resolution: Array
    sure_below: Array
    waits: Array


class Move(NamedTuple):
    """One block after its turn.

    Attributes:
        decrement: The way to the block's optimum in SDs, if it has one.
        exhausted: Whether the step foresaw no gain above rounding error.
        foreseen: The gain that the step foresaw.
        blocked: Whether the step failed, though it was a minute part of Newton's.
    """

    mean: Array
    scale: Array
    radius: Array
    decrement: Array
    finite: Array
    is_newton: Array
    exhausted: Array
    foreseen: Array
    blocked: Array
    waited: Array


class _Search(NamedTuple):
    damping: Array
    low: Array
    high: Array
    step: Array
    found: Array
    trials: Array


def newton_step(local: Quadratic, radius: Array, newton: Newton) -> Array:
    """Newton's step (A4.12), wherever it leads."""
    return newton.step


def levenberg_marquardt(local: Quadratic, radius: Array, newton: Newton) -> Array:
    """Δμ = (νI - I_ϑϑ)⁻¹ I_ϑ (A4.15), with the least ν that keeps the step near `radius`.

    ν comes from Newton's method on 1/|Δμ|, inside a bracket (Moré and Sorensen 1983).
    """
    _, gradient, precision = local
    if len(gradient) == 1:
        return jnp.sign(gradient) * radius

    def correction(step: Array, inverse: Array) -> Array:
        return inner(step, step) / inner(step, times(inverse, step)) * (norm(step) / radius - 1)

    def refine(search: _Search) -> _Search:
        inverse, _, definite = invert(add_to_diagonal(precision, search.damping[None]))
        step = times(inverse, gradient)
        ratio = norm(step) / radius
        is_short = definite & (ratio < 1)
        low = jnp.where(is_short, search.low, search.damping)
        high = jnp.where(is_short, search.damping, search.high)
        guess = search.damping + correction(step, inverse)
        middle = jnp.maximum(jnp.sqrt(low * high), high / 16)
        return _Search(
            damping=jnp.where(definite & (guess > low) & (guess < high), guess, middle),
            low=low,
            high=high,
            step=jnp.where(definite, step, search.step),
            found=definite & (ratio < 1.5) & ((ratio > 0.5) | (high < 2 * low)),
            trials=search.trials + 1,
        )

    pull = norm(gradient) / radius
    high = pull + jnp.where(newton.definite, 0, 1.01 * norm(precision.ravel()))
    low = jnp.maximum(-jnp.min(diagonal(precision)), 0)
    first = jnp.where(newton.definite, correction(newton.step, newton.inverse), low + pull / 2)
    # Under `vmap` this runs for fits whose Newton step will do, too. They must not prolong it.
    is_idle = newton.fits | ~(pull > 0) | ~jnp.isfinite(high)
    search = _Search(first, low, high, gradient, is_idle, jnp.int32(0))
    step = jax.lax.while_loop(lambda s: ~s.found & (s.trials < 16), refine, search).step
    return step * jnp.minimum(1, radius / norm(step))


def temporal(local: Quadratic, radius: Array, newton: Newton) -> Array:
    """Δμ = (exp(t I_ϑϑ) - I) I_ϑϑ⁻¹ I_ϑ (A4.16), for as long a time t as `radius` allows."""
    rates, axes = eigen(local.precision)
    push = times(axes.T, local.gradient)

    def flow(log_time: Array) -> Array:
        time = jnp.exp(log_time)
        return push * jnp.where(rates == 0, time, -jnp.expm1(-time * rates) / rates)

    def bisect(_: Array, search: tuple[Array, Array]) -> tuple[Array, Array]:
        log_time, width = search
        inside = norm(flow(log_time + width)) <= radius
        return jnp.where(inside, log_time + width, log_time), width / 2

    width = jnp.full_like(radius, 64)
    log_time, _ = jax.lax.fori_loop(0, 14, bisect, (-width, width))
    return times(axes, flow(log_time))


RULES = {
    "levenberg-marquardt": StepRule(levenberg_marquardt, needs_ascent=True),
    "temporal": StepRule(temporal, needs_ascent=True),
    "newton": StepRule(newton_step, needs_ascent=False),
}


def _measure_by_the_start(
    mean: Array, scale: Array, radius: Array, first_radius: Array
) -> tuple[Array, Array]:
    """The scale and the radius for a first step of `first_radius` times the size of the start.

    No parameter then counts for less than a tenth of the whole, or one that the energy hardly
    feels at the start would leap by many times its size.
    """
    size = norm(scale * mean)
    scale = jnp.where(mean != 0, jnp.maximum(scale, size / abs(10 * mean)), scale)
    return scale, jnp.where(size > 0, first_radius * norm(scale * mean), radius)


def _rescale(local: Quadratic, mean: Array, trust: TrustRegion) -> tuple[Array, Array]:
    """The scale and radius of this step.

    The trace terms can cancel the curvature of I, as for a log precision far from the mode, and
    the step would then leap by hundreds. So the curvature of L counts too.
    """
    sharpest = jnp.maximum(jnp.abs(diagonal(local.precision)), jnp.abs(trust.curvature))
    scale = jnp.maximum(trust.scale, jnp.sqrt(sharpest))
    # When another block sharpens this one as a whole, the same steps as before remain safe.
    radius = trust.radius * jnp.min(jnp.where(trust.scale > 0, scale / trust.scale, 1))
    if len(mean) == 1:
        return scale, radius
    return jax.lax.cond(
        jnp.isnan(radius) & (trust.first_radius > 0),
        lambda: _measure_by_the_start(mean, scale, radius, trust.first_radius),
        lambda: (scale, radius),
    )


def climb(
    rule: StepRule,
    objective: Callable[[Array], Array],
    local: Quadratic,
    mean: Array,
    trust: TrustRegion,
) -> Move:
    """Step up `objective` if that gains, and adapt the radius to how well `local` foresaw the gain.

    Gains below rounding error cannot be seen, so they pass.
    Where L is concave and the trace terms make I convex, I may be unbounded, so steps stay short.
    """
    scale, radius = _rescale(local, mean, trust)
    unit = jnp.where(scale > 0, 1 / scale, 1)
    gradient = local.gradient * unit
    precision = local.precision * outer(unit, unit)
    radius = jnp.where(jnp.isnan(radius), jnp.maximum(norm(gradient), FIRST_RADIUS), radius)

    # Newton's step (A4.12) if it leads up and stays within the radius, and else the rule's.
    inverse, _, definite = invert(precision)
    radius = jnp.where(trust.concave & ~definite, jnp.minimum(radius, FIRST_RADIUS), radius)
    full = times(inverse, gradient)
    newton = Newton(full, inverse, definite, definite & (norm(full) <= radius))
    scaled = Quadratic(local.value, gradient, precision)
    step = jax.lax.cond(newton.fits, lambda: full, lambda: rule.propose(scaled, radius, newton))

    trial = mean + step * unit
    foreseen = inner(step, gradient - times(precision, step) / 2)
    rounding = 16 * jnp.finfo(mean.dtype).eps * (jnp.abs(local.value) + 1) + trust.resolution
    decrement = jnp.where(definite, jnp.sqrt(jnp.abs(inner(gradient, full))), jnp.inf)
    is_sure = newton.fits & (decrement < trust.sure_below)
    if len(mean) == 1:  # a branch would cost more than it saves
        gain = objective(trial) - local.value + rounding
    else:
        gain = rounding + jax.lax.cond(
            is_sure, lambda: foreseen, lambda: objective(trial) - local.value
        )
    taken = jnp.isfinite(gain) & ((gain > 1e-4 * foreseen) | (not rule.needs_ascent))

    is_good = gain - rounding > 0.75 * foreseen
    is_poor = ~taken | (gain < 0.25 * foreseen)
    length = norm(step)
    radius = jnp.where(is_good, jnp.maximum(radius, 2 * length), radius)
    radius = jnp.where(is_poor, length / 3, radius)

    exhausted = ~(jnp.abs(foreseen) > 4 * rounding) | (~taken & (not rule.needs_ascent))
    moves = ~trust.waits
    return Move(
        mean=jnp.where(taken & moves, trial, mean),
        scale=jnp.where(moves, scale, trust.scale),
        radius=jnp.where(moves, radius, trust.radius),
        decrement=jnp.where(moves, decrement, jnp.inf),
        finite=jnp.isfinite(local.value + jnp.sum(gradient) + jnp.sum(precision)),
        is_newton=newton.fits & taken & moves,
        exhausted=exhausted & moves,
        foreseen=jnp.where(moves, foreseen, 0),
        blocked=is_poor & definite & moves & (foreseen < MINUTE_SHARE * decrement**2),
        waited=trust.waits,
    )
