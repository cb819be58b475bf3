"""One sweep of the scheme: Friston et al. (2007), A4.13.

    until convergence
        Σⁱ = -L_ii⁻¹ for every block
        for each block i: step μⁱ up I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj)

Unlike the paper, a sweep updates all covariances first, and gives each block one step in place of
an inner loop. The fixed point is the same.

A point block has Σ = 0, which turns VB into EM, ReML or ML. All of this is written for one fit.
`solve` repeats the sweep until convergence. In a batch, `batch.serial_driver` does so for each item
in turn, and `batch.vmap_driver` maps the sweep over many.
"""

from collections.abc import Sequence

import jax.numpy as jnp

from vbjax.core.layout import split
from vbjax.core.small_linalg import Inverse, invert
from vbjax.core.types import Scalar
from vbjax.engine import safeguards
from vbjax.engine.derivatives import Quadratic, with_block
from vbjax.engine.free_energy import laplace
from vbjax.engine.next_state import next_state
from vbjax.engine.problem import Args, Parts, Problem
from vbjax.engine.speedups.separable_energy import SeparableEnergies, find_separation
from vbjax.engine.state import Attempt, State
from vbjax.engine.steps.base import StepRule
from vbjax.engine.steps.climb import climb
from vbjax.engine.variational_energy import Covariances, Energies, GeneralEnergies
from vbjax.results.outcome import Solution


def sweep(
    problem: Problem, rule: StepRule, state: State, args: Args, tolerance: Scalar
) -> tuple[State, Attempt]:
    """Update every covariance, then step each block in turn.

    Returns:
        The state for the next sweep, and the attempt so far. That has the means after the steps,
        and the covariances and energies from before them.
    """
    parts = split(state.mean, problem.sizes)
    energies = energies_at(problem, parts, args)

    # Σⁱ = -L_ii⁻¹
    quadratics = energies.quadratics(parts)
    covariances, inverses = update_covariances(problem, quadratics)

    survey = safeguards.survey(state, quadratics, inverses)
    moves = []
    for i in range(len(parts)):
        # I_k and I_kl, the gradient and curvature of I(ϑⁱ): see `variational_quadratic`
        objective = energies.objective(parts, covariances, i)
        # Δμⁱ = -I_ϑϑ⁻¹ I_ϑ (`steps.newton`), or a regularised step where that is not safe
        region = safeguards.step_limits(problem, state, survey, i)
        move = climb(rule, objective, parts[i], region)
        parts = with_block(parts, i, move.mean)
        moves.append(move)

    state, status = next_state(problem, state, moves, survey, tolerance)
    energy = quadratics[0].value  # every block's quadratic has the value L
    posterior = laplace(energy, inverses, problem.points)
    solution = Solution(jnp.concatenate(parts), posterior, status, state.iterations)
    return state, Attempt(solution, energy)


def update_covariances(
    problem: Problem, quadratics: Sequence[Quadratic]
) -> tuple[Covariances, list[Inverse]]:
    """Σⁱ = -L_ii⁻¹ of the Gaussian blocks, and the inverse of -L_ii for points and Gaussians alike.

    Far from the mode -L_ii may be indefinite. The block then has Σ = 0, and so acts as a point.
    """
    inverses = [invert(block.precision) for block in quadratics]
    covariances = {
        i: jnp.where(inverse.definite, inverse.matrix, 0)
        for i, inverse in enumerate(inverses)
        if not problem.points[i]
    }
    return covariances, inverses


def energies_at(problem: Problem, parts: Parts, args: Args) -> Energies:
    """L and each I near `parts`, by the cheapest way that the problem allows."""
    separation = find_separation(problem, parts, args)
    if separation is None:
        return GeneralEnergies(problem, parts, args)
    return SeparableEnergies(separation, parts)
