"""Functions that are built from exp, log, sin and cos, whoever supplies those. Each works in float32 and float64."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from .elementary import F32, polynomial

# Beyond this, x² + 1 rounds to x² in either precision.
FAR_FROM_ONE = 2.0**28


def expm1(x: Array) -> Array:
    # Dividing by the logarithm of the rounded exponential cancels its rounding error.
    full = jnp.exp(x)
    near = jnp.where(full == 1, x, (full - 1) * x / jnp.log(full))
    return jnp.where(jnp.abs(x) < 1, near, full - 1)


def log1p(x: Array) -> Array:
    rounded = 1 + x
    return jnp.where(rounded == 1, x, jnp.log(rounded) * jnp.where(x < 1, x / (rounded - 1), 1))


def power(base: Array, exponent: Array) -> Array:
    size = jnp.where(exponent == 0, 1, jnp.exp(exponent * jnp.log(jnp.abs(base))))
    # A negative base gives a positive power if the exponent is even, a negative one if odd, and otherwise NaN.
    half = exponent * 0.5
    sign = jnp.where(jnp.floor(half) == half, 1, jnp.where(jnp.floor(exponent) == exponent, -1, jnp.nan))
    return jnp.where(base < 0, sign.astype(size.dtype) * size, size)


def cbrt(x: Array) -> Array:
    size = jnp.abs(x)
    rough = jnp.exp(jnp.log(size) / 3)
    refined = rough - (rough - size / (rough * rough)) / 3  # One step of Newton's method.
    return jnp.where((size > 0) & (size < np.inf), jnp.copysign(refined, x), x)


def sinh(x: Array) -> Array:
    # Below 1 the two exponentials would cancel.
    series = [1 / math.factorial(2 * k + 1) for k in range(6 if x.dtype == F32 else 10)]
    growing, decaying = _halved_exponentials(x)
    return jnp.where(jnp.abs(x) < 1, x * polynomial(x * x, series), jnp.copysign(growing - decaying, x))


def cosh(x: Array) -> Array:
    growing, decaying = _halved_exponentials(x)
    return growing + decaying


def _halved_exponentials(x: Array) -> tuple[Array, Array]:
    """exp(|x|)/2 and exp(-|x|)/2. The first is finite a little further than exp(|x|) is."""
    root = jnp.exp(0.5 * jnp.abs(x))
    growing = (0.5 * root) * root
    return growing, 0.25 / growing


def tanh(x: Array) -> Array:
    grown = jnp.expm1(2 * jnp.minimum(x, 20))
    return grown / (grown + 2)


def asinh(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.copysign(_area(size, size + size * size / (1 + jnp.sqrt(1 + size * size))), x)


def acosh(x: Array) -> Array:
    return jnp.where(x < 1, np.nan, _area(x, (x - 1) + jnp.sqrt((x - 1) * (x + 1))))


def _area(x: Array, excess: Array) -> Array:
    """log(1 + excess), which is log 2x for so large an x that `excess` may have overflowed."""
    is_far = x > FAR_FROM_ONE
    logarithm = jnp.log1p(jnp.where(is_far, x - 1, excess))
    return jnp.where(is_far, logarithm + math.log(2), logarithm)


def atanh(x: Array) -> Array:
    size = jnp.abs(x)
    return jnp.copysign(0.5 * jnp.log1p(2 * size / (1 - size)), x)


def atan2(y: Array, x: Array) -> Array:
    y, x = jnp.broadcast_arrays(y, x)  # Triton cannot read the sign bit of a literal.
    height, width = jnp.abs(y), jnp.abs(x)
    slope = jnp.minimum(height, width) / jnp.maximum(height, width)
    slope = jnp.where(height == width, jnp.sign(height), slope)  # For 0/0 and ∞/∞.
    angle = _atan_up_to_one(slope)
    angle = jnp.where(height > width, math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(jnp.signbit(x), math.pi - angle, angle), y)


def atan(x: Array) -> Array:
    size = jnp.abs(x)
    angle = _atan_up_to_one(jnp.where(size > 1, 1 / size, size))
    return jnp.copysign(jnp.where(size > 1, math.pi / 2 - angle, angle), x)


def _atan_up_to_one(slope: Array) -> Array:
    # A steep line is turned back by π/4, so that the Taylor series converges quickly.
    is_steep = slope > math.tan(math.pi / 8)
    slope = jnp.where(is_steep, (slope - 1) / (slope + 1), slope)
    series = [(-1) ** k / (2 * k + 1) for k in range(9 if slope.dtype == F32 else 20)]
    angle = slope * polynomial(slope * slope, series)
    return jnp.where(is_steep, angle + math.pi / 4, angle)


def _other_leg(x: Array) -> Array:
    """√(1 - x²)."""
    return jnp.sqrt((1 - x) * (1 + x))


def erfc(x: Array) -> Array:
    from scipy.special import erfcx  # Slow to import, and few models need it.

    # Up to 28, where erfc is 0, (1 + 2x)·exp(x²)·erfc(x) is nearly constant. t = (9x - 28)/(7x + 28) spans ±1 there.
    nodes = np.polynomial.chebyshev.chebpts2(11 if x.dtype == F32 else 23)
    x_at_nodes = 28 * (1 + nodes) / (9 - 7 * nodes)
    fit = np.linalg.solve(np.vander(nodes, increasing=True), (1 + 2 * x_at_nodes) * erfcx(x_at_nodes)).tolist()
    size = jnp.minimum(jnp.abs(x), 28)
    tail = jnp.exp(-size * size) * (polynomial((9 * size - 28) / (7 * size + 28), fit) / (1 + 2 * size))
    return jnp.where(x < 0, 2 - tail, tail)


def scaled_bessel(x: Array, order: int) -> Array:
    """exp(-|x|) times the modified Bessel function I₀ or I₁."""
    # The Taylor series gives way to the asymptotic one where that one's smallest term is below rounding.
    border, num_terms = (9, 17) if x.dtype == F32 else (19, 36)
    taylor = [(border / 2) ** (2 * k) / (math.factorial(k) * math.factorial(k + order)) for k in range(num_terms)]
    asymptotic = [1 / math.sqrt(2 * math.pi)]
    for k in range(1, num_terms):
        asymptotic.append(asymptotic[-1] * ((2 * k - 1) ** 2 - 4 * order**2) / (8 * k))
    size = jnp.abs(x)
    near = jnp.exp(-size) * (0.5 * size) ** order * polynomial(jnp.square(size / border), taylor)
    far = polynomial(1 / size, asymptotic) / jnp.sqrt(size)
    value = jnp.where(size < border, near, far)
    return jnp.copysign(value, x) if order else value


def rounded(x: Array, ties_to_even: bool) -> Array:
    """The nearest whole number. A tie goes to the even one, or else away from zero."""
    size = jnp.abs(x)
    below = jnp.floor(size)
    goes_up = size - below >= 0.5
    if ties_to_even:
        is_odd = jnp.floor(0.5 * below) != 0.5 * below
        goes_up &= is_odd | (size - below > 0.5)
    return jnp.copysign(jnp.where(goes_up, below + 1, below), x)


COMPOSED: dict[str, Callable[..., Array]] = {
    "expm1": expm1,
    "log1p": log1p,
    "pow": power,
    "cbrt": cbrt,
    "logistic": lambda x: 1 / (1 + jnp.exp(-x)),
    "sinh": sinh,
    "cosh": cosh,
    "tanh": tanh,
    "asinh": asinh,
    "acosh": acosh,
    "atanh": atanh,
    "tan": lambda x: jnp.sin(x) / jnp.cos(x),
    "asin": lambda x: atan2(x, _other_leg(x)),
    "acos": lambda x: atan2(_other_leg(x), x),
    "atan": atan,
    "atan2": atan2,
    "erfc": erfc,
    "bessel_i0e": functools.partial(scaled_bessel, order=0),
    "bessel_i1e": functools.partial(scaled_bessel, order=1),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),
    "round_to_even": functools.partial(rounded, ties_to_even=True),
    "round_away": functools.partial(rounded, ties_to_even=False),
}
