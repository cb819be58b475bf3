"""Read a user's contrast as rows of weights, and check that the design can estimate it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from vbjax.core.validation import as_finite
from vbjax.errors import InputError, listing
from vbjax.linear.contrasts.column_names import ColumnNames, shortened
from vbjax.linear.contrasts.parser import parse_contrast
from vbjax.linear.design import column_labels, column_lengths, flat_basis

LARGEST_WEIGHT = 1e100
"""Beyond this, or below its inverse, the squares that a test needs would leave float64."""

GivenRows: TypeAlias = str | Mapping[str, float] | ArrayLike
"""Text, weights by name, or a weight for each column. pandas objects count as arrays here."""

GivenContrast: TypeAlias = GivenRows | Sequence[GivenRows]
"""A contrast as a user gives it. The entries of a list are the rows of an F contrast."""


class ContrastRows(NamedTuple):
    """A checked contrast.

    Attributes:
        kind: "t" or "F".
        weights: Its rows. A t contrast has one.
        independent: Those rows that do not follow from the rows above them.
    """

    kind: str
    weights: Float[np.ndarray, "rows regressors"]
    independent: Float[np.ndarray, "rank regressors"]


def as_weights(
    given: object, X: Float[np.ndarray, "scans regressors"], names: Sequence[str] | None
) -> ContrastRows:
    """Read a contrast, and check that the design `X`, with these column `names`, can estimate it.

    A vector is a t contrast. A matrix is an F contrast, even if it has one row.
    """
    weights, shown = _read_contrast(given, names)
    if weights.ndim not in (1, 2) or weights.shape[-1] != X.shape[1]:
        raise InputError(
            f"The contrast {shown} has shape {weights.shape}, but X has shape {X.shape}. "
            "Give one weight for each column."
        )
    kind = "t" if weights.ndim == 1 else "F"
    weights = np.atleast_2d(weights)
    if not weights.any():
        raise InputError(f"The contrast {shown} is zero. Give some column a weight.")
    nonzero_rows = weights[weights.any(axis=1)]
    sizes = np.abs(nonzero_rows).max(axis=1)
    if sizes.max() > LARGEST_WEIGHT or sizes.min() < 1 / LARGEST_WEIGHT:
        raise InputError(f"The contrast {shown} has extreme weights. Scale them to about 1.")

    # A contrast can be estimated if it lies in the span of the design's rows. With columns of unit
    # length, that test does not depend on the regressors' units.
    lengths = column_lengths(X)
    scaled = weights / lengths
    span = _row_space(X / lengths)
    remainder = scaled - scaled @ span @ span.T
    is_outside = np.abs(remainder) > 1e-7 * np.abs(scaled).max(axis=1, keepdims=True)
    if is_outside.any():
        columns = column_labels(is_outside.any(axis=0), names)
        raise InputError(
            f"The contrast {shown} cannot be estimated: the columns {listing(columns)} are empty "
            "or depend on one another. Remove one, or contrast only their differences."
        )
    return ContrastRows(kind, weights, independent=weights[_independent_rows(scaled)])


def has_names(given: object) -> bool:
    """Return whether a contrast names its columns: text, a mapping, or pandas with text labels."""
    if isinstance(given, str | Mapping):
        return True
    # pandas is known by its attributes, so that it need not be imported.
    if hasattr(given, "to_dict") and hasattr(given, "axes"):
        column_index = given.axes[-1]
        return column_index.dtype.kind != "i"
    return False


def _read_contrast(
    given: object, names: Sequence[str] | None
) -> tuple[Float[np.ndarray, "..."], str]:
    """Return the weights in any shape, and the text by which messages show the contrast."""
    if isinstance(given, list | tuple) and any(has_names(entry) for entry in given):
        rows = [np.atleast_2d(_read_rows(entry, names)) for entry in given]
        if len({row.shape[1:] for row in rows}) > 1:
            raise InputError(
                "The contrast's rows differ in length. Give one weight for each column."
            )
        return np.vstack(rows), shortened(repr(given))
    weights = _read_rows(given, names)
    if isinstance(given, str | Mapping):
        return weights, shortened(repr(given))
    return weights, shortened(np.array2string(weights, threshold=30).replace("\n", ""))


def _read_rows(given: object, names: Sequence[str] | None) -> Float[np.ndarray, "..."]:
    """Return the weights that one text, mapping, pandas object or array gives."""
    is_frame = hasattr(given, "columns")
    # If the design has no names, a data frame's columns count by their order.
    if not has_names(given) or (is_frame and names is None):
        return as_finite(given, "The contrast")
    if names is None:
        raise InputError("The design has no column names. Give X as a data frame, or give weights.")
    if isinstance(given, str):
        rows = parse_contrast(given, names)
        return rows[0] if len(rows) == 1 else rows
    return _read_named(given, names)


def _read_named(given: Any, names: Sequence[str]) -> Float[np.ndarray, "*rows regressors"]:
    """Return one row of weights for a mapping or a series, or several for a data frame."""
    rows_shape = (len(given),) if hasattr(given, "columns") else ()
    columns = ColumnNames(names)
    weights = np.zeros((*rows_shape, len(names)))
    for name, value in given.items():
        weight = as_finite(value, f"The weight of {name!r}")
        if weight.shape != rows_shape:
            raise InputError(f"The weight of {name!r} has shape {weight.shape}. Give one number.")
        weights[..., columns.index(str(name))] += weight
    return weights


def _row_space(X: Float[np.ndarray, "scans regressors"]) -> Float[np.ndarray, "regressors rank"]:
    """Return an orthonormal basis of the span of the rows."""
    return np.linalg.qr(X.T @ flat_basis(X).columns).Q


def _independent_rows(rows: Float[np.ndarray, "rows regressors"]) -> list[int]:
    """Return the numbers of the rows that do not follow from those above them."""
    chosen: list[int] = []
    for i in range(len(rows)):
        with_this = [*chosen, i]
        if flat_basis(rows[with_this].T).rank == len(with_this):
            chosen = with_this
    return chosen
