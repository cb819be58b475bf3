"""Compare the parameters of equations that are neither arrays nor traces, such as callbacks.

Each trace wraps a callback anew, so identity would never let two traces share a compilation. In
doubt two values count as different, which costs only a compilation.
"""

import dataclasses
import types
from contextlib import suppress

_MOST_DEPTH = 16
"""How far closures within closures are followed. A function may close over itself."""


class Opaque:
    """A parameter of an equation, which equals another if a compilation may hold either."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        # The value itself need not be hashable.
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Opaque) and _interchangeable(self.value, other.value, _MOST_DEPTH)


def _interchangeable(one: object, other: object, depth_left: int) -> bool:
    """Whether a compilation that holds `one` may stand in for one that holds `other`.

    Compiled code calls its callbacks afresh, so what counts is what they refer to at this moment.
    """
    if one is other:
        return True
    if type(one) is not type(other) or depth_left == 0 or hasattr(one, "__array__"):
        return False
    if isinstance(one, list | dict | set):
        # A callback may write to it.
        return False
    if isinstance(one, types.FunctionType) and isinstance(other, types.FunctionType):
        if one.__code__ != other.__code__ or one.__globals__ is not other.__globals__:
            return False
        return _interchangeable(_captured(one), _captured(other), depth_left - 1)
    if isinstance(one, tuple) and isinstance(other, tuple):
        if len(one) != len(other):
            return False
        pairs = zip(one, other, strict=True)
        return all(_interchangeable(ours, theirs, depth_left - 1) for ours, theirs in pairs)
    if dataclasses.is_dataclass(one) and type(one).__module__.startswith("jax."):
        # This is JAX's wrapper of a callback.
        return all(
            _interchangeable(getattr(one, field.name), getattr(other, field.name), depth_left - 1)
            for field in dataclasses.fields(one)
        )
    try:
        return bool(one == other)
    except (TypeError, ValueError):
        # It holds arrays, whose comparison has no single truth value.
        return False


def _captured(function: types.FunctionType) -> tuple[object, ...]:
    """A function's defaults, and the values of the variables that it closes over."""
    variables = {}
    cells = function.__closure__ or ()
    for name, cell in zip(function.__code__.co_freevars, cells, strict=True):
        # The cell of a variable that has not been assigned yet raises.
        with suppress(ValueError):
            variables[name] = cell.cell_contents
    if function.__module__ == "equinox._errors" and "msgs" in variables:
        # Diffrax raises its errors through this. Its `stack` is new in every trace, and only
        # decorates the message.
        variables.pop("stack", None)
        variables["msgs"] = tuple(variables["msgs"])
    keyword_defaults = function.__kwdefaults__ or {}
    return (function.__defaults__, *keyword_defaults.items(), *variables.items())
