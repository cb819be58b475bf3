"""Short names for data and designs, by which a comparison knows that fits belong together."""

import hashlib
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np


def checksums(samples: np.ndarray) -> np.ndarray:
    """A row of three words for each column of float64 `samples`, whatever its layout in memory.

    It guards against accidents only, and costs far less than a cryptographic hash of the data.
    The last two words are the bits of the least and the greatest sample.
    """
    mixed = np.einsum("i,ij->j", _multipliers(len(samples)), samples.view(np.uint64))
    return np.column_stack([mixed, samples.min(0).view(np.uint64), samples.max(0).view(np.uint64)])


def is_bad(sums: np.ndarray) -> np.ndarray:
    """From `checksums`: which series are constant, or have a NaN or an infinite sample."""
    low, high = sums[:, 1:].view(np.float64).T
    return ~(np.isfinite(low) & np.isfinite(high) & (low < high))


def digest(*arrays: Any) -> str:
    """Sixteen hexadecimal digits that depend on the shapes and entries of `arrays`."""
    state = hashlib.blake2b(digest_size=8)
    for array in map(np.asarray, arrays):
        state.update(repr(array.shape).encode() + array.tobytes())
    return state.hexdigest()


def digest_tree(tree: Any) -> str:
    """The `digest` of a tree's arrays and strings, and of where they are in it."""
    parts = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        is_key = isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        )
        parts += [jax.tree_util.keystr(path), jax.random.key_data(leaf) if is_key else leaf]
    return digest(*parts)


def digest_program(function: Callable[..., Any], *like: Any) -> str:
    """The `digest` of what `function` computes. Names, comments and layout do not enter."""
    traced = jax.jit(lambda *args: function(*args)).trace(*like)
    return digest(traced.lower(lowering_platforms=("cpu",)).as_text().encode())


@lru_cache(maxsize=8)
def _multipliers(count: int) -> np.ndarray:
    return np.frombuffer(hashlib.shake_128(b"vbjax").digest(8 * count), "<u8") | np.uint64(1)
