"""Simple end-product inhibition."""

import jax.numpy as jnp
from jax import Array

from ..model import Scalar, parameter
from ..support.checks import one_of
from .base import SCHEMES, Circuit, Step, concentration


class SEPI(Circuit[Array]):
    """One regulator a metabolite, in any dimension: P = a and τ da/dt = 1 - P/D.

    Args:
        tau: the regulators' time scale, one number.
        scheme: "guarded", or "euler" for the plain Euler step.

    Examples:
        >>> le.SEPI(tau=0.5)
        SEPI(tau=0.5, scheme='guarded')
    """

    _cost_parameter = "tau"

    tau: Scalar = parameter(3.0, above=0)
    scheme: str = "guarded"

    def check(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)

    def init(self, mean: Array) -> Array:
        return mean

    def production(self, state: Array) -> Array:
        return state

    def step(self, state: Array, demand: Array, dt: Scalar) -> Step:
        rate = dt / self.tau
        half_gain = rate * len(state) / 2
        x, guarded = concentration(state, demand, half_gain, self.scheme)
        change = rate - rate * x
        return Step(state + change, change, guarded)

    def responsiveness(self, activity: Array) -> Array:
        return jnp.eye(len(activity))
