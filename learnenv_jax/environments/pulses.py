"""A demand that comes in pulses."""

import math
from typing import cast

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model import Scalar, parameter
from ..support.checks import brief
from ..support.ops import no_derivative, root
from .ornstein_uhlenbeck import OrnsteinUhlenbeck, clip

# The demand without the pulses, and what is left of the pulses so far, in units of one pulse.
State = tuple[Array, Scalar]
# At the most that are expected in a step, more than so many come in one step of ten million.
MAX_EXPECTED, MAX_IN_A_STEP = 0.1, 4
SERIES_TERMS = 8


class Pulses(OrnsteinUhlenbeck):
    """Pulses that come as a Poisson process and fade, on top of Ornstein-Uhlenbeck fluctuations about `mean`.

    They raise the mean demand by rate·size/decay. The other arguments are those of `OrnsteinUhlenbeck`. Pulses are
    discrete, so results have no derivative in `rate`.

    Args:
        rate: pulses per unit time, one number. All metabolites get the same ones.
        size: what a pulse adds to the demand: one number, or shape (metabolites,).
        decay: the rate at which it fades, one number.

    Examples:
        >>> np.allclose(le.Pulses(rate=2, size=0.2, decay=5, gamma=0).mean_demand(), 1.08)
        True
    """

    rate: Scalar = parameter(2.0, at_least=0)
    size: ArrayLike = parameter(0.2, dims=None)
    decay: Scalar = parameter(5.0, above=0)

    def check(self) -> None:
        super().check()
        self._check_one_or_one_each("size")

    def check_dt(self, dt: float) -> None:
        super().check_dt(dt)
        if self.rate * dt > MAX_EXPECTED:
            raise InputError(
                f"rate={brief(self.rate)} gives more than one pulse in {1 / MAX_EXPECTED:g} steps: "
                f"use dt={MAX_EXPECTED / self.rate:.6g} or less."
            )

    def noise_count(self) -> int:
        return self.dimension + 1

    def slowest_time_scale(self) -> Scalar:
        between_pulses = 1 / jnp.where(self.rate > 0, self.rate, jnp.inf)
        of_pulses = jnp.where(self.rate > 0, jnp.maximum(between_pulses, 1 / self.decay), 0)
        return jnp.maximum(super().slowest_time_scale(), of_pulses)

    def mean_demand(self) -> Array:
        return super().mean_demand() + cast(Array, self.size) * self.rate / self.decay

    def _linear_parts(self, dt: Scalar | None) -> list[tuple[Array, Array]]:
        sizes = jnp.broadcast_to(cast(Array, self.size), self.dimension)
        return [*super()._linear_parts(dt), (self.decay * jnp.eye(self.dimension), root(self.rate) * sizes[:, None])]

    def init(self) -> State:  # type: ignore[override]
        return super().mean_demand(), self.rate / self.decay

    def demand(self, state: State) -> Array:
        without_pulses, level = state
        return clip(without_pulses + cast(Array, self.size) * level)

    def step(self, state: State, noise: Array, dt: Scalar) -> State:  # type: ignore[override]
        without_pulses, level = state
        faded = -jnp.expm1(-self.decay * dt)
        # A pulse comes halfway through the step on average, and has begun to fade by its end.
        arriving = _poisson(noise[-1], self.rate * dt) * (faded / (self.decay * dt)) + no_derivative(self.rate)
        return self.move(without_pulses, self.matrix(), self.gamma, noise[:-1], dt), level + (arriving - faded * level)


def _poisson(normal: Array, expected: Scalar) -> Array:
    """A count from one normal. Its tails are summed as they are, since one less the rest would lose them."""
    chances = jnp.stack([expected**count / math.factorial(count) for count in range(1, 1 + SERIES_TERMS)])
    at_least = jnp.exp(-expected) * jnp.cumsum(chances[::-1])[::-1]
    return jnp.sum((normal < ndtri(at_least[:MAX_IN_A_STEP])).astype(normal.dtype))
