"""The transform of a user's `Prior` while a fit runs: its two functions, as traced programs.

The programs are part of the pytree's structure, and the arrays that they read are its leaves. So
two priors share a compilation only if they compute the same, whatever objects they came from.
"""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Shaped

from vbjax.core import runtime
from vbjax.core.arrays import is_tracer, namespace
from vbjax.core.data_tree import take_apart
from vbjax.core.records import pytree, static
from vbjax.core.types import AnyArray
from vbjax.errors import InputError
from vbjax.priors.table import TabulatedTransform, covering_range, tabulate
from vbjax.tracing.checked import trace_checked
from vbjax.tracing.jit import compiled
from vbjax.tracing.trace import Traced


@pytree
class EntrywiseFunction:
    """A traced function of one parameter. It takes NumPy or JAX arrays, and batch axes may lead."""

    program: Traced = static()
    constants: list[Shaped[AnyArray, "..."]]

    def __call__(self, argument: Float[AnyArray, "*shape"]) -> Float[AnyArray, "*shape"]:
        if runtime.is_traced() or namespace(argument) is not np:
            return _apply(self, argument)
        return self._on_host(np.asarray(argument))

    def _on_host(self, argument: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        dtype = self.program.like.params["argument"].dtype
        rows = argument.reshape((-1, *self.program.shape)).astype(dtype)
        count = len(rows)
        # JAX compiles for each length, so the rows are repeated up to a power of two.
        padded = np.resize(rows, (2 ** (count - 1).bit_length(), *self.program.shape))
        # A program runs only at the precision of its trace, which a worker's thread may not have.
        with jax.enable_x64(bool(dtype == np.float64)):
            values = compiled(_apply)(self, padded)
        return np.asarray(values, float)[:count].reshape(argument.shape)


@pytree
class TracedTransform:
    """A user's transform, with the methods of `Transform` that a fit needs."""

    kind: ClassVar[str] = "traced"

    forward: EntrywiseFunction
    inverse: EntrywiseFunction

    @property
    def code_digests(self) -> list[str]:
        """Fingerprints of the two programs, which the pytree's leaves do not show."""
        # A digest needs a derivative, and the inverse may have none.
        return [self.forward.program.digest, self.inverse.program.text]

    def inverse_within_bounds(
        self, value: Float[Array, " n"], fallback: Float[Array, " n"]
    ) -> Float[Array, " n"]:
        """Return `inverse` of flattened values, or `fallback` for those outside the bounds."""
        u = self.inverse(value.reshape(self.inverse.program.shape)).ravel()
        return jnp.where(jnp.isfinite(u), u, fallback)

    def refuse_outside(self, value: Float[AnyArray, "..."], name: str) -> None:
        """Raise an `InputError` if a finite value has no unconstrained coordinate."""
        u = self.inverse(value)
        if not is_tracer(u) and (np.isfinite(value) & ~np.isfinite(u)).any():
            raise InputError(
                f"{name} is outside the bounds of its prior. Give a value at which the prior's "
                "inverse is finite."
            )

    def for_result(
        self, mean: Float[AnyArray, "*shape"], sd: Float[AnyArray, "*shape"]
    ) -> TabulatedTransform:
        """Return a table of the transform that covers these posteriors. Batch axes may lead."""
        lowest, highest = covering_range(mean, sd, self.forward.program.shape)
        table = compiled(tabulate)(self.forward, lowest, highest)
        return table if runtime.is_traced() else jax.tree.map(np.array, table)


def trace_transform(
    forward: Callable[[Array], ArrayLike],
    inverse: Callable[[Array], ArrayLike],
    like: Float[AnyArray, "..."],
    name: str,
) -> TracedTransform:
    """Trace the two methods of the prior `name`, for a parameter with the shape of `like`."""
    return TracedTransform(
        forward=_trace(forward, like, f"method forward of {name}"),
        inverse=_trace(inverse, like, f"method inverse of {name}"),
    )


def _trace(
    method: Callable[[Array], ArrayLike], like: Float[AnyArray, "..."], role: str
) -> EntrywiseFunction:
    no_data, _ = take_apart(None, None, "", "")
    program, constants = trace_checked(
        lambda params: method(params["argument"]), {"argument": like}, no_data, [], role
    )
    if program.shape != like.shape:
        raise InputError(
            f"The {role} turns shape {like.shape} into {program.shape}. It must act entry by "
            "entry. Let normal() return a Normal with the parameter's whole shape."
        )
    return EntrywiseFunction(program=program, constants=constants)


def _apply(
    function: EntrywiseFunction, argument: Float[AnyArray, "*shape"]
) -> Float[Array, "*shape"]:
    def of_one(entries: Float[AnyArray, "..."]) -> Float[Array, "..."]:
        return jnp.asarray(function.program(function.constants, {"argument": entries}, []))

    shape = function.program.shape
    if argument.shape == shape:
        return of_one(jnp.asarray(argument))
    return jax.vmap(of_one)(argument.reshape((-1, *shape))).reshape(argument.shape)
