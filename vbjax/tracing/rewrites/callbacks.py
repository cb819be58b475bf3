"""Give a call back into Python its 64-bit numbers whole, on whichever thread XLA makes it.

A fit turns on float64 for its own thread alone. XLA may run a callback on another, where JAX would
round its arguments and results to 32 bits. So these travel as pairs of 32-bit words.
"""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray
from jax.extend import core

from vbjax.tracing.equations import aval_of

WORD = np.dtype(np.uint32)


def rule(equation: core.JaxprEqn) -> Callable[..., Sequence[Array]] | None:
    """What replaces a `pure_callback` of 64-bit numbers, or None for any other equation."""
    if equation.primitive.name != "pure_callback":
        return None
    inputs = [aval_of(atom) for atom in equation.invars]
    outputs = [aval_of(atom) for atom in equation.outvars]
    if not any(map(_is_wide, [*inputs, *outputs])):
        return None
    callback = equation.params["callback"]

    def on_host(*words: Array) -> list[np.ndarray]:
        with jax.enable_x64(True):
            arguments = jax.device_put(list(map(_host_numbers, words, inputs)))
            results = callback(*arguments)
            return [_host_words(*pair) for pair in zip(results, outputs, strict=True)]

    def through_words(*arrays: Array) -> Sequence[Array]:
        shapes = [jax.eval_shape(_to_words, output) for output in outputs]
        words = jax.pure_callback(on_host, shapes, *map(_to_words, arrays))
        return list(map(_from_words, words, outputs))

    return through_words


def _is_wide(array: Array | ShapedArray) -> bool:
    """Whether JAX would narrow this array's type where float64 is off."""
    return array.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _to_words(array: Array) -> Array:
    """The array with a last axis of two words. A complex one has its two parts before that."""
    if not _is_wide(array):
        return array
    if array.dtype == np.complex128:
        array = jax.numpy.stack([array.real, array.imag], axis=-1)
    return lax.bitcast_convert_type(array, WORD)


def _from_words(words: Array, like: ShapedArray) -> Array:
    if not _is_wide(like):
        return words
    if like.dtype != np.complex128:
        return lax.bitcast_convert_type(words, like.dtype)
    parts = lax.bitcast_convert_type(words, np.float64)
    return lax.complex(parts[..., 0], parts[..., 1])


def _host_numbers(words: Array, like: ShapedArray) -> np.ndarray:
    return np.asarray(words).ravel().view(like.dtype).reshape(like.shape)


def _host_words(result: object, like: ShapedArray) -> np.ndarray:
    array = np.asarray(result)
    if not _is_wide(like):
        return array
    if array.dtype != like.dtype or array.shape != like.shape:
        raise TypeError(
            f"A callback gave {array.dtype} of shape {array.shape}, but it declares {like.dtype} "
            f"of shape {like.shape}. Return what it declares."
        )
    parts = (2,) if like.dtype == np.complex128 else ()
    return array.ravel().view(WORD).reshape(*like.shape, *parts, 2)
