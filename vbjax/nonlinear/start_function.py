"""`init` as a function of each item's data.

The starts are computed before the fit, in the calling process. From there on they are arrays like
any others, which a checkpoint hashes and a cluster is sent.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vbjax.core.arrays import namespace
from vbjax.core.data_tree import Skeleton
from vbjax.core.validation import as_params
from vbjax.energy.problem import interleave
from vbjax.errors import InputError, unknown_name
from vbjax.priors.families import Coordinates


class StartFunction:
    """A user's `init(y, inputs)`, and the starts that it has given so far.

    Below, `items` is a list of arrays with the items first: y, then the inputs that have items.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        priors: Mapping[str, Coordinates],
        skeleton: Skeleton,
        per_item: Sequence[bool],
        shared: Sequence[Any],
        medians: Callable[[str], np.ndarray],
    ) -> None:
        """`medians(name)` gives a new array of all items' prior medians of a parameter."""
        self._function = function
        self._priors = priors
        self._skeleton = skeleton
        self._per_item = per_item
        self._shared = shared
        self._medians = medians
        self._traces = True
        self._starts: dict[str, np.ndarray] = {}
        self._failed: list[int] = []
        self._has_worked = False
        self._error: Exception | None = None

    def traced(self, items: list[Any]) -> dict[str, Any]:
        """The starts under a caller's transformation, where a loop is no way out."""
        try:
            return self._vectorised(items)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError("Under jit, vmap or grad, write init in jax.numpy.") from error

    def add(self, numbers: np.ndarray, items: list[np.ndarray]) -> None:
        """Compute the starts of the items with these `numbers` in the batch."""
        count = len(numbers)
        if self._traces:
            # JAX compiles for each length, so the last item is repeated up to a power of two.
            rows = np.minimum(np.arange(1 << (count - 1).bit_length()), count - 1)
            try:
                starts = self._vectorised([array[rows] for array in items])
                self._keep(numbers, {k: np.asarray(v)[:count] for k, v in starts.items()})
                return
            except Exception:  # it needs NumPy or branches on the data; the loop shows real faults
                self._traces = False
        self._loop(numbers, items)

    def starts(self) -> dict[str, np.ndarray]:
        """All items' starts: NaN where the function raised, the median where it gave none."""
        if self._has_worked or self._error is None:
            for values in self._starts.values():
                values[self._failed] = np.nan
            return self._starts
        # An error for every item is a fault of the function, not of the data.
        if isinstance(self._error, InputError):
            raise self._error
        raise InputError(
            f"init(y, inputs) gave no start: {type(self._error).__name__}: {self._error}. It gets "
            "one item's data and inputs, and must return a dict such as {'size': y.max()}."
        ) from self._error

    def _vectorised(self, items: list[Any]) -> dict[str, Any]:
        shared = [jnp.asarray(array) for array in self._shared]
        return jax.vmap(lambda item: self._one(item, shared))(items)

    def _loop(self, numbers: np.ndarray, items: list[np.ndarray]) -> None:
        # Read-only views and copies keep the function from changing the data that are fitted.
        shared = [np.broadcast_to(array, array.shape) for array in self._shared]
        for row, number in enumerate(numbers):
            try:
                with np.errstate(all="ignore"):
                    self._keep(number, self._one([array[row].copy() for array in items], shared))
            except Exception as error:
                self._error = self._error or error
                self._failed.append(number)

    def _keep(self, numbers: Any, starts: dict[str, Any]) -> None:
        self._has_worked = True
        for name, values in starts.items():
            if name not in self._starts:
                self._starts[name] = self._medians(name)
            self._starts[name][numbers] = values

    def _one(self, item: list[Any], shared: list[Any]) -> dict[str, Any]:
        y, *own = item
        given = self._function(y, self._skeleton.fill(interleave(self._per_item, own, shared)))
        if isinstance(given, Mapping) and not given:
            return {}
        starts = {}
        for name, value in as_params(given, "init(y, inputs)").items():
            if name not in self._priors:
                unknown = unknown_name("parameter", name, self._priors)
                raise InputError(f"init(y, inputs)[{name!r}] has no prior. {unknown}")
            shape = self._priors[name].mean.shape
            if value.shape not in ((), shape):
                raise InputError(
                    f"init(y, inputs)[{name!r}] has shape {value.shape}, but its prior has {shape}."
                )
            starts[name] = namespace(value).broadcast_to(value, shape)
        return starts
