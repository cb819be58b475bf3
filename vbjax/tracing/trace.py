"""Trace a user's function, apart from the arrays that it closes over."""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend import core

from vbjax.core.data_tree import Skeleton
from vbjax.core.fingerprint import digest_program
from vbjax.errors import EnergyError, listing
from vbjax.tracing.messages import explaining_derivatives, explaining_traces
from vbjax.tracing.programs import Program
from vbjax.tracing.retracing import retrace


@dataclass(frozen=True)
class Traced:
    """A function of parameters and data. The arrays it closed over come in as `constants`.

    Two are equal if they are the same program, and then they share their compilations.
    """

    jaxpr: core.Jaxpr = field(compare=False)
    shape: tuple[int, ...]
    like: Any = field(compare=False)
    program: Program = field(repr=False)

    @cached_property
    def text(self) -> str:
        """The computation as text, the same in every process."""
        return re.sub(r" at 0x\w+", "", str(self.jaxpr))

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the value and the derivative. Unlike `text`, it sees nested arrays."""

        def with_slope(constants: Any, params: Any, arrays: Any) -> Any:
            return jax.jvp(lambda at: self(constants, at, arrays), (params,), (params,))

        with explaining_derivatives():
            return digest_program(with_slope, [v.aval for v in self.jaxpr.constvars], *self.like)

    def __call__(self, constants: Sequence[Any], params: Any, arrays: Sequence[Any]) -> jax.Array:
        function = core.jaxpr_as_fun(core.ClosedJaxpr(self.jaxpr, constants))
        return function(*jax.tree.leaves((params, list(arrays))))[0]


def trace(
    function: Callable[..., Any],
    params: dict[str, Any],
    skeleton: Skeleton,
    arrays: Sequence[Any],
    role: str,
) -> tuple[Traced, list[Any]]:
    """Trace `function(params, data)`, or `function(params)` without data, on shapes and types.

    Every call runs the function, since nothing else can tell what it computes now.
    """
    if not callable(function):
        raise EnergyError(f"The {role} must be a function, not {type(function).__name__}.")
    like = jax.tree.map(_abstract, (params, list(arrays)))

    def call(values: dict[str, Any], arrays: list[Any]) -> jax.Array:
        ordered = {name: values[name] for name in params}
        data = skeleton.fill(arrays)
        rest = () if data is None and _takes_one_argument(function) else (data,)
        try:
            return _as_result(function(ordered, *rest), role)
        except KeyError:
            function(
                _Parameters(ordered, role), *rest
            )  # raises if it was a parameter that was missing
            raise

    with explaining_traces(role):
        closed = retrace(call, like)
    traced = Traced(closed.jaxpr, closed.out_avals[0].shape, like, Program(closed.jaxpr))
    return traced, list(closed.consts)


class _Parameters(dict[str, Any]):
    def __init__(self, values: dict[str, Any], role: str) -> None:
        super().__init__(values)
        self.remedy = "init" if role == "energy" else "prior"

    def __missing__(self, name: str) -> Any:
        raise EnergyError(
            f"The parameter {name!r} has no {self.remedy}. Add it to the {self.remedy}, or use one "
            f"of {listing(self)}."
        )


def _takes_one_argument(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        return False
    return True


def _abstract(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))


def _as_result(value: Any, role: str) -> jax.Array:
    if (
        value is None
        or isinstance(value, dict | tuple | str)
        or jnp.iscomplexobj(jnp.asarray(value))
    ):
        found = "a complex number" if hasattr(value, "dtype") else type(value).__name__
        raise EnergyError(f"The {role} returned {found}. Return one real jax.numpy value.")
    return jnp.asarray(value).astype(float)
