"""Keep the meaning of labels: of a text column between calls, and of rows between tables."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vbjax.core.data_tree import Leaf, Skeleton
from vbjax.core.frames import Column, Schema
from vbjax.errors import FitWarning


def categories(skeleton: Skeleton, leaves: Sequence[Leaf]) -> dict[str, list[str]]:
    """The labels of each text column, in the order of their codes."""
    return {
        key: [str(level) for level in column.levels]
        for index, schema in skeleton.schemas
        for key, _, column in _text_columns(leaves[index], schema)
    }


def with_categories(
    skeleton: Skeleton, leaves: Sequence[Leaf], known: Mapping[str, Sequence[str]]
) -> tuple[Skeleton, list[Leaf]]:
    """The same data, with the codes that the `known` labels had. New labels get the next codes."""
    leaves = list(leaves)
    schemas: list[tuple[int, Schema]] = []
    for index, schema in skeleton.schemas:
        columns = [schema] if isinstance(schema, Column) else list(schema)
        numbers = np.array(leaves[index].value)
        for key, place, column in _text_columns(leaves[index], schema):
            levels: dict[str, Any] = {label: label for label in known.get(key, ())}
            levels |= {str(level): level for level in column.levels}
            code_of = {label: code for code, label in enumerate(levels)}
            # A missing label has the code -1, which the last entry keeps.
            new_codes = np.array([*(code_of[str(level)] for level in column.levels), -1])
            codes = numbers if isinstance(schema, Column) else numbers[..., place]
            codes[...] = new_codes[codes.real.astype(int)]
            columns[place] = replace(column, levels=tuple(levels.values()))
        leaves[index] = replace(leaves[index], value=numbers)
        schemas.append((index, columns[0] if isinstance(schema, Column) else tuple(columns)))
    return replace(skeleton, schemas=tuple(schemas)), leaves


def _text_columns(leaf: Leaf, schema: Schema) -> Iterator[tuple[str, int, Column]]:
    if isinstance(schema, Column):
        yield leaf.name, 0, schema
        return
    for place, column in enumerate(schema):
        if column.kind == "O":
            yield f"{leaf.name}[{column.name!r}]", place, column


def warn_of_row_order(**trees: Any) -> None:
    """Warn if two pandas objects have the same row labels in different orders."""
    seen: list[tuple[str, Any]] = []
    for name, tree in trees.items():
        for path, value in jax.tree.leaves_with_path(tree, is_leaf=_is_numbers):
            if not hasattr(value, "iloc") or not value.index.is_unique:
                continue
            here = name + jax.tree_util.keystr(path)
            for other, index in seen:
                same_labels = len(index) == len(value) and index.isin(value.index).all()
                if same_labels and not index.equals(value.index):
                    warnings.warn(
                        f"{other} and {here} have the same row labels in different orders, but "
                        "rows are paired by position. Call sort_index() on both, or, if the "
                        "positions are right, reset_index(drop=True).",
                        FitWarning,
                        stacklevel=3,
                    )
                    return
            seen.append((here, value.index))


def _is_numbers(value: Any) -> bool:
    """A list of numbers can be long, and holds no table."""
    return isinstance(value, list) and bool(value) and isinstance(value[0], int | float)
