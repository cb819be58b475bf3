"""Keep XLA from repeating the arithmetic that several results share.

XLA copies a cheap operation into each of its users, and with it all that leads there. On small
arrays that can make many times the code. It never copies a reduction. So a shared value that is
costly to reach passes through a barrier: a reduction that changes nothing, and which the last stage
of compiling removes.
"""

from collections import Counter
from functools import cache

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core
from jaxtyping import Shaped

from vbjax.tracing.equations import aval_of, variables_among
from vbjax.tracing.rewrites.editing import as_call, inlined, map_programs, with_equations
from vbjax.tracing.rewrites.scalars import entrywise

MOST_REPEATED = 12
"""A value gets a barrier if its further users would repeat more operations than this."""

# These only move entries, so they are copied, but count as no work.
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "copy"}
_NEVER_COPIED = {"div", "exp", "expm1", "log", "log1p", "pow", "rsqrt", "sqrt", "tanh"}
_COPIED = (entrywise.PRIMITIVES | _MOVES | {"concatenate", "stack", "pad"}) - _NEVER_COPIED


def without_repeats(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The same program, in which XLA computes each costly shared value once."""
    # A value's users can be counted only once calls are written out and equal values are one.
    program = inlined(program)
    user_counts = _count_users(program.jaxpr)

    # For each variable, the numbers of the equations that XLA would copy into each of its users.
    copied_with: dict[core.Var, set[int]] = {}
    equations = []
    for number, equation in enumerate(program.jaxpr.eqns):
        name = equation.primitive.name
        if name not in _COPIED:
            equations.append(map_programs(equation, without_repeats))
            continue

        copied = set() if name in _MOVES else {number}
        for variable in variables_among(equation.invars):
            copied.update(copied_with.get(variable, ()))
        (result,) = equation.outvars
        repeated = len(copied) * (user_counts[result] - 1)
        if repeated > MOST_REPEATED and _is_one_number(aval_of(result)):
            # Nothing is copied past the barrier, so the result gets no entry in `copied_with`.
            equations.extend(_with_barrier(equation))
        else:
            copied_with[result] = copied
            equations.append(equation)
    return with_equations(program, equations)


def _count_users(jaxpr: core.Jaxpr) -> Counter[core.Var]:
    """How many equations read each variable. The program's results count as one more."""
    counts = Counter(variables_among(jaxpr.outvars))
    for equation in jaxpr.eqns:
        counts.update(variables_among(equation.invars))
    return counts


def _is_one_number(aval: ShapedArray) -> bool:
    """Whether a value has a single entry, of one of NumPy's types and so no random key."""
    return isinstance(aval.dtype, np.dtype) and aval.size == 1


def _with_barrier(equation: core.JaxprEqn) -> list[core.JaxprEqn]:
    """The equation, and a second one that passes its value through a barrier to its users."""
    (result,) = equation.outvars
    aval = aval_of(result)
    before_barrier = core.Var(aval)
    return [
        equation.replace(outvars=[before_barrier]),
        as_call(equation.replace(invars=[before_barrier]), _barrier(aval)),
    ]


@cache
def _barrier(aval: ShapedArray) -> core.ClosedJaxpr:
    """The program that gives its input back, as the last of two copies in a reduction."""

    def through_reduction(value: Shaped[Array, "*shape"]) -> Shaped[Array, "*shape"]:
        twice = lax.broadcast(value, (2,))
        return lax.reduce(twice, np.zeros((), aval.dtype), lambda _, later: later, (0,))

    return jax.make_jaxpr(through_reduction)(aval)
