"""When fluctuations make a silent regulator grow."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..circuits.learning import LearningCircuit
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..support.checks import bounded, one_of
from .coverage import require_exact_theory, require_mean_field, require_same_dimension
from .fluctuations import WIDEST_SPREAD, FeedbackModel
from .gaussian import rectified
from .learning import make_model, settle
from .modes import Modes, as_solved, over_points
from .outcome import Convergence, warn_unless_settled
from .search import bisect, first_true
from .static import regulation_of


def growth_rate(mean: ArrayLike, variance: ArrayLike, kappa: ArrayLike, d: ArrayLike = 0.0) -> Any:
    """⟨max(d, u)⟩ - κ for a Gaussian drive u: a regulator's mean growth rate, in units of 1/τ.

    Args:
        mean: the drive's mean. Like the others, a number or an array, and they broadcast together.
        variance: the drive's variance, at least 0.
        kappa: the degradation rate κ.
        d: the drive's lower limit.

    Returns:
        The rate, in the broadcast shape or labels of the arguments.

    Examples:
        >>> round(float(le.theory.growth_rate(mean=0, variance=0.01, kappa=0.015)), 3)
        0.025
    """
    bounded("variance", variance, at_least=0)

    def average(mean: Any, variance: Any, kappa: Any, d: Any) -> Any:
        mean, variance, kappa, d = (np.asarray(value, float) for value in (mean, variance, kappa, d))
        return d + rectified(mean - d, np.sqrt(variance)).mean - kappa

    return xr.apply_ufunc(average, mean, variance, kappa, d)


def learning_threshold(
    circuit: LearningCircuit,
    environment: OrnsteinUhlenbeck,
    *,
    dt: ArrayLike | None = None,
    method: str = "paper",
    solver: str | None = None,
) -> Any:
    """The Γ at which learning starts, or infinity for a circuit with no regulator to spare.

    The paper's estimate is the Γ at which the regulator with the most variable drive, taken to have zero mean,
    starts to grow. For d = 0 that drive's variance is then 2πκ².

    `method="mean_field"` gives the least Γ at which `mean_field` keeps a redundant regulator alive, or infinity
    if it keeps none within its range of validity. It counts the mean drive and the feedback, and is more accurate.

    Args:
        circuit: a `LearningCircuit` with self-activation and the default rectifier. Its numbers may be DataArrays.
        environment: an `OrnsteinUhlenbeck`. Its own Γ is ignored.
        dt: the time step, a number or an array. By default the environment's own.
        method: "paper" or "mean_field".
        solver: that of the runs to compare with. Any but "euler" gives the theory of continuous time.

    Returns:
        Γ: a number, or an array with the shape or labels of the parameters that vary.

    Examples:
        >>> five = le.LearningCircuit(le.ring(5))
        >>> round(float(le.learning_threshold(five, le.OrnsteinUhlenbeck())), 3)
        0.013
    """
    one_of("method", method, ("paper", "mean_field"))
    sigma = regulation_of(circuit)
    require_exact_theory(environment)
    require_same_dimension(sigma.shape[1], environment.dimension)
    mean = np.broadcast_to(environment.mean, sigma.shape[1])
    present = sigma.any(axis=1)

    def by_paper(modes: Modes, kappa: np.ndarray, d: np.ndarray) -> np.ndarray:
        if present.sum() <= np.linalg.matrix_rank(sigma):
            return np.full(len(kappa), np.inf)
        sensitivity = (sigma / mean) @ modes.axes
        drive_variance = np.sum(sensitivity**2 * modes.variance[:, None], axis=2)
        widest = np.sqrt(2 * np.pi) * (kappa - d)
        needed_spread = bisect(lambda spread: growth_rate(0, spread**2, kappa, d) > 0, np.zeros_like(kappa), widest)
        return needed_spread[:, 0] ** 2 / drive_variance.max(axis=1)

    def by_mean_field(modes: Modes, *columns: np.ndarray) -> np.ndarray:
        count = len(modes.dt)
        model = make_model(
            np.tile(sigma, (count, 1, 1)),
            np.tile(present.astype(float), (count, 1)),
            np.tile(mean, (count, 1)),
            modes,
            self_activation=True,
            **dict(zip(names, columns, strict=True)),
        )
        return _onset(model)

    names = ["kappa", "d"]
    if method == "mean_field":
        require_mean_field(circuit, LearningCircuit)
        require_mean_field(environment, OrnsteinUhlenbeck)
        names += ["tau", "set_point", "floor"]
    parameters = []
    for name in names:
        value = getattr(circuit, name)
        if isinstance(value, xr.DataArray):
            value = value.drop_vars("gamma", errors="ignore")  # Γ is the unknown, so no coordinate may set it.
        parameters.append(value)
    solve = by_paper if method == "paper" else by_mean_field
    return over_points(solve, as_solved(environment.replace(gamma=1.0), solver), dt, *parameters)


def _onset(at_unit_gamma: FeedbackModel) -> np.ndarray:
    """The least Γ with more redundant regulators than a steady demand has."""
    unfinished = np.zeros(len(at_unit_gamma.sigma), bool)

    def redundant(gamma: np.ndarray) -> np.ndarray:
        points, trials = gamma.shape
        model = at_unit_gamma.take(np.repeat(np.arange(points), trials))
        model = model._replace(amplitude=model.amplitude * np.sqrt(gamma).reshape(-1, 1, 1))
        # Just below the threshold a regulator dies slowly, so wait far longer than a run does.
        activity, _, outcome = settle(model, memory_times=1e6)
        # Activities that run away are no failure here: that Γ is far above the threshold.
        unfinished[(outcome == Convergence.UNFINISHED).reshape(points, trials).any(axis=1)] = True
        alive = activity > model.floor + 1e-6 * model.mean.min(axis=1, keepdims=True)
        needed = np.linalg.matrix_rank(model.sigma * alive[..., None])
        return (alive.sum(axis=1) - needed).reshape(points, trials)

    max_gamma = WIDEST_SPREAD**2 / at_unit_gamma.variance().max(axis=1, keepdims=True)
    when_steady = redundant(np.zeros_like(max_gamma))
    gamma = first_true(lambda trials: redundant(trials) > when_steady, 1e-8 * max_gamma, max_gamma, parts=8, rounds=5)
    warn_unless_settled(np.where(unfinished, Convergence.UNFINISHED, Convergence.SETTLED), "may give a wrong threshold")
    always_grows = at_unit_gamma.d >= at_unit_gamma.kappa
    never_grows = gamma >= max_gamma * (1 - 1e-9)
    return np.select([always_grows, never_grows], [0, np.inf], gamma)[:, 0]
