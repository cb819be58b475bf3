"""Look into traced programs and the programs nested in them, and run them equation by equation.

This module also hides the differences between versions of JAX. In JAX 0.10 a `ClosedJaxpr` wraps a
`Jaxpr` and adds the values of its constants. In JAX 0.12 the two are one class, and `.jaxpr` is the
object itself. So code that may meet either must test for `ClosedJaxpr` first.
"""

from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeAlias, TypeVar, cast

from jax import Array
from jax.core import ShapedArray
from jax.extend import core
from jax.extend.core.primitives import closed_call_p
from jax.typing import ArrayLike

Atom: TypeAlias = core.Var | core.Literal
"""What an equation reads: a variable, or a number that is written into the program."""

Value = TypeVar("Value")
"""What stands for an array while a program is interpreted."""

# The name of `closed_call_p` depends on the version of JAX.
PLAIN_CALLS = frozenset({"jit", closed_call_p.name})
"""The primitives that call a program, and have no rules of their own for derivatives or batches."""

# For each primitive that merely calls a program, the parameter that holds the program.
_CALLED_PARAMETER = {
    "jit": "jaxpr",
    closed_call_p.name: "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


def aval_of(atom: Atom) -> ShapedArray:
    """The shape and type of an atom that stands for an array."""
    return cast(ShapedArray, atom.aval)


def variables_among(atoms: Iterable[Atom]) -> list[core.Var]:
    """The atoms that are no literals, each once, in the order of their first use."""
    return list(dict.fromkeys(atom for atom in atoms if isinstance(atom, core.Var)))


def equations(jaxpr: core.Jaxpr) -> Iterator[core.JaxprEqn]:
    """Yield every equation, also those inside loops, branches and calls."""
    for equation in jaxpr.eqns:
        yield equation
        yield from nested_equations(equation)


def nested_equations(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    """Yield the equations inside a loop, a branch or a call."""
    for inner in core.jaxprs_in_params(equation.params):
        yield from equations(inner)


def has_primitive(jaxpr: core.Jaxpr, names: Container[str]) -> bool:
    """Whether any equation applies a primitive with one of these names."""
    return any(equation.primitive.name in names for equation in equations(jaxpr))


def as_program(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.ClosedJaxpr:
    """A program as it is, or a jaxpr that has no constants as a program."""
    if isinstance(jaxpr, core.ClosedJaxpr):
        return jaxpr
    return core.ClosedJaxpr(jaxpr, [])


def without_constant_values(program: core.ClosedJaxpr) -> core.Jaxpr:
    """The jaxpr of a program, which does not keep the arrays of its constants alive."""
    # In JAX 0.12 an input is a constant only while it has a value, so each gets a placeholder.
    placeholders = [variable.aval for variable in program.jaxpr.constvars]
    return core.ClosedJaxpr(program.jaxpr, placeholders).jaxpr


def flat_program(jaxpr: core.Jaxpr) -> core.ClosedJaxpr:
    """The same program, which takes its constants as its first arguments."""
    flat = jaxpr.replace(
        constvars=[],
        invars=[*jaxpr.constvars, *jaxpr.invars],
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return as_program(flat)


def inner_program(equation: core.JaxprEqn) -> core.ClosedJaxpr | None:
    """The program that an equation merely calls, if any. A custom derivative is left behind."""
    parameter = _CALLED_PARAMETER.get(equation.primitive.name)
    if parameter is None:
        return None
    return as_program(equation.params[parameter])


def recorded_config(equation: core.JaxprEqn) -> Hashable:
    """JAX's settings that an equation records, and which can change its random numbers."""
    if hasattr(equation.ctx, "threefry_partitionable"):
        return equation.ctx.threefry_partitionable
    # JAX 0.12 keeps this setting in a tuple with the others.
    return equation.ctx.configs  # type: ignore[attr-defined, unused-ignore]


def isolate(jaxpr: core.Jaxpr, equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """One equation of a jaxpr, as a program whose inputs are the variables that it reads."""
    alone = jaxpr.replace(
        constvars=[],
        invars=variables_among(equation.invars),
        outvars=equation.outvars,
        eqns=[equation],
        effects=equation.effects,
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )
    return as_program(alone)


def run_program(program: core.ClosedJaxpr, arguments: Sequence[ArrayLike]) -> list[Array]:
    """The results of a program."""
    return core.jaxpr_as_fun(program)(*arguments)


def apply(equation: core.JaxprEqn, inputs: Sequence[ArrayLike]) -> list[Array]:
    """The outputs of one equation."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


def apply_single(equation: core.JaxprEqn, inputs: Sequence[ArrayLike]) -> Array:
    """The output of an equation that has only one."""
    (output,) = apply(equation, inputs)
    return output


def interpret(
    program: core.ClosedJaxpr,
    inputs: Sequence[Value],
    on_constant: Callable[[ArrayLike, Atom], Value],
    on_equation: Callable[[core.JaxprEqn, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a program on values of any kind, and return the values of its results.

    Args:
        program: Nested programs are left to `on_equation`.
        inputs: A value for each input of the program.
        on_constant: Gives the value for a constant or a literal, from its array and its atom.
        on_equation: Gives the values of an equation's outputs, from those of its inputs.
    """
    jaxpr = program.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, array in zip(jaxpr.constvars, program.consts, strict=True):
        values[variable] = on_constant(array, variable)

    def look_up(atom: Atom) -> Value:
        if isinstance(atom, core.Literal):
            return on_constant(atom.val, atom)
        return values[atom]

    for equation in jaxpr.eqns:
        outputs = on_equation(equation, [look_up(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, outputs, strict=True))
    return [look_up(atom) for atom in jaxpr.outvars]


def keep_constant(array: ArrayLike, atom: Atom) -> ArrayLike:
    """The `on_constant` of an interpreter whose values are arrays."""
    return array


class ScanInputs(NamedTuple, Generic[Value]):
    """The inputs of a scan: what every step reads, the first carry, and what gives a row a step."""

    constants: list[Value]
    carry: list[Value]
    scanned: list[Value]


def scan_inputs(equation: core.JaxprEqn, inputs: Sequence[Value]) -> ScanInputs[Value]:
    """Sort the inputs of a scan by their parts in it."""
    params = equation.params
    if "num_consts" in params:
        constant_count = params["num_consts"]
        carry_count = params["num_carry"]
    else:
        # JAX 0.12 describes the three groups by a tree.
        constants, carry, _ = params["ft_in"].unpack()
        constant_count = len(constants)
        carry_count = len(carry)
    first_scanned = constant_count + carry_count
    return ScanInputs(
        constants=list(inputs[:constant_count]),
        carry=list(inputs[constant_count:first_scanned]),
        scanned=list(inputs[first_scanned:]),
    )


class DotAxes(NamedTuple):
    """The axes of one operand of a `dot_general`.

    `paired` are its batch axes, `free` those that only it gives to the result, and `summed` those
    that the product contracts.
    """

    paired: tuple[int, ...]
    free: tuple[int, ...]
    summed: tuple[int, ...]


def dot_axes(equation: core.JaxprEqn) -> tuple[DotAxes, DotAxes]:
    """The axes of the left and of the right operand of a `dot_general`."""
    (left_summed, right_summed), (left_paired, right_paired) = equation.params["dimension_numbers"]
    left, right = equation.invars

    def of_operand(atom: Atom, paired: Sequence[int], summed: Sequence[int]) -> DotAxes:
        taken = {*paired, *summed}
        free = tuple(axis for axis in range(aval_of(atom).ndim) if axis not in taken)
        return DotAxes(tuple(paired), free, tuple(summed))

    return of_operand(left, left_paired, left_summed), of_operand(right, right_paired, right_summed)
