"""A demand with memory on many time scales."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..checks import whole
from ..model import Scalar, parameter
from .ornstein_uhlenbeck import OrnsteinUhlenbeck, clip


class LongRange(OrnsteinUhlenbeck):
    """A sum of Ornstein-Uhlenbeck processes that share the variance Γ M⁻¹ equally.

    Process k relaxes with M / spread^k, which gives a spectrum near 1/f over that range.

    Args:
        spread: the ratio of one time scale to the last.
        components: how many processes there are.
    """

    spread: Scalar = parameter(10.0, at_least=1)
    components: int = 3

    def check(self) -> None:
        super().check()
        object.__setattr__(self, "components", whole("components", self.components, at_most=32))

    def noise_count(self) -> int:
        return self.components * self.dimension

    def init(self) -> Any:
        return jnp.zeros((self.components, self.dimension))

    def demand(self, state: Any) -> Array:
        return clip(self.mean + state.sum(axis=0))

    def step(self, state: Any, noise: Array, dt: Scalar) -> Any:
        matrix, share = self.matrix(), self.gamma / self.components
        departures = []
        for k, normals in enumerate(noise.reshape(state.shape)):
            slowed = dt / self.spread**k
            kick = self.kick(matrix, share, normals, slowed)
            departures.append(state[k] + kick - self.relaxation(matrix, slowed) @ state[k])
        return jnp.stack(departures)
