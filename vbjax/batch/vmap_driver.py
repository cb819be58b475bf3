"""Run the loop on a chunk of items side by side, retiring those that finish.

This is the driver of accelerators, and of a CPU where the energy cannot be one function.
The items wait in a queue on the device. Each turn sweeps the next tile once, writes back those
still running without gaps, and logs the others. So no item waits for a slower one.
"""

import time
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vbjax.batch import devices
from vbjax.batch.kernels import Check, Kernel, compile_kernel, padded
from vbjax.batch.mapping import MOST_LANES, abstract, count_lanes, map_kernel, with_items
from vbjax.core.layout import split
from vbjax.core.runtime import keep_compiled
from vbjax.engine import loop
from vbjax.engine.attempts.proposals import Review, Reviewer, no_review
from vbjax.engine.problem import Args, Problem
from vbjax.engine.solve import next_allowance
from vbjax.engine.state import Attempt, Start, blank_attempt, blank_start, first_state
from vbjax.engine.steps import StepRule
from vbjax.engine.stopping import RUNNING

TILES_A_CHUNK = 64
CHUNK_BYTES = 32e6


class Queue(NamedTuple):
    """Packed states and solutions, a column for each item, with its number in the last row.

    Of the first `length` columns of `waiting`, this pass has `read` some and `kept` fewer.
    """

    waiting: Any
    finished: Any
    length: Any
    read: Any
    kept: Any
    logged: Any


class Plan(NamedTuple):
    """A compiled `advance`, an empty queue, `begin` to fill it, and the form of an attempt."""

    advance: Any
    thread_safe: bool
    capacity: int
    queue: Queue
    begin: Any
    attempt: Attempt


def pack(tree: Any, dtype: Any) -> Array:
    """All leaves as the rows of one matrix, so that one copy moves an item."""
    return jnp.vstack([a.reshape(-1, a.shape[-1]).astype(dtype) for a in jax.tree.leaves(tree)])


def unpack(matrix: Any, like: Any) -> Any:
    """Undo `pack`. `like` has the shapes and types of one lane."""
    leaves = jax.tree.leaves(like)
    stops = np.cumsum([leaf.size for leaf in leaves]).tolist()
    pieces = [
        matrix[stop - leaf.size : stop].reshape(*leaf.shape[:-1], -1).astype(leaf.dtype)
        for stop, leaf in zip(stops, leaves, strict=True)
    ]
    return jax.tree.unflatten(jax.tree.structure(like), pieces)


def advance(
    problem: Problem,
    rule: StepRule,
    lanes: int,
    queue: Queue,
    args: Args,
    tolerance: Array,
    turns: Array,
) -> Queue:
    """Take `turns` turns, or fewer if every item finishes."""
    dtype, lane = queue.waiting.dtype, jnp.arange(lanes, dtype=jnp.int32)
    like = _in_lanes(first_state(problem, blank_start(problem, dtype)), 1), lane[:1]
    sweep = jax.vmap(partial(loop.sweep, problem, rule), (-1, Args(0, None), None), -1)

    def append(store: Array, count: Array, tree: Any, chosen: Array) -> tuple[Array, Array]:
        order, number = _to_the_front(chosen)
        columns = pack(tree, dtype).at[:, order].get(mode="promise_in_bounds")
        return jax.lax.dynamic_update_slice_in_dim(store, columns, count, 1), count + number

    def with_tile(queue: Queue, left: Array) -> tuple[Queue, Array, Array]:
        # Reading the tile ahead of its turn lets XLA update the queue in place. Idle lanes repeat
        # the last item, so that they never hold up a loop inside the sweep.
        columns = jnp.clip(queue.read + lane, 0, jnp.maximum(queue.length - 1, 0))
        return queue, queue.waiting.at[:, columns].get(mode="promise_in_bounds"), left

    def turn(carry: tuple[Queue, Array, Array]) -> tuple[Queue, Array, Array]:
        (waiting, finished, length, read, kept, logged), tile, left = carry
        (state, index), busy = unpack(tile, like), read + lane < length
        items = jax.tree.map(lambda a: a.at[index].get(mode="promise_in_bounds"), args.item)
        state, attempt = sweep(state, args._replace(item=items), tolerance)
        running = attempt.solution.status == RUNNING
        waiting, kept = append(waiting, kept, (state, index), busy & running)
        finished, logged = append(finished, logged, (attempt, index), busy & ~running)
        over = read + lanes >= length
        length, read, kept = jnp.where(
            over, jnp.stack([kept, 0, 0]), jnp.stack([length, read + lanes, kept])
        )
        return with_tile(Queue(waiting, finished, length, read, kept, logged), left - 1)

    return jax.lax.while_loop(
        lambda c: (c[0].length > 0) & (c[2] > 0), turn, with_tile(queue, turns)
    )[0]


def _to_the_front(chosen: Array) -> tuple[Array, Array]:
    """An order of the lanes that starts with the chosen, and their number."""
    lane = jnp.arange(len(chosen), dtype=jnp.int32)
    if len(chosen) > MOST_LANES:
        return jnp.nonzero(chosen, size=len(chosen))[0], jnp.sum(chosen, dtype=jnp.int32)
    # For a few lanes, comparing all pairs is one fused operation, and faster.
    rank = jnp.sum(chosen[:, None] & (lane[:, None] <= lane[None]), axis=0, dtype=jnp.int32)
    return jnp.sum(rank[:-1, None] <= lane[None], axis=0, dtype=jnp.int32), rank[-1]


def lanes_kernel(
    problem: Problem, rule: StepRule, review: Reviewer | None, like: Args, tolerance: float
) -> Kernel:
    """The kernel that takes a chunk's `(Start, items)` to its attempts and their reviews."""
    plan = _plan(problem, rule, *abstract(like), devices.current())
    dtype = jnp.result_type(float)
    one = like.item, blank_start(problem, dtype), blank_attempt(problem, dtype)
    finish = (
        None if review is None else map_kernel(_review, (problem, review), Args(one, like.shared))
    )
    shared = jax.device_put(like.shared)
    turns = 1

    def work(chunk: tuple[Start, Any], check: Check) -> tuple[Attempt, Review]:
        nonlocal turns
        starts, items = chunk
        count = len(starts.mean)
        waiting = plan.begin(jax.tree.map(np.transpose, padded(starts, plan.capacity)))
        queue = plan.queue._replace(waiting=waiting, length=np.int32(count))
        args = Args(jax.device_put(padded(items, plan.capacity)), shared)
        while int(queue.length):
            check()
            began, asked = time.perf_counter(), turns
            queue = plan.advance(queue, args, tolerance, np.int32(asked))
            if int(queue.length):
                turns = next_allowance(asked, time.perf_counter() - began)
        finished = np.asarray(queue.finished)[:, :count]
        found = unpack(finished.take(np.argsort(finished[-1]), axis=1), plan.attempt)
        attempts = jax.tree.map(lambda a: np.moveaxis(a, -1, 0), found)
        if finish is None:
            return attempts, no_review((count,))
        return attempts, finish.work((items, starts, attempts), check)

    return Kernel(work, plan.capacity, plan.thread_safe)


def _review(static: tuple[Problem, Reviewer], args: Args) -> Review:
    problem, review = static
    item, start, attempt = args.item
    return review(problem, Args(item, args.shared), start.mean, attempt.solution)


def _in_lanes(tree: Any, lanes: int) -> Any:
    """So many copies of one fit's arrays, along a last axis."""
    return jax.tree.map(lambda a: np.repeat(a[..., None], lanes, axis=-1), tree)


@keep_compiled
def _plan(
    problem: Problem, rule: StepRule, structure: Any, shapes: Any, place: devices.Target
) -> Plan:
    like, size, dtype = structure.unflatten(shapes), sum(problem.sizes), jnp.result_type(float)

    def energy(args: Args) -> Any:
        mean, item = args.item
        return problem.energy(split(mean, problem.sizes), args._replace(item=item), None)

    lanes = count_lanes(energy, like._replace(item=(np.zeros(size, dtype), like.item)), size)

    def begin(starts: Start) -> Array:
        states = jax.vmap(partial(first_state, problem), -1, -1)(starts)
        return pack((states, jnp.arange(len(starts.held))), dtype)

    start = blank_start(problem, dtype)
    state = jax.eval_shape(begin, _in_lanes(start, 1))
    attempt = _in_lanes(blank_attempt(problem, dtype), 1)
    height = sum(leaf.size for leaf in jax.tree.leaves(attempt))
    entries = state.size + height + sum(leaf.size for leaf in jax.tree.leaves(like.item))
    most = (
        CHUNK_BYTES / 8 / entries
        if place.is_host
        else min(place.memory / 16 / entries, place.items)
    )
    lanes = lanes if place.is_host else min(lanes, max(int(most), 1))
    capacity = lanes * min(max(int(most / lanes), 1), TILES_A_CHUNK)

    waiting = jax.ShapeDtypeStruct((state.size, capacity), dtype)
    queue = Queue(waiting, np.zeros((height + 1, capacity + lanes), dtype), *np.zeros(4, np.int32))
    arguments = queue, with_items(like, capacity), 1.0, np.int32(0)
    run, safe = compile_kernel(partial(advance, problem, rule, lanes), *arguments, donate=(0,))
    fill, _ = compile_kernel(begin, _in_lanes(start, capacity))
    return Plan(run, safe, capacity, queue, fill, attempt)
