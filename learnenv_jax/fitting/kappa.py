"""`fit_kappa`: the degradation rate at which a circuit spends a given control input power."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, DTypeLike

from ..checks import bounded, brief, positive, warn, whole
from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import FitWarning, InputError, StatusWarning
from ..progress import progress_bar
from ..results.dataset import with_attributes, with_models
from ..results.status import STATUS_WORDS, Status, advice
from ..run.checkpoint import open_checkpoint
from ..run.devices import DeviceChoice
from ..run.request import Request
from ..run.resources import Resources
from ..run.warning import variable_name
from .branch import Branch, survey
from .cip_curve import CipCurve
from .search import FLAGS, MEASURED, Search
from .tools import Optimizer, check_optimizer

# The theory is poor at the ends of its range, so a target must lie within them by this factor.
MARGIN = 1.5
MAX_NAMED = 3
# The fit's own sweeps choose these, so the request's say nothing of them.
NOT_ATTRIBUTES = ("steps", "burn_in", "noise")


def fit_kappa(
    circuit: Circuit,
    environment: Environment,
    target_cip: ArrayLike,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    zipped: bool | Sequence[str] = False,
    optimizer: Optimizer | None = None,
    tolerance: float = 0.02,
    iterations: int = 60,
    seed: int = 0,
    start: str | None = None,
    dt: float | None = None,
    dtype: DTypeLike = "float32",
    engine: str = "auto",
    device: DeviceChoice | None = None,
    threads: int | None = None,
    checkpoint: str | os.PathLike | None = None,
    checkpoint_every: float = 10.0,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fit κ so that the stationary CIP meets each target, at each point of a grid, in one batch.

    A survey finds the reachable range and a first guess, so the circuit's own κ does not matter. Then
    `optimizer` moves log κ along the gradient of ½(log CIP/target)² divided by its curvature. Runs lengthen until
    they are stationary and precise enough.

    Args:
        circuit: one that has a parameter `kappa`.
        environment: the demand that it tracks.
        target_cip: one positive number, or a list of them, which adds the dimension "target_cip".
        over: for any other parameters, a list of values. Each becomes a dimension.
        zipped: True, or some names in `over`, whose values are paired along one dimension, "point".
        optimizer: any optax optimizer. The default, `optax.sgd(1.0)`, is Newton's method.
        tolerance: the share of its target by which a CIP may miss.
        iterations: the most steps to take for each target.
        seed: a whole number that sets the noise.
        start: "settled" surveys with the mean-field theory and starts runs from settled states. "usual" leans on
            no theory, and is slower. By default it is "settled" wherever the models allow.
        dt: the time step. By default the environment's.
        dtype: "float32" or "float64".
        engine: "kernel", "scan" or "auto", as in `sweep`.
        device: where to run, as in `sweep`.
        threads: the most CPU threads to use. By default one a core.
        checkpoint: a file that keeps the fit's finished runs, so that the same call need not repeat them.
        checkpoint_every: the least number of seconds between saves.
        progress: show a bar. By default it shows in a terminal or a notebook.

    Returns:
        A Dataset over the grid and the targets, with `kappa` and `kappa_se`; `cip`, `performance` and their errors,
        measured on fresh noise; `converged`, true where that CIP is within `tolerance` of the target; `reachable`;
        `lowest_cip` and `highest_cip`, which are the theory's unless `range_simulated`; and `history_kappa` and
        `history_cip`. `run_status` is "ok" where the errors hold, and else a sweep's status, with its
        `slow_variable`. An unreachable target has NaN for κ.

    Examples:
        >>> circuit = le.LearningCircuit(le.ring(5), tau=0.3)
        >>> found = le.fit_kappa(circuit, le.OrnsteinUhlenbeck(gamma=0.05), target_cip=2)
        >>> bool(found.converged), round(float(found.cip), 1)
        (True, 2.0)
    """
    # These two mean something else here than in a sweep.
    arguments = locals() | {"tolerance": None, "start": None}
    import optax

    targets = bounded("target_cip", target_cip, above=0)
    if targets.ndim > 1 or not targets.size:
        raise InputError(f"target_cip={brief(targets)} cannot be fitted: give one number or a list of them.")
    tolerance, iterations = positive("tolerance", tolerance), whole("iterations", iterations)
    optimizer = check_optimizer(optax.sgd(1.0) if optimizer is None else optimizer)
    resources = Resources.from_call(arguments)
    request = Request.from_call("fit_kappa", arguments)
    curve = CipCurve(request, resources, start)

    fit = KappaFit(curve, targets, tolerance, optimizer, iterations)
    with open_checkpoint(request, resources, fitted_by="fit_kappa") as file:
        curve.resume_from(file)
        try:
            with progress_bar(None, " runs", resources.progress) as curve.bar:
                fit.run()
        finally:
            curve.save()
    fit.warn_of_misses()
    fit.warn_of_errors()
    attributes = {name: value for name, value in request.attributes().items() if name not in NOT_ATTRIBUTES}
    data = with_models(fit.as_dataset(), request.axes)
    return with_attributes(data, attributes | {"tolerance": tolerance, "start": curve.start})


class KappaFit:
    """A member is a grid point with one target. Every array has one entry a member, with the target fastest."""

    def __init__(self, curve: CipCurve, targets: np.ndarray, tolerance: float, optimizer: Any, iterations: int) -> None:
        self.curve, self.target_axis = curve, targets
        self.tolerance, self.optimizer, self.iterations = tolerance, optimizer, iterations
        self.points = np.repeat(np.arange(curve.grid.size), targets.size)
        self.targets = np.tile(targets, curve.grid.size)
        count = len(self.targets)
        self.results = {name: np.full(count, np.nan) for name in (*MEASURED, *FLAGS, "lowest_cip", "highest_cip")}
        self.histories = [np.zeros((2, 0))] * count
        self.reachable = np.zeros(count, bool)
        self.range_simulated = np.zeros(count, bool)

    @property
    def relative_misses(self) -> np.ndarray:
        return np.abs(self.results["cip"] / self.targets - 1)

    @property
    def converged(self) -> np.ndarray:
        return self.relative_misses <= self.tolerance

    def run(self) -> None:
        if self.curve.start == "settled":
            branches = survey(self.curve.predicted_cip, np.unique(self.points), np.unique(self.targets).tolist())
            self._attempt(np.ones(len(self.targets), bool), branches, predicted=True)

        # Only a simulation may call a target unreachable. It also takes over where the theory has misled.
        self.reachable = self.relative_misses <= self.tolerance + 3 * self.results["cip_se"] / self.targets
        left = ~self.reachable
        for name in (*MEASURED, *FLAGS):
            self.results[name][left] = np.nan
        if left.any():
            branches = survey(self.curve.surveyed_cip, np.unique(self.points[left]))
            self.reachable |= self._attempt(left, branches, predicted=False)
            self.range_simulated = np.isin(self.points, self.points[left])

    def as_dataset(self) -> xr.Dataset:
        sizes = dict(self.curve.grid.sizes)
        if self.target_axis.ndim:
            sizes["target_cip"] = len(self.target_axis)
        by_member = self.results | {
            "run_status": STATUS_WORDS[self._status_codes()],
            "slow_variable": np.nan_to_num(self.results["slow_variable"], nan=-1).astype(np.int32),
            "converged": self.converged,
            "reachable": self.reachable,
            "range_simulated": self.range_simulated,
        }
        data = xr.Dataset()
        shape = tuple(sizes.values())
        for name, rows in by_member.items():
            data[name] = list(sizes), rows.reshape(shape)

        longest = max(history.shape[1] for history in self.histories)
        padded = np.full((len(self.targets), 2, longest), np.nan)
        for member, history in enumerate(self.histories):
            padded[member, :, : history.shape[1]] = history
        data["history_kappa"] = [*sizes, "iteration"], padded[:, 0].reshape(*shape, longest)
        data["history_cip"] = [*sizes, "iteration"], padded[:, 1].reshape(*shape, longest)
        return data.assign_coords(target_cip=self.target_axis, iteration=np.arange(longest))

    def warn_of_misses(self) -> None:
        notes = [self._why_missed(member) for member in np.flatnonzero(~self.converged).tolist()]
        if len(notes) > MAX_NAMED:
            notes[MAX_NAMED:] = [f"{len(notes) - MAX_NAMED} more have not converged."]
        if notes:
            warn(" ".join(notes), FitWarning)

    def warn_of_errors(self) -> None:
        flagged = np.flatnonzero(self._status_codes() != Status.OK)
        if not len(flagged):
            return
        status = Status(self._status_codes()[flagged[0]])
        name = variable_name(self.curve.job, status, int(self.results["slow_variable"][flagged[0]]))
        remedy = advice(status, name, on_a_record=self.curve.plays_a_record)
        if status == Status.DRIFTING and not self.curve.plays_a_record:
            remedy = f"{name} is not yet stationary; measure the fitted kappa again by a sweep with a tolerance"
        warn(f"The errors of {len(flagged)} fitted value(s) may be too small: {remedy}.", StatusWarning)

    def _status_codes(self) -> np.ndarray:
        return np.nan_to_num(self.results["run_status"], nan=Status.OK).astype(int)

    def _attempt(self, members: np.ndarray, branches: dict[int, Branch], *, predicted: bool) -> np.ndarray:
        """Fit those of `members` whose targets lie on their branches, and say which they were."""
        lowest, highest = self.results["lowest_cip"], self.results["highest_cip"]
        for point, branch in branches.items():
            lowest[self.points == point], highest[self.points == point] = branch.cip_range()
        margin = MARGIN if predicted else 1
        inside = members & (lowest * margin <= self.targets) & (self.targets <= highest / margin)
        if not inside.any():
            return inside

        own_branches = [branches[point] for point in self.points[inside]]
        search = Search(self.curve, self.points[inside], self.targets[inside], own_branches, self.tolerance, predicted)
        histories = search.descend(self.optimizer, self.iterations)
        for member, history in zip(np.flatnonzero(inside), histories, strict=True):
            self.histories[member] = np.hstack([self.histories[member], history])
        for name, values in search.verify().items():
            self.results[name][inside] = values
        return inside

    def _why_missed(self, member: int) -> str:
        target, grid = self.targets[member], self.curve.grid
        lowest, highest = self.results["lowest_cip"][member], self.results["highest_cip"][member]
        if self.reachable[member]:
            cip = self.results["cip"][member]
            reason = f"was missed (CIP {cip:.4g}): raise iterations, or tolerance from {self.tolerance:g}"
        elif np.isnan(lowest):
            reason = "cannot be reached: no resolved range of kappa lowers the CIP in this environment"
        else:
            reason = f"cannot be reached: the reachable range is {lowest:.3g} to {highest:.3g}"
            if target > highest:
                reason += ", and a smaller dt raises its top"
        where = f" at {grid.name_of(self.points[member])}" if grid.columns else ""
        return f"target_cip={target:.4g}{where} {reason}."
