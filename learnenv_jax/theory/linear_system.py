"""Linear equations with white noise: their covariance, spectra and response, which two theories lead to."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .coverage import NotCoveredError

SIGNALS: dict[str, Callable[[Any, Any], Any]] = {
    "error": lambda demand, production: production - demand,
    "demand": lambda demand, production: demand,
    "production": lambda demand, production: production,
}
# A singular value below this share of the largest belongs to a conserved total.
CONSERVED = 1e-12
# A gain below this share of the largest is that of two metabolites that are not coupled.
LOST_IN_ROUNDING = 1e-12


class LinearSystem(NamedTuple):
    """dx = slopes·x·dt + noise·dW at one point, for departures x from a steady state.

    Attributes:
        to_demand, to_production: the departures of D and of P, from x.
        step: the dt of Euler's steps by which it moves, or 0 in continuous time.
    """

    slopes: np.ndarray
    noise: np.ndarray
    to_demand: np.ndarray
    to_production: np.ndarray
    step: float

    def covariance(self) -> np.ndarray:
        from scipy.linalg import solve_continuous_lyapunov  # SciPy is slow to import.

        slopes = self._decaying()
        if (np.abs(1 + self.step * np.linalg.eigvals(slopes)) > 1).any():
            raise NotCoveredError("Euler's step is unstable at the steady state (solver='stiff' is not)")
        # Euler's steps have the covariance of these equations in continuous time.
        midway = np.linalg.inv(np.eye(len(slopes)) + self.step * slopes / 2)
        noise = midway @ self.noise
        return solve_continuous_lyapunov(midway @ slopes, -noise @ noise.T)

    def transfer(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the noise to D and to P, as [frequency][metabolite][source]."""
        rates = np.expm1(1j * frequencies * self.step) / self.step if self.step else 1j * frequencies
        to_state = np.linalg.solve(rates[:, None, None] * np.eye(len(self.slopes)) - self.slopes, self.noise[None])
        return self.to_demand @ to_state, self.to_production @ to_state

    def power(self, frequencies: np.ndarray, of: str) -> np.ndarray:
        return np.sum(np.abs(SIGNALS[of](*self.transfer(frequencies))) ** 2, axis=-1)

    def response(self, frequencies: np.ndarray) -> np.ndarray:
        """From D to P, as a run measures it. It is NaN unless the demand fluctuates in every direction."""
        demand, production = self.transfer(frequencies)
        if np.linalg.matrix_rank(demand).min() < len(self.to_demand):
            return np.full((len(frequencies), *[len(self.to_demand)] * 2), np.nan + 0j)
        response = production @ np.linalg.pinv(demand)
        return np.where(abs(response) < LOST_IN_ROUNDING * abs(response).max(axis=(1, 2), keepdims=True), 0, response)

    def _decaying(self) -> np.ndarray:
        """The slopes, with a decay for each conserved total. No noise reaches those, so it changes nothing."""
        left, sizes, right = np.linalg.svd(self.slopes)
        totals, directions = left[:, sizes <= CONSERVED * sizes[0]].T, right[sizes <= CONSERVED * sizes[0]].T
        if np.abs(totals @ self.noise).max(initial=0) > 1e-6 * np.abs(self.noise).max(initial=0):
            raise NotCoveredError("noise moves a variable that nothing pulls back, so there is no steady state")
        rate = min(sizes[0], 1 / self.step) if self.step else sizes[0]
        return self.slopes - (rate or 1) * directions @ np.linalg.pinv(totals @ directions) @ totals


def principal_directions(covariance: xr.DataArray) -> xr.DataArray:
    """Unit vectors along "metabolite", from the direction in which the demand varies most to that of least."""

    def by_falling_variance(matrices: np.ndarray) -> np.ndarray:
        vectors = np.linalg.eigh(np.nan_to_num(matrices))[1][..., ::-1].mT
        return vectors * np.where(vectors[..., :1] < 0, -1, 1)

    dims = {"input_core_dims": [["metabolite", "other_metabolite"]], "output_core_dims": [["direction", "metabolite"]]}
    directions = xr.apply_ufunc(by_falling_variance, covariance, **dims)  # type: ignore[arg-type]
    count = directions.sizes["direction"]
    names = ["soft", *(f"middle {number}" for number in range(1, count - 1)), "stiff"][:count]
    return directions.assign_coords(direction=np.array(names, object))


def along_directions(response: xr.DataArray, directions: xr.DataArray) -> xr.Dataset:
    """The gains and phases of a complex matrix, and those from a demand along each direction to P along it."""
    weights = directions * directions.rename(metabolite="other_metabolite")
    along = (response * weights).sum(["metabolite", "other_metabolite"], skipna=False)
    variables: dict[str, xr.DataArray] = {}
    for ending, values in (("", response), ("_along", along)):
        variables |= {f"gain{ending}": abs(values), f"phase{ending}": xr.apply_ufunc(np.angle, values, True)}
    return xr.Dataset(variables)
