"""Temporal regularisation, Δμ = (exp(t I_ϑϑ) - Id) I_ϑϑ⁻¹ I_ϑ: Friston et al. (2007), A4.16."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.eigen import eigen
from vbjax.core.small_linalg import norm, times
from vbjax.core.types import Count, Scalar
from vbjax.engine.steps.newton import NewtonFirst, NewtonStep

LOG_TIME_RANGE = 64
"""ln t is sought between minus and plus this."""
BISECTIONS = 14


class Temporal(NewtonFirst):
    """The step of A4.16, which follows the gradient for as long a time t as the radius allows."""

    name = "temporal"

    def fallback(
        self,
        newton: NewtonStep,
        gradient: Float[Array, " n"],
        precision: Float[Array, "n n"],
        radius: Scalar,
    ) -> Float[Array, " n"]:
        """Where the gradient flow of the quadratic reaches the `radius`."""
        # Along the eigenvectors, the matrix exponential is one exponential for each.
        rates, axes = eigen(precision)
        slopes = times(axes.T, gradient)

        def step_after(log_time: Scalar) -> Float[Array, " n"]:
            time = jnp.exp(log_time)
            # (1 - exp(-t r)) / r tends to t as the rate r tends to zero.
            return slopes * jnp.where(rates == 0, time, -jnp.expm1(-time * rates) / rates)

        def bisect(_: Count, search: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            log_time, width = search
            is_inside = norm(step_after(log_time + width)) <= radius
            return jnp.where(is_inside, log_time + width, log_time), width / 2

        width = jnp.full_like(radius, LOG_TIME_RANGE)
        log_time, _ = jax.lax.fori_loop(0, BISECTIONS, bisect, (-width, width))
        return times(axes, step_after(log_time))
