"""Take a user's tree of data apart into its arrays and all the rest, and put it together again.

The arrays become the arguments of a compiled function, and can be cut into chunks. The rest is a
`Skeleton`, which is hashable and so can be part of the key of a compilation.
"""

import itertools
import numbers
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import Shaped

from vbjax.core.frame_encoding import encode_as_numbers
from vbjax.core.frames import Schema, can_be_matrix, view
from vbjax.core.types import AnyArray, DataTree
from vbjax.errors import EnergyError, InputError, listing

Result = TypeVar("Result")

MOST_MIXED_FORMS = 64
"""How many ways of reading several data frames, some as a matrix and some by name, are tried."""

# Parts of the messages that arise when a frame is given in the other form than a function expects.
_WRONG_FORM = (
    "NamedColumns|TextColumn|string index|non-tuple sequence|only integers, slices"
    "|Triggering __jax_array__|(Tracer|ndarray|ShapedArray).* has no attribute"
)


class Constant(NamedTuple):
    """A string, flag, integer or function in a tree of data, and its position among the leaves."""

    position: int
    # Python holds True and 1 equal, so only their types keep two such skeletons apart.
    kind: type
    value: Hashable


@dataclass(frozen=True)
class Skeleton:
    """A tree of data without its arrays.

    Attributes:
        structure: The tree's containers.
        constants: The leaves that are no arrays, in the order of their positions.
        schemas: For each array that stands for a data frame or for text, its position among the
            arrays and what its numbers mean.
        by_name: The positions of those that a function gets with their columns and labels. It gets
            the others as matrices. One such choice is a *form* of the data.
    """

    structure: PyTreeDef
    constants: tuple[Constant, ...]
    schemas: tuple[tuple[int, Schema], ...] = ()
    by_name: tuple[int, ...] = ()

    def fill(self, arrays: Sequence[Shaped[AnyArray, "..."]]) -> DataTree:
        """Return the tree, with `arrays` in their places."""
        leaves: list[object] = list(arrays)
        for position, schema in self.schemas:
            leaves[position] = view(arrays[position], schema, by_name=position in self.by_name)
        for constant in self.constants:
            leaves.insert(constant.position, constant.value)
        return jax.tree.unflatten(self.structure, leaves)

    def attempt(self, use: Callable[["Skeleton"], Result]) -> Result:
        """Call `use` with each form of the data in turn, and return the first result.

        Only by running a function can one tell whether it takes a data frame as a matrix, or asks
        for its columns. Matrices come first.
        """
        if not self.schemas:
            return use(self)
        failures = []
        for by_name in self._forms():
            try:
                return use(replace(self, by_name=by_name))
            except Exception as error:
                failures.append(error)

        # An error that is not about the form shows what is really wrong with the function.
        for failure in failures:
            if not re.search(_WRONG_FORM, str(failure)):
                raise failure
        last_failure = failures[-1]
        first_line, _, _ = str(last_failure).partition("\n")
        raise EnergyError(
            'A data frame or text is used in a way that does not work here. Take columns as d["x"] '
            'or d.x, which are arrays, and a matrix as d[["a", "b"]] or d.to_numpy(). Of text, '
            'take d["group"].cat.codes or d["group"] == "label"; categories that are numbers '
            "arrive as those numbers. Do all else in pandas "
            f"beforehand. The error was: {first_line}"
        ) from last_failure

    def _forms(self) -> list[tuple[int, ...]]:
        """The values of `by_name` to try, from all matrices to all by name."""
        undecided = tuple(position for position, _ in self.schemas if position not in self.by_name)
        if not undecided:
            return [self.by_name]
        mixed = itertools.chain.from_iterable(
            itertools.combinations(undecided, count) for count in range(1, len(undecided))
        )
        choices = [(), *itertools.islice(mixed, MOST_MIXED_FORMS), undecided]
        return [self.by_name + choice for choice in choices]


@dataclass(frozen=True)
class Leaf:
    """One array in a tree of data, not yet read or checked.

    Attributes:
        name: Its path, as messages give it, such as `data['y']`.
        value: What the user gave: a number, a list, an array, or anything that slices like one.
        axis: The axis that holds the items of a batch, or None if all items share the array.
    """

    name: str
    value: Any
    axis: int | None

    def __reduce__(self) -> tuple[type["Leaf"], tuple[str, None, int | None]]:
        """Pickle without the value, which another process is sent in chunks."""
        return Leaf, (self.name, None, self.axis)


def take_apart(
    tree: DataTree, axes: object, name: str, axes_name: str
) -> tuple[Skeleton, list[Leaf]]:
    """Split `tree` into its skeleton and its arrays, each with its axis of items.

    `axes` is as `in_axes` of `jax.vmap`. Messages call the two arguments `name` and `axes_name`.
    """
    structure, leaves = _flatten(tree, axes, name, axes_name)
    constants = []
    arrays: list[Leaf] = []
    schemas = []
    for position, leaf in enumerate(leaves):
        if _is_constant(leaf):
            constants.append(Constant(position, type(leaf.value), leaf.value))
            continue
        encoded = encode_as_numbers(leaf.value, leaf.name, leaf.axis)
        if encoded is None:
            arrays.append(leaf)
        else:
            schemas.append((len(arrays), encoded.schema))
            arrays.append(replace(leaf, value=encoded.numbers))
    by_name = tuple(position for position, schema in schemas if not can_be_matrix(schema))
    return Skeleton(structure, tuple(constants), tuple(schemas), by_name), arrays


def _flatten(
    tree: DataTree, axes: object, name: str, axes_name: str
) -> tuple[PyTreeDef, list[Leaf]]:
    """The structure of `tree` and all its leaves, each with the axis of its branch."""
    axes_structure: Any  # JAX's annotations do not show the methods of a PyTreeDef
    branch_axes, axes_structure = jax.tree.flatten_with_path(
        axes, is_leaf=lambda axis: axis is None
    )
    tree = _fields_as_dict(tree)
    try:
        branches = axes_structure.flatten_up_to(dict(tree) if isinstance(axes, dict) else tree)
    except (TypeError, ValueError):
        found = f"the keys {listing(tree)}" if isinstance(tree, Mapping) else "another structure"
        raise InputError(
            f"{axes_name} is {axes!r}, but {name} has {found}. Give one axis for all, or an axis "
            "(None if it is shared) for each entry."
        ) from None

    leaves = []
    outlines = []
    for (branch_path, axis), branch in zip(branch_axes, branches, strict=True):
        if not _is_axis(axis):
            raise InputError(f"{axes_name} holds {axis!r}. An axis is an integer or None.")
        branch = jax.tree.map(_fields_as_dict, branch, is_leaf=_is_listed_array)
        values, branch_structure = jax.tree.flatten_with_path(branch, is_leaf=_is_listed_array)
        for path, value in values:
            leaves.append(Leaf(name + jax.tree_util.keystr(branch_path + path), value, axis))
        # With a zero for each leaf, JAX cannot take a list of numbers for a container.
        outlines.append(jax.tree.unflatten(branch_structure, [0] * len(values)))
    return jax.tree.structure(jax.tree.unflatten(axes_structure, outlines)), leaves


def _is_axis(value: object) -> bool:
    is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
    return value is None or is_integer


def _fields_as_dict(value: DataTree) -> DataTree:
    """Turn a structured array into a dict of its fields. Other values stay as they are."""
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return {name: _fields_as_dict(value[name]) for name in value.dtype.names}
    return value


def _is_constant(leaf: Leaf) -> bool:
    """Whether a leaf stays a Python value, which a function can use as a shape or in an `if`."""
    is_shared_integer = isinstance(leaf.value, int) and leaf.axis is None
    return is_shared_integer or isinstance(leaf.value, str) or callable(leaf.value)


def _is_listed_array(value: DataTree) -> bool:
    """Whether a list or tuple spells one array, and is not a container of different ones."""
    # The exact type counts, since a named tuple is always a container.
    if type(value) not in (list, tuple) or not value:
        return False
    if all(isinstance(item, numbers.Number | np.bool_) for item in value):
        # A tuple of Python's integers, such as a shape, stays a tuple of constants.
        return type(value) is list or not all(isinstance(item, int) for item in value)
    if type(value) is tuple:
        return False
    if all(hasattr(item, "dtype") for item in value):
        return len({(item.shape, item.dtype) for item in value}) == 1
    has_rows = all(_is_listed_array(item) for item in value)
    return has_rows and len({len(row) for row in value}) == 1


Entry = TypeVar("Entry")


def interleave(
    per_item: Sequence[bool], item: Sequence[Entry], shared: Sequence[Entry]
) -> list[Entry]:
    """Put one item's arrays and the shared ones back in the order of the data."""
    own_arrays = iter(item)
    shared_arrays = iter(shared)
    return [next(own_arrays if is_own else shared_arrays) for is_own in per_item]
