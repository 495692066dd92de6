"""The search for the positions at which a batch of reachable targets are met."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..results.status import Status
from ..statistics.chains import ensemble_drift
from .branch import Branch
from .response import Response, Runs
from .roots import RootFinder

# By the number of runs, Student's t over the normal's, at 95%.
WIDENING = {8: 2.365 / 1.96, 16: 2.145 / 1.96}
MAX_LENGTHENING = 32
# Runs that are lengthened further than this only refine the value. They carry no tangent, and less burn-in.
MAX_LENGTHENING_WITH_SLOPE = 2
# The share of the tolerance that a run's standard error may take.
NOISE_SHARE = 0.3
# Misses of the level within which runs are lengthened, and within which the slope says where a move lands.
NEAR, CLOSE_BY = 0.3, 0.08
LONGEST_MOVE = 0.2
# A smaller relative scatter is only that of rounding a mean.
NO_NOISE = 1e-7
# The streams of noise, after the survey's.
DESCENT, CHECK = 1, 2


class Search:
    """Each member is a grid point, the level of a target and a branch. Every array has one entry a member.

    Args:
        predicted: whether the branches are the theory's, whose slopes then replace derivatives.

    Attributes:
        slope: that of the level in the position. It keeps the sign that it has on the branch.
        has_own_slope: whether the latest runs gave it.
        lengthening: the factor by which a member's runs have been made longer.
        noise: the relative error of its latest value.
    """

    def __init__(
        self,
        response: Response,
        points: np.ndarray,
        targets: np.ndarray,
        branches: list[Branch],
        tolerance: float,
        predicted: bool,
    ) -> None:
        self.response, self.moved, self.aim = response, response.moved, response.aim
        self.points, self.targets, self.tolerance, self.predicted = points, targets, tolerance, predicted
        guesses = [branch.guess(target) for branch, target in zip(branches, targets, strict=True)]
        self.position, self.slope = np.transpose(guesses)
        self.has_own_slope = np.zeros(len(targets), bool)
        self.limits = tuple(np.transpose([branch.position[[0, -1]] for branch in branches]))
        self.steps = response.steps(points, self.position, response.start)
        self.lengthening = np.ones(len(targets), int)
        self.noise, self.widening = np.zeros(len(targets)), WIDENING[response.realizations]
        # A transient shows as a change from this quarter of a run to its last.
        self.early_quarter = -3 if response.start == "settled" else -2

    def descend(self, optimizer: Any, iterations: int) -> np.ndarray:
        """Returns the history of the parameter and of the quantity, as [member][2][iteration]."""
        roots = RootFinder(self.position, LONGEST_MOVE, self.limits, optimizer)
        active = np.ones(len(self.targets), bool)
        history: list[np.ndarray] = []
        last_position = last_miss = np.full(len(active), np.nan)
        while active.any() and len(history) < iterations:
            position = self.position
            values, lengthened = self._observe(np.flatnonzero(active))
            history.append(np.where(active, [self.moved.value(position), values], np.nan))
            miss = np.nan_to_num(self.aim.level(values) - self.targets)

            with np.errstate(invalid="ignore", divide="ignore"):
                secant = (miss - last_miss) / (position - last_position)
            secant_is_clear = (secant * self.slope > 0) & (np.abs(miss - last_miss) > self.tolerance)
            self.slope = np.where(active & ~self.has_own_slope & secant_is_clear, secant, self.slope)
            roots.move(miss, self.slope, afresh=lengthened)
            self.position = np.where(active, roots.position, position)
            last_position, last_miss = np.where(lengthened, np.nan, position), miss

            expected_miss = miss + self.slope * (self.position - position)
            arrived = (np.abs(miss) < CLOSE_BY) & (np.abs(expected_miss) < self.tolerance / 8)
            finished = (arrived | (roots.high - roots.low < 1e-4)) & ~lengthened
            active &= np.isfinite(values) & ~finished
        return np.stack(history, axis=2).swapaxes(0, 1)

    def verify(self) -> dict[str, np.ndarray]:
        """The results, measured on noise that the descent has not seen."""
        results: dict[str, np.ndarray] = {}
        for group, runs in self._measure(np.arange(len(self.targets)), CHECK):
            found = {}
            for name in self.response.measured:
                found[name], found[f"{name}_se"] = self._estimate(runs, name)
            found["run_status"], found["slow_variable"] = self._flags(runs, found)
            for name, rows in found.items():
                results.setdefault(name, np.zeros((len(self.targets), *rows.shape[1:])))[group] = rows

        name, quantity = self.moved.name, self.aim.quantity
        own_noise = results[f"{quantity}_se"] / results[quantity]
        if self.response.plays_a_record:
            noise = own_noise
        else:  # Without noise, what is left of the miss is all the error that there is.
            miss = self.aim.level(results[quantity]) - self.targets
            noise = np.where(self.noise < NO_NOISE, np.hypot(own_noise, miss), self.widening * self.noise)
        error = np.abs(self.moved.slope(self.position) * noise / self.slope)
        return results | {
            name: self.moved.value(self.position),
            f"{name}_se": error,
            "slope": self.slope,
            "noise": self.noise,
        }

    def _estimate(self, runs: Runs, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A quantity's mean over the runs, with an error of which ±1.96 is a 95% interval."""
        mean, error = _best_estimate(runs, name)
        error = self.widening * error
        # If all runs see one demand, or have no noise at all, their scatter says nothing of their errors.
        are_alike = self.response.plays_a_record | (np.ptp(runs[name], axis=0) == 0)
        error = np.where(are_alike, np.maximum(error, np.sqrt(np.mean(runs[f"{name}_se"] ** 2, axis=0))), error)
        unresolved = _is_usual(runs, Status.UNDER_RESOLVED)
        mean[unresolved] = error[unresolved] = np.nan
        return mean, error

    def _flags(self, runs: Runs, found: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The status of each member's runs together, and the variable that it is about."""
        errors = {name: found[f"{name}_se"] for name in ("performance", "cip")}
        if self.response.is_controlled:  # They take out most of a drift, which is judged beside the plain error.
            errors = {name: np.maximum(errors[name], self.widening * pooled(runs[name])[1]) for name in errors}
        by_quarter = runs["quarter_activity"].transpose(2, 1, 0, 3)
        with np.errstate(all="ignore"):  # Diverged runs hold anything.
            drift = ensemble_drift(by_quarter[self.early_quarter], by_quarter[-1])
            biases = [bias * np.abs(found[name]) > errors[name] for name, bias in drift.relative_biases().items()]
        biased = np.any(biases, axis=0)
        status, variable = np.where(biased, Status.DRIFTING, Status.OK), np.where(biased, drift.regulator, -1)

        # Many runs' scatter holds even if each is too short for an error of its own. A record gives no such scatter.
        inherited = [Status.DRIFTING] if self.response.plays_a_record else []
        for own_status in (*inherited, Status.UNDER_RESOLVED, Status.LOW_COUNTS, Status.ROUNDED):
            applies = _is_usual(runs, own_status)
            status[applies], variable[applies] = own_status, runs["slow_variable"].max(axis=0)[applies]
        return status, variable

    def _measure(self, members: np.ndarray, stream: int) -> Iterator[tuple[np.ndarray, Runs]]:
        """Members that need runs of one length go together. Yields each such group with its runs."""
        lengths = np.stack([self.steps, self.lengthening], axis=1)[members]
        if self.response.plays_a_record:
            lengths[:] = lengths[0, 0], 1
        for steps, lengthening in np.unique(lengths, axis=0).tolist():
            group = members[(lengths == (steps, lengthening)).all(axis=1)]
            only_refines = lengthening > MAX_LENGTHENING_WITH_SLOPE
            runs = self.response.run(
                self.points[group],
                self.position[group],
                steps * lengthening,
                quarters_skipped=1 if self.response.start == "settled" or only_refines else 2,
                stream=stream,
                realizations=self.response.realizations,
                start=self.response.start,
                with_slope=stream == DESCENT and not (self.predicted or only_refines),
            )
            yield group, runs

    def _observe(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' values, and whose runs were too short. Updates their slopes, errors and run lengths."""
        values, old_lengthening = np.full(len(self.targets), np.nan), self.lengthening.copy()
        for group, runs in self._measure(members, DESCENT):
            value, error = _best_estimate(runs, self.aim.quantity)
            # An event that never came has no level. Its smallest share stands in, to say which way to go.
            value = self.aim.sign * np.maximum(self.aim.sign * value, 1e-6 * np.exp(self.targets[group]))
            values[group], self.noise[group] = value, error / np.abs(value)
            own_slope = runs["derivative"].mean(axis=0) * self.moved.slope(self.position[group]) / value
            self.has_own_slope[group] = own_slope * self.slope[group] > 0
            self.slope[group] = np.where(self.has_own_slope[group], own_slope, self.slope[group])
            if self.response.plays_a_record:  # Its length is its own.
                continue

            change, change_error = pooled(runs["quarters"][..., -1] - runs["quarters"][..., self.early_quarter])
            unsettled = np.abs(change) > np.maximum(3 * change_error, self.tolerance / 2 * np.abs(value))
            factor_for_noise = (self.noise[group] / (NOISE_SHARE * self.tolerance)) ** 2
            factor = np.fmax(factor_for_noise, np.where(unsettled, 2, 1))
            longer = np.minimum(old_lengthening[group] * 2 ** np.ceil(np.log2(factor)), MAX_LENGTHENING)
            is_near = np.abs(self.aim.level(value) - self.targets[group]) < NEAR
            self.lengthening[group] = np.where(is_near, longer, old_lengthening[group])
        return values, self.lengthening > old_lengthening


def _best_estimate(runs: Runs, name: str) -> tuple[np.ndarray, np.ndarray]:
    if "control_variate" in runs:  # They are from the checkpoint of an earlier release, which had this one.
        return pooled(runs[name], np.expand_dims(runs["control_variate"], tuple(range(2, runs[name].ndim))))
    return pooled(runs.get(f"controlled.{name}", runs[name]))


def pooled(values: np.ndarray, control_variate: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the realizations, which are the first axis, and its standard error.

    With a control variate, a line is fitted through the runs, and read where that is zero.
    """
    count = len(values)
    variate = np.nan_to_num(np.broadcast_to(control_variate, values.shape))
    x, y = variate - variate.mean(axis=0), values - values.mean(axis=0)
    has_slope = (x != 0).any(axis=0)
    sum_of_squares = np.where(has_slope, np.sum(x**2, axis=0), np.inf)
    slope = np.sum(x * y, axis=0) / sum_of_squares
    degrees_of_freedom = count - np.where(has_slope, 2, 1)
    residual_variance = np.sum((y - slope * x) ** 2, axis=0) / degrees_of_freedom
    error = np.sqrt(residual_variance * (1 / count + variate.mean(axis=0) ** 2 / sum_of_squares))
    return values.mean(axis=0) - slope * variate.mean(axis=0), error


def _is_usual(runs: Runs, status: Status) -> np.ndarray:
    return (runs["status"] == status).mean(axis=0) >= 0.5
