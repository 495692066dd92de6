"""One circuit's part of a match: a survey, a search for each target that it reaches, and what came of it."""

from typing import Any

import numpy as np
import xarray as xr

from ..execution.warning import variable_name
from ..results.status import STATUS_WORDS, Status, advice
from .branch import Branch, between_turns, nearest_holding, survey, while_learning
from .response import Response
from .search import Search

# The theory is poor at the ends of its range, so a target's level must lie within them by this much.
MARGINS = {"cip": np.log(1.5), "performance": np.log(1.02)}


class Matching:
    """A member is a grid point with one target. Every array has one row a member, with the target fastest."""

    def __init__(self, response: Response, tolerance: float, optimizer: Any, iterations: int) -> None:
        self.response, self.moved, self.aim = response, response.moved, response.aim
        self.tolerance, self.optimizer, self.iterations = tolerance, optimizer, iterations
        self.points, self.targets = np.arange(response.grid.size), self.aim.targets
        if not self.aim.is_by_point:
            self.points, self.targets = self.points.repeat(self.targets.size), np.tile(self.targets, len(self.points))
        count = len(self.targets)
        self.shapes = {self.moved.name: (), "cip": (), "performance": ()} | response.job.dynamics.observable_shapes()
        self.results = {name: np.full(count, np.nan) for name in ("run_status", "slow_variable", "slope", "noise")}
        for name, shape in self.shapes.items():
            self.results |= {own: np.full((count, *shape), np.nan) for own in (name, f"{name}_se")}
        self.ranges = np.full((count, 2), np.nan)
        self.histories = [np.zeros((2, 0))] * count
        self.reachable = np.zeros(count, bool)
        self.range_simulated = np.zeros(count, bool)

    @property
    def relative_misses(self) -> np.ndarray:
        return np.abs(self.results[self.aim.quantity] / self.targets - 1)

    @property
    def relative_errors(self) -> np.ndarray:
        return self.results[f"{self.aim.quantity}_se"] / np.abs(self.targets)

    @property
    def converged(self) -> np.ndarray:
        return self.relative_misses <= self.tolerance

    def run(self) -> None:
        cut, first_look = while_learning if self.moved.is_kappa else between_turns, self.moved.first_look()
        levels = np.unique(self.aim.level(self.targets)).tolist()
        if self.response.start == "settled" and self.aim.quantity in MARGINS:
            branches = survey(self.response.predicted_levels, cut, np.unique(self.points), first_look, levels)
            self._attempt(np.ones(len(self.targets), bool), branches, predicted=True)

        # Only a simulation may call a target unreachable. It also takes over where the theory has misled.
        self.reachable = self.relative_misses <= self.tolerance + 3 * self.relative_errors
        left = ~self.reachable
        for rows in self.results.values():
            rows[left] = np.nan
        if left.any():
            branches = survey(self.response.surveyed_levels, cut, np.unique(self.points[left]), first_look)
            self.reachable |= self._attempt(left, branches, predicted=False)
            self.range_simulated = np.isin(self.points, self.points[left])

    def as_dataset(self) -> xr.Dataset:
        quantity, sizes = self.aim.quantity, dict(self.response.grid.sizes)
        if self.aim.targets.ndim and not self.aim.is_by_point:
            sizes[f"target_{quantity}"] = len(self.aim.targets)
        data = xr.Dataset()

        def add(name: str, rows: np.ndarray, own_dims: list[str]) -> None:
            data[name] = [*sizes, *own_dims], rows.reshape((*sizes.values(), *rows.shape[1:]))

        for name, shape in self.shapes.items():
            for own in (name, f"{name}_se"):
                add(own, self.results[own], [f"{name}_axis{axis}" for axis in range(len(shape))])
        plain = {
            "run_status": STATUS_WORDS[self._status_codes()],
            "slow_variable": np.nan_to_num(self.results["slow_variable"], nan=-1).astype(np.int32),
            f"lowest_{quantity}": self.ranges[:, 0],
            f"highest_{quantity}": self.ranges[:, 1],
            "converged": self.converged,
            "reachable": self.reachable,
            "range_simulated": self.range_simulated,
        }
        for name, rows in plain.items():
            add(name, rows, [])

        longest = max(history.shape[1] for history in self.histories)
        padded = np.full((len(self.targets), 2, longest), np.nan)
        for member, history in enumerate(self.histories):
            padded[member, :, : history.shape[1]] = history
        add(f"history_{self.moved.name}", padded[:, 0], ["iteration"])
        add(f"history_{quantity}", padded[:, 1], ["iteration"])
        targets: Any = self.aim.targets
        if self.aim.is_by_point:
            targets = list(sizes), targets.reshape(*sizes.values())
        return data.assign_coords({f"target_{quantity}": targets, "iteration": np.arange(longest)})

    def misses(self) -> list[str]:
        """A sentence on each target that was not met."""
        return [self._why_missed(member) for member in np.flatnonzero(~self.converged).tolist()]

    def doubts(self) -> list[str]:
        """What to do about each result whose errors may not hold."""
        remedies = []
        for member in np.flatnonzero(self._status_codes() != Status.OK):
            status = Status(self._status_codes()[member])
            name = variable_name(self.response.job, status, int(self.results["slow_variable"][member]))
            remedy = advice(status, name, on_a_record=self.response.plays_a_record, solver=self.response.job.solver)
            if status == Status.DRIFTING and not self.response.plays_a_record:
                remedy = (
                    f"{name} is not yet stationary; "
                    f"measure the fitted {self.moved.name} again by a sweep with a tolerance"
                )
            remedies.append(remedy)
        return remedies

    def _status_codes(self) -> np.ndarray:
        return np.nan_to_num(self.results["run_status"], nan=Status.OK).astype(int)

    def _attempt(self, members: np.ndarray, branches: dict[int, list[Branch]], *, predicted: bool) -> np.ndarray:
        """Fit those of `members` whose targets lie on a branch, and say which they were."""
        for point, of_point in branches.items():
            values = self.aim.value(np.concatenate([[], *(branch.level for branch in of_point)]))
            self.ranges[self.points == point] = (values.min(), values.max()) if of_point else np.nan
        margin, levels = MARGINS[self.aim.quantity] if predicted else 0, self.aim.level(self.targets)
        chosen = {}
        for member in np.flatnonzero(members).tolist():
            if branch := nearest_holding(branches[self.points[member]], levels[member], self.moved.home, margin):
                chosen[member] = branch
        inside = np.isin(np.arange(len(members)), list(chosen))
        if not chosen:
            return inside

        search = Search(
            self.response, self.points[inside], levels[inside], [*chosen.values()], self.tolerance, predicted
        )
        for member, history in zip(chosen, search.descend(self.optimizer, self.iterations), strict=True):
            self.histories[member] = np.hstack([self.histories[member], history])
        for name, values in search.verify().items():
            self.results[name][inside] = values
        return inside

    def _why_missed(self, member: int) -> str:
        quantity, target, grid = self.aim.quantity, self.targets[member], self.response.grid
        lowest, highest = self.ranges[member]
        if self.reachable[member]:
            reason = f"was missed ({quantity} {self.results[quantity][member]:.4g}): {self._remedy(member)}"
        elif np.isnan(lowest):
            verb = "lowers the CIP" if self.moved.is_kappa else f"changes the {quantity}"
            reason = f"cannot be reached: no resolved range of {self.moved.name} {verb} in this environment"
        else:
            reason = f"cannot be reached: the reachable range is {lowest:.3g} to {highest:.3g}"
            if target > highest and quantity == "cip":
                reason += ", and a smaller dt raises its top"
        if not self.reachable[member] and "dt" not in reason and self.points[member] in self.response.unresolved:
            reason += f". At other values of {self.moved.name} the step is too long for the circuit, so lower dt"
        where = f" at {grid.name_of(self.points[member])}" if grid.columns else ""
        label = self.response.job.label
        return f"target_{quantity}={target:.4g}{where}{f' for {label!r}' if label else ''} {reason}."

    def _remedy(self, member: int) -> str:
        miss = self.relative_misses[member]
        error = max(self.relative_errors[member], self.results["noise"][member])  # The check's, or the search's.
        if np.isnan(miss):
            return "the step is too long for the circuit there, so lower dt"
        if np.isfinite(self.histories[member][0]).sum() >= self.iterations:
            return f"raise iterations from {self.iterations}"
        if miss < self.tolerance + 3 * error:
            return f"its noise is {error:.1%} in the longest runs, so raise tolerance to {miss + 2 * error:.2g}"
        return f"it may jump past the target as {self.moved.name} moves, so raise tolerance to {1.2 * miss:.2g}"
