"""The rules for runs whose means are sharpened by control variates. A run's status is judged as it is without them."""

import dataclasses
from typing import Any, Self

import numpy as np

from ..engine.dynamics import Dynamics
from ..plan.job import Job
from ..plan.stopping import Progress, saved_as
from ..plan.timeline import Windows
from ..results.fields import CONTROLLED, Kind, Table
from ..results.status import Status
from ..statistics.chains import CHAINS, chain_error
from ..statistics.control_variates import Controlled, Samples, controlled_means
from ..statistics.drift import Drift
from ..statistics.summary import Summary
from ..statistics.uncertainty import BATCHES
from ..systems.system_grid import SystemGrid
from .fixed_length import FixedLength
from .tolerance import ToTolerance

# One run is cut into these, after a first batch that only gives their start.
GROUPS, BATCHES_A_GROUP = 17, 15
# Student's t for 16 degrees of freedom over the normal's, at 95%.
WIDENING = 2.12 / 1.96
MIN_BATCH_STEPS = 32
# The plain mean is kept unless its error is this much larger, so that chance seldom makes the choice.
LEAST_GAIN = 1.25
# It is also given up if it lies so many of the other's errors away. The errors of a large correction are large too.
CLEAR_CORRECTION = 2
# With a larger relative error of CIP the fluctuations are too wide for a linear fit, and its errors too small.
LARGEST_ERROR = 0.05
# Well before that, the fit leaves a share of the plain error: the square of CIP's plain relative error over this.
WIDE_ERROR = 0.17
# No mean is known better than the float32 sums and normals behind it.
SMALLEST_ERROR = 1e-5
POINTS_AT_ONCE = 256


@dataclasses.dataclass
class ControlledLength(FixedLength):
    """Each trajectory's slopes come from its own batches."""

    diagnostics = (CONTROLLED,)

    @classmethod
    def batches(cls, systems: SystemGrid) -> int:
        return 1 + GROUPS * BATCHES_A_GROUP if systems.first.recording() is None else BATCHES

    def _sharpened(self, job: Job, epoch: int, summary: Summary) -> Summary:
        dynamics, is_used = job.dynamics, np.zeros(self.stop - self.first, bool)
        means, errors = dict(summary.means), dict(summary.errors)
        if has_controls(dynamics) and job.timeline.batch_lengths()[epoch].min() >= MIN_BATCH_STEPS:
            terms, states = self.batch_means(job, epoch)
            fit = _fitted(dynamics, *_in_groups(terms, states))
            error = WIDENING * fit.by_group.std(axis=1, ddof=1) / GROUPS**0.5
            found = _as_quantities(dynamics, summary.means, terms.mean(axis=1), fit.mean, error)
            biases = Drift(summary.drift, None).relative_biases()
            is_sound = (summary.diagnostics["status"] == Status.OK) & ~(found["cip"][1] > LARGEST_ERROR * means["cip"])
            share_left = (errors["cip"] / np.where(means["cip"] > 0, means["cip"], np.inf) / WIDE_ERROR) ** 2
            for name, (mean, error) in found.items():
                error = np.hypot(error, (share_left * errors[name].T).T)
                error = np.hypot(error, np.hypot(SMALLEST_ERROR, biases.get(name, 0)) * mean)
                helps = (_is_better(mean, error, means[name], errors[name]).T & is_sound).T
                means[name], errors[name] = np.where(helps, mean, means[name]), np.where(helps, error, errors[name])
                is_used |= helps.reshape(len(helps), -1).any(axis=1)
        return Summary(means, errors, summary.diagnostics | {CONTROLLED: is_used})


@dataclasses.dataclass
class InBatches(FixedLength):
    """Its results hold the batches of its one epoch too, for `by_realization`."""

    diagnostics = ("batch_means", "batch_states")

    def results(self, job: Job) -> Table:
        return super().results(job) | job.fields.table(
            Kind.MEAN, dict(zip(self.diagnostics, self.batch_means(job, 0), strict=True))
        )


def by_realization(job: Job, table: Table) -> dict[str, np.ndarray]:
    """From a run of `InBatches`, independent estimates of each quantity that has an error, as [realization][point].

    The realizations of a point share their slopes, so each may be short.
    """

    def by_point(name: str) -> np.ndarray:
        rows = table[job.fields.by_name[name]]
        return rows.reshape(job.options.realizations, -1, *rows.shape[1:]).swapaxes(0, 1)

    terms, names = by_point("batch_means"), ["performance", "cip", *job.options.observe]
    sharpened, _ = _of_independent_runs(job.dynamics, terms, by_point("batch_states"))
    plain = {name: by_point(name)[:, :, 0].reshape(-1, *by_point(name).shape[3:]) for name in names}
    columns = sharpened[..., _columns(job.dynamics)].reshape(-1, len(_columns(job.dynamics)))
    found = _as_quantities(job.dynamics, plain, terms.mean(axis=2).reshape(len(columns), -1), columns, 0 * columns)
    return {name: mean.reshape(*terms.shape[:2], *mean.shape[1:]).swapaxes(0, 1) for name, (mean, _) in found.items()}


@dataclasses.dataclass
class ControlledTolerance(ToTolerance):
    """A trajectory's chains share their slopes.

    Attributes:
        fine_sums, fine_states: [batch of this stage][lane]..., for more batches than `batch_sums` has.
        is_controlled: [epoch][trajectory], as of its latest stage.
    """

    diagnostics = (*ToTolerance.diagnostics, CONTROLLED)

    fine_sums: np.ndarray = saved_as("fine_sums")
    fine_states: np.ndarray = saved_as("fine_states")
    is_controlled: np.ndarray = saved_as("is_controlled")

    @classmethod
    def begin(cls, job: Job, first: int, platform: str, max_lanes: int) -> Self:
        plain = ToTolerance.begin(job, first, platform, max_lanes)
        return cls(**vars(plain), **_no_batches(job, len(plain.state)), is_controlled=np.zeros_like(plain.status, bool))

    def absorb(self, job: Job, windows: Windows, progress: Progress) -> None:
        stage = self.next_stage(job)
        assert stage is not None
        with np.errstate(all="ignore"):  # Diverged lanes hold anything.
            for window in np.flatnonzero(windows.batch >= 0).tolist():
                self.fine_sums[windows.batch[window]] += progress.sums[window]
                self.fine_states[windows.batch[window]] = progress.states[window][:, job.dynamics.layout.values]
        super().absorb(job, windows, progress)
        if windows.end[-1] == stage.timeline.total:
            vars(self).update(_no_batches(job, len(self.state)))

    def _best_means(self, job: Job, running: np.ndarray, means: np.ndarray, batch_lengths: np.ndarray) -> np.ndarray:
        if not has_controls(job.dynamics) or batch_lengths.min() < MIN_BATCH_STEPS:
            return means
        terms, states = (
            np.moveaxis(self._by_chain(running, by_lane), 0, 2)
            for by_lane in (self.fine_sums / batch_lengths[:, None, None], self.fine_states)
        )
        sharpened, is_used = _of_independent_runs(job.dynamics, terms, states)
        self.is_controlled[self.epoch, running] = is_used.any(axis=1)
        return np.where(is_used[:, None], sharpened, means)

    def _of_epoch(self, job: Job, epoch: int) -> Table:
        table = super()._of_epoch(job, epoch)
        for field in [field for field in table if field.kind is Kind.ERROR]:
            least = SMALLEST_ERROR * np.abs(table[job.fields.by_name[field.quantity]]).T * self.is_controlled[epoch]
            table[field] = np.maximum(table[field], least.T)
        return table | job.fields.table(Kind.MEAN, {CONTROLLED: self.is_controlled[epoch]})


def has_controls(dynamics: Dynamics) -> bool:
    return _places(dynamics).controls is not None


def _is_better(mean: np.ndarray, error: np.ndarray, plain_mean: np.ndarray, plain_error: np.ndarray) -> np.ndarray:
    is_clear = (np.abs(mean - plain_mean) > CLEAR_CORRECTION * error) & (error < CLEAR_CORRECTION * plain_error)
    return is_clear | (LEAST_GAIN * error < plain_error)


def _no_batches(job: Job, num_lanes: int) -> dict[str, Any]:
    return {
        "fine_sums": np.zeros((BATCHES, num_lanes, job.loop.term_count)),
        "fine_states": np.zeros((BATCHES, num_lanes, job.dynamics.states.size), job.dtype),
    }


def _places(dynamics: Dynamics) -> Any:
    return dynamics.terms.unpack(np.arange(dynamics.terms.size))


def _columns(dynamics: Dynamics) -> np.ndarray:
    """The terms whose means are sharpened."""
    places = _places(dynamics)
    return np.hstack([np.ravel(it) for it in (places.error, places.change, *(places.smooth | places.jumping).values())])


def _in_groups(terms: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
    """From one run a point to the terms of its groups' batches, and the states before and after each."""
    parts = terms[:, 1:], states[:, :-1], states[:, 1:]
    return [part.reshape(len(part), GROUPS, BATCHES_A_GROUP, -1) for part in parts]


def _fitted(dynamics: Dynamics, terms: np.ndarray, before: np.ndarray, after: np.ndarray) -> Controlled:
    of_circuit, of_environment, _ = dynamics.state_sizes
    columns, controls, fits = _columns(dynamics), _places(dynamics).controls, []
    for first in range(0, len(terms), POINTS_AT_ONCE):
        some = slice(first, first + POINTS_AT_ONCE)
        states = (it[some, ..., : of_circuit + of_environment].astype(float) for it in (before, after))
        fits.append(
            controlled_means(Samples(terms[some][..., columns], terms[some][..., controls], *states), of_circuit)
        )
    return Controlled(*map(np.concatenate, zip(*fits, strict=True)))


@np.errstate(all="ignore")
def _of_independent_runs(dynamics: Dynamics, terms: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From [point][run][batch]... to each run's estimate of every term, and for each point which are sharpened."""
    assert terms.shape[1] == CHAINS
    means, columns = terms.mean(axis=2), _columns(dynamics)
    sharpened = means.copy()
    sharpened[..., columns] = _fitted(dynamics, terms[:, :, 1:], states[:, :, :-1], states[:, :, 1:]).by_group
    keeps_its_sign = (sharpened.min(axis=1) >= 0) | (terms.min(axis=(1, 2)) < 0)
    is_used = _is_better(sharpened.mean(axis=1), chain_error(sharpened), means.mean(axis=1), chain_error(means))
    is_used &= keeps_its_sign
    return np.where(is_used[:, None], sharpened, means), is_used


@np.errstate(all="ignore")
def _as_quantities(
    dynamics: Dynamics, plain: dict[str, np.ndarray], plain_terms: np.ndarray, means: np.ndarray, errors: np.ndarray
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each one's mean and error, from those of the `_columns`. The plain results give the units."""
    by_term = np.full((2, *plain_terms.shape), np.nan)
    by_term[..., _columns(dynamics)] = means, errors
    (mean, error), old = map(dynamics.terms.unpack, by_term), dynamics.terms.unpack(plain_terms)
    performance = plain["performance"] * np.sqrt(np.where(old.error == mean.error, 1, mean.error / old.error))
    cip = plain["cip"] * np.where(old.change == mean.change, 1, mean.change / old.change)
    found = {
        "performance": (performance, -performance * error.error / (2 * mean.error)),
        "cip": (cip, np.where(cip > 0, cip * error.change / mean.change, np.nan)),
    }
    observed_errors = error.smooth | error.jumping
    return found | {name: (value, observed_errors[name]) for name, value in (mean.smooth | mean.jumping).items()}
