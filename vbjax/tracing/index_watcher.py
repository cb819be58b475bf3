"""Run a program, and note at each site the first index that is out of range.

The notes are arrays, so that they can pass through the program's own loops and branches.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.typing import ArrayLike
from jaxtyping import Bool, Int, Real

from vbjax.core.types import AnyArray
from vbjax.tracing.equations import (
    PLAIN_CALLS,
    apply,
    as_program,
    interpret,
    keep_constant,
    nested_equations,
    run_program,
    scan_inputs,
)

Finding: TypeAlias = Int[AnyArray, " 2"]
"""An index that is out of range and the length of its axis, or else `IN_RANGE`."""

Findings: TypeAlias = dict[int, Finding]
"""The finding at each site."""

# No axis has a negative length, so this cannot be taken for an index that is out of range.
IN_RANGE = np.array([0, -1], np.int32)
_LENGTH_COLUMN = 1

_CALLS = PLAIN_CALLS | {"remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


def is_out_of_range(findings: Int[AnyArray, "*sites 2"]) -> Bool[AnyArray, "*sites"]:
    """Whether each finding is of an index that is out of range."""
    return findings[..., _LENGTH_COLUMN] >= 0


class Watched(NamedTuple):
    """The values that a part of a program gives, and the findings so far."""

    values: Sequence[ArrayLike]
    findings: Findings


class IndexWatcher:
    """Runs a program, and looks at the indices of the equations that it watches.

    Attributes:
        site_by_id: The site of each watched equation, by the equation's `id`.
    """

    def __init__(self, site_by_id: dict[int, int]) -> None:
        self.site_by_id = site_by_id

    def run(self, program: core.ClosedJaxpr, arguments: Sequence[ArrayLike]) -> Watched:
        """The results of a program, and the findings at the sites within it."""
        findings: Findings = {}

        def on_equation(equation: core.JaxprEqn, inputs: list[ArrayLike]) -> Sequence[ArrayLike]:
            nonlocal findings
            watched = self._run_equation(equation, inputs)
            findings = _keep_first(findings, watched.findings)
            return watched.values

        results = interpret(program, arguments, keep_constant, on_equation)
        return Watched(results, findings)

    def _run_equation(self, equation: core.JaxprEqn, inputs: list[ArrayLike]) -> Watched:
        site = self.site_by_id.get(id(equation))
        if site is not None:
            return Watched(apply(equation, inputs), {site: _check_indices(equation, inputs)})

        # A loop's carry and all branches need one structure, so they start with every inner site.
        blank: Findings = {
            self.site_by_id[id(inner)]: IN_RANGE
            for inner in nested_equations(equation)
            if id(inner) in self.site_by_id
        }
        if not blank:
            return Watched(apply(equation, inputs), {})

        name = equation.primitive.name
        if name in _CALLS:
            called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            return self.run(as_program(called), inputs)
        if name == "scan":
            return self._run_scan(equation, inputs, blank)
        if name == "while":
            return self._run_while(equation, inputs, blank)
        if name == "cond":
            return self._run_cond(equation, inputs, blank)
        return Watched(apply(equation, inputs), {})

    def _run_scan(
        self, equation: core.JaxprEqn, inputs: list[ArrayLike], blank: Findings
    ) -> Watched:
        params = equation.params
        constants, first_carry, scanned = scan_inputs(equation, inputs)
        carry_count = len(first_carry)

        def step(carry: Watched, rows: list[ArrayLike]) -> tuple[Watched, Sequence[ArrayLike]]:
            body = self.run(params["jaxpr"], [*constants, *carry.values, *rows])
            findings = _keep_first(carry.findings, body.findings)
            return Watched(body.values[:carry_count], findings), body.values[carry_count:]

        last, stacked = jax.lax.scan(
            step, Watched(first_carry, blank), scanned, params["length"], params["reverse"]
        )
        return Watched([*last.values, *stacked], last.findings)

    def _run_while(
        self, equation: core.JaxprEqn, inputs: list[ArrayLike], blank: Findings
    ) -> Watched:
        params = equation.params
        test = params["cond_jaxpr"]
        (test_result,) = test.out_avals
        if test_result.shape:
            # Under vmap, items that have finished run on, and their indices mean nothing.
            return Watched(jax.lax.while_p.bind(*inputs, **params), {})

        body_start = params["cond_nconsts"]
        carry_start = body_start + params["body_nconsts"]
        test_constants = inputs[:body_start]
        body_constants = inputs[body_start:carry_start]

        def goes_on(carry: Watched) -> Array:
            (answer,) = run_program(test, [*test_constants, *carry.values])
            return answer

        def step(carry: Watched) -> Watched:
            body = self.run(params["body_jaxpr"], [*body_constants, *carry.values])
            return Watched(body.values, _keep_first(carry.findings, body.findings))

        return jax.lax.while_loop(goes_on, step, Watched(inputs[carry_start:], blank))

    def _run_cond(
        self, equation: core.JaxprEqn, inputs: list[ArrayLike], blank: Findings
    ) -> Watched:
        def run_branch(branch: core.ClosedJaxpr, *operands: ArrayLike) -> Watched:
            watched = self.run(branch, operands)
            return Watched(watched.values, blank | watched.findings)

        choice, *operands = inputs
        branches = [partial(run_branch, branch) for branch in equation.params["branches"]]
        return jax.lax.switch(choice, branches, *operands)


def _keep_first(earlier: Findings, later: Findings) -> Findings:
    """Merge findings, and keep the first index that was out of range at each site."""
    merged = earlier | later
    for site in earlier.keys() & later.keys():
        merged[site] = jnp.where(is_out_of_range(earlier[site]), earlier[site], later[site])
    return merged


class _Windows(NamedTuple):
    """The parts of an array that an equation reads or writes.

    Attributes:
        starts: Where each window starts, on each of the `axes`.
        axes: The axes of the array that are indexed.
        widths: The width of a window on every axis of the array.
    """

    starts: Real[Array, "*windows axes"]
    axes: Sequence[int]
    widths: Sequence[int]


def _check_indices(equation: core.JaxprEqn, inputs: list[ArrayLike]) -> Finding:
    """The finding at one site."""
    array, *others = inputs
    shape = np.shape(array)
    windows = _windows(equation, len(shape), others)
    if windows.starts.size == 0:
        return IN_RANGE
    axis_count = len(windows.axes)
    lengths = np.array([shape[axis] for axis in windows.axes], np.int32)
    widths = np.array([windows.widths[axis] for axis in windows.axes], np.int32)
    starts = windows.starts.astype(int).reshape(-1, axis_count)

    # The message needs the index as the user wrote it, but JAX has added the length to a negative
    # one. Of a window that runs over the end, the last index is reported.
    reported = jnp.where(starts < 0, starts - lengths, starts + widths - 1)
    is_outside = (starts < 0) | (starts > lengths - widths)
    first = jnp.argmax(is_outside.ravel())
    index = reported.ravel()[first]
    length = jnp.asarray(lengths)[first % axis_count]
    finding = jnp.stack([index, length])
    return jnp.where(is_outside.any(), finding.astype(np.int32), IN_RANGE)


def _windows(equation: core.JaxprEqn, ndim: int, others: list[ArrayLike]) -> _Windows:
    """The windows in an array of `ndim` axes. The `others` are the equation's further inputs."""
    name = equation.primitive.name
    params = equation.params
    every_axis = range(ndim)
    if name == "dynamic_slice":
        return _Windows(jnp.array(others), every_axis, params["slice_sizes"])
    if name == "dynamic_update_slice":
        update, *starts = others
        return _Windows(jnp.array(starts), every_axis, np.shape(update))

    numbers = params["dimension_numbers"]
    if name == "gather":
        (indices,) = others
        return _Windows(jnp.asarray(indices), numbers.start_index_map, params["slice_sizes"])

    # A scatter does not list its widths. They are 1 on the axes that its updates lack.
    indices, updates = others
    lacking = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    update_widths = (np.shape(updates)[axis] for axis in numbers.update_window_dims)
    widths = [1 if axis in lacking else next(update_widths) for axis in every_axis]
    return _Windows(jnp.asarray(indices), numbers.scatter_dims_to_operand_dims, widths)
