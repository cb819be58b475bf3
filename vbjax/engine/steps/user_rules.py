"""Check a user's step rule, and trace it, so that it counts by what it computes.

Compilations are kept by their rule. The user's object cannot be that key: it may have been edited
since the last fit, and an equal one may be a new object. So the loop gets a `TracedRule` instead.
"""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from vbjax.core.arrays import is_tracer
from vbjax.core.data_tree import take_apart
from vbjax.core.fingerprint import digest_program, digest_tree
from vbjax.core.types import ArrayTree, Scalar, ShapeTree
from vbjax.engine.steps import RULES
from vbjax.engine.steps.base import StepRule
from vbjax.errors import InputError, listing
from vbjax.tracing.trace import Traced, trace

SIGNATURE = "propose(self, gradient, precision, radius)"


def as_rule(step: object) -> StepRule:
    """`step`, if it is an instance of `StepRule` with valid attributes and a callable `propose`."""
    if isinstance(step, type) and issubclass(step, StepRule):
        name = step.__name__
        raise InputError(f"step is the class {name}. Give an instance of it, as in step={name}().")
    if not isinstance(step, StepRule):
        found = "a function" if inspect.isroutine(step) else repr(step)
        raise InputError(
            f"step is {found}, which is no step rule. Give one of {listing(RULES)}, or an "
            f"instance of a subclass of vbjax.StepRule with the method {SIGNATURE}."
        )

    kind = type(step).__name__
    if not isinstance(step.name, str):
        raise InputError(f"{kind}.name is {step.name!r}. Set it to a string, or leave it out.")
    if not isinstance(step.needs_ascent, bool | np.bool_):
        raise InputError(f"{kind}.needs_ascent is {step.needs_ascent!r}. Set it to True or False.")
    try:
        inspect.signature(step.propose).bind("gradient", "precision", "radius")
    except TypeError as error:
        raise InputError(
            f"{kind}.propose cannot be called: {error}. Define it as {SIGNATURE}."
        ) from None
    return step


def rule_name(rule: StepRule) -> str:
    """The name by which results and messages know a rule."""
    return rule.name or type(rule).__name__


class _Proposer(NamedTuple):
    """`propose` for blocks of one size: its trace, and copies of the arrays that it read."""

    function: Traced
    constants: ArrayTree


@dataclass(frozen=True)
class TracedRule(StepRule):
    """A user's rule as it was when a fit began. Two are equal if they compute the same.

    Attributes:
        needs_ascent: That of the user's rule.
        identity: The trace for each size of block, with a digest of its constants.
        proposers: What is run for each size of block.
    """

    needs_ascent: bool = field()  # `field` drops the default of the base class
    identity: tuple[tuple[Traced, str], ...]
    proposers: Mapping[int, _Proposer] = field(compare=False)

    def propose(
        self, gradient: Float[Array, " n"], precision: Float[Array, "n n"], radius: Scalar
    ) -> Float[Array, " n"]:
        """Evaluate the trace. The user's Python does not run again."""
        function, constants = self.proposers[len(gradient)]
        inputs = {"gradient": gradient, "precision": precision, "radius": radius}
        return function(constants, inputs, [])

    def digest(self) -> str:
        """A fingerprint of what the rule computes, which is the same in every process."""
        programs = [
            digest_program(lambda inputs: self.propose(**inputs), _inputs_like(size))
            for size in self.proposers
        ]
        constants = [proposer.constants for proposer in self.proposers.values()]
        return digest_tree([programs, constants, self.needs_ascent])


def trace_rule(rule: StepRule, sizes: Iterable[int]) -> TracedRule:
    """Trace a user's rule for blocks of these `sizes`, at the precision in force."""
    proposers = {size: _trace_for_size(rule, size) for size in sorted(set(sizes))}
    identity = tuple(
        (function, digest_tree(constants)) for function, constants in proposers.values()
    )
    return TracedRule(needs_ascent=bool(rule.needs_ascent), identity=identity, proposers=proposers)


def _trace_for_size(rule: StepRule, size: int) -> _Proposer:
    """Trace `propose` for a block of this `size`, and check its result."""

    def propose(inputs: dict[str, Float[Array, "..."]]) -> object:
        return rule.propose(inputs["gradient"], inputs["precision"], inputs["radius"])

    role = f"step rule {rule_name(rule)!r}"
    no_data, _ = take_apart(None, None, "data", "")
    function, constants = trace(propose, _inputs_like(size), no_data, [], role)
    if function.shape != (size,):
        raise InputError(
            f"The {role} returned shape {function.shape} for a gradient of shape {(size,)}. "
            "Return one step with the shape of the gradient, for blocks of any size."
        )
    if is_tracer(constants):
        raise InputError(
            f"The {role} holds a value that is traced by jit, vmap or grad. Keep no state in "
            "propose, and make the rule from Python numbers and NumPy arrays."
        )
    return _Proposer(function, constants)


def _inputs_like(size: int) -> ShapeTree:
    """The shapes and types of the arguments of `propose`."""
    dtype = jnp.result_type(float)
    return {
        "gradient": jax.ShapeDtypeStruct((size,), dtype),
        "precision": jax.ShapeDtypeStruct((size, size), dtype),
        "radius": jax.ShapeDtypeStruct((), dtype),
    }
