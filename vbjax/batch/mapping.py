"""Apply a function of one item to a chunk, a tile at a time."""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch import places
from vbjax.batch.kernels import Kernel, compile_kernel, in_pieces, padded, take
from vbjax.engine.runtime import calls_lapack, keep_compiled
from vbjax.engine.state import Args

TILE_ENTRIES = 24_000
"""The entries of a tile's largest array that keep the work in the second-level cache."""
MOST_LANES = 120
UNSHARED_FLOPS = 40_000
"""A batch of LAPACK calls below this cost stays on its own thread, and so cannot deadlock."""
ACCELERATOR_LANES = 2**15
LIVE_ARRAYS = 32
"""About how many arrays of the largest size an accelerator holds at once."""
TILES_A_CALL = 8
CALLS_A_CHUNK = 8


def map_kernel(function: Callable[..., Any], static: Hashable, like: Args) -> Kernel:
    """The kernel of `function(static, Args(item, shared))`. `like` has one item, and the shared."""
    run, safe, size = _compile(function, static, *abstract(like), places.current())
    shared = jax.device_put(like.shared)

    def work(items: Any, check: Callable[[], None]) -> Any:
        def call(part: Any) -> Any:
            check()
            results = jax.tree.map(np.array, run(Args(padded(part, size), shared)))
            return take(results, slice(len(jax.tree.leaves(part)[0])))

        return in_pieces(call, items, size)

    return Kernel(work, size * CALLS_A_CHUNK, safe)


def abstract(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    """The structure, shapes and types of a tree: what a compilation depends on."""
    leaves = jax.tree.leaves(tree)
    shapes = tuple(jax.ShapeDtypeStruct(np.shape(a), jnp.result_type(a)) for a in leaves)
    return jax.tree.structure(tree), shapes


def with_items(like: Args, count: int) -> Args:
    """Abstract arguments for `count` items."""
    items = jax.tree.map(lambda a: jax.ShapeDtypeStruct((count, *a.shape), a.dtype), like.item)
    return like._replace(item=items)


def count_lanes(
    function: Callable[[Args], Any], like: Args, copies: int = 1, lapack: bool = False
) -> int:
    """How many items a tile holds, if each needs `copies` of its largest array in `function`."""
    marker = 1009  # a length by which to know the items' axis
    jaxpr = jax.make_jaxpr(jax.vmap(function, (Args(0, None),)))(with_items(like, marker))
    arrays = [v.aval for equation in jaxpr.eqns for v in equation.outvars if marker in v.aval.shape]
    largest = max([copies, *(array.size // marker for array in arrays)])
    in_cache = TILE_ENTRIES // (largest * copies)
    # Below some 50 lanes the cost of starting each operation outweighs that of missing the cache.
    worthwhile = min(56, 16 * TILE_ENTRIES // (largest * copies))
    lanes = min(max(in_cache, worthwhile, 1), MOST_LANES)
    if not (place := places.current()).is_host:
        need = 2 * LIVE_ARRAYS * largest * copies * jnp.result_type(float).itemsize
        lanes = min(
            1 << max(place.memory // need, 1).bit_length() - 1, ACCELERATOR_LANES, place.items
        )
    if place.is_cpu and (lapack or calls_lapack(jaxpr)):
        lanes = min(lanes, max(int(UNSHARED_FLOPS / (largest * copies) ** 1.5), 1))
    return lanes if lanes < 8 else lanes - lanes % 8


@keep_compiled
def _compile(
    function: Callable[..., Any], static: Hashable, structure: Any, shapes: Any, place: places.Place
) -> tuple[Any, bool, int]:
    like = structure.unflatten(shapes)
    lanes = count_lanes(lambda args: function(static, args), like)
    size = lanes * (TILES_A_CALL if lanes > 1 and place.is_host else 1)

    def tiled(args: Args) -> Any:
        def one(item: Any) -> Any:
            return function(static, Args(item, args.shared))

        return jax.lax.map(one, args.item, batch_size=lanes)

    return *compile_kernel(tiled, with_items(like, size)), size
