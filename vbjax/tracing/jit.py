"""`jax.jit` for the library's own functions: tuned on a CPU, and kept in bounded memory."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.extend.core
import numpy as np

from vbjax.core.forks import refuse_forked
from vbjax.core.runtime import is_traced, keep_compiled
from vbjax.tracing.compiling import compile_for_cpu


def compiled(function: Callable[..., Any], static: int = 0) -> Any:
    """`jax.jit(function)` with the first `static` arguments static, tuned where JAX allows it."""

    def call(*arguments: Any) -> Any:
        refuse_forked()
        fixed, given = arguments[:static], arguments[static:]
        leaves, structure = jax.tree.flatten(given)
        double = jax.config.read("jax_enable_x64")
        if is_traced():
            shapes = tuple(np.shape(leaf) for leaf in leaves)
            return _jit(function, fixed, shapes)(*given)
        like = tuple(_abstract(leaf) for leaf in leaves)
        device = jax.config.jax_default_device  # type: ignore[attr-defined]
        return _executable(function, fixed, structure, like, (double, device))(*given)

    return call


@keep_compiled
def _executable(
    function: Callable[..., Any], fixed: Any, structure: Any, like: Any, settings: Hashable
) -> Any:
    """Compiled ahead of time, so that it lives exactly as long as it is kept here."""
    arguments = structure.unflatten(like)
    if _is_on_cpu(like):
        return compile_for_cpu(_bound(function, fixed), arguments, serial=True, alone=True)
    return jax.jit(_bound(function, fixed)).lower(*arguments).compile()


def _is_on_cpu(like: Sequence[jax.ShapeDtypeStruct]) -> bool:
    """Whether JAX would run a function of these arrays on the CPU."""
    for array in like:
        if array.sharding is not None:
            return all(device.platform == "cpu" for device in array.sharding.device_set)
    chosen = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return bool(getattr(chosen, "platform", chosen) == "cpu")


@keep_compiled
def _jit(function: Callable[..., Any], fixed: Any, shapes: Hashable) -> Any:
    """A jit for these `shapes` alone, since JAX frees compilations only with their function."""
    return jax.jit(_bound(function, fixed))


def _bound(function: Callable[..., Any], fixed: Any) -> Callable[..., Any]:
    def bound(*given: Any) -> Any:
        return function(*fixed, *given)

    bound.__name__ = getattr(function, "__name__", bound.__name__)
    return bound


def _abstract(leaf: Any) -> jax.ShapeDtypeStruct:
    if isinstance(leaf, np.ndarray):
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
    kind = jax.typeof(leaf)
    sharding = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type, sharding=sharding)
