"""Mark a function whose short axes a CPU should take apart into scalars."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend import core

Result = TypeVar("Result")


LONGEST_SMALL = 64


_MARK = "small_axes_up_to_"


def with_small_axes(function: Callable[..., Result], limit: int) -> Callable[..., Result]:
    """`function`, marked so that `rule` takes apart its axes of up to `limit` entries."""
    if limit > LONGEST_SMALL:
        return function

    def marked(*arguments: Any) -> Result:
        return function(*arguments)

    marked.__name__ = f"{_MARK}{max(limit, 3)}"
    return jax.jit(marked)


def marked_limit(equation: core.JaxprEqn) -> int:
    name = equation.params["name"] if equation.primitive.name == "jit" else ""
    return int(name.removeprefix(_MARK)) if name.startswith(_MARK) else 0
