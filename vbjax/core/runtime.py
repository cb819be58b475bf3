"""Precision and compilation: how a plain call runs, without touching JAX's global settings."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any

import jax
import jax.extend.core

from vbjax.core.forks import refuse_forked

MOST_COMPILATIONS = 64
"""Each holds some 20 MB and 200 memory maps, and Linux kills a process at 65,530 maps."""

_kept: OrderedDict[tuple[Any, ...], Any] = OrderedDict()
_keeping = threading.RLock()


def is_traced() -> bool:
    """Whether this call is under a caller's `jit`, `vmap` or `grad`."""
    here = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(here != jax.extend.core.get_opaque_trace_state())


@contextmanager
def precision() -> Iterator[None]:
    """Float64 in this thread, unless a caller's transformation has set the precision."""
    refuse_forked()
    double = bool(jax.config.read("jax_enable_x64")) if is_traced() else True
    # By default a GPU rounds the factors of a float32 product to about three digits.
    products = nullcontext() if double else jax.default_matmul_precision("highest")
    with jax.enable_x64(double), products:
        yield


def keep_compiled(build: Callable[..., Any]) -> Any:
    """Remember what `build` compiles, by its arguments, as `functools.lru_cache` would.

    All such functions share `MOST_COMPILATIONS` places. The longest unused is freed first.
    """

    @wraps(build)
    def remembering(*arguments: Hashable) -> Any:
        key = build, *arguments
        with _keeping:
            if (found := _kept.get(key)) is not None:
                _kept.move_to_end(key)
                return found
        built = build(*arguments)
        with _keeping:
            _kept[key] = built
            while len(_kept) > MOST_COMPILATIONS:
                _kept.popitem(last=False)
        return built

    def cache_clear() -> None:
        with _keeping:
            for key in [key for key in _kept if key[0] is build]:
                del _kept[key]

    remembering.cache_clear = cache_clear  # type: ignore[attr-defined]
    return remembering
