"""The one loop: Friston et al. (2007), A4.13.

    until convergence
        Σⁱ = -L_ii⁻¹ for every block
        for each block i: step μⁱ up I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj)

A point block has Σ = 0, which turns VB into EM, ReML or ML. All of this is written for one fit.
`batch.serial` repeats it for each item on a CPU, and `batch.lanes` maps the sweep over many.
"""

import jax.numpy as jnp
from jax import Array

from vbjax.core.layout import split
from vbjax.core.small_linalg import invert
from vbjax.engine import derivatives, safeguards
from vbjax.engine.derivatives import replace
from vbjax.engine.problem import Args, Problem
from vbjax.engine.state import Attempt, State
from vbjax.engine.steps import StepRule, climb
from vbjax.engine.terms import terms_at
from vbjax.results.outcome import Solution


def sweep(
    problem: Problem, rule: StepRule, state: State, args: Args, tolerance: Array
) -> tuple[State, Attempt]:
    """Update every covariance, then step each block in turn."""
    parts = split(state.mean, problem.sizes)
    terms = terms_at(problem, parts, args)

    # Σⁱ = -L_ii⁻¹. Far from the mode a block may have none. Until it has, it acts as a point.
    energies = terms.energies(parts)
    inverses = [invert(block.precision) for block in energies]
    covariances = {
        j: jnp.where(inverse.definite, inverse.matrix, 0)
        for j, inverse in enumerate(inverses)
        if not problem.points[j]
    }

    # Step μⁱ up I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj).
    survey = safeguards.survey(state, energies, inverses)
    moves = []
    for i in range(len(parts)):
        local, variational_energy = terms.variational(parts, covariances, i)
        trust = safeguards.trust(problem, state, survey, i)
        moves.append(climb(rule, variational_energy, local, parts[i], trust))
        parts = replace(parts, i, moves[i].mean)

    state, status = safeguards.conclude(problem, state, moves, survey, tolerance)
    posterior = derivatives.laplace(energies[0].value, inverses, problem.points)
    solution = Solution(jnp.concatenate(parts), posterior, status, state.iterations)
    return state, Attempt(solution, energies[0].value)
