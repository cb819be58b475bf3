"""What a function would see if it ran now.

JAX reuses a trace for as long as the function is the same object, so a prior that is changed
between two cells of a notebook would be ignored. A snapshot tells when to trace again.
"""

import functools
import types
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "pandas")
_DEPTH = 6
_BREADTH = 256


class _Same:
    """Equal to whatever wraps the same object, which it keeps alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def snapshot(value: Any, depth: int = _DEPTH) -> Any:
    """A key that changes when `value` does, or a variable that it refers to."""
    if isinstance(value, str | int | float | complex | np.generic | None):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype.str, zlib.crc32(value.tobytes()), _Same(value)
    if isinstance(value, types.MethodType):
        return snapshot(value.__func__, depth), snapshot(value.__self__, depth)
    inside = _referents(value) if depth else []
    parts = tuple(snapshot(part, depth - 1) for part in inside[:_BREADTH])
    return (parts if type(value) is tuple and len(parts) == len(value) else _Same(value)), parts


def arrays_seen_by(value: Any, depth: int = _DEPTH) -> Iterator[np.ndarray]:
    """The NumPy arrays that `value` refers to."""
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, types.MethodType):
        yield from arrays_seen_by((value.__func__, value.__self__), depth + 1)
    elif depth:
        for part in _referents(value)[:_BREADTH]:
            yield from arrays_seen_by(part, depth - 1)


def _referents(value: Any) -> list[Any]:
    if isinstance(value, dict):
        return list(value.values())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, functools.partial):
        return [value.func, *value.args, *value.keywords.values()]
    home = str(getattr(value, "__module__", "")).partition(".")[0]
    if isinstance(value, types.ModuleType | type) or home in _LIBRARIES:
        return []
    if isinstance(value, types.FunctionType):
        scope = {} if home == "vbjax" else value.__globals__
        used = [scope[name] for name in _names(value.__code__) if name in scope]
        return [*_cells(value), *used, value.__defaults__, value.__kwdefaults__]
    return list(getattr(value, "__dict__", {}).values())


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _cells(function: types.FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            yield None
