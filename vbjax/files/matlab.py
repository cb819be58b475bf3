"""Variables of MATLAB files, and the table in one such as SPM's multiple regressors."""

import numpy as np

from vbjax.errors import InputError, listing
from vbjax.files.atomic import PathLike
from vbjax.files.text import first_bytes


def is_matlab(path: PathLike) -> bool:
    """Whether a file is MATLAB's. The name does not tell, since FSL's .mat files are text."""
    start = first_bytes(path)
    return start.startswith(b"MATLAB ") and b"MAT-file" in start


def read_variables(path: PathLike) -> dict[str, np.ndarray]:
    """A file's variables by name."""
    from scipy.io import loadmat

    if first_bytes(path).startswith(b"MATLAB 7.3"):
        raise InputError(
            f"{path} is a MATLAB v7.3 file, which is HDF5. Save it again with save(..., '-v7')."
        )
    try:
        found = loadmat(path, appendmat=False)
    except Exception as error:  # SciPy has no one error for a damaged file
        raise InputError(f"{path} is a damaged MATLAB file. Save or copy it again.") from error
    return {name: np.asarray(value) for name, value in found.items() if not name.startswith("__")}


def entries(value: np.ndarray) -> list[np.ndarray]:
    """The cells of a cell array. Anything else is one entry."""
    return [np.asarray(cell) for cell in value.ravel("F")] if value.dtype == object else [value]


def texts(value: np.ndarray, place: str) -> list[str]:
    """The names in a cell array or in the rows of a character array."""
    if value.dtype == object:
        return [name for cell in entries(value) for name in texts(cell, place) or [""]]
    if value.size and value.dtype.kind != "U":
        raise InputError(f"{place} is not text. Write a cell array of names, as in {{'a', 'b'}}.")
    return [str(name).strip() for name in value.ravel()]


def vector(value: np.ndarray, place: str) -> np.ndarray:
    """The numbers of a row or a column."""
    if not value.size:
        return np.zeros(0)
    if value.dtype.kind not in "biuf" or value.size != max(value.shape, default=1):
        raise InputError(f"{place} is not a vector of numbers. Write one row or one column.")
    return value.ravel().astype(float)


def read_matrix(path: PathLike) -> tuple[list[str] | None, np.ndarray]:
    """The column names, if any, and the matrix `R` or else the only matrix of numbers."""
    found = read_variables(path)
    numeric = [name for name, value in found.items() if value.dtype.kind in "biuf"]
    if "onsets" in found:
        raise InputError(f"{path} holds SPM's conditions, not a table. Give it as events.")
    if "R" not in numeric and len(numeric) != 1:
        raise InputError(
            f"{path} is a MATLAB file with {listing(found) or 'nothing'} in it. Save one matrix "
            "of numbers, or name the one to use R."
        )
    name = "R" if "R" in numeric else numeric[0]
    matrix = found[name].astype(float)
    if matrix.ndim != 2 or not matrix.size:
        raise InputError(f"{path}: {name} has the shape {matrix.shape}. Give rows and columns.")
    if "names" not in found:
        return None, matrix
    names = texts(found["names"], f"{path}: names")
    if len(names) != matrix.shape[1]:
        raise InputError(
            f"{path} has {len(names)} names for the {matrix.shape[1]} columns of {name}. Give one "
            "for each."
        )
    return names, matrix
