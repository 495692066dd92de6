"""The protocol that every environment follows."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from ..errors import MissingMethodError
from ..model import Model, Scalar, Value, declared_floors

DEFAULT_DT = 1 / 875
LOWEST_DEMAND = 0.01

# Any pytree of floating-point arrays.
StateT = TypeVar("StateT")


class Environment(Model, Generic[StateT]):
    """Subclass it, declare parameters as fields, and write `init`, and `rates` or else `step`.

    The state is any pytree of floating-point arrays. By default it is the demand itself. A `rates`, `diffusion` or
    `step` that names a further argument `production` is given what the circuit makes.

    Attributes:
        non_negative: True if no variable may fall below 0, or the names of those that may not. Solvers keep to it.

    Examples:
        >>> class Jitter(le.Environment):
        ...     size: float = le.parameter(0.1, at_least=0)
        ...     def init(self):
        ...         return jnp.ones(2)
        ...     def step(self, state, noise, dt):
        ...         return jnp.exp(self.size * noise)
        >>> Jitter().noise_count()
        2
    """

    non_negative: ClassVar[bool | tuple[str, ...]] = False

    def init(self) -> StateT:
        """The state at step 0.

        Returns:
            A pytree of floating-point arrays.

        Examples:
            >>> le.OrnsteinUhlenbeck(mean=[1, 2]).init().tolist()
            [1.0, 2.0]
        """
        raise MissingMethodError(f"{type(self).__name__} needs a method init(self) that returns its state.")

    def rates(self, state: StateT) -> StateT:
        """The rate equations.

        Args:
            state: the environment's state, a pytree like the one that `init` returns.

        Returns:
            d(state)/dt, in the form of the state.

        Examples:
            >>> class Fading(le.Environment):
            ...     def rates(self, state):
            ...         return 1 - state
            >>> Fading().rates(np.array([3.0])).tolist()
            [-2.0]
        """
        raise MissingMethodError(f"{type(self).__name__} needs a method rates(self, state).")

    def diffusion(self, state: StateT) -> Any:
        """The noise beside `rates`, in Itô's sense: d(state) = rates·dt + diffusion·dW.

        Args:
            state: the environment's state, a pytree like the one that `init` returns.

        Returns:
            None for no noise, or a pytree like the state, as in `Circuit.diffusion`.

        Examples:
            >>> class Geometric(le.Environment):
            ...     def diffusion(self, state):
            ...         return 0.5 * state
            >>> Geometric().diffusion(np.array([3.0])).tolist()
            [1.5]
        """
        return None

    def step(self, state: StateT, noise: Array, dt: Scalar) -> StateT:
        """Advance by one step.

        Args:
            state: the environment's state, a pytree like the one that `init` returns.
            noise: independent standard normals, shape (noise_count,).
            dt: the time step, one number.

        Returns:
            The next state.

        Examples:
            >>> line = le.OrnsteinUhlenbeck(stiffness=1.0)
            >>> line.step(jnp.array([2.0]), noise=jnp.zeros(1), dt=0.5).tolist()
            [1.5]
        """
        raise MissingMethodError(f"{type(self).__name__} needs a method step(self, state, noise, dt).")

    def demand(self, state: StateT) -> Array:
        """The demand for each metabolite.

        Args:
            state: the environment's state, a pytree like the one that `init` returns.

        Returns:
            D, shape (metabolites,). It must be positive.

        Examples:
            >>> switching = le.Switching()
            >>> switching.demand(switching.init()).tolist()
            [1.0, 1.0]
        """
        return jnp.atleast_1d(jnp.asarray(state))

    def mean_demand(self) -> Array:
        """The demand at which a circuit starts.

        Returns:
            An array of shape (metabolites,): by default the demand at step 0.

        Examples:
            >>> le.Recorded([1.0, 3.0], interval=1).mean_demand().tolist()
            [2.0]
        """
        return self.demand(self.init())

    def noise_count(self) -> int:
        """How many normals a step takes: one a metabolite unless overridden.

        Returns:
            The length of the `noise` that `step` takes.

        Examples:
            >>> le.LongRange(components=3).noise_count()
            6
        """
        return len(self.mean_demand())

    def may_be_slow(self) -> bool:
        """False promises that every step changes the state far beyond its last digit, which saves some work.

        Returns:
            Whether the part of each change that rounding drops has to be carried to the next step.

        Examples:
            >>> le.OrnsteinUhlenbeck().may_be_slow()
            False
        """
        return True

    def slowest_time_scale(self) -> Scalar:
        """The time over which its slowest fluctuation forgets. An average over too few of them counts as drifting.

        Returns:
            One number, in the units of dt. It is 0 if it is not known, and the run then has to show it.

        Examples:
            >>> float(le.OrnsteinUhlenbeck(stiffness=4.0).slowest_time_scale())
            0.25
        """
        return 0.0

    def _conditioning(self) -> Scalar:
        """By what factor a relative error of its parameters grows in its slowest rate."""
        return 1.0

    def _floors(self, state: StateT) -> Any:
        """The least value of each array of the state, or None for one that has none."""
        return declared_floors(self, state)

    def _in_continuous_time(self) -> Self:
        """The environment that moves by its exact law, if it has a choice."""
        return self

    def _beside(self, circuit: Any) -> "Environment":
        """The environment to run with this circuit."""
        return self

    def _as_equations(self, dt: Scalar | None) -> "Environment":
        """One with `rates` and `diffusion` that has the same covariances, at steps of `dt` if that is given."""
        return self

    def _sees_production(self) -> bool:
        return any(takes_production(getattr(self, name)) for name in ("step", "rates", "diffusion"))

    def default_dt(self) -> float:
        """The time step to use when none is given.

        Returns:
            A positive number: the paper's 1/875 unless overridden.

        Examples:
            >>> round(1 / le.OrnsteinUhlenbeck().default_dt())
            875
        """
        return DEFAULT_DT

    def check_dt(self, dt: float) -> None:
        """Raise InputError if `dt` does not suit this environment. Never called with traced values.

        Args:
            dt: the time step, a positive number.

        Examples:
            >>> le.OrnsteinUhlenbeck().check_dt(0.001)
        """

    def recording(self, dt: float) -> tuple[Value, int] | None:
        """Samples to play back in place of noise, one a row, and the steps from one to the next.

        Args:
            dt: the time step, a positive number.

        Returns:
            The samples, shape (samples, metabolites), and that number of steps. None if nothing is played back.

        Examples:
            >>> samples, stride = le.Recorded([1.0, 3.0], interval=1).recording(dt=0.25)
            >>> samples.shape, stride
            ((2, 1), 4)
        """
        return None


def takes_production(method: Any) -> bool:
    return callable(method) and "production" in inspect.signature(method).parameters


def call_with_production(method: Callable[..., Any], production: Array, *arguments: Any) -> Any:
    """Only a method that names the argument gets it."""
    return method(*arguments, production=production) if takes_production(method) else method(*arguments)
