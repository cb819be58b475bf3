"""Solve one fit from one start: repeat the sweep until it ends, and attempt again where needed.

A plain call loops over the attempts in Python. Under a caller's `jit`, `vmap` or `grad` they are
one JAX program. `batch.attempts` is the third such loop, for a chunk of items. All three take their
decisions from `engine.attempts`.
"""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.types import AnyArray, Flag, Scalar
from vbjax.engine import loop
from vbjax.engine.attempts.best_attempt import best_solution, first_record, update_record
from vbjax.engine.attempts.next_attempt import DONE, choose_remedy, within_budget
from vbjax.engine.attempts.record import Proposal, Record, Review, Reviewer, begin_at, no_review
from vbjax.engine.attempts.remedies import Plan, Remedy, make_plan
from vbjax.engine.implicit_differentiation import with_implicit_derivative
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args, Problem, call_packed, pack
from vbjax.engine.state import Attempt, Start, State, blank_attempt, first_state
from vbjax.engine.steps import StepRule
from vbjax.engine.stopping import RUNNING
from vbjax.results.outcome import History, Solution, mask_failed
from vbjax.tracing.jit import compiled
from vbjax.tracing.messages import explaining_derivatives

CALL_SECONDS = 0.1
"""About how long the device works before the host looks for an interrupt."""
FIRST_SWEEPS = 4
"""So many sweeps are the first call's, before it is known how long one takes."""
MOST_GROWTH = 32
"""A call takes at most so many times the sweeps of the call before."""


class _Run(NamedTuple):
    """One attempt under way.

    Attributes:
        state: What the next sweep needs.
        attempt: What the last sweep reported.
        review: The model's review of that.
        start: Where the attempt began.
        history: The sweeps of all attempts. It has no rows if it is not wanted.
        first_row: The row of the history at which this attempt begins.
    """

    state: State
    attempt: Attempt
    review: Review
    start: Float[AnyArray, " parameters"]
    history: History
    first_row: Int[AnyArray, ""]


def solve(
    problem: Problem,
    settings: Settings,
    start: Float[AnyArray, " parameters"],
    args: Args,
    history: bool = False,
    explore: bool = True,
) -> tuple[Solution, History]:
    """Fit one item, and return its solution and its history.

    Args:
        problem: The model.
        settings: The step rule, the tolerance and the most sweeps.
        start: The blocks end to end.
        args: The problem's arrays.
        history: Whether the history has rows. It then ends with the attempt that was kept.
        explore: Whether the fit may also begin at other starts than the given one.
    """
    plan = make_plan(problem, settings, explore)
    rows = settings.max_iterations if history else 0
    tolerance = settings.tolerance_in_force
    with explaining_derivatives():
        if runtime.is_traced():
            return compiled(_traced_fit, 2)(plan, rows, start, args, tolerance)
        return _plain_fit(plan, rows, np.asarray(start), args, tolerance)


def _take_sweeps(
    problem: Problem,
    rule: StepRule,
    review: Reviewer | None,
    run: _Run,
    args: Args,
    tolerance: Scalar,
    sweeps: Int[AnyArray, ""],
) -> _Run:
    """Sweep until convergence, or until the attempt ends otherwise, but at most `sweeps` times."""
    first = run.state.iterations

    def goes_on(run: _Run) -> Flag:
        return (run.attempt.solution.status == RUNNING) & (run.state.iterations - first < sweeps)

    def sweep(run: _Run) -> _Run:
        state, attempt = loop.sweep(problem, rule, run.state, args, tolerance)
        history = run.history
        if len(history.means):
            row = run.first_row + run.state.iterations
            put = partial(jax.lax.dynamic_update_index_in_dim, index=row, axis=0)
            entry = History(run.state.mean, attempt.solution.posterior.free_energy)
            history = jax.tree.map(put, history, entry)
        return run._replace(state=state, attempt=attempt, history=history)

    run = jax.lax.while_loop(goes_on, sweep, run)
    if review is not None:
        run = run._replace(review=review(problem, args, run.start, run.attempt.solution))
    # Weak types would make the next call compile again.
    return jax.tree.map(lambda array: jax.lax.convert_element_type(array, array.dtype), run)


def _plain_fit(
    plan: Plan, rows: int, start: Float[np.ndarray, " parameters"], args: Args, tolerance: float
) -> tuple[Solution, History]:
    """Make the attempts in a Python loop, so that a remedy is compiled only when it is needed."""
    problem = plan.problem
    on_device = jax.device_put(args)

    def propose(remedy: Remedy, record: Record) -> Proposal:
        if not remedy.traced:
            return remedy.propose(problem, args, record)
        packed = pack(on_device, {"record": record})
        return compiled(call_packed, 1)((problem, remedy.propose), packed)

    history = History(np.full((rows, start.size), np.nan), np.full(rows, np.nan))
    record = first_record(plan, start)
    while (choice := choose_remedy(plan, record)) != DONE:
        proposal = jax.device_get(propose(plan.remedies[int(choice)], record))
        proposal = within_budget(plan, record, choice, proposal)
        if proposal.start.budget > 0:
            run = _begin(problem, proposal.start, history, record)
            run = _run_in_short_calls(plan, run, on_device, tolerance)
            record = update_record(plan, record, choice, proposal, run.attempt, run.review)
            history = run.history
        else:
            record = update_record(plan, record, choice, proposal, record.best, record.review)
    with np.errstate(all="ignore"):
        return _conclude(record, history)


def _run_in_short_calls(plan: Plan, run: _Run, args: Args, tolerance: float) -> _Run:
    """Finish one attempt, in calls that are short enough for Ctrl-C to be seen between them."""
    take_sweeps = partial(compiled(_take_sweeps, 3), plan.problem, plan.rule, plan.review)
    sweeps = FIRST_SWEEPS
    while True:
        began = time.perf_counter()
        run = take_sweeps(run, args, tolerance, np.int32(sweeps))
        if int(run.attempt.solution.status) != RUNNING:
            return jax.device_get(run)
        sweeps = next_allowance(sweeps, time.perf_counter() - began)


def next_allowance(sweeps: int, seconds: float) -> int:
    """How many sweeps the next call may take, if so many `sweeps` took so many `seconds`."""
    growth = min(MOST_GROWTH, CALL_SECONDS / seconds)
    return min(math.ceil(sweeps * growth), 2**30)  # the count must fit an int32


def _traced_fit(
    plan: Plan, rows: int, start: Float[Array, " parameters"], args: Args, tolerance: Scalar
) -> tuple[Solution, History]:
    """Make the attempts as one program that can be differentiated."""
    solver = with_implicit_derivative(plan.problem, partial(_traced_attempts, plan, rows))
    return solver(start, args, tolerance)


def _traced_attempts(
    plan: Plan, rows: int, start: Float[Array, " parameters"], args: Args, tolerance: Scalar
) -> tuple[Solution, History]:
    """The loop of `_plain_fit`, in JAX."""
    problem = plan.problem

    def propose(remedy: Remedy, record: Record) -> Proposal:
        return jax.tree.map(jnp.asarray, remedy.propose(problem, args, record))

    def is_unfinished(carry: tuple[Record, History]) -> Flag:
        record, _ = carry
        return jnp.not_equal(choose_remedy(plan, record), DONE)

    def attempt_again(carry: tuple[Record, History]) -> tuple[Record, History]:
        record, history = carry
        choice = choose_remedy(plan, record)
        proposal = jax.tree.map(jnp.asarray, begin_at(record.origin))
        for index, remedy in enumerate(plan.remedies):
            is_chosen = jnp.equal(choice, index)
            proposal = _only_if(is_chosen, partial(propose, remedy, record), proposal)
        proposal = within_budget(plan, record, choice, proposal)
        run = _begin(problem, proposal.start, history, record)
        budget = proposal.start.budget
        run = _take_sweeps(problem, plan.rule, plan.review, run, args, tolerance, budget)
        return update_record(plan, record, choice, proposal, run.attempt, run.review), run.history

    history = History(
        jnp.full((rows, start.size), jnp.nan, start.dtype), jnp.full(rows, jnp.nan, start.dtype)
    )
    record = first_record(plan, start)
    record, history = jax.lax.while_loop(is_unfinished, attempt_again, (record, history))
    return _conclude(record, history)


def _only_if(condition: Flag, compute: Callable[[], Proposal], otherwise: Proposal) -> Proposal:
    """`compute()` if the condition holds, as a loop that runs at most once.

    Under `vmap` such a loop is skipped if no item needs it, whereas `lax.cond` would always run.
    """

    def is_pending(carry: tuple[Flag, Proposal]) -> Flag:
        pending, _ = carry
        return pending

    _, proposal = jax.lax.while_loop(
        is_pending, lambda _: (jnp.array(False), compute()), (condition, otherwise)
    )
    return proposal


def _begin(problem: Problem, start: Start, history: History, record: Record) -> _Run:
    """The attempt that follows those in `record`, before its first sweep."""
    return _Run(
        state=first_state(problem, start),
        attempt=blank_attempt(problem, start.mean.dtype),
        review=no_review(),
        start=start.mean,
        history=history,
        first_row=record.sweeps,
    )


def _conclude(record: Record, history: History) -> tuple[Solution, History]:
    """The best solution, and the history up to its end."""
    xp = namespace(record.sweeps)
    is_kept = np.arange(len(history.means)) < record.sweeps_at_best
    history = History(
        means=xp.where(is_kept[:, None], history.means, np.nan),
        free_energies=xp.where(is_kept, history.free_energies, np.nan),
    )
    return mask_failed(best_solution(record)), history
