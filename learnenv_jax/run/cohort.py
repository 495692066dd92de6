"""`tolerance=`: trajectories that run together in stages, each until it is known well enough.

A stage doubles the length of the run, and is all that is averaged: what came before is its burn-in.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backends import noise
from ..engine.dynamics import Dynamics
from ..results.status import Status
from ..statistics.averages import MAX_GUARDED, Batches, influences, quantities, spoiled
from ..statistics.chains import EARLIER_STAGES, FAMILIES, PARTS, family_error, stage_drift, stationarity
from ..statistics.drift import Drift
from ..statistics.uncertainty import BATCHES
from .block import by_trajectory, endings, losing_changes
from .job import Job
from .timeline import Timeline, Windows

# The lanes of a cohort. They are fixed, so that what is run does not depend on the cores or the processes.
CPU_LANES, ACCELERATOR_LANES = 1024, 16384
MIN_STEPS, MIN_MEMORY_TIMES = 100_000, 4
FIRST_STAGE = 4096
# A change below this share of the tolerance is no trend.
NEGLIGIBLE = 0.01
# A drift whose end is in sight is not waited for once it is below this share. This much of it then joins the error.
TOLERATED_DRIFT, DRIFT_IN_ERROR = 0.1, 0.7
# Replicas are added so as to get this far inside the tolerance, and multiply by at most so much a stage.
AIM, MAX_GROWTH = 0.85, 4
UNDER_WAY = -1
VECTOR = 16  # Lanes in the widest vector of a CPU.


def cohort_lanes(devices: list) -> int:
    return CPU_LANES if devices[0].platform == "cpu" else ACCELERATOR_LANES


@dataclasses.dataclass
class Cohort:
    """Trajectories `first` to `stop`, at step `position`. Every array is saved in a checkpoint.

    A trajectory is run as replicas with noise of their own. Replica n belongs to family n % FAMILIES: the first of
    each family is there from step 0, and later ones begin as its copies, so that families stay independent.
    """

    first: int
    stop: int
    position: int
    room: int  # The most lanes to use.
    owner: np.ndarray  # [lane]: the trajectory, counted from `first`
    replica: np.ndarray  # [lane]
    state: np.ndarray  # [lane][row]
    lived: np.ndarray  # [lane]
    batch_sums: np.ndarray  # [part of this stage][lane][term]
    means: np.ndarray  # [stage][trajectory][family][term], with each trajectory's latest stage last
    expected: np.ndarray  # [trajectory]: the relative error that the last stage predicts for this one, if it had mixed
    replicas: np.ndarray  # [trajectory]
    status: np.ndarray  # [trajectory]
    steps_used: np.ndarray  # [trajectory]
    least_lived: np.ndarray  # [trajectory]
    last_state: np.ndarray  # [trajectory][row], of the first replica
    drift: np.ndarray  # [trajectory]: the `share` of its latest `Drift`
    slow_variable: np.ndarray  # [trajectory]

    @classmethod
    def start(cls, job: Job, first: int, room: int) -> "Cohort":
        count = min(room // FAMILIES, job.trajectories - first)
        state, terms = job.start(first + np.arange(count)), job.loop.term_count
        owner, replica = np.divmod(np.arange(count * FAMILIES), FAMILIES)
        return cls(
            first=first,
            stop=first + count,
            position=0,
            room=room,
            owner=owner,
            replica=replica,
            state=state[owner],
            lived=np.zeros(len(owner), np.int64),
            batch_sums=np.zeros((PARTS, len(owner), terms)),
            means=np.full((EARLIER_STAGES, count, FAMILIES, terms), np.nan),
            expected=np.full(count, np.inf),
            replicas=np.full(count, FAMILIES),
            status=np.full(count, UNDER_WAY, np.int32),
            steps_used=np.zeros(count, np.int64),
            least_lived=np.zeros(count, np.int64),
            last_state=state,
            drift=np.zeros(count),
            slow_variable=np.full(count, -1, np.int32),
        )

    def lanes(self, job: Job) -> np.ndarray:
        return self.first + self.owner

    def keys(self, job: Job) -> np.ndarray:
        return noise.fold_in(job.keys(self.lanes(job)), self.replica)

    def ahead(self, job: Job) -> Timeline | None:
        """The present stage, until which the lanes stay as they are. Stages end at the cap, half of it, and so on."""
        if not len(self.owner):
            return None
        ends = [job.plan.total >> k for k in range(max(2, (job.plan.total // FIRST_STAGE).bit_length()))]
        end = min(end for end in ends if end > self.position)
        return Timeline([end], [end // 2], None, None)

    def steps_done(self, job: Job) -> int:
        return int(np.where(self.status == UNDER_WAY, self.position, job.plan.total).sum())

    def absorb(self, job: Job, windows: Windows, states: np.ndarray, sums: np.ndarray, lived: np.ndarray) -> None:
        stage = self.ahead(job)
        assert stage is not None
        with np.errstate(all="ignore"):  # Diverged lanes hold anything.
            for window in np.flatnonzero(windows.batch >= 0).tolist():
                self.batch_sums[windows.batch[window] * PARTS // BATCHES] += sums[window]
            self.lived += lived.sum(axis=0)
            self.state = states[-1].copy()
            self.position = int(windows.start[-1] + windows.length[-1])
            if self.position == stage.total:
                self._review(job, stage.batch_lengths().reshape(PARTS, -1).sum(axis=1))

    def _review(self, job: Job, lengths: np.ndarray) -> None:
        """Stop the trajectories that are known well enough, and give their lanes to those that need more."""
        assert job.tolerance is not None
        own, place = np.unique(self.owner, return_inverse=True)
        sums = np.zeros((PARTS, len(own), FAMILIES, job.loop.term_count))
        np.add.at(sums, (np.arange(PARTS)[:, None], place, self.replica % FAMILIES), self.batch_sums)
        sums /= self.replicas[own, None, None] // FAMILIES
        earlier = self.means[:, own]
        self.means[:, own] = [*earlier[1:], sums.sum(axis=0) / lengths.sum()]
        self.steps_used[own] = self.least_lived[own] = self.position
        np.minimum.at(self.least_lived, self.owner, self.lived)
        self.last_state[self.owner[self.replica == 0]] = self.state[self.replica == 0]

        stage = _judge(job, self.first + own, sums / lengths[:, None, None, None], earlier)
        # Families that lie close by chance look both precise and mixed, so the stage before must have foreseen that.
        foreseen = self.expected[own] < (np.inf if self.position == job.plan.total else job.tolerance)
        known = stage.steady & foreseen & (stage.error <= job.tolerance) & (self.position >= stage.shortest)
        losing = self._losing_changes(job, own)
        status = self.status[own] = self._verdict(job, own, known, losing >= 0)
        self.drift[own] = np.where(np.isfinite(stage.drift.share), stage.drift.share, 0)
        self.slow_variable[own] = np.select(
            [status == Status.ROUNDED, status == Status.CAPPED], [losing, stage.slowest], -1
        )

        # Replicas cannot shorten a transient, so they go to those that the next stage could finish.
        going, ready = self.status[own] == UNDER_WAY, stage.mixed & (2 * self.position >= stage.shortest)
        next_error = stage.error / np.sqrt(2)
        growth = self._regroup(job, own[going], np.where(ready, (next_error / (AIM * job.tolerance)) ** 2, 1)[going])
        self.expected[own[going]] = np.where(stage.mixed, next_error, np.inf)[going] / np.sqrt(growth)

    def _losing_changes(self, job: Job, own: np.ndarray) -> np.ndarray:
        founders = np.flatnonzero(self.replica < FAMILIES)
        in_order = founders[np.argsort(self.owner[founders], kind="stable")]
        samples = self.state[in_order, job.dynamics.layout.values].reshape(len(own), FAMILIES, -1)
        return losing_changes(job, self.first + own, 0, samples, self.position)

    def _verdict(self, job: Job, own: np.ndarray, known: np.ndarray, rounded: np.ndarray) -> np.ndarray:
        mean = job.dynamics.terms.unpack(self.means[-1, own].mean(axis=1))
        finite = np.isfinite(mean.error + mean.change + mean.activity.sum(axis=1))
        status = np.select([known, np.array(self.position == job.plan.total)], [Status.OK, Status.CAPPED], UNDER_WAY)
        status[(status != UNDER_WAY) & (mean.guarded > MAX_GUARDED)] = Status.UNDER_RESOLVED
        status[(status != UNDER_WAY) & rounded] = Status.ROUNDED
        return np.where(finite & (self.least_lived[own] == self.position), status, Status.DIVERGED)

    def _regroup(self, job: Job, going: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Keep the lanes of these trajectories, times `wanted` if there is room. Returns the factors granted."""
        before = self.replicas[going] // FAMILIES
        most = self.room // (FAMILIES * max(len(going), 1))
        after = np.minimum(np.ceil(before * np.clip(wanted, 1, MAX_GROWTH)).astype(int), most)
        self.replicas[going] = after * FAMILIES
        places = np.zeros((self.stop - self.first, self.replica.max() + 1), int)
        places[self.owner, self.replica] = np.arange(len(self.owner))
        which, copy, family = _lay_out((self.first + going) // job.grid.size, after)
        parents = places[going[which], copy % before[which] * FAMILIES + family]
        self.owner, self.replica = going[which], copy * FAMILIES + family
        self.state, self.lived = self.state[parents], self.lived[parents]
        self.batch_sums = np.zeros((PARTS, len(parents), self.batch_sums.shape[2]))
        return after / before

    def results(self, job: Job) -> dict[str, np.ndarray]:
        """As `Block.results`, with one epoch."""
        trajectories, diverged = np.arange(self.first, self.stop), self.status == Status.DIVERGED
        values, parts = job.evaluate(_summary, trajectories, 0, self.means[-1], diverged, dtype=np.float64)
        with np.errstate(all="ignore"):
            errors = {name: family_error(part, axis=1) for name, part in by_trajectory(job, parts, {}).items()}
        found = by_trajectory(job, values, {}) | errors
        for name, share in Drift(self.drift, None).relative_biases().items():
            found[f"{name}_se"] = np.hypot(found[f"{name}_se"], DRIFT_IN_ERROR * share * found[name])
        found |= {"slow_variable": self.slow_variable}
        found |= {"status": self.status, "steps_used": self.steps_used, "replicas": self.replicas}
        ended = endings(job, self.last_state, self.least_lived, self.steps_used)
        return {name: value[:, None] for name, value in found.items()} | ended


def _lay_out(realizations: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Each lane's trajectory, copy and family. Only the speed depends on their order.

    The CPU kernel draws noise once for a vector whose lanes have one key, and once for neighbouring vectors that
    are alike. So trajectories go side by side where they fill a vector, and the rest go one after another.
    """
    copy, which = np.nonzero(np.arange(copies.max(initial=0))[:, None] < copies)
    groups = copy * (realizations.max(initial=0) + 1) + realizations[which]
    first, stop = (np.searchsorted(groups, groups, side) for side in ("left", "right"))
    left_over = np.arange(len(which)) - first >= (stop - first) // VECTOR * VECTOR
    row, family = np.divmod(np.arange(len(which) * FAMILIES), FAMILIES)
    order = np.lexsort((np.where(left_over[row], 0, family), groups[row], left_over[row], copy[row]))
    return np.array([which[row], copy[row], family])[:, order]


class Stage(NamedTuple):
    """What a stage shows of each trajectory. `mixed` and `steady` are as in `Stationarity`."""

    error: np.ndarray  # The larger of the relative errors of performance and CIP.
    mixed: np.ndarray
    steady: np.ndarray
    shortest: np.ndarray  # The fewest steps after which it may stop.
    drift: Drift
    slowest: np.ndarray  # The regulator that is furthest from settled.


def _judge(job: Job, trajectories: np.ndarray, parts: np.ndarray, earlier: np.ndarray) -> Stage:
    """From the means over the stage's parts and over earlier stages, each as [time][trajectory][family][term]."""
    assert job.tolerance is not None
    memory, demand = job.evaluate(_scales, trajectories, 0, dtype=np.float64)
    shortest = np.maximum(MIN_MEMORY_TIMES * memory, max(min(MIN_STEPS, job.plan.total), 2 * job.plan.burn_in[0]))
    signals = _signals(job, parts.mean(axis=0))
    # What the precision cannot resolve counts as zero, or a value that decays would never be known.
    resolved = signals.mean(axis=1) > np.outer((np.finfo(job.dtype).eps * demand) ** 2, [1, 1, 0])
    shares = np.where(resolved, family_error(signals) / signals.mean(axis=1), 0)
    activity = job.dynamics.terms.unpack(parts).activity
    drift = stage_drift(activity, job.dynamics.terms.unpack(earlier).activity)
    biases = np.stack(list(drift.relative_biases().values()), axis=1)
    tolerated = biases.max(axis=1) <= TOLERATED_DRIFT * job.tolerance
    negligible = job.tolerance * np.where(
        tolerated & (biases.max(axis=1) > NEGLIGIBLE * job.tolerance), TOLERATED_DRIFT, NEGLIGIBLE
    )
    mixed, steady = stationarity(
        _signals(job, parts) * resolved[:, None], _signals(job, earlier) * resolved[:, None], negligible
    )
    noise_shares = shares[:, :2] * [0.5, 1]  # Performance is a root, which halves its share.
    error = np.hypot(noise_shares, np.where(tolerated[:, None], DRIFT_IN_ERROR * biases, 0)).max(axis=1)
    most_restless = activity.std(axis=(0, 2)).argmax(axis=-1)
    return Stage(error, mixed, steady & tolerated, shortest, drift, np.where(tolerated, most_restless, drift.regulator))


def _signals(job: Job, means: np.ndarray) -> np.ndarray:
    """What must be stationary. The total activity shows slow changes with less noise than CIP does."""
    measures = job.dynamics.terms.unpack(means)
    return np.stack([measures.error, measures.change, np.abs(measures.activity).sum(axis=-1)], axis=-1)


def _scales(dynamics: Dynamics, wrt: tuple, parameters: list) -> tuple[Array, Array]:
    """The circuit's memory time in steps, and the size of the demand."""
    circuit, environment, dt = dynamics.system(parameters)
    return circuit.memory_time() / dt, jnp.linalg.norm(environment.mean_demand())


def _summary(dynamics: Dynamics, wrt: tuple, parameters: list, means: Array, diverged: Array) -> Any:
    """The results, and each family's part in those that have a standard error."""
    system, families = dynamics.system(parameters), Batches(dynamics.terms.unpack(means), jnp.ones(FAMILIES))
    values = quantities(system, families.mean(), diverged)
    guarded, parts = spoiled((families.mean().guarded, influences(system, families)), diverged)
    return values | {"guarded_fraction": guarded}, parts
