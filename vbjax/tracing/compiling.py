"""Compile a function for the CPU: trace it, apply the passes, and choose XLA's options."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend import core

from vbjax.tracing import one_function

_OPTIONS: dict[str, Any] = {
    # Library calls for reductions cost more than they save on arrays this small.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # The older emitters compile the loop in half the time, to faster code.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # The highest level takes a third longer to compile, for the same speed.
    "xla_backend_optimization_level": 2,
}
_ON_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_IN_ONE_FUNCTION: dict[str, Any] = {
    # Only without threads does XLA write out fast matrix products itself.
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,small-while-loop-hoisting",
}


@dataclass(frozen=True)
class Compiled:
    """A compiled function. It is `thread_safe` if several threads may call it at once."""

    executable: jax.stages.Compiled
    structure: Any
    thread_safe: bool
    is_one_function: bool = False
    constants: Sequence[jax.Array] = ()

    def __call__(self, *arguments: Any) -> Any:
        results = self.executable(*self.constants, *jax.tree.leaves(arguments))
        return self.structure.unflatten(results[: self.structure.num_leaves])


def compile_for_cpu(
    function: Callable[..., Any],
    like: Sequence[Any],
    *,
    serial: bool,
    alone: bool,
    donate: tuple[int, ...] = (),
) -> Compiled:
    """`function`, compiled for arguments with the shapes and types of `like`.

    Args:
        serial: Whether it works on one fit at a time, and so is best made one function.
        alone: Whether XLA may split an operation among all cores, since no other thread works.
        donate: The arguments whose memory the results may take.
    """
    program, results = jax.make_jaxpr(function, return_shape=True)(*like)
    structure = jax.tree.structure(results)
    leaves = jax.tree.leaves(like)
    if serial and (whole := one_function.for_one_function(program)):
        with suppress(jax.errors.JaxRuntimeError):  # the usual way is slower, but always open
            constants = jax.device_put(whole.consts)
            call = _named_after(function, one_function.tagged(whole.jaxpr))
            lowered = jax.jit(call).lower(*constants, *leaves)
            executable = lowered.compile(compiler_options() | _IN_ONE_FUNCTION)
            return Compiled(
                executable, structure, thread_safe=True, is_one_function=True, constants=constants
            )

    program = one_function.for_runtime(program)
    owners = [i for i, argument in enumerate(like) for _ in jax.tree.leaves(argument)]
    donated = [leaf for leaf, owner in enumerate(owners) if owner in donate]
    call = _named_after(function, core.jaxpr_as_fun(program))
    lowered = jax.jit(call, donate_argnums=donated).lower(*leaves)
    thread_safe = not one_function.calls_out(program.jaxpr)
    options = compiler_options() | ({} if alone or not thread_safe else _ON_ONE_CORE)
    return Compiled(lowered.compile(options), structure, thread_safe)


def _named_after(original: Callable[..., Any], function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, under the name by which JAX's logs and profiles would know the `original`."""

    def call(*arguments: jax.Array) -> Any:
        return function(*arguments)

    while isinstance(original, partial):
        original = original.func
    call.__name__ = getattr(original, "__name__", "kernel")
    return call


@cache
def compiler_options() -> dict[str, Any]:
    """The tuning options that this version of XLA knows. They change speed alone.

    An option that the user has set in `XLA_FLAGS` is left to that.
    """
    flags = os.environ.get("XLA_FLAGS", "")
    wanted = {name: value for name, value in _OPTIONS.items() if name not in flags}
    probe = jax.jit(lambda x: x).lower(np.int32(0))

    def are_known(options: dict[str, Any]) -> bool:
        try:
            probe.compile(compiler_options=options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if are_known(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if are_known({name: value})}
