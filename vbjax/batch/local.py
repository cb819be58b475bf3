"""Work on chunks in this process, on the host's cores or on accelerators."""

import queue
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext

import jax
import numpy as np
from jaxtyping import Shaped

from vbjax.batch.devices import THREADS_PER_DEVICE, Target
from vbjax.batch.isolation import is_from_callback
from vbjax.batch.kernels import Check, Chunk, Kernel, in_pieces, length_of, put, take
from vbjax.batch.runner import RunnerOutput
from vbjax.core.status import Status
from vbjax.core.types import ItemTree
from vbjax.errors import FitWarning
from vbjax.files.limits import usable_cores

MOST_REFITTED_ITEMS = 1024
"""The most items that an accelerator takes at a time when it refits in float64."""

_CALLBACK_LOCK = threading.Lock()
"""Held by a kernel that calls the user's Python, which need not be safe in two threads at once."""


class DeviceKernel:
    """A job's kernel on one target. It is built when first needed, and halved if memory runs out.

    Attributes:
        target: Where the kernel runs. Its limits shrink with each halving.
    """

    def __init__(self, build: Callable[[], Kernel], target: Target) -> None:
        self.target = target
        self._build = build
        self._kernel: Kernel | None = None
        # The lock is reentrant, since a build that runs out of memory halves while it holds it.
        self._lock = threading.RLock()

    def kernel(self) -> Kernel:
        """Return the kernel at its present size, and build it first if need be."""
        with self._lock:
            while self._kernel is None:
                with self._halving_if_out_of_memory(None), self.target.entered():
                    self._kernel = self._build()
            return self._kernel

    def work(self, chunk: Chunk, check: Check) -> ItemTree:
        """Return the kernel's results for a chunk of any length."""
        while True:
            kernel = self.kernel()
            with self._halving_if_out_of_memory(kernel), self.target.entered():
                return _call_kernel(kernel, chunk, check)

    @contextmanager
    def _halving_if_out_of_memory(self, kernel: Kernel | None) -> Iterator[None]:
        """Swallow a lack of memory and halve the target, so that the caller's loop tries again.

        `kernel` is the one that runs in this context, or None if one is being built.
        """
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if not _is_out_of_memory(error):
                raise
            device = self.target.device
            with self._lock:
                if self._kernel is not kernel:
                    return  # another thread has halved it already
                most_items = self.target.most_items
                if kernel is not None:
                    most_items = min(most_items, kernel.capacity)
                half = most_items // 2
                if half == 0:  # also on the host, which has no limit to lower
                    raise MemoryError(f"{device} cannot hold this model's work.") from error
                self.target = self.target._replace(
                    most_items=half, memory_bytes=self.target.memory_bytes // 2
                )
                self._kernel = None
            note = f"{device} ran out of memory. It goes on with {half:,} items at a time."
            warnings.warn(note, FitWarning, stacklevel=1)


def _call_kernel(kernel: Kernel, chunk: Chunk, check: Check) -> ItemTree:
    """Call a kernel on pieces that it can hold, and alone if it is not safe among threads."""
    with nullcontext() if kernel.thread_safe else _CALLBACK_LOCK:
        return in_pieces(lambda piece: kernel.work(piece, check), chunk, kernel.capacity)


def _is_out_of_memory(error: Exception) -> bool:
    """Whether XLA says that memory ran out. It has no class of error for that."""
    return "RESOURCE_EXHAUSTED" in str(error) or "out of memory" in str(error).lower()


class LocalRunner:
    """The `Runner` in this process. Its targets take chunks in turn."""

    def __init__(
        self, build: Callable[[], Kernel], targets: list[Target], threads: int | None = None
    ) -> None:
        if threads:
            self._threads = threads
        elif targets[0].is_host:
            self._threads = usable_cores()
        else:
            self._threads = THREADS_PER_DEVICE * len(targets)
        self._kernels = [DeviceKernel(build, target) for target in targets]
        # These cost nothing until an item fails in float32, since they are built on first use.
        self._refit_kernels = [DeviceKernel(build, _refit_target(target)) for target in targets]
        # A thread takes a target's index from here and puts it back, which spreads the threads
        # evenly over the targets.
        self._free_targets = queue.SimpleQueue[int]()
        for slot in range(max(self._threads, len(targets))):
            self._free_targets.put(slot % len(targets))

    def concurrency(self) -> int:
        """Return how many chunks can be worked on at once."""
        return self._threads

    def capacity(self, check: Check) -> int:
        """Build the first target's kernel, and return how many items it takes."""
        return self._kernels[0].kernel().capacity

    def work(self, chunk: Chunk, check: Check) -> RunnerOutput:
        """Work on a chunk, on the next target that is free."""
        index = self._free_targets.get()
        try:
            kernel = self._kernels[index]
            if not kernel.target.is_float64:
                return _fit_in_float32(kernel, self._refit_kernels[index], chunk, check)
            none_refitted = np.zeros(length_of(chunk), bool)
            return kernel.work(chunk, check), none_refitted
        finally:
            self._free_targets.put(index)


def _fit_in_float32(
    kernel: DeviceKernel, refit_kernel: DeviceKernel, chunk: Chunk, check: Check
) -> RunnerOutput:
    """Fit a chunk in float32, and those of its items that fail again in float64."""
    try:
        results = kernel.work(chunk, check)
    except Exception as error:
        # `IsolatingRunner` halves a longer chunk that raises, until the item at fault is alone.
        if length_of(chunk) > 1 or not is_from_callback(error):
            raise
        return refit_kernel.work(chunk, check), np.ones(1, bool)
    # Bad data are as bad in float64.
    failed = ~np.isin(results.status, (Status.CONVERGED, Status.BAD_DATA))
    results = jax.tree.map(_widened_copy, results)
    if failed.any():
        put(results, failed, refit_kernel.work(take(chunk, failed), check))
    return results, failed


def _widened_copy(array: Shaped[np.ndarray, "*shape"]) -> Shaped[np.ndarray, "*shape"]:
    """Copy an array so that refitted items can be written into it. Floats become float64."""
    return array.astype(float if array.dtype.kind == "f" else array.dtype)


def _refit_target(target: Target) -> Target:
    """Return a smaller target in float64, for the few items that fail in float32."""
    return target._replace(
        precision="float64",
        most_items=min(target.most_items, MOST_REFITTED_ITEMS),
        memory_bytes=target.memory_bytes // 4,
    )
