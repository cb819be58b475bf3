"""Work on chunks in this process: on the host's cores, or on accelerators."""

import queue
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import cache
from typing import Any

import jax
import numpy as np

from vbjax.batch.devices import THREADS_A_DEVICE, Target
from vbjax.batch.isolation import is_from_callback
from vbjax.batch.kernels import Check, Kernel, in_pieces, take
from vbjax.core.status import Status
from vbjax.errors import FitWarning
from vbjax.files.limits import usable_cores

_CALLING_OUT = threading.Lock()
"""Held by a kernel that calls the user's Python, which need not be safe in two threads at once."""
_LIMITING = threading.Lock()
_limits: list[Any] = []


class DeviceKernel:
    """A kernel in one place. It is built when first needed, and halved if memory runs out."""

    def __init__(self, build: Callable[[], Kernel], place: Target) -> None:
        self.build, self.place, self._lock = build, place, threading.RLock()
        self._kernel: Kernel | None = None

    def kernel(self) -> Kernel:
        """The kernel as it is now."""
        with self._lock:
            while self._kernel is None:
                with self._halving(None), self.place.entered():
                    self._kernel = self.build()
            return self._kernel

    def work(self, chunk: Any, check: Check) -> Any:
        """The results for a chunk of any length."""
        while True:
            kernel = self.kernel()
            alone = nullcontext() if kernel.thread_safe else _CALLING_OUT
            with self._halving(kernel), self.place.entered(), alone:
                return in_pieces(lambda a, k=kernel: k.work(a, check), chunk, kernel.capacity)  # type: ignore[misc]

    @contextmanager
    def _halving(self, kernel: Kernel | None) -> Iterator[None]:
        try:
            yield
        except jax.errors.JaxRuntimeError as error:
            if "RESOURCE_EXHAUSTED" not in str(error) and "out of memory" not in str(error).lower():
                raise
            with self._lock:
                if self._kernel is not kernel:  # another thread has halved it
                    return
                place = self.place
                items = min(place.items, kernel.capacity if kernel else place.items) // 2
                if not items:
                    raise MemoryError(f"{place.device} cannot hold this model's work.") from error
                self.place, self._kernel = (
                    place._replace(items=items, memory=place.memory // 2),
                    None,
                )
            note = f"{place.device} ran out of memory. It goes on with {items:,} items at a time."
            warnings.warn(note, FitWarning, stacklevel=1)


class Local:
    """The runner in this process. Its places take chunks in turn."""

    def __init__(
        self, build: Callable[[], Kernel], places: list[Target], threads: int | None = None
    ) -> None:
        self._width = threads or (
            usable_cores() if places[0].is_host else THREADS_A_DEVICE * len(places)
        )
        self._stations = [DeviceKernel(build, place) for place in places]
        self._doubles = [DeviceKernel(build, _in_double(place)) for place in places]
        self._seats = queue.SimpleQueue[int]()
        for seat in range(max(self._width, len(places))):
            self._seats.put(seat % len(places))

    def width(self) -> int:
        """How many chunks can be worked on at once."""
        return self._width

    def capacity(self, check: Check) -> int:
        """How many items make a good chunk."""
        return self._stations[0].kernel().capacity

    def work(self, chunk: Any, check: Check) -> tuple[Any, np.ndarray]:
        """The results, and which items were fitted again because single precision failed."""
        seat = self._seats.get()
        try:
            station = self._stations[seat]
            try:
                result = station.work(chunk, check)
            except Exception as error:
                alone = len(chunk[0]) == 1
                if station.place.precision == "float64" or not (alone and is_from_callback(error)):
                    raise
                return self._doubles[seat].work(chunk, check), np.ones(1, bool)
            if station.place.precision == "float64":
                return result, np.zeros(len(chunk[0]), bool)
            again = ~np.isin(result.status, (Status.CONVERGED, Status.BAD_DATA))
            result = jax.tree.map(
                lambda a: a.astype(float if a.dtype.kind == "f" else a.dtype), result
            )
            if again.any():
                redone = self._doubles[seat].work(take(chunk, again), check)
                jax.tree.map(lambda whole, part: whole.__setitem__(again, part), result, redone)
            return result, again
        finally:
            self._seats.put(seat)


def _in_double(place: Target) -> Target:
    """The place for the few items that single precision leaves."""
    return place._replace(
        precision="float64", items=min(place.items, 1024), memory=place.memory // 4
    )


@contextmanager
def one_blas_thread() -> Iterator[None]:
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
