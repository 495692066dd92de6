"""A demand whose kicks follow Student's t."""

import jax.numpy as jnp
from jax import Array

from ..model import Scalar, parameter
from ..support.integers import ceil_div
from .ornstein_uhlenbeck import OrnsteinUhlenbeck


class HeavyTailed(OrnsteinUhlenbeck):
    """Ornstein-Uhlenbeck dynamics, driven by Student-t kicks of unit variance.

    The other arguments are those of `OrnsteinUhlenbeck`.

    Args:
        nu: the degrees of freedom, one number above 2. Tails fall as |kick|^-nu, and a large nu is Gaussian.

    Examples:
        >>> le.HeavyTailed(gamma=0.05, nu=3).nu
        3.0
    """

    nu: Scalar = parameter(4.0, above=2)

    def noise_count(self) -> int:
        return 2 * ceil_div(self.dimension, 2)  # Normals are used in pairs.

    def step(self, state: Array, noise: Array, dt: Scalar) -> Array:
        # Stretching the radius of a pair of normals in this way gives a bivariate t, for any real nu.
        pairs = noise.reshape(-1, 2)
        squared_radius = jnp.sum(pairs**2, axis=1, keepdims=True) + 1e-12
        stretch = jnp.sqrt((self.nu - 2) * jnp.expm1(squared_radius * (1 / self.nu)) / squared_radius)
        kicks = (pairs * stretch).ravel()[: self.dimension]
        return super().step(state, kicks, dt)
