"""Run the loop on a chunk of items side by side, and retire each item as it finishes.

This is the driver of accelerators, and of a CPU where the energy cannot be one function.
The items wait in a queue on the device. Each turn sweeps the next tile once, writes back those
still running without gaps, and logs the others. So no item waits for a slower one.

Python cannot interrupt compiled code. So each call is allowed only so many turns.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.batch import devices, lane_queue
from vbjax.batch.kernels import FLOAT64_BYTES, Check, Kernel, compile_kernel, length_of, pad
from vbjax.batch.lane_queue import Queue
from vbjax.batch.mapping import Signature, map_kernel, signature_of
from vbjax.batch.sizing import OVER_ITEMS, args_for_items, count_entries, count_lanes
from vbjax.core.layout import split
from vbjax.core.runtime import keep_compiled
from vbjax.core.types import ArrayTree, Count, Flag, ItemTree, Scalar
from vbjax.engine import loop
from vbjax.engine.attempts.record import Review, Reviewer, no_review
from vbjax.engine.problem import Args, Problem
from vbjax.engine.solve import next_allowance
from vbjax.engine.state import Attempt, Start, blank_attempt, blank_start, first_state
from vbjax.engine.steps import StepRule
from vbjax.engine.stopping import RUNNING

MOST_TILES_PER_CHUNK = 64
HOST_QUEUE_BYTES = 32e6
"""The most that the states, attempts and data of a chunk may take on the host."""


class CompiledDriver(NamedTuple):
    """The compiled functions for one problem, and the arrays that go with them.

    Attributes:
        pack_first_states: Takes starts, with the items last, to the `waiting` of a queue.
        advance: Takes the arguments of `advance` from the queue on.
        thread_safe: Whether several threads may call it at once.
        capacity: The length to which the starts and the items must be padded.
        empty_log: The `finished` of a new queue.
        attempt_like: An attempt in a tile of one lane, by which the log is unpacked.
    """

    pack_first_states: Callable[[Start], Float[Array, "state_rows capacity"]]
    advance: Callable[[Queue, Args, float, np.int32], Queue]
    thread_safe: bool
    capacity: int
    empty_log: Float[np.ndarray, "attempt_rows log_columns"]
    attempt_like: Attempt


class _TurnsCarry(NamedTuple):
    """What the loop over the turns carries.

    The tile is read ahead of its turn, which lets XLA update the queue in place.
    """

    queue: Queue
    tile: Float[Array, "state_rows lanes"]
    turns_left: Count


def vmap_kernel(
    problem: Problem, rule: StepRule, review: Reviewer | None, like: Args, tolerance: float
) -> Kernel:
    """Make the kernel that takes a chunk's `(Start, items)` to its attempts and their reviews."""
    compiled: CompiledDriver = _compile(problem, rule, signature_of(like), devices.current())
    review_kernel = None if review is None else _review_kernel(problem, review, like)
    shared = jax.device_put(like.shared)
    # All chunks and threads share the allowance, so that the time of a turn is learnt only once.
    allowance = 1

    def run_to_end(queue: Queue, args: Args, check: Check) -> Queue:
        nonlocal allowance
        while int(queue.length) > 0:
            check()
            turns = allowance  # read once, since another thread may change it
            began = time.perf_counter()
            queue = compiled.advance(queue, args, tolerance, np.int32(turns))
            # Only a call that used all its turns shows how long they take.
            if int(queue.length) > 0:
                allowance = next_allowance(turns, time.perf_counter() - began)
        return queue

    def work(chunk: tuple[Start, ItemTree], check: Check) -> tuple[Attempt, Review]:
        starts, items = chunk
        count = length_of(starts)
        starts_items_last = jax.tree.map(np.transpose, pad(starts, compiled.capacity))
        waiting = compiled.pack_first_states(starts_items_last)
        queue = lane_queue.new_queue(waiting, compiled.empty_log, count)
        args = Args(jax.device_put(pad(items, compiled.capacity)), shared)
        queue = run_to_end(queue, args, check)
        attempts = lane_queue.read_log(queue, count, compiled.attempt_like)
        if review_kernel is None:
            return attempts, no_review((count,))
        return attempts, review_kernel.work((items, starts, attempts), check)

    return Kernel(work, compiled.capacity, compiled.thread_safe)


def advance(
    problem: Problem,
    rule: StepRule,
    lanes: int,
    queue: Queue,
    args: Args,
    tolerance: Scalar,
    turns: Count,
) -> Queue:
    """Take so many `turns`, or fewer if every item finishes."""
    lane = jnp.arange(lanes, dtype=jnp.int32)
    blank_state = first_state(problem, blank_start(problem, queue.waiting.dtype))
    # A column of the queue holds a state and the index of its item.
    column_like = (_in_lanes(blank_state, 1), lane[:1])
    sweep_tile = jax.vmap(
        partial(loop.sweep, problem, rule), in_axes=(-1, OVER_ITEMS, None), out_axes=-1
    )

    def has_work(carry: _TurnsCarry) -> Flag:
        return jnp.greater(carry.queue.length, 0) & (carry.turns_left > 0)

    def take_turn(carry: _TurnsCarry) -> _TurnsCarry:
        queue = carry.queue
        states, indices = lane_queue.unpack(carry.tile, column_like)
        is_occupied = queue.read + lane < queue.length
        items = jax.tree.map(
            lambda array: array.at[indices].get(mode="promise_in_bounds"), args.item
        )
        states, attempts = sweep_tile(states, Args(items, args.shared), tolerance)

        is_running = attempts.solution.status == RUNNING
        waiting, kept = lane_queue.append(
            queue.waiting, queue.kept, (states, indices), is_occupied & is_running
        )
        finished, logged = lane_queue.append(
            queue.finished, queue.logged, (attempts, indices), is_occupied & ~is_running
        )
        queue = queue._replace(waiting=waiting, kept=kept, finished=finished, logged=logged)
        queue = lane_queue.past_tile(queue, lanes)
        turns_left = carry.turns_left - 1
        return _TurnsCarry(queue, lane_queue.read_tile(queue, lane), turns_left)

    first = _TurnsCarry(queue, lane_queue.read_tile(queue, lane), turns)
    return jax.lax.while_loop(has_work, take_turn, first).queue


def _pack_first_states(problem: Problem, starts: Start) -> Float[Array, "state_rows items"]:
    """Pack the state before each item's first sweep. The starts have the items last."""
    states = jax.vmap(partial(first_state, problem), in_axes=-1, out_axes=-1)(starts)
    indices = jnp.arange(starts.mean.shape[-1])
    return lane_queue.pack((states, indices), jnp.result_type(float))


def _review_kernel(problem: Problem, review: Reviewer, like: Args) -> Kernel:
    """Make the kernel that takes a chunk's `(items, Start, Attempt)` to its reviews."""
    dtype = jnp.result_type(float)
    reviewed_like = (like.item, blank_start(problem, dtype), blank_attempt(problem, dtype))
    return map_kernel(_review_item, (problem, review), Args(reviewed_like, like.shared))


def _review_item(static: tuple[Problem, Reviewer], args: Args) -> Review:
    """Review the attempt of one item."""
    problem, review = static
    item, start, attempt = args.item
    return review(problem, Args(item, args.shared), start.mean, attempt.solution)


def _in_lanes(one_fit: ArrayTree, lanes: int) -> ArrayTree:
    """Repeat the arrays of one fit so many times, along a new last axis."""
    return jax.tree.map(lambda array: np.repeat(array[..., None], lanes, axis=-1), one_fit)


def _count_sweep_lanes(problem: Problem, like: Args) -> int:
    """Return how many items a tile of the sweep holds, judging by the arrays of the energy."""

    def energy(args: Args) -> Scalar:
        mean, item = args.item
        return problem.energy(split(mean, problem.sizes), Args(item, args.shared), None)

    parameter_count = sum(problem.sizes)
    mean = np.zeros(parameter_count, jnp.result_type(float))
    # The curvature carries a derivative of each array for each parameter.
    return count_lanes(energy, Args((mean, like.item), like.shared), copies=parameter_count)


def _size_queue(lanes: int, entries_per_item: int, target: devices.Target) -> tuple[int, int]:
    """Return the lanes of a tile and the capacity of the queue, which is a number of whole tiles.

    An accelerator with room for less than one tile gets fewer `lanes` than were asked for.
    """
    if target.is_host:
        most_items = HOST_QUEUE_BYTES / FLOAT64_BYTES / entries_per_item
    else:
        in_memory = target.memory_bytes / (2 * FLOAT64_BYTES) / entries_per_item
        most_items = min(in_memory, target.most_items)
        lanes = min(lanes, max(int(most_items), 1))
    tiles = min(max(int(most_items / lanes), 1), MOST_TILES_PER_CHUNK)
    return lanes, lanes * tiles


@keep_compiled
def _compile(
    problem: Problem, rule: StepRule, signature: Signature, target: devices.Target
) -> CompiledDriver:
    """Size the queue for the `target`, and compile the functions that fill and advance it."""
    like = signature.tree()
    dtype = jnp.result_type(float)
    lanes = _count_sweep_lanes(problem, like)

    start = blank_start(problem, dtype)
    pack_first_states = partial(_pack_first_states, problem)
    state_rows = jax.eval_shape(pack_first_states, _in_lanes(start, 1)).size
    attempt_like = _in_lanes(blank_attempt(problem, dtype), 1)
    attempt_entries = count_entries(attempt_like)
    entries_per_item = state_rows + attempt_entries + count_entries(like.item)
    lanes, capacity = _size_queue(lanes, entries_per_item, target)
    # The log has a row for the items' indices, and a spare tile since whole tiles are written.
    empty_log = np.zeros((attempt_entries + 1, capacity + lanes), dtype)

    # Of these arguments, only the shapes and types count.
    waiting = jax.ShapeDtypeStruct((state_rows, capacity), dtype)
    queue = lane_queue.new_queue(waiting, empty_log, count=0)
    args = args_for_items(like, capacity)
    tolerance = 1.0
    turns = np.int32(0)

    # The queue is donated, so that each call updates it in place.
    compiled_advance, thread_safe = compile_kernel(
        partial(advance, problem, rule, lanes), queue, args, tolerance, turns, donate=(0,)
    )
    compiled_pack, _ = compile_kernel(pack_first_states, _in_lanes(start, capacity))
    return CompiledDriver(
        pack_first_states=compiled_pack,
        advance=compiled_advance,
        thread_safe=thread_safe,
        capacity=capacity,
        empty_log=empty_log,
        attempt_like=attempt_like,
    )
