"""The names of regions and conditions, and the matching of a user's columns to them.

Each function takes the `kind` of name, such as "region", for its messages.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

import numpy as np
from jaxtyping import Float

from vbjax.core.validation import as_float
from vbjax.errors import InputError, listing, unknown_name

Value = TypeVar("Value")


def as_names(names: Iterable[object] | None, kind: str) -> list[str] | None:
    """Return one name or several as a list of distinct names, or None if none are given."""
    if names is None:
        return None
    if isinstance(names, str):
        names = [names]
    listed = [str(name) for name in names]
    if len(set(listed)) < len(listed):
        raise InputError(f"The {kind}s {listing(listed)} repeat a name. Give each its own.")
    return listed


def numbered(kind: str, count: int) -> list[str]:
    """Return names such as "region1" and "region2", for things that the user has not named."""
    return [f"{kind}{number}" for number in range(1, count + 1)]


def in_order(by_name: Mapping[str, Value], names: Sequence[str], kind: str) -> list[Value]:
    """Return the values of `by_name` in the order of `names`, which must be its keys."""
    for name in by_name:
        if name not in names:
            raise InputError(f"{unknown_name(kind, name, names)} Rename it, or leave it out.")
    missing = [name for name in names if name not in by_name]
    if missing:
        raise InputError(f"Nothing is given for the {kind} {listing(missing)}. Add it.")
    return [by_name[name] for name in names]


def named_columns(
    table: object, names: list[str] | None, kind: str, argument: str
) -> tuple[Float[np.ndarray, "rows columns"], list[str] | None]:
    """Return `table` as a matrix, with the names of its columns if they are known.

    A data frame's columns are put in the order of `names`. Without `names`, it gives its own.
    Messages call the table `argument`.
    """
    values = as_float(table, argument)
    if values.ndim not in (1, 2):
        raise InputError(f"{argument} has shape {values.shape}. Give it a column for each {kind}.")
    matrix = values.reshape(len(values), -1)

    # A data frame that was made from a bare array has numbers for its columns, which name nothing.
    header = getattr(table, "columns", None)
    if header is None or not all(isinstance(name, str) for name in header):
        return matrix, names
    own_names = as_names(header, kind) or []
    names = names or own_names
    columns = in_order(dict(zip(own_names, matrix.T, strict=True)), names, kind)
    return np.column_stack(columns), names
