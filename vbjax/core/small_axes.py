"""Mark a function whose short axes a CPU should take apart into scalars.

The mark is the name of a `jax.jit` around the function, since that name survives in a traced
program. `tracing.rewrites.scalars` looks for it. Everywhere else it is an ordinary call.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax.extend.core import JaxprEqn

from vbjax.core.types import ArrayTree

Result = TypeVar("Result")

LOWEST_LIMIT = 3
"""In a marked function, axes of up to this length are always taken apart."""
HIGHEST_LIMIT = 64
"""With a higher limit, a function is left as it is."""

_MARK = "small_axes_up_to_"


def with_small_axes(function: Callable[..., Result], limit: int) -> Callable[..., Result]:
    """Return `function`, marked so that its axes of up to `limit` entries are taken apart."""
    if limit > HIGHEST_LIMIT:
        return function

    # The name goes on a wrapper, so that the caller's function keeps its own.
    def marked(*arguments: ArrayTree) -> Result:
        return function(*arguments)

    marked.__name__ = f"{_MARK}{max(limit, LOWEST_LIMIT)}"
    return jax.jit(marked)


def marked_limit(equation: JaxprEqn) -> int:
    """Return the limit of the marked function that an equation calls, or 0 if it calls none."""
    if equation.primitive.name != "jit":
        return 0
    name = equation.params["name"]
    return int(name.removeprefix(_MARK)) if name.startswith(_MARK) else 0
