"""Run a kernel over the chunks of a batch, from one thread for each core."""

import itertools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any, NamedTuple, TypedDict

import jax
import numpy as np

from vbjax.batch.sources import Source, count_items
from vbjax.engine import runtime
from vbjax.engine.arrays import positive_integer
from vbjax.errors import unknown_name
from vbjax.files.memory import require_memory

PROGRESS_AFTER_SECONDS = 2.0
BLOCK_BYTES = 6e5
"""How much data a NumPy pass takes at a time, so that it is read from memory only once."""

_LAPACK = threading.Lock()
"""Two batched LAPACK calls at once can each wait for the other's threads in XLA's pool."""
_LIMITING = threading.Lock()
_limits: list[Any] = []


class BatchOptions(TypedDict, total=False):
    """How a batch runs. None of these changes a result.

    Attributes:
        chunk_size: The most items that a thread takes at a time.
        threads: By default, one for each core that this process may use.
        progress: Show a bar on long work. By default only in a terminal or a notebook.
    """

    chunk_size: int | None
    threads: int | None
    progress: bool | None


class Kernel(NamedTuple):
    """`work(chunk, check)` gives a tree of arrays, items first, for up to `capacity` items.

    Long work calls `check()` often, which raises once the batch has been given up.
    """

    work: Callable[[Any, Callable[[], None]], Any]
    capacity: int
    thread_safe: bool


def compile_kernel(
    function: Callable[..., Any], *like: Any, donate: tuple[int, ...] = ()
) -> tuple[Any, bool]:
    """Compile `function`, and tell whether it is free of calls to LAPACK and other libraries."""
    lowered = jax.jit(function, donate_argnums=donate).lower(*like)
    safe = "custom_call" not in lowered.as_text()
    # Our threads already fill the cores, so XLA should not split each operation among its own.
    unsplit = (
        {
            "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        }
        if safe
        else {}
    )
    return lowered.compile(runtime.compiler_options() | unsplit), safe


def array_kernel(function: Callable[..., Any], samples: int) -> Kernel:
    """The kernel of a NumPy function of the sources, which sees a cache-sized block at a time."""
    step = max(int(BLOCK_BYTES / 8 / samples), 16)

    def work(chunk: list[np.ndarray], check: Callable[[], None]) -> Any:
        blocks = [
            function(*(a[i : i + step] for a in chunk)) for i in range(0, len(chunk[0]), step)
        ]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)

    return Kernel(work, 32 * step, True)


def padded(items: Any, count: int) -> Any:
    """`items`, filled up with zeros to the one length that a kernel was compiled for."""

    def pad(array: np.ndarray) -> np.ndarray:
        if len(array) == count:
            return array
        return np.concatenate(
            [array, np.zeros((count - len(array), *array.shape[1:]), array.dtype)]
        )

    return jax.tree.map(pad, items)


def check_options(options: BatchOptions) -> None:
    """Refuse an option that is unknown or out of range."""
    for name, value in options.items():
        if name not in BatchOptions.__annotations__:
            raise unknown_name("option", name, BatchOptions.__annotations__)
        if name in ("chunk_size", "threads") and value is not None:
            positive_integer(value, name)


def run_chunks(
    build: Callable[[], Kernel], sources: Sequence[Source], options: BatchOptions
) -> Any:
    """Call the kernel that `build` makes on each chunk of `sources`, and join its results.

    The calling thread only waits, so that Ctrl-C reaches it at once, even while XLA compiles.
    """
    check_options(options)
    count, threads = count_items(sources), options.get("threads") or _cores()
    given_up = threading.Event()

    def check() -> None:
        if given_up.is_set():
            raise futures.CancelledError

    def work(start: int, stop: int) -> tuple[slice, Any]:
        chunk = [source.read(start, stop) for source in sources]
        with nullcontext() if kernel.thread_safe else _LAPACK:
            return slice(start, stop), kernel.work(chunk, check)

    pool, joined = futures.ThreadPoolExecutor(threads, "vbjax"), None
    try:
        kernel = next(_completed(pool, [(build,)], 1))
        most = min(options.get("chunk_size") or kernel.capacity, kernel.capacity)
        edges = _edges(count, most, threads)
        with _one_blas_thread(), _progress(count, options.get("progress")) as bar:
            calls = ((work, *span) for span in itertools.pairwise(edges))
            for span, result in _completed(pool, calls, 2 * threads):
                joined = _allocate(result, count) if joined is None else joined
                jax.tree.map(
                    lambda whole, part, at=span: whole.__setitem__(at, part), joined, result
                )
                bar.update(span.stop - span.start)
    finally:
        given_up.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return joined


def _completed(pool: futures.Executor, calls: Any, in_flight: int) -> Iterator[Any]:
    """The results of `calls` as they finish, with a bounded number under way."""
    waiting, running = iter(calls), set[futures.Future[Any]]()
    while True:
        for call in itertools.islice(waiting, in_flight - len(running)):
            running.add(pool.submit(_in_double_precision, *call))
        if not running:
            return
        done, running = futures.wait(running, 0.1, futures.FIRST_COMPLETED)
        yield from (future.result() for future in done)


def _in_double_precision(function: Callable[..., Any], *args: Any) -> Any:
    with runtime.precision(), np.errstate(all="ignore"):
        return function(*args)


@contextmanager
def _one_blas_thread() -> Iterator[None]:
    """BLAS's own threads would only compete with ours. The last batch to end lifts the limit."""
    with _LIMITING:
        _limits.append(
            _limits[0]
            if _limits
            else _libraries("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas")
        )
    try:
        yield
    finally:
        with _LIMITING:
            limit = _limits.pop()
            if not _limits:
                limit.restore_original_limits()


@cache
def _libraries(with_scipy: bool) -> Any:
    """The BLAS libraries that are loaded. SciPy, whose LAPACK JAX uses, brings its own."""
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _edges(count: int, most: int, threads: int) -> list[int]:
    """Chunks of equal size, as many for each thread."""
    chunks = min(math.ceil(count / most / threads) * threads, count)
    return [count * i // chunks for i in range(chunks + 1)]


def _allocate(like: Any, count: int) -> Any:
    need = count * sum(array[0].nbytes for array in jax.tree.leaves(like))
    require_memory(need, f"The results of {count:,} fits", "Fit fewer items at a time.")
    return jax.tree.map(lambda array: np.empty((count, *array.shape[1:]), array.dtype), like)


def _progress(count: int, wanted: bool | None) -> Any:
    from tqdm import auto

    disable = None if wanted is None else not wanted
    delay = 0 if wanted else PROGRESS_AFTER_SECONDS
    return auto.tqdm(total=count, unit="fit", unit_scale=True, disable=disable, delay=delay)
