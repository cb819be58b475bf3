"""`fit_batch`: a user's energy over many items."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax

from vbjax.batch.chunks import BatchOptions, Kernel, check_options, run_chunks
from vbjax.batch.lanes import loop_kernel
from vbjax.batch.sources import Source, count_items
from vbjax.engine import runtime
from vbjax.engine.arrays import Leaf, as_array, as_finite, as_params, namespace, take_apart
from vbjax.engine.blocks import Names, make_layout
from vbjax.engine.energy import EnergyProblem, assemble, trace_energy
from vbjax.engine.loop import Args
from vbjax.engine.result import Fit
from vbjax.engine.solve import MAX_ITERATIONS, STEP, TOLERANCE, Settings, solve


def fit_batch(
    energy: Callable[..., Any],
    init: Mapping[str, Any],
    data: Any = None,
    *,
    in_axes: Any = 0,
    init_axes: Any = None,
    blocks: Sequence[Names] = (),
    point: Names = (),
    step: str = STEP,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
    **options: Unpack[BatchOptions],
) -> Fit:
    """`vbjax.fit` for each item of a batch, such as each voxel, on every core.

    An item that cannot be fitted gets a status, and neither stops nor changes the others.

    Args:
        in_axes: The axis of `data` that holds the items, as in `jax.vmap`: one for all, or a
            tree like `data` with None for what the items share.
        init_axes: The same for `init`, to give each item its own start.
        options: `chunk_size`, `threads` and `progress`.

    >>> def energy(params, y):
    ...     return -0.5 * ((y - params["level"]) ** 2).sum()
    >>> fit_batch(energy, {"level": 0.0}, [[1.0, 3.0], [2.0, 6.0]]).mean["level"].round(8)
    array([2., 4.])
    """
    settings = Settings(step, tolerance, max_iterations)
    check_options(options)
    with runtime.precision():
        skeleton, leaves = take_apart(data, in_axes, "data", "in_axes")
        starts = _starts(init, init_axes)
        own_data = [Source.of(leaf) for leaf in leaves if leaf.axis is not None]
        own_starts = {k: Source.of(leaf) for k, leaf in starts.items() if leaf.axis is not None}
        sources = [*own_data, *own_starts.values()]
        count = count_items(sources)

        params, arrays = {k: _first(leaf) for k, leaf in starts.items()}, list(map(_first, leaves))
        layout = make_layout({name: value.shape for name, value in params.items()}, blocks, point)
        function, constants = trace_energy(energy, params, skeleton, arrays)
        per_item = tuple(leaf.axis is not None for leaf in leaves)
        problem = EnergyProblem(function, layout, per_item)
        item = [array for array, own in zip(arrays, per_item, strict=True) if own]
        shared = constants, [array for array, own in zip(arrays, per_item, strict=True) if not own]

        def starts_and_items(chunk: list[Any]) -> tuple[Any, list[Any]]:
            batch = chunk[0].shape[:1]
            common = {k: namespace(v).broadcast_to(v, batch + v.shape) for k, v in params.items()}
            own = dict(zip(own_starts, chunk[len(own_data) :], strict=True))
            return layout.flatten(common | own, batch), chunk[: len(own_data)]

        def build() -> Kernel:
            kernel = loop_kernel(problem, settings, Args(item, shared))
            return kernel._replace(work=lambda c, check: kernel.work(starts_and_items(c), check))

        if runtime.is_traced():
            whole = starts_and_items([source.read(0, count) for source in sources])
            solution, _ = jax.vmap(lambda x, own: solve(problem, settings, x, Args(own, shared)))(
                *whole
            )
        else:
            solution = run_chunks(build, sources, options)
        return assemble(layout, settings, solution)


def _starts(init: Mapping[str, Any], axes: Any) -> dict[str, Leaf]:
    params = as_params(init, "init")
    leaves = dict(
        zip(sorted(params), take_apart(params, axes, "init", "init_axes")[1], strict=True)
    )
    for leaf in leaves.values():
        if leaf.axis is None:
            as_finite(leaf.value, leaf.name)
    return {name: leaves[name] for name in params}


def _first(leaf: Leaf) -> Any:
    """What the first item sees of a leaf."""
    return as_array(leaf.value, leaf.name) if leaf.axis is None else Source.of(leaf).read(0, 1)[0]
