"""Run the loop on a chunk of items on one CPU core, each item to its end before the next.

The loops over the items and over their sweeps are compiled as one function, so an item costs just
its own sweeps, and a guard costs nothing until it is needed.

Python cannot interrupt compiled code. So each call is allowed only so many sweeps, and returns a
`Cursor` from which the next call goes on.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Int, Shaped

from vbjax.batch import devices
from vbjax.batch.kernels import Check, Kernel, compile_kernel, in_pieces, join, length_of, pad, take
from vbjax.batch.mapping import Signature, signature_of
from vbjax.batch.sizing import CALLS_PER_CHUNK, args_for_items, count_items_per_call, with_item_axis
from vbjax.core.runtime import keep_compiled
from vbjax.core.types import AnyArray, Count, Flag, ItemTree, Scalar
from vbjax.engine import loop
from vbjax.engine.attempts.record import Review, Reviewer, no_review
from vbjax.engine.problem import Args, Problem
from vbjax.engine.solve import next_allowance
from vbjax.engine.state import Attempt, Start, State, blank_attempt, blank_start, first_state
from vbjax.engine.steps import StepRule
from vbjax.engine.stopping import RUNNING

FIRST_ALLOWANCE = 16
"""The sweeps that the first call may take, before it is known how long one takes."""


class Cursor(NamedTuple):
    """Where a call has stopped.

    Attributes:
        item: The index of the first item that is not finished.
        has_begun: Whether that item has had any sweeps.
        state: Its state, if it has.
    """

    item: Int[AnyArray, ""]
    has_begun: Bool[AnyArray, ""]
    state: State


class CompiledDriver(NamedTuple):
    """`advance`, compiled for one problem.

    Attributes:
        advance: Takes the arguments of `advance` from the cursor on.
        thread_safe: Whether several threads may call it at once.
        items_per_call: The length to which the starts and the items must be padded.
    """

    advance: Callable[..., tuple[Cursor, tuple[Attempt, Review]]]
    thread_safe: bool
    items_per_call: int


class _ItemsCarry(NamedTuple):
    """What the loop over the items carries."""

    cursor: Cursor
    results: tuple[Attempt, Review]
    sweeps_left: Count


class _SweepsCarry(NamedTuple):
    """What the loop over one item's sweeps carries."""

    state: State
    attempt: Attempt
    sweeps_left: Count


def serial_kernel(
    problem: Problem, rule: StepRule, review: Reviewer | None, like: Args, tolerance: float
) -> Kernel:
    """Make the kernel that takes a chunk's `(Start, items)` to its attempts and their reviews."""
    compiled: CompiledDriver = _compile(
        problem, rule, review, signature_of(like), devices.current()
    )
    shared = jax.device_put(like.shared)
    first_cursor = jax.device_put(_first_cursor(problem))
    # All pieces and threads share the allowance, so that the time of a sweep is learnt only once.
    allowance = FIRST_ALLOWANCE

    def fit_piece(piece: tuple[Start, ItemTree], check: Check) -> tuple[Attempt, Review]:
        nonlocal allowance
        count = length_of(piece)
        starts, items = jax.device_put(pad(piece, compiled.items_per_call))
        args = Args(items, shared)
        cursor = first_cursor
        done = 0
        finished = []
        while done < count:
            check()
            sweeps = allowance  # read once, since another thread may change it
            began = time.perf_counter()
            cursor, results = compiled.advance(
                cursor, starts, args, tolerance, np.int32(count), np.int32(sweeps)
            )
            newly_done = slice(done, int(cursor.item))
            finished.append(take(jax.tree.map(np.asarray, results), newly_done))
            done = newly_done.stop
            # Only a call that used all its sweeps shows how long they take.
            if done < count:
                allowance = next_allowance(sweeps, time.perf_counter() - began)
        return join(finished)

    def work(chunk: tuple[Start, ItemTree], check: Check) -> tuple[Attempt, Review]:
        return in_pieces(partial(fit_piece, check=check), chunk, compiled.items_per_call)

    return Kernel(work, CALLS_PER_CHUNK * compiled.items_per_call, compiled.thread_safe)


def advance(
    problem: Problem,
    rule: StepRule,
    review: Reviewer | None,
    cursor: Cursor,
    starts: Start,
    args: Args,
    tolerance: Scalar,
    count: Count,
    sweeps: Count,
) -> tuple[Cursor, tuple[Attempt, Review]]:
    """Fit the first `count` items from `cursor` on, but stop after so many `sweeps` in all.

    Returns:
        Where it stopped, and the attempt and the review of each item. Only those of the items that
        this call has finished are valid.
    """
    no_attempt = blank_attempt(problem, starts.mean.dtype)

    def has_work(carry: _ItemsCarry) -> Flag:
        return jnp.less(carry.cursor.item, count) & (carry.sweeps_left > 0)

    def fit_next_item(carry: _ItemsCarry) -> _ItemsCarry:
        cursor = carry.cursor
        start, item = jax.tree.map(partial(_read_row, cursor.item), (starts, args.item))
        item_args = Args(item, args.shared)
        fresh_state = first_state(problem, start)
        state = jax.tree.map(partial(jnp.where, cursor.has_begun), cursor.state, fresh_state)

        before = _SweepsCarry(state, no_attempt, carry.sweeps_left)
        after = _sweep_item(problem, rule, item_args, tolerance, before)
        solution = after.attempt.solution

        # An item that has not ended is written too. The call that ends it writes its true row.
        if review is None:
            findings = no_review()
        else:
            findings = review(problem, item_args, start.mean, solution)
        write_row = partial(_write_row, cursor.item)
        results = jax.tree.map(write_row, carry.results, (after.attempt, findings))

        is_running = solution.status == RUNNING
        next_item = jnp.where(is_running, cursor.item, cursor.item + 1)
        next_cursor = Cursor(next_item, has_begun=is_running, state=after.state)
        return _ItemsCarry(next_cursor, results, after.sweeps_left)

    no_results = jax.tree.map(
        lambda array: jnp.zeros((len(starts.mean), *array.shape), array.dtype),
        (no_attempt, no_review()),
    )
    end = jax.lax.while_loop(has_work, fit_next_item, _ItemsCarry(cursor, no_results, sweeps))
    return end.cursor, end.results


def _sweep_item(
    problem: Problem, rule: StepRule, args: Args, tolerance: Scalar, before: _SweepsCarry
) -> _SweepsCarry:
    """Sweep one item until it ends, or no sweeps are left."""

    def goes_on(carry: _SweepsCarry) -> Flag:
        return (carry.attempt.solution.status == RUNNING) & (carry.sweeps_left > 0)

    def sweep(carry: _SweepsCarry) -> _SweepsCarry:
        state, attempt = loop.sweep(problem, rule, carry.state, args, tolerance)
        return _SweepsCarry(state, attempt, carry.sweeps_left - 1)

    return jax.lax.while_loop(goes_on, sweep, before)


def _read_row(
    index: Int[AnyArray, ""], array: Shaped[Array, " items *row"]
) -> Shaped[Array, "*row"]:
    """Return `array[index]`, without the operations that wrap a negative index."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _write_row(
    index: Int[AnyArray, ""], array: Shaped[Array, " items *row"], row: Shaped[AnyArray, "*row"]
) -> Shaped[Array, " items *row"]:
    """Return `array` with `row` at `index`, without the operations that wrap a negative index."""
    return jax.lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)


def _first_cursor(problem: Problem) -> Cursor:
    """Return the cursor before the first item. Its state only has to have the right shapes."""
    state = first_state(problem, blank_start(problem, jnp.result_type(float)))
    return Cursor(item=np.zeros((), np.int32), has_begun=np.zeros((), bool), state=state)


@keep_compiled
def _compile(
    problem: Problem,
    rule: StepRule,
    review: Reviewer | None,
    signature: Signature,
    target: devices.Target,
) -> CompiledDriver:
    """Compile `advance`. The `target` is the current one, and is given as a key of the cache."""
    like = signature.tree()
    dtype = jnp.result_type(float)
    items_per_call = count_items_per_call(like.item, blank_attempt(problem, dtype))

    # Of these arguments, only the shapes and types count.
    cursor = _first_cursor(problem)
    starts = with_item_axis(blank_start(problem, dtype), items_per_call)
    args = args_for_items(like, items_per_call)
    tolerance = 1.0
    count = np.int32(0)
    sweeps = np.int32(0)

    function = partial(advance, problem, rule, review)
    compiled, thread_safe = compile_kernel(
        function, cursor, starts, args, tolerance, count, sweeps, serial=True
    )
    return CompiledDriver(compiled, thread_safe, items_per_call)
