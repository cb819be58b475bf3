"""Short digests of data, designs and programs.

By these a comparison knows that fits belong together, and a checkpoint that it is of the same job.
Saved fits and checkpoints hold them, so the digest of a given input must never change.
"""

import hashlib
from collections.abc import Callable
from functools import lru_cache

import jax
import numpy as np
from jaxtyping import Bool, Real, UInt64
from numpy.typing import ArrayLike

from vbjax.core.types import ArrayTree, DataTree, ShapeTree


def checksums(samples: Real[np.ndarray, "samples series"]) -> UInt64[np.ndarray, "series 3"]:
    """Return three words for each series of float64 `samples`, whatever their layout in memory.

    The first is a weighted sum of the samples' bits. It guards against accidents only, and costs
    far less than a cryptographic hash. The other two are the bits of the least and the greatest
    sample.
    """
    # A sum of integers wraps around and is exact, so the order of its terms does not matter.
    weighted_sum = np.einsum("i,ij->j", _multipliers(len(samples)), samples.view(np.uint64))
    least = samples.min(axis=0).view(np.uint64)
    greatest = samples.max(axis=0).view(np.uint64)
    return np.column_stack([weighted_sum, least, greatest])


def is_bad_series(sums: UInt64[np.ndarray, "series 3"]) -> Bool[np.ndarray, " series"]:
    """Tell from their `checksums` which series are constant, or have a NaN or infinite sample."""
    _, least, greatest = sums.view(np.float64).T
    return ~(np.isfinite(least) & np.isfinite(greatest) & (least < greatest))


def digest(*arrays: ArrayLike) -> str:
    """Return sixteen hexadecimal digits that depend on the shapes and entries of `arrays`."""
    state = hashlib.blake2b(digest_size=8)
    for array in map(np.asarray, arrays):
        state.update(repr(array.shape).encode() + array.tobytes())
    return state.hexdigest()


def digest_tree(tree: DataTree) -> str:
    """Return the `digest` of a tree's arrays and strings, and of where they are in it."""
    parts: list[ArrayLike] = []
    for path, leaf in jax.tree.leaves_with_path(tree):
        parts.append(jax.tree_util.keystr(path))
        # NumPy cannot convert a random key.
        parts.append(jax.random.key_data(leaf) if _is_random_key(leaf) else leaf)
    return digest(*parts)


def digest_program(function: Callable[..., ArrayTree], *like: ShapeTree) -> str:
    """Return the `digest` of what `function` computes for arguments of these shapes.

    Names, comments and layout do not enter.
    """
    # The text of a program holds its function's name, which the lambda hides.
    traced = jax.jit(lambda *arguments: function(*arguments)).trace(*like)
    # One fixed platform gives one text on every machine.
    text = traced.lower(lowering_platforms=("cpu",)).as_text()
    return digest(text.encode())


def _is_random_key(leaf: object) -> bool:
    return isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


@lru_cache(maxsize=8)
def _multipliers(count: int) -> UInt64[np.ndarray, " count"]:
    """Fixed pseudo-random weights, one for each sample."""
    words = np.frombuffer(hashlib.shake_128(b"vbjax").digest(8 * count), "<u8")
    # An odd weight is invertible modulo 2⁶⁴, so a change in any one sample changes the sum.
    return words | np.uint64(1)
