"""Cut a batch into chunks, hand them to a runner in threads, and join the results."""

import itertools
import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Bool

from vbjax.batch.checkpoints import Checkpoint
from vbjax.batch.devices import host
from vbjax.batch.items import Source, count_items, read_chunk
from vbjax.batch.kernels import Kernel, equal_spans
from vbjax.batch.local import LocalRunner
from vbjax.batch.options import BatchOptions, check_options
from vbjax.batch.progress import progress_bar
from vbjax.batch.runner import Runner, RunnerOutput
from vbjax.core.blas import one_blas_thread
from vbjax.core.types import ItemTree
from vbjax.files.memory import require_memory

MOST_THREADS = 1024
"""The size of the pool. It starts threads only as the runner's concurrency asks for them."""
WAKE_SECONDS = 0.1
"""How often the waiting thread looks whether the runner can take more chunks."""

Argument = TypeVar("Argument")
Result = TypeVar("Result")


def run_chunks(
    build: Callable[[], Kernel], sources: Sequence[Source], options: BatchOptions
) -> ItemTree:
    """Apply the kernel that `build` makes to all items, on the host's cores and in float64.

    This is for a plain pass over the data. A fit goes through `jobs.run_job`.
    """
    check_options(options)
    runner = LocalRunner(build, [host()], options.get("threads"))
    results, _ = run(runner, sources, options)
    return results


def run(
    runner: Runner,
    sources: Sequence[Source],
    options: BatchOptions,
    most_items: float = math.inf,
    checkpoint: Checkpoint | None = None,
) -> RunnerOutput:
    """Return the runner's output for all items, from chunks of at most `most_items`.

    The calling thread only waits, so that Ctrl-C reaches it at once, even while XLA compiles.
    """
    joined = JoinedOutput(count_items(sources))
    if checkpoint is not None:
        for span, output in checkpoint.finished():
            joined.put(span, output)
    if joined.done.all():
        return joined.whole

    given_up = threading.Event()

    def check() -> None:
        if given_up.is_set():
            raise futures.CancelledError

    def work(span: slice) -> tuple[slice, RunnerOutput]:
        chunk = read_chunk(sources, span)
        output = runner.work(chunk, check)
        check()  # a job that was given up may no longer hold the lock of its checkpoint
        if checkpoint is not None:
            checkpoint.keep(span, chunk, output)
        return span, output

    pool = futures.ThreadPoolExecutor(MOST_THREADS, "vbjax")
    try:
        # Asking for the capacity compiles the kernel, so this too is left to the pool.
        capacity = next(_as_completed(pool, runner.capacity, [check], concurrency=lambda: 1))
        chunk_size = min(most_items, capacity, options.get("chunk_size") or math.inf)
        spans = _plan_chunks(joined.done, chunk_size, runner.concurrency())
        with one_blas_thread(), progress_bar(joined.done, options.get("progress")) as bar:
            for span, output in _as_completed(pool, work, spans, runner.concurrency):
                joined.put(span, output)
                bar.update(span.stop - span.start)
    finally:
        # A thread cannot be stopped from outside. Those still at work end at their next check.
        given_up.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return joined.whole


class JoinedOutput:
    """The output for all items, which is filled in a chunk at a time.

    A chunk that an earlier version kept may lack an optional part. The whole then lacks it too.

    Attributes:
        done: Which items have been filled in.
        whole: A tree like each chunk's, or None before the first chunk.
    """

    def __init__(self, count: int) -> None:
        self.done: Bool[np.ndarray, " items"] = np.zeros(count, bool)
        self.whole: ItemTree = None

    def put(self, span: slice, output: ItemTree) -> None:
        """Fill in one chunk."""
        if self.whole is None:
            self.whole = _allocate(len(self.done), like=output)
        self.whole = _fill(self.whole, span, output)
        self.done[span] = True


def _allocate(count: int, like: ItemTree) -> ItemTree:
    """Make empty arrays for `count` items like those of a chunk, if there is memory for them."""
    item_bytes = sum(array[0].nbytes for array in jax.tree.leaves(like))
    remedy = "Fit fewer items at a time, or give keep_cov=False."
    require_memory(count * item_bytes, f"The results of {count:,} fits", remedy)
    return jax.tree.map(lambda array: np.empty((count, *array.shape[1:]), array.dtype), like)


def _fill(whole: ItemTree, span: slice, part: ItemTree) -> ItemTree:
    """Write `part` into the arrays of `whole`. Return that tree, with None where either has it."""
    if whole is None or part is None:
        return None
    if isinstance(whole, np.ndarray):
        whole[span] = part
        return whole
    # `jax.tree.map` refuses trees that have None in different places, so go one level at a time.
    branches, structure = jax.tree.flatten(whole, is_leaf=lambda node: node is not whole)
    pieces = jax.tree.leaves(part, is_leaf=lambda node: node is not part)
    filled = [_fill(branch, span, piece) for branch, piece in zip(branches, pieces, strict=True)]
    return jax.tree.unflatten(structure, filled)


def _plan_chunks(
    done: Bool[np.ndarray, " items"], most_items: float, concurrency: int
) -> Iterator[slice]:
    """Cut the items that are not `done` into chunks of about one size, as many for each thread."""
    items_left = int(np.sum(~done))
    chunks_per_thread = math.ceil(items_left / most_items / concurrency)
    chunk_count = chunks_per_thread * concurrency
    # With a done item added at both ends, the changes come in pairs: a gap's start and its stop.
    changes = np.flatnonzero(np.diff(done, prepend=True, append=True))
    for start, stop in changes.reshape(-1, 2).tolist():
        length = stop - start
        share = math.ceil(chunk_count * length / items_left)
        yield from equal_spans(start, stop, min(share, length))


def _as_completed(
    pool: futures.Executor,
    function: Callable[[Argument], Result],
    arguments: Iterable[Argument],
    concurrency: Callable[[], int],
) -> Iterator[Result]:
    """Yield `function` of each argument as it finishes, with at most `concurrency()` under way."""
    waiting = iter(arguments)
    running: set[futures.Future[Result]] = set()
    finished: set[futures.Future[Result]] = set()
    while True:
        # An error is raised here, before more work starts.
        results = [future.result() for future in finished]
        # New work starts before the results go out, so that no thread idles while they are joined.
        vacancies = max(concurrency() - len(running), 0)
        for argument in itertools.islice(waiting, vacancies):
            running.add(pool.submit(function, argument))
        yield from results
        if not running:
            return
        finished, running = futures.wait(running, WAKE_SECONDS, futures.FIRST_COMPLETED)
