"""The compiled part of `fit_online`: a pass over observations, with one step for each."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from vbjax.core.layout import Layout
from vbjax.core.small_linalg import invert
from vbjax.core.status import Status
from vbjax.core.types import ArrayTree, Count, ItemTree, Scalar
from vbjax.engine.derivatives import Quadratic, quadratic
from vbjax.engine.free_energy import laplace
from vbjax.engine.warm_start import descend
from vbjax.results.outcome import Solution, mask_failed
from vbjax.tracing.jit import compiled
from vbjax.tracing.programs import ProgramKey
from vbjax.tracing.retracing import afresh
from vbjax.tracing.trace import Traced

if TYPE_CHECKING:
    from optax import GradientTransformation

CONVERGED_DECREMENT = 0.1
"""The Newton decrement, in posterior SDs, below which online learning has converged."""


@dataclass(frozen=True)
class OnlineProblem:
    """The static part of the work. Equal problems share their compilations.

    Attributes:
        log_likelihood: The traced log likelihood of one observation.
        log_prior: The traced log prior.
        layout: The shapes of the parameters, which are one block.
        optimizer: The Optax optimiser. It does not count in a comparison, because two that were
            made alike are never equal.
        update: The program that the optimiser runs, which counts in its place.
    """

    log_likelihood: Traced
    log_prior: Traced
    layout: Layout
    optimizer: "GradientTransformation" = field(compare=False)
    update: ProgramKey


class OnlineShared(NamedTuple):
    """The numbers that all observations share. They can change without a new compilation.

    Attributes:
        likelihood_constants: The arrays that the log likelihood closed over.
        prior_constants: Those of the log prior.
        observation_count: N. Each observation carries 1/N of the log prior.
        half_life: After so many steps, the updates are halved. It is infinite if they never are.
    """

    likelihood_constants: list[ArrayTree]
    prior_constants: list[ArrayTree]
    observation_count: float
    half_life: float


class Learner(NamedTuple):
    """What is carried from one observation to the next.

    Attributes:
        mean: The parameters, end to end.
        optimizer_state: The state of the optimiser.
        steps: How many steps have been taken.
        measured: The energy of the observations measured so far, to second order about `mean`.
    """

    mean: Float[Array, " n"]
    optimizer_state: ArrayTree
    steps: Count
    measured: Quadratic


def update_program(optimizer: "GradientTransformation", mean: Float[Array, " n"]) -> ProgramKey:
    """Trace one update of an optimiser, which is then known by what it computes."""

    # Under `jit` the arrays that the optimiser holds are nested in the program, and so count.
    @jax.jit
    def update(x: Float[Array, " n"]) -> ArrayTree:
        return descend(optimizer, jnp.sum, x, optimizer.init(x))

    with afresh():
        return ProgramKey(jax.make_jaxpr(update)(mean).jaxpr)


def first_learner(optimizer: "GradientTransformation", mean: Float[Array, " n"]) -> Learner:
    """Return the learner before its first observation."""
    nothing_measured = Quadratic(
        value=jnp.zeros((), mean.dtype),
        gradient=jnp.zeros_like(mean),
        precision=jnp.zeros((mean.size, mean.size), mean.dtype),
    )
    return Learner(mean, optimizer.init(mean), jnp.int32(0), nothing_measured)


def run_passes(
    problem: OnlineProblem,
    shared: OnlineShared,
    learner: Learner,
    observations: ItemTree,
    *,
    learn: bool,
    measure: bool,
    epochs: int = 1,
) -> Learner:
    """Pass over some observations `epochs` times, in compiled code.

    Args:
        problem: The traced functions and the optimiser.
        shared: The numbers that go with them.
        learner: The learner so far.
        observations: A list of arrays with the observations first.
        learn: Whether to take a step for each observation.
        measure: Whether to add each observation's energy to `Learner.measured`.
        epochs: The number of passes.
    """
    return compiled(_passes, 3)(problem, learn, measure, learner, observations, shared, epochs)


def solution_of(learner: Learner) -> Solution:
    """Return the Laplace approximation at the learner's mean, and whether it has converged."""
    energy = learner.measured
    inverse = invert(energy.precision)
    squared_decrement = energy.gradient @ inverse.matrix @ energy.gradient
    is_close = squared_decrement < CONVERGED_DECREMENT**2
    status = jnp.where(is_close, Status.CONVERGED.value, Status.MAX_ITERATIONS.value)
    status = jnp.where(inverse.definite, status, Status.INDEFINITE.value)
    is_finite = jnp.isfinite(energy.value + energy.precision.sum())
    status = jnp.where(is_finite, status, Status.NON_FINITE.value)
    posterior = laplace(energy.value, [inverse], (False,))
    return mask_failed(Solution(learner.mean, posterior, status, learner.steps))


def _passes(
    problem: OnlineProblem,
    learn: bool,
    measure: bool,
    learner: Learner,
    observations: ItemTree,
    shared: OnlineShared,
    epochs: Count,
) -> Learner:
    """Do the work of `run_passes`. The first three arguments are static."""

    def see(learner: Learner, observation: ArrayTree) -> tuple[Learner, None]:
        def energy(mean: Float[Array, " n"]) -> Scalar:
            params = problem.layout.unflatten([mean])
            likelihood = problem.log_likelihood(shared.likelihood_constants, params, observation)
            prior = problem.log_prior(shared.prior_constants, params, [])
            return likelihood + prior / shared.observation_count

        if measure:
            measured = jax.tree.map(jnp.add, learner.measured, quadratic(energy, learner.mean))
            learner = learner._replace(measured=measured)
        if learn:
            # Optax minimises, and the energy is to rise.
            _, update, optimizer_state = descend(
                problem.optimizer, lambda mean: -energy(mean), learner.mean, learner.optimizer_state
            )
            update /= 1 + learner.steps.astype(learner.mean.dtype) / shared.half_life
            measured = _recentred(learner.measured, update)
            learner = Learner(learner.mean + update, optimizer_state, learner.steps + 1, measured)
        return learner, None

    def one_pass(epoch: Count, learner: Learner) -> Learner:
        learner, _ = jax.lax.scan(see, learner, observations)
        return learner

    return jax.lax.fori_loop(0, epochs, one_pass, learner)


def _recentred(energy: Quadratic, step: Float[Array, " n"]) -> Quadratic:
    """Return the same quadratic, expanded about a point that lies one `step` further."""
    gradient_drop = energy.precision @ step
    return Quadratic(
        value=energy.value + step @ (energy.gradient - gradient_drop / 2),
        gradient=energy.gradient - gradient_drop,
        precision=energy.precision,
    )
