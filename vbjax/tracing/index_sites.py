"""Tell the indexing that must stay in range from that which leaves it on purpose.

The program alone cannot say: `.at[i].add(x)` is traced just like `.at[i].add(x, mode="drop")`, and
JAX and its solvers rely on clamping themselves. So this looks at who made each call, in the
traceback that JAX keeps with every equation.
"""

import dis
import os
from types import CodeType
from typing import NamedTuple, TypeAlias

import jax
from jax.extend import core
from jax.lax import GatherScatterMode

from vbjax.tracing.equations import equations

Sites: TypeAlias = tuple[int, ...]
"""Equations that index an array, by their places in the order of `equations`."""

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_SOLVER_FOLDERS = tuple(
    os.sep + name + os.sep for name in ("diffrax", "equinox", "lineax", "optimistix")
)
# The files through which a user's own indexing enters JAX.
_INDEXING_FILES = {"core.py", "array_methods.py", "indexing.py", "scatter.py", "slicing.py"}
# These are prefixes, since there is a scatter for each way to combine values.
_INDEXING_PRIMITIVES = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")
# Under `vmap`, these turn a plain index into one with the mode "clip".
_CLIPPING_RULES = {"_dynamic_slice_batching_rule", "_dynamic_update_slice_batching_rule"}
_BYTES_PER_INSTRUCTION = 2


class _Call(NamedTuple):
    """The call into JAX that made an equation.

    Attributes:
        caller: The code that made the call.
        offset: Where the call is in the caller's bytecode.
        jax_frames: The code of JAX's own frames, from the outside in.
    """

    caller: CodeType
    offset: int
    jax_frames: tuple[CodeType, ...]

    @property
    def line(self) -> int | None:
        """The line of the call in its file."""
        positions = list(self.caller.co_positions())
        return dis.Positions(*positions[self.offset // _BYTES_PER_INSTRUCTION]).lineno

    @property
    def callee(self) -> CodeType:
        """The function of JAX that was called."""
        return self.jax_frames[0]

    def is_users_indexing(self) -> bool:
        """Whether a user indexes here, and not JAX or a solver for its own ends."""
        if not self.jax_frames:
            return False
        if any(folder in self.caller.co_filename for folder in _SOLVER_FOLDERS):
            return False
        return os.path.basename(self.callee.co_filename) in _INDEXING_FILES

    def is_clipped_by_vmap(self) -> bool:
        """Whether the mode "clip" comes from a batching rule, and not from the caller."""
        return any(code.co_name in _CLIPPING_RULES for code in self.jax_frames)

    def may_name_a_mode(self) -> bool:
        """Whether the call has the keyword `mode`, or has keywords that cannot be seen."""
        argument_count = self.callee.co_argcount + self.callee.co_kwonlyargcount
        if "mode" not in self.callee.co_varnames[:argument_count]:
            return False
        callers_names = (*self.caller.co_names, *self.caller.co_varnames, *self.caller.co_freevars)
        if self.callee.co_name not in callers_names:
            # It was called under another name, and so may be a `functools.partial`.
            return True
        return self._bytecode_may_pass_mode()

    def _bytecode_may_pass_mode(self) -> bool:
        """Whether the instruction of the call passes `mode`, or unpacks its arguments."""
        *earlier, call = (
            instruction
            for instruction in dis.get_instructions(self.caller)
            if instruction.offset <= self.offset and instruction.opname != "EXTENDED_ARG"
        )
        if call.opname == "CALL_FUNCTION_EX":
            return True
        # The names of the keywords are the constant that comes just before the call. Python 3.11
        # puts a PRECALL between them.
        previous = next(step for step in reversed(earlier) if step.opname != "PRECALL")
        if previous.opcode not in dis.hasconst:
            return False
        keywords = self.caller.co_consts[previous.arg or 0]
        return isinstance(keywords, tuple) and "mode" in keywords


def index_sites(jaxpr: core.Jaxpr) -> Sites:
    """The equations whose indices must be in range."""
    return tuple(
        site for site, equation in enumerate(equations(jaxpr)) if _must_be_in_range(equation)
    )


def describe_site(jaxpr: core.Jaxpr, site: int) -> str:
    """The file and line of a site, in brackets after a space. It is empty if they are unknown."""
    equation = list(equations(jaxpr))[site]
    call = _call_of(equation)
    if call is None:
        return ""
    return f" ({os.path.basename(call.caller.co_filename)}, line {call.line})"


def _must_be_in_range(equation: core.JaxprEqn) -> bool:
    """Whether an equation is a user's indexing that does not say what to do out of range."""
    name = equation.primitive.name
    if not name.startswith(_INDEXING_PRIMITIVES):
        return False
    mode = equation.params.get("mode")
    if name == "gather" and mode == GatherScatterMode.FILL_OR_DROP:
        return False

    # Within JAX's own jitted functions, such as jnp.interp, the frames do not reach the user.
    call = _call_of(equation)
    if call is None or not call.is_users_indexing() or _may_be_an_idle_branch(equation, call):
        return False
    if mode == GatherScatterMode.PROMISE_IN_BOUNDS:
        return True
    if mode == GatherScatterMode.CLIP and not call.is_clipped_by_vmap():
        return False
    # The mode that is left may be JAX's default, or the user's choice.
    return not call.may_name_a_mode()


def _may_be_an_idle_branch(equation: core.JaxprEqn, call: _Call) -> bool:
    """Whether an equation may belong to a branch of a `cond` under `vmap`.

    `vmap` runs every branch, also one whose test excludes the index. A branch is traced first and
    batched afterwards, so its frames show nothing of `vmap`.
    """
    is_batched = "vmap(" in str(equation.source_info.name_stack)
    if not is_batched:
        return False
    return not any(code.co_filename.endswith("batching.py") for code in call.jax_frames)


def _call_of(equation: core.JaxprEqn) -> _Call | None:
    """The innermost call into JAX in an equation's traceback, or None if there is none."""
    traceback = equation.source_info.traceback
    if traceback is None:
        return None
    codes, offsets = traceback.raw_frames()
    jax_frames: tuple[CodeType, ...] = ()
    # The frames come from the inside out.
    for code, offset in zip(codes, offsets, strict=True):
        if not code.co_filename.startswith(_JAX_FOLDER):
            return _Call(code, offset, jax_frames)
        jax_frames = (code, *jax_frames)
    return None
