"""The one loop: Friston et al. (2007), A4.13.

    until convergence
        Σⁱ = -L_ii⁻¹ for every block
        for each block i: step μⁱ up I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj)

A point block has Σ = 0, which turns VB into EM, ReML or ML. `solve` repeats `sweep` for one fit,
and `batch.lanes` for many.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.engine import derivatives, guards
from vbjax.engine.blocks import split
from vbjax.engine.derivatives import Parts, Problem, replace
from vbjax.engine.linalg import diagonal, invert
from vbjax.engine.state import Args, Attempt, Solution, State
from vbjax.engine.steps import StepRule, climb


def sweep(
    problem: Problem, rule: StepRule, state: State, args: Args, tolerance: Array
) -> tuple[State, Attempt]:
    """Update every covariance, then step each block in turn."""
    parts = split(state.mean, problem.sizes, axis=0)
    expansion = jax.vmap(problem.expand, (-1, Args(0, None)))(parts, args)
    exact, near = (partial(_in_each_lane, problem, args, e) for e in (None, expansion))

    # Σⁱ = -L_ii⁻¹. Far from the mode a block may have none. Until it has, it acts as a point.
    energies = near(derivatives.block_quadratics, parts)
    inverses = [invert(block.precision) for block in energies]
    covariances = {
        j: jnp.where(inverse.definite[None, None], inverse.matrix, 0)
        for j, inverse in enumerate(inverses)
        if not problem.points[j]
    }

    # Step μⁱ up I(ϑⁱ). The first block's I is L itself, unless another block is a Gaussian.
    curvatures, moves = [diagonal(block.precision) for block in energies], []
    for i, trust in enumerate(guards.trusts(problem, state, curvatures, inverses)):

        def objective(trial: Array, i: int = i, parts: Parts = parts) -> Array:
            energy = partial(derivatives.variational_energy, i=i)
            last = i == len(parts) - 1
            return (exact if last else near)(energy, replace(parts, i, trial), covariances)

        local = energies[0]
        if i or set(covariances) - {0}:
            local = near(partial(derivatives.variational_quadratic, i=i), parts, covariances)
        moves.append(climb(rule, objective, local, parts[i], trust))
        parts = replace(parts, i, moves[-1].mean)

    move = jax.tree.map(lambda *blocks: jnp.vstack(blocks), *moves)
    state, status = guards.conclude(problem, state, move, curvatures, inverses, tolerance)
    posterior = derivatives.laplace(energies[0].value, inverses, problem.points)
    solution = Solution(move.mean, posterior, status, state.iterations)
    return state, Attempt(solution, energies[0].value)


def _in_each_lane(
    problem: Problem, args: Args, expansion: Any, f: Callable[..., Any], *arrays: Any
) -> Any:
    """`f(energy, *arrays)`, with the energy and the arrays of each lane."""

    def in_one(args: Args, expansion: Any, arrays: Any) -> Any:
        return f(lambda parts: problem.energy(parts, args, expansion), *arrays)

    return jax.vmap(in_one, (Args(0, None), 0, -1), -1)(args, expansion, arrays)
