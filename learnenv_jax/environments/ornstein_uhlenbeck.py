"""The paper's demand: a random walk in a quadratic potential."""

import warnings
from collections.abc import Callable
from typing import Any, ClassVar, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from ..errors import FitWarning, InputError
from ..model import Default, Model, Scalar, Value, parameter, substitute
from ..support.checks import brief, is_traced, one_of
from ..support.ops import maximum, root
from .base import LOWEST_DEMAND, Environment
from .estimation import Estimate, estimate
from .linear import LinearDemand
from .matrix_functions import exponential, mean_exponential, of_two_by_two
from .recorded import Recorded

# 1/λ1 + 1/λ2, the total variance per unit Γ, which anisotropy leaves unchanged.
TOTAL_COMPLIANCE = 1 / 8.75 + 1 / 875
# From here on, float32 keeps fewer than four digits of the soft eigenvalue in the entries of M.
HIGH_ANISOTROPY = 30
# The transition that a solver of second order gives a demand. It is the exact one, and its theory has no step.
CONTINUOUS = "continuous"


def principal_stiffness(anisotropy: Value) -> tuple[Value, Value]:
    """The soft and the stiff eigenvalue of M."""
    stiff = (1 + anisotropy**2) / TOTAL_COMPLIANCE
    return stiff / anisotropy**2, stiff


def rotation(degrees: Scalar) -> Array:
    """The 2 x 2 matrix that turns a vector anticlockwise."""
    cos = jnp.cos(jnp.deg2rad(degrees))
    sin = jnp.sin(jnp.deg2rad(degrees))
    return jnp.array([[cos, -sin], [sin, cos]])


class OrnsteinUhlenbeck(Environment):
    """D' = D - M (D - mean) dt + sqrt(2 Γ dt) η, clipped below at 0.01.

    Args:
        gamma: the fluctuation strength Γ, one number.
        anisotropy: sqrt(λ2/λ1), one number: the ratio of the long to the short axis, at fixed total variance.
        alpha: the direction of the large fluctuations, one number, in degrees.
        mean: the mean demand, one number or shape (metabolites,).
        stiffness: M itself, in place of anisotropy and alpha: a symmetric positive definite matrix of shape
            (metabolites, metabolites), or a number for one metabolite.
        transition: "euler" as in the paper, or "exact", which is right and stable at any dt.

    Examples:
        >>> le.OrnsteinUhlenbeck(gamma=0.05, alpha=30).dimension
        2
        >>> le.OrnsteinUhlenbeck(gamma=0.05, stiffness=7.5 * np.eye(5)).dimension
        5
    """

    gamma: Scalar = parameter(0.35, at_least=0)
    anisotropy: ArrayLike | None = parameter(Default(10.0), at_least=1)
    alpha: ArrayLike | None = parameter(Default(45.0))
    mean: ArrayLike = parameter(1.0, above=LOWEST_DEMAND, dims=None)
    stiffness: ArrayLike | None = parameter(None, dims=None)
    transition: str = "euler"
    # What `fitted_to` found. It is no field, so that it stays out of compiled code and checkpoints.
    estimate: ClassVar[Estimate | None] = None

    def __post_init__(self) -> None:
        if self.stiffness is not None:
            for name in ("anisotropy", "alpha"):
                if isinstance(getattr(self, name), Default):
                    object.__setattr__(self, name, None)
        super().__post_init__()

    def replace(self, **changes: ArrayLike | Model | Callable | None) -> Self:
        """A checked copy with some fields changed. A new stiffness takes the place of anisotropy and alpha.

        Args:
            **changes: the new values by name, each of the type and shape that the constructor takes.

        Returns:
            An environment of the same class. The original is unchanged.

        Examples:
            >>> le.OrnsteinUhlenbeck(gamma=0.05).replace(stiffness=7.5)
            OrnsteinUhlenbeck(gamma=0.05, mean=1, stiffness=7.5, transition='euler')
        """
        if changes.get("stiffness") is not None:
            changes.setdefault("anisotropy", None)
            changes.setdefault("alpha", None)
        return super().replace(**changes)

    @classmethod
    def from_stiffness(cls, stiffness: ArrayLike, gamma: Scalar = 0.35, **others: ArrayLike | None) -> Self:
        """The environment with a given M.

        Args:
            stiffness: M, a number or a symmetric positive definite matrix of shape (metabolites, metabolites).
            gamma: Γ, one number.
            **others: any other arguments of the class, such as `mean`.

        Returns:
            The same as `cls(gamma, stiffness=stiffness, **others)`.

        Examples:
            >>> le.OrnsteinUhlenbeck.from_stiffness(7.5, gamma=0.05).dimension
            1
        """
        arguments: dict[str, Any] = {"anisotropy": None, "alpha": None, **others}
        return cls(gamma=gamma, stiffness=stiffness, **arguments)

    @classmethod
    def fitted_to(cls, record: Recorded) -> Self:
        """The environment with the mean, M and Γ of a recorded demand, in the record's model units.

        Its `estimate` holds their standard errors and the verdict. A FitWarning says when this model describes
        the record badly.

        Args:
            record: a `Recorded` with 30 or more samples, such as `read_demand` returns.

        Returns:
            An environment with a stiffness and the exact transition.

        Examples:
            >>> from scipy.signal import lfilter
            >>> kicks = 0.02 * np.random.default_rng(0).standard_normal(5000)
            >>> record = le.Recorded(1 + lfilter([1], [1, -np.exp(-0.2)], kicks), interval=0.1)
            >>> round(le.OrnsteinUhlenbeck.fitted_to(record).stiffness.item())
            2
        """
        if not isinstance(record, Recorded) or is_traced(record):
            raise InputError(
                f"record={brief(record)} is not a Recorded with known values: "
                "pass the result of read_demand, or Recorded(series, interval), outside jax.jit."
            )
        statistics = estimate(np.asarray(record.series), record.interval)
        if not statistics.adequate:
            warnings.warn(statistics.verdict, FitWarning, stacklevel=2)
        fitted = cls.from_stiffness(statistics.stiffness, statistics.gamma, mean=statistics.mean, transition="exact")
        object.__setattr__(fitted, "estimate", statistics)
        return fitted

    def check(self) -> None:
        if self.transition != CONTINUOUS:
            one_of("transition", self.transition, ("euler", "exact"))
        if self.stiffness is None:
            if self.anisotropy is None or self.alpha is None:
                raise InputError(
                    f"anisotropy={brief(self.anisotropy)} and alpha={brief(self.alpha)} do not fix M: "
                    "give a number for both, or a stiffness."
                )
        else:
            for name in ("anisotropy", "alpha"):
                if getattr(self, name) is not None:
                    raise InputError(
                        f"{name}={brief(getattr(self, name))} does not go with a stiffness, which fixes M by itself: "
                        "of anisotropy, alpha and stiffness, give both of the first two (for the paper's two "
                        "metabolites), or the stiffness alone, as in OrnsteinUhlenbeck(stiffness=M)."
                    )
            check_stiffness("stiffness", self.stiffness)
        self._check_one_or_one_each("mean")

    def _check_one_or_one_each(self, name: str) -> None:
        if np.shape(value := getattr(self, name)) not in ((), (self.dimension,)):
            raise InputError(
                f"{name}={brief(value)} does not fit {self.dimension} metabolites: give one number, or one for each."
            )

    def check_dt(self, dt: float) -> None:
        if self.stiffness is None:
            _, stiffest = principal_stiffness(self.anisotropy)
            cause = f"anisotropy={brief(self.anisotropy)}"
        else:
            stiffest = np.linalg.eigvalsh(np.atleast_2d(self.stiffness))[-1]
            cause = f"stiffness={brief(self.stiffness)}"
        if self.transition == "euler" and np.max(stiffest) * dt >= 2:
            raise InputError(
                f"dt={dt:.6g} makes the demand's Euler step unstable at {cause}: use dt below "
                f"{2 / np.max(stiffest):.6g} (the paper's rule gives {1 / np.max(stiffest):.3g}), "
                "or give the environment transition='exact'."
            )

    @property
    def dimension(self) -> int:
        """The number of metabolites.

        Examples:
            >>> le.OrnsteinUhlenbeck().dimension
            2
        """
        if self.stiffness is None:
            return 2
        if np.ndim(self.stiffness) == 0:
            return 1
        return np.shape(self.stiffness)[0]

    def matrix(self) -> Array:
        """The stiffness of the potential, however it was given.

        Returns:
            M, shape (metabolites, metabolites).

        Examples:
            >>> np.allclose(le.OrnsteinUhlenbeck(alpha=0).matrix(), np.diag([8.75, 875]))
            True
        """
        if self.stiffness is not None:
            return jnp.atleast_2d(cast(Array, self.stiffness))
        axes = rotation(cast(Array, self.alpha))
        return (axes * jnp.array(principal_stiffness(self.anisotropy))) @ axes.T

    def _stiffest(self) -> Scalar:
        if self.stiffness is None:
            return principal_stiffness(self.anisotropy)[1]
        stiffness = cast(Array, self.stiffness)
        if np.ndim(stiffness) == 0:
            return stiffness
        return jnp.linalg.eigvalsh(jax.lax.stop_gradient(stiffness))[-1]

    def propagator(self, matrix: Array, dt: Scalar) -> Array:
        """What one step does to a departure from the mean, under the potential `matrix`.

        Args:
            matrix: M, shape (metabolites, metabolites).
            dt: the time step, one number.

        Returns:
            I - M dt, or exp(-M dt) for the exact transition, in the shape of M.

        Examples:
            >>> line = le.OrnsteinUhlenbeck(stiffness=1.0)
            >>> line.propagator(line.matrix(), dt=0.25).tolist()
            [[0.75]]
        """
        if self.transition != "euler":
            return self._function_of(matrix, lambda it: exponential(-it * dt), lambda rate: jnp.exp(-rate * dt))
        return jnp.eye(len(matrix)) - matrix * dt

    def relaxation(self, matrix: Array, dt: Scalar) -> Array:
        """The identity less the propagator, with all its digits however small it is.

        Args:
            matrix: M, shape (metabolites, metabolites).
            dt: the time step, one number.

        Returns:
            The share of a departure that one step removes, in the shape of M.

        Examples:
            >>> line = le.OrnsteinUhlenbeck(stiffness=1.0)
            >>> line.relaxation(line.matrix(), dt=0.25).tolist()
            [[0.25]]
        """
        if type(self).propagator is not OrnsteinUhlenbeck.propagator:
            return jnp.eye(len(matrix)) - self.propagator(matrix, dt)
        if self.transition != "euler":
            return self._function_of(
                matrix, lambda it: it * dt @ mean_exponential(-it * dt), lambda rate: -jnp.expm1(-rate * dt)
            )
        return matrix * dt

    def kick(self, matrix: Array, gamma: Scalar, noise: Array, dt: Scalar) -> Array:
        """The random part of one step.

        Args:
            matrix: M, shape (metabolites, metabolites).
            gamma: Γ, one number.
            noise: standard normals, shape (metabolites,).
            dt: the time step, one number.

        Returns:
            The change of demand, shape (metabolites,).

        Examples:
            >>> line = le.OrnsteinUhlenbeck(stiffness=1.0)
            >>> line.kick(line.matrix(), gamma=0.5, noise=jnp.ones(1), dt=0.25).tolist()
            [0.5]
        """
        if self.transition == "euler":
            size = root(2 * gamma * dt)
            # Traced values escape check_dt, and the clip would hide the instability.
            nan_if_unstable = jnp.where(self._stiffest() * dt < 2, 1, jnp.nan)
            return size * nan_if_unstable * noise
        factor = self._function_of(
            matrix,
            lambda it: jnp.linalg.cholesky(2 * dt * mean_exponential(-2 * it * dt)),
            lambda rate: -jnp.expm1(-2 * rate * dt) / rate,
            as_factor=True,
        )
        return (root(gamma) * factor) @ noise

    def _function_of(
        self,
        matrix: Array,
        in_general: Callable[[Array], Array],
        of_a_rate: Callable[[Array], Array],
        *,
        as_factor: bool = False,
    ) -> Array:
        """A very anisotropic M's entries have lost its soft eigenvalue, so that is taken from the anisotropy."""
        if len(matrix) == 1:
            return jnp.sqrt(of_a_rate(matrix)) if as_factor else of_a_rate(matrix)
        if len(matrix) > 2:
            return in_general(matrix)
        rates = None
        if self.stiffness is None:
            soft, stiff = principal_stiffness(self.anisotropy)
            is_own = jnp.abs(jnp.trace(matrix) / (soft + stiff) - 1) < 1e-5
            is_extreme = is_own & (cast(Array, self.anisotropy) > HIGH_ANISOTROPY)
            rates = jnp.where(is_extreme, jnp.stack([soft, stiff]), jnp.nan)
        return of_two_by_two(of_a_rate, jnp.asarray(matrix), rates, as_factor=as_factor)

    def move(self, demand: Array, matrix: Array, gamma: Scalar, noise: Array, dt: Scalar) -> Array:
        """The demand after one step, before clipping.

        Args:
            demand: the demand now, shape (metabolites,).
            matrix: M, shape (metabolites, metabolites).
            gamma: Γ, one number.
            noise: standard normals, shape (metabolites,).
            dt: the time step, one number.

        Returns:
            The next demand, shape (metabolites,).

        Examples:
            >>> line = le.OrnsteinUhlenbeck(stiffness=1.0)
            >>> line.move(jnp.array([2.0]), line.matrix(), gamma=0.5, noise=jnp.zeros(1), dt=0.25).tolist()
            [1.75]
        """
        drift = self.relaxation(matrix, dt) @ (cast(Array, self.mean) - demand)
        return demand + self.kick(matrix, gamma, noise, dt) + drift

    def may_be_slow(self) -> bool:
        # At the paper's total variance, even the soft axis relaxes at a rate of 8.66 or more.
        return self.stiffness is not None or type(self) is not OrnsteinUhlenbeck

    def slowest_time_scale(self) -> Scalar:
        if self.stiffness is None:
            softest, _ = principal_stiffness(self.anisotropy)
        else:
            softest = jnp.linalg.eigvalsh(self.matrix())[0]
        return jnp.where(self.gamma > 0, 1 / softest, 0)

    def _conditioning(self) -> Scalar:
        if self.stiffness is None or self.dimension == 1:
            return 1.0
        rates, axes = jnp.linalg.eigh(self.matrix())
        return jnp.abs(axes[:, 0]) @ jnp.abs(self.matrix()) @ jnp.abs(axes[:, 0]) / jnp.abs(rates[0])

    def _as_equations(self, dt: Scalar | None) -> Environment:
        return LinearDemand.sum_of(self.mean_demand(), self._linear_parts(dt))

    def _linear_parts(self, dt: Scalar | None) -> list[tuple[Array, Array]]:
        return [self._linear_part(self.gamma, 1.0, dt)]

    def _linear_part(self, gamma: Scalar, pace: Scalar, dt: Scalar | None) -> tuple[Array, Array]:
        """As in `LinearDemand`, for a process whose time runs at this pace."""
        matrix, identity = self.matrix(), jnp.eye(self.dimension)
        if dt is None:
            return pace * matrix, root(2 * gamma * pace) * identity
        return self.relaxation(matrix, pace * dt) / dt, self.kick(matrix, gamma, identity, pace * dt) / dt**0.5

    def _in_continuous_time(self) -> Self:
        return substitute(self, {("transition",): CONTINUOUS})

    def mean_demand(self) -> Array:
        return jnp.broadcast_to(cast(Array, self.mean), self.dimension)

    def init(self) -> Array:
        return self.mean_demand()

    def step(self, state: Array, noise: Array, dt: Scalar) -> Array:
        return clip(self.move(state, self.matrix(), self.gamma, noise, dt))


def clip(demand: Array) -> Array:
    return maximum(demand, jnp.asarray(LOWEST_DEMAND, demand.dtype))


def check_stiffness(name: str, value: Value) -> None:
    shape = np.shape(value)
    if shape and (len(shape) != 2 or shape[0] != shape[1] or not shape[0]):
        raise InputError(f"{name} has shape {shape}: give a number or an N x N matrix.")
    if is_traced(value):
        return
    matrix = np.atleast_2d(value)
    if np.abs(matrix - matrix.T).max() > 1e-6 * np.abs(matrix).max():
        raise InputError(f"{name}={brief(value)} is not symmetric: use (M + M.T) / 2.")
    lowest = np.linalg.eigvalsh(matrix)[0]
    if lowest <= 0:
        raise InputError(
            f"{name}={brief(value)} is not positive definite (it has the eigenvalue {lowest:.4g}): "
            "use an M whose eigenvalues are all above 0."
        )
