"""Keep the meaning of labels: of a text column between calls, and of rows between tables.

A function sees text as codes, which count the labels that are present. New data may hold other
labels, so a fit records its own with `categories`, and a prediction applies `with_categories`.
"""

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Shaped

from vbjax.core.data_tree import Leaf, Skeleton
from vbjax.core.frame_encoding import is_pandas
from vbjax.core.frames import Column, Schema
from vbjax.core.types import DataTree
from vbjax.errors import FitWarning

if TYPE_CHECKING:
    import pandas as pd


def categories(skeleton: Skeleton, leaves: Sequence[Leaf]) -> dict[str, list[str]]:
    """Return the labels of each text column in the order of their codes, by the column's path."""
    labels = {}
    for position, schema in skeleton.schemas:
        for path, column in _columns_with_paths(leaves[position], schema):
            if column.is_text:
                labels[path] = [str(level) for level in column.levels]
    return labels


def with_categories(
    skeleton: Skeleton, leaves: Sequence[Leaf], known: Mapping[str, Sequence[str]]
) -> tuple[Skeleton, list[Leaf]]:
    """Return the same data with the codes that the `known` labels had. New ones get the next."""
    new_leaves = list(leaves)
    new_schemas: list[tuple[int, Schema]] = []
    for position, schema in skeleton.schemas:
        leaf = leaves[position]
        numbers = np.array(leaf.value)  # a copy, since it is recoded in place
        columns = []
        for index, (path, column) in enumerate(_columns_with_paths(leaf, schema)):
            if column.is_text:
                codes = numbers if isinstance(schema, Column) else numbers[..., index]
                column = _recode_in_place(codes, column, known.get(path, ()))
            columns.append(column)
        new_leaves[position] = replace(leaf, value=numbers)
        new_schema = columns[0] if isinstance(schema, Column) else tuple(columns)
        new_schemas.append((position, new_schema))
    return replace(skeleton, schemas=tuple(new_schemas)), new_leaves


def _columns_with_paths(leaf: Leaf, schema: Schema) -> list[tuple[str, Column]]:
    """Each column of a leaf, after the path under which saved fits hold its labels."""
    if isinstance(schema, Column):
        return [(leaf.name, schema)]
    return [(f"{leaf.name}[{column.name!r}]", column) for column in schema]


def _recode_in_place(
    codes: Shaped[np.ndarray, "..."], column: Column, known: Sequence[str]
) -> Column:
    """Change `codes` so that the `known` labels come first, and return their new column."""
    # Known labels were stored as text. One that is present here gets its own type back.
    levels: dict[str, Hashable] = {label: label for label in known}
    levels |= {str(level): level for level in column.levels}
    code_of = {label: code for code, label in enumerate(levels)}
    new_codes = [code_of[str(level)] for level in column.levels]
    # A missing label has the code -1, which the last entry keeps.
    old_to_new = np.array([*new_codes, -1])
    codes[...] = old_to_new[codes.real.astype(int)]
    return replace(column, levels=tuple(levels.values()))


def warn_of_row_order(**trees: DataTree) -> None:
    """Warn if two pandas objects have the same row labels in different orders.

    The keywords name the trees. The warning points at the caller of the function that calls this.
    """
    earlier: list[tuple[str, pd.Index]] = []
    for path, rows in _row_labels(trees):
        for other_path, other_rows in earlier:
            same_labels = len(other_rows) == len(rows) and other_rows.isin(rows).all()
            if same_labels and not other_rows.equals(rows):
                warnings.warn(
                    f"{other_path} and {path} have the same row labels in different orders, but "
                    "rows are paired by position. Call sort_index() on both, or, if the "
                    "positions are right, reset_index(drop=True).",
                    FitWarning,
                    stacklevel=3,
                )
                return
        earlier.append((path, rows))


def _row_labels(trees: Mapping[str, DataTree]) -> Iterator[tuple[str, "pd.Index"]]:
    """The path and the row labels of each pandas object whose labels are unique."""
    for name, tree in trees.items():
        # A list of numbers can be long and holds no table, so it is not entered.
        for path, value in jax.tree.leaves_with_path(tree, is_leaf=_is_list_of_numbers):
            if is_pandas(value) and value.index.is_unique:
                yield name + jax.tree_util.keystr(path), value.index


def _is_list_of_numbers(value: object) -> bool:
    return isinstance(value, list) and bool(value) and isinstance(value[0], int | float)
