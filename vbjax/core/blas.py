"""Keep BLAS on one thread while the library's own threads use the cores."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController


class _BlasLimit:
    """Holds BLAS to one thread for as long as any batch runs.

    The limit applies to the whole process, so batches that overlap in time must share it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limit = ExitStack()

    def acquire(self) -> None:
        """Set the limit, unless another batch has."""
        with self._lock:
            if self._holders == 0:
                libraries = _blas_libraries(with_scipy="scipy.linalg" in sys.modules)
                self._limit.enter_context(libraries.limit(limits=1, user_api="blas"))
            self._holders += 1

    def release(self) -> None:
        """Lift the limit, unless another batch still needs it."""
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limit.close()


_BLAS_LIMIT = _BlasLimit()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread in this context, since its own would only compete with ours."""
    _BLAS_LIMIT.acquire()
    try:
        yield
    finally:
        _BLAS_LIMIT.release()


@cache
def _blas_libraries(with_scipy: bool) -> "ThreadpoolController":
    """Find the BLAS libraries that are loaded.

    `with_scipy` is only the key of the cache. SciPy, whose LAPACK JAX uses, brings a library of its
    own, so the search is repeated once SciPy has been loaded.
    """
    import threadpoolctl

    return threadpoolctl.ThreadpoolController()
