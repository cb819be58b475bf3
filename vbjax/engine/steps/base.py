"""What a step rule is."""

from abc import ABC, abstractmethod

from jax import Array
from jaxtyping import Float

from vbjax.core.types import Scalar


class StepRule(ABC):
    """The base class of a rule for the step that a block of parameters takes in each sweep.

    Write a subclass with the method `propose`, and give an instance as `step=` to `fit`,
    `fit_batch` or the methods of a `Model`. The rule is asked for every step of every block, also
    where Newton's step would do. It changes the way to the fixed point, but not that point or the
    test for convergence. Sweeps are extrapolated only while the rule's steps are within 1% of
    Newton's, so a rule that ends with Newton's steps converges fastest.

    A rule counts by what it computes. It is traced anew for each fit, so edits take effect, and
    rules that compute the same share their compilations and checkpoints. It can keep no state from
    one step to the next. Where it goes nowhere, further attempts may still finish the fit.

    Attributes:
        name: What `fit.info["step"]` says. If it is empty, that is the name of the class.
        needs_ascent: If true, a step is shortened to the radius, and taken only if it raises the
            block's variational energy. A fit that stalls or fails gets further attempts, as under
            the default rule. If false, every step to a finite energy is taken as it is, and the fit
            has one attempt, as under `step="newton"`.

    References:
        Friston et al. (2007), A4.12 to A4.16. Marquardt (1963), for the scaled coordinates.

    Examples:
        The Cauchy step goes along the gradient, to the top of the quadratic or to the radius.

        >>> import jax.numpy as jnp
        >>> import vbjax as vb
        >>> class Cauchy(vb.StepRule):
        ...     name = "cauchy"
        ...
        ...     def propose(self, gradient, precision, radius):
        ...         curvature = gradient @ precision @ gradient
        ...         to_top = gradient @ gradient / curvature
        ...         to_radius = radius / jnp.linalg.norm(gradient)
        ...         return gradient * jnp.where(curvature > 0, to_top, to_radius)
        >>> def energy(params):
        ...     return -((params["level"] - 3) ** 2)
        >>> fit = vb.fit(energy, {"level": 0.0}, step=Cauchy(), check=False)
        >>> print(fit.info["step"], fit.mean["level"].round(6))
        cauchy 3.0
    """

    name: str = ""
    needs_ascent: bool = True

    @abstractmethod
    def propose(
        self, gradient: Float[Array, " n"], precision: Float[Array, "n n"], radius: Scalar
    ) -> Float[Array, " n"]:
        """Propose the step of one block of n parameters, in jax.numpy.

        Near the present mean, a step s raises the block's variational energy by about
        `gradient @ s - s @ precision @ s / 2`. All is in scaled coordinates, in which each
        parameter is measured by the largest curvature seen along it. They have no units, and the
        diagonal of `precision` lies between -1 and 1.

        Args:
            gradient: The gradient of the variational energy.
            precision: Minus its matrix of second derivatives. Far from an optimum, this need not
                be positive definite.
            radius: The length of step up to which the quadratic is trusted. It grows after steps
                that gained as predicted, and shrinks after those that did not.

        Returns:
            The step in scaled coordinates, with the shape of `gradient`. Newton's step would be
            `jnp.linalg.solve(precision, gradient)`. A step that is not finite is not taken.

        Raises:
            InputError: From the fit, if the result has another shape, or if JAX cannot trace the
                method.
        """
