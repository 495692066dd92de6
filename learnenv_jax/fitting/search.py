"""The descent on log κ for a batch of reachable targets."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..results.status import Status
from ..statistics.chains import ensemble_drift
from .branch import Branch
from .cip_curve import CipCurve, Runs

MEASURED = ("kappa", "kappa_se", "cip", "cip_se", "performance", "performance_se")
FLAGS = ("run_status", "slow_variable")
REALIZATIONS = 16
# Student's t for 14 degrees of freedom over the normal's, at 95%.
WIDENING = 2.145 / 1.96
MAX_LENGTHENING = 32
# Runs that are lengthened further than this only refine the value. They carry no tangent, and less burn-in.
MAX_LENGTHENING_WITH_SLOPE = 2
# The share of the tolerance that a run's standard error may take.
NOISE_SHARE = 0.3
# Misses, in log CIP, within which runs are lengthened, and within which the slope says where a move lands.
NEAR, CLOSE_BY = 0.3, 0.08
LONGEST_MOVE = 0.2
# The streams of noise, after the survey's.
DESCENT, CHECK = 1, 2


class Search:
    """Each member is a grid point, a target and a branch. Every array has one entry a member.

    Args:
        predicted: whether the branches are the theory's, whose slopes then replace derivatives.

    Attributes:
        slope: that of log CIP in log κ.
        lengthening: the factor by which a member's runs have been made longer.
        noise: the relative error of its latest CIP.
    """

    def __init__(
        self,
        curve: CipCurve,
        points: np.ndarray,
        targets: np.ndarray,
        branches: list[Branch],
        tolerance: float,
        predicted: bool,
    ) -> None:
        self.curve, self.points, self.targets = curve, points, targets
        self.tolerance, self.predicted = tolerance, predicted
        guesses = [branch.guess(target) for branch, target in zip(branches, targets, strict=True)]
        self.log_kappa, self.slope = np.transpose(guesses)
        self.lowest, self.highest = np.log([branch.kappa[[0, -1]] for branch in branches]).T
        self.steps = curve.steps(points, np.exp(self.log_kappa), curve.start)
        self.lengthening = np.ones(len(targets), int)
        self.noise = np.zeros(len(targets))
        # A transient shows as a change from this quarter of a run to its last.
        self.early_quarter = -3 if curve.start == "settled" else -2

    def descend(self, optimizer: Any, iterations: int) -> np.ndarray:
        """Returns the history of κ and of CIP, as [member][2][iteration]."""
        optimizer_state = optimizer.init(jnp.asarray(self.log_kappa, jnp.float32))
        active = np.ones(len(self.targets), bool)
        history: list[np.ndarray] = []
        low, high = self.lowest, self.highest
        last_position = last_miss = np.full(len(active), np.nan)
        while active.any() and len(history) < iterations:
            position = self.log_kappa
            has_own_slope = (self.lengthening <= MAX_LENGTHENING_WITH_SLOPE) & (not self.predicted)
            cip, lengthened = self._observe(np.flatnonzero(active))
            history.append(np.where(active, [np.exp(position), cip], np.nan))
            miss = np.nan_to_num(np.log(cip / self.targets))

            with np.errstate(invalid="ignore", divide="ignore"):
                secant = (miss - last_miss) / (position - last_position)
            secant_is_clear = (secant < 0) & (np.abs(miss - last_miss) > self.tolerance)
            self.slope = np.where(active & ~has_own_slope & secant_is_clear, secant, self.slope)
            moves, optimizer_state = _optimizer_moves(optimizer, optimizer_state, position, miss / self.slope)
            proposal = position + np.clip(moves, -LONGEST_MOVE, LONGEST_MOVE)

            # CIP has a kink where learning stops, so a move out of the known bracket is replaced by bisection.
            low = np.where(lengthened, self.lowest, np.where(miss > 0, position, low))
            high = np.where(lengthened, self.highest, np.where(miss < 0, position, high))
            proposal = np.where((low <= proposal) & (proposal <= high), proposal, (low + high) / 2)
            self.log_kappa = np.where(active, proposal, position)
            last_position, last_miss = np.where(lengthened, np.nan, position), miss

            expected_miss = miss + self.slope * (proposal - position)
            arrived = (np.abs(miss) < CLOSE_BY) & (np.abs(expected_miss) < self.tolerance / 8)
            finished = (arrived | (high - low < 1e-4)) & ~lengthened
            active &= np.isfinite(cip) & ~finished
        return np.stack(history, axis=2).swapaxes(0, 1)

    def verify(self) -> dict[str, np.ndarray]:
        """The results, measured on noise that the descent has not seen."""
        results = {name: np.zeros(len(self.targets)) for name in (*MEASURED, *FLAGS)}
        for group, runs in self._measure(np.arange(len(self.targets)), CHECK):
            relative_errors = {}
            for name in ("cip", "performance"):
                mean, error = self._estimate(runs, name)
                results[name][group], results[f"{name}_se"][group] = mean, error
                relative_errors[name] = error / np.abs(mean)
            results["run_status"][group], results["slow_variable"][group] = self._flags(runs, relative_errors)

        noise = results["cip_se"] / results["cip"] if self.curve.plays_a_record else WIDENING * self.noise
        kappa = np.exp(self.log_kappa)
        return results | {"kappa": kappa, "kappa_se": kappa * noise / -self.slope}

    def _estimate(self, runs: Runs, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A quantity's mean over the runs, with an error of which ±1.96 is a 95% interval."""
        mean, error = pooled(getattr(runs, name), runs.control_variate)
        error = WIDENING * error
        if self.curve.plays_a_record:  # All runs see one demand, whose own chance does not average out.
            error = np.maximum(error, np.sqrt(np.mean(getattr(runs, f"{name}_se") ** 2, axis=0)))
        unresolved = _is_usual(runs, Status.UNDER_RESOLVED)
        return np.where(unresolved, np.nan, mean), np.where(unresolved, np.nan, error)

    def _flags(self, runs: Runs, relative_errors: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The status of each member's runs together, and the variable that it is about."""
        by_quarter = runs.quarter_activity.transpose(2, 1, 0, 3)
        with np.errstate(all="ignore"):  # Diverged runs hold anything.
            drift = ensemble_drift(by_quarter[self.early_quarter], by_quarter[-1])
        biased = np.any([bias > relative_errors[name] for name, bias in drift.relative_biases().items()], axis=0)
        status, variable = np.where(biased, Status.DRIFTING, Status.OK), np.where(biased, drift.regulator, -1)

        # Many runs' scatter holds even if each is too short for an error of its own. A record gives no such scatter.
        inherited = [Status.DRIFTING] if self.curve.plays_a_record else []
        for own_status in (*inherited, Status.UNDER_RESOLVED, Status.ROUNDED):
            applies = _is_usual(runs, own_status)
            status[applies], variable[applies] = own_status, runs.slow_variable.max(axis=0)[applies]
        return status, variable

    def _measure(self, members: np.ndarray, stream: int) -> Iterator[tuple[np.ndarray, Runs]]:
        """Members that need runs of one length go together. Yields each such group with its runs."""
        lengths = np.stack([self.steps, self.lengthening], axis=1)[members]
        for steps, lengthening in np.unique(lengths, axis=0).tolist():
            group = members[(lengths == (steps, lengthening)).all(axis=1)]
            only_refines = lengthening > MAX_LENGTHENING_WITH_SLOPE
            runs = self.curve.run(
                self.points[group],
                np.exp(self.log_kappa[group]),
                steps * lengthening,
                quarters_skipped=1 if self.curve.start == "settled" or only_refines else 2,
                stream=stream,
                realizations=REALIZATIONS,
                start=self.curve.start,
                with_slope=stream == DESCENT and not (self.predicted or only_refines),
            )
            yield group, runs

    def _observe(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The members' CIP, and whose runs were too short. Updates their slopes, errors and run lengths."""
        cips, old_lengthening = np.full(len(self.targets), np.nan), self.lengthening.copy()
        for group, runs in self._measure(members, DESCENT):
            cip, error = pooled(runs.cip, runs.control_variate)
            cips[group], self.noise[group] = cip, error / cip
            measured_slope = runs.dcip_dkappa.mean(axis=0) * np.exp(self.log_kappa[group]) / cip
            self.slope[group] = np.where(measured_slope < 0, measured_slope, self.slope[group])

            change, change_error = pooled(runs.quarter_cip[..., -1] - runs.quarter_cip[..., self.early_quarter])
            unsettled = np.abs(change) > np.maximum(3 * change_error, self.tolerance / 2 * cip)
            factor_for_noise = (self.noise[group] / (NOISE_SHARE * self.tolerance)) ** 2
            factor = np.fmax(factor_for_noise, np.where(unsettled, 2, 1))
            longer = np.minimum(old_lengthening[group] * 2 ** np.ceil(np.log2(factor)), MAX_LENGTHENING)
            is_near = np.abs(np.log(cip / self.targets[group])) < NEAR
            self.lengthening[group] = np.where(is_near, longer, old_lengthening[group])
        return cips, self.lengthening > old_lengthening


def pooled(values: np.ndarray, control_variate: Any = 0) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the realizations, which are the first axis, and its standard error.

    Near the learning threshold the control variate explains most of CIP's scatter. So a line is fitted through the
    runs, and read where the variate is zero.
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
    return (runs.status == status).mean(axis=0) >= 0.5


def _optimizer_moves(optimizer: Any, state: Any, position: np.ndarray, overshoot: np.ndarray) -> tuple[np.ndarray, Any]:
    """One update on the parabola whose minimum lies `overshoot` short of each position.

    That is ½(log CIP/target)² over its curvature, as far as the slope can tell. A line search needs no runs on it.
    """
    position32, gradient = jnp.asarray(position, jnp.float32), jnp.asarray(overshoot, jnp.float32)

    def loss(trial: jax.Array) -> jax.Array:
        return jnp.sum((trial - position32 + gradient) ** 2) / 2

    moves, state = optimizer.update(gradient, state, position32, value=loss(position32), grad=gradient, value_fn=loss)
    return np.asarray(moves), state
