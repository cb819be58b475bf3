"""Pull scalar factors out of the sums of an energy.

With unknown noise, an energy is mostly of the form

    L(λ, θ) = offset(λ) + Σₖ weightₖ(λ) summaryₖ(θ),

but is written with λ inside the sums over the samples. In this form the costly part, the summaries,
is differentiated twice and once a sweep, and the trace terms need only the weights.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend import core

from vbjax.tracing.equations import apply, inner_program, pruned
from vbjax.tracing.rewrites.scalars.entrywise import NAMES as ENTRYWISE

MOST_SUMMARIES = 6
_LINEAR = {"neg", "copy", "convert_element_type", "reduce_sum"}
_MOVING = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "slice", "rev"}
_POWERS = {"integer_pow", "square", "abs"}


class Factored(NamedTuple):
    """An energy's parts. `weights` gives the offset and then each weight, from the outer blocks."""

    weights: Callable[[Sequence[jax.Array]], list[jax.Array]]
    summaries: list[Callable[[jax.Array], jax.Array]]


class _Term(NamedTuple):
    """A scalar of the outer blocks, or None for 1, times an array that is free of them."""

    weight: Any
    array: Any


class _Form(NamedTuple):
    """A value of the program: a sum of `terms`, and an `offset` that is free of the last block.

    `value` itself is None where it depends on both. `uniform` is the scalar that fills it, if any.
    """

    value: Any
    is_outer: bool
    is_inner: bool
    terms: tuple[_Term, ...]
    offset: Any = None
    uniform: Any = None


class _EntangledError(Exception):
    """The blocks meet in a way that no factor can express."""


def factored(
    energy: Callable[[Sequence[jax.Array]], jax.Array], parts: Sequence[jax.Array]
) -> Factored | None:
    """`energy` in parts, with the last block as θ and the others as λ, or None if it has none."""
    program = jax.make_jaxpr(lambda *blocks: energy(blocks))(*parts)

    def pieces(*blocks: jax.Array) -> list[Any]:
        inputs = [*map(_outer, blocks[:-1]), _plain(blocks[-1], is_inner=True)]
        (form,) = _read(program, inputs)
        terms = _merged(form.terms)
        if not 0 < len(terms) <= MOST_SUMMARIES:
            raise _EntangledError
        one = jnp.ones((), blocks[-1].dtype)
        offset = 0 * one if form.offset is None else form.offset
        weights = [one if term.weight is None else term.weight for term in terms]
        return [offset, *weights, *(term.array for term in terms)]

    try:
        whole = jax.make_jaxpr(pieces)(*parts)
    except _EntangledError:
        return None
    count = len(whole.out_avals) // 2
    weights = core.jaxpr_as_fun(pruned(whole, slice(count + 1)))

    def summary(index: int) -> Callable[[jax.Array], jax.Array]:
        function = core.jaxpr_as_fun(pruned(whole, count + 1 + index))
        return lambda last: function(*parts[:-1], last)[0]

    return Factored(lambda outer: weights(*outer, parts[-1]), [*map(summary, range(count))])


def _plain(value: Any, is_inner: bool = False) -> _Form:
    """A value that is free of the outer blocks."""
    return _Form(value, False, is_inner, (_Term(None, value),))


def _outer(value: Any, uniform: Any = None) -> _Form:
    """A value that is free of the last block."""
    if uniform is None and value.size == 1:
        uniform = value.reshape(())
    return _Form(value, True, False, (), value, uniform)


def _read(program: core.ClosedJaxpr, inputs: Sequence[_Form]) -> list[_Form]:
    jaxpr = program.jaxpr
    given = [*map(_plain, program.consts), *inputs]
    forms = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def look_up(atom: Any) -> _Form:
        if isinstance(atom, core.Literal):
            return _plain(jnp.asarray(atom.val, cast(jax.core.ShapedArray, atom.aval).dtype))
        return forms[atom]

    for equation in jaxpr.eqns:
        outputs = _equation(equation, [look_up(atom) for atom in equation.invars])
        forms.update(zip(equation.outvars, outputs, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars]


def _equation(equation: core.JaxprEqn, inputs: list[_Form]) -> list[_Form]:
    is_inner = any(form.is_inner for form in inputs)
    if not any(form.is_outer for form in inputs):
        return [_plain(value, is_inner) for value in apply(equation, [f.value for f in inputs])]
    if equation.primitive.name in ("jit", "closed_call"):
        inner = inner_program(equation)
        assert inner is not None
        return _read(inner, inputs)
    if is_inner:
        return [_combined(equation, inputs)]

    values = apply(equation, [form.value for form in inputs])
    name = equation.primitive.name
    if name in ENTRYWISE | _MOVING and all(map(_is_uniform, inputs)) and values[0].size:
        return [_outer(values[0], _filling(equation, inputs))]
    results = [_outer(value) for value in values]
    # A weight times the data, such as a noise level times known relative errors, can still be
    # pulled out later.
    if name in {"mul", "div"} | _POWERS | _MOVING and all(map(_is_one_term, inputs)):
        return [results[0]._replace(terms=_combined(equation, inputs).terms)]
    return results


def _is_uniform(form: _Form) -> bool:
    return form.uniform is not None or (not form.is_outer and form.value.size == 1)


def _filling(equation: core.JaxprEqn, inputs: list[_Form]) -> Any:
    scalars = [f.value.reshape(()) if f.uniform is None else f.uniform for f in inputs]
    return scalars[0] if equation.primitive.name in _MOVING else apply(equation, scalars)[0]


def _is_one_term(form: _Form) -> bool:
    if form.value is None:
        return len(form.terms) == 1 and form.offset is None
    is_real = jnp.issubdtype(form.value.dtype, jnp.floating)
    return is_real and (len(form.terms) == 1 or form.uniform is not None)


def _one_term(form: _Form) -> _Term:
    if not _is_one_term(form):
        raise _EntangledError
    return form.terms[0] if form.terms else _Term(form.uniform, jnp.ones_like(form.value))


def _as_sum(form: _Form) -> tuple[tuple[_Term, ...], Any]:
    """The terms that depend on the last block, and the offset."""
    return (form.terms, form.offset) if form.is_inner else ((), form.value)


def _combined(equation: core.JaxprEqn, inputs: list[_Form]) -> _Form:
    """The form of an operation on both kinds of block."""
    name = equation.primitive.name
    aval: Any = equation.outvars[0].aval
    if not jnp.issubdtype(aval.dtype, jnp.floating):
        raise _EntangledError

    def linear(position: int, others: list[Any]) -> tuple[list[_Term], Any]:
        """The operation on each part of one input, with the `others` held."""

        def on(array: Any) -> Any:
            return apply(equation, [*others[:position], array, *others[position + 1 :]])[0]

        terms, offset = _as_sum(inputs[position])
        mapped = [_Term(term.weight, on(term.array)) for term in terms]
        return mapped, None if offset is None else on(offset)

    def zeros(atom: Any) -> Any:
        return jnp.zeros(atom.aval.shape, atom.aval.dtype)

    is_fixed = [not (form.is_outer or form.is_inner) for form in inputs]
    values = [form.value for form in inputs]
    if name in _POWERS:
        weight, array = _one_term(inputs[0])
        pieces = [([_Term(apply(equation, [weight])[0], apply(equation, [array])[0])], None)]
    elif name in _MOVING and not inputs[0].is_inner:
        weight, array = _one_term(inputs[0])
        pieces = [([_Term(weight, apply(equation, [array])[0])], None)]
    elif name in _LINEAR | _MOVING:
        pieces = [linear(0, values)]
    elif name in ("add", "add_any", "sub"):
        pieces = [linear(i, [*map(zeros, equation.invars)]) for i in (0, 1)]
    elif name == "select_n" and is_fixed[0]:
        blanks = [values[0], *map(zeros, equation.invars[1:])]
        pieces = [linear(i, blanks) for i in range(1, len(inputs))]
    elif name in ("mul", "div", "dot_general") and all(map(_is_one_term, inputs)):
        pieces = [([_product(equation, *map(_one_term, inputs))], None)]
    elif name in ("mul", "div", "dot_general") and is_fixed[1]:
        pieces = [linear(0, values)]
    elif name in ("mul", "dot_general") and is_fixed[0]:
        pieces = [linear(1, values)]
    else:
        # A product of sums is not multiplied out, since its terms could cancel.
        raise _EntangledError
    offsets: list[Any] = [offset for _, offset in pieces if offset is not None]
    terms = tuple(term for some, _ in pieces for term in some)
    return _Form(None, True, True, terms, sum(offsets[1:], offsets[0]) if offsets else None)


def _product(equation: core.JaxprEqn, left: _Term, right: _Term) -> _Term:
    array = apply(equation, [left.array, right.array])[0]
    if right.weight is None:
        return _Term(left.weight, array)
    factor = 1 / right.weight if equation.primitive.name == "div" else right.weight
    return _Term(factor if left.weight is None else left.weight * factor, array)


def _merged(terms: Sequence[_Term]) -> list[_Term]:
    """One term for each weight."""
    by_weight: dict[int, _Term] = {}
    for term in terms:
        if known := by_weight.get(id(term.weight)):
            term = _Term(term.weight, known.array + term.array)
        by_weight[id(term.weight)] = term
    return list(by_weight.values())
