"""Keep the warnings of an analysis for its record and its report.

They are still shown as usual. The filters are never changed, since all threads share them.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from vbjax.errors import FitWarning


class WarningLog:
    """The text of each warning, once, in the order in which they came."""

    def __init__(self, earlier: Iterable[str]) -> None:
        self._seen = dict.fromkeys(earlier)
        self.older_threads = set(threading.enumerate())

    @property
    def messages(self) -> list[str]:
        return list(self._seen)

    def add(self, message: str) -> None:
        self._seen[message] = None


_own_logs: ContextVar[tuple[WarningLog, ...]] = ContextVar("own_logs", default=())
_open_logs: list[WarningLog] = []
_lock = threading.Lock()


@contextmanager
def logging_warnings(earlier: Iterable[str] = ()) -> Iterator[WarningLog]:
    """Log the warnings of this thread, and of the workers that start meanwhile."""
    log = WarningLog(earlier)
    token = _own_logs.set((*_own_logs.get(), log))
    with _lock:
        _open_logs.append(log)
        _listen()
    try:
        yield log
    finally:
        _own_logs.reset(token)
        with _lock:
            _open_logs.remove(log)
            if not _open_logs:
                _stop_listening()


def _keep(message: str) -> None:
    """A thread without a log of its own may be working for any analysis that is older than it."""
    thread = threading.current_thread()
    logs = _own_logs.get() or [log for log in _open_logs[:] if thread not in log.older_threads]
    for log in logs:
        log.add(message)


FitWarning._listeners.append(_keep)


class _Relay:
    """Stands in for `warnings.showwarning`, and passes each warning on to what was there."""

    def __init__(self, show: Callable[..., None]) -> None:
        self.show = show

    def __call__(self, message: Warning | str, *details: Any, **more: Any) -> None:
        _keep(str(message))
        self.show(message, *details, **more)


class _HeaderRepairs(logging.Handler):
    """nibabel tells of the headers that it repairs through a logger."""

    def emit(self, record: logging.LogRecord) -> None:
        _keep(record.getMessage())


_header_repairs = _HeaderRepairs(logging.WARNING)


def _listen() -> None:
    if not isinstance(warnings.showwarning, _Relay):
        warnings.showwarning = _Relay(warnings.showwarning)
    logging.getLogger("nibabel.global").addHandler(_header_repairs)
    # Python shows a library's warning once, but a second subject's record needs it too. This
    # makes it forget what it has shown.
    getattr(warnings, "_filters_mutated", lambda: None)()


def _stop_listening() -> None:
    if isinstance(warnings.showwarning, _Relay):
        warnings.showwarning = warnings.showwarning.show
    logging.getLogger("nibabel.global").removeHandler(_header_repairs)
