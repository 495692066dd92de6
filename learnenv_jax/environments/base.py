"""The protocol that every environment follows."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model import Model, Scalar, Value

DEFAULT_DT = 1 / 875
LOWEST_DEMAND = 0.01


class Environment(Model):
    """Subclass it, declare parameters as fields, and write `init` and `step`.

    The state is any pytree of floating-point arrays. By default it is the demand itself.
    """

    def init(self) -> Any:
        """The state at step 0."""
        raise NotImplementedError(f"{type(self).__name__} needs a method init(self) that returns its state.")

    def step(self, state: Any, noise: Array, dt: Scalar) -> Any:
        """The next state, given `noise_count` independent standard normals."""
        raise NotImplementedError(f"{type(self).__name__} needs a method step(self, state, noise, dt).")

    def demand(self, state: Any) -> Array:
        """The demand for each metabolite."""
        return jnp.atleast_1d(jnp.asarray(state))

    def mean_demand(self) -> Array:
        """The demand at which a circuit starts."""
        return self.demand(self.init())

    def noise_count(self) -> int:
        """How many normals a step takes: one a metabolite unless overridden."""
        return len(self.mean_demand())

    def may_be_slow(self) -> bool:
        """False promises that every step changes the state far beyond its last digit, which saves some work."""
        return True

    def default_dt(self) -> float:
        """The time step to use when none is given."""
        return DEFAULT_DT

    def check_dt(self, dt: float) -> None:
        """Raise InputError if `dt` does not suit this environment. Never called with traced values."""

    def recording(self, dt: float) -> tuple[Value, int] | None:
        """Samples to play back in place of noise, one a row, and the steps from one to the next."""
        return None
