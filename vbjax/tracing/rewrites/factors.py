"""Pull scalar factors out of the sums of an energy.

With unknown noise, an energy is mostly of the form

    L(λ, θ) = offset(λ) + Σₖ weightₖ(λ) summaryₖ(θ),

but is written with λ inside the sums over the samples. In this form the costly part, the summaries,
is differentiated twice and once a sweep, and the trace terms need only the weights.

θ is the *last* block, and λ stands for all the others, the *outer* blocks. The energy's program is
run on the forms of `factor_forms`, which keep the two apart.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import Float

from vbjax.core.types import AnyArray, Scalar
from vbjax.tracing.equations import (
    PLAIN_CALLS,
    Atom,
    apply,
    apply_single,
    aval_of,
    inner_program,
    interpret,
    run_program,
)
from vbjax.tracing.rewrites.editing import pruned
from vbjax.tracing.rewrites.factor_forms import (
    MOVES,
    POWERS,
    EntangledError,
    Form,
    Term,
    combine,
    outer_form,
    unweighted_form,
)
from vbjax.tracing.rewrites.scalars import entrywise

MOST_SUMMARIES = 6
"""An energy that has more summaries than this is not factored."""

# Operations whose result has equal entries if each input has.
_KEEP_UNIFORM = entrywise.PRIMITIVES | MOVES
# Operations whose result is one term if each input is.
_KEEP_ONE_TERM = {"mul", "div"} | POWERS | MOVES

Block: TypeAlias = Float[Array, " _size"]


class Factored(NamedTuple):
    """The parts of an energy.

    Attributes:
        weights: Gives the offset and then each weight, from the outer blocks.
        summaries: For each weight, the function of the last block that it multiplies.
    """

    weights: Callable[[Sequence[Block]], list[Scalar]]
    summaries: list[Callable[[Block], Scalar]]


def factored(
    energy: Callable[[Sequence[Block]], Scalar], parts: Sequence[Float[AnyArray, " _size"]]
) -> Factored | None:
    """Split an energy into weights and summaries, or return None if it does not have that form.

    Args:
        energy: A function of all the blocks.
        parts: A value for each block. The result holds at every other value too.
    """
    program = jax.make_jaxpr(lambda *blocks: energy(blocks))(*parts)
    try:
        pieces = jax.make_jaxpr(lambda *blocks: _pieces(program, blocks))(*parts)
    except EntangledError:
        return None
    offset, *others = pieces.jaxpr.outvars
    term_count = len(others) // 2
    weights_program = pruned(pieces, [offset, *others[:term_count]])

    # A pruned program still takes all the blocks. `parts` fill in those that it does not read.
    *outer_parts, last_part = parts

    def weights(outer: Sequence[Block]) -> list[Array]:
        return run_program(weights_program, [*outer, last_part])

    def summary_of(result: Atom) -> Callable[[Block], Scalar]:
        summary_program = pruned(pieces, [result])

        def summary(last: Block) -> Array:
            (value,) = run_program(summary_program, [*outer_parts, last])
            return value

        return summary

    return Factored(weights, [summary_of(result) for result in others[term_count:]])


def _pieces(program: core.ClosedJaxpr, blocks: Sequence[Block]) -> list[Array]:
    """The offset of an energy, then each of its weights, and then each of its summaries."""
    *outer, last = blocks
    inputs = [outer_form(block) for block in outer]
    inputs.append(unweighted_form(last, uses_last=True))
    (energy,) = interpret(program, inputs, _constant_form, _output_forms)

    terms = _merge_by_weight(energy.terms)
    if not 0 < len(terms) <= MOST_SUMMARIES:
        raise EntangledError
    one = jnp.ones((), last.dtype)
    offset = 0 * one if energy.offset is None else energy.offset
    weights = [one if term.weight is None else term.weight for term in terms]
    summaries = [term.array for term in terms]
    return [offset, *weights, *summaries]


def _merge_by_weight(terms: Sequence[Term]) -> list[Term]:
    """Add up the terms that have the same weight."""
    # Traced values cannot be compared, so weights are the same only if they are one object.
    by_weight: dict[int, Term] = {}
    for term in terms:
        earlier = by_weight.get(id(term.weight))
        if earlier is not None:
            term = Term(term.weight, earlier.array + term.array)
        by_weight[id(term.weight)] = term
    return list(by_weight.values())


def _constant_form(array: ArrayLike, atom: Atom) -> Form:
    if isinstance(atom, core.Literal):
        # A literal may be a Python number, which has neither a shape nor a type.
        array = jnp.asarray(array, aval_of(atom).dtype)
    return unweighted_form(cast(Array, array), uses_last=False)


def _output_forms(equation: core.JaxprEqn, inputs: list[Form]) -> list[Form]:
    """The forms of an equation's outputs, by the blocks on which its inputs depend."""
    uses_outer = any(form.uses_outer for form in inputs)
    uses_last = any(form.uses_last for form in inputs)
    if not uses_outer:
        values = apply(equation, [form.value for form in inputs])
        return [unweighted_form(value, uses_last) for value in values]
    # A call with a custom derivative is not entered, since the derivative would be lost.
    if equation.primitive.name in PLAIN_CALLS:
        inner = inner_program(equation)
        assert inner is not None
        return interpret(inner, inputs, _constant_form, _output_forms)
    if uses_last:
        return [combine(equation, inputs)]
    return _outer_forms(equation, inputs)


def _outer_forms(equation: core.JaxprEqn, inputs: list[Form]) -> list[Form]:
    """The forms of the outputs of an equation that depends on the outer blocks alone."""
    name = equation.primitive.name
    values = apply(equation, [form.value for form in inputs])
    if name in _KEEP_UNIFORM and all(form.is_uniform for form in inputs):
        (value,) = values
        if value.size:
            return [outer_form(value, _fill_value(equation, inputs))]

    forms = [outer_form(value) for value in values]
    # A weight times the data, such as a noise level times known relative errors, can still be
    # pulled out later.
    if name in _KEEP_ONE_TERM and all(form.is_one_term for form in inputs):
        (form,) = forms
        return [form._replace(terms=combine(equation, inputs).terms)]
    return forms


def _fill_value(equation: core.JaxprEqn, inputs: list[Form]) -> Array:
    """The scalar that fills the result of an equation whose inputs each have equal entries."""
    scalars = [form.value.reshape(()) if form.fill is None else form.fill for form in inputs]
    if equation.primitive.name in MOVES:
        (scalar,) = scalars
        return scalar
    return apply_single(equation, scalars)
