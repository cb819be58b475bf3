"""The derivative of a fit with respect to its data, from the fixed point alone.

At the fixed point every block's I has the gradient g = 0, whatever the arguments. So

    dμ = -(∂g/∂μ)⁻¹ (∂g/∂args) d args,

and no derivative passes through the sweeps.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.layout import split
from vbjax.core.small_linalg import invert
from vbjax.core.types import ArrayTree, Scalar
from vbjax.engine.derivatives import block_quadratics
from vbjax.engine.free_energy import laplace
from vbjax.engine.problem import Args, Problem
from vbjax.engine.variational_energy import variational_energy
from vbjax.results.outcome import History, Laplace, Solution

Solver: TypeAlias = Callable[[Float[Array, " parameters"], Args, Scalar], tuple[Solution, History]]
"""From a start, a problem's arrays and a tolerance to the fixed point and the way there."""


def with_implicit_derivative(problem: Problem, solver: Solver) -> Solver:
    """`solver`, with a derivative of its mean and posterior with respect to the problem's arrays.

    The start and the tolerance have no effect on the derivative, and the history has none.
    """

    @jax.custom_jvp
    def fixed_point(
        start: Float[Array, " parameters"], args: Args, tolerance: Scalar
    ) -> tuple[Solution, History]:
        return solver(start, args, tolerance)

    @fixed_point.defjvp
    def differentiate(primals: ArrayTree, tangents: ArrayTree) -> tuple[ArrayTree, ArrayTree]:
        start, args, tolerance = primals
        _, d_args, _ = tangents
        # Calling `fixed_point`, and not `solver`, gives derivatives of higher order this rule too.
        solution, history = fixed_point(start, args, tolerance)
        d_mean = _mean_tangent(problem, solution.mean, args, d_args)
        _, (_, d_posterior) = jax.jvp(
            partial(_gradient_and_posterior, problem), (solution.mean, args), (d_mean, d_args)
        )
        d_solution = _zero_tangent(solution)._replace(mean=d_mean, posterior=d_posterior)
        return (solution, history), (d_solution, _zero_tangent(history))

    return fixed_point


def _mean_tangent(
    problem: Problem, mean: Float[Array, " parameters"], args: Args, d_args: Args
) -> Float[Array, " parameters"]:
    """dμ = -(∂g/∂μ)⁻¹ (∂g/∂args) d args."""

    def gradient_at(mean: Float[Array, " parameters"], args: Args) -> Float[Array, " parameters"]:
        gradient, _ = _gradient_and_posterior(problem, mean, args)
        return gradient

    jacobian = jax.jacfwd(lambda at: gradient_at(at, args))(mean)
    _, d_gradient = jax.jvp(partial(gradient_at, mean), (args,), (d_args,))
    # Scaled to a unit diagonal, the system does not depend on the units of the parameters.
    unit = jax.lax.rsqrt(jnp.abs(jnp.diagonal(jacobian)))
    return -unit * jnp.linalg.solve(jacobian * jnp.outer(unit, unit), unit * d_gradient)


def _gradient_and_posterior(
    problem: Problem, mean: Float[Array, " parameters"], args: Args
) -> tuple[Float[Array, " parameters"], Laplace]:
    """g, the gradient of every block's I, and the posterior. The covariances follow the mean."""
    parts = split(mean, problem.sizes)
    energy = partial(problem.energy, args=args, expansion=problem.expand(parts, args))
    quadratics = block_quadratics(energy, parts)
    inverses = [invert(block.precision) for block in quadratics]
    covariances = {i: inverse.matrix for i, inverse in enumerate(inverses) if not problem.points[i]}
    gradients = []
    for i in range(len(parts)):
        by_block = jax.grad(partial(variational_energy, energy, i=i))(parts, covariances)
        gradients.append(by_block[i])
    return jnp.concatenate(gradients), laplace(quadratics[0].value, inverses, problem.points)


def _zero_tangent(tree: ArrayTree) -> ArrayTree:
    """Zeros of the types that JAX wants for tangents, also for integers."""
    return jax.tree.map(jax.custom_derivatives.zero_from_primal, tree)
