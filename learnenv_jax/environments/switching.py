"""A demand whose statistics switch at random times."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from ..errors import InputError
from ..model import Scalar, parameter
from ..support.checks import brief
from ..support.ops import no_derivative
from .ornstein_uhlenbeck import CONTINUOUS, OrnsteinUhlenbeck, clip, rotation

# The demand, and the regime: 0 for the first and 1 for the second.
State = tuple[Array, Scalar]


class Switching(OrnsteinUhlenbeck):
    """Flips between two Ornstein-Uhlenbeck regimes, as a Poisson process.

    The first regime takes the arguments of `OrnsteinUhlenbeck`, and each of those below is one number.
    Switches are discrete, so results have no derivative in `rate`.

    Args:
        rate: switches per unit time.
        turn: the second regime's M is the first's, turned by this many degrees in the plane of the first two
            metabolites. With one metabolite it has no effect.
        gamma_ratio: the second regime's Γ over the first's.

    Examples:
        >>> demand, regime = le.Switching(gamma=0.05, rate=0.1, turn=45).init()
        >>> regime
        0.0
    """

    rate: Scalar = parameter(0.01, at_least=0)
    turn: Scalar = parameter(90.0)
    gamma_ratio: Scalar = parameter(1.0, at_least=0)

    def check_dt(self, dt: float) -> None:
        super().check_dt(dt)
        if self.rate * dt > 1:
            raise InputError(
                f"rate={brief(self.rate)} asks for more than one switch a step: "
                f"use a rate of at most {1 / dt:.6g}, or a smaller dt."
            )

    def noise_count(self) -> int:
        return self.dimension + 1

    def slowest_time_scale(self) -> Scalar:
        switches = (self.rate > 0) & (self.gamma > 0)
        regime_memory = 1 / (2 * jnp.where(switches, self.rate, jnp.inf))
        return jnp.maximum(super().slowest_time_scale(), regime_memory)

    def init(self) -> State:  # type: ignore[override]
        return self.mean_demand(), 0.0

    def demand(self, state: State) -> Array:
        return state[0]

    def step(self, state: State, noise: Array, dt: Scalar) -> State:  # type: ignore[override]
        demand, regime = state
        axes = jnp.eye(self.dimension)
        if self.dimension > 1:
            axes = axes.at[:2, :2].set(rotation(self.turn))
        gamma = self.gamma + no_derivative(self.rate)
        first = self.move(demand, self.matrix(), gamma, noise[:-1], dt)
        turned = axes @ self.matrix() @ axes.T
        second = self.move(demand, turned, gamma * self.gamma_ratio, noise[:-1], dt)
        chance = -jnp.expm1(-2 * self.rate * dt) / 2 if self.transition == CONTINUOUS else self.rate * dt
        flips = noise[-1] < ndtri(chance)
        new_demand = clip(jnp.where(regime > 0, second, first))
        new_regime = jnp.where(flips, 1 - regime, regime)
        return new_demand, new_regime
