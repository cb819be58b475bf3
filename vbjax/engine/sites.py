"""Tell the indexing that must stay in range from that which leaves it on purpose.

The program alone cannot say: `.at[i].add(x)` is traced just like `.at[i].add(x, mode="drop")`, and
JAX and its solvers rely on clamping themselves. So this looks at who made each call.
"""

import dis
import os
from types import CodeType
from typing import NamedTuple

import jax
from jax.extend import core
from jax.lax import GatherScatterMode

from vbjax.engine.equations import equations

_JAX = os.path.dirname(jax.__file__) + os.sep
_SOLVERS = tuple(os.sep + name + os.sep for name in ("diffrax", "equinox", "lineax", "optimistix"))
_INDEXING_FILES = {"core.py", "array_methods.py", "indexing.py", "scatter.py", "slicing.py"}


class Call(NamedTuple):
    """A call into JAX: the calling code, its instruction, and the file of what it called."""

    code: CodeType
    offset: int
    called: str

    @property
    def span(self) -> dis.Positions:
        """Where the call is in its file."""
        return dis.Positions(*list(self.code.co_positions())[self.offset // 2])

    def names_a_mode(self) -> bool:
        """Whether the call has the keyword `mode`."""
        span = self.span
        for step in dis.get_instructions(self.code):
            if step.positions == span and step.opcode in dis.hasconst:
                keywords = self.code.co_consts[step.arg or 0]
                if isinstance(keywords, tuple) and "mode" in keywords:
                    return True
        return False


def index_sites(jaxpr: core.Jaxpr) -> tuple[int, ...]:
    """The places, among all equations, of those whose indices must be in range."""
    return tuple(i for i, equation in enumerate(equations(jaxpr)) if _must_be_in_range(equation))


def describe(jaxpr: core.Jaxpr, site: int) -> str:
    """The file and line of a site, for a message."""
    call = _call(list(equations(jaxpr))[site])
    if call is None:
        return ""
    return f" ({os.path.basename(call.code.co_filename)}, line {call.span.lineno})"


def _must_be_in_range(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if not name.startswith(("gather", "scatter", "dynamic_slice", "dynamic_update_slice")):
        return False
    mode = equation.params.get("mode")
    fills = mode == GatherScatterMode.FILL_OR_DROP
    if mode == GatherScatterMode.CLIP or (fills and name == "gather"):
        return False
    call = _call(equation)
    if call is None:
        return not fills
    if call.called not in _INDEXING_FILES or any(s in call.code.co_filename for s in _SOLVERS):
        return False
    return not (fills and call.names_a_mode())


def _call(equation: core.JaxprEqn) -> Call | None:
    traceback = equation.source_info.traceback
    if traceback is None:
        return None
    called = ""
    for code, offset in zip(*traceback.raw_frames(), strict=True):
        if not code.co_filename.startswith(_JAX):
            return Call(code, offset, os.path.basename(called))
        called = code.co_filename
    return None
