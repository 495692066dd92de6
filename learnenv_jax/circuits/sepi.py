"""Simple end-product inhibition."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..model import Scalar, parameter
from ..support.checks import one_of
from .base import SCHEMES, Circuit, Step, concentration, guarded_demand, molecular_noise
from .reaction import Reaction


class SEPI(Circuit[Array]):
    """One regulator a metabolite, in any dimension: P = a and τ da/dt = 1 - P/D.

    Args:
        tau: the regulators' time scale, one number.
        scheme: "guarded", or "euler" for the plain Euler step.
        copies: molecules per unit of activity. It adds the noise of making and removing them one by one.

    Examples:
        >>> le.SEPI(tau=0.5)
        SEPI(tau=0.5, scheme='guarded')
    """

    _cost_parameter = "tau"

    tau: Scalar = parameter(3.0, above=0)
    scheme: str = "guarded"
    _: dataclasses.KW_ONLY  # A subclass's own fields keep their positions.
    copies: ArrayLike | None = parameter(None, above=0)

    def check(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)

    def init(self, mean: Array) -> Array:
        return mean

    def production(self, state: Array) -> Array:
        return state

    def rates(self, state: Array, demand: Array) -> Array:
        return (1 - state / demand) / self.tau

    def reactions(self, state: Array, demand: Array) -> list[Reaction]:
        each = np.eye(len(state))
        return [
            Reaction(jnp.ones_like(state) / self.tau, each, "synthesis"),
            Reaction(state / demand / self.tau, -each, "removal"),
        ]

    def diffusion(self, state: Array, demand: Array) -> Array | None:
        return molecular_noise(self, state, demand)

    def _floors(self, state: Array) -> Any:
        return super()._floors(state) if self.copies is None else jax.tree.map(lambda _: 0.0, state)

    def _guarded(self, state: Array, demand: Array, dt: Scalar) -> tuple[Array, Array]:
        return guarded_demand(demand, dt / self.tau * len(demand) / 2, self.scheme)

    def step(self, state: Array, demand: Array, dt: Scalar) -> Step:
        rate = dt / self.tau
        half_gain = rate * len(state) / 2
        x, guarded = concentration(state, demand, half_gain, self.scheme)
        change = rate - rate * x
        return Step(state + change, change, guarded)

    def responsiveness(self, activity: Array) -> Array:
        return jnp.eye(len(activity))
