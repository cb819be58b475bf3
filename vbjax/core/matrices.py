"""Check users' covariance and precision matrices, and work with them afterwards.

Throughout, a vector stands for the diagonal matrix that holds it, which saves memory and time. So
the shape "n ..." means (n,) or (n, n).
"""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.types import AnyArray, ArrayT, HostArray
from vbjax.core.validation import as_finite
from vbjax.errors import InputError

ROUNDING = 1e-6
"""The relative error that a matrix may carry, such as from float32 or a text file."""
LEAST_OWN_VARIANCE = 1e-13
"""A matrix is singular if the entries before one leave less than this share of its variance."""


def as_semidefinite(value: object, name: str, size: int | None = None) -> Float[HostArray, "n ..."]:
    """Return a symmetric positive semi-definite matrix, or its diagonal if it has nothing else.

    `size` is the number of rows that it must have. Of a traced matrix only the shape is checked.
    """
    matrix = as_finite(value, name)
    if size is None:
        size = len(matrix) if matrix.ndim else 1
    if matrix.shape not in ((size,), (size, size)):
        raise InputError(
            f"{name} has shape {matrix.shape}, where {(size, size)} is needed, or {(size,)} for a "
            "diagonal."
        )
    if is_tracer(matrix):
        return matrix

    diagonal = diagonal_of(matrix)
    has_negative_variance = (diagonal < 0).any()
    if matrix.ndim == 1 or np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        if has_negative_variance:
            raise _indefinite_error(name)
        return diagonal.copy()

    # With a unit diagonal, one tolerance serves entries of any units.
    scale = np.sqrt(np.where(diagonal > 0, diagonal, np.abs(matrix).max()))
    scaled = matrix / scale[:, None] / scale
    if np.abs(scaled - scaled.T).max() > ROUNDING:
        raise InputError(f"{name} is not symmetric. Check it, or give (Q + Q.T) / 2.")
    eigenvalues = np.linalg.eigvalsh(scaled)
    is_semidefinite = eigenvalues.min() > -ROUNDING * eigenvalues.max()
    if has_negative_variance or not is_semidefinite:
        raise _indefinite_error(name)
    return (matrix + matrix.T) / 2


def _indefinite_error(name: str) -> InputError:
    return InputError(
        f"{name} is not positive semi-definite: it gives some direction a negative variance. "
        "Check it, or add a multiple of the identity."
    )


def as_components(
    values: Any, name: str, size: int | None = None
) -> list[Float[HostArray, "n ..."]]:
    """Return a list of semi-definite matrices of one size, none of which is zero.

    `values` is a list of them or an array of three axes. An array of fewer axes is a single one.
    """
    is_several = isinstance(values, list | tuple) or np.ndim(values) == 3
    components = []
    for index, value in enumerate(values if is_several else [values]):
        component = as_semidefinite(value, f"{name}[{index}]", size)
        if not is_tracer(component) and not component.any():
            raise InputError(f"{name}[{index}] is zero everywhere. Remove it.")
        components.append(component)
        size = len(component)
    return components


def dense(matrix: Float[ArrayT, "n ..."]) -> Float[ArrayT, "n columns"]:
    """Return the full form of a matrix that may be given by its diagonal."""
    return namespace(matrix).diag(matrix) if matrix.ndim == 1 else matrix


def diagonal_of(matrix: Float[ArrayT, "n ..."]) -> Float[ArrayT, " n"]:
    """Return the diagonal of a matrix that may be given by it."""
    return matrix if matrix.ndim == 1 else matrix.diagonal()


def stacked(components: Sequence[Float[ArrayT, "n ..."]]) -> Float[ArrayT, "components n ..."]:
    """Stack components on a first axis: as diagonals if all are, and otherwise in full."""
    if any(component.ndim != 1 for component in components):
        components = [dense(component) for component in components]
    return namespace(components).stack(components)


@overload
def multiply(matrix: np.ndarray, columns: ArrayT) -> ArrayT: ...
@overload
def multiply(matrix: Array, columns: AnyArray) -> Array: ...
@overload
def multiply(matrix: AnyArray, columns: AnyArray) -> AnyArray: ...
def multiply(
    matrix: Float[AnyArray, "m ..."], columns: Float[AnyArray, "n k"]
) -> Float[AnyArray, "m k"]:
    """Return `matrix @ columns` for a matrix that may be given by its diagonal."""
    return matrix[:, None] * columns if matrix.ndim == 1 else matrix @ columns


def low_rank_root(matrix: Float[HostArray, "n ..."]) -> Float[np.ndarray, "n rank"]:
    """Return R with R Rᵀ = `matrix`, and with as many columns as its rank."""
    sd = np.sqrt(diagonal_of(matrix))
    free = np.flatnonzero(sd)
    if matrix.ndim == 1 or not free.size:
        root = np.zeros((len(sd), len(free)), sd.dtype)
        root[free, np.arange(len(free))] = sd[free]
        return root

    # The rank is that of the correlations, so that it does not depend on the entries' units.
    correlation = matrix[np.ix_(free, free)] / sd[free, None] / sd[free]
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    rounding = len(eigenvalues) * np.finfo(float).eps * eigenvalues.max()
    kept = eigenvalues > rounding
    root = np.zeros((len(sd), kept.sum()))
    root[free] = sd[free, None] * eigenvectors[:, kept] * np.sqrt(eigenvalues[kept])
    return root


def whitener(
    matrix: Float[HostArray, "n ..."], name: str
) -> tuple[Float[np.ndarray, "n ..."], float]:
    """Return W with W `matrix` Wᵀ = I, and the log determinant of `matrix`.

    For a diagonal, W is a diagonal too. A singular matrix raises an `InputError` about `name`.
    """
    try:
        root = np.sqrt(matrix) if matrix.ndim == 1 else np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise _singular_error(name) from None
    root_diagonal = diagonal_of(root)
    # Rounding can let a singular matrix through the factorisation.
    if not (root_diagonal**2 > LEAST_OWN_VARIANCE * diagonal_of(matrix)).all():
        raise _singular_error(name)
    inverse = 1 / root if root.ndim == 1 else np.linalg.inv(root)
    log_det = 2 * float(np.log(root_diagonal).sum())
    return inverse, log_det


def _singular_error(name: str) -> InputError:
    return InputError(
        f"{name} is singular: some combination of the data would have no noise. "
        "Add the identity, or a multiple of it."
    )
