"""Trace a function as it is at this moment, whatever JAX remembers of it.

JAX remembers two things that would make a fit wrong. It reuses the trace of a jitted helper or of a
loop's body for as long as that is the same object, whatever became of the variables that it reads.
And JAX 0.10 converts a NumPy array only once: while the converted array lives, it is reused
whatever the precision.
"""

import gc
import importlib
import itertools
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import jax
import numpy as np
from jax.extend import core

from vbjax.core.types import ArrayTree, ShapeTree
from vbjax.tracing.rewrites.waves import run_with_kept_waves

TRACES_KEPT = 64
"""After so many traces, what JAX has remembered of them is released."""

# The value of a user context is part of the key of JAX's caches, so a new value finds nothing.
_trace_number = jax.make_user_context()
_trace_numbers = itertools.count(1)

# JAX's caches of traces, as the module and the name of each cached function. They are private.
_TRACE_CACHES = {
    "jax._src.interpreters.partial_eval": "trace_to_jaxpr",
    "jax._src.pjit": "_infer_params_cached",
    "jax._src.ad_checkpoint": "_trace_to_jaxpr",
}
_NARROW_TYPES = ("float32", "int32", "uint32", "complex64")


@contextmanager
def afresh() -> Iterator[None]:
    """A context in which JAX reuses no earlier trace."""
    number = next(_trace_numbers)
    if number % TRACES_KEPT == 0:
        _release_traces()
    with _trace_number(number):
        yield


def retrace(function: Callable[..., ArrayTree], like: Sequence[ShapeTree]) -> core.ClosedJaxpr:
    """The trace of `function(*like)`, with its own copies of the NumPy arrays that it read.

    Its jitted helpers are written out, and its sines and cosines are those of `rewrites.waves`.
    """
    raw = _trace_afresh(function, like)
    if _has_stale_precision(raw, lambda: _trace_afresh(function, like)):
        # The converted arrays must die, and both this trace and the user's compilations hold them.
        del raw
        jax.clear_caches()
        gc.collect()
        raw = _trace_afresh(function, like)

    conversions = [weakref.ref(array) for array in _numpy_constants(raw)]
    program = _with_kept_waves(raw)
    del raw
    # If JAX kept these with a helper's trace, they would break the user's own float32 code.
    if any(conversion() is not None for conversion in conversions):
        _release_traces()
    return program


def _trace_afresh(
    function: Callable[..., ArrayTree], like: Sequence[ShapeTree]
) -> core.ClosedJaxpr:
    with afresh():
        return jax.make_jaxpr(lambda *arguments: function(*arguments))(*like)


def _with_kept_waves(raw: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The program after `rewrites.waves`, with its own copies of its NumPy constants."""
    copied = _with_copied_constants(raw)
    rewrite = jax.make_jaxpr(lambda *arguments: run_with_kept_waves(copied, arguments))
    # They are copied again, since the program has gained the constants of its jitted helpers.
    return _with_copied_constants(rewrite(*raw.in_avals))


def _with_copied_constants(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    constants = [
        np.array(constant) if isinstance(constant, np.ndarray) else constant
        for constant in program.consts
    ]
    return core.ClosedJaxpr(program.jaxpr, constants)


def _numpy_constants(value: object) -> Iterator[np.ndarray]:
    """Yield the NumPy arrays that a program read, at any depth, or the programs in a parameter."""
    if isinstance(value, core.ClosedJaxpr):
        yield from (constant for constant in value.consts if isinstance(constant, np.ndarray))
        value = value.jaxpr
    if isinstance(value, core.Jaxpr):
        for equation in value.eqns:
            yield from _numpy_constants(tuple(equation.params.values()))
    elif isinstance(value, tuple):
        for part in value:
            yield from _numpy_constants(part)


def _has_stale_precision(
    program: core.ClosedJaxpr, trace_again: Callable[[], core.ClosedJaxpr]
) -> bool:
    """Whether an array came in at the precision of someone else's earlier trace."""
    arrays = list(_numpy_constants(program))
    if not jax.config.read("jax_enable_x64"):
        return any(array.dtype != jax.dtypes.canonicalize_dtype(array.dtype) for array in arrays)
    narrowed = {id(array) for array in arrays if _is_narrowed(array)}
    if not narrowed:
        return False
    # What the function narrows by itself is a new array in each trace. A stale one is the same.
    return any(id(array) in narrowed for array in _numpy_constants(trace_again()))


def _is_narrowed(array: np.ndarray) -> bool:
    """Whether this is a 32-bit copy, and not JAX's view of an array that had 32 bits already."""
    if array.dtype.name not in _NARROW_TYPES or array.base is None:
        return False
    views_of_base = jax.make_jaxpr(lambda: array.base)().consts
    return not any(view is array for view in views_of_base)


def _release_traces() -> None:
    """Drop the traces that JAX remembers."""
    try:
        for module, name in _TRACE_CACHES.items():
            getattr(importlib.import_module(module), name).cache_clear()
    except (ImportError, AttributeError):
        # The public way is the last resort, since it also drops the user's compilations.
        jax.clear_caches()
