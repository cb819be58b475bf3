"""`fit`: from a user's energy to a `Fit`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import numpy as np

from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.data_tree import Skeleton, take_apart
from vbjax.core.labels import warn_of_row_order
from vbjax.core.layout import Names, make_layout
from vbjax.core.validation import as_array, as_finite, as_params
from vbjax.energy.problem import EnergyProblem, trace_energy
from vbjax.engine.multistart import refuse_bad_start, search
from vbjax.engine.options import FitOptions, make_settings
from vbjax.engine.problem import Args
from vbjax.results.builder import build_from_outcome
from vbjax.results.fit import Fit, to_host, warn_if_failed
from vbjax.tracing.messages import explaining_traces


def fit(
    energy: Callable[..., Any],
    init: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
    data: Any = None,
    *,
    blocks: Sequence[Names] = (),
    point: Names = (),
    history: bool = False,
    **options: Unpack[FitOptions],
) -> Fit:
    """Invert a model by variational Bayes under the Laplace approximation.

    Each block climbs I(ϑⁱ) = L + ½ Σ_{j≠i} tr(Σʲ L_jj), and Σⁱ = -L_ii⁻¹ (Friston et al. 2007,
    A4.13). It works under `jax.jit`, `jax.vmap` and `jax.grad`.

    Args:
        energy: `energy(params, data)` is ln p(y, ϑ), in jax.numpy. Without data, `energy(params)`.
        init: The start, a dict of arrays, or a function `init(data)` that returns one.
        data: An array, a data frame, or a dict or other tree of them.
        blocks: Names, or lists of names, that each get a Gaussian of their own. Names in neither
            `blocks` nor `point` share one more.
        point: Names that share one block held as a point. That gives EM, ReML or ML.
        history: Keep the mean and free energy of every sweep in `Fit.history`.

    Keyword Args:
        step: "levenberg-marquardt" (A4.15, the default), "temporal" (A4.16) or "newton" (A4.12).
        tolerance: How near the fixed point to stop, in posterior SDs: 1e-5, in float32 1e-3.
        max_iterations: The most sweeps over the blocks: 1500.
        starts: Fit from so many starts, keep the best, and count the optima in `Fit.optima`. The
            others scatter around `init` by twice its size, or by 2 where it is zero.
        optimizer, optimizer_steps: An Optax optimiser that climbs L first, for 500 steps.
        importance_draws: Check the approximation with so many draws; see `Fit.pareto_k`.
        seed: Fixes the further starts and the draws.

    Examples:
        >>> def energy(params, y):
        ...     return -0.5 * ((y - params["level"]) ** 2).sum()
        >>> result = fit(energy, {"level": 0.0}, [1.0, 2.0, 3.0, 6.0])
        >>> print(result.mean["level"], result.sd["level"])
        3.0 0.5
    """
    settings = make_settings(options)
    warn_of_row_order(data=data)
    with runtime.precision():
        skeleton, leaves = take_apart(data, None, "data", "")
        arrays = [as_array(leaf.value, leaf.name) for leaf in leaves]
        given = start_from(init, skeleton, arrays) if callable(init) else as_params(init, "init")
        start = {name: as_finite(value, f"init[{name!r}]") for name, value in given.items()}
        layout = make_layout({name: value.shape for name, value in start.items()}, blocks, point)
        per_item = (False,) * len(arrays)
        function, constants = trace_energy(energy, start, skeleton, arrays, per_item)
        problem = EnergyProblem(function, layout, per_item)
        first, args = layout.flatten(start), Args((), (constants, arrays))
        outcome = to_host(search(problem, settings, first, args, scatter, history))
        refuse_bad_start(problem, outcome, first, args)
        return warn_if_failed(build_from_outcome(layout, outcome, step=settings.step))


def start_from(
    init: Callable[[Any], Any], skeleton: Skeleton, arrays: Sequence[Any]
) -> dict[str, Any]:
    """`init(data)` for one item. It gets copies, so that sorting them in place does no harm."""

    def call(form: Skeleton) -> Any:
        return init(form.fill([a.copy() if isinstance(a, np.ndarray) else a for a in arrays]))

    with explaining_traces("init"):
        return as_params(skeleton.attempt(call), "init(data)")


def scatter(start: Any, z: Any) -> Any:
    """Another start for a raw energy, of which nothing is known but the size of `start`."""
    return start + 2 * z * namespace(start).where(start == 0, 1, abs(start))
