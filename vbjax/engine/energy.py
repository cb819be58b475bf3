"""`fit`: from a user's energy to a `Fit`."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from vbjax.engine import runtime
from vbjax.engine.arrays import Skeleton, as_array, as_finite, as_params, take_apart
from vbjax.engine.blocks import Layout, Names, make_layout, split
from vbjax.engine.covariance import BlockCovariance
from vbjax.engine.derivatives import Parts
from vbjax.engine.loop import Args, Solution
from vbjax.engine.result import Fit, announce, make_info, to_host
from vbjax.engine.solve import MAX_ITERATIONS, STEP, TOLERANCE, Settings, solve
from vbjax.engine.status import Status
from vbjax.engine.tracing import Traced, trace
from vbjax.errors import EnergyError, InputError


@dataclasses.dataclass(frozen=True)
class EnergyProblem:
    """A user's energy. Its shared arguments are what it closed over, and the shared data."""

    function: Traced
    layout: Layout
    per_item: tuple[bool, ...]

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.layout.sizes

    @property
    def points(self) -> tuple[bool, ...]:
        return self.layout.points

    def expand(self, parts: Parts, args: Args) -> None:
        return None

    def energy(self, parts: Parts, args: Args, expansion: None = None) -> Any:
        constants, shared = args.shared
        arrays = interleave(self.per_item, args.item, shared)
        return self.function(constants, self.layout.unflatten(parts), arrays)


def fit(
    energy: Callable[..., Any],
    init: Mapping[str, Any],
    data: Any = None,
    *,
    blocks: Sequence[Names] = (),
    point: Names = (),
    step: str = STEP,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    history: bool = False,
) -> Fit:
    """Invert a model by variational Bayes under the Laplace approximation.

    Each block climbs I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj), and Σⁱ = -L_ii⁻¹ (Friston et al. 2007,
    A4.13). It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        energy: `energy(params, data)` is ln p(y, ϑ), in jax.numpy. Without data, `energy(params)`.
        init: The start, a dict of arrays.
        data: An array, or a dict or other tree of them.
        blocks: Names, or lists of names, that each get a Gaussian of their own. Names in neither
            `blocks` nor `point` share one more.
        point: Names that share one block held as a point. That gives EM, ReML or ML.
        step: "levenberg-marquardt" (A4.15), "temporal" (A4.16) or "newton" (A4.12).
        tolerance: How near the fixed point to stop, in posterior SDs.
        max_iterations: The most sweeps over the blocks.
        history: Keep the mean and free energy of every sweep in `Fit.history`.

    >>> def energy(params, y):
    ...     return -0.5 * ((y - params["level"]) ** 2).sum()
    >>> result = fit(energy, {"level": 0.0}, [1.0, 2.0, 3.0, 6.0])
    >>> print(result.mean["level"], result.sd["level"])
    3.0 0.5
    """
    settings = Settings(step, tolerance, max_iterations)
    with runtime.precision():
        start = {k: as_finite(v, f"init[{k!r}]") for k, v in as_params(init, "init").items()}
        layout = make_layout({name: value.shape for name, value in start.items()}, blocks, point)
        skeleton, leaves = take_apart(data, None, "data", "")
        arrays = [as_array(leaf.value, leaf.name) for leaf in leaves]
        function, constants = trace_energy(energy, start, skeleton, arrays)
        problem = EnergyProblem(function, layout, (False,) * len(arrays))
        args = Args((), (constants, arrays))
        solution, trail = solve(problem, settings, layout.flatten(start), args, history)
        result = to_host(assemble(layout, settings, solution))
        if (
            not runtime.is_traced()
            and result.status == Status.NON_FINITE
            and result.iterations == 1
        ):
            raise _bad_start(function(constants, start, arrays))
        if history:
            result = dataclasses.replace(result, history=as_history(layout, trail, result))
    return announce(result)


def trace_energy(
    energy: Callable[..., Any], params: dict[str, Any], skeleton: Skeleton, arrays: Sequence[Any]
) -> tuple[Traced, list[Any]]:
    """Trace an energy, and check that it takes these arguments and gives a scalar."""
    no_data = skeleton.fill(arrays) is None
    try:
        inspect.signature(energy).bind(*[params] * (1 if no_data else 2))
    except TypeError as error:
        form = "Without data it is energy(params)" if no_data else "It must be energy(params, data)"
        raise EnergyError(f"The energy cannot be called: {error}. {form}.") from None
    except ValueError:
        pass  # some compiled functions do not tell their signature
    function, constants = trace(energy, params, skeleton, arrays, "energy")
    if function.shape != ():
        raise EnergyError(
            f"The energy must return a scalar, but it returned shape {function.shape}. "
            "Add up its terms with jnp.sum."
        )
    return function, constants


def interleave(per_item: Sequence[bool], item: Sequence[Any], shared: Sequence[Any]) -> list[Any]:
    """One item's arrays and the shared ones, back in the order of the data."""
    own, common = iter(item), iter(shared)
    return [next(own if is_own else common) for is_own in per_item]


def assemble(layout: Layout, settings: Settings, solution: Solution) -> Fit:
    """The `Fit` of a solution whose batch axes, if any, come first."""
    covariance = BlockCovariance(layout=layout, matrices=solution.posterior.covariances)
    pairs = list(zip(layout.blocks, layout.points, strict=True))
    gaussian = [list(block) for block, point in pairs if not point]
    points = [name for block, point in pairs if point for name in block]
    return Fit(
        mean=layout.unflatten(split(solution.mean, layout.sizes)),
        sd=covariance.sd(),
        free_energy=solution.posterior.free_energy,
        adjusted_free_energy=solution.posterior.adjusted_free_energy,
        status=solution.status,
        iterations=solution.iterations,
        info=make_info(
            method="vb" if not points else "em" if gaussian else "ml",
            parameters=[name for name, _ in layout.shapes],
            blocks=gaussian,
            point=points,
            step=settings.step,
        ),
        _covariance=covariance,
    )


def as_history(layout: Layout, trail: tuple[Any, Any], result: Fit) -> dict[str, Any]:
    """`Fit.history`. Under a transformation it has `max_iterations` rows, the unused ones NaN."""
    used = slice(None) if runtime.is_traced() else slice(int(result.iterations))
    means, free_energy = (rows[used] for rows in to_host(trail))
    return {"mean": layout.unflatten(split(means, layout.sizes)), "free_energy": free_energy}


def _bad_start(value: Any) -> InputError:
    if np.isfinite(value):
        return InputError(
            "The energy is finite at the start, but its derivatives are not finite. Move init away "
            "from where sqrt, log, a norm or a power meets zero, and replace NaN data before using "
            "them, since jnp.where differentiates both branches."
        )
    return InputError(
        f"The energy is not finite at the start: it is {float(value)}. Check the data for NaN, and "
        "choose an init at which the model is defined."
    )
