"""A demand with memory on many time scales."""

from typing import cast

import jax.numpy as jnp
from jax import Array

from ..model import Scalar, parameter
from ..support.checks import whole
from .ornstein_uhlenbeck import OrnsteinUhlenbeck, clip


class LongRange(OrnsteinUhlenbeck):
    """A sum of Ornstein-Uhlenbeck processes that share the variance Γ M⁻¹ equally.

    Process k relaxes with M / spread^k, which gives a spectrum near 1/f over that range.
    The other arguments are those of `OrnsteinUhlenbeck`.

    Args:
        spread: the ratio of one time scale to the last, one number.
        components: how many processes there are, a whole number from 1 to 32.

    Examples:
        >>> le.LongRange(gamma=0.05, components=4).init().shape
        (4, 2)
    """

    spread: Scalar = parameter(10.0, at_least=1)
    components: int = 3

    def check(self) -> None:
        super().check()
        object.__setattr__(self, "components", whole("components", self.components, at_most=32))

    def noise_count(self) -> int:
        return self.components * self.dimension

    def slowest_time_scale(self) -> Scalar:
        return super().slowest_time_scale() * self.spread ** (self.components - 1.0)

    def _linear_parts(self, dt: Scalar | None) -> list[tuple[Array, Array]]:
        return [self._linear_part(self.gamma / self.components, self.spread**-k, dt) for k in range(self.components)]

    def init(self) -> Array:
        return jnp.zeros((self.components, self.dimension))

    def demand(self, state: Array) -> Array:
        return clip(cast(Array, self.mean) + state.sum(axis=0))

    def step(self, state: Array, noise: Array, dt: Scalar) -> Array:
        matrix = self.matrix()
        gamma_each = self.gamma / self.components
        departures = []
        for k, normals in enumerate(noise.reshape(state.shape)):
            slowed_dt = dt / self.spread**k
            kick = self.kick(matrix, gamma_each, normals, slowed_dt)
            departures.append(state[k] + kick - self.relaxation(matrix, slowed_dt) @ state[k])
        return jnp.stack(departures)
