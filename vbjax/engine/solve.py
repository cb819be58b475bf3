"""Run the loop for one fit, and differentiate through its fixed point."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.core import runtime
from vbjax.core.layout import split
from vbjax.core.small_linalg import invert
from vbjax.engine import derivatives, loop
from vbjax.engine.attempts import plan as attempts
from vbjax.engine.attempts.proposals import Proposal, Record, Review, Reviewer, begin_at, no_review
from vbjax.engine.options import Settings, mask_failed
from vbjax.engine.problem import Args, Problem
from vbjax.engine.state import Attempt, Start, State, blank_attempt, first_state
from vbjax.engine.steps import StepRule
from vbjax.engine.stopping import RUNNING
from vbjax.results.outcome import History, Laplace, Solution
from vbjax.tracing.jit import compiled
from vbjax.tracing.messages import explaining_derivatives

CALL_SECONDS = 0.1
"""About how long the device works before the host looks for an interrupt."""


class _Run(NamedTuple):
    """One attempt under way. Its history begins at the row `offset`."""

    state: State
    attempt: Attempt
    review: Review
    start: Array
    history: History
    offset: Array


def solve(
    problem: Problem,
    settings: Settings,
    start: Any,
    args: Args,
    history: bool = False,
    explore: bool = True,
) -> tuple[Solution, History]:
    """Fit one item. The history, if it is wanted, ends with the attempt that was kept.

    Without `explore`, the fit begins at no other start than the given one.
    """
    plan = attempts.make_plan(problem, settings, explore)
    rows = settings.max_iterations if history else 0
    with explaining_derivatives():
        if runtime.is_traced():
            run = compiled(_traced_fit, 2)
            return run(plan, rows, start, args, settings.tolerance_in_force)
        return _plain_fit(plan, rows, np.asarray(start), args, settings.tolerance_in_force)


def _plain_fit(
    plan: attempts.Plan, rows: int, start: np.ndarray, args: Args, tolerance: float
) -> tuple[Solution, History]:
    """The attempts in a Python loop, so that a remedy is compiled only when it is needed."""
    problem = plan.problem
    on_device = jax.device_put(args)
    history = History(np.full((rows, start.size), np.nan), np.full(rows, np.nan))

    record = attempts.first_record(plan, start)
    while (choice := attempts.choose(plan, record)) != attempts.DONE:
        remedy = plan.remedies[choice]
        if remedy.traced:
            propose = compiled(attempts.propose_for_item, 1)
            own = Args((on_device.item, record), on_device.shared)
            proposal = jax.device_get(propose((problem, remedy.propose), own))
        else:
            proposal = jax.device_get(remedy.propose(problem, args, record))
        proposal = attempts.within_budget(plan, record, choice, proposal)
        latest = record
        if proposal.start.budget > 0:
            run = _begin(problem, proposal.start, history, record.spent)
            run = _run_in_slices(plan, run, on_device, tolerance)
            latest = record._replace(best=run.attempt, review=run.review)
            history = run.history
        record = attempts.update(plan, record, choice, proposal, latest)
    with np.errstate(all="ignore"):
        return _conclude(record, history)


def _run_in_slices(plan: attempts.Plan, run: _Run, args: Args, tolerance: float) -> _Run:
    """One attempt, as calls that are short enough for Ctrl-C to be seen between them."""
    advance = compiled(_advance, 3)
    sweeps = 4
    while True:
        began = time.perf_counter()
        run = advance(plan.problem, plan.rule, plan.review, run, args, tolerance, np.int32(sweeps))
        if int(run.attempt.solution.status) != RUNNING:
            return jax.device_get(run)
        sweeps = next_allowance(sweeps, time.perf_counter() - began)


def next_allowance(sweeps: int, seconds: float) -> int:
    """How many sweeps the next call may take, if so many took so long."""
    return min(math.ceil(sweeps * min(32, CALL_SECONDS / seconds)), 2**30)


def _begin(problem: Problem, start: Start, history: History, offset: Array) -> _Run:
    attempt = blank_attempt(problem, start.mean.dtype)
    return _Run(first_state(problem, start), attempt, no_review(), start.mean, history, offset)


def _advance(
    problem: Problem,
    rule: StepRule,
    review: Reviewer | None,
    run: _Run,
    args: Args,
    tolerance: Array,
    sweeps: Array,
) -> _Run:
    """Take so many `sweeps`, or fewer if the attempt ends."""
    first = run.state.iterations

    def goes_on(run: _Run) -> Array:
        return (run.attempt.solution.status == RUNNING) & (run.state.iterations - first < sweeps)

    def sweep(run: _Run) -> _Run:
        state, attempt = loop.sweep(problem, rule, run.state, args, tolerance)
        history = run.history
        if len(history.means):
            row = run.offset + run.state.iterations
            put = partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
            entry = History(run.state.mean, attempt.solution.posterior.free_energy)
            history = jax.tree.map(put, history, entry)
        return run._replace(state=state, attempt=attempt, history=history)

    run = jax.lax.while_loop(goes_on, sweep, run)
    if review is not None:
        run = run._replace(review=review(problem, args, run.start, run.attempt.solution))
    # Weak types would make the next call compile again.
    return jax.tree.map(lambda a: jax.lax.convert_element_type(a, a.dtype), run)


def _conclude(record: Record, history: History) -> tuple[Solution, History]:
    xp = jnp if isinstance(record.spent, jax.Array) else np
    kept = np.arange(len(history.means)) < record.kept_at
    history = History(
        xp.where(kept[:, None], history.means, np.nan),
        xp.where(kept, history.free_energies, np.nan),
    )
    return mask_failed(attempts.result(record)), history


def _traced_fit(
    plan: attempts.Plan, rows: int, start: Array, args: Args, tolerance: Array
) -> tuple[Solution, History]:
    return _fixed_point(plan, rows, start, args, tolerance)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _fixed_point(
    plan: attempts.Plan, rows: int, start: Array, args: Args, tolerance: Array
) -> tuple[Solution, History]:
    """The attempts of `_plain_fit` as one program, for a caller's `jit`, `vmap` or `grad`."""
    problem = plan.problem

    def propose(remedy: attempts.Remedy, record: Record) -> Proposal:
        return jax.tree.map(jnp.asarray, remedy.propose(problem, args, record))

    def once_more(carry: tuple[Record, History]) -> tuple[Record, History]:
        record, history = carry
        choice = attempts.choose(plan, record)
        proposal = jax.tree.map(jnp.asarray, begin_at(record.origin))
        for index, remedy in enumerate(plan.remedies):
            proposal = _if(choice == index, partial(propose, remedy, record), proposal)
        proposal = attempts.within_budget(plan, record, choice, proposal)
        run = _begin(problem, proposal.start, history, record.spent)
        run = _advance(problem, plan.rule, plan.review, run, args, tolerance, proposal.start.budget)
        latest = record._replace(best=run.attempt, review=run.review)
        return attempts.update(plan, record, choice, proposal, latest), run.history

    def unfinished(carry: tuple[Record, History]) -> Array:
        return attempts.choose(plan, carry[0]) != attempts.DONE

    history = History(
        jnp.full((rows, start.size), jnp.nan, start.dtype), jnp.full(rows, jnp.nan, start.dtype)
    )
    first = attempts.first_record(plan, start), history
    return _conclude(*jax.lax.while_loop(unfinished, once_more, first))


def _if(condition: Array, compute: Callable[[], Any], otherwise: Any) -> Any:
    """A branch that `vmap` skips too if no item takes it. `lax.cond` would always run it."""
    return jax.lax.while_loop(
        lambda carry: carry[0], lambda _: (jnp.array(False), compute()), (condition, otherwise)
    )[1]


@_fixed_point.defjvp
def _implicit(plan: attempts.Plan, rows: int, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """At the fixed point every I has gradient g = 0, so dμ = -(∂g/∂μ)⁻¹ (∂g/∂args) d args."""
    result = _fixed_point(plan, rows, *primals)
    solution, args, d_args = result[0], primals[1], tangents[1]
    conditions = partial(_conditions, plan.problem)
    jacobian = jax.jacfwd(lambda mean: conditions(mean, args)[0])(solution.mean)
    _, push = jax.jvp(lambda args: conditions(solution.mean, args)[0], (args,), (d_args,))
    unit = jax.lax.rsqrt(jnp.abs(jnp.diagonal(jacobian)))
    d_mean = -unit * jnp.linalg.solve(jacobian * jnp.outer(unit, unit), unit * push)
    _, (_, d_posterior) = jax.jvp(conditions, (solution.mean, args), (d_mean, d_args))
    d_solution, d_trace = jax.tree.map(_no_tangent, result)
    return result, (d_solution._replace(mean=d_mean, posterior=d_posterior), d_trace)


def _conditions(problem: Problem, mean: Array, args: Args) -> tuple[Array, Laplace]:
    """The gradient of every block's I, and the posterior, as functions of the mean alone."""
    parts = split(mean, problem.sizes)
    energy = partial(problem.energy, args=args, expansion=problem.expand(parts, args))
    blocks = derivatives.block_quadratics(energy, parts)
    inverses = [invert(block.precision) for block in blocks]
    covariances = {j: s.matrix for j, s in enumerate(inverses) if not problem.points[j]}
    gradients = [
        jax.grad(partial(derivatives.variational_energy, energy, i=i))(parts, covariances)[i]
        for i in range(len(parts))
    ]
    return jnp.concatenate(gradients), derivatives.laplace(
        blocks[0].value, inverses, problem.points
    )


def _no_tangent(array: Array) -> Any:
    return jax.custom_derivatives.zero_from_primal(array)
