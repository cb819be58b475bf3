"""Read the variables of a MATLAB file, and the table in one such as SPM's multiple regressors.

A `place` says where a value came from, as in "design.mat: names". It starts the error's message.
"""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float, Shaped

from vbjax.errors import InputError, listing
from vbjax.files.atomic import PathLike
from vbjax.files.text import first_bytes

MatlabValue: TypeAlias = Shaped[np.ndarray, "..."]
"""A value as SciPy reads it: an array of numbers, of text, of structs or, for cells, of objects."""


def is_matlab(path: PathLike) -> bool:
    """Tell whether a file is MATLAB's. Its name does not tell, since FSL's .mat files are text."""
    start = first_bytes(path)
    return start.startswith(b"MATLAB ") and b"MAT-file" in start


def read_variables(path: PathLike) -> dict[str, MatlabValue]:
    """Read a file's variables by name."""
    from scipy.io import loadmat

    if first_bytes(path).startswith(b"MATLAB 7.3"):
        raise InputError(
            f"{path} is a MATLAB v7.3 file, which is HDF5. Save it again with save(..., '-v7')."
        )
    try:
        loaded = loadmat(path, appendmat=False)
    except Exception as error:
        # SciPy has no one error for a damaged file.
        raise InputError(f"{path} is a damaged MATLAB file. Save or copy it again.") from error
    # SciPy adds entries of its own, such as __header__.
    return {name: np.asarray(value) for name, value in loaded.items() if not name.startswith("__")}


def as_cells(value: MatlabValue) -> list[MatlabValue]:
    """Return the cells of a cell array. Anything else counts as one cell."""
    if value.dtype != object:
        return [value]
    # MATLAB counts down the columns.
    return [np.asarray(cell) for cell in value.ravel(order="F")]


def as_names(value: MatlabValue, place: str) -> list[str]:
    """Return the names in a cell array, or in the rows of a character array."""
    # A cell array has axes. An object without any wraps something else, such as a sparse matrix.
    if value.dtype == object and value.ndim > 0:
        names = []
        for cell in as_cells(value):
            # An empty cell keeps its place, so that the later names stay with their data.
            names += as_names(cell, place) or [""]
        return names
    if value.size and value.dtype.kind != "U":
        raise InputError(f"{place} is not text. Write a cell array of names, as in {{'a', 'b'}}.")
    # The rows of a character array are padded with spaces.
    return [str(name).strip() for name in value.ravel()]


def as_vector(value: MatlabValue, place: str) -> Float[np.ndarray, " n"]:
    """Return the numbers of a row or a column."""
    if not value.size:
        return np.zeros(0)
    is_row_or_column = value.size == max(value.shape, default=1)
    if not _is_real(value) or not is_row_or_column:
        raise InputError(f"{place} is not a vector of numbers. Write one row or one column.")
    return value.ravel().astype(float)


def read_matrix(path: PathLike) -> tuple[list[str] | None, Float[np.ndarray, "rows columns"]]:
    """Return the names of the columns, or None, and the matrix `R` or else the only matrix."""
    variables = read_variables(path)
    if "onsets" in variables:
        raise InputError(f"{path} holds SPM's conditions, not a table. Give it as events.")
    name = _matrix_name(path, variables)
    matrix = variables[name].astype(float)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"{path}: {name} has the shape {matrix.shape}. Give rows and columns.")
    if "names" not in variables:
        return None, matrix
    header = as_names(variables["names"], f"{path}: names")
    _, columns = matrix.shape
    if len(header) != columns:
        raise InputError(
            f"{path} has {len(header)} names for the {columns} columns of {name}. Give one "
            "for each."
        )
    return header, matrix


def _matrix_name(path: PathLike, variables: dict[str, MatlabValue]) -> str:
    """Return the name of the variable that holds the table."""
    candidates = [name for name, value in variables.items() if _is_real(value)]
    # SPM's multiple-regressors file calls its matrix R.
    if "R" in candidates:
        return "R"
    if len(candidates) != 1:
        raise InputError(
            f"{path} is a MATLAB file with {listing(variables) or 'nothing'} in it. Save one "
            "matrix of numbers, or name the one to use R."
        )
    return candidates[0]


def _is_real(value: MatlabValue) -> bool:
    """Tell whether a value holds booleans, integers or floats."""
    return value.dtype.kind in "biuf"
