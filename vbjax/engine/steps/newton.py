"""Newton's step, Δμ = -I_ϑϑ⁻¹ I_ϑ: Friston et al. (2007), A4.12, and the third line of A4.13."""

from abc import abstractmethod
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float

from vbjax.core.small_linalg import Inverse, invert, norm, times
from vbjax.core.types import Flag, Scalar
from vbjax.engine.steps.base import StepRule


class NewtonStep(NamedTuple):
    """Newton's step, and what was found on the way to it.

    Attributes:
        step: Δμ.
        inverse: The inverse of the precision. The step leads up if that is `definite`.
        fits: Whether the step leads up, and stays within the radius.
    """

    step: Float[Array, " n"]
    inverse: Inverse
    fits: Flag


def newton_step(gradient: Float[Array, " n"], inverse: Inverse, radius: Scalar) -> NewtonStep:
    """Δμ = -I_ϑϑ⁻¹ I_ϑ, from the gradient I_ϑ and the `inverse` of the precision -I_ϑϑ."""
    step = times(inverse.matrix, gradient)
    return NewtonStep(step, inverse, fits=inverse.definite & (norm(step) <= radius))


class NewtonFirst(StepRule):
    """A rule that takes Newton's step where it fits, and its `fallback` elsewhere.

    The loop needs Newton's step anyway, to test for convergence. It hands that step to such a rule,
    so most steps cost nothing more.
    """

    def propose(
        self, gradient: Float[Array, " n"], precision: Float[Array, "n n"], radius: Scalar
    ) -> Float[Array, " n"]:
        """The step, for a caller that does not have Newton's yet."""
        newton = newton_step(gradient, invert(precision), radius)
        return self.propose_given(newton, gradient, precision, radius)

    def propose_given(
        self,
        newton: NewtonStep,
        gradient: Float[Array, " n"],
        precision: Float[Array, "n n"],
        radius: Scalar,
    ) -> Float[Array, " n"]:
        """The step, given Newton's."""
        return jax.lax.cond(
            newton.fits,
            lambda: newton.step,
            lambda: self.fallback(newton, gradient, precision, radius),
        )

    @abstractmethod
    def fallback(
        self,
        newton: NewtonStep,
        gradient: Float[Array, " n"],
        precision: Float[Array, "n n"],
        radius: Scalar,
    ) -> Float[Array, " n"]:
        """The step where Newton's does not fit."""


class Newton(NewtonFirst):
    """Newton's step without any safeguard."""

    name = "newton"
    needs_ascent = False

    def fallback(
        self,
        newton: NewtonStep,
        gradient: Float[Array, " n"],
        precision: Float[Array, "n n"],
        radius: Scalar,
    ) -> Float[Array, " n"]:
        """Newton's step, wherever it leads."""
        return newton.step
