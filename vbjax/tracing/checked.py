"""Trace a user's function as the loop needs it: in both modes, and with its indices checked."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import Int

from vbjax.core.arrays import is_tracer
from vbjax.core.data_tree import Skeleton
from vbjax.core.types import AnyArray
from vbjax.errors import InputError
from vbjax.tracing.index_sites import Sites, describe_site, index_sites
from vbjax.tracing.index_watcher import is_out_of_range
from vbjax.tracing.indices import split_checks
from vbjax.tracing.modes import allows_mode, two_way
from vbjax.tracing.trace import Traced, program_inputs, trace


def trace_checked(
    function: Callable[..., object],
    params: Mapping[str, AnyArray],
    skeleton: Skeleton,
    arrays: Sequence[AnyArray],
    role: str,
    per_item: Sequence[bool] | None = None,
) -> tuple[Traced, list[AnyArray]]:
    """Trace a function as `trace` does, and refuse an index that is out of range for all items.

    An index that depends on the parameters or on an item's own data is checked at each call of the
    trace instead.

    Args:
        function: The user's function.
        params: The parameters.
        skeleton: The data without their arrays.
        arrays: The arrays of the data. Their values count, since they may be indices.
        role: What messages call the function, such as "energy" or "prediction".
        per_item: Which of `arrays` are only one item's. By default none.

    Returns:
        The trace, which JAX can differentiate in both modes, and the arrays that it closed over.

    Raises:
        InputError: If the function cannot be traced, or a fixed index is out of range.
    """
    traced, constants = skeleton.attempt(lambda form: trace(function, params, form, arrays, role))
    sites = index_sites(traced.jaxpr)
    varying: tuple[bool, ...] = ()
    has_varying_indices = False
    if sites:
        varying = _varying_arguments(constants, len(params), arrays, per_item)
        checks = split_checks(traced, sites, varying)
        has_varying_indices = checks.varying is not None
        if checks.fixed is not None:
            # The arguments that this check needs are known, even under a caller's jit.
            with jax.core.eval_context():
                findings = checks.fixed([*constants, *program_inputs(params, arrays)])
            _refuse_out_of_range(traced.jaxpr, role, checks.fixed.sites, findings)

    if not has_varying_indices and two_way(traced) is None:
        return traced, constants
    guarded = Guarded(traced.jaxpr, traced.shape, traced.like, traced.program, sites, varying, role)
    return guarded, constants


def _varying_arguments(
    constants: Sequence[AnyArray],
    parameter_count: int,
    arrays: Sequence[AnyArray],
    per_item: Sequence[bool] | None,
) -> tuple[bool, ...]:
    """For each constant, parameter and array, whether its value may change or is not known yet."""
    if not per_item:
        per_item = [False] * len(arrays)
    of_constants = [is_tracer(constant) for constant in constants]
    of_parameters = [True] * parameter_count
    of_arrays = [is_own or is_tracer(array) for is_own, array in zip(per_item, arrays, strict=True)]
    return (*of_constants, *of_parameters, *of_arrays)


@dataclass(frozen=True)
class Guarded(Traced):
    """The trace of a function that allows one mode only, or whose indices vary during a fit.

    Where an index is out of range the result is NaN, which ends that item's fit and no other.

    Attributes:
        sites: The equations whose indices must be in range.
        varying: For each constant, parameter and array, whether its value may change.
        role: What messages call the function.
    """

    sites: Sites
    varying: tuple[bool, ...]
    role: str = field(compare=False)

    @cached_property
    def unguarded(self) -> Traced:
        """The function as the user wrote it."""
        return Traced(self.jaxpr, self.shape, self.like, self.program)

    @cached_property
    def digest(self) -> str:
        """As `Traced.digest`, but by reverse mode if the function does not allow forward mode."""
        if two_way(self.unguarded) is None or allows_mode(self.unguarded, jax.jacfwd):
            return self.unguarded.digest

        def value_twice(
            constants: list[Array], params: dict[str, Array], arrays: list[Array]
        ) -> tuple[Array, Array]:
            value = self(constants, params, arrays)
            return value, value

        return self._digest_of(jax.jacrev(value_twice, argnums=1, has_aux=True))

    def __call__(
        self,
        constants: Sequence[ArrayLike],
        params: Mapping[str, ArrayLike],
        arrays: Sequence[ArrayLike],
    ) -> Array:
        """The value of the function, or NaN if a traced index is out of range."""
        arguments = [*constants, *program_inputs(params, arrays)]
        both_modes = two_way(self.unguarded)
        if both_modes is None:
            value = self.unguarded(constants, params, arrays)
        else:
            value = both_modes.call(*arguments)

        if not self.sites:
            return value
        check = split_checks(self.unguarded, self.sites, self.varying).varying
        if check is None:
            return value
        findings = check(jax.lax.stop_gradient(arguments))
        # Known indices allow an error that names the line, which tells more than a NaN.
        if not is_tracer(findings):
            _refuse_out_of_range(self.jaxpr, self.role, check.sites, findings)
        return value + jnp.where(jnp.any(is_out_of_range(findings)), jnp.nan, 0)


def _refuse_out_of_range(
    jaxpr: core.Jaxpr, role: str, sites: Sites, findings: Int[Array, "sites 2"]
) -> None:
    """Raise an `InputError` for the first site whose index is out of range, if there is one."""
    for site, finding in zip(sites, np.asarray(findings), strict=True):
        if is_out_of_range(finding):
            index, length = finding.tolist()
            raise InputError(
                f"The {role}{describe_site(jaxpr, site)} uses the index {index}, which is out "
                f"of range for an axis of length {length}. Indices start at 0, so subtract 1 from "
                'codes that start at 1. If it is meant, say so: x.at[i].get(mode="clip"), or '
                'x.at[i].add(y, mode="drop").'
            )
