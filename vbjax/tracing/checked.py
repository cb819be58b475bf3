"""A user's function as the loop needs it: traced, in both modes, and with its indices checked."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import is_tracer
from vbjax.core.data_tree import Skeleton
from vbjax.core.fingerprint import digest_program
from vbjax.errors import InputError
from vbjax.tracing.index_sites import describe, index_sites
from vbjax.tracing.indices import IndexCheck, Sites, split_checks
from vbjax.tracing.messages import explaining_derivatives
from vbjax.tracing.modes import allows, two_way
from vbjax.tracing.trace import Traced, trace


def trace_checked(
    function: Callable[..., Any],
    params: dict[str, Any],
    skeleton: Skeleton,
    arrays: Sequence[Any],
    role: str,
    per_item: Sequence[bool] | None = None,
) -> tuple[Traced, list[Any]]:
    """`tracing.trace`, which also refuses an index that is out of range for all items alike.

    Args:
        per_item: Which of `arrays` are only one item's. By default none.
    """
    traced, constants = skeleton.attempt(lambda form: trace(function, params, form, arrays, role))
    sites = index_sites(traced.jaxpr)
    moving = None
    varying: tuple[bool, ...] = ()
    if sites:
        own = per_item or [False] * len(arrays)
        varying = (
            *(is_tracer(constant) for constant in constants),
            *(True for _ in params),
            *(is_own or is_tracer(array) for is_own, array in zip(own, arrays, strict=True)),
        )
        fixed, moving = split_checks(traced, sites, varying)
        if fixed:
            with jax.core.eval_context():  # these arguments are known, even under a caller's jit
                findings = fixed(_flat(constants, params, arrays))
            _refuse_outside(traced, role, fixed, findings)
    if moving is None and two_way(traced) is None:
        return traced, constants
    return cast(Traced, Guarded(traced, sites, varying, role)), constants


@dataclass(frozen=True)
class Guarded:
    """Stands in for a `Traced` that allows one mode only, or whose indices vary during a fit.

    Where an index is out of range the result is NaN, which ends that item's fit and no other.
    """

    inner: Traced
    sites: Sites
    varying: tuple[bool, ...]
    role: str = field(compare=False)

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "inner"), name)

    @property
    def digest(self) -> str:
        """See `Traced.digest`, which needs forward mode."""
        if two_way(self.inner) is None or allows(self.inner, jax.jacfwd):
            return self.inner.digest
        constants = [variable.aval for variable in self.inner.jaxpr.constvars]
        with explaining_derivatives():
            return digest_program(jax.jacrev(_with_value(self), 1, True), constants, *self.like)

    def __call__(self, constants: Sequence[Any], params: Any, arrays: Sequence[Any]) -> jax.Array:
        arguments = _flat(constants, params, arrays)
        both = two_way(self.inner)
        value = both.call(*arguments) if both else self.inner(constants, params, arrays)
        check = split_checks(self.inner, self.sites, self.varying)[1] if self.sites else None
        if check is None:
            return value
        findings = check(jax.lax.stop_gradient(arguments))
        if not is_tracer(findings):
            _refuse_outside(self.inner, self.role, check, findings)
        return value + jnp.where(jnp.any(findings[:, 1] >= 0), jnp.nan, 0)


def _with_value(function: Guarded) -> Callable[..., Any]:
    return lambda *arguments: (function(*arguments),) * 2


def _flat(constants: Sequence[Any], params: Any, arrays: Sequence[Any]) -> list[Any]:
    return [*constants, *jax.tree.leaves((params, list(arrays)))]


def _refuse_outside(function: Traced, role: str, check: IndexCheck, findings: jax.Array) -> None:
    for site, (index, length) in zip(check.sites, np.asarray(findings).tolist(), strict=True):
        if length >= 0:
            raise InputError(
                f"The {role}{describe(function.jaxpr, site)} uses the index {index}, which is out "
                f"of range for an axis of length {length}. Indices start at 0, so subtract 1 from "
                'codes that start at 1. If it is meant, say so: x.at[i].get(mode="clip"), or '
                'x.at[i].add(y, mode="drop").'
            )
