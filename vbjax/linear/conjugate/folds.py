"""Divide the scans into folds, each with its own whitening and confounds."""

import numbers
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from vbjax.core.matrices import as_semidefinite, multiply, whitener
from vbjax.errors import InputError
from vbjax.linear import design


class Fold(NamedTuple):
    """One fold of the scans.

    Attributes:
        label: What the user calls it.
        rows: Where its scans lie, once all are sorted by fold.
        whitening: The matrix or diagonal that whitens its noise, if that is needed.
        confounds: An orthonormal basis of its confounds, after the whitening.
        log_det: The log determinant of its noise covariance, in the space that the confounds leave.
    """

    label: Hashable
    rows: slice
    whitening: Float[np.ndarray, "own_scans ..."] | None
    confounds: Float[np.ndarray, "own_scans rank"]
    log_det: float

    @property
    def dof(self) -> int:
        """The number of its scans, less the rank of its confounds."""
        scans, rank = self.confounds.shape
        return scans - rank

    def whiten(self, columns: Float[np.ndarray, "scans columns"]) -> None:
        """Whiten the fold's rows of `columns`, in place."""
        if self.whitening is not None:
            columns[self.rows] = multiply(self.whitening, columns[self.rows])

    def remove_confounds(self, columns: Float[np.ndarray, "scans columns"]) -> None:
        """Project the confounds out of the fold's rows of whitened `columns`, in place."""
        if self.confounds.size:
            columns[self.rows] -= self.confounds @ (self.confounds.T @ columns[self.rows])


def make_folds(
    folds: int | ArrayLike, scans: int, V: ArrayLike | None, confounds: ArrayLike | None
) -> tuple[Int[np.ndarray, " scans"], list[Fold]]:
    """Return the order that sorts the scans by fold, and the folds.

    In that order each fold is a slice, so that its rows can be read without a copy.
    """
    labels, fold_of_scan = _read_labels(folds, scans)
    noise = None if V is None else as_semidefinite(V, "V", scans)
    C = _read_confounds(confounds, scans)
    made = []
    start = 0
    for i, label in enumerate(labels):
        members = np.flatnonzero(fold_of_scan == i)
        span = design.flat_basis(C[members]).columns
        whitening = None
        log_det = 0.0
        if noise is not None:
            own_noise = noise[members] if noise.ndim == 1 else noise[np.ix_(members, members)]
            whitening, whole_log_det = whitener(own_noise, f"V within fold {label!r}")
            whitened = design.flat_basis(multiply(whitening, span))
            # For orthonormal confounds C and their complement N, |NᵀVN| = |V| |CᵀV⁻¹C|.
            log_det = whole_log_det - 2 * whitened.log_volume
            span = whitened.columns
        stop = start + len(members)
        fold = Fold(label, slice(start, stop), whitening, span, log_det)
        if fold.dof <= 0:
            raise InputError(
                f"The confounds leave nothing of fold {label!r}. Use fewer folds or confounds."
            )
        made.append(fold)
        start = stop
    return np.argsort(fold_of_scan, kind="stable"), made


def _read_labels(
    folds: int | ArrayLike, scans: int
) -> tuple[list[Hashable], Int[np.ndarray, " scans"]]:
    """Return the folds' labels, and the number of each scan's fold."""
    if isinstance(folds, numbers.Integral):
        count = int(folds)
        if not 2 <= count <= scans:
            raise InputError(
                f"folds={count} is not possible with {scans} scans. Give 2 to {scans}."
            )
        return list(range(count)), np.arange(scans) * count // scans
    given = np.asarray(folds)
    # Only a missing label differs from itself. `isnan` would refuse labels of text.
    if given.shape != (scans,) or (given != given).any():
        raise InputError(
            f"folds has shape {given.shape} or a missing label. Give a count, or {scans} labels."
        )
    labels, fold_of_scan = np.unique(given, return_inverse=True)
    if len(labels) < 2:
        raise InputError("folds has a single label. Cross-validation needs at least two.")
    return labels.tolist(), fold_of_scan


def _read_confounds(
    confounds: ArrayLike | None, scans: int
) -> Float[np.ndarray, "scans confounds"]:
    if confounds is None:
        return np.zeros((scans, 0))
    C, _ = design.as_design(confounds, "confounds")
    if len(C) != scans:
        raise InputError(
            f"confounds has shape {C.shape}, but there are {scans} scans. Give a row for each."
        )
    return C
