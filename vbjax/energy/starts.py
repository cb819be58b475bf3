"""Each item's start, from a function of its data."""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.batch.chunks import run_chunks
from vbjax.batch.items import Items, count_items
from vbjax.batch.kernels import spans
from vbjax.batch.mapping import map_kernel
from vbjax.core import runtime
from vbjax.core.data_tree import Leaf, Skeleton
from vbjax.core.layout import Layout, make_layout
from vbjax.core.validation import as_params
from vbjax.energy.problem import interleave
from vbjax.energy.single import start_from
from vbjax.engine.problem import Args
from vbjax.errors import FitWarning, InputError
from vbjax.tracing.trace import Traced, trace

READ_BYTES = 32e6


def starts_from(
    init: Callable[[Any], Any], skeleton: Skeleton, leaves: list[Leaf]
) -> dict[str, Any]:
    """`init(data)` for every item, with the items first. It is NaN where `init` raises.

    The starts are found before the fit, and then travel like data. So no worker needs `init`, and
    a checkpoint notices whatever changes them.
    """
    items = Items(leaves)
    count_items(items.sources)
    per_item = tuple(leaf.axis is not None for leaf in leaves)
    example = [items.example[leaf.name] for leaf in leaves]
    shared = [items.shared[leaf.name] for leaf in leaves if leaf.axis is None]

    def one(own: list[Any]) -> dict[str, Any]:
        return start_from(init, skeleton, interleave(per_item, own, shared))

    if runtime.is_traced():
        own = [source.read(0, len(source)) for source in items.sources]
        layout = _layout(one, [array[0] for array in own])
        return layout.unflatten([jax.vmap(lambda item: layout.flatten(one(item)))(own)])
    try:
        layout = _layout(lambda arrays: start_from(init, skeleton, arrays), example)

        def flat(_: Any, data: Any) -> Any:
            return layout.flatten(as_params(init(data), "init(data)"))

        traced, constants = skeleton.attempt(lambda form: trace(flat, {}, form, example, "init"))
    except Exception:  # it needs real arrays, and if it is at fault, it will raise on those too
        return _in_a_loop(one, items)
    like = Args([items.example[source.name] for source in items.sources], (constants, shared))
    found = run_chunks(lambda: map_kernel(_start, (traced, per_item), like), items.sources, {})
    return layout.unflatten([found])


def _layout(function: Callable[[Any], dict[str, Any]], arrays: list[Any]) -> Layout:
    """The names and shapes of what `function` returns, in its own order."""
    shapes = {}

    def note(arrays: list[Any]) -> None:
        shapes.update({name: jnp.shape(value) for name, value in function(arrays).items()})

    jax.eval_shape(note, arrays)
    return make_layout(shapes, (), ())


def _start(static: tuple[Traced, tuple[bool, ...]], args: Args) -> jax.Array:
    function, per_item = static
    constants, shared = args.shared
    return function(constants, {}, interleave(per_item, args.item, shared))


def _in_a_loop(one: Callable[[list[Any]], dict[str, Any]], items: Items) -> dict[str, Any]:
    count = count_items(items.sources)
    starts: dict[str, np.ndarray] = {}
    failed = []
    first_error = None
    for index, own in enumerate(_each_item(items)):
        try:
            with np.errstate(all="ignore"):
                start = one(own)
            starts = starts or {k: np.full((count, *v.shape), np.nan) for k, v in start.items()}
            _put(start, starts, index)
        except Exception as error:
            failed.append(index)
            first_error = first_error or error
    if not failed:
        return starts
    cause = f"For item {failed[0]}: {type(first_error).__name__}: {first_error}"
    if not starts:
        raise InputError(f"init(data) failed for every item. {cause}") from first_error
    note = f"init(data) failed for {len(failed):,} of {count:,} items, which are not fitted."
    warnings.warn(f"{note} {cause}", FitWarning, stacklevel=4)
    return starts


def _put(start: dict[str, Any], starts: dict[str, np.ndarray], index: int) -> None:
    found = {name: value.shape for name, value in start.items()}
    expected = {name: values.shape[1:] for name, values in starts.items()}
    if found != expected:
        raise InputError(f"It gave the shapes {found}, but for earlier items {expected}.")
    for name, value in start.items():
        starts[name][index] = value


def _each_item(items: Items) -> Iterator[list[np.ndarray]]:
    count = count_items(items.sources)
    size = count * sum(source.item_bytes for source in items.sources)
    for span in spans(0, count, min(max(math.ceil(size / READ_BYTES), 1), count)):
        chunk = [source.read(span.start, span.stop) for source in items.sources]
        for index in range(span.stop - span.start):
            yield [array[index] for array in chunk]
