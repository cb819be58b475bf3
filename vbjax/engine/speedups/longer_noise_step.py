"""A longer step for a lone parameter λ before the last block, usually a log precision.

The fixed point is the same.

Newton's steps on I(λ) are slow for two reasons. I holds Σ of the last block fixed, though Σ shrinks
as the precision grows. And I is exponential in a log precision, not quadratic. Once the last block
is near its mode, both can be allowed for, which saves a third of the sweeps of a typical
nonlinear regression.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.types import Scalar
from vbjax.engine.derivatives import BlockFunction
from vbjax.engine.variational_energy import Objective

NEAR_MODE = 2.0
"""λ takes the longer step only once the last block is within this many SDs of its mode."""
LEAST_CURVATURE = 0.25
"""If Σ's response leaves less than this share of I's curvature, it is too uncertain."""


def with_longer_step(
    objective: Objective,
    trace_shares: Callable[[Float[Array, " 1"]], list[Scalar]],
    mean: Float[Array, " 1"],
    distance: Scalar,
) -> Objective:
    """An objective with I's value and gradient at `mean`, whose Newton step goes further.

    Args:
        objective: I(λ).
        trace_shares: From λ to the parts of I's trace term, one for each weight.
        mean: The present λ.
        distance: How far the last block is from its mode, in SDs.
    """
    local, function = objective
    present_shares = trace_shares(mean)

    def response(part: Float[Array, " 1"]) -> Scalar:
        """What I gains if Σ follows the weights (MacKay 1992): a share grows as its logarithm."""
        gain = jnp.zeros((), part.dtype)
        for old, new in zip(present_shares, trace_shares(part), strict=True):
            gain += jnp.where(old == 0, 0, old * (1 + jnp.log(new / old)) - new)
        return gain

    second_derivative = _derivative(_derivative(lambda part: function(part) + response(part)))
    second, third = jax.jvp(second_derivative, (mean,), (jnp.ones_like(mean),))
    # The maximum of a + b λ - c exp(k λ) with these derivatives lies at ln(1 + x) / k. The
    # precision is the one whose Newton step leads there. x / ln(1 + x) tends to 1 at x = 0.
    x = jnp.clip(-local.gradient[0] * third / second**2, -0.95, 1e3)
    precision = -second * jnp.where(jnp.abs(x) > 1e-6, x / jnp.log(1 + x), 1)

    usual_precision = local.precision[0, 0]
    is_concave = (usual_precision > 0) & (-second > LEAST_CURVATURE * usual_precision)
    applies = (distance < NEAR_MODE) & is_concave & jnp.isfinite(precision)
    return Objective(
        local=local._replace(precision=jnp.where(applies, precision, local.precision)),
        function=lambda part: function(part) + jnp.where(applies, response(part), 0),
    )


def _derivative(function: BlockFunction) -> BlockFunction:
    """The derivative of a function of one parameter."""

    def slope_at(part: Float[Array, " 1"]) -> Scalar:
        _, slope = jax.jvp(function, (part,), (jnp.ones_like(part),))
        return slope

    return slope_at
