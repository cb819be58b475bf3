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

from vbjax.tracing.equations import equations

_JAX = os.path.dirname(jax.__file__) + os.sep
_SOLVERS = tuple(os.sep + name + os.sep for name in ("diffrax", "equinox", "lineax", "optimistix"))
_INDEXING_FILES = {"core.py", "array_methods.py", "indexing.py", "scatter.py", "slicing.py"}
_CLIPPING_RULES = {"_dynamic_slice_batching_rule", "_dynamic_update_slice_batching_rule"}
"""Under `vmap`, these turn a plain index into one with the mode "clip"."""


class Call(NamedTuple):
    """A call into JAX: the calling code, its instruction, and JAX's frames from the outside in."""

    code: CodeType
    offset: int
    inside: tuple[CodeType, ...]

    @property
    def span(self) -> dis.Positions:
        """Where the call is in its file."""
        return dis.Positions(*list(self.code.co_positions())[self.offset // 2])

    def is_indexing(self) -> bool:
        """Whether a user indexes here, and not JAX or a solver for its own ends."""
        if not self.inside or any(solver in self.code.co_filename for solver in _SOLVERS):
            return False
        return os.path.basename(self.inside[0].co_filename) in _INDEXING_FILES

    def may_name_a_mode(self) -> bool:
        """Whether the call has the keyword `mode`, or has keywords that cannot be seen."""
        called = self.inside[0]
        if "mode" not in called.co_varnames[: called.co_argcount + called.co_kwonlyargcount]:
            return False
        known = (*self.code.co_names, *self.code.co_varnames, *self.code.co_freevars)
        if called.co_name not in known:  # it may be a functools.partial
            return True
        steps = [
            step
            for step in dis.get_instructions(self.code)
            if step.offset <= self.offset and step.opname != "EXTENDED_ARG"
        ]
        if steps[-1].opname == "CALL_FUNCTION_EX":
            return True
        # The names of the keywords are the constant that comes just before the call.
        before = next(step for step in reversed(steps[:-1]) if step.opname != "PRECALL")
        if before.opcode not in dis.hasconst:
            return False
        keywords = self.code.co_consts[before.arg or 0]
        return isinstance(keywords, tuple) and "mode" in keywords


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
    if mode == GatherScatterMode.FILL_OR_DROP and name == "gather":
        return False
    call = _call(equation)
    # Within JAX's own jitted functions, such as jnp.interp, the frames do not reach the user.
    if call is None or not call.is_indexing() or _may_be_an_idle_branch(equation, call):
        return False
    if mode == GatherScatterMode.PROMISE_IN_BOUNDS:
        return True
    if mode == GatherScatterMode.CLIP and _CLIPPING_RULES.isdisjoint(
        code.co_name for code in call.inside
    ):
        return False
    return not call.may_name_a_mode()


def _may_be_an_idle_branch(equation: core.JaxprEqn, call: Call) -> bool:
    """`vmap` runs every branch of a `cond`, also one whose test excludes the index.

    A branch is traced first and batched afterwards, so its frames show nothing of `vmap`.
    """
    is_batched = "vmap(" in str(equation.source_info.name_stack)
    return is_batched and not any(code.co_filename.endswith("batching.py") for code in call.inside)


def _call(equation: core.JaxprEqn) -> Call | None:
    traceback = equation.source_info.traceback
    if traceback is None:
        return None
    inside: tuple[CodeType, ...] = ()
    for code, offset in zip(*traceback.raw_frames(), strict=True):
        if not code.co_filename.startswith(_JAX):
            return Call(code, offset, inside)
        inside = (code, *inside)
    return None
