"""Cut a batch into chunks, hand them to a runner, and join the results."""

import itertools
import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from importlib.util import find_spec
from typing import Any, Protocol

import jax
import numpy as np

from vbjax.batch.checkpoints import Checkpoint
from vbjax.batch.devices import host
from vbjax.batch.items import Source, count_items
from vbjax.batch.kernels import Check, Kernel, spans
from vbjax.batch.local import Local, one_blas_thread
from vbjax.batch.options import BatchOptions, check_options
from vbjax.files.memory import require_memory

PROGRESS_AFTER_SECONDS = 2.0
MOST_THREADS = 1024


class Runner(Protocol):
    """Whatever works on chunks. Its methods are called from many threads at once."""

    def width(self) -> int:
        """How many chunks it can work on at once."""

    def capacity(self, check: Check) -> int:
        """How many items make a good chunk."""

    def work(self, chunk: Any, check: Check) -> Any:
        """A tree of arrays, items first, for a chunk of any length."""


def run_chunks(
    build: Callable[[], Kernel], sources: Sequence[Source], options: BatchOptions
) -> Any:
    """One pass of the kernel that `build` makes over `sources`, on the host's cores."""
    check_options(options)
    return run(Local(build, [host()], options.get("threads")), sources, options)[0]


def run(
    runner: Runner,
    sources: Sequence[Source],
    options: BatchOptions,
    most: float = math.inf,
    checkpoint: Checkpoint | None = None,
) -> Any:
    """The runner's results for all items, from chunks of at `most` so many.

    The calling thread only waits, so that Ctrl-C reaches it at once, even while XLA compiles.
    """
    joined, given_up = Joined(count_items(sources)), threading.Event()

    def check() -> None:
        if given_up.is_set():
            raise futures.CancelledError

    def work(span: slice) -> tuple[slice, Any]:
        chunk = [source.read(span.start, span.stop) for source in sources]
        result = runner.work(chunk, check)
        check()
        if checkpoint:
            checkpoint.keep(span, chunk, result)
        return span, result

    for span, result in checkpoint.finished() if checkpoint else ():
        joined.put(span, result)
    if joined.done.all():
        return joined.result()
    pool = futures.ThreadPoolExecutor(MOST_THREADS, "vbjax")
    try:
        capacity = next(_completed(pool, runner.capacity, [check], lambda: 1))
        todo = _plan(
            joined.done, min(most, capacity, options.get("chunk_size") or most), runner.width()
        )
        with one_blas_thread(), _progress(joined.done, options.get("progress")) as bar:
            for span, result in _completed(pool, work, todo, runner.width):
                joined.put(span, result)
                bar.update(span.stop - span.start)
    finally:
        given_up.set()
        pool.shutdown(wait=False, cancel_futures=True)
    return joined.result()


class Joined:
    """The results of all items, filled in a chunk at a time.

    A chunk that an earlier version kept may lack an optional part. The whole then lacks it too.
    """

    def __init__(self, count: int) -> None:
        self.done = np.zeros(count, bool)
        self._whole: Any = None

    def put(self, span: slice, result: Any) -> None:
        """Fill in one chunk."""
        if self._whole is None:
            count, remedy = len(self.done), "Fit fewer items at a time, or give keep_cov=False."
            need = count * sum(part[0].nbytes for part in jax.tree.leaves(result))
            require_memory(need, f"The results of {count:,} fits", remedy)
            self._whole = jax.tree.map(lambda a: np.empty((count, *a.shape[1:]), a.dtype), result)
        self._whole = _filled(self._whole, span, result)
        self.done[span] = True

    def result(self) -> Any:
        """A tree like each chunk's."""
        return self._whole


def _filled(whole: Any, span: slice, part: Any) -> Any:
    """The tree `whole` with `part` written into its arrays, and None where either has None."""
    if whole is None or part is None:
        return None
    if isinstance(whole, np.ndarray):
        whole[span] = part
        return whole
    branches, structure = jax.tree.flatten(whole, lambda node: node is not whole)
    pieces = jax.tree.leaves(part, lambda node: node is not part)
    return jax.tree.unflatten(
        structure,
        [_filled(branch, span, piece) for branch, piece in zip(branches, pieces, strict=True)],
    )


def _plan(done: np.ndarray, most: float, width: int) -> Iterator[slice]:
    """Chunks of about one size for what is not `done`, as many for each thread."""
    left = int(np.sum(~done))
    chunks = math.ceil(left / most / width) * width
    for start, stop in (
        np.flatnonzero(np.diff(done, prepend=True, append=True)).reshape(-1, 2).tolist()
    ):
        yield from spans(start, stop, min(math.ceil(chunks * (stop - start) / left), stop - start))


def _completed(
    pool: futures.Executor, function: Any, arguments: Iterable[Any], width: Callable[[], int]
) -> Iterator[Any]:
    """`function` of each argument, as they finish, with at most `width()` under way."""
    waiting, running = iter(arguments), set[futures.Future[Any]]()
    done: Iterable[futures.Future[Any]] = ()
    while True:
        results = [future.result() for future in done]
        for argument in itertools.islice(waiting, max(width() - len(running), 0)):
            running.add(pool.submit(function, argument))
        yield from results
        if not running:
            return
        done, running = futures.wait(running, 0.1, futures.FIRST_COMPLETED)


def _progress(done: np.ndarray, wanted: bool | None) -> Any:
    # Importing tqdm.auto would swap the warning filters, which all threads share.
    if _shows_widgets():
        from tqdm.notebook import tqdm
    else:
        from tqdm import tqdm

    return tqdm(
        total=len(done),
        initial=int(done.sum()),
        unit="fit",
        unit_scale=True,
        disable=None if wanted is None else not wanted,
        delay=0 if wanted else PROGRESS_AFTER_SECONDS,
    )


def _shows_widgets() -> bool:
    """Whether this is a notebook that has widgets. Spyder runs the same kernel, as a console."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    in_notebook = hasattr(shell, "kernel") and "spyder_kernels" not in sys.modules
    return in_notebook and find_spec("ipywidgets") is not None
