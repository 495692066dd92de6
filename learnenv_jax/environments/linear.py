"""Linear equations with white noise, which stand for a built-in demand in the linear noise approximation."""

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array

from .base import Environment


class LinearDemand(Environment[Array]):
    """D = mean + readout·y, where dy = -decay·y·dt + noise·dW."""

    mean: Array
    readout: Array
    decay: Array
    noise: Array

    @classmethod
    def sum_of(cls, mean: Array, parts: list[tuple[Array, Array]]) -> "LinearDemand":
        """Of independent departures from the mean, each with its `decay` and its `noise`."""
        decay, noise = (jax.scipy.linalg.block_diag(*matrices) for matrices in zip(*parts, strict=True))
        return cls(mean, jnp.tile(jnp.eye(len(mean)), len(parts)), decay, noise)

    def init(self) -> Array:
        return jnp.zeros(len(self.decay))

    def demand(self, state: Array) -> Array:
        return self.mean + self.readout @ state

    def rates(self, state: Array) -> Array:
        return -self.decay @ state

    def diffusion(self, state: Array) -> Array:
        return self.noise
