"""Linear policies ΔP = g·(K (D - mean) - (P - mean)): their exact stationary cost, and the best of them."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..circuits.optimal import steering_gain
from ..circuits.sepi import SEPI
from ..environments.base import Environment
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck, check_stiffness
from ..errors import InputError
from ..model import Value
from ..support.checks import bounded
from .budgets import at_budgets
from .modes import Modes, decay_of, over_points
from .search import bisect

MIN_LOG_GAIN = -40.0
MAX_LOG_PRICE = 80.0


class Policy(NamedTuple):
    """ΔP = gain·(forecast (D - mean) - (P - mean)), with its exact performance and CIP."""

    gain: Value
    forecast: Value
    performance: Value
    cip: Value


class Prediction(NamedTuple):
    """A circuit's stationary performance and CIP."""

    performance: Value
    cip: Value


class _Costs(NamedTuple):
    """Following a component with the weight k changes the error by spread·k² - 2·overlap·k, at a CIP of power·k²."""

    spread: np.ndarray
    overlap: np.ndarray
    power: np.ndarray


def _costs(modes: Modes, gain: np.ndarray) -> _Costs:
    joint_decay = gain + modes.decay - gain * modes.decay
    lagged = modes.variance * (1 - modes.decay) / joint_decay
    spread = gain * (modes.variance + 2 * (1 - gain) * lagged) / (2 - gain)
    power = 2 * gain**2 * modes.variance * modes.decay / joint_decay / (2 - gain) / modes.dt**2
    return _Costs(spread, gain * lagged, power)


def _per_metabolite(modes: Modes, costs: _Costs) -> _Costs:
    return _Costs(*(np.einsum("pij,...pj->...pi", modes.axes**2, cost) for cost in costs))


def _score(modes: Modes, costs: _Costs, weight: Any, squared: Any = None) -> Prediction:
    """The result of following with these weights. `squared` replaces weight² for a forecast that mixes modes."""
    if squared is None:
        squared = weight**2
    error = np.sum(modes.variance, -1) + np.sum(costs.spread * squared - 2 * costs.overlap * weight, -1)
    return Prediction(performance=-np.sqrt(np.maximum(error, 0)), cip=np.sum(costs.power * squared, -1))


def _best_weight(decay: np.ndarray, gain: np.ndarray) -> np.ndarray:
    return gain * (1 - decay) / (gain + decay - gain * decay)


def optimal_policy(
    environment: OrnsteinUhlenbeck,
    rho: ArrayLike,
    *,
    assumed_stiffness: ArrayLike | None = None,
    dt: ArrayLike | None = None,
) -> Policy:
    """The policy that minimises |P - D|² + ρ·|ΔP|², as `OptimalController` runs it.

    With `assumed_stiffness` it is the best policy for that M, scored in the true environment.

    Args:
        environment: an `OrnsteinUhlenbeck` or a `HeavyTailed`.
        rho: the price ρ of moving, at least 0: a number or an array.
        assumed_stiffness: the M that the policy believes in, shape (metabolites, metabolites), or a number for
            that multiple of the identity. By default the true one.
        dt: the time step, a number or an array. By default the environment's own.

    Returns:
        A named tuple of `gain`, `forecast`, `performance` and `cip`, each with the shape or labels of `rho`.
        `forecast` has two more axes, for the metabolites.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> policy = le.theory.optimal_policy(env, rho=2)
        >>> float(policy.gain), policy.forecast.shape
        (0.5, (2, 2))
    """
    bounded("rho", rho, at_least=0)
    if assumed_stiffness is not None:
        check_stiffness("assumed_stiffness", bounded("assumed_stiffness", assumed_stiffness))

    def solve(modes: Modes, price: np.ndarray) -> tuple[np.ndarray, ...]:
        gain = steering_gain(price)
        believed = modes
        if assumed_stiffness is not None:
            stiffness, axes = np.linalg.eigh(np.dot(assumed_stiffness, np.eye(environment.dimension)))
            believed = modes._replace(decay=decay_of(stiffness, modes.dt, environment.transition), axes=axes[None])
        forecast = believed.matrix(_best_weight(believed.decay, gain))
        in_eigenbasis = modes.axes.swapaxes(1, 2) @ forecast @ modes.axes
        weight = np.diagonal(in_eigenbasis, axis1=1, axis2=2)
        score = _score(modes, _costs(modes, gain), weight, squared=np.sum(in_eigenbasis**2, axis=1))
        return gain[:, 0], forecast, score.performance, score.cip

    output_dims = ((), ("metabolite", "other_metabolite"), (), ())
    return Policy(*over_points(solve, environment, dt, rho, output_dims=output_dims))


def ceiling(
    environment: Environment | xr.Dataset,
    cip: ArrayLike | xr.Dataset | None = None,
    *,
    dt: ArrayLike | None = None,
    solver: str | None = None,
) -> Any:
    """The best performance that any policy reaches with at most this control input power.

    `ceiling(data)` gives it at every point of a result, with that point's own environment and CIP. Write
    `ceiling(environment, data)` if the environment is a class of your own. A recorded demand has no exact
    theory, so it gets the ceiling of `OrnsteinUhlenbeck.fitted_to` it, and the attribute `note` says so.

    Args:
        environment: an `OrnsteinUhlenbeck`, a `HeavyTailed` or a `Recorded`, or a whole result of `sweep`.
        cip: the budget, at least 0: a number, an array, a DataArray or a whole result. Leave it out if the first
            argument is a result.
        dt: the time step, a number or an array. By default that of the result or the environment.
        solver: that of the runs to compare with. Any but "euler" gives the theory of continuous time.
            By default that of the result.

    Returns:
        The performance, which is negative, with the shape or labels of `cip`. It is NaN where `cip` is.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> le.ceiling(env, [0.1, 1, 10]).round(3).tolist()
        [-0.057, -0.038, -0.02]
    """

    def solve(modes: Modes, budget: np.ndarray) -> np.ndarray:
        def score(log_gain: np.ndarray) -> Prediction:
            gain = np.exp(log_gain)
            return _score(modes, _costs(modes, gain), _best_weight(modes.decay, gain))

        def overspends(log_gain: np.ndarray) -> np.ndarray:
            return score(log_gain).cip[:, None] > budget

        best_log_gain = bisect(overspends, np.full_like(budget, MIN_LOG_GAIN), np.zeros_like(budget))
        return np.where(np.isnan(budget[:, 0]), np.nan, score(best_log_gain).performance)

    return at_budgets(solve, environment, cip, dt, solver)


def best_independent(
    environment: Environment | xr.Dataset,
    cip: ArrayLike | xr.Dataset | None = None,
    *,
    dt: ArrayLike | None = None,
    solver: str | None = None,
) -> Any:
    """The best performance at this CIP among policies that are optimal for some diagonal M.

    Args:
        environment: an `OrnsteinUhlenbeck`, a `HeavyTailed` or a `Recorded`, or a whole result of `sweep`.
        cip: the budget, at least 0: a number, an array, a DataArray or a whole result. Leave it out if the first
            argument is a result.
        dt: the time step, a number or an array. By default that of the result or the environment.
        solver: that of the runs to compare with. Any but "euler" gives the theory of continuous time.
            By default that of the result.

    Returns:
        The performance, which is negative, with the shape or labels of `cip`. It is NaN where `cip` is.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> bool(le.best_independent(env, 1.0) < le.ceiling(env, 1.0))
        True
    """

    def solve(modes: Modes, budget: np.ndarray) -> np.ndarray:
        def best_at(log_gain: np.ndarray) -> np.ndarray:
            # A diagonal M gives each metabolite any weight up to 1. The error and the CIP are quadratic in
            # the weights, so one Lagrange multiplier settles them.
            costs = _per_metabolite(modes, _costs(modes, np.exp(log_gain)))

            def weight(log_price: np.ndarray) -> np.ndarray:
                return np.minimum(costs.overlap / (costs.spread + np.exp(log_price) * costs.power + 1e-300), 1)

            def underspends(log_price: np.ndarray) -> np.ndarray:
                return _score(modes, costs, weight(log_price)).cip[..., None] < budget

            limit = np.full_like(log_gain, MAX_LOG_PRICE)
            log_price = bisect(underspends, -limit, limit)
            return _score(modes, costs, weight(log_price)).performance

        centre = np.full_like(budget, MIN_LOG_GAIN / 2)
        span = -MIN_LOG_GAIN / 2
        for _ in range(6):  # The optimum over the gain is smooth and single: zoom in on it.
            trials = np.minimum(centre + span * np.linspace(-1, 1, 17)[:, None, None], 0)
            scores = best_at(trials)
            best_trial = scores.argmax(axis=0)
            centre = trials[best_trial, np.arange(len(budget))]
            span /= 8
        return np.where(np.isnan(budget[:, 0]), np.nan, scores.max(axis=0))

    return at_budgets(solve, environment, cip, dt, solver)


def sepi_prediction(circuit: SEPI, environment: OrnsteinUhlenbeck, *, dt: ArrayLike | None = None) -> Prediction:
    """SEPI's performance and CIP, linearised in the demand's fluctuations and otherwise exact.

    Args:
        circuit: a `SEPI`. Its `tau` may be an array or a DataArray.
        environment: an `OrnsteinUhlenbeck` or a `HeavyTailed`.
        dt: the time step, a number or an array. By default the environment's own.

    Returns:
        A named tuple of `performance` and `cip`, each with the shape or labels of `tau`.

    Examples:
        >>> env = le.OrnsteinUhlenbeck(gamma=0.05)
        >>> round(float(le.theory.sepi_prediction(le.SEPI(tau=0.04), env).performance), 2)
        -0.04
    """

    def solve(modes: Modes, tau: np.ndarray) -> Prediction:
        gains = modes.dt / tau / np.broadcast_to(environment.mean, environment.dimension)
        if (gains >= 2).any():
            raise InputError(f"tau={tau.min():g} makes SEPI's Euler step unstable: raise tau or lower dt.")
        # This is every metabolite's cost at every metabolite's gain. The diagonal pairs each with its own.
        every_pair = _per_metabolite(modes, _costs(modes, gains.T[..., None]))
        costs = _Costs(*(np.diagonal(cost, axis1=0, axis2=2) for cost in every_pair))
        return _score(modes, costs, weight=1.0)

    return Prediction(*over_points(solve, environment, dt, circuit.tau, output_dims=((), ())))
