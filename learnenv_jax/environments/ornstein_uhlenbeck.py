"""The paper's demand: a random walk in a quadratic potential."""

import warnings
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array

from ..checks import brief, is_traced, one_of
from ..errors import FitWarning, InputError
from ..model import Scalar, Value, parameter
from ..ops import maximum, root
from .base import LOWEST_DEMAND, Environment
from .estimation import Estimate, estimate
from .recorded import Recorded

# 1/λ1 + 1/λ2, the total variance per unit Γ, which anisotropy leaves unchanged.
TOTAL_COMPLIANCE = 1 / 8.75 + 1 / 875


def principal_stiffness(anisotropy: Value) -> tuple[Value, Value]:
    """The soft and the stiff eigenvalue of M."""
    stiff = (1 + anisotropy**2) / TOTAL_COMPLIANCE
    return stiff / anisotropy**2, stiff


def rotation(degrees: Scalar) -> Array:
    cos, sin = jnp.cos(jnp.deg2rad(degrees)), jnp.sin(jnp.deg2rad(degrees))
    return jnp.array([[cos, -sin], [sin, cos]])


class OrnsteinUhlenbeck(Environment):
    """D' = D - M (D - mean) dt + sqrt(2 Γ dt) η, clipped below at 0.01.

    Args:
        gamma: the fluctuation strength Γ.
        anisotropy: sqrt(λ2/λ1), the ratio of the long to the short axis, at fixed total variance.
        alpha: the direction of the large fluctuations, in degrees.
        mean: the mean demand, one number or one a metabolite.
        stiffness: M itself, in any dimension. Set it through `from_stiffness`.
        transition: "euler" as in the paper, or "exact", which is right and stable at any dt.
    """

    gamma: Scalar = parameter(0.35, at_least=0)
    anisotropy: Value = parameter(10.0, at_least=1)
    alpha: Value = parameter(45.0)
    mean: Value = parameter(1.0, above=LOWEST_DEMAND, dims=None)
    stiffness: Value = parameter(None, dims=None)
    transition: str = "euler"
    # What `fitted_to` found. It is no field, so that it stays out of compiled code and checkpoints.
    estimate: ClassVar[Estimate | None] = None

    @classmethod
    def from_stiffness(cls, stiffness: Value, gamma: Scalar = 0.35, **others: Any) -> Self:
        """The environment with a given M: a number, or a symmetric positive definite N x N matrix."""
        return cls(gamma=gamma, anisotropy=None, alpha=None, stiffness=stiffness, **others)

    @classmethod
    def fitted_to(cls, record: Recorded) -> Self:
        """The environment with the mean, M and Γ of a recorded demand, in the record's model units.

        Its `estimate` holds their standard errors and the verdict. A FitWarning says when this model describes
        the record badly.
        """
        if not isinstance(record, Recorded) or is_traced(record):
            raise InputError(
                f"record={brief(record)} is not a Recorded with known values: "
                "pass the result of read_demand, or Recorded(series, interval), outside jax.jit."
            )
        found = estimate(np.asarray(record.series), record.interval)
        if not found.adequate:
            warnings.warn(found.verdict, FitWarning, stacklevel=2)
        fitted = cls.from_stiffness(found.stiffness, found.gamma, mean=found.mean, transition="exact")
        object.__setattr__(fitted, "estimate", found)
        return fitted

    def check(self) -> None:
        one_of("transition", self.transition, ("euler", "exact"))
        if any((value is None) == (self.stiffness is None) for value in (self.anisotropy, self.alpha)):
            raise InputError(
                "anisotropy and alpha describe the paper's two metabolites, and do not go with a stiffness or "
                "another number of metabolites: give both of the first two, or the stiffness alone."
            )
        if self.stiffness is not None:
            check_stiffness("stiffness", self.stiffness)
        if np.shape(self.mean) not in ((), (self.dimension,)):
            raise InputError(
                f"mean={brief(self.mean)} does not fit {self.dimension} metabolites: give one number, or one for each."
            )

    def check_dt(self, dt: float) -> None:
        if self.stiffness is None:
            stiffest, cause = principal_stiffness(self.anisotropy)[1], f"anisotropy={brief(self.anisotropy)}"
        else:
            stiffest = np.linalg.eigvalsh(np.atleast_2d(self.stiffness))[-1]
            cause = f"stiffness={brief(self.stiffness)}"
        if self.transition == "euler" and np.max(stiffest) * dt >= 2:
            raise InputError(
                f"dt={dt:.6g} makes the demand's Euler step unstable at {cause}: use dt below "
                f"{2 / np.max(stiffest):.6g} (the paper's rule gives {1 / np.max(stiffest):.3g}), "
                "or the exact transition."
            )

    @property
    def dimension(self) -> int:
        return 2 if self.stiffness is None else (np.shape(self.stiffness) or (1,))[0]

    def matrix(self) -> Array:
        """M."""
        if self.stiffness is not None:
            return jnp.atleast_2d(self.stiffness)
        axes = rotation(self.alpha)
        return (axes * jnp.array(principal_stiffness(self.anisotropy))) @ axes.T

    def _stiffest(self) -> Scalar:
        if self.stiffness is None:
            return principal_stiffness(self.anisotropy)[1]
        return (
            jnp.linalg.eigvalsh(jax.lax.stop_gradient(self.stiffness))[-1]
            if np.ndim(self.stiffness)
            else self.stiffness
        )

    def propagator(self, matrix: Array, dt: Scalar) -> Array:
        """What one step does to a departure from the mean, under the potential `matrix`."""
        if self.transition == "exact":
            return jax.scipy.linalg.expm(-matrix * dt)
        return jnp.eye(len(matrix)) - matrix * dt

    def relaxation(self, matrix: Array, dt: Scalar) -> Array:
        """The identity less the propagator, with all its digits however small it is."""
        if type(self).propagator is not OrnsteinUhlenbeck.propagator:
            return jnp.eye(len(matrix)) - self.propagator(matrix, dt)
        if self.transition == "exact":
            return matrix * dt @ _mean_exponential(-matrix * dt)
        return matrix * dt

    def kick(self, matrix: Array, gamma: Scalar, noise: Array, dt: Scalar) -> Array:
        """The random part of one step."""
        if self.transition == "euler":
            # Traced values escape check_dt, and the clip would hide the instability.
            return root(2 * gamma * dt) * jnp.where(self._stiffest() * dt < 2, 1, jnp.nan) * noise
        covariance = 2 * dt * _mean_exponential(-2 * matrix * dt)
        return (root(gamma) * jnp.linalg.cholesky(covariance)) @ noise

    def move(self, demand: Array, matrix: Array, gamma: Scalar, noise: Array, dt: Scalar) -> Array:
        """The demand after one step, before clipping."""
        pull = self.relaxation(matrix, dt) @ (self.mean - demand)
        return demand + self.kick(matrix, gamma, noise, dt) + pull

    def may_be_slow(self) -> bool:
        # At the paper's total variance, even the soft axis relaxes at a rate of 8.66 or more.
        return self.stiffness is not None or type(self) is not OrnsteinUhlenbeck

    def mean_demand(self) -> Array:
        return jnp.broadcast_to(self.mean, self.dimension)

    def init(self) -> Any:
        return self.mean_demand()

    def step(self, state: Any, noise: Array, dt: Scalar) -> Any:
        return clip(self.move(state, self.matrix(), self.gamma, noise, dt))


def _mean_exponential(matrix: Array) -> Array:
    """The mean of exp(matrix·t) over t from 0 to 1, without the cancellation in exp(matrix) - 1."""
    size, identity = len(matrix), jnp.eye(len(matrix))
    block = jnp.block([[matrix, identity], [0 * identity, 0 * identity]])
    return jax.scipy.linalg.expm(block)[:size, size:]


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
    if (lowest := np.linalg.eigvalsh(matrix)[0]) <= 0:
        raise InputError(
            f"{name}={brief(value)} is not positive definite (it has the eigenvalue {lowest:.4g}): "
            "use an M whose eigenvalues are all above 0."
        )
