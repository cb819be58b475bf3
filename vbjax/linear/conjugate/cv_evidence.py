"""The cross-validated log model evidence of a GLM (Soch and Allefeld 2018)."""

import numbers
import warnings
from typing import Any, NamedTuple, Unpack

import numpy as np

from vbjax.batch.chunks import run_chunks
from vbjax.batch.kernels import array_kernel
from vbjax.batch.options import BatchOptions
from vbjax.core.matrices import as_semidefinite, multiply, whitener
from vbjax.core.validation import refuse_bad_series
from vbjax.errors import FitWarning, InputError, listing
from vbjax.linear import design


class Fold(NamedTuple):
    """Where a fold's scans lie, their whitener if they need one, and a basis of their confounds.

    `dof` is the number of scans less the confounds' rank, and `log_det` the log determinant of
    their covariance in the space that is left.
    """

    label: Any
    rows: slice
    white: np.ndarray | None
    confounds: np.ndarray
    dof: int
    log_det: float

    def clean(self, columns: np.ndarray) -> None:
        """Whiten the fold's rows of `columns`, and project out its confounds, in place."""
        if self.white is not None:
            columns[self.rows] = multiply(self.white, columns[self.rows])
        if self.confounds.size:
            columns[self.rows] -= self.confounds @ (self.confounds.T @ columns[self.rows])


def cv_log_evidence(
    Y: Any,
    X: Any,
    V: Any = None,
    *,
    folds: Any = 2,
    confounds: Any = None,
    **options: Unpack[BatchOptions],
) -> Any:
    """For each voxel, Σ over folds of ln p(fold | the other folds), from a non-informative prior.

    It needs no prior, and does not depend on the units of the regressors. A voxel whose data are
    constant or not finite gets NaN.

    Args:
        Y, X: As in `vbjax.fit_glm`.
        V: The noise covariance up to scale, or its diagonal. Folds count as independent, so what
            V says between two folds is not used.
        folds: A number of runs of consecutive scans, or a label for each scan.
        confounds: Scans by columns, projected out within each fold. Only evidences with the
            same confounds, folds and V can be compared.
        options: `chunk_size`, `threads` and `progress`, as in `vbjax.fit_batch`.
    """
    from scipy.special import gammaln

    X, names = design.as_design(X)
    source, single = design.as_voxels(Y, X)
    if single:
        refuse_bad_series(source.read(0, 1)[0], "Y")
    order, parts = _make_folds(folds, len(X), V, confounds)
    cleaned = X[order]
    for fold in parts:
        fold.clean(cleaned)
    cleaned *= np.abs(cleaned).max(0, initial=0) > 1e-9 * _whitened_size(X[order], parts)
    basis, total = design.flat_basis(cleaned), sum(fold.dof for fold in parts)
    trainings = [_train(fold, basis, total, cleaned, names) for fold in parts]
    U, shapes = basis.columns, np.array([total - fold.dof for fold in parts]) / 2
    constant = (
        sum(log_det - fold.log_det for fold, (_, log_det) in zip(parts, trainings, strict=True)) / 2
    )
    constant += np.sum(gammaln(total / 2) - gammaln(shapes)) - total * np.log(2 * np.pi) / 2

    def evidence(Y: np.ndarray) -> np.ndarray:
        r = Y.T[order]
        low, high = r.min(0), r.max(0)
        for fold in parts:
            fold.clean(r)
        # Around the fit to all folds, a training set's sums are minus those of the fold left out.
        r -= U @ (U.T @ r)
        squares = np.array([np.einsum("ij,ij->j", r[fold.rows], r[fold.rows]) for fold in parts])
        gains = [
            np.sum((gain @ r[fold.rows]) ** 2, 0)
            for fold, (gain, _) in zip(parts, trainings, strict=True)
        ]
        whole = squares.sum(0)
        found = (
            constant
            + shapes @ np.log((whole - squares - gains) / 2)
            - len(parts) * total / 2 * np.log(whole / 2)
        )
        noisy = (low < high) & (whole > 1e-28 * len(r) * np.maximum(low**2, high**2))
        return np.where(noisy & np.isfinite(found), found, np.nan)

    found = run_chunks(lambda: array_kernel(evidence, len(X)), [source], options)
    if single and np.isnan(found[0]):
        warnings.warn(
            "A training set fits Y exactly, so there is no evidence.", FitWarning, stacklevel=2
        )
    return found[0] if single else found


def _make_folds(folds: Any, scans: int, V: Any, confounds: Any) -> tuple[np.ndarray, list[Fold]]:
    """The order of scans in which each fold is consecutive, and the folds."""
    labels, which = _labels(folds, scans)
    V = None if V is None else as_semidefinite(V, "V", scans)
    C = design.as_design(np.zeros((scans, 0)) if confounds is None else confounds, "confounds")[0]
    if len(C) != scans:
        raise InputError(
            f"confounds has shape {C.shape}, but there are {scans} scans. Give a row for each."
        )
    made, start = [], 0
    for i, label in enumerate(labels):
        rows = np.flatnonzero(which == i)
        span, white, log_det = design.flat_basis(C[rows]).columns, None, 0.0
        if V is not None:
            white, log_det = whitener(V[np.ix_(*[rows] * V.ndim)], f"V within fold {label!r}")
            turned = design.flat_basis(multiply(white, span))
            span, log_det = turned.columns, log_det - 2 * turned.log_volume
        if span.shape[1] >= len(rows):
            raise InputError(
                f"The confounds leave nothing of fold {label!r}. Use fewer folds or confounds."
            )
        made.append(
            Fold(
                label,
                slice(start, start := start + len(rows)),
                white,
                span,
                len(rows) - span.shape[1],
                log_det,
            )
        )
    return np.argsort(which, kind="stable"), made


def _labels(folds: Any, scans: int) -> tuple[list[Any], np.ndarray]:
    if isinstance(folds, numbers.Integral):
        count = int(folds)
        if not 2 <= count <= scans:
            raise InputError(
                f"folds={count} is not possible with {scans} scans. Give 2 to {scans}."
            )
        return list(range(count)), np.arange(scans) * count // scans
    given = np.asarray(folds)
    if given.shape != (scans,) or (given != given).any():
        raise InputError(
            f"folds has shape {given.shape} or a missing label. Give a count, or {scans} labels."
        )
    labels, which = np.unique(given, return_inverse=True)
    if len(labels) < 2:
        raise InputError("folds has a single label. Cross-validation needs at least two.")
    return labels.tolist(), which


def _whitened_size(X: np.ndarray, folds: list[Fold]) -> np.ndarray:
    """Each column's size before the confounds go, by which to tell one that they absorb."""
    for fold in folds:
        fold._replace(confounds=np.empty(0)).clean(X)
    return np.abs(X).max(0, initial=0)


def _train(
    fold: Fold, basis: design.Basis, total: int, X: np.ndarray, names: list[str] | None
) -> tuple[np.ndarray, float]:
    """For the other folds: Λ^-½ Uᵀ on this fold's scans, and ln|Λ|, with Λ their precision."""
    own = basis.columns[fold.rows]
    if total - fold.dof <= own.shape[1]:
        raise InputError(
            f"Without fold {fold.label!r}, {total - fold.dof} scans are left for {own.shape[1]} "
            "regressors, and none for the noise. Choose other folds, or fewer regressors."
        )
    values, vectors = np.linalg.eigh(np.eye(own.shape[1]) - own.T @ own)
    if (lacking := values < 1e-10).any():
        shares = np.abs(basis.to_beta @ vectors[:, lacking]).max(1) * design.column_lengths(X)
        columns = [names[i] if names else i for i in np.flatnonzero(shares > 1e-4).tolist()]
        raise InputError(
            f"Without fold {fold.label!r}, the design lacks the regressor {listing(columns)}. "
            "Choose folds that each leave it some scans, or move it to confounds."
        )
    return (own @ vectors / np.sqrt(values)).T, float(np.log(values).sum())
