"""Users' covariance and precision matrices, checked once. A vector stands for a diagonal."""

from typing import Any

import numpy as np

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.validation import as_finite
from vbjax.errors import InputError

ROUNDING = 1e-6
"""The relative error that a matrix may carry, such as from float32 or a text file."""


def as_semidefinite(value: Any, name: str, size: int | None = None) -> Any:
    """A symmetric positive semi-definite matrix, or its diagonal if it has nothing else."""
    matrix = as_finite(value, name)
    size = (matrix.shape or (1,))[0] if size is None else size
    if matrix.shape not in ((size,), (size, size)):
        raise InputError(
            f"{name} has shape {matrix.shape}, where {(size, size)} is needed, or {(size,)} for a "
            "diagonal."
        )
    if is_tracer(matrix):
        return matrix
    diagonal = matrix if matrix.ndim == 1 else np.diagonal(matrix)
    semidefinite = bool((diagonal >= 0).all())
    if matrix.ndim == 1 or np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        matrix = diagonal.copy()
    else:
        unit = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(matrix).max()))
        scaled = matrix / unit[:, None] / unit
        if np.abs(scaled - scaled.T).max() > ROUNDING:
            raise InputError(f"{name} is not symmetric. Check it, or give (Q + Q.T) / 2.")
        values = np.linalg.eigvalsh(scaled)
        semidefinite, matrix = (
            semidefinite and values[0] > -ROUNDING * values[-1],
            (matrix + matrix.T) / 2,
        )
    if not semidefinite:
        raise InputError(
            f"{name} is not positive semi-definite: it gives some direction a negative variance. "
            "Check it, or add a multiple of the identity."
        )
    return matrix


def as_components(values: Any, name: str, size: int | None = None) -> list[Any]:
    """A list of components. An array of one or two axes is a single one."""
    if not isinstance(values, list | tuple):
        values = list(values) if np.ndim(values) == 3 else [values]
    components: list[Any] = []
    for i, value in enumerate(values):
        components.append(as_semidefinite(value, f"{name}[{i}]", size))
        size = len(components[0])
        if not is_tracer(components[-1]) and not components[-1].any():
            raise InputError(f"{name}[{i}] is zero everywhere. Remove it.")
    return components


def dense(matrix: Any) -> Any:
    """The full form of a matrix that may be given by its diagonal."""
    return namespace(matrix).diag(matrix) if matrix.ndim == 1 else matrix


def diagonal_of(matrix: Any) -> Any:
    """The diagonal of a matrix that may be given by it."""
    return matrix if matrix.ndim == 1 else matrix.diagonal()


def stacked(components: list[Any]) -> Any:
    """Components along a first axis: as diagonals if all are, else in full."""
    diagonal = all(component.ndim == 1 for component in components)
    return namespace(components).stack([c if diagonal else dense(c) for c in components])


def multiply(matrix: Any, columns: Any) -> Any:
    """The product with `columns` of a matrix that may be given by its diagonal."""
    return matrix[:, None] * columns if matrix.ndim == 1 else matrix @ columns


def factor(matrix: np.ndarray) -> np.ndarray:
    """R with R Rᵀ = `matrix`, and as many columns as its rank."""
    sd = np.sqrt(diagonal_of(matrix))
    free = np.flatnonzero(sd)
    if matrix.ndim == 1 or not free.size:
        return sd[:, None] * (np.arange(len(sd))[:, None] == free)
    values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)] / sd[free, None] / sd[free])
    kept = values > len(values) * np.finfo(float).eps * values[-1]
    root = np.zeros((len(sd), kept.sum()))
    root[free] = sd[free, None] * vectors[:, kept] * np.sqrt(values[kept])
    return root


def whitener(matrix: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """W with W `matrix` Wᵀ = I, a diagonal for a diagonal, and the log determinant of `matrix`."""
    try:
        root = np.sqrt(matrix) if matrix.ndim == 1 else np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        root = np.zeros(len(matrix))
    if not (diagonal_of(root) ** 2 > 1e-13 * diagonal_of(matrix)).all():
        raise InputError(
            f"{name} is singular: some combination of the data would have no noise. "
            "Add the identity, or a multiple of it."
        )
    inverse = 1 / root if root.ndim == 1 else np.linalg.inv(root)
    return inverse, 2 * float(np.log(diagonal_of(root)).sum())
