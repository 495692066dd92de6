"""The descent on log κ for a batch of reachable targets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from .branch import Branch
from .measure import Problem

MEASURED = ("kappa", "kappa_se", "cip", "cip_se", "performance", "performance_se")
REALIZATIONS = 16
MOST_LENGTHENING = 32
# The share of the tolerance that a run's standard error may take.
NOISE_SHARE = 0.3
# Misses, in log CIP, within which runs are lengthened, and within which the slope says where a move lands.
NEAR, CLOSE_BY = 0.3, 0.08
LONGEST_MOVE = 0.2


class Search:
    def __init__(
        self, problem: Problem, points: np.ndarray, goals: np.ndarray, branches: list[Branch], tolerance: float
    ) -> None:
        self.problem, self.points, self.goals, self.tolerance = problem, points, goals, tolerance
        own = [branches[point] for point in points]
        self.log_kappa, self.slope = np.array([b.guess(goal) for b, goal in zip(own, goals, strict=True)]).T
        self.bounds = np.log([branch.kappa[[0, -1]] for branch in own]).T
        self.steps = problem.steps(points, np.exp(self.log_kappa))
        self.lengthening = np.ones(len(goals), int)
        self.noise = np.zeros(len(goals))

    def descend(self, optimizer: Any, iterations: int) -> np.ndarray:
        """Returns the history of κ and of CIP, as [2][target][iteration]."""
        import optax

        optimizer = optax.sgd(1.0) if optimizer is None else optimizer
        state = optimizer.init(self.log_kappa.astype(np.float32))
        active = np.ones(len(self.goals), bool)
        history: list[np.ndarray] = []
        low, high = self.bounds
        last_place = last_miss = np.full(len(active), np.nan)
        while active.any() and len(history) < iterations:
            place, with_slope = self.log_kappa, self.lengthening <= 2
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
        return np.stack(history, axis=2)

    def verify(self) -> dict[str, np.ndarray]:
        """The results, measured on noise that the descent has not seen."""
        found = {name: np.zeros(len(self.goals)) for name in MEASURED}
        for group, data in self._measure(np.arange(len(self.goals)), 2, []):
            resolved = (data["status"] == "under_resolved").mean("realization") < 0.5
            for name in ("cip", "performance"):
                found[name][group], found[f"{name}_se"][group] = _pooled(data[name].where(resolved))
        kappa = np.exp(self.log_kappa)
        return found | {"kappa": kappa, "kappa_se": kappa * self.noise / -self.slope}

    def _measure(
        self, members: np.ndarray, stream: int, derivatives: list[str]
    ) -> Iterator[tuple[np.ndarray, xr.Dataset]]:
        """Members that need runs of one length go together."""
        kinds = np.stack([self.steps, self.lengthening], axis=1)[members]
        for steps, factor in np.unique(kinds, axis=0).tolist():
            group = members[(kinds == (steps, factor)).all(axis=1)]
            # A long run only refines the value, so it carries no tangent and needs a smaller share of burn-in.
            more: dict[str, Any] = {"burn_in": steps * factor // 4} if factor > 2 else {"derivatives": derivatives}
            pairs = self.points[group], np.exp(self.log_kappa[group])
            yield group, self.problem.run(*pairs, steps * factor, stream, realizations=REALIZATIONS, **more)

    def _observe(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' CIP, and whose runs were too short. Updates their slopes, errors and run lengths."""
        cips, before = np.full(len(self.goals), np.nan), self.lengthening.copy()
        for group, data in self._measure(members, 1, ["kappa"]):
            cips[group], error = _pooled(data["cip"])
            self.noise[group] = error / cips[group]
            if "dcip_dkappa" in data:
                slope = _pooled(data["dcip_dkappa"])[0] * np.exp(self.log_kappa[group]) / cips[group]
                self.slope[group] = np.where(slope < 0, slope, self.slope[group])
            # A transient shows as a change between the last two quarters of the run.
            change, change_error = _pooled(data["series_cip"].isel(step=-1) - data["series_cip"].isel(step=-2))
            unsettled = np.abs(change) > np.maximum(3 * change_error, self.tolerance / 2 * cips[group])
            excess = np.fmax((self.noise[group] / (NOISE_SHARE * self.tolerance)) ** 2, 1 + unsettled)
            near = np.abs(np.log(cips[group] / self.goals[group])) < NEAR
            longer = np.minimum(before[group] * 2 ** np.ceil(np.log2(excess)), MOST_LENGTHENING)
            self.lengthening[group] = np.where(near, longer, before[group])
        return cips, self.lengthening > before


def _pooled(array: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    values = array.transpose("realization", "point").values
    return values.mean(axis=0), values.std(axis=0, ddof=1) / np.sqrt(len(values))
