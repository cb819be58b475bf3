"""A design matrix, and the orthonormal basis in which it is fitted."""

from typing import Any, NamedTuple

import numpy as np

from vbjax.batch.items import Source
from vbjax.core import runtime
from vbjax.core.data_tree import Leaf
from vbjax.core.validation import as_finite
from vbjax.errors import InputError

RANK_TOLERANCE = 1e-11
PRIOR_WIDTH = 2.5
"""The default prior's SD for a coefficient, in units of sd(y) / sd(column), as in rstanarm."""


class Basis(NamedTuple):
    """β = `to_beta` γ, where X β = `columns` γ, and `columns` are orthonormal.

    Under a prior, γ has the diagonal `precision`, and `unseen` is the root of the covariance
    that the data cannot inform. A flat prior has zero precision, and `log_volume` is then the
    log Jacobian of the map to β.
    """

    columns: np.ndarray
    to_beta: np.ndarray
    precision: np.ndarray
    unseen: np.ndarray
    log_volume: float


def as_design(X: Any, name: str = "X") -> tuple[np.ndarray, list[str] | None]:
    """A matrix, and its columns' names if it has any. A vector is one column."""
    if runtime.is_traced():
        raise InputError("Linear models do not run under jit, vmap or grad. Use vbjax.fit there.")
    matrix = np.array(as_finite(X, name))
    if matrix.ndim not in (1, 2):
        raise InputError(f"{name} has shape {matrix.shape}. Give a matrix of scans by regressors.")
    names = [str(column) for column in X.columns] if hasattr(X, "columns") else None
    return matrix if matrix.ndim == 2 else matrix[:, None], names


def as_voxels(Y: Any, X: np.ndarray) -> tuple[Source, bool]:
    """The columns of `Y` as items, and whether it was a single series."""
    array = Source.of(Leaf("Y", Y, 0)).array if np.ndim(Y) else np.asarray(Y)
    shape = tuple(array.shape)
    if len(shape) not in (1, 2) or shape[0] != len(X):
        hint = (
            "Transpose Y"
            if shape[1:] == (len(X),)
            else "Transpose X"
            if shape[:1] == X.shape[1:]
            else "Give each a row for each scan"
        )
        raise InputError(
            f"Y has shape {shape} and X has shape {X.shape}, but Y is scans by voxels and X is "
            f"scans by regressors. {hint}."
        )
    if array.dtype.kind == "c":
        raise InputError("Y is complex. Give its real and imaginary parts apart.")
    single = len(shape) == 1
    return Source("Y", array[:][:, None] if single else array, 1), single


def flat_basis(X: np.ndarray) -> Basis:
    """The basis under a flat prior. For deficient rank, β is the solution of least norm."""
    lengths = column_lengths(X)
    left, values, right = np.linalg.svd(X / lengths, full_matrices=len(X) < X.shape[1])
    rank = int(np.sum(values > RANK_TOLERANCE * values.max(initial=0)))
    to_beta = right[:rank].T / values[:rank] / lengths[:, None]
    log_volume = -np.log(values[:rank]).sum() - np.log(lengths).sum()
    if rank < X.shape[1]:
        null = np.where(np.abs(right[rank:]) > RANK_TOLERANCE, right[rank:], 0)
        null = np.linalg.qr(null.T / lengths[:, None])[0]
        to_beta -= null @ (null.T @ to_beta)
        log_volume = np.log(np.abs(np.diagonal(np.linalg.qr(to_beta, mode="r")))).sum()
    return Basis(left[:, :rank], to_beta, np.zeros(rank), to_beta[:, :0], float(log_volume))


def prior_basis(X: np.ndarray, root: np.ndarray) -> Basis:
    """The basis under a prior with the covariance `root` `root`ᵀ."""
    span = flat_basis(X @ root).columns
    left, values, right = np.linalg.svd(span.T @ X @ root)
    seen = len(values)
    return Basis(
        span @ left, root @ right[:seen].T / values, values**-2, root @ right[seen:].T, 0.0
    )


def default_prior(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The prior's mean for data of mean 1, and the root of its covariance for data of SD 1.

    Where the design can make a constant, the columns count as centred, and the constant gets its
    own width. So the prior depends on neither the units nor the offsets of data and regressors.
    """
    basis = flat_basis(X)
    level = basis.to_beta @ basis.columns.sum(0)
    sd = X.std(0)
    varies = sd > RANK_TOLERANCE * np.abs(X).max(0)
    root = np.eye(X.shape[1])[:, varies] / sd[varies]
    if np.allclose(X @ level, 1):
        root = np.column_stack([root - np.outer(level, X.mean(0) @ root), level])
    return level, PRIOR_WIDTH * root


def column_lengths(X: np.ndarray) -> np.ndarray:
    """The length of each column, 1 for an empty one."""
    lengths = np.linalg.norm(X, axis=0)
    return np.where(lengths > 0, lengths, 1)


def residual_dof(X: np.ndarray, rank: int) -> int:
    """The residual degrees of freedom, of which there must be some."""
    if rank >= len(X):
        raise InputError(
            f"X has shape {X.shape} and rank {rank}, which leaves no residual degrees of freedom "
            "for the noise. Use fewer regressors, or shrink them with vbjax.fit_hierarchy."
        )
    return len(X) - rank
