"""Elementary functions in float64 as plain arithmetic, which a loop over samples can vectorise.

XLA calls the C library for most of them, one sample at a time. Each function here ends in a
division, since XLA keeps the result of a division, and would compute other arithmetic again for
each of its uses. They agree with the C library to a few units in the last place.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

Doubles: TypeAlias = Float[Array, "*samples"]
Bits: TypeAlias = Int[Array, "*samples"]

# Constants in parts, whose products with an integer of 20 bits are exact (Cody and Waite 1980).
_LN2_HIGH = 0.6931471803691238
_LN2_LOW = 1.9082149292705877e-10
_HALF_PI_PARTS = (1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21)

# A float64 holds its exponent plus a bias, above 52 bits of mantissa.
_EXPONENT_BIAS = 1023
_MANTISSA_BITS = np.int64(52)
# Added to a small whole number, this leaves it in the last bits of the float.
_TO_LOW_BITS = 2.0**52

# Beyond these the exponential is no normal float: it underflows or overflows.
_EXP_LOWEST = -708.4
_EXP_HIGHEST = 710.0

# The coefficients of polynomials, lowest power first. The last three are series in the square.
_PADE = [math.comb(6, k) / math.perm(12, k) for k in range(7)]
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(9)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(9)]
_TWICE_ATANH = [2 / (2 * k + 1) for k in range(10)]


def exp(x: Doubles) -> Doubles:
    """The exponential, as 2ᵏ eʳ, with the Padé approximant of order 6 for |r| ≤ ½ ln 2."""
    underflows = x < _EXP_LOWEST
    x = _where(x > _EXP_HIGHEST, _EXP_HIGHEST, x)
    x = _where(underflows, _EXP_LOWEST, x)
    k = lax.floor(x * math.log2(math.e) + 0.5)
    r = _remainder(x, k, (_LN2_HIGH, _LN2_LOW))

    # The approximant is p(r) / p(-r), so the even and the odd terms of p serve twice.
    even = _polynomial(r * r, _PADE[::2])
    odd = r * _polynomial(r * r, _PADE[1::2])
    # Half of 2ᵏ is a float even where the result overflows, and is zero where it underflows.
    biased_exponent = _as_bits(k + (_TO_LOW_BITS + _EXPONENT_BIAS - 1))
    half_power = _as_float(lax.shift_left(biased_exponent, _MANTISSA_BITS))
    return (even + odd) * half_power / ((even - odd) * 0.5)


def log(x: Doubles) -> Doubles:
    """The logarithm, as k ln 2 + 2 atanh((m - 1) / (m + 1)), for x = 2ᵏ m with m near 1."""
    # With this offset the exponent steps up at √2 and not at 2, so that √½ ≤ m < √2.
    offset = np.float64(1).view(np.int64) - np.sqrt(0.5).view(np.int64)
    biased_exponent = lax.shift_right_logical(_as_bits(x) + offset, _MANTISSA_BITS)
    in_low_bits = _as_float(biased_exponent | np.float64(_TO_LOW_BITS).view(np.int64))
    k = in_low_bits - (_TO_LOW_BITS + _EXPONENT_BIAS)
    m = _as_float(_as_bits(x) - lax.shift_left(biased_exponent - _EXPONENT_BIAS, _MANTISSA_BITS))
    s = (m - 1) / (m + 1)
    # The small terms are added first, so that their digits are not lost.
    value = k * _LN2_HIGH + (k * _LN2_LOW + s * _polynomial(s * s, _TWICE_ATANH))

    # The other cases divide by zero: -1 gives -∞ at 0, 1 gives ∞ at ∞, and 0 gives NaN.
    is_ordinary = (x > 0) & (x < np.inf)
    is_zero = x == 0
    special = _where(x > 0, 1.0, lax.full_like(x, 0))
    special = _where(is_zero, -1.0, special)
    numerator = lax.select(is_ordinary, value, special)
    return numerator / _where(is_ordinary, 1.0, lax.full_like(x, 0))


def power(x: Doubles, y: Doubles) -> Doubles:
    """xʸ, as exp(y ln|x|) with the signs and limits of `pow`. Its error grows with |y ln x|."""
    # Here `pow` is 1, even where y ln|x| is NaN.
    is_one = (y == 0) | (x == 1) | ((x == -1) & (abs(y) == np.inf))
    magnitude = exp(_where(is_one, 0.0, y * log(abs(x))))

    half = y * 0.5
    is_whole = lax.floor(y) == y
    is_odd = is_whole & (lax.floor(half) != half)
    is_undefined = (x < 0) & (x > -np.inf) & ~is_whole
    # The bits tell -0.0 from 0.0, which a comparison of floats does not.
    has_sign_bit = _as_bits(x) < 0
    sign = _where(has_sign_bit & is_odd, -1.0, lax.full_like(magnitude, 1))
    return magnitude / _where(is_undefined, np.nan, sign)


def sin(x: Doubles) -> Doubles:
    """The sine. Beyond 1e6 its error is that of rounding x."""
    return _shifted_sine(x, quarter_turns=0)


def cos(x: Doubles) -> Doubles:
    """The cosine. Beyond 1e6 its error is that of rounding x."""
    return _shifted_sine(x, quarter_turns=1)


def logistic(x: Doubles) -> Doubles:
    """The logistic function, 1 / (1 + e⁻ˣ)."""
    return 1 / (1 + exp(-x))


def _shifted_sine(x: Doubles, quarter_turns: int) -> Doubles:
    """sin(x + `quarter_turns` π/2), from the series of the sine or the cosine for |r| ≤ π/4."""
    k = lax.floor(x * (2 / math.pi) + 0.5)
    r = _remainder(x, k, _HALF_PI_PARTS)
    # The remainder is this large only if x is so large that it has no phase left.
    r = _where(abs(r) > 1, 0.0, r)

    # In the quadrants 0 to 3 the result is sin r, cos r, -sin r and -cos r.
    quadrant = k + quarter_turns - 4 * lax.floor((k + quarter_turns) * 0.25)
    is_cosine = (quadrant == 1) | (quadrant == 3)
    cosine = _polynomial(r * r, _COSINE)
    sine = r * _polynomial(r * r, _SINE)
    value = lax.select(is_cosine, cosine, sine)
    return value / _where(quadrant > 1.5, -1.0, lax.full_like(x, 1))


def _remainder(x: Doubles, k: Doubles, period_parts: Sequence[float]) -> Doubles:
    """x less k periods. The parts of the period are taken off in turn, the largest first."""
    for part in period_parts:
        x = x - k * part
    return x


def _polynomial(x: Doubles, coefficients: Sequence[float]) -> Doubles:
    """The polynomial with these coefficients, lowest power first, by Horner's rule."""
    highest, second_highest, *lower = reversed(coefficients)
    total = x * highest + second_highest
    for coefficient in lower:
        total = total * x + coefficient
    return total


def _where(condition: Bool[Array, "*samples"], number: float, otherwise: Doubles) -> Doubles:
    return lax.select(condition, lax.full_like(otherwise, number), otherwise)


def _as_bits(x: Doubles) -> Bits:
    return lax.bitcast_convert_type(x, np.int64)


def _as_float(bits: Bits) -> Doubles:
    return lax.bitcast_convert_type(bits, np.float64)


FUNCTIONS: dict[str, Callable[..., Doubles]] = {
    "exp": exp,
    "log": log,
    "pow": power,
    "sin": sin,
    "cos": cos,
    "logistic": logistic,
}
"""The functions, by the name of the primitive that each replaces."""
