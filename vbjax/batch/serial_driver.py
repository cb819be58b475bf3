"""Run the loop on a chunk of items on one CPU core, each item to its end before the next.

The loops over the items and over their sweeps are compiled as one function, so an item costs just
its own sweeps, and a guard costs nothing until it is needed.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.batch import devices
from vbjax.batch.kernels import Check, Kernel, compile_kernel, in_pieces, joined, padded, take
from vbjax.batch.mapping import CALLS_A_CHUNK, abstract, count_items, with_items
from vbjax.core.runtime import keep_compiled
from vbjax.engine import loop
from vbjax.engine.attempts.proposals import Reviewer, no_review
from vbjax.engine.problem import Args, Problem
from vbjax.engine.solve import next_allowance
from vbjax.engine.state import Attempt, Start, State, blank_attempt, blank_start, first_state
from vbjax.engine.steps import StepRule
from vbjax.engine.stopping import RUNNING

FIRST_SWEEPS = 16
"""So many sweeps are the first call's, before it is known how long one takes."""


class Cursor(NamedTuple):
    """Where a call stopped: at the item `index`, in this `state` if it has `begun`."""

    index: Any
    begun: Any
    state: State


def advance(
    problem: Problem,
    rule: StepRule,
    review: Reviewer | None,
    cursor: Cursor,
    starts: Start,
    args: Args,
    tolerance: Array,
    count: Array,
    sweeps: Array,
) -> tuple[Cursor, Any]:
    """Fit the first `count` items from `cursor` on, but stop after so many `sweeps`.

    The results hold the attempt and the review of each item that this call has finished.
    """
    blank = blank_attempt(problem, starts.mean.dtype)

    def fit_next(carry: tuple[Cursor, Any, Array]) -> tuple[Cursor, Any, Array]:
        cursor, results, left = carry
        start, item = jax.tree.map(partial(_row, cursor.index), (starts, args.item))
        own = Args(item, args.shared)
        state = jax.tree.map(
            partial(jnp.where, cursor.begun), cursor.state, first_state(problem, start)
        )

        def goes_on(run: tuple[State, Attempt, Array]) -> Array:
            _, attempt, left = run
            return (attempt.solution.status == RUNNING) & (left > 0)

        def sweep(run: tuple[State, Attempt, Array]) -> tuple[State, Attempt, Array]:
            state, _, left = run
            return *loop.sweep(problem, rule, state, own, tolerance), left - 1

        state, attempt, left = jax.lax.while_loop(goes_on, sweep, (state, blank, left))
        marks = review(problem, own, start.mean, attempt.solution) if review else no_review()
        results = jax.tree.map(partial(_with_row, cursor.index), results, (attempt, marks))
        is_running = attempt.solution.status == RUNNING
        index = jnp.where(is_running, cursor.index, cursor.index + 1)
        return Cursor(index, is_running, state), results, left

    def has_work(carry: tuple[Cursor, Any, Array]) -> Array:
        cursor, _, left = carry
        return (cursor.index < count) & (left > 0)

    one = blank, no_review()
    results = jax.tree.map(lambda a: jnp.zeros((len(starts.mean), *a.shape), a.dtype), one)
    return jax.lax.while_loop(has_work, fit_next, (cursor, results, sweeps))[:2]


def _row(index: Array, array: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _with_row(index: Array, array: Array, row: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def serial_kernel(
    problem: Problem, rule: StepRule, review: Reviewer | None, like: Args, tolerance: float
) -> Kernel:
    """The kernel that takes a chunk's `(Start, items)` to its attempts and their reviews."""
    run, thread_safe, capacity = _compile(problem, rule, review, *abstract(like), devices.current())
    shared = jax.device_put(like.shared)
    first = jax.device_put(_first_cursor(problem))
    sweeps = FIRST_SWEEPS

    def fit(check: Check, some: tuple[Start, Any]) -> Any:
        nonlocal sweeps
        count = len(some[0].mean)
        starts, items = jax.device_put(padded(some, capacity))
        cursor = first
        done = 0
        pieces = []
        while done < count:
            check()
            allowed = sweeps
            began = time.perf_counter()
            limits = np.int32(count), np.int32(allowed)
            cursor, results = run(cursor, starts, Args(items, shared), tolerance, *limits)
            index = int(cursor.index)
            pieces.append(take(jax.tree.map(np.asarray, results), slice(done, index)))
            done = index
            if done < count:
                sweeps = next_allowance(allowed, time.perf_counter() - began)
        return joined(pieces)

    def work(chunk: tuple[Start, Any], check: Check) -> Any:
        return in_pieces(partial(fit, check), chunk, capacity)

    return Kernel(work, CALLS_A_CHUNK * capacity, thread_safe)


def _first_cursor(problem: Problem) -> Cursor:
    state = first_state(problem, blank_start(problem, jnp.result_type(float)))
    return Cursor(np.int32(0), np.False_, state)


@keep_compiled
def _compile(
    problem: Problem,
    rule: StepRule,
    review: Reviewer | None,
    structure: Any,
    shapes: Any,
    place: devices.Target,
) -> tuple[Callable[..., Any], bool, int]:
    like = structure.unflatten(shapes)
    dtype = jnp.result_type(float)
    capacity = count_items(like.item, blank_attempt(problem, dtype))
    starts = with_items(Args(blank_start(problem, dtype), None), capacity).item
    limits = np.int32(0), np.int32(0)
    arguments = _first_cursor(problem), starts, with_items(like, capacity), 1.0, *limits
    function = partial(advance, problem, rule, review)
    return *compile_kernel(function, *arguments, serial=True), capacity
