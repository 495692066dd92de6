"""The descent on log κ for a batch of reachable targets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..results.status import Status
from ..statistics.chains import ensemble_drift
from .branch import Branch
from .measure import Problem

MEASURED = ("kappa", "kappa_se", "cip", "cip_se", "performance", "performance_se")
FLAGS = ("run_status", "slow_variable")
REALIZATIONS = 16
# Student's t for 14 degrees of freedom over the normal's, at 95%.
WIDENING = 2.145 / 1.96
MAX_LENGTHENING = 32
# The share of the tolerance that a run's standard error may take.
NOISE_SHARE = 0.3
# Misses, in log CIP, within which runs are lengthened, and within which the slope says where a move lands.
NEAR, CLOSE_BY = 0.3, 0.08
LONGEST_MOVE = 0.2


class Search:
    """Each member is a grid point, a goal and a branch. If those are `predicted`, their slopes replace derivatives."""

    def __init__(
        self,
        problem: Problem,
        points: np.ndarray,
        goals: np.ndarray,
        branches: list[Branch],
        tolerance: float,
        predicted: bool,
    ) -> None:
        self.problem, self.points, self.goals, self.tolerance = problem, points, goals, tolerance
        self.predicted, self.settled = predicted, problem.start == "settled"
        self.log_kappa, self.slope = np.array([b.guess(goal) for b, goal in zip(branches, goals, strict=True)]).T
        self.bounds = np.log([branch.kappa[[0, -1]] for branch in branches]).T
        self.steps = problem.steps(points, np.exp(self.log_kappa), problem.start)
        self.lengthening = np.ones(len(goals), int)
        self.noise = np.zeros(len(goals))
        self.plays_a_record = problem.job.system.recording() is not None

    def descend(self, optimizer: Any, iterations: int) -> np.ndarray:
        """Returns the history of κ and of CIP, as [member][2][iteration]."""
        import optax

        optimizer = optax.sgd(1.0) if optimizer is None else optimizer
        state = optimizer.init(self.log_kappa.astype(np.float32))
        active = np.ones(len(self.goals), bool)
        history: list[np.ndarray] = []
        low, high = self.bounds
        last_place = last_miss = np.full(len(active), np.nan)
        while active.any() and len(history) < iterations:
            place, with_slope = self.log_kappa, (self.lengthening <= 2) & (not self.predicted)
            cip, lengthened = self._observe(np.flatnonzero(active))
            history.append(np.where(active, [np.exp(place), cip], np.nan))
            miss = np.nan_to_num(np.log(cip / self.goals))
            with np.errstate(invalid="ignore", divide="ignore"):
                secant = (miss - last_miss) / (place - last_place)
            usable = active & ~with_slope & (secant < 0) & (np.abs(miss - last_miss) > self.tolerance)
            self.slope = np.where(usable, secant, self.slope)
            moves, state = optimizer.update((miss / self.slope).astype(np.float32), state, place.astype(np.float32))
            wanted = place + np.clip(np.asarray(moves), -LONGEST_MOVE, LONGEST_MOVE)
            # CIP has a kink where learning stops, so a move out of the known bracket is replaced by bisection.
            low = np.where(lengthened, self.bounds[0], np.where(miss > 0, place, low))
            high = np.where(lengthened, self.bounds[1], np.where(miss < 0, place, high))
            wanted = np.where((low <= wanted) & (wanted <= high), wanted, (low + high) / 2)
            self.log_kappa = np.where(active, wanted, place)
            last_place, last_miss = np.where(lengthened, np.nan, place), miss
            arrived = (np.abs(miss) < CLOSE_BY) & (np.abs(miss + self.slope * (wanted - place)) < self.tolerance / 8)
            active &= np.isfinite(cip) & (lengthened | ~(arrived | (high - low < 1e-4)))
        return np.stack(history, axis=2).swapaxes(0, 1)

    def verify(self) -> dict[str, np.ndarray]:
        """The results, measured on noise that the descent has not seen."""
        found = {name: np.zeros(len(self.goals)) for name in (*MEASURED, *FLAGS)}
        for group, data, luck in self._measure(np.arange(len(self.goals)), 2, []):
            resolved = _runs(data["status"] == "under_resolved").mean(axis=0) < 0.5
            for name in ("cip", "performance"):
                found[name][group], found[f"{name}_se"][group] = self._estimate(data, name, luck)
                found[name][group[~resolved]] = found[f"{name}_se"][group[~resolved]] = np.nan
            errors = {name: found[f"{name}_se"][group] / abs(found[name][group]) for name in ("cip", "performance")}
            found["run_status"][group], found["slow_variable"][group] = self._flags(data, errors)
        kappa = np.exp(self.log_kappa)
        noise = found["cip_se"] / found["cip"] if self.plays_a_record else WIDENING * self.noise
        return found | {"kappa": kappa, "kappa_se": kappa * noise / -self.slope}

    def _estimate(self, data: xr.Dataset, name: str, luck: Any) -> tuple[np.ndarray, np.ndarray]:
        """A quantity's mean over the runs, with an error of which ±1.96 is a 95% interval."""
        mean, error = pooled(data[name], luck)
        error = WIDENING * error
        if self.plays_a_record:  # All runs see one demand, whose own chance does not average out.
            error = np.maximum(error, np.sqrt(np.mean(_runs(data[f"{name}_se"]) ** 2, axis=0)))
        return mean, error

    def _flags(self, data: xr.Dataset, relative_errors: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The status of each member's runs together, and the variable that it is about."""
        quarters = data["series_activity"].transpose("step", "point", "realization", "regulator").values
        with np.errstate(all="ignore"):  # Diverged runs hold anything.
            drift = ensemble_drift(quarters[-3 if self.settled else -2], quarters[-1])
        biased = np.any([bias > relative_errors[name] for name, bias in drift.relative_biases().items()], axis=0)
        status, variable = np.where(biased, Status.DRIFTING, Status.OK), np.where(biased, drift.regulator, -1)
        # Many runs' scatter holds even if each is too short for an error of its own. A record gives no such scatter.
        for shared in [Status.DRIFTING] * self.plays_a_record + [Status.UNDER_RESOLVED, Status.ROUNDED]:
            applies = _runs(data["status"] == shared.name.lower()).mean(axis=0) >= 0.5
            status[applies], variable[applies] = shared, _runs(data["slow_variable"]).max(axis=0)[applies]
        return status, variable

    def _measure(
        self, members: np.ndarray, stream: int, derivatives: list[str]
    ) -> Iterator[tuple[np.ndarray, xr.Dataset, Any]]:
        """Members that need runs of one length go together. Yields them, their runs, and the `luck` of each run."""
        kinds = np.stack([self.steps, self.lengthening], axis=1)[members]
        for steps, factor in np.unique(kinds, axis=0).tolist():
            group = members[(kinds == (steps, factor)).all(axis=1)]
            points, kappa = self.points[group], np.exp(self.log_kappa[group])
            observe, expected = self.problem.control(points) if self.settled else ({}, None)
            # A long run only refines the value, so it carries no tangent and needs a smaller share of burn-in.
            data = self.problem.run(
                points,
                kappa,
                steps * factor,
                1 if self.settled or factor > 2 else 2,
                stream,
                realizations=REALIZATIONS,
                start=self.problem.start,
                observe=observe,
                derivatives=[] if self.predicted or factor > 2 else derivatives,
            )
            yield group, data, _runs(data[next(iter(observe))]) - expected if observe else 0

    def _observe(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' CIP, and whose runs were too short. Updates their slopes, errors and run lengths."""
        cips, before = np.full(len(self.goals), np.nan), self.lengthening.copy()
        for group, data, luck in self._measure(members, 1, ["kappa"]):
            cips[group], error = pooled(data["cip"], luck)
            self.noise[group] = error / cips[group]
            if "dcip_dkappa" in data:
                slope = pooled(data["dcip_dkappa"])[0] * np.exp(self.log_kappa[group]) / cips[group]
                self.slope[group] = np.where(slope < 0, slope, self.slope[group])
            # A transient shows as a change from an earlier quarter of the run to the last.
            quarters = data["series_cip"]
            change, change_error = pooled(quarters.isel(step=-1) - quarters.isel(step=-3 if self.settled else -2))
            unsettled = np.abs(change) > np.maximum(3 * change_error, self.tolerance / 2 * cips[group])
            excess = np.fmax((self.noise[group] / (NOISE_SHARE * self.tolerance)) ** 2, 1 + unsettled)
            near = np.abs(np.log(cips[group] / self.goals[group])) < NEAR
            longer = np.minimum(before[group] * 2 ** np.ceil(np.log2(excess)), MAX_LENGTHENING)
            self.lengthening[group] = np.where(near, longer, before[group])
        return cips, self.lengthening > before


def pooled(array: xr.DataArray, luck: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the realizations, and its standard error.

    `luck` is a control variate: by how much more than expected each run's demand happened to vary. Near the
    learning threshold that explains most of CIP's scatter, so a line through the runs is read at a luck of zero.
    """
    values = _runs(array)
    count, luck = len(values), np.nan_to_num(np.broadcast_to(luck, values.shape))
    x, y = luck - luck.mean(axis=0), values - values.mean(axis=0)
    varies = (x != 0).any(axis=0)
    spread = np.where(varies, np.sum(x**2, axis=0), np.inf)
    slope = np.sum(x * y, axis=0) / spread
    scatter = np.sum((y - slope * x) ** 2, axis=0) / (count - 1 - varies)
    error = np.sqrt(scatter * (1 / count + luck.mean(axis=0) ** 2 / spread))
    return values.mean(axis=0) - slope * luck.mean(axis=0), error


def _runs(array: xr.DataArray) -> np.ndarray:
    return array.transpose("realization", "point").values
