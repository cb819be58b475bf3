"""Samples that are missing: which they are, and what can be said of those that remain.

`present` marks the samples that count, and is None if the data have no gaps. The others hold 0.
"""

import numpy as np
from jaxtyping import Bool, Float

from vbjax.core.arrays import namespace
from vbjax.core.data_tree import Leaf
from vbjax.core.types import AnyArray


def with_mask(y: Leaf) -> tuple[Leaf, Leaf | None]:
    """Return the data, and their mask if any sample is masked. A list may hold masked arrays."""
    value = y.value
    if isinstance(value, list | tuple) and any(np.ma.isMaskedArray(row) for row in value):
        # Rows of unequal shapes are left for the check of the data, which explains them.
        shapes = {np.shape(row) for row in value}
        if len(shapes) == 1:
            value = np.ma.stack(value)
    if not isinstance(value, np.ma.MaskedArray) or not np.ma.is_masked(value):
        return y, None
    mask = Leaf(f"the mask of {y.name}", np.ma.getmaskarray(value), y.axis)
    return Leaf(y.name, value, y.axis), mask


def variance(
    y: Float[AnyArray, "*batch n"], present: Bool[AnyArray, "*batch n"] | None
) -> Float[AnyArray, "*batch"]:
    """Return the variance of each item's remaining samples."""
    if present is None:
        return y.var(-1)
    count = present.sum(-1)
    mean = y.sum(-1) / count
    deviations = namespace(y).where(present, y - mean[..., None], 0)
    return (deviations**2).sum(-1) / count


def filled(
    y: Float[AnyArray, "*batch n"], present: Bool[AnyArray, "*batch n"] | None
) -> Float[AnyArray, "*batch n"]:
    """Return `y` with each gap holding the sample before it, or if there is none, the first one."""
    if present is None:
        return y
    xp = namespace(y, present)
    first = xp.argmax(present, axis=-1, keepdims=True)
    own_or_first = xp.where(present, xp.arange(y.shape[-1]), first)
    latest = xp.maximum.accumulate(own_or_first, axis=-1)
    return xp.take_along_axis(y, latest, axis=-1)
