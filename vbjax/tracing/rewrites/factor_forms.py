"""The algebra of values that have the form offset(λ) + Σₖ weightₖ(λ) arrayₖ(θ).

The weights are scalars, so they pass through linear operations, powers and products. As in
`factors`, θ is the last block and λ stands for the outer blocks.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jaxtyping import Float, Shaped

from vbjax.core.types import Scalar
from vbjax.tracing.equations import Atom, apply_single, aval_of

MOVES = frozenset({"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev"})
"""Operations that only move or repeat the entries of their one input."""

POWERS = frozenset({"integer_pow", "square", "abs"})
"""Operations for which f(weight × array) = f(weight) × f(array)."""

_LINEAR = MOVES | {"neg", "copy", "convert_element_type", "reduce_sum"}
_SUMS = ("add", "add_any", "sub")
_PRODUCTS = ("mul", "div", "dot_general")


class EntangledError(Exception):
    """The blocks meet in a way that no factor can express."""


class Term(NamedTuple):
    """A scalar of the outer blocks, or None for 1, times an array that is free of them."""

    weight: Scalar | None
    array: Shaped[Array, "..."]


class Form(NamedTuple):
    """A value of the program, with the outer blocks and the last block kept apart.

    Attributes:
        computed: The value itself. It is None, and never computed, if it uses both kinds of block.
        uses_outer: Whether it depends on the outer blocks.
        uses_last: Whether it depends on the last block.
        terms: If it uses the last block, it is the sum of these and the offset. Any other value has
            at most one term, which is then another way to write all of it.
        offset: The part that is free of the last block, or None for zero.
        fill: The scalar that all entries of a value of the outer blocks equal, if that is known.
    """

    computed: Shaped[Array, "..."] | None
    uses_outer: bool
    uses_last: bool
    terms: tuple[Term, ...]
    offset: Shaped[Array, "..."] | None = None
    fill: Shaped[Array, ""] | None = None

    @property
    def value(self) -> Array:
        """The value of a form that does not use both kinds of block."""
        assert self.computed is not None
        return self.computed

    @property
    def is_fixed(self) -> bool:
        """Whether it depends on no block."""
        return not (self.uses_outer or self.uses_last)

    @property
    def is_uniform(self) -> bool:
        """Whether all its entries are known to be equal."""
        return self.fill is not None or (not self.uses_outer and self.value.size == 1)

    @property
    def is_one_term(self) -> bool:
        """Whether it can be written as one weight times one array of floats."""
        if self.computed is None:
            return len(self.terms) == 1 and self.offset is None
        is_float = jnp.issubdtype(self.computed.dtype, jnp.floating)
        return is_float and (len(self.terms) == 1 or self.fill is not None)

    def as_term(self) -> Term:
        """The value as one term, or an `EntangledError` if it is none."""
        if not self.is_one_term:
            raise EntangledError
        if not self.terms:
            return Term(self.fill, jnp.ones_like(self.value))
        (term,) = self.terms
        return term


def unweighted_form(value: Array, uses_last: bool) -> Form:
    """The form of a value that is free of the outer blocks."""
    return Form(value, uses_outer=False, uses_last=uses_last, terms=(Term(None, value),))


def outer_form(value: Array, fill: Array | None = None) -> Form:
    """The form of a value that depends on the outer blocks alone."""
    if fill is None and value.size == 1:
        fill = value.reshape(())
    return Form(value, uses_outer=True, uses_last=False, terms=(), offset=value, fill=fill)


class _Summand(NamedTuple):
    """A part of an equation's result. The parts add up to it."""

    terms: list[Term]
    offset: Float[Array, "..."] | None = None


def combine(equation: core.JaxprEqn, inputs: list[Form]) -> Form:
    """The form of the result of an operation on both kinds of block.

    Raises:
        EntangledError: If the weights cannot pass through the operation.
    """
    if not jnp.issubdtype(aval_of(equation.outvars[0]).dtype, jnp.floating):
        raise EntangledError
    summands = _summands(equation, inputs)
    terms = tuple(term for summand in summands for term in summand.terms)
    offsets = [summand.offset for summand in summands if summand.offset is not None]
    offset = reduce(operator.add, offsets) if offsets else None
    return Form(None, uses_outer=True, uses_last=True, terms=terms, offset=offset)


def _summands(equation: core.JaxprEqn, inputs: list[Form]) -> list[_Summand]:
    """Apply the rule for an equation's kind of operation."""
    name = equation.primitive.name
    if name in POWERS:
        (base,) = inputs
        return [_power(equation, base)]
    if name in _LINEAR:
        (operand,) = inputs
        return [_linear_operation(equation, operand)]
    if name in _SUMS:
        return _sum(equation, inputs)
    if name == "select_n":
        return _selection(equation, inputs)
    if name in _PRODUCTS:
        left, right = inputs
        return [_product(equation, left, right)]
    raise EntangledError


def _power(equation: core.JaxprEqn, base: Form) -> _Summand:
    term = base.as_term()
    # The base uses the outer blocks and has no offset, so they are in its weight.
    assert term.weight is not None
    weight = apply_single(equation, [term.weight])
    return _Summand([Term(weight, apply_single(equation, [term.array]))])


def _linear_operation(equation: core.JaxprEqn, operand: Form) -> _Summand:
    if equation.primitive.name in MOVES and not operand.uses_last:
        # The value stays a term, and does not become an offset, so that it can still be a factor.
        term = operand.as_term()
        return _Summand([Term(term.weight, apply_single(equation, [term.array]))])
    return _apply_linearly(equation, operand)


def _sum(equation: core.JaxprEqn, inputs: list[Form]) -> list[_Summand]:
    """a ± b, as (a ± 0) + (0 ± b). The equation itself then gives each its sign and its shape."""
    left, right = inputs
    left_atom, right_atom = equation.invars
    return [
        _apply_linearly(equation, left, after=[_zeros(right_atom)]),
        _apply_linearly(equation, right, before=[_zeros(left_atom)]),
    ]


def _selection(equation: core.JaxprEqn, inputs: list[Form]) -> list[_Summand]:
    """A selection by a fixed mask, as a sum over its cases, with zeros for all other cases."""
    mask, *cases = inputs
    if not mask.is_fixed:
        raise EntangledError
    _, *case_atoms = equation.invars
    zeros = [_zeros(atom) for atom in case_atoms]
    return [
        _apply_linearly(equation, case, before=[mask.value, *zeros[:i]], after=zeros[i + 1 :])
        for i, case in enumerate(cases)
    ]


def _product(equation: core.JaxprEqn, left: Form, right: Form) -> _Summand:
    """A product, a quotient or a matrix product."""
    is_quotient = equation.primitive.name == "div"
    if left.is_one_term and right.is_one_term:
        return _Summand([_product_of_terms(equation, left.as_term(), right.as_term())])
    if right.is_fixed:
        return _apply_linearly(equation, left, after=[right.value])
    if left.is_fixed and not is_quotient:
        return _apply_linearly(equation, right, before=[left.value])
    # A product of sums is not multiplied out, since its terms could cancel.
    raise EntangledError


def _product_of_terms(equation: core.JaxprEqn, left: Term, right: Term) -> Term:
    array = apply_single(equation, [left.array, right.array])
    if right.weight is None:
        return Term(left.weight, array)
    factor = 1 / right.weight if equation.primitive.name == "div" else right.weight
    if left.weight is None:
        return Term(factor, array)
    return Term(left.weight * factor, array)


def _apply_linearly(
    equation: core.JaxprEqn, form: Form, before: Sequence[Array] = (), after: Sequence[Array] = ()
) -> _Summand:
    """Apply an equation to each term and to the offset of an input in which it is linear.

    The equation's other inputs are held at the values `before` and `after` that one.
    """

    def operate(array: Array) -> Array:
        return apply_single(equation, [*before, array, *after])

    if not form.uses_last:
        return _Summand([], operate(form.value))
    terms = [Term(term.weight, operate(term.array)) for term in form.terms]
    return _Summand(terms, None if form.offset is None else operate(form.offset))


def _zeros(atom: Atom) -> Shaped[Array, "..."]:
    aval = aval_of(atom)
    return jnp.zeros(aval.shape, aval.dtype)
