"""A demand that follows day and night."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model import Scalar, parameter
from ..support.checks import brief
from ..support.ops import no_derivative
from .ornstein_uhlenbeck import OrnsteinUhlenbeck, clip

# The demand without the cycle, and the phase, in cycles from 0 to 1.
State = tuple[Array, Scalar]
FEWEST_STEPS_A_PERIOD = 8
# Rounding moves the phase by less than so many of the last digits of 1 in a cycle.
LAST_DIGITS = 2


class Cycle(OrnsteinUhlenbeck):
    """Ornstein-Uhlenbeck fluctuations about mean + amplitude·sin(2πt/period).

    The other arguments are those of `OrnsteinUhlenbeck`. A change of `period` slips the phase without end, so results
    have no derivative in it.

    Args:
        period: one number, in units of time.
        amplitude: one number, or shape (metabolites,).

    Examples:
        >>> day = le.Cycle(period=24, amplitude=0.2, gamma=0.01)
        >>> np.allclose(day.demand((day.mean_demand(), 0.25)), 1.2)
        True
    """

    period: Scalar = parameter(24.0, above=0)
    amplitude: ArrayLike = parameter(0.2, dims=None)

    def check(self) -> None:
        super().check()
        self._check_one_or_one_each("amplitude")

    def check_dt(self, dt: float) -> None:
        super().check_dt(dt)
        if self.period < FEWEST_STEPS_A_PERIOD * dt:
            raise InputError(
                f"period={brief(self.period)} spans fewer than {FEWEST_STEPS_A_PERIOD} steps: "
                f"use dt={self.period / FEWEST_STEPS_A_PERIOD:.6g} or less."
            )

    def noise_count(self) -> int:
        return self.dimension

    def slowest_time_scale(self) -> Scalar:
        # An average then needs ten cycles, which leaves a broken one little weight.
        return jnp.maximum(super().slowest_time_scale(), self.period / 5)

    def init(self) -> State:  # type: ignore[override]
        return self.mean_demand(), 0.0

    def demand(self, state: State) -> Array:
        without_cycle, phase = state
        return clip(without_cycle + cast(Array, self.amplitude) * jnp.sin(2 * np.pi * phase))

    def step(self, state: State, noise: Array, dt: Scalar) -> State:  # type: ignore[override]
        without_cycle, phase = state
        advanced = phase + (dt / self.period + no_derivative(self.period))
        # A period of a whole number of steps starts again at exactly 0, so rounding never adds up.
        rounding = LAST_DIGITS * np.finfo(noise.dtype).eps
        wrapped = jnp.where(advanced - 1 < rounding, no_derivative(advanced), advanced - 1)
        new_phase = jnp.where(advanced > 1 - rounding, wrapped, advanced)
        return self.move(without_cycle, self.matrix(), self.gamma, noise, dt), new_phase
