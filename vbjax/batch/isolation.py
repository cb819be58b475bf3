"""Keep an item that cannot be evaluated from stopping the others.

A solver such as diffrax raises at run time, from a callback, and that ends the work on a whole
chunk. So items known to be bad are left out, and a chunk that raises is halved until the items
at fault are alone.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from vbjax.batch.items import Source, count_items
from vbjax.batch.kernels import Check, spans, take
from vbjax.core.status import Status

MOST_PROBES = 10_000
MOST_ERRORS = 64
"""If so many items from all over the batch raise and none is fitted, the model is at fault."""


def is_from_callback(error: Exception) -> bool:
    """Whether Python code that a compiled function called has raised."""
    # JAX gives a ValueError in place of its own error once the function has run before.
    from_jax = isinstance(error, jax.errors.JaxRuntimeError) or type(error) is ValueError
    text = str(error)
    # A result of the wrong type or shape is JAX's complaint about the code, not about one item.
    wrong_form = "Incorrect output" in text
    return from_jax and "callback" in text.partition("\n")[0].lower() and not wrong_form


def blank(like: Any, batch: tuple[int, ...]) -> Any:
    """Results of NaN, zero or False for a `batch` of items. `like` has the shapes of one item."""

    def fill(leaf: Any) -> np.ndarray:
        value = np.nan if leaf.dtype.kind == "f" else 0
        return np.full((*batch, *leaf.shape), value, leaf.dtype)

    return jax.tree.map(fill, like)


def only_where(
    chosen: np.ndarray, work: Callable[[Any], Any], items: Any, like: Callable[[], Any]
) -> Any:
    """`work` of the chosen items, and `blank` results for the others, which it never sees.

    `like()` gives the shapes of one item's result. It is called only if no item is chosen.
    """
    if chosen.all():
        return work(items)
    if not chosen.any():
        return blank(like(), chosen.shape)
    part = work(take(items, chosen))
    whole = blank(take(part, 0), chosen.shape)
    for target, values in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
        target[chosen] = values
    return whole


class Isolating:
    """A runner of fits, around another, under which an item that raises ends NON_FINITE.

    `complete(chunk, result)` adds to a blank result what is known without a fit.
    """

    def __init__(
        self, runner: Any, sources: Sequence[Source], complete: Callable[[Any, Any], Any] | None
    ) -> None:
        self._runner = runner
        self._sources = sources
        self._complete = complete
        self._lock = threading.Lock()
        self._example: Any = None
        self._probed = False

    def width(self) -> int:
        """How many chunks can be worked on at once."""
        return self._runner.width()

    def capacity(self, check: Check) -> int:
        """How many items make a good chunk."""
        return self._runner.capacity(check)

    def work(self, chunk: Any, check: Check) -> Any:
        """The results, and which items were fitted again in double precision."""
        try:
            return self._attempt(chunk, check)
        except Exception as error:
            if not is_from_callback(error) or not self._some_item_works(check):
                raise
        count = len(chunk[0])
        if count == 1:
            return self._failure(chunk)
        halves = [self.work(take(chunk, half), check) for half in spans(0, count, 2)]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *halves)

    def _attempt(self, chunk: Any, check: Check) -> Any:
        check()
        result, refitted = self._runner.work(chunk, check)
        if self._example is None and (result.status < Status.NON_FINITE).any():
            self._example = take(result, 0)
        return result, refitted

    def _some_item_works(self, check: Check) -> bool:
        with self._lock:
            if self._example is None and not self._probed:
                self._probe(check)
                self._probed = True
        return self._example is not None

    def _probe(self, check: Check) -> None:
        """Try single items until one is fitted. They are shuffled, as bad voxels lie together."""
        order = np.random.default_rng(0).permutation(count_items(self._sources))
        errors = 0
        for index in order[:MOST_PROBES].tolist():
            try:
                self._attempt([source.read(index, index + 1) for source in self._sources], check)
            except Exception as error:
                if not is_from_callback(error):
                    raise
                errors += 1
            if self._example is not None or errors == MOST_ERRORS:
                return

    def _failure(self, chunk: Any) -> tuple[Any, np.ndarray]:
        result = blank(self._example, (1,))
        result.status[:] = Status.NON_FINITE
        if self._complete is not None:
            result = self._complete(chunk, result)
        return result, np.zeros(1, bool)
