"""Trace a user's function, and keep its program apart from the arrays that it closes over.

Functions that differ only in those arrays, such as one energy for each subject, are then the same
program, and share a compilation.
"""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, NoReturn, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import Float

from vbjax.core.data_tree import Skeleton
from vbjax.core.fingerprint import digest_program
from vbjax.core.types import AnyArray, Shape
from vbjax.errors import EnergyError, listing
from vbjax.tracing.equations import run_program, without_constant_values
from vbjax.tracing.messages import explaining_derivatives, explaining_traces
from vbjax.tracing.programs import ProgramKey
from vbjax.tracing.retracing import retrace

ArrayOrShape: TypeAlias = AnyArray | jax.ShapeDtypeStruct
"""An array of which only the shape and the type count."""


class ArgumentShapes(NamedTuple):
    """The shapes and types of the parameters and of the data, on which a function was traced."""

    params: dict[str, jax.ShapeDtypeStruct]
    arrays: list[jax.ShapeDtypeStruct]


@dataclass(frozen=True)
class Traced:
    """A function of parameters and data. The arrays that it closed over come in as `constants`.

    Two are equal if they are the same program, and then they share their compilations.

    Attributes:
        jaxpr: The trace. Its inputs are the parameters, sorted by name, and then the data's arrays.
        shape: The shape of the result.
        like: The shapes and types of the arguments.
        program: What the trace computes, in a form that can be compared and hashed.
    """

    jaxpr: core.Jaxpr = field(compare=False)
    shape: Shape
    like: ArgumentShapes = field(compare=False)
    program: ProgramKey = field(repr=False)

    @cached_property
    def text(self) -> str:
        """The computation as text, which is the same in every process."""
        # Callbacks are printed with their addresses in memory.
        return re.sub(r" at 0x\w+", "", str(self.jaxpr))

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the value and the derivative, by which a checkpoint knows its model.

        Unlike `text`, it depends on the arrays within nested programs.
        """

        def with_slope(
            constants: list[Array], params: dict[str, Array], arrays: list[Array]
        ) -> tuple[Array, Array]:
            # Only the program counts, so the parameters can serve as their own tangents.
            return jax.jvp(lambda at: self(constants, at, arrays), (params,), (params,))

        return self._digest_of(with_slope)

    def _digest_of(self, function: Callable[..., object]) -> str:
        """The digest of a function of the same constants, parameters and arrays as this one."""
        constants = [variable.aval for variable in self.jaxpr.constvars]
        with explaining_derivatives():
            return digest_program(function, constants, self.like.params, self.like.arrays)

    def __call__(
        self,
        constants: Sequence[ArrayLike],
        params: Mapping[str, ArrayLike],
        arrays: Sequence[ArrayLike],
    ) -> Array:
        """The value of the function."""
        program = core.ClosedJaxpr(self.jaxpr, constants)
        (value,) = run_program(program, program_inputs(params, arrays))
        return value


def program_inputs(params: Mapping[str, ArrayLike], arrays: Sequence[ArrayLike]) -> list[ArrayLike]:
    """The parameters and the data's arrays, in the order in which a trace takes them."""
    return jax.tree.leaves((params, list(arrays)))


def trace(
    function: Callable[..., object],
    params: Mapping[str, ArrayOrShape],
    skeleton: Skeleton,
    arrays: Sequence[ArrayOrShape],
    role: str,
) -> tuple[Traced, list[AnyArray]]:
    """Trace `function(params, data)`, or `function(params)` without data, on shapes and types.

    Every call runs the function, since nothing else can tell what it computes at this moment.

    Args:
        function: The user's function.
        params: The parameters, in the order in which the function is to get them.
        skeleton: The data without their arrays.
        arrays: The arrays of the data.
        role: What messages call the function, such as "energy" or "prediction".

    Returns:
        The trace, and the arrays that the function closed over.

    Raises:
        EnergyError: If the function cannot be traced, or does not return one real value.
    """
    if not callable(function):
        raise EnergyError(f"The {role} must be a function, not {type(function).__name__}.")
    like = ArgumentShapes(
        params=jax.tree.map(_shape_and_type, params),
        arrays=jax.tree.map(_shape_and_type, list(arrays)),
    )

    def call(values: dict[str, Array], arrays: list[Array]) -> Array:
        # JAX sorts the keys of a dict, and the function may rely on the user's order.
        ordered = {name: values[name] for name in params}
        return _call_users_function(function, ordered, skeleton.fill(arrays), role)

    with explaining_traces(role):
        closed = retrace(call, like)
    jaxpr = without_constant_values(closed)
    (result,) = closed.out_avals
    return Traced(jaxpr, result.shape, like, ProgramKey(jaxpr)), list(closed.consts)


def _call_users_function(
    function: Callable[..., object], params: dict[str, Array], data: object, role: str
) -> Array:
    """The checked result of the function. A parameter that it asks for in vain is named."""
    omits_data = data is None and _takes_one_argument(function)

    def call_with(params: dict[str, Array]) -> object:
        return function(params) if omits_data else function(params, data)

    try:
        return _as_result(call_with(params), role)
    except KeyError:
        # The key may be that of any dict. A second call raises our error if it is a parameter's.
        call_with(_ExplainingParams(params, role))
        raise


class _ExplainingParams(dict[str, Array]):
    """Parameters that answer an unknown name with an error that says where to add it."""

    def __init__(self, values: dict[str, Array], role: str) -> None:
        super().__init__(values)
        self.role = role

    def __missing__(self, name: str) -> NoReturn:
        choices = f", or use one of {listing(self)}" if self else ""
        if self.role.startswith("method "):
            raise EnergyError(
                f"The {self.role} reads {name!r}, but gets only the parameters of the noise. "
                f"Return a prior for it from priors(){choices}."
            )
        source = "init" if self.role == "energy" else "prior"
        raise EnergyError(
            f"The parameter {name!r} has no {source}. Add it to the {source}{choices}."
        )


def _takes_one_argument(function: Callable[..., object]) -> bool:
    """Whether the signature is known, and allows a call with one argument."""
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        return False
    return True


def _shape_and_type(array: ArrayOrShape) -> jax.ShapeDtypeStruct:
    """The shape of an array, and the type that it has at JAX's current precision."""
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))


def _as_result(value: Any, role: str) -> Float[Array, "..."]:
    """What the function returned, as floats. Anything but one real array is refused."""
    is_no_array = value is None or isinstance(value, dict | tuple | str)
    if is_no_array or jnp.iscomplexobj(jnp.asarray(value)):
        found = "a complex number" if hasattr(value, "dtype") else type(value).__name__
        raise EnergyError(f"The {role} returned {found}. Return one real jax.numpy value.")
    return jnp.asarray(value).astype(float)
