"""Set the precision of a call, and bound the memory of its compilations.

A *plain* call is one outside any `jit`, `vmap` or `grad` of the caller. It runs in float64, without
changing JAX's global settings.
"""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, nullcontext
from functools import wraps
from typing import Any, TypeVar, TypeVarTuple

import jax
import jax.extend.core

from vbjax.core.forks import refuse_forked

Arguments = TypeVarTuple("Arguments")
Compiled = TypeVar("Compiled")

MOST_COMPILATIONS = 64
"""How many compilations are kept.

Each holds some 20 MB and 200 memory maps, and Linux kills a process at 65,530 maps.
"""

# By the function that built it and its arguments. The longest unused comes first.
_compilations: OrderedDict[tuple[Hashable, Hashable], Any] = OrderedDict()
_compilations_lock = threading.RLock()


def is_traced() -> bool:
    """Whether this call is under a caller's `jit`, `vmap` or `grad`."""
    current_state = jax.extend.core.get_opaque_trace_state()
    with jax.core.eval_context():
        plain_state = jax.extend.core.get_opaque_trace_state()
    return bool(current_state != plain_state)


@contextmanager
def precision() -> Iterator[None]:
    """Use float64 in this thread, unless a caller's transformation has set the precision."""
    refuse_forked()
    use_float64 = not is_traced() or bool(jax.config.read("jax_enable_x64"))
    # By default a GPU rounds the factors of a float32 product to about three digits.
    exact_products = nullcontext() if use_float64 else jax.default_matmul_precision("highest")
    with jax.enable_x64(use_float64), exact_products:
        yield


def keep_compiled(build: Callable[[*Arguments], Compiled]) -> Callable[[*Arguments], Compiled]:
    """Remember what `build` compiles, by its arguments, as `functools.lru_cache` would.

    All such functions share `MOST_COMPILATIONS` places, and the longest unused is freed first. The
    result has a `cache_clear()`, which frees the places of this function alone.
    """

    @wraps(build)
    def build_or_reuse(*arguments: *Arguments) -> Compiled:
        key = (build, arguments)
        with _compilations_lock:
            kept = _compilations.get(key)
            if kept is not None:
                _compilations.move_to_end(key)
                return kept
        # Compiling is slow, so other threads may use the cache meanwhile.
        built = build(*arguments)
        with _compilations_lock:
            _compilations[key] = built
            while len(_compilations) > MOST_COMPILATIONS:
                _compilations.popitem(last=False)
        return built

    def cache_clear() -> None:
        with _compilations_lock:
            for owner, arguments in list(_compilations):
                if owner is build:
                    del _compilations[owner, arguments]

    build_or_reuse.cache_clear = cache_clear  # type: ignore[attr-defined]
    return build_or_reuse
