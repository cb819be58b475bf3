"""A user's tree of data, taken apart into its arrays and all the rest."""

import itertools
import numbers
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np

from vbjax.core.frames import Schema, can_be_plain, encode, view
from vbjax.errors import EnergyError, InputError, listing

Result = TypeVar("Result")


MOST_FORMS = 64
"""How many ways of reading several data frames, each as a matrix or by name, are tried."""


@dataclass(frozen=True)
class Skeleton:
    """A tree of data without its arrays: its structure, and its strings, flags and integers.

    Attributes:
        schemas: The positions of the arrays that stand for data frames or text, and their meaning.
        by_name: Those of them that are given with their names, and not as plain arrays.
    """

    structure: Any
    constants: tuple[tuple[int, type, Any], ...]
    schemas: tuple[tuple[int, Schema], ...] = ()
    by_name: tuple[int, ...] = ()

    def fill(self, arrays: Sequence[Any]) -> Any:
        """The tree, with `arrays` in their places."""
        leaves = list(arrays)
        for index, schema in self.schemas:
            leaves[index] = view(leaves[index], schema, index in self.by_name)
        for index, _, value in self.constants:
            leaves.insert(index, value)
        return self.structure.unflatten(leaves)

    def attempt(self, use: Callable[["Skeleton"], Result]) -> Result:
        """`use` of the first form of the data that it accepts.

        Only by running a function can one tell whether it takes a data frame as a matrix, or asks
        for its columns. Matrices come first.
        """
        if not self.schemas:
            return use(self)
        errors = []
        for by_name in self._forms():
            try:
                return use(replace(self, by_name=by_name))
            except Exception as error:
                errors.append(error)
        for failure in errors:
            if not _is_about_form(failure):
                raise failure
        raise EnergyError(
            'A data frame or text is used in a way that does not work here. Take columns as d["x"] '
            'or d.x, which are arrays, and a matrix as d[["a", "b"]] or d.to_numpy(). Of text, '
            'take d["group"].cat.codes or d["group"] == "label"; categories that are numbers '
            "arrive as those numbers. Do all else in pandas "
            f"beforehand. The error was: {str(errors[-1]).partition(chr(10))[0]}"
        ) from errors[-1]

    def _forms(self) -> list[tuple[int, ...]]:
        free = [index for index, _ in self.schemas if index not in self.by_name]
        mixed = (some for n in range(1, len(free)) for some in itertools.combinations(free, n))
        choices = [(), *itertools.islice(mixed, MOST_FORMS), tuple(free)]
        return [self.by_name + choice for choice in dict.fromkeys(choices)]


def _is_about_form(error: Exception) -> bool:
    """Whether an error only says that a matrix has no names, or that a frame is no array."""
    signs = (
        "NamedColumns|TextColumn|string index|non-tuple sequence|only integers, slices"
        "|Triggering __jax_array__|(Tracer|ndarray|ShapedArray).* has no attribute"
    )
    return bool(re.search(signs, str(error)))


@dataclass(frozen=True)
class Leaf:
    """One array in a tree of data, not yet read. `axis` holds the items, None if it is shared."""

    name: str
    value: Any
    axis: Any

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process needs to know where the array belongs, but is sent it in chunks."""
        return Leaf, (self.name, None, self.axis)


def take_apart(tree: Any, axes: Any, name: str, axes_name: str) -> tuple[Skeleton, list[Leaf]]:
    """Find the arrays in `tree`, and the axis of each. `axes` is as `in_axes` of `jax.vmap`."""
    prefix: Any
    structure: Any
    paths, prefix = jax.tree.flatten_with_path(axes, is_leaf=lambda axis: axis is None)
    tree = _by_field(tree)
    try:
        branches = prefix.flatten_up_to(dict(tree) if isinstance(axes, dict) else tree)
    except (TypeError, ValueError):
        has = f"the keys {listing(tree)}" if isinstance(tree, Mapping) else "another structure"
        raise InputError(
            f"{axes_name} is {axes!r}, but {name} has {has}. Give one axis for all, or an axis "
            "(None if it is shared) for each entry."
        ) from None
    found: list[Leaf] = []
    outlines = []
    for (path, axis), branch in zip(paths, branches, strict=True):
        if axis is not None and (isinstance(axis, bool) or not isinstance(axis, int | np.integer)):
            raise InputError(f"{axes_name} holds {axis!r}. An axis is an integer or None.")
        branch = jax.tree.map(_by_field, branch, is_leaf=_is_listed_array)
        leaves, structure = jax.tree.flatten_with_path(branch, is_leaf=_is_listed_array)
        found += [Leaf(name + jax.tree_util.keystr(path + p), value, axis) for p, value in leaves]
        outlines.append(structure.unflatten([0] * len(leaves)))
    constants = tuple((i, type(x.value), x.value) for i, x in enumerate(found) if _is_constant(x))
    arrays = [leaf for leaf in found if not _is_constant(leaf)]
    schemas = []
    for index, leaf in enumerate(arrays):
        value, schema = encode(leaf.value, leaf.name, leaf.axis)
        if schema is not None:
            arrays[index] = replace(leaf, value=value)
            schemas.append((index, schema))
    by_name = tuple(index for index, schema in schemas if not can_be_plain(schema))
    outline = jax.tree.structure(prefix.unflatten(outlines))
    return Skeleton(outline, constants, tuple(schemas), by_name), arrays


def _by_field(value: Any) -> Any:
    """A structured array as a dict of its fields."""
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return {name: _by_field(value[name]) for name in value.dtype.names}
    return value


def _is_constant(leaf: Leaf) -> bool:
    fixed = isinstance(leaf.value, int) and leaf.axis is None
    return fixed or isinstance(leaf.value, str) or callable(leaf.value)


def _is_listed_array(value: Any) -> bool:
    """Whether a list or tuple spells one array, and is not a container of different ones."""
    if type(value) not in (list, tuple) or not value:
        return False
    if all(isinstance(item, numbers.Number | np.bool_) for item in value):
        return type(value) is list or any(not isinstance(item, int) for item in value)
    if type(value) is tuple:
        return False
    if all(hasattr(item, "dtype") for item in value):
        return len({(item.shape, item.dtype) for item in value}) == 1
    return all(_is_listed_array(item) for item in value) and len(set(map(len, value))) == 1
