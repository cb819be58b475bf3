"""Keep XLA from repeating the arithmetic that several results share.

XLA copies a cheap operation into each of its users, and with it all that leads there. On small
arrays that can make many times the code. It never copies a reduction. So a shared value that is
costly to reach passes through one that changes nothing, which the last stage of compiling removes.
"""

from collections import defaultdict
from functools import cache
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.extend.core.primitives import closed_call_p

from vbjax.tracing.equations import inlined, map_programs
from vbjax.tracing.rewrites.scalars import entrywise

MOST_REPEATED = 12
"""A value is kept if its further users would repeat more operations than this."""
_MOVES = {"broadcast_in_dim", "reshape", "squeeze", "slice", "transpose", "copy"}
_NEVER_COPIED = set("div exp expm1 log log1p pow rsqrt sqrt tanh".split())  # noqa: SIM905
_COPIED = (entrywise.NAMES | _MOVES | {"concatenate", "stack", "pad"}) - _NEVER_COPIED


def without_repeats(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The same program, in which XLA computes each costly shared value once."""
    program = inlined(program)
    jaxpr = program.jaxpr
    users: dict[core.Var, int] = defaultdict(int)
    for atoms in (*(equation.invars for equation in jaxpr.eqns), jaxpr.outvars):
        for variable in {atom for atom in atoms if isinstance(atom, core.Var)}:
            users[variable] += 1

    # The operations that XLA would copy into each user of a variable.
    copied: dict[core.Var, frozenset[int]] = {}
    equations = []
    for number, equation in enumerate(jaxpr.eqns):
        name = equation.primitive.name
        if name not in _COPIED:
            equations.append(map_programs(equation, without_repeats))
            continue
        (result,) = equation.outvars
        inputs = [atom for atom in equation.invars if isinstance(atom, core.Var)]
        chain = frozenset([] if name in _MOVES else [number])
        chain = chain.union(*(copied.get(atom, ()) for atom in inputs))
        aval: Any = result.aval
        if len(chain) * (users[result] - 1) > MOST_REPEATED and _can_keep(aval):
            before = core.Var(aval)
            keeping = {"call_jaxpr": _keeping(aval)}
            equations.append(equation.replace(outvars=[before]))
            equations.append(
                equation.replace(primitive=closed_call_p, invars=[before], params=keeping)
            )
        else:
            copied[result] = chain
            equations.append(equation)
    return core.ClosedJaxpr(jaxpr.replace(eqns=equations), program.consts)


def _can_keep(aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and aval.size == 1


@cache
def _keeping(aval: Any) -> core.ClosedJaxpr:
    def keep(value: Array) -> Array:
        twice = lax.broadcast(value, (2,))
        return lax.reduce(twice, np.zeros((), aval.dtype), lambda _, later: later, (0,))

    return jax.make_jaxpr(keep)(aval)
