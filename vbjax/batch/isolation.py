"""Keep an item that cannot be evaluated from stopping the others.

A solver such as diffrax raises at run time, from a callback, and that ends the work on a whole
chunk. So `only_where` leaves out the items that are known to be bad, and `IsolatingRunner` halves a
chunk that raises until the items at fault are alone.
"""

import threading
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Shaped

from vbjax.batch.items import Source, count_items, read_chunk
from vbjax.batch.kernels import Check, Chunk, equal_spans, join, length_of, put, take
from vbjax.batch.runner import Runner, RunnerOutput
from vbjax.core.status import Status
from vbjax.core.types import ArrayTree, ItemTree, Shape, ShapeTree

MOST_PROBES = 10_000
"""The most items that are tried alone, in search of one that can be fitted."""
MOST_ERRORS = 64
"""If so many items from all over the batch raise and none is fitted, the model is at fault."""

CompleteResult: TypeAlias = Callable[[Chunk, ItemTree], ItemTree]
"""From a chunk and its blank result to that result with what is known without a fit."""


def is_from_callback(error: Exception) -> bool:
    """Whether an error was raised by Python code that a compiled function called."""
    # JAX gives a ValueError in place of its own error once the function has run before.
    is_from_jax = isinstance(error, jax.errors.JaxRuntimeError) or type(error) is ValueError
    text = str(error)
    first_line, _, _ = text.partition("\n")
    # A result of the wrong type or shape is JAX's complaint about the code, not about one item.
    has_wrong_form = "Incorrect output" in text
    return is_from_jax and "callback" in first_line.lower() and not has_wrong_form


def blank_results(like: ShapeTree, batch: Shape) -> ArrayTree:
    """Make results of NaN, zero or False for a `batch` of items. `like` has one item's shapes."""

    def fill(leaf: ShapeTree) -> Shaped[np.ndarray, "..."]:
        value = np.nan if leaf.dtype.kind == "f" else 0
        return np.full((*batch, *leaf.shape), value, leaf.dtype)

    return jax.tree.map(fill, like)


def only_where(
    chosen: Bool[np.ndarray, " items"],
    work: Callable[[ItemTree], ItemTree],
    items: ItemTree,
    like: Callable[[], ShapeTree],
) -> ItemTree:
    """Apply `work` to the chosen items. The others, which it never sees, get `blank` results.

    `like()` gives the shapes of one item's result. It is called only if no item is chosen.
    """
    if chosen.all():
        return work(items)
    if not chosen.any():
        return blank_results(like(), chosen.shape)
    chosen_results = work(take(items, chosen))
    results = blank_results(take(chosen_results, 0), chosen.shape)
    put(results, chosen, chosen_results)
    return results


class IsolatingRunner:
    """A `Runner` of fits around another, under which an item that raises ends as NON_FINITE.

    The error still reaches the user if no item can be fitted, since the model is then at fault.
    """

    def __init__(
        self, runner: Runner, sources: Sequence[Source], complete: CompleteResult | None
    ) -> None:
        self._runner = runner
        self._sources = sources
        self._complete = complete
        # One item's result shows that the model can work, and gives the shapes of a blank result.
        self._fitted_example: ArrayTree | None = None
        self._has_probed = False
        self._probe_lock = threading.Lock()

    def concurrency(self) -> int:
        """Return how many chunks can be worked on at once."""
        return self._runner.concurrency()

    def capacity(self, check: Check) -> int:
        """Return how many items make a good chunk."""
        return self._runner.capacity(check)

    def work(self, chunk: Chunk, check: Check) -> RunnerOutput:
        """Work on a chunk, or on each of its halves if an item in it raises."""
        try:
            return self._work_or_raise(chunk, check)
        except Exception as error:
            if not is_from_callback(error) or not self._some_item_works(check):
                raise
        count = length_of(chunk)
        if count == 1:
            return self._failed_item(chunk)
        return join([self.work(take(chunk, half), check) for half in equal_spans(0, count, 2)])

    def _work_or_raise(self, chunk: Chunk, check: Check) -> RunnerOutput:
        """Pass a chunk to the inner runner, and note the first time that any item is fitted."""
        check()
        results, refitted = self._runner.work(chunk, check)
        if self._fitted_example is None and (results.status < Status.NON_FINITE).any():
            self._fitted_example = take(results, 0)
        return results, refitted

    def _some_item_works(self, check: Check) -> bool:
        """Whether any item of the batch can be fitted. The first thread to ask searches for one."""
        with self._probe_lock:
            if self._fitted_example is None and not self._has_probed:
                self._probe(check)
                self._has_probed = True
        return self._fitted_example is not None

    def _probe(self, check: Check) -> None:
        """Try single items until one is fitted, or too many have raised."""
        # The items are shuffled, because bad voxels lie together.
        order = np.random.default_rng(0).permutation(count_items(self._sources))
        errors = 0
        for index in order[:MOST_PROBES].tolist():
            try:
                self._work_or_raise(read_chunk(self._sources, slice(index, index + 1)), check)
            except Exception as error:
                if not is_from_callback(error):
                    raise
                errors += 1
            if self._fitted_example is not None or errors == MOST_ERRORS:
                return

    def _failed_item(self, chunk: Chunk) -> RunnerOutput:
        """Return the output for a chunk whose one item has raised."""
        result = blank_results(self._fitted_example, batch=(1,))
        result.status[:] = Status.NON_FINITE
        if self._complete is not None:
            result = self._complete(chunk, result)
        not_refitted = np.zeros(1, bool)
        return result, not_refitted
