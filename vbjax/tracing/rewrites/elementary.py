"""Elementary functions in float64 as plain arithmetic, which a loop over samples can vectorise.

XLA calls the C library for most of them, one sample at a time. Each function here ends in a
division, since XLA keeps the result of a division, and would compute other arithmetic again for
each of its uses. They agree with the C library to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax import Array, lax

_LN2 = (0.6931471803691238, 1.9082149292705877e-10)
_HALF_PI = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)
"""Constants in parts, whose products with an integer of 20 bits are exact (Cody and Waite 1980)."""
_LOW_BITS = 2.0**52
"""Added to a small whole number, this leaves it in the last bits of the float."""
_BIAS = 1023
_MANTISSA = np.int64(52)

_PADE = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_ATANH = [2 / (2 * k + 1) for k in range(10)]


def exp(x: Array) -> Array:
    """2ᵏ eʳ, with the Padé approximant of order 6 for |r| ≤ ½ ln 2."""
    x = _where(x < -708.4, -708.4, _where(x > 710.0, 710.0, x))
    k = lax.floor(x * math.log2(math.e) + 0.5)
    r = _reduced(x, k, _LN2)
    even = _polynomial(r * r, _PADE[::2])
    odd = r * _polynomial(r * r, _PADE[1::2])
    # Half of 2ᵏ is a float even where the result overflows, and is zero where it underflows.
    half_power = _as_float(lax.shift_left(_as_bits(k + (_LOW_BITS + _BIAS - 1)), _MANTISSA))
    return (even + odd) * half_power / ((even - odd) * 0.5)


def log(x: Array) -> Array:
    """k ln 2 + 2 atanh((m - 1) / (m + 1)), for x = 2ᵏ m with m near 1."""
    shift = np.float64(1).view(np.int64) - np.sqrt(0.5).view(np.int64)
    exponent = lax.shift_right_logical(_as_bits(x) + shift, _MANTISSA)
    k = _as_float(exponent | np.float64(_LOW_BITS).view(np.int64)) - (_LOW_BITS + _BIAS)
    m = _as_float(_as_bits(x) - lax.shift_left(exponent - _BIAS, _MANTISSA))
    s = (m - 1) / (m + 1)
    value = k * _LN2[0] + (k * _LN2[1] + s * _polynomial(s * s, _ATANH))
    is_ordinary = (x > 0) & (x < np.inf)
    unusual = _where(x == 0, -1.0, _where(x > 0, 1.0, lax.full_like(x, 0)))
    return lax.select(is_ordinary, value, unusual) / _where(is_ordinary, 1.0, lax.full_like(x, 0))


def power(x: Array, y: Array) -> Array:
    """exp(y ln|x|) with the signs and limits of `pow`. Its error grows with |y ln x|."""
    is_one = (y == 0) | (x == 1) | ((x == -1) & (abs(y) == np.inf))
    size = exp(_where(is_one, 0.0, y * log(abs(x))))
    half = y * 0.5
    is_whole = lax.floor(y) == y
    is_odd = is_whole & (lax.floor(half) != half)
    is_undefined = (x < 0) & (x > -np.inf) & ~is_whole
    sign = _where((_as_bits(x) < 0) & is_odd, -1.0, lax.full_like(size, 1))
    return size / _where(is_undefined, np.nan, sign)


def sin(x: Array) -> Array:
    """The sine. Beyond 1e6 its error is that of rounding x."""
    return _wave(x, 0)


def cos(x: Array) -> Array:
    """The cosine. Beyond 1e6 its error is that of rounding x."""
    return _wave(x, 1)


def _wave(x: Array, quarters: int) -> Array:
    """sin(x + `quarters` π/2), from the series of the sine or the cosine for |r| ≤ π/4."""
    k = lax.floor(x * (2 / math.pi) + 0.5)
    r = _reduced(x, k, _HALF_PI)
    r = _where(abs(r) > 1, 0.0, r)  # so large an x has no phase left
    quadrant = k + quarters - 4 * lax.floor((k + quarters) * 0.25)
    is_cosine = (quadrant == 1) | (quadrant == 3)
    value = lax.select(is_cosine, _polynomial(r * r, _COSINE), r * _polynomial(r * r, _SINE))
    return value / _where(quadrant > 1.5, -1.0, lax.full_like(x, 1))


def _reduced(x: Array, k: Array, period: Sequence[float]) -> Array:
    for part in period:
        x = x - k * part
    return x


def _polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    total = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        total = total * x + coefficient
    return total


def _where(condition: Array, number: float, otherwise: Array) -> Array:
    return lax.select(condition, lax.full_like(otherwise, number), otherwise)


def _as_bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, np.int64)


def _as_float(bits: Array) -> Array:
    return lax.bitcast_convert_type(bits, np.float64)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": exp,
    "log": log,
    "pow": power,
    "sin": sin,
    "cos": cos,
    "logistic": lambda x: 1 / (1 + exp(-x)),
}
"""By the name of the primitive that each replaces."""
