"""Keep the warnings of an analysis for its record and its report.

They are still shown as usual. The filters are never changed, since all threads share them.
Warnings arrive by three routes: a `FitWarning` announces itself when it is made, any other warning
is seen when it is shown, and nibabel uses a logger.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from vbjax.errors import FitWarning

NIBABEL_LOGGER = "nibabel.global"


class WarningLog:
    """The text of each warning, once, in the order in which they came.

    Attributes:
        older_threads: The threads that were running before the log was opened. They are not
            workers of its analysis.
    """

    def __init__(self, earlier: Iterable[str]) -> None:
        # A dict serves as a set that keeps its order.
        self._seen = dict.fromkeys(earlier)
        self.older_threads = set(threading.enumerate())

    @property
    def messages(self) -> list[str]:
        """The warnings so far."""
        return list(self._seen)

    def add(self, message: str) -> None:
        """Keep a warning, unless it is there already."""
        self._seen[message] = None


# Logs can be nested, as when a command calls `fit_fmri`.
_logs_of_this_thread: ContextVar[tuple[WarningLog, ...]] = ContextVar("logs", default=())
_logs_of_all_threads: list[WarningLog] = []
_lock = threading.Lock()


@contextmanager
def logging_warnings(earlier: Iterable[str] = ()) -> Iterator[WarningLog]:
    """Log the warnings of this thread, and of the workers that start meanwhile.

    The log begins with the `earlier` messages.
    """
    log = WarningLog(earlier)
    token = _logs_of_this_thread.set((*_logs_of_this_thread.get(), log))
    with _lock:
        _logs_of_all_threads.append(log)
        _start_listening()
    try:
        yield log
    finally:
        _logs_of_this_thread.reset(token)
        with _lock:
            _logs_of_all_threads.remove(log)
            if not _logs_of_all_threads:
                _stop_listening()


def _add_to_logs(message: str) -> None:
    """Add a warning to the logs of the analyses that this thread may be working for."""
    logs = list(_logs_of_this_thread.get())
    if not logs:
        # A thread without a log of its own may be a worker of any analysis that is older than it.
        thread = threading.current_thread()
        logs = [log for log in _logs_of_all_threads.copy() if thread not in log.older_threads]
    for log in logs:
        log.add(message)


FitWarning._listeners.append(_add_to_logs)


class _LogAndShow:
    """A stand-in for `warnings.showwarning` that logs each warning, and then passes it on."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Warning | str, *args: object, **kwargs: object) -> None:
        _add_to_logs(str(message))
        self.show(message, *args, **kwargs)


class _NibabelHandler(logging.Handler):
    """A handler for the logger through which nibabel tells of the headers that it repairs."""

    def emit(self, record: logging.LogRecord) -> None:
        _add_to_logs(record.getMessage())


_nibabel_handler = _NibabelHandler(logging.WARNING)


def _start_listening() -> None:
    if not isinstance(warnings.showwarning, _LogAndShow):
        warnings.showwarning = _LogAndShow(warnings.showwarning)
    logging.getLogger(NIBABEL_LOGGER).addHandler(_nibabel_handler)
    # Python shows a library's warning once, but a second subject's record needs it too. This
    # private function makes it forget what it has shown.
    if hasattr(warnings, "_filters_mutated"):
        warnings._filters_mutated()


def _stop_listening() -> None:
    if isinstance(warnings.showwarning, _LogAndShow):
        warnings.showwarning = warnings.showwarning.show
    logging.getLogger(NIBABEL_LOGGER).removeHandler(_nibabel_handler)
