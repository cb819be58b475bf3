"""Contrasts of a linear model's coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vbjax.core.validation import as_finite
from vbjax.errors import InputError, listing, unknown_name
from vbjax.linear.contrasts.p_values import f_tail, t_tail
from vbjax.linear.contrasts.parser import ColumnNames, parse_contrast, shortened
from vbjax.linear.design import column_lengths, flat_basis

ALTERNATIVES = ("two-sided", "greater", "less")
LARGEST_WEIGHT = 1e100
"""Beyond this, or below its inverse, the squares that a test needs would leave float64."""


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """A t or F contrast at each voxel. All is NaN where the fit cannot be used.

    Attributes:
        kind: "t" or "F".
        effect, sd: The weighted sum of the coefficients, and its SD; for F, one for each row.
        stat: The statistic, with `rank` and `dof` degrees of freedom.
        p_value: For t, two-sided unless another `alternative` was asked for.
        z: The normal deviate with the same upper tail as `stat`.
    """

    kind: str
    effect: Any
    sd: Any
    stat: Any
    rank: int
    dof: Any
    p_value: Any
    z: Any
    _posterior_dof: Any = None

    def probability(self, threshold: Any = 0.0) -> Any:
        """The posterior probability that `effect` exceeds `threshold`."""
        from scipy.special import ndtr, stdtr

        with np.errstate(divide="ignore", invalid="ignore"):
            excess = (self.effect - np.asarray(threshold)) / self.sd
        return ndtr(excess) if self._posterior_dof is None else stdtr(self._posterior_dof, excess)


class Rows(NamedTuple):
    """A contrast's weights, and as many of its rows as are independent."""

    kind: str
    weights: np.ndarray
    independent: np.ndarray


def as_weights(given: Any, X: np.ndarray, names: Sequence[str] | None) -> Rows:
    """Read a contrast, and check that the design `X` can estimate it."""
    several = isinstance(given, list | tuple) and any(map(has_names, given))
    weights = _stacked(given, names) if several else _row(given, names)
    shown = shortened(
        repr(given)
        if several or isinstance(given, str | Mapping)
        else np.array2string(weights, threshold=30).replace("\n", "")
    )
    if weights.ndim not in (1, 2) or weights.shape[-1] != X.shape[1]:
        raise InputError(
            f"The contrast {shown} has shape {weights.shape}, but X has shape {X.shape}. "
            "Give one weight for each column."
        )
    kind, weights = "t" if weights.ndim == 1 else "F", np.atleast_2d(weights)
    if not weights.any():
        raise InputError(f"The contrast {shown} is zero. Give some column a weight.")
    sizes = np.abs(weights[weights.any(axis=1)]).max(axis=1)
    if sizes.max() > LARGEST_WEIGHT or sizes.min() < 1 / LARGEST_WEIGHT:
        raise InputError(f"The contrast {shown} has extreme weights. Scale them to about 1.")

    lengths = column_lengths(X)
    scaled, span = weights / lengths, _row_space(X / lengths)
    outside = np.abs(scaled - scaled @ span @ span.T) > 1e-7 * np.abs(scaled).max(1, keepdims=True)
    if outside.any():
        columns = [names[i] if names else i for i in np.flatnonzero(outside.any(0)).tolist()]
        raise InputError(
            f"The contrast {shown} cannot be estimated: the columns {listing(columns)} are empty "
            "or depend on one another. Remove one, or contrast only their differences."
        )
    chosen: list[int] = []
    for i in range(len(scaled)):
        chosen += [i] * (len(flat_basis(scaled[[*chosen, i]].T).precision) > len(chosen))
    return Rows(kind, weights, weights[chosen])


def has_names(given: Any) -> bool:
    """Whether a contrast names its columns: text, a mapping, or pandas with labels of text."""
    if isinstance(given, str | Mapping):
        return True
    return hasattr(given, "to_dict") and given.axes[-1].dtype.kind != "i"


def make_contrast(
    rows: Rows, beta: Any, cov: Any, dof: Any, usable: Any, alternative: str, **extra: Any
) -> Contrast:
    """The statistics, from β and the covariance of the independent rows' effects."""
    if alternative not in ALTERNATIVES:
        raise unknown_name("alternative", alternative, ALTERNATIVES)
    if rows.kind == "F" and alternative != "two-sided":
        raise InputError(
            "An F contrast has no direction. Drop alternative, or give a single vector."
        )
    beta = np.where(np.asarray(usable)[..., None], beta, np.nan)
    lengths = column_lengths(rows.independent)
    mix = np.linalg.lstsq((rows.independent / lengths).T, (rows.weights / lengths).T)[0].T
    effect, rank = beta @ rows.weights.T, len(rows.independent)
    with np.errstate(divide="ignore", invalid="ignore"):
        sd = np.sqrt(np.einsum("ia,...ab,ib->...i", mix, cov, mix)) + 0 * effect
        if rows.kind == "t":
            effect, sd = effect[..., 0], sd[..., 0]
            stat = effect / sd
            tail, z = t_tail(stat, dof)
            wrong_side = stat < 0 if alternative == "greater" else stat > 0
            p_value = (
                2 * tail if alternative == "two-sided" else np.where(wrong_side, 1 - tail, tail)
            )
        else:
            stat = _mahalanobis(beta @ rows.independent.T, cov) / rank
            p_value, z = f_tail(stat, rank, dof)
    numbers = {"effect": effect, "sd": sd, "stat": stat, "p_value": p_value, "z": z}
    numbers["dof"] = np.where(usable, dof, np.nan)
    return Contrast(kind=rows.kind, rank=rank, **{k: v[()] for k, v in numbers.items()}, **extra)


def _mahalanobis(effect: np.ndarray, cov: np.ndarray) -> np.ndarray:
    proper = np.linalg.slogdet(np.nan_to_num(cov))[0] > 0
    safe = np.where(proper[..., None, None], cov, np.eye(cov.shape[-1]))
    solved = np.linalg.solve(safe, np.nan_to_num(effect)[..., None])[..., 0]
    return np.where(proper, np.sum(effect * solved, axis=-1), np.nan)


def _row_space(X: np.ndarray) -> np.ndarray:
    return np.linalg.qr(X.T @ flat_basis(X).columns)[0]


def _stacked(given: Sequence[Any], names: Sequence[str] | None) -> np.ndarray:
    rows = [np.atleast_2d(_row(row, names)) for row in given]
    if len({row.shape[1:] for row in rows}) > 1:
        raise InputError("The contrast's rows differ in length. Give one weight for each column.")
    return np.vstack(rows)


def _row(given: Any, names: Sequence[str] | None) -> np.ndarray:
    is_frame = hasattr(given, "columns")
    if not has_names(given) or (is_frame and names is None):
        return as_finite(given, "The contrast")
    if names is None:
        raise InputError("The design has no column names. Give X as a data frame, or give weights.")
    if isinstance(given, str):
        rows = parse_contrast(given, names)
        return rows[0] if len(rows) == 1 else rows
    columns = ColumnNames(names)
    weights = np.zeros((len(given), len(names)) if is_frame else len(names))
    for name, value in given.items():
        weight = as_finite(value, f"The weight of {name!r}")
        if weight.shape != weights.shape[:-1]:
            raise InputError(f"The weight of {name!r} has shape {weight.shape}. Give one number.")
        weights[..., columns.place(str(name))] += weight
    return weights
