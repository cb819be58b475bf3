"""A longer stride for a single noise parameter, toward the same fixed point.

Newton's steps on I(λ) are slow for two reasons. I holds Σ of the last block fixed, though Σ shrinks
as the precision grows. And I is exponential in a log precision, not quadratic. Once the last block
is near its mode, both can be allowed for, which saves a third of the sweeps of a typical curve.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.engine.derivatives import Quadratic

NEAR_MODE = 2.0
"""The last block must be within so many SDs of its mode. Before that, slow noise is a help."""
LEAST_CURVATURE = 0.25
"""If Σ's response takes away more of I's curvature than this leaves, it is too uncertain."""


def with_shortcut(
    local: Quadratic,
    objective: Callable[[Array], Array],
    shares: Callable[[Array], list[Array]],
    mean: Array,
    distance: Array,
) -> tuple[Quadratic, Callable[[Array], Array]]:
    """A quadratic and an objective with I's value and gradient at `mean`, whose step goes further.

    Args:
        local, objective: I(λ) at `mean`, and as a function.
        shares: The parts of I's trace term, one for each weight that depends on λ.
        distance: How far the last block is from its mode, in SDs.
    """
    now = shares(mean)

    def response(part: Array) -> Array:
        """What I gains if Σ follows the weights (MacKay 1992): a share grows as its logarithm."""
        gain = jnp.zeros((), part.dtype)
        for old, new in zip(now, shares(part), strict=True):
            gain += jnp.where(old == 0, 0, old * (1 + jnp.log(new / old)) - new)
        return gain

    def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda part: jax.jvp(function, (part,), (jnp.ones_like(part),))[1]

    curvature = derivative(derivative(lambda part: objective(part) + response(part)))
    second, third = jax.jvp(curvature, (mean,), (jnp.ones_like(mean),))
    # The maximum of a + b λ - c exp(k λ) with these derivatives lies at ln(1 + x) / k.
    x = jnp.clip(-local.gradient[0] * third / second**2, -0.95, 1e3)
    precision = -second * jnp.where(jnp.abs(x) > 1e-6, x / jnp.log(1 + x), 1)

    is_concave = (local.precision[0, 0] > 0) & (-second > LEAST_CURVATURE * local.precision[0, 0])
    applies = (distance < NEAR_MODE) & is_concave & jnp.isfinite(precision)
    longer = local._replace(precision=jnp.where(applies, precision, local.precision))
    return longer, lambda part: objective(part) + jnp.where(applies, response(part), 0)
