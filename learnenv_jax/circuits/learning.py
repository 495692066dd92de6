"""The paper's learning circuit."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import brief, is_traced, one_of, whole
from ..errors import InputError
from ..model import Scalar, Value, parameter
from ..ops import maximum, root
from .base import SCHEMES, Circuit, Step, concentration


class LearningCircuit(Circuit):
    """P = σᵀa and τ da/dt = a·max(d, σ(x₀ - P/D)) - κ a.

    Args:
        sigma: the regulation matrix, one row a regulator and one column a metabolite. See `ring`.
        kappa: the degradation rate.
        tau: the regulators' time scale.
        d: the drive's lower limit. 0 is fully nonlinear, and -10 is linear in practice.
        self_activation: whether the factor a stands in front of the max.
        floor: activities are held at or above it.
        set_point: x₀.
        nonlinearity: a function f that replaces max(d, u) by d + f(u - d), such as `Hill()` or `Softplus()`.
        expressed: 1 for each regulator that is present and 0 for each knock-out. See `knock_out`.
        scheme: "guarded", or "euler" for the plain Euler step.
        copies: molecules per unit of activity. It adds the noise of making and degrading them one by one.
        activators: a matrix W, one row for each regulator that is activated, which puts W a in front of the max.
    """

    sigma: Value = parameter(dims=("regulator", "metabolite"))
    kappa: Scalar = parameter(0.015, at_least=0)
    tau: Scalar = parameter(3.0, above=0)
    d: Scalar = parameter(0.0, at_most=0)
    self_activation: bool = True
    floor: Scalar = parameter(1e-12, at_least=0)
    set_point: Scalar = parameter(1.0, above=0)
    nonlinearity: Callable[[Array], Array] | None = None
    expressed: Value = parameter(None, at_least=0, at_most=1, dims=("regulator",))
    scheme: str = "guarded"
    copies: Value = parameter(None, above=0)
    activators: Value = parameter(None, at_least=0, dims=("regulator", "activator"))

    def __post_init__(self) -> None:
        if not (self.nonlinearity is None or callable(self.nonlinearity)):
            raise InputError(
                f"nonlinearity={brief(self.nonlinearity)} is not a function: "
                "use Hill(), Softplus() or a function of the drive."
            )
        super().__post_init__()

    def check(self) -> None:
        one_of("scheme", self.scheme, SCHEMES)
        if np.ndim(self.sigma) != 2 or not np.size(self.sigma):
            raise InputError(
                f"sigma={brief(self.sigma)} is not a matrix: give one row a regulator, such as ring(5), "
                "or [[1], [-1]] for one metabolite."
            )
        if self.expressed is not None and (
            np.shape(self.expressed) != (len(self.sigma),)
            or not (is_traced(self.expressed) or np.isin(self.expressed, (0, 1)).all())
        ):
            raise InputError(
                f"expressed={brief(self.expressed)} does not fit: give a 0 or a 1 for each of the "
                f"{len(self.sigma)} regulators, or use knock_out."
            )
        if self.activators is not None and np.shape(self.activators) != (len(self.sigma),) * 2:
            raise InputError(
                f"activators={brief(self.activators)} does not fit: give a row and a column for each of the "
                f"{len(self.sigma)} regulators. The identity matrix is self-activation."
            )
        if self.activators is not None and not self.self_activation:
            raise InputError(
                "activators replaces the factor that self_activation=False removes: leave out one of them. "
                "For cross-activation alone, put zeros on the diagonal of activators."
            )

    def knock_out(self, *regulators: int) -> Self:
        """A copy in which these regulators, counted from 0, are absent."""
        expressed = np.array(np.broadcast_to(self._presence(), len(self.sigma)))
        for index in regulators:
            expressed[whole("regulator", index, at_least=0, at_most=len(expressed) - 1)] = 0
        return self.replace(expressed=expressed)

    @property
    def dimension(self) -> int:
        return self.sigma.shape[1]

    def regulation(self) -> Array:
        """σ as the dynamics see it. Override it to give the layout parameters of your own."""
        return self.sigma if self.expressed is None else self.sigma * self.expressed[:, None]

    def _presence(self) -> Scalar:
        return 1.0 if self.expressed is None else self.expressed

    def init(self, mean: Array) -> Array:
        # The activities nearest to uniform that meet the mean. Repeating the two projections matters only
        # for lopsided layouts, where the first would leave a regulator dead.
        sigma, scale = self.regulation(), jnp.max(mean)
        inverse, least = jnp.linalg.pinv(sigma), 0.01 * scale

        def project(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            turn, activity = carry
            return turn + 1, jnp.maximum(activity + (mean - activity @ sigma) @ inverse, least)

        def unfinished(carry: tuple[Array, Array]) -> Array:
            turn, activity = carry
            return (turn == 0) | ((turn < 200) & (activity.min() <= least))

        _, activity = jax.lax.while_loop(unfinished, project, (jnp.int32(0), jnp.full(len(sigma), scale)))
        return jnp.maximum(activity, self.floor) * self._presence()

    def production(self, state: Array) -> Array:
        return state @ self.regulation()

    def _activation(self, activity: Array) -> Array:
        """The factor in front of the max, in a circuit that has one."""
        if self.activators is None:
            return activity
        return self._presence() * (self.activators @ (self._presence() * activity))

    def activity(self, state: Array) -> Array:
        # A state that was carried over may still hold a regulator that is now knocked out.
        return state if self.expressed is None else state * self.expressed

    def noise_count(self) -> int:
        return 0 if self.copies is None else len(self.sigma)

    def step(self, state: Array, demand: Array, dt: Scalar, noise: Array | None = None) -> Step:
        sigma, rate = self.regulation(), dt / self.tau
        half_gains = rate / 2 * jnp.sum(sigma**2, axis=1)
        factor = self._activation(state) if self.self_activation else self._presence()
        half_gain = half_gains @ factor if self.self_activation else half_gains.sum()
        x, guarded = concentration(self.production(state), demand, half_gain, self.scheme)
        drive = sigma @ (self.set_point - x)
        if self.nonlinearity is None:
            response = maximum(drive, self.d)
        else:
            response = self.d + self.nonlinearity(drive - self.d)
        if self.self_activation and self.activators is None:
            change = state * (rate * response - rate * self.kappa)
        else:
            change = rate * factor * response - rate * self.kappa * state
        if noise is not None:
            turnover = factor * jnp.abs(response) + self.kappa * state
            change = change + root(rate / self.copies * turnover) * noise
        lowest = self.floor * self._presence()
        # A difference of the two states would lose the digits of a small change.
        applied_change = maximum(change, lowest - state)
        return Step(maximum(state + change, lowest), applied_change @ sigma, guarded)

    def memory_time(self) -> Scalar:
        # With no regulator to spare, feedback fixes every activity and nothing is remembered.
        return self.tau / (self.kappa + 1e-30) if len(self.sigma) > self.dimension else 0.0

    def responsiveness(self, activity: Array) -> Array:
        sigma = self.regulation()
        return (sigma.T * (self._activation(activity) if self.self_activation else 1)) @ sigma
