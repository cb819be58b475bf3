"""Run all the stages for one fit, in a plain call or under a caller's `jit`, `vmap` or `grad`."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from vbjax.core import runtime
from vbjax.core.status import Status
from vbjax.core.types import AnyArray, ArrayTree
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Problem, call_packed, exact_energy, pack
from vbjax.engine.several_starts import Scatter
from vbjax.engine.solve import solve
from vbjax.engine.stages import Estimate, Stage, choose_stages, run_stages
from vbjax.errors import InputError
from vbjax.results.outcome import Outcome
from vbjax.tracing.jit import compiled


def fit_one(
    problem: Problem,
    settings: Settings,
    start: Float[AnyArray, " parameters"],
    args: Args,
    scatter: Scatter,
    history: bool = False,
) -> Outcome:
    """Fit one item, with the starts and the checks that the settings ask for.

    Args:
        problem: The model.
        settings: The options of the fit.
        start: The first start, with the blocks end to end.
        args: The problem's arrays.
        scatter: Makes the further starts.
        history: Whether to keep the mean and the free energy of every sweep.
    """
    runner = _SingleRunner(problem, settings, args, history)
    return run_stages(problem, settings, choose_stages(problem, settings), runner, start, scatter)


@dataclass(frozen=True)
class _SingleRunner:
    """The `stages.StageRunner` of one fit. It compiles each stage when that is first needed."""

    problem: Problem
    settings: Settings
    args: Args
    keeps_history: bool

    def solve(self, start: Float[AnyArray, " parameters"], explore: bool) -> Outcome:
        solution, history = solve(
            self.problem, self.settings, start, self.args, self.keeps_history, explore
        )
        return Outcome(solution, history if self.keeps_history else None)

    def run(self, stage: Stage, estimate: Estimate) -> ArrayTree:
        packed = pack(self.args, stage.inputs(estimate), stage.shared)
        return compiled(call_packed, 1)((self.problem, stage.function), packed)

    def run_where(
        self,
        wanted: Bool[AnyArray, ""],
        stage: Stage,
        estimate: Estimate,
        blank: Float[AnyArray, "*shape"],
    ) -> Float[AnyArray, "*shape"]:
        if runtime.is_traced():
            return jnp.where(wanted, self.run(stage, estimate), blank)
        if not wanted:
            return blank
        try:
            # JAX computes in the background, so an error may show only when the result is read.
            return np.asarray(self.run(stage, estimate))
        except jax.errors.JaxRuntimeError as error:
            if stage.if_callback_fails is None or "callback" not in str(error).lower():
                raise
            return np.full_like(blank, stage.if_callback_fails)


def refuse_bad_start(
    problem: Problem, outcome: Outcome, start: Float[AnyArray, " parameters"], args: Args
) -> None:
    """In a plain call, raise an InputError if the loop could not take its first step."""
    solution = outcome.solution
    if runtime.is_traced() or solution.status != Status.NON_FINITE:
        return

    energy = partial(exact_energy, problem, args)
    mean = jnp.asarray(start)
    value = float(energy(mean))
    if not np.isfinite(value):
        raise InputError(
            f"The energy is not finite at the start: it is {value}. Check the data for NaN, and "
            "choose an init at which the model is defined."
        )
    # The iterations count all attempts, so more than one does not show that a step was taken.
    if solution.iterations <= 1 or not np.isfinite(jax.grad(energy)(mean)).all():
        raise InputError(
            "The energy is finite at the start, but its derivatives are not finite. Move init away "
            "from where sqrt, log, a norm or a power meets zero, and replace NaN data before using "
            "them, since jnp.where differentiates both branches."
        )
