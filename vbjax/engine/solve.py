"""Run the loop for one fit, and differentiate through its fixed point."""

from dataclasses import dataclass
from functools import partial
from typing import Any, TypedDict

import jax
import jax.numpy as jnp
from jax import Array

from vbjax.engine import derivatives, loop, runtime
from vbjax.engine.advice import explaining_derivatives
from vbjax.engine.arrays import namespace, positive_integer
from vbjax.engine.blocks import split
from vbjax.engine.derivatives import Laplace, Problem
from vbjax.engine.linalg import invert
from vbjax.engine.state import Args, Limits, Solution, State, blank_solution, first_state
from vbjax.engine.status import Status
from vbjax.engine.steps import RULES, StepRule
from vbjax.engine.stopping import RUNNING
from vbjax.errors import InputError, refuse_unknown_options, unknown_name

STEP, MAX_ITERATIONS = "levenberg-marquardt", 1500
TOLERANCES = {"float64": 1e-5, "float32": 1e-3}


class FitOptions(TypedDict, total=False):
    """The options of the loop. `vbjax.fit` describes them."""

    step: str
    tolerance: float | None
    max_iterations: int
    starts: int
    optimizer: Any
    optimizer_steps: int
    check: bool
    importance_draws: int | None
    seed: int


@dataclass(frozen=True)
class Settings:
    """`FitOptions`, checked, with their defaults."""

    step: str = STEP
    tolerance: float | None = None
    max_iterations: int = MAX_ITERATIONS
    starts: int = 1
    optimizer: Any = None
    optimizer_steps: int = 500
    importance_draws: int | None = None
    seed: int = 0
    keep_cov: bool = True

    check = False  # no field, since checkpoints hash the fields; see `CheckedSettings`

    def __post_init__(self) -> None:
        if self.step not in RULES:
            raise unknown_name("step rule", self.step, RULES)
        if self.tolerance is not None and not 0 < self.tolerance < 1:
            raise InputError(
                f"tolerance is in posterior SDs, between 0 and 1, not {self.tolerance}."
            )
        for name in ("max_iterations", "starts", "optimizer_steps"):
            positive_integer(getattr(self, name), name)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must come from Optax, such as optax.adam(0.1).")
        draws = self.importance_draws
        if draws is not None and positive_integer(draws, "importance_draws") < 100:
            raise InputError(
                f"importance_draws={draws} shows no tail. Give at least 100, say 4000."
            )

    @property
    def rule(self) -> StepRule:
        return RULES[self.step]

    @property
    def limits(self) -> Limits:
        """When to stop. The default tolerance is that of the precision in force."""
        usual = TOLERANCES[jnp.result_type(float).name]
        return Limits(float(self.tolerance or usual), int(self.max_iterations))


@dataclass(frozen=True)
class CheckedSettings(Settings):
    """The settings of a fit that also measures its non-Gaussianity."""

    check: bool = True


def make_settings(options: Any, kind: type = FitOptions) -> Settings:
    """The settings among the options that a user gave, all of which `kind` must know."""
    refuse_unknown_options(options, kind)
    if "optimizer_steps" in options and options.get("optimizer") is None:
        raise InputError("optimizer_steps needs an optimizer. Give one, or drop it.")
    is_single = kind is FitOptions
    check = options.get("check", is_single)
    if check not in (True, False):
        raise InputError(f"check is True or False, not {check!r}.")
    given = {k: v for k, v in options.items() if k in Settings.__annotations__}
    return CheckedSettings(**given) if check else Settings(**given)


def solve(
    problem: Problem, settings: Settings, start: Any, args: Args, history: bool = False
) -> tuple[Solution, tuple[Any, Any]]:
    """Fit one item. With `history`, also the mean and free energy at the start of each sweep."""
    room = settings.max_iterations if history else 0
    with explaining_derivatives():
        run = runtime.compiled(_solve, 3)
        return run(problem, settings.rule, room, start, args, settings.limits)


def void(solution: Solution) -> Solution:
    """`solution`, with NaN for the numbers of fits that could not be evaluated. Batch axes lead."""
    xp, failed = namespace(solution), solution.status >= Status.NON_FINITE.value

    def erase(array: Any) -> Any:
        return xp.where(
            failed.reshape(failed.shape + (1,) * (array.ndim - failed.ndim)), xp.nan, array
        )

    mean, posterior = jax.tree.map(erase, (solution.mean, solution.posterior))
    return solution._replace(mean=mean, posterior=posterior)


def _solve(
    problem: Problem, rule: StepRule, room: int, start: Array, args: Args, limits: Limits
) -> tuple[Solution, tuple[Array, Array]]:
    return _fixed_point(problem, rule, room, start, args, limits)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2))
def _fixed_point(
    problem: Problem, rule: StepRule, room: int, start: Array, args: Args, limits: Limits
) -> tuple[Solution, tuple[Array, Array]]:
    lane = Args(jax.tree.map(lambda a: jnp.asarray(a)[None], args.item), args.shared)

    def body(carry: tuple[State, Solution, Any]) -> tuple[State, Solution, Any]:
        before, _, trace = carry
        state, solution = loop.sweep(problem, rule, before, lane, limits)
        if room:
            rows = before.mean[:, 0], solution.posterior.free_energy[0]
            trace = jax.tree.map(lambda a, row: a.at[before.iterations[0]].set(row), trace, rows)
        return state, solution, trace

    trace: Any = tuple(
        jnp.full(shape, jnp.nan, start.dtype) for shape in ((room, start.size), (room,))
    )
    first = first_state(problem, start[:, None]), blank_solution(problem, start.dtype), trace
    _, solution, trace = jax.lax.while_loop(lambda c: c[1].status[0] == RUNNING, body, first)
    return void(jax.tree.map(lambda a: a[..., 0], solution)), trace


@_fixed_point.defjvp
def _implicit(
    problem: Problem, rule: StepRule, room: int, primals: Any, tangents: Any
) -> tuple[Any, Any]:
    """At the fixed point every I has gradient g = 0, so dμ = -(∂g/∂μ)⁻¹ (∂g/∂args) d args."""
    result = _fixed_point(problem, rule, room, *primals)
    solution, args, d_args = result[0], primals[1], tangents[1]
    conditions = partial(_conditions, problem)
    jacobian = jax.jacfwd(lambda mean: conditions(mean, args)[0])(solution.mean)
    _, push = jax.jvp(lambda args: conditions(solution.mean, args)[0], (args,), (d_args,))
    unit = jax.lax.rsqrt(jnp.abs(jnp.diagonal(jacobian)))
    d_mean = -unit * jnp.linalg.solve(jacobian * jnp.outer(unit, unit), unit * push)
    _, (_, d_posterior) = jax.jvp(conditions, (solution.mean, args), (d_mean, d_args))
    d_solution, d_trace = jax.tree.map(_no_tangent, result)
    return result, (d_solution._replace(mean=d_mean, posterior=d_posterior), d_trace)


def _conditions(problem: Problem, mean: Array, args: Args) -> tuple[Array, Laplace]:
    """The gradient of every block's I, and the posterior, as functions of the mean alone."""
    parts = split(mean, problem.sizes)
    energy = partial(problem.energy, args=args, expansion=problem.expand(parts, args))
    blocks = derivatives.block_quadratics(energy, parts)
    inverses = [invert(block.precision) for block in blocks]
    covariances = {j: s.matrix for j, s in enumerate(inverses) if not problem.points[j]}
    gradients = [
        jax.grad(partial(derivatives.variational_energy, energy, i=i))(parts, covariances)[i]
        for i in range(len(parts))
    ]
    return jnp.concatenate(gradients), derivatives.laplace(
        blocks[0].value, inverses, problem.points
    )


def _no_tangent(array: Array) -> Any:
    return jax.custom_derivatives.zero_from_primal(array)
