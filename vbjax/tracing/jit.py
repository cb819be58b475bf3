"""`jax.jit` for the library's own functions: tuned on a CPU, and kept in bounded memory."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from vbjax.core.forks import refuse_forked
from vbjax.core.runtime import is_traced, keep_compiled
from vbjax.core.types import ArrayTree, Shape
from vbjax.tracing.compiling import compile_for_cpu

Result = TypeVar("Result")


class _JaxConfig(NamedTuple):
    """The parts of JAX's configuration on which a compilation depends."""

    is_double: bool
    default_device: Hashable


def compiled(function: Callable[..., Result], static: int = 0) -> Callable[..., Result]:
    """`jax.jit(function)` with the first `static` arguments static, tuned where JAX allows it.

    Compilations are kept by `function` itself, so it is cheap to call this again for each use.
    """

    def call(*arguments: ArrayTree) -> Result:
        refuse_forked()
        static_arguments = arguments[:static]
        traced_arguments = arguments[static:]
        leaves, structure = jax.tree.flatten(traced_arguments)
        if is_traced():
            # The function becomes part of the caller's program, which the caller compiles.
            shapes = tuple(np.shape(leaf) for leaf in leaves)
            return _nested_jit(function, static_arguments, shapes)(*traced_arguments)
        like = tuple(_describe_leaf(leaf) for leaf in leaves)
        config = _JaxConfig(jax.config.read("jax_enable_x64"), _default_device())
        return _executable(function, static_arguments, structure, like, config)(*traced_arguments)

    return call


@keep_compiled
def _executable(
    function: Callable[..., ArrayTree],
    static_arguments: tuple[Hashable, ...],
    structure: PyTreeDef,
    like: tuple[jax.ShapeDtypeStruct, ...],
    config: _JaxConfig,
) -> Callable[..., ArrayTree]:
    """Compile a function ahead of time, so that the code lives exactly as long as it is kept here.

    The `config` serves only as a part of the key under which it is kept.
    """
    bound = _bind(function, static_arguments)
    arguments = structure.unflatten(like)
    if _runs_on_cpu(like):
        return compile_for_cpu(bound, arguments, serial=True, alone=True)
    return jax.jit(bound).lower(*arguments).compile()


@keep_compiled
def _nested_jit(
    function: Callable[..., ArrayTree],
    static_arguments: tuple[Hashable, ...],
    shapes: tuple[Shape, ...],
) -> Callable[..., ArrayTree]:
    """A jit for these `shapes` alone, since JAX frees compilations only with their function."""
    return jax.jit(_bind(function, static_arguments))


def _bind(
    function: Callable[..., Result], static_arguments: tuple[Hashable, ...]
) -> Callable[..., Result]:
    """`function` with its first arguments filled in. It keeps its name, for JAX's logs."""

    def bound(*traced_arguments: ArrayTree) -> Result:
        return function(*static_arguments, *traced_arguments)

    bound.__name__ = getattr(function, "__name__", bound.__name__)
    return bound


def _default_device() -> Hashable:
    """The device, or the name of the platform, that the user has made the default, or None."""
    return jax.config.jax_default_device  # type: ignore[attr-defined, unused-ignore]


def _runs_on_cpu(like: Sequence[jax.ShapeDtypeStruct]) -> bool:
    """Whether JAX would run a function of these arrays on the CPU."""
    # An array that is committed to a device takes the computation there.
    for array in like:
        if array.sharding is not None:
            return all(device.platform == "cpu" for device in array.sharding.device_set)
    device_or_platform = _default_device() or jax.default_backend()
    platform = getattr(device_or_platform, "platform", device_or_platform)
    return platform == "cpu"


def _describe_leaf(leaf: ArrayLike) -> jax.ShapeDtypeStruct:
    """The shape and the type of an argument, and its place if it is committed to a device."""
    if isinstance(leaf, np.ndarray):
        return jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype))
    aval = jax.typeof(leaf)
    sharding = leaf.sharding if isinstance(leaf, jax.Array) and leaf.committed else None
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type, sharding=sharding)
