"""Named types for arrays and trees.

An array's annotation gives its shape, as in `Float[Array, "scans voxels"]`. Axes of one name have
one length within a call, `*batch` stands for any leading axes, and a lone name follows a space, so
that linters do not take it for a variable. The quick tests check these shapes at run time.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree
from numpy.typing import ArrayLike

# An array of JAX or of NumPy. Code that takes either asks `core.arrays.namespace` for its module.
if TYPE_CHECKING:
    AnyArray: TypeAlias = Array | np.ndarray
else:
    # NumPy gives a scalar where JAX gives an array without axes.
    AnyArray = Array | np.ndarray | np.generic

Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Count: TypeAlias = Int[Array, ""]

Params: TypeAlias = dict[str, Float[AnyArray, "..."]]
"""Parameters by name, each in its own shape, after any batch axes."""

GivenParams: TypeAlias = Mapping[str, ArrayLike]
"""Parameters by name as a user gives them, before they are checked."""

DataTree: TypeAlias = PyTree
"""A user's data: an array, a data frame, text, or dicts, lists and tuples of these."""

ArrayTree: TypeAlias = PyTree
"""Dicts, tuples and records whose leaves are all arrays."""

ItemTree: TypeAlias = PyTree
"""An `ArrayTree` with the items of a batch on the first axis of every array."""

ShapeTree: TypeAlias = PyTree
"""An `ArrayTree` of which only the shapes and types count. Leaves may be `jax.ShapeDtypeStruct`."""

Shape: TypeAlias = tuple[int, ...]

Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | float | bool | None"
