"""Trace a function as it is now, past all that JAX remembers of it.

JAX reuses the trace of a jitted helper or a loop's body for as long as it is the same object,
whatever became of the variables that it reads. JAX 0.10 also converts a NumPy array only once, and
while that result lives it is reused whatever the precision.
"""

import gc
import importlib
import itertools
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.extend import core

from vbjax.tracing.rewrites.waves import evaluate

TRACES_KEPT = 64
"""After so many traces, what JAX has remembered of them is released."""

_occasion = jax.make_user_context()
_occasions = itertools.count(1)
_TRACE_CACHES = {
    "jax._src.interpreters.partial_eval": "trace_to_jaxpr",
    "jax._src.pjit": "_infer_params_cached",
    "jax._src.ad_checkpoint": "_trace_to_jaxpr",
}


@contextmanager
def afresh() -> Iterator[None]:
    """A context in which JAX reuses no earlier trace."""
    number = next(_occasions)
    if number % TRACES_KEPT == 0:
        _release_traces()
    with _occasion(number):
        yield


def retrace(function: Callable[..., Any], like: Any) -> core.ClosedJaxpr:
    """The trace of `function(*like)`, with its own copies of the NumPy arrays that it read."""
    first = _trace(function, like)
    if _has_stale_precision(first, lambda: _trace(function, like)):
        del first
        jax.clear_caches()  # the user's own compilation holds the conversion
        gc.collect()
        first = _trace(function, like)
    conversions = [weakref.ref(array) for array in _arrays(first)]
    closed = _rewritten(first)
    del first
    # If JAX kept these with a helper's trace, they would break the user's own float32 code.
    if any(conversion() is not None for conversion in conversions):
        _release_traces()
    return closed


def _trace(function: Callable[..., Any], like: Any) -> core.ClosedJaxpr:
    with afresh():
        return jax.make_jaxpr(lambda *args: function(*args))(*like)


def _rewritten(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    own = _with_copies(closed)
    flat = jax.make_jaxpr(lambda *args: evaluate(own, args))(*closed.in_avals)
    return _with_copies(flat)  # it has gained the arrays of jitted helpers


def _with_copies(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    copies = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    return core.ClosedJaxpr(closed.jaxpr, copies)


def _arrays(closed: core.ClosedJaxpr) -> Iterator[np.ndarray]:
    """The NumPy arrays that a trace read, at any depth."""

    def within(value: Any) -> Iterator[Any]:
        if isinstance(value, core.ClosedJaxpr):
            yield from value.consts
            yield from within(value.jaxpr)
        elif isinstance(value, core.Jaxpr):
            for equation in value.eqns:
                yield from within(tuple(equation.params.values()))
        elif isinstance(value, tuple):
            for part in value:
                yield from within(part)

    return (array for array in within(closed) if isinstance(array, np.ndarray))


def _has_stale_precision(closed: core.ClosedJaxpr, again: Callable[[], core.ClosedJaxpr]) -> bool:
    """Whether an array came in at the precision of someone else's earlier trace."""
    arrays = list(_arrays(closed))
    if not jax.config.read("jax_enable_x64"):
        return any(array.dtype != jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays)
    narrowed = {id(array) for array in arrays if _is_narrowed(array)}
    # What the function narrows by itself is a new array each time.
    return bool(narrowed) and any(id(array) in narrowed for array in _arrays(again()))


def _is_narrowed(array: np.ndarray) -> bool:
    """Whether this is a 32-bit copy, and not JAX's view of an array that had 32 bits already."""
    if array.dtype.name not in ("float32", "int32", "uint32", "complex64") or array.base is None:
        return False
    return not any(view is array for view in jax.make_jaxpr(lambda: array.base)().consts)


def _release_traces() -> None:
    """Drop JAX's traces. Its public way also drops the user's compilations, so that comes last."""
    try:
        for module, name in _TRACE_CACHES.items():
            getattr(importlib.import_module(module), name).cache_clear()
    except (ImportError, AttributeError):
        jax.clear_caches()
