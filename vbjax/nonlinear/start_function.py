"""`init` as a function of each item's data.

The starts are computed before the fit, in the calling process. From there on they are arrays like
any others, which a checkpoint hashes and a cluster is sent.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, Shaped

from vbjax.batch.items import NamedArrays, count_items, read_chunk
from vbjax.batch.kernels import take
from vbjax.core import runtime
from vbjax.core.arrays import namespace
from vbjax.core.data_tree import interleave
from vbjax.core.types import AnyArray, Params
from vbjax.core.validation import as_params
from vbjax.errors import InputError, unknown_name
from vbjax.nonlinear import gaps
from vbjax.nonlinear.data import InitFunction, ModelData, in_parameter_shape
from vbjax.nonlinear.sufficiency import Requirements
from vbjax.priors.coordinates import Coordinates

CHUNK_BYTES = 8e6
"""How much data the function is given at a time."""


class _OwnArguments(NamedTuple):
    """The data with their gaps filled and the inputs that have items, of one item or of many."""

    y: Float[AnyArray, "..."]
    own_inputs: list[Shaped[AnyArray, "..."]]


def compute_starts(
    init: InitFunction,
    data: ModelData,
    priors: Mapping[str, Coordinates],
    requirements: Requirements,
) -> Params:
    """Return the starts that `init` gives, items first. It never sees an item with bad data."""
    function = _StartFunction(init, data, priors)
    if data.is_single:
        arguments = _own_arguments(data, data.items.example)
        if runtime.is_traced():
            return take(function.traced(arguments), 0)
        function.add(np.arange(1), arguments)
        return take(function.starts(), 0)
    if runtime.is_traced():
        return function.traced(_own_arguments(data, data.items.whole()))

    sources = data.items.sources
    item_bytes = sum(source.item_bytes for source in sources)
    chunk_size = max(int(CHUNK_BYTES / item_bytes), 1)
    for first in range(0, count_items(sources), chunk_size):
        arrays = data.items.arrays(read_chunk(sources, slice(first, first + chunk_size)))
        y, present = data.samples(arrays)
        is_good = ~np.asarray(requirements.unmet(y, present))
        if is_good.any():
            numbers = first + np.flatnonzero(is_good)
            function.add(numbers, take(_own_arguments(data, arrays), is_good))
    return function.starts()


def _own_arguments(data: ModelData, arrays: NamedArrays) -> _OwnArguments:
    """The arguments with the items first. A single series becomes a batch of one."""
    y, present = data.samples(arrays)
    filled = gaps.filled(y, present).reshape((-1, *data.shape))
    return _OwnArguments(filled, data.own_inputs(arrays))


class _StartFunction:
    """A user's `init(y, inputs)`, and the starts that it has given so far."""

    def __init__(
        self, function: InitFunction, data: ModelData, priors: Mapping[str, Coordinates]
    ) -> None:
        self._function = function
        self._data = data
        self._priors = priors
        self._can_vectorise = True
        self._starts: dict[str, Float[np.ndarray, "items ..."]] = {}
        self._failed_items: list[int] = []
        self._has_worked = False
        self._first_error: Exception | None = None

    def traced(self, items: _OwnArguments) -> Params:
        """Return the starts under a caller's transformation, where no loop can stand in."""
        try:
            return self._vectorised(items)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise InputError("Under jit, vmap or grad, write init in jax.numpy.") from error

    def add(self, numbers: Int[np.ndarray, " items"], items: _OwnArguments) -> None:
        """Compute the starts of the items with these `numbers` in the batch."""
        if self._can_vectorise:
            try:
                self._add_vectorised(numbers, items)
                return
            except Exception:
                # The function may need NumPy, or branch on the data. The loop shows real faults.
                self._can_vectorise = False
        self._add_one_by_one(numbers, items)

    def starts(self) -> Params:
        """Return all starts: NaN where the function raised, and the median where it gave none."""
        error = self._first_error
        if self._has_worked or error is None:
            for values in self._starts.values():
                values[self._failed_items] = np.nan
            return dict(self._starts)
        # An error for every item is a fault of the function, not of the data.
        if isinstance(error, InputError):
            raise error
        raise InputError(
            f"init(y, inputs) gave no start: {type(error).__name__}: {error}. It gets "
            "one item's data and inputs, and must return a dict such as {'size': y.max()}."
        ) from error

    def _add_vectorised(self, numbers: Int[np.ndarray, " items"], items: _OwnArguments) -> None:
        count = len(numbers)
        # JAX compiles for each length, so the last item is repeated up to a power of two.
        padded_count = 2 ** (count - 1).bit_length()
        rows = np.minimum(np.arange(padded_count), count - 1)
        starts = self._vectorised(jax.tree.map(lambda array: array[rows], items))
        self._keep(numbers, {name: np.asarray(values)[:count] for name, values in starts.items()})

    def _add_one_by_one(self, numbers: Int[np.ndarray, " items"], items: _OwnArguments) -> None:
        # Read-only views and copies keep the function from changing the data that are fitted.
        shared = [np.broadcast_to(array, array.shape) for array in self._data.shared_inputs]
        for row, number in enumerate(numbers.tolist()):
            own_inputs = [array[row].copy() for array in items.own_inputs]
            item = _OwnArguments(items.y[row].copy(), own_inputs)
            try:
                with np.errstate(all="ignore"):
                    self._keep(number, self._of_one_item(item, shared))
            except Exception as error:
                self._first_error = self._first_error or error
                self._failed_items.append(number)

    def _vectorised(self, items: _OwnArguments) -> Params:
        shared = [jnp.asarray(array) for array in self._data.shared_inputs]
        return jax.vmap(lambda item: self._of_one_item(item, shared))(items)

    def _of_one_item(
        self, item: _OwnArguments, shared: Sequence[Shaped[AnyArray, "..."]]
    ) -> Params:
        """The function's result, checked, and broadcast to the shapes of the parameters."""
        inputs = self._data.skeleton.fill(interleave(self._data.per_item, item.own_inputs, shared))
        given = self._function(item.y, inputs)  # type: ignore[arg-type]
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

    def _keep(self, numbers: Int[np.ndarray, " items"] | int, starts: Params) -> None:
        self._has_worked = True
        for name, values in starts.items():
            if name not in self._starts:
                self._starts[name] = self._prior_medians(name)
            self._starts[name][numbers] = values

    def _prior_medians(self, name: str) -> Float[np.ndarray, "items ..."]:
        """A new array of all items' prior medians of a parameter."""
        prior = self._priors[name]
        count = 1 if self._data.is_single else count_items(self._data.items.sources)
        mean: AnyArray = np.broadcast_to(prior.mean, (count, *prior.mean.shape))
        own_means = self._data.means.get(name)
        if own_means is not None:
            mean = in_parameter_shape(own_means.value, own_means, (count,), prior)
        return np.array(prior.transform.forward(mean))
