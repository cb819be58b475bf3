"""Precision and compilation: how a plain call runs, without touching JAX's global settings."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import jax.extend.core
import numpy as np

_CPU_OPTIONS: dict[str, Any] = {
    # Library calls for reductions cost more than they save on arrays this small.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older emitters compile the loop in half the time, to faster code.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
}


def is_traced() -> bool:
    """Whether this call is under a caller's `jit`, `vmap` or `grad`."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here != jax.extend.core.get_opaque_trace_state())


@contextmanager
def precision() -> Iterator[None]:
    """Float64 in this thread, unless a caller's transformation has set the precision."""
    with jax.enable_x64(bool(jax.config.read("jax_enable_x64")) if is_traced() else True):
        yield


def calls_lapack(jaxpr: Any) -> bool:
    """Whether a trace factorises or solves a matrix.

    XLA shares a large batch of such calls among its threads and waits for them. Two at once, even
    within one computation, can hold all the threads, and then wait for good.
    """
    names = "cholesky|lu|triangular_solve|eigh?|svd|qr|geqrf|geqp3|householder_product|schur"
    return bool(re.search(rf"= ({names}|hessenberg|tridiagonal\w*)\b", str(jaxpr)))


@cache
def compiler_options() -> dict[str, Any]:
    """The tuning options that this version of XLA knows. They change speed alone."""
    probe = jax.jit(lambda x: x).lower(np.int32(0))

    def known(name: str) -> bool:
        try:
            probe.compile(compiler_options={name: _CPU_OPTIONS[name]})
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return {name: value for name, value in _CPU_OPTIONS.items() if known(name)}


def compiled(function: Callable[..., Any], static: int = 0) -> Any:
    """`jax.jit(function)` with the first `static` arguments static, tuned where JAX allows it."""
    return _jit(function, static, not is_traced())


@cache
def _jit(function: Callable[..., Any], static: int, tuned: bool) -> Any:
    options = compiler_options() if tuned else None
    return jax.jit(function, static_argnums=tuple(range(static)), compiler_options=options)
