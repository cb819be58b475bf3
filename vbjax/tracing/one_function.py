"""Have XLA's CPU back end compile a whole fit, loops and branches included, as one function.

XLA otherwise starts each operation by itself, which costs far more than the arithmetic on a few
parameters. The tag that asks for one function is no documented interface. So it is probed once,
and a program that cannot take it is compiled in the usual way, with the same results.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from vbjax.tracing.equations import equations, flat_program, rewritten
from vbjax.tracing.rewrites import factorisations, lapack, products
from vbjax.tracing.rewrites.repeats import without_repeats
from vbjax.tracing.rewrites.scalars import reader

MOST_ENTRIES = 500_000
MOST_PRODUCTS = 4e6
"""With a larger array or matrix product, XLA's own kernels and threads are faster."""
_NEED_RUNTIME = {"sort", "top_k", "approx_top_k", "fft", "ffi_call", *lapack.NAMES}


def for_one_function(program: core.ClosedJaxpr) -> core.ClosedJaxpr | None:
    """The program after all passes, or None if it cannot be one function or would not gain."""
    program = for_runtime(program)
    if _needs_runtime(program.jaxpr) or not is_available():
        return None
    program = rewritten(program, reader.rule)
    if is_heavy(program.jaxpr):
        return None
    return without_repeats(rewritten(program, products.rule))


def for_runtime(program: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """The program after the passes that also suit XLA's usual way, one operation at a time."""
    return rewritten(program, lambda found: factorisations.rule(found) or lapack.rule(found))


def suits(program: core.ClosedJaxpr) -> bool:
    """Whether a program is best run for one item at a time.

    That takes one function, or else operations so large that starting them costs little.
    """
    jaxpr = for_runtime(program).jaxpr
    return is_heavy(jaxpr) or (not _needs_runtime(jaxpr) and is_available())


def calls_out(jaxpr: core.Jaxpr) -> bool:
    """Whether a program calls code that may not be safe in two threads at once."""
    names = (equation.primitive.name for equation in equations(jaxpr))
    return any(name == "ffi_call" or _calls_python(name) for name in names)


def _needs_runtime(jaxpr: core.Jaxpr) -> bool:
    """Whether a program calls routines that one function cannot reach, such as Python's."""
    names = (equation.primitive.name for equation in equations(jaxpr))
    return any(name in _NEED_RUNTIME or _calls_python(name) for name in names)


def _calls_python(name: str) -> bool:
    return "callback" in name or name == "debug_print"


def is_heavy(jaxpr: core.Jaxpr) -> bool:
    """Whether a program's operations are so large that starting them costs next to nothing."""
    for equation in equations(jaxpr):
        name = equation.primitive.name
        if name in ("dot_general", "conv_general_dilated"):
            left, right, result = (_size(atom) for atom in (*equation.invars, *equation.outvars))
            if math.sqrt(left * right * result) > MOST_PRODUCTS:
                return True
        elif name in ("mul", "add", "exp") and _size(equation.outvars[0]) > MOST_ENTRIES:
            return True
    return False


def _size(atom: Any) -> int:
    return int(atom.aval.size)


def tagged(jaxpr: core.Jaxpr) -> Callable[..., list[jax.Array]]:
    """The program, as a call that XLA is asked to compile as one function.

    It takes the program's constants first, and has one more result, which means nothing. XLA aborts
    the process if such a function has an argument that it does not read. So the last result reads
    them all, and none may be a constant, which XLA would copy into the function.
    """
    flat = core.jaxpr_as_fun(flat_program(jaxpr))

    def whole(*arguments: jax.Array) -> list[jax.Array]:
        arguments = tuple(a if a.size else jnp.zeros(a.shape, a.dtype) for a in arguments)
        witness = sum(map(_first_entry, arguments), jnp.float32(0))
        return [*flat(*arguments), witness]

    def call(*arguments: jax.Array) -> list[jax.Array]:
        *results, witness = jax.jit(whole)(*arguments)
        # The tag goes to the operation that made this value, which is the call.
        return [*results, set_xla_metadata(witness, xla_cpu_small_call="true", inlineable="false")]

    return call


def _first_entry(array: jax.Array) -> jax.Array:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    first = jax.lax.slice(array, (0,) * array.ndim, (1,) * array.ndim) if array.size else 0
    return jnp.real(first).reshape(()).astype(np.float32)


@cache
def is_available() -> bool:
    """Whether this version of XLA keeps the tagged call."""
    try:
        with jax.core.eval_context():
            program = jax.make_jaxpr(lambda x: x * x)(np.int32(1))
            probe = jax.jit(tagged(program.jaxpr)).lower(np.int32(1)).compile()
        return "xla_cpu_small_call" in (probe.as_text() or "")
    except (jax.errors.JaxRuntimeError, TypeError, ValueError):
        return False
