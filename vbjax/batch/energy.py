"""`fit_batch`: a user's energy over many items."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax

from vbjax.batch.chunks import Kernel, run_chunks
from vbjax.batch.search import BatchFitOptions, search_kernel, split_options
from vbjax.batch.sources import Items, named_leaves
from vbjax.engine import runtime
from vbjax.engine.arrays import namespace, take_apart
from vbjax.engine.blocks import Names, make_layout
from vbjax.engine.energy import EnergyProblem, assemble, scatter, trace_energy
from vbjax.engine.loop import Args
from vbjax.engine.result import Fit
from vbjax.engine.search import search


def fit_batch(
    energy: Callable[..., Any],
    init: Mapping[str, Any],
    data: Any = None,
    *,
    in_axes: Any = 0,
    init_axes: Any = None,
    blocks: Sequence[Names] = (),
    point: Names = (),
    **options: Unpack[BatchFitOptions],
) -> Fit:
    """`vbjax.fit` for each item of a batch, such as each voxel, on every core.

    An item that cannot be fitted gets a status, and neither stops nor changes the others.

    Args:
        in_axes: The axis of `data` that holds the items, as in `jax.vmap`: one for all, or a
            tree like `data` with None for what the items share.
        init_axes: The same for `init`, to give each item its own start.
        options: Those of `vbjax.fit`, and `chunk_size`, `threads` and `progress`.

    >>> def energy(params, y):
    ...     return -0.5 * ((y - params["level"]) ** 2).sum()
    >>> fit_batch(energy, {"level": 0.0}, [[1.0, 3.0], [2.0, 6.0]]).mean["level"].round(8)
    array([2., 4.])
    """
    settings, batch_options = split_options(options)
    with runtime.precision():
        skeleton, leaves = take_apart(data, in_axes, "data", "in_axes")
        starts = named_leaves(init, init_axes, "init")
        items = Items([*leaves, *starts.values()])
        params = {name: items.example[leaf.name] for name, leaf in starts.items()}
        layout = make_layout({name: value.shape for name, value in params.items()}, blocks, point)
        function, constants = trace_energy(
            energy, params, skeleton, [items.example[x.name] for x in leaves]
        )
        problem = EnergyProblem(function, layout, tuple(leaf.axis is not None for leaf in leaves))
        own = [leaf.name for leaf in leaves if leaf.axis is not None]
        shared = constants, [items.example[leaf.name] for leaf in leaves if leaf.axis is None]

        def prepare(arrays: dict[str, Any]) -> tuple[Any, list[Any]]:
            batch, xp = arrays[items.sources[0].name].shape[:1], namespace(arrays)
            each = {
                k: xp.broadcast_to(arrays[x.name], batch + params[k].shape)
                for k, x in starts.items()
            }
            return layout.flatten(each, batch), [arrays[name] for name in own]

        def build() -> Kernel:
            kernel = search_kernel(
                problem, settings, Args([items.example[k] for k in own], shared), scatter
            )
            return kernel._replace(
                work=lambda chunk, check: kernel.work(prepare(items.arrays(chunk)), check)
            )

        def one(start: Any, item: Any) -> Any:
            return search(problem, settings, start, Args(item, shared), scatter)

        if runtime.is_traced() and items.sources:
            outcome = jax.vmap(one)(*prepare(items.whole()))
        else:
            outcome = run_chunks(build, items.sources, batch_options)
        return assemble(layout, outcome, step=settings.step)
