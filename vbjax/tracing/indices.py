"""Find indices that are out of range. JAX clamps or drops them, where NumPy would raise."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from vbjax.tracing.equations import apply, equations, flat_program, nested_equations
from vbjax.tracing.trace import Traced

Sites = tuple[int, ...]
"""Equations that index an array, by their place in the order of `equations`."""

Findings = dict[int, Any]
"""For each site, an index that is out of range and the length of its axis, or `IN_RANGE`."""

IN_RANGE = np.array([0, -1], np.int32)
_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


class IndexCheck:
    """A program that computes only the indices at some sites, and gives a finding for each."""

    def __init__(self, whole: core.ClosedJaxpr, every: Sites, sites: Sites) -> None:
        self.sites = sites
        jaxpr, self.needs = dce_jaxpr(whole.jaxpr, [site in sites for site in every])
        program = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, whole.consts))
        self._run = jax.jit(lambda *needed: jnp.stack(program(*needed)))

    def __call__(self, arguments: Sequence[Any]) -> jax.Array:
        """A row for each site, from the constants, parameters and data of the function."""
        return self._run(*(a for a, needed in zip(arguments, self.needs, strict=True) if needed))


@lru_cache(maxsize=32)
def split_checks(
    function: Traced, sites: Sites, varying: tuple[bool, ...]
) -> tuple[IndexCheck | None, IndexCheck | None]:
    """The check of the sites that depend on none of the `varying` arguments, and of the others."""
    program = flat_program(function.jaxpr)
    listed = list(equations(program.jaxpr))
    watched = {id(listed[site]): site for site in sites}

    def findings(*arguments: Any) -> list[Any]:
        found = _Watcher(watched).run(program, arguments)[1]
        return [jnp.asarray(found.get(site, IN_RANGE)) for site in sites]

    whole = jax.make_jaxpr(findings)(*program.in_avals)

    def varies(some: Sites) -> bool:
        return bool(np.any(np.logical_and(IndexCheck(whole, sites, some).needs, varying)))

    moving = tuple(site for site in sites if varies((site,))) if varies(sites) else ()
    fixed = tuple(site for site in sites if site not in moving)
    return (
        IndexCheck(whole, sites, fixed) if fixed else None,
        IndexCheck(whole, sites, moving) if moving else None,
    )


class _Watcher:
    """Runs a program, and looks at the indices of the equations that it watches."""

    def __init__(self, watched: dict[int, int]) -> None:
        self.watched = watched

    def run(self, program: Any, arguments: Sequence[Any]) -> tuple[list[Any], Findings]:
        if isinstance(program, core.Jaxpr):
            program = core.ClosedJaxpr(program, [])
        jaxpr = program.jaxpr
        names = [*jaxpr.constvars, *jaxpr.invars]
        values = dict(zip(names, [*program.consts, *arguments], strict=True))
        findings: Findings = {}

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            outputs, found = self._step(equation, read(equation.invars))
            values.update(zip(equation.outvars, outputs, strict=True))
            findings = _merge(findings, found)
        return read(jaxpr.outvars), findings

    def _step(self, equation: core.JaxprEqn, inputs: list[Any]) -> tuple[list[Any], Findings]:
        if id(equation) in self.watched:
            return apply(equation, inputs), {self.watched[id(equation)]: _look(equation, inputs)}
        inside = [id(e) for e in nested_equations(equation) if id(e) in self.watched]
        clean = {self.watched[key]: IN_RANGE for key in inside}
        name = equation.primitive.name
        if clean and name in _CALLS:
            return self.run(equation.params.get("jaxpr") or equation.params["call_jaxpr"], inputs)
        follow = {"scan": self._scan, "while": self._while, "cond": self._cond}.get(name)
        if clean and follow:
            return follow(equation.params, inputs, clean)
        return apply(equation, inputs), {}

    def _scan(self, params: Any, inputs: list[Any], clean: Findings) -> tuple[list[Any], Findings]:
        fixed = inputs[: params["num_consts"]]
        first = inputs[len(fixed) :][: params["num_carry"]]
        rows = inputs[len(fixed) + len(first) :]

        def step(state: Any, row: list[Any]) -> Any:
            carry, findings = state
            outputs, found = self.run(params["jaxpr"], [*fixed, *carry, *row])
            return (outputs[: len(first)], _merge(findings, found)), outputs[len(first) :]

        (last, findings), stacked = jax.lax.scan(
            step, (first, clean), rows, params["length"], params["reverse"]
        )
        return [*last, *stacked], findings

    def _while(self, params: Any, inputs: list[Any], clean: Findings) -> tuple[list[Any], Findings]:
        of_test = inputs[: params["cond_nconsts"]]
        of_body = inputs[len(of_test) :][: params["body_nconsts"]]
        first = inputs[len(of_test) + len(of_body) :]

        def goes_on(state: Any) -> Any:
            return core.jaxpr_as_fun(params["cond_jaxpr"])(*of_test, *state[0])[0]

        def step(state: Any) -> Any:
            carry, findings = state
            outputs, found = self.run(params["body_jaxpr"], [*of_body, *carry])
            return outputs, _merge(findings, found)

        if params["cond_jaxpr"].out_avals[0].shape:
            # Under vmap, items that have finished run on, and their indices mean nothing.
            return jax.lax.while_p.bind(*inputs, **params), {}
        return jax.lax.while_loop(goes_on, step, (first, clean))

    def _cond(self, params: Any, inputs: list[Any], clean: Findings) -> tuple[list[Any], Findings]:
        def watching(branch: core.ClosedJaxpr) -> Any:
            def run(*operands: Any) -> Any:
                outputs, found = self.run(branch, operands)
                return outputs, clean | found

            return run

        return jax.lax.switch(inputs[0], [watching(b) for b in params["branches"]], *inputs[1:])


def _merge(earlier: Findings, later: Findings) -> Findings:
    """Keep the first index that was out of range at each site."""
    both = earlier.keys() & later.keys()
    first = {site: jnp.where(earlier[site][1] >= 0, earlier[site], later[site]) for site in both}
    return earlier | later | first


def _look(equation: core.JaxprEqn, inputs: list[Any]) -> Any:
    """The finding at one site."""
    starts, axes, widths = _windows(equation, inputs)
    if not starts.size:
        return IN_RANGE
    lengths = np.array([np.shape(inputs[0])[axis] for axis in axes], np.int32)
    spans = np.array([widths[axis] for axis in axes], np.int32)
    starts = starts.astype(int).reshape(-1, len(axes))
    # JAX has already added the length to a negative index.
    written = jnp.where(starts < 0, starts - lengths, starts + spans - 1)
    outside = (starts < 0) | (starts > lengths - spans)
    first = jnp.argmax(outside.ravel())
    finding = jnp.stack([written.ravel()[first], jnp.asarray(lengths)[first % len(axes)]])
    return jnp.where(outside.any(), finding.astype(np.int32), IN_RANGE)


def _windows(equation: core.JaxprEqn, inputs: list[Any]) -> tuple[Any, Sequence[int], Any]:
    """Where each window starts, the axes to which those starts refer, and its width on each."""
    name = equation.primitive.name
    params = equation.params
    every_axis = range(np.ndim(inputs[0]))
    if name == "dynamic_slice":
        return jnp.array(inputs[1:]), every_axis, params["slice_sizes"]
    if name == "dynamic_update_slice":
        return jnp.array(inputs[2:]), every_axis, np.shape(inputs[1])
    numbers = params["dimension_numbers"]
    if name == "gather":
        return jnp.asarray(inputs[1]), numbers.start_index_map, params["slice_sizes"]
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = (np.shape(inputs[2])[axis] for axis in numbers.update_window_dims)
    widths = [1 if axis in single else next(sizes) for axis in every_axis]
    return jnp.asarray(inputs[1]), numbers.scatter_dims_to_operand_dims, widths
