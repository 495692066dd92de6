"""The paper's learning circuit."""

from collections.abc import Callable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..errors import InputError
from ..model import Scalar, parameter
from ..support.checks import brief, is_traced, one_of, whole
from ..support.ops import maximum, root, with_slope_of
from .base import SCHEMES, Circuit, Step, concentration, guarded_demand, molecular_noise
from .pseudoinverse import pseudoinverse
from .reaction import Reaction
from .subclassing import call_on_state

MAX_PROJECTIONS = 200
ARRAYS = (jax.Array, np.ndarray)


class LearningCircuit(Circuit[Array]):
    """The paper's learning circuit: P = σᵀa and τ da/dt = a·max(d, σ(x₀ - P/D)) - κ a.

    The state is the activities a. A parameter is one number unless a shape is given.

    Args:
        sigma: the regulation matrix σ, shape (regulators, metabolites). See `ring`.
        kappa: the degradation rate.
        tau: the regulators' time scale.
        d: the drive's lower limit. 0 is fully nonlinear, and -10 is linear in practice.
        self_activation: whether the factor a stands in front of the max.
        floor: activities are held at or above it.
        set_point: x₀, the P/D at which the drive is zero.
        nonlinearity: a function f that replaces max(d, u) by d + f(u - d), such as `Hill()` or `Softplus()`.
        expressed: shape (regulators,), with 1 for a regulator that is present and 0 for a knock-out. See `knock_out`.
        scheme: "guarded", or "euler" for the plain Euler step.
        copies: molecules per unit of activity. It adds the noise of making and degrading them one by one.
        activators: a matrix W, shape (regulators, regulators), which puts W a in front of the max. Each row is
            for the regulator that is activated.

    Examples:
        >>> five = le.LearningCircuit(le.ring(5), kappa=0.02)
        >>> activity = five.init(jnp.ones(2))
        >>> np.allclose(five.production(activity), 1, atol=1e-4)
        True
    """

    _cost_parameter = "kappa"

    sigma: ArrayLike = parameter(dims=("regulator", "metabolite"))
    kappa: Scalar = parameter(0.015, at_least=0)
    tau: Scalar = parameter(3.0, above=0)
    d: Scalar = parameter(0.0, at_most=0)
    self_activation: bool = True
    floor: Scalar = parameter(1e-12, at_least=0)
    set_point: Scalar = parameter(1.0, above=0)
    nonlinearity: Callable[[Array], Array] | None = None
    expressed: ArrayLike | None = parameter(None, at_least=0, at_most=1, dims=("regulator",))
    scheme: str = "guarded"
    copies: ArrayLike | None = parameter(None, above=0)
    activators: ArrayLike | None = parameter(None, at_least=0, dims=("regulator", "activator"))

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
        regulators = self._regulator_count()
        if self.expressed is not None and not _is_mask(self.expressed, regulators):
            raise InputError(
                f"expressed={brief(self.expressed)} does not fit: give a 0 or a 1 for each of the "
                f"{regulators} regulators, or use knock_out."
            )
        if self.activators is not None and np.shape(self.activators) != (regulators, regulators):
            raise InputError(
                f"activators={brief(self.activators)} does not fit: give a row and a column for each of the "
                f"{regulators} regulators. The identity matrix is self-activation."
            )
        if self.activators is not None and not self.self_activation:
            raise InputError(
                "activators replaces the factor that self_activation=False removes: leave out one of them. "
                "For cross-activation alone, put zeros on the diagonal of activators."
            )

    def knock_out(self, *regulators: int) -> Self:
        """A copy in which these regulators, counted from 0, are absent.

        Args:
            *regulators: the rows of σ to remove, as whole numbers.

        Returns:
            A circuit with the same σ, and zeros in `expressed`.

        Examples:
            >>> le.LearningCircuit(le.ring(4)).knock_out(0, 2).expressed.tolist()
            [0.0, 1.0, 0.0, 1.0]
        """
        expressed = np.array(np.broadcast_to(self._presence(), self._regulator_count()))
        for index in regulators:
            expressed[whole("regulator", index, at_least=0, at_most=len(expressed) - 1)] = 0
        return self.replace(expressed=expressed)

    @property
    def dimension(self) -> int:
        return np.shape(self.sigma)[1]

    def _regulator_count(self) -> int:
        return np.shape(self.sigma)[0]

    def regulation(self) -> Array:
        """σ as the dynamics see it. Override it to give the layout parameters of your own.

        Returns:
            σ, shape (regulators, metabolites), with a row of zeros for each knock-out.

        Examples:
            >>> le.LearningCircuit([[1], [2]]).knock_out(0).regulation().tolist()
            [[0.0], [2.0]]
        """
        sigma = cast(Array, self.sigma)
        if self.expressed is None:
            return sigma
        return sigma * cast(Array, self.expressed)[:, None]

    def _presence(self) -> Scalar:
        """1 for a regulator that is present, and 0 for a knock-out."""
        return 1.0 if self.expressed is None else cast(Array, self.expressed)

    def init(self, mean: Array) -> Array:
        return jnp.maximum(_nearest_to_uniform(self.regulation(), mean), self.floor) * self._presence()

    def production(self, state: Array) -> Array:
        return state @ self.regulation()

    def _activation(self, activity: Array) -> Array:
        """The factor in front of the max, in a circuit that has one."""
        if self.activators is None:
            return activity
        return self._presence() * (cast(Array, self.activators) @ (self._presence() * activity))

    def activity(self, state: Array) -> Array:
        # A state that was carried over may still hold a regulator that is now knocked out.
        return state if self.expressed is None else state * self._presence()

    def rates(self, state: Array, demand: Array) -> Array:
        return (self._synthesis(state, demand) - self.kappa * state) / self.tau

    def _synthesis(self, activity: Array, demand: Array) -> Array:
        """a·max(d, σ(x₀ - P/D)). Where it is negative, the regulator is actively removed."""
        x = call_on_state(self, LearningCircuit, "production", activity) / demand
        factor = self._activation(activity) if self.self_activation else self._presence()
        return factor * self._response(self.regulation() @ (self.set_point - x))

    def reactions(self, state: Array, demand: Array) -> list[Reaction]:
        synthesis, each = self._synthesis(state, demand), np.eye(len(state))
        made = maximum(synthesis, jnp.zeros_like(state))
        return [
            Reaction(made / self.tau, each, "synthesis"),
            Reaction((made - synthesis + self.kappa * state) / self.tau, -each, "removal"),
        ]

    def diffusion(self, state: Array, demand: Array) -> Array | None:
        return molecular_noise(self, state, demand)

    def _floors(self, state: Any) -> Any:
        return self.floor * self._presence() if isinstance(state, ARRAYS) else super()._floors(state)

    def _guarded(self, state: Any, demand: Array, dt: Scalar) -> tuple[Array, Any]:
        if not isinstance(state, ARRAYS) or len(state) != self._regulator_count():  # A subclass has added to it.
            return demand, False
        half_gains = dt / self.tau / 2 * jnp.sum(self.regulation() ** 2, axis=1)
        half_gain = half_gains @ self._activation(state) if self.self_activation else half_gains.sum()
        return guarded_demand(demand, half_gain, self.scheme)

    def noise_count(self) -> int:
        return 0 if self.copies is None else self._regulator_count()

    def step(self, state: Array, demand: Array, dt: Scalar, noise: Array | None = None) -> Step:
        sigma = self.regulation()
        rate = dt / self.tau
        half_gains = rate / 2 * jnp.sum(sigma**2, axis=1)
        factor: Scalar
        if self.self_activation:
            factor = self._activation(state)
            half_gain = half_gains @ factor
        else:
            factor = self._presence()
            half_gain = half_gains.sum()
        production = call_on_state(self, LearningCircuit, "production", state)
        x, guarded = concentration(production, demand, half_gain, self.scheme)

        is_as_in_the_paper = self.self_activation and self.activators is None and self.nonlinearity is None
        if is_as_in_the_paper and noise is None:
            # The rate multiplies each metabolite's shortfall, which is less work than each regulator's response.
            scaled_drive = sigma @ (rate * self.set_point - rate * x)
            change = state * maximum(scaled_drive - rate * self.kappa, rate * (self.d - self.kappa))
        else:
            response = self._response(sigma @ (self.set_point - x))
            change = rate * factor * response - rate * self.kappa * state
            if noise is not None:
                turnover = factor * jnp.abs(response) + self.kappa * state
                change = change + root(rate / cast(Array, self.copies) * turnover) * noise

        lowest = self.floor * self._presence()
        unbounded = state + change
        new_state = maximum(unbounded, lowest)
        # The difference is the quicker formula, but in reverse mode its two terms would swamp a slow cotangent.
        applied_change = with_slope_of(new_state - state, jnp.where(unbounded > lowest, change, lowest - state))
        return Step(new_state, applied_change @ sigma, guarded)

    def _response(self, drive: Array) -> Array:
        if self.nonlinearity is None:
            return maximum(drive, self.d)
        return self.d + self.nonlinearity(drive - self.d)

    def memory_time(self) -> Scalar:
        if self._regulator_count() <= self.dimension:
            return 0.0  # With no regulator to spare, feedback fixes every activity and nothing is remembered.
        return self.tau / (self.kappa + 1e-30)

    def responsiveness(self, activity: Array) -> Array | None:
        sigma = self.regulation()
        if self.self_activation and len(activity) != len(sigma):
            return None  # A subclass reports other activities than the regulators'.
        weighted = sigma.T * (self._activation(activity) if self.self_activation else 1)
        return weighted @ sigma


@jax.jit  # A model is traced on every call, and this part of it need not be.
def _nearest_to_uniform(sigma: Array, mean: Array) -> Array:
    """The activities nearest to uniform that meet the mean demand.

    Repeating the two projections matters only for lopsided layouts, where the first would leave a regulator dead.
    """
    scale = jnp.max(mean)
    inverse = pseudoinverse(jnp.asarray(sigma, scale.dtype))
    least = 0.01 * scale

    def project(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        iteration, activity = carry
        return iteration + 1, jnp.maximum(activity + (mean - activity @ sigma) @ inverse, least)

    def unfinished(carry: tuple[Array, Array]) -> Array:
        iteration, activity = carry
        return (iteration == 0) | ((iteration < MAX_PROJECTIONS) & (activity.min() <= least))

    _, activity = jax.lax.while_loop(unfinished, project, (jnp.int32(0), jnp.full(len(sigma), scale)))
    return activity


def _is_mask(expressed: ArrayLike, regulators: int) -> bool:
    """Whether it holds a 0 or a 1 for each regulator, as far as can be known."""
    if np.shape(expressed) != (regulators,):
        return False
    return is_traced(expressed) or bool(np.isin(expressed, (0, 1)).all())
