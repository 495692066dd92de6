"""`fit_kappa`: the degradation rate at which a circuit spends a given control input power."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..checks import bounded, brief, positive, whole
from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import FitWarning, InputError, StatusWarning
from ..grid import Grid
from ..progress import progress_bar
from ..results.status import Status, advice
from ..run.dataset import STATUS_WORDS, describe_run
from ..run.status import variable_name
from .branch import Branch, survey
from .measure import Problem
from .search import FLAGS, MEASURED, Search

# The theory is poor at the ends of its range, so a target must lie within them by this factor.
MARGIN = 1.5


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
    start: str | None = None,
    dt: Any = None,
    dtype: Any = "float32",
    engine: str = "auto",
    device: Any = None,
    threads: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit κ so that the stationary CIP meets each target, at each point of the grid `over`, in one batch.

    A survey finds the reachable range and a first guess, so the circuit's own κ does not matter. Then
    `optimizer` moves log κ along the gradient of ½(log CIP/target)² divided by its curvature. The default,
    `optax.sgd(1.0)`, is thus Newton's method. Runs lengthen until they are stationary and precise enough.

    Args:
        start: "settled" surveys with the mean-field theory and starts runs from settled states. "usual" leans on
            no theory, and is slower. By default it is "settled" wherever the models allow.

    Returns:
        A Dataset with `kappa` and `kappa_se`; `cip`, `performance` and their errors, measured on fresh noise;
        `converged`, true where that CIP is within `tolerance` of the target; `reachable`; `lowest_cip` and
        `highest_cip`, which are the theory's unless `range_simulated`; and `history_kappa` and `history_cip`.
        `run_status` is "ok" where those errors hold, and else a sweep's status, with its `slow_variable`.
        An unreachable target has NaN for κ.
    """
    targets = bounded("target_cip", target_cip, above=0)
    if targets.ndim > 1 or not targets.size:
        raise InputError(f"target_cip={brief(targets)} cannot be fitted: give one number or a list of them.")
    tolerance, iterations = positive("tolerance", tolerance), whole("iterations", iterations)
    options = {"dt": dt, "dtype": dtype, "engine": engine, "device": device, "threads": threads}
    problem = Problem(circuit, environment, Grid(over, False), seed, start, options)
    points, goals = (array.ravel() for array in np.meshgrid(np.arange(problem.grid.size), targets, indexing="ij"))
    found = {name: np.full(len(goals), np.nan) for name in (*MEASURED, *FLAGS, "lowest_cip", "highest_cip")}
    trails = [np.zeros((2, 0))] * len(goals)

    def attempt(members: np.ndarray, branches: dict[int, Branch], *, predicted: bool) -> np.ndarray:
        """Fit those of `members` whose goals lie on their branches, and say which they were."""
        for point, branch in branches.items():
            found["lowest_cip"][points == point], found["highest_cip"][points == point] = branch.cip_range()
        margin = MARGIN if predicted else 1
        inside = members & (found["lowest_cip"] * margin <= goals) & (goals <= found["highest_cip"] / margin)
        if inside.any():
            own = [branches[point] for point in points[inside]]
            search = Search(problem, points[inside], goals[inside], own, tolerance, predicted)
            for member, trail in zip(np.flatnonzero(inside), search.descend(optimizer, iterations), strict=True):
                trails[member] = np.hstack([trails[member], trail])
            for name, values in search.verify().items():
                found[name][inside] = values
        return inside

    with progress_bar(None, " runs", progress) as bar:
        problem.bar, everyone = bar, np.ones(len(goals), bool)
        if problem.start == "settled":
            attempt(
                everyone, survey(problem.predicted_cip, np.unique(points), np.ravel(targets).tolist()), predicted=True
            )
        # Only a simulation may call a target unreachable. It also takes over where the theory has misled.
        left = ~(np.abs(found["cip"] / goals - 1) <= tolerance + 3 * found["cip_se"] / goals)
        reachable = ~left
        for name in (*MEASURED, *FLAGS):
            found[name][left] = np.nan
        if left.any():
            reachable |= attempt(left, survey(problem.surveyed_cip, np.unique(points[left])), predicted=False)
    longest = max(trail.shape[1] for trail in trails)
    history = np.stack([np.pad(t, [(0, 0), (0, longest - t.shape[1])], constant_values=np.nan) for t in trails], 1)
    found |= {"converged": np.abs(found["cip"] / goals - 1) <= tolerance, "reachable": reachable}
    found |= {"range_simulated": np.isin(points, points[left]), "history_kappa": history[0], "history_cip": history[1]}
    found["slow_variable"] = np.nan_to_num(found["slow_variable"], nan=-1).astype(np.int32)
    found["run_status"] = STATUS_WORDS[np.nan_to_num(found["run_status"]).astype(int)]
    _warn(problem.grid, points, goals, found, tolerance)
    _warn_of_errors(problem, found)
    sizes = problem.grid.sizes | ({"target_cip": len(targets)} if targets.ndim else {})
    variables = {
        name: ((*sizes, "iteration")[: len(sizes) + v.ndim - 1], v.reshape((*sizes.values(), *v.shape[1:])))
        for name, v in found.items()
    }
    result = xr.Dataset(variables, {"target_cip": targets, "iteration": np.arange(longest)})
    return describe_run(result, {"": problem.job}).assign_attrs(tolerance=tolerance, start=problem.start)


def _warn_of_errors(problem: Problem, found: dict[str, np.ndarray]) -> None:
    flagged = np.flatnonzero(found["run_status"] != "ok")
    if not len(flagged):
        return
    status, position = Status[found["run_status"][flagged[0]].upper()], int(found["slow_variable"][flagged[0]])
    name, on_record = variable_name(problem.job, status, position), problem.job.system.recording() is not None
    remedy = advice(status, name, repeated_record=on_record)
    if status == Status.DRIFTING and not on_record:
        remedy = f"{name} is not yet stationary; measure the fitted kappa again by a sweep with a tolerance"
    warnings.warn(
        f"The errors of {len(flagged)} fitted value(s) may be too small: {remedy}.", StatusWarning, stacklevel=3
    )


def _warn(grid: Grid, points: np.ndarray, goals: np.ndarray, found: dict[str, np.ndarray], tolerance: float) -> None:
    notes = []
    for index in np.flatnonzero(~found["converged"]):
        low, high = found["lowest_cip"][index], found["highest_cip"][index]
        if found["reachable"][index]:
            reason = f"was missed (CIP {found['cip'][index]:.4g}): raise iterations, or tolerance from {tolerance:g}"
        elif np.isnan(low):
            reason = "cannot be reached: no resolved range of kappa lowers the CIP in this environment"
        else:
            reason = f"cannot be reached: the reachable range is {low:.3g} to {high:.3g}"
            reason += ", and a smaller dt raises its top" if goals[index] > high else ""
        where = f" at {grid.name_of(points[index])}" if grid.columns else ""
        notes.append(f"target_cip={goals[index]:.4g}{where} {reason}.")
    if notes:
        more = f" {len(notes) - 3} more have not converged." if len(notes) > 3 else ""
        warnings.warn(" ".join(notes[:3]) + more, FitWarning, stacklevel=3)
