"""`fit_batch`: a user's energy over many items."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Unpack

import jax

from vbjax.batch.items import Items, named_leaves
from vbjax.batch.jobs import Job, run_job
from vbjax.batch.kernels import Check, Kernel
from vbjax.batch.multistart import fingerprint, search_kernel
from vbjax.batch.options import BatchFitOptions, split_options
from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.data_tree import Leaf, Skeleton, take_apart
from vbjax.core.labels import warn_of_row_order
from vbjax.core.layout import Layout, Names, make_layout
from vbjax.energy.problem import EnergyProblem, trace_energy
from vbjax.energy.single import scatter
from vbjax.energy.starts import starts_from
from vbjax.engine.multistart import search
from vbjax.engine.options import Settings
from vbjax.engine.problem import Args
from vbjax.errors import InputError
from vbjax.results.builder import build_from_outcome
from vbjax.results.fit import Fit
from vbjax.results.outcome import Outcome


def fit_batch(
    energy: Callable[..., Any],
    init: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]],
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
        init: The start, or a function `init(data)` of one item's data, in NumPy or jax.numpy.
        in_axes: The axis of `data` that holds the items, as in `jax.vmap`: one for all, or a
            tree like `data` with None for what the items share.
        init_axes: The same for `init`, to give each item its own start.
        options: Those of `vbjax.fit`, and those below.

    Keyword Args:
        device: "cpu", "gpu", "gpu:1", a JAX device, or a list. By default every GPU, else the CPU.
        precision: "float64", or "float32", under which items that fail are redone in float64.
        client: A Dask client, or the address of a scheduler.
        checkpoint: A folder that keeps finished chunks, from which the same call resumes.
        keep_cov: False keeps only the SDs of the covariances.
        chunk_size, threads: The most items in a chunk, and the chunks under way at once.
        progress: Show a bar on long work. By default only in a terminal or a notebook.

    Examples:
        >>> def energy(params, y):
        ...     return -0.5 * ((y - params["level"]) ** 2).sum()
        >>> fit_batch(energy, {"level": 0.0}, [[1.0, 3.0], [2.0, 6.0]]).mean["level"].round(8)
        array([2., 4.])
    """
    settings, job_options = split_options(options)
    warn_of_row_order(data=data, init=init)
    with runtime.precision():
        skeleton, leaves = take_apart(data, in_axes, "data", "in_axes")
        if not callable(init):
            starts = named_leaves(init, init_axes, "init")
        elif init_axes is None:
            starts = named_leaves(starts_from(init, skeleton, leaves), 0, "init")
        else:
            raise InputError("init is a function, so each item has its own start. Drop init_axes.")
        items = Items([*leaves, *starts.values()])
        params = {name: items.example[leaf.name] for name, leaf in starts.items()}
        layout = make_layout({name: value.shape for name, value in params.items()}, blocks, point)
        batch = EnergyBatch(energy, layout, skeleton, leaves, starts, items, settings)
        problem, like = batch.traced()

        def one(start: Any, item: Any) -> Outcome:
            return batch.finish(search(problem, settings, start, Args(item, like.shared), scatter))

        if runtime.is_traced() and items.sources:
            return build_from_outcome(
                layout, jax.vmap(one)(*batch.prepare(items.whole())), step=settings.step
            )

        def identity() -> dict[str, Any]:
            found = {name: leaf.value for name, leaf in starts.items()}
            return batch.identity() | ({"starts from init": found} if callable(init) else {})

        outcome, how = run_job(Job(batch.kernel, items.sources, identity), job_options)
        return build_from_outcome(layout, outcome, step=settings.step, **how)


@dataclass(frozen=True)
class EnergyBatch:
    """An energy with the leaves of its data and of its starts, some of which have items."""

    energy: Callable[..., Any]
    layout: Layout
    skeleton: Skeleton
    leaves: list[Leaf]
    starts: dict[str, Leaf]
    items: Items
    settings: Settings

    def traced(self) -> tuple[EnergyProblem, Args]:
        """The problem at the precision in force, and its arguments for the first item."""
        example = self.items.example
        params = {name: example[leaf.name] for name, leaf in self.starts.items()}
        arrays = [example[leaf.name] for leaf in self.leaves]
        per_item = tuple(leaf.axis is not None for leaf in self.leaves)
        function, constants = trace_energy(self.energy, params, self.skeleton, arrays, per_item)
        shared = [example[leaf.name] for leaf in self.leaves if leaf.axis is None]
        problem = EnergyProblem(function, self.layout, per_item)
        return problem, Args(self._own(example), (constants, shared))

    def prepare(self, arrays: dict[str, Any]) -> tuple[Any, list[Any]]:
        """The starts and the data of some items, from their arrays by name."""
        first = next(x for x in (*self.leaves, *self.starts.values()) if x.axis is not None)
        count, xp = arrays[first.name].shape[:1], namespace(arrays)
        each = {
            name: xp.broadcast_to(arrays[self.starts[name].name], count + shape)
            for name, shape in self.layout.shapes
        }
        return self.layout.flatten(each, count), self._own(arrays)

    def finish(self, outcome: Outcome) -> Outcome:
        """What is kept of an outcome."""
        return outcome if self.settings.keep_cov else outcome.without_covariances()

    def kernel(self) -> Kernel:
        """See `Job.build`."""
        problem, like = self.traced()
        find = search_kernel(problem, self.settings, like, scatter)

        def work(chunk: list[Any], check: Check) -> Outcome:
            return self.finish(find.work(self.prepare(self.items.arrays(chunk)), check))

        return find._replace(work=work)

    def identity(self) -> dict[str, Any]:
        """See `Job.identity`."""
        problem, (_, (constants, shared)) = self.traced()
        starts = [self.items.shared.get(leaf.name) for leaf in self.starts.values()]
        return {
            "data": shared,
            "options": (fingerprint(self.settings), starts, str(vars(self.layout))),
            "model code": (problem.function.digest, constants),
        }

    def _own(self, arrays: dict[str, Any]) -> list[Any]:
        return [arrays[leaf.name] for leaf in self.leaves if leaf.axis is not None]
