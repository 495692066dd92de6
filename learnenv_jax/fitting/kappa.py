"""`fit_kappa`: the degradation rate at which a circuit spends a given control input power."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..checks import InputError, bounded, brief, positive, whole
from ..circuits.base import Circuit
from ..environments.base import Environment
from ..progress import progress_bar
from ..sweeps.dataset import describe_run
from ..sweeps.grid import Grid
from ..sweeps.request import make_jobs
from .branch import Branch, survey
from .measure import FitWarning, quiet_sweep

# A run lasts this many of the regulators' decay times τ/κ, and its second half is averaged.
DECAY_TIMES = 60
SURVEY_KAPPA, LEAST_STEPS, MOST_LENGTHENING = 0.015, 2 * 10**6, 32
LONGEST_MOVE, CLOSE_BY = 0.2, 0.1
# The share of the tolerance that a run's standard error may take.
NOISE_SHARE = 0.3
REALIZATIONS = 16
MEASURED = ("kappa", "kappa_se", "cip", "cip_se", "performance", "performance_se")


def fit_kappa(
    circuit: Circuit,
    environment: Environment,
    target_cip: Any,
    over: Mapping[str, Any] | None = None,
    *,
    optimizer: Any = None,
    tolerance: Any = 0.02,
    iterations: Any = 60,
    seed: Any = 0,
    dt: Any = None,
    dtype: Any = "float32",
    engine: str = "auto",
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit κ so that the stationary CIP meets each target, at each point of the grid `over`, in one batch.

    A coarse survey finds the reachable range and a first guess, so the circuit's own κ does not matter. Then
    `optimizer` moves log κ along the gradient of ½(log CIP/target)² divided by its curvature. The default,
    `optax.sgd(1.0)`, is thus Newton's method. Runs lengthen until they are stationary and precise enough.

    Returns:
        A Dataset with `kappa` and `kappa_se`; `cip`, `performance` and their errors, measured on fresh noise;
        `converged`, true where that CIP is within `tolerance` of the target; `reachable`, `lowest_cip` and
        `highest_cip`; and `history_kappa` and `history_cip`. An unreachable target has NaN for κ.
    """
    targets = bounded("target_cip", target_cip, above=0)
    if targets.ndim > 1 or not targets.size:
        raise InputError(f"target_cip={brief(targets)} cannot be fitted: give one number or a list of them.")
    tolerance, iterations = positive("tolerance", tolerance), whole("iterations", iterations)
    problem = _Problem(
        circuit, environment, Grid(over, False), seed, {"dt": dt, "dtype": dtype, "engine": engine}
    )
    points, goals = (
        array.ravel() for array in np.meshgrid(np.arange(problem.grid.size), targets, indexing="ij")
    )
    with progress_bar(None, " runs", progress) as bar:
        problem.bar = bar
        branches = survey(
            lambda at, kappa: problem.run(at, kappa, problem.steps(at, SURVEY_KAPPA)), problem.grid.size
        )
        lowest, highest = np.array([branches[point].cip_range() for point in points]).T
        reachable = (lowest <= goals) & (goals <= highest)
        found = {name: np.full(len(goals), np.nan) for name in MEASURED}
        history = np.full((2, len(goals), 0), np.nan)
        if reachable.any():
            search = _Search(problem, points[reachable], goals[reachable], branches, tolerance)
            trail = search.descend(optimizer, iterations)
            history = np.full((2, len(goals), trail.shape[2]), np.nan)
            history[:, reachable] = trail
            for name, values in search.verify().items():
                found[name][reachable] = values
    found |= {"converged": np.abs(found["cip"] / goals - 1) <= tolerance, "reachable": reachable}
    found |= {
        "lowest_cip": lowest,
        "highest_cip": highest,
        "history_kappa": history[0],
        "history_cip": history[1],
    }
    _warn(goals, found, tolerance)
    sizes = problem.grid.sizes | ({"target_cip": len(targets)} if targets.ndim else {})
    variables = {
        name: ((*sizes, "iteration")[: len(sizes) + v.ndim - 1], v.reshape((*sizes.values(), *v.shape[1:])))
        for name, v in found.items()
    }
    result = xr.Dataset(variables, {"target_cip": targets, "iteration": np.arange(history.shape[2])})
    return describe_run(result, {"": problem.job}).assign_attrs(tolerance=tolerance)


class _Problem:
    """Runs pairs of a grid point and a κ."""

    def __init__(
        self, circuit: Circuit, environment: Environment, grid: Grid, seed: Any, options: dict
    ) -> None:
        if "kappa" in grid.columns:
            raise InputError("kappa is what is fitted: leave it out of over.")
        self.job = make_jobs(circuit, environment, grid, seed=seed, dt=options["dt"], dtype=options["dtype"])[
            ""
        ]
        if "kappa" not in self.job.system.parameters():
            raise InputError(f"circuit={brief(circuit)} has no kappa to fit: use a LearningCircuit.")
        self.grid, self.options = grid, options
        self.bar: Any = None

    def steps(self, points: np.ndarray, kappa: Any) -> int:
        system = self.job.system
        tau = self.grid.at(points).get("tau", getattr(system.circuit, "tau", 1.0))
        return max(LEAST_STEPS, int(np.max(DECAY_TIMES * tau / (kappa * system.dt))))

    def run(
        self, points: np.ndarray, kappa: np.ndarray, steps: int, stream: int = 0, **more: Any
    ) -> xr.Dataset:
        """Each `stream` has its own noise. A recorded demand is played whole."""
        circuit, environment, _ = self.job.system
        steps = self.job.system.recorded_steps() or steps
        self.bar.set_description(f"{len(points)} x {steps:.1e} steps", refresh=False)
        data = quiet_sweep(
            circuit,
            environment,
            self.grid.at(points) | {"kappa": kappa},
            zipped=True,
            steps=steps,
            record_every=-(-steps // 4),
            seed=(self.job.seed + stream * 2**32) % 2**63,
            **self.options | {"burn_in": steps // 2} | more,
        )
        self.bar.update()
        return data


class _Search:
    """The descent for the reachable targets."""

    def __init__(
        self,
        problem: _Problem,
        points: np.ndarray,
        goals: np.ndarray,
        branches: list[Branch],
        tolerance: float,
    ) -> None:
        self.problem, self.points, self.goals, self.tolerance = problem, points, goals, tolerance
        own = [branches[point] for point in points]
        self.log_kappa, self.slope = np.array([b.guess(goal) for b, goal in zip(own, goals, strict=True)]).T
        self.bounds = np.log([branch.kappa[[0, -1]] for branch in own]).T
        self.lengthening = np.ones(len(goals), int)
        self.noise = np.zeros(len(goals))

    def _measure(self, members: np.ndarray, stream: int, with_slopes: bool = False) -> Any:
        """Members that need runs of one length go together. Yields them with their data."""
        for factor in np.unique(self.lengthening[members]).tolist():
            group = members[self.lengthening[members] == factor]
            kappa = np.exp(self.log_kappa[group])
            steps = factor * self.problem.steps(self.points[group], kappa)
            # A long run only refines the value: the slope from the short ones serves, and it burns in less.
            more = {"burn_in": steps // 4} if factor > 2 else {"derivatives": ["kappa"] * with_slopes}
            yield (
                group,
                self.problem.run(self.points[group], kappa, steps, stream, realizations=REALIZATIONS, **more),
            )

    def descend(self, optimizer: Any, iterations: int) -> np.ndarray:
        import optax

        optimizer = optax.sgd(1.0) if optimizer is None else optimizer
        state = optimizer.init(self.log_kappa.astype(np.float32))
        active, history = np.ones(len(self.goals), bool), []
        while active.any() and len(history) < iterations:
            cip, rough = self._observe(np.flatnonzero(active))
            history.append(np.where(active, [np.exp(self.log_kappa), cip], np.nan))
            miss = np.nan_to_num(np.log(cip / self.goals))
            gradient = (miss / self.slope).astype(np.float32)
            moves, state = optimizer.update(gradient, state, self.log_kappa.astype(np.float32))
            wanted = self.log_kappa + np.clip(np.asarray(moves), -LONGEST_MOVE, LONGEST_MOVE)
            move = np.where(active, np.clip(wanted, *self.bounds) - self.log_kappa, 0)
            self.log_kappa += move
            # From close by, the slope says where a move lands without another run.
            arrived = (np.abs(miss) < CLOSE_BY) & (np.abs(miss + self.slope * move) < self.tolerance / 8)
            stuck = (np.abs(move) < 1e-12) & (np.clip(wanted, *self.bounds) != wanted)
            active &= np.isfinite(cip) & (rough | ~(arrived | stuck))
        return np.stack(history, axis=2)

    def _observe(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' CIP, and whose runs were too short. Updates their slopes, errors and run lengths."""
        cips, rough = np.full(len(self.goals), np.nan), np.zeros(len(self.goals), bool)
        for group, data in list(self._measure(members, 1, with_slopes=True)):
            cips[group], error = _pooled(data, "cip")
            self.noise[group] = error / cips[group]
            if "dcip_dkappa" in data:
                slope = _pooled(data, "dcip_dkappa")[0] * np.exp(self.log_kappa[group]) / cips[group]
                self.slope[group] = np.where(slope < 0, slope, self.slope[group])
            excess = np.fmax((self.noise[group] / (NOISE_SHARE * self.tolerance)) ** 2, 1)
            excess = np.maximum(excess, 2 * _unsettled(data, self.tolerance))
            longer = np.minimum(self.lengthening[group] * 2 ** np.ceil(np.log2(excess)), MOST_LENGTHENING)
            rough[group], self.lengthening[group] = longer > self.lengthening[group], longer
        return cips, rough

    def verify(self) -> dict[str, np.ndarray]:
        found = {name: np.zeros(len(self.goals)) for name in MEASURED}
        for group, data in self._measure(np.arange(len(self.goals)), 2):
            for name in ("cip", "performance"):
                found[name][group], found[f"{name}_se"][group] = _pooled(data, name)
        kappa = np.exp(self.log_kappa)
        return found | {"kappa": kappa, "kappa_se": kappa * self.noise / -self.slope}


def _pooled(data: xr.Dataset, name: str) -> tuple[np.ndarray, np.ndarray]:
    values = data[name].transpose("realization", "point").values
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))


def _unsettled(data: xr.Dataset, tolerance: float) -> np.ndarray:
    """Whether the CIP still changes between the last two quarters of the run."""
    series = data["series_cip"]
    change, error = _pooled(xr.Dataset({"change": series.isel(step=-1) - series.isel(step=-2)}), "change")
    return np.abs(change) > np.maximum(3 * error, tolerance / 2 * _pooled(data, "cip")[0])


def _warn(goals: np.ndarray, found: dict[str, np.ndarray], tolerance: float) -> None:
    notes = []
    for index in np.flatnonzero(~found["converged"]):
        low, high = found["lowest_cip"][index], found["highest_cip"][index]
        if found["reachable"][index]:
            reason = f"was missed by over {tolerance:.1%} (CIP {found['cip'][index]:.4g}): allow more iterations or tolerance"
        elif np.isnan(low):
            reason = "cannot be reached: no resolved range of kappa lowers the CIP in this environment"
        else:
            reason = f"cannot be reached: the reachable range is {low:.3g} to {high:.3g}"
            reason += ", and a smaller dt raises its top" if goals[index] > high else ""
        notes.append(f"target_cip={goals[index]:.4g} {reason}.")
    if notes:
        more = f" {len(notes) - 3} more have not converged." if len(notes) > 3 else ""
        warnings.warn(" ".join(notes[:3]) + more, FitWarning, stacklevel=3)
