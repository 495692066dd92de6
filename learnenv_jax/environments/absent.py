"""What stands in for the environment of a circuit that is run without one."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from ..model import Scalar, Value, parameter, substitute
from .base import Environment


class NoEnvironment(Environment[Array]):
    """A demand that stays at the circuit's own value.

    Args:
        played_rows: one row a step, after a first that is not used, which the solver is fed.
    """

    played_rows: ArrayLike | None = parameter(None, dims=None)
    held_demand: ArrayLike | None = parameter(None, dims=None)

    def _beside(self, circuit: Any) -> Environment:
        own = jnp.atleast_1d(circuit._own_demand())
        return substitute(self, {("held_demand",): jnp.broadcast_to(own, circuit.dimension or len(own))})

    def init(self) -> Array:
        return jnp.ones(1) if self.held_demand is None else jnp.asarray(self.held_demand)

    def step(self, state: Array, noise: Array, dt: Scalar) -> Array:
        return state

    def noise_count(self) -> int:
        return 0

    def may_be_slow(self) -> bool:
        return False

    def recording(self, dt: float) -> tuple[Value, int] | None:
        return None if self.played_rows is None else (self.played_rows, 1)
