"""The optimal controller, as a circuit."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..environments.base import Environment
from ..environments.ornstein_uhlenbeck import CONTINUOUS, OrnsteinUhlenbeck, check_stiffness
from ..errors import InputError
from ..model import Scalar, Value, parameter
from .base import Circuit, Step


def steering_gain(rho: Value) -> Value:
    """The share of the way to its target that the optimal policy moves in one step: the paper's 1/α."""
    return 2 / (1 + (1 + 4 * rho) ** 0.5)


class OptimalController(Circuit):
    """Steers P so as to minimise |P - D|² + ρ·|ΔP|², knowing the Ornstein-Uhlenbeck environment it runs in.

    Args:
        rho: the price ρ of moving, one number. 0 jumps to the expected next demand. In continuous time ΔP is
            dt·dP/dt, so P relaxes in sqrt(ρ) steps.
        assumed_stiffness: the M that it believes in, if not the true one, shape (metabolites, metabolites).
            A number means that multiple of the identity.

    Examples:
        >>> policy = le.OptimalController(rho=2).informed(le.OrnsteinUhlenbeck(), dt=0.001)
        >>> policy.gain
        0.5
    """

    _cost_parameter = "rho"

    rho: Scalar = parameter(100.0, at_least=0)
    assumed_stiffness: ArrayLike | None = parameter(None, dims=None)

    def check(self) -> None:
        if self.assumed_stiffness is not None:
            check_stiffness("assumed_stiffness", self.assumed_stiffness)

    @property
    def dimension(self) -> int | None:
        if self.assumed_stiffness is None or np.ndim(self.assumed_stiffness) == 0:
            return None
        return np.shape(self.assumed_stiffness)[0]

    def informed(self, environment: Environment, dt: Scalar) -> Circuit:
        if not isinstance(environment, OrnsteinUhlenbeck):
            raise InputError(
                f"OptimalController needs an M, which {type(environment).__name__} lacks: "
                "use an OrnsteinUhlenbeck environment."
            )
        identity = jnp.eye(environment.dimension)
        if self.assumed_stiffness is None:
            matrix = environment.matrix()
        else:
            matrix = jnp.dot(cast(Array, self.assumed_stiffness), identity)
        propagator = environment.propagator(matrix, dt)
        gain = steering_gain(self.rho)
        forecast = jnp.linalg.solve(identity + (1 / gain - 1) * (identity - propagator), propagator)
        if environment.transition == CONTINUOUS:
            speed = 1 / (self.rho**0.5 * dt)
            return _ContinuousPolicy(speed, jnp.linalg.inv(identity + matrix / speed), environment.mean_demand())
        return _LinearPolicy(gain, forecast, environment.mean_demand())


class _LinearPolicy(Circuit[Array]):
    """ΔP = gain·(forecast (D - mean) - (P - mean))."""

    gain: Scalar
    forecast: Array
    mean: Array

    def init(self, mean: Array) -> Array:
        return mean

    def production(self, state: Array) -> Array:
        return state

    def step(self, state: Array, demand: Array, dt: Scalar) -> Step:
        change = self.gain * (self.forecast @ (demand - self.mean) - (state - self.mean))
        return Step(state + change, change)

    def responsiveness(self, activity: Array) -> Array:
        return self.gain * self.forecast


class _ContinuousPolicy(_LinearPolicy):
    """The same in continuous time, where `gain` is a rate."""

    def rates(self, state: Array, demand: Array) -> Array:
        return self.gain * (self.forecast @ (demand - self.mean) - (state - self.mean))
