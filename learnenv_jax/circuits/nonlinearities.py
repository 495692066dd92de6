"""Smooth replacements for the learning circuit's rectifier."""

import jax.numpy as jnp
from jax import Array

from ..model import Model, Scalar, parameter
from ..support.ops import maximum


class Hill(Model):
    """f(u) = s·uⁿ/(sⁿ + uⁿ) for u > 0, and 0 below.

    Args:
        saturation: s, one number: both the ceiling and the drive that reaches half of it. It must exceed κ.
        cooperativity: n, one number. At n = 1 a large s gives the rectifier back.

    Examples:
        >>> round(float(le.Hill(saturation=0.2)(jnp.array(0.2))), 3)
        0.1
        >>> circuit = le.LearningCircuit(le.ring(5), nonlinearity=le.Hill(0.2, 2))
    """

    saturation: Scalar = parameter(0.2, above=0)
    cooperativity: Scalar = parameter(1.0, at_least=1)

    def __call__(self, drive: Array) -> Array:
        # The offset keeps the logarithm, and so the derivative in n, finite at zero drive.
        ratio = maximum(drive * (1 / self.saturation), jnp.asarray(1e-20, drive.dtype))
        power = jnp.exp(jnp.minimum(self.cooperativity * jnp.log(ratio), 30))
        return self.saturation * power / (1 + power)


class Softplus(Model):
    """f(u) = w·log(1 + exp(u/w)).

    Args:
        width: w, one number. Since f(0) = w·log 2, activities grow without bound unless that is below κ.

    Examples:
        >>> round(float(le.Softplus(width=1.0)(jnp.array(0.0))), 3)
        0.693
        >>> circuit = le.LearningCircuit(le.ring(5), nonlinearity=le.Softplus(0.005))
    """

    width: Scalar = parameter(0.01, above=0)

    def __call__(self, drive: Array) -> Array:
        rectified = maximum(drive, jnp.zeros((), drive.dtype))
        minus_magnitude = drive - 2 * rectified  # This is -|u|, so the exponential cannot overflow.
        return rectified + self.width * jnp.log1p(jnp.exp(minus_magnitude * (1 / self.width)))
