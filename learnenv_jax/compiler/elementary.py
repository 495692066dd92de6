"""Elementary functions from plain arithmetic, so that a kernel is all vector code and needs no C library.

Each works in float32 and float64. As in XLA on a CPU, a subnormal number counts as zero.
"""

import decimal
import math
from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

F32 = np.float32
U32 = np.uint32
LOG2 = Fraction(decimal.Context(prec=40).ln(2))
HALF_PI = Fraction("3.14159265358979323846264338327950288419716939937510582") / 2
LARGEST_ANGLE = 2.0**30
LARGEST_QUOTIENT = 2.0**52


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """Σ coefficients[k]·xᵏ."""
    total: Any = x.dtype.type(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + x.dtype.type(coefficient)
    return total


def _word(x: Array) -> Any:
    """The type of integer that holds the bits of x."""
    return U32 if x.dtype == F32 else np.int64


def _reduce(x: Array, period: Fraction, pieces: int, bits: int, bias: int = 0) -> tuple[Array, Array]:
    """Write x as k·period + rest. Returns the rest, and a word whose low bits hold k + bias."""
    real = x.dtype.type
    # A float this large has no fraction, so adding it rounds to a whole number.
    shift = real(1.5 * 2 ** np.finfo(real).nmant + bias)
    rounded = x * real(1 / period) + shift
    count = rounded - shift
    # The period is taken off in pieces of so few bits that their products with k are exact.
    for piece in range(1, pieces + 1):
        head = Fraction(math.floor(period * 2 ** (bits * piece)), 2 ** (bits * piece))
        x = x - count * real(head)
        period -= head
    return x - count * real(period), lax.bitcast_convert_type(rounded, _word(x))


def log_of_positive(x: Array) -> Array:
    """The logarithm of a positive, normal number."""
    exponent, log_of_mantissa = _log_in_parts(x)
    return exponent * x.dtype.type(LOG2) + log_of_mantissa


def _log_in_parts(x: Array) -> tuple[Array, Array]:
    """The k and the log m of a positive, normal x = 2ᵏ·m."""
    real = x.dtype.type
    word = _word(x)
    info = np.finfo(x.dtype)
    # Split x into 2ᵏ·m with m within a factor √2 of 1. Then log m = 2 atanh((m - 1)/(m + 1)).
    root_half_bits = real(math.sqrt(0.5)).view(word)
    one_bits = real(1).view(word)
    shifted = lax.bitcast_convert_type(x, word) + (one_bits - root_half_bits)
    biased_exponent = lax.shift_right_logical(shifted, word(info.nmant))
    exponent = biased_exponent.astype(np.int32).astype(real) - real(info.maxexp - 1)
    fraction_bits = shifted & word(2**info.nmant - 1)
    mantissa = lax.bitcast_convert_type(fraction_bits + root_half_bits, real)
    ratio = (mantissa - real(1)) / (mantissa + real(1))
    terms = [2.0, 0.666668164, 0.399747552, 0.299265785] if real is F32 else [2 / k for k in range(1, 21, 2)]
    series = polynomial(ratio * ratio, terms)
    return exponent, ratio * series


def log(x: Array) -> Array:
    return _as_logarithm(x, log_of_positive(x))


def log2(x: Array) -> Array:
    exponent, log_of_mantissa = _log_in_parts(x)
    return _as_logarithm(x, exponent + log_of_mantissa * x.dtype.type(1 / LOG2))


def _as_logarithm(x: Array, if_positive: Array) -> Array:
    special = jnp.where(x < 0, np.nan, jnp.where(x < 1, -np.inf, x))
    return jnp.where((x >= np.finfo(x.dtype).tiny) & (x < np.inf), if_positive, special)


def exp(x: Array) -> Array:
    """Results below √2 times the smallest normal number are zero."""
    info = np.finfo(x.dtype)
    single = x.dtype == F32
    lowest = info.minexp * math.log(2)
    highest = (info.maxexp + 0.25) * math.log(2)
    x = jnp.minimum(jnp.maximum(x, lowest), highest)
    rest, exponent = _reduce(x, LOG2, pieces=1, bits=12 if single else 32, bias=info.maxexp - 2)
    return _scaled_exp(rest, exponent)


def exp2(x: Array) -> Array:
    """As `exp`, and exact for a whole number."""
    info = np.finfo(x.dtype)
    x = jnp.minimum(jnp.maximum(x, info.minexp), info.maxexp + 0.25)
    rest, exponent = _reduce(x, Fraction(1), pieces=0, bits=0, bias=info.maxexp - 2)
    return _scaled_exp(rest * x.dtype.type(LOG2), exponent)


def _scaled_exp(rest: Array, exponent: Array) -> Array:
    """2ᵏ·exp(rest) for a small rest. The low bits of `exponent` are those that a float has for 2ᵏ⁻¹."""
    # This is half of 2ᵏ, which may itself overflow. For the lowest k its bits are those of zero.
    scale = lax.bitcast_convert_type(exponent << _word(rest)(np.finfo(rest.dtype).nmant), rest.dtype)
    num_terms = 8 if rest.dtype == F32 else 14
    doubled_series = [2 / math.factorial(k) for k in range(num_terms)]
    return polynomial(rest, doubled_series) * scale


def sin(x: Array, quarter_turns: int = 0) -> Array:
    """The sine of x + quarter_turns·π/2, or NaN if |x| exceeds `LARGEST_ANGLE`."""
    with jax.enable_x64(True):  # A float32 phase may have grown over a whole run, so it too is reduced in float64.
        rest, turns = _reduce(x.astype(np.float64), HALF_PI, pieces=4, bits=23, bias=quarter_turns)
        rest = rest.astype(x.dtype)
        turns = turns.astype(np.int32)
    # The even terms are the Taylor series of the cosine, and the odd ones that of the sine.
    num_terms = 11 if x.dtype == F32 else 18
    series = [(-1) ** (k // 2) / math.factorial(k) for k in range(num_terms)]
    square = rest * rest
    # A quarter turn makes the sine a cosine, and a half turn changes its sign.
    value = jnp.where(turns & 1, polynomial(square, series[::2]), rest * polynomial(square, series[1::2]))
    is_in_range = jnp.abs(x) <= LARGEST_ANGLE
    signed = jnp.where(turns & 2, -value, value)
    return jnp.where(is_in_range, signed, np.nan)


def cos(x: Array) -> Array:
    return sin(x, quarter_turns=1)


def erf(x: Array) -> Array:
    from scipy.special import erfcx  # Slow to import, and few models need it.

    single = x.dtype == F32
    # Below 1, the Taylor series converges quickly.
    num_terms = 11 if single else 18
    series = [2 / math.sqrt(math.pi) * (-1) ** k / math.factorial(k) / (2 * k + 1) for k in range(num_terms)]
    # From 1 to 6, where erf rounds to 1, exp(x²)·erfc(x) is nearly linear in t = (3x - 8)/(x + 4), which spans ±1.
    nodes = np.polynomial.chebyshev.chebpts2(8 if single else 16)
    x_at_nodes = (8 + 4 * nodes) / (3 - nodes)
    fit = np.linalg.solve(np.vander(nodes, increasing=True), erfcx(x_at_nodes)).tolist()
    size = jnp.minimum(jnp.abs(x), 6)
    tail = jnp.exp(-size * size) * polynomial((3 * size - 8) / (size + 4), fit)
    return jnp.where(size < 1, x * polynomial(x * x, series), jnp.where(x < 0, tail - 1, 1 - tail))


def remainder(x: Array, divisor: Array) -> Array:
    """What is left of x, exactly and with its sign, or NaN if the quotient reaches `LARGEST_QUOTIENT`."""
    with jax.enable_x64(True):
        size, period = (jnp.abs(value).astype(np.float64) for value in (x, divisor))
        rest = _less_multiples(_less_multiples(size, period * 2.0**26), period)
        is_in_range = size / LARGEST_QUOTIENT < period
        rest = jnp.where(is_in_range, rest, np.nan).astype(x.dtype)
    return jnp.copysign(rest, x)


def _less_multiples(x: Array, period: Array) -> Array:
    """x modulo the period, for a quotient of up to 26 bits. Its product with each half of the period is exact."""
    head = lax.bitcast_convert_type(lax.bitcast_convert_type(period, np.int64) & -(2**27), np.float64)
    count = jnp.floor(x / period)
    rest = (x - count * head) - count * (period - head)
    rest = jnp.where(rest < 0, rest + period, rest)  # The quotient was rounded up to a whole number.
    return jnp.where(x < period, x, rest)


def nextafter(x: Array, target: Array) -> Array:
    word = _word(x)
    bits = lax.bitcast_convert_type(x, word)
    grows = (target > x) == (x > 0)
    neighbour = lax.bitcast_convert_type(jnp.where(grows, bits + word(1), bits - word(1)), x.dtype)
    stays = (x == target) | (x == 0)  # The neighbours of zero are subnormal.
    return jnp.where(jnp.isnan(x) | jnp.isnan(target), np.nan, jnp.where(stays, jnp.copysign(x, target), neighbour))


# With these and those of `composed.py`, a compiler needs only arithmetic, square roots, `floor` and operations on bits.
ELEMENTARY: dict[str, Callable[..., Array]] = {
    "exp": exp,
    "exp2": exp2,
    "log": log,
    "log2": log2,
    "sin": sin,
    "cos": cos,
    "erf": erf,
    "rem": remainder,
    "nextafter": nextafter,
}
