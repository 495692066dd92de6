"""`tolerance=`: trajectories that run together in stages, each until it is known well enough.

A stage doubles the length of the run, and is all that is averaged: what came before is its burn-in. Each epoch
goes through its own stages, from where the one before ended.
"""

import dataclasses
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backends import noise
from ..engine.dynamics import Dynamics
from ..errors import InputError
from ..plan.job import Job
from ..plan.options import Options
from ..plan.stopping import Progress, Stage, Stopping, over_epochs, saved_as
from ..plan.timeline import MAX_STEPS, Timeline, Windows, per_epoch
from ..results.fields import WITH_ERRORS, Kind, Table
from ..results.status import Status
from ..statistics.averages import Batches, influences, nan_where_diverged, quantities
from ..statistics.chains import CHAINS, EARLIER_STAGES, STAGE_BATCHES, chain_error
from ..statistics.drift import Drift
from ..statistics.summary import Finding, faults, worst
from ..statistics.uncertainty import BATCHES
from ..support.checks import brief, one_of
from ..systems.system_grid import SystemGrid
from .faults import audited
from .stage import DRIFT_IN_ERROR, Verdict, judge_stage

# The lanes in use are fixed, so that what is run does not depend on the cores or the processes.
CPU_LANES, ACCELERATOR_LANES = 1024, 16384
DEFAULT_CAP, MIN_CAP = 2 * 10**8, 1000
FIRST_STAGE = 4096
# Replicas are added so as to get this far inside the tolerance, and multiply by at most so much a stage.
AIM, MAX_GROWTH = 0.85, 4
UNDER_WAY = -1
WIDEST_CPU_VECTOR = 16


@dataclasses.dataclass
class ToTolerance(Stopping):
    """A trajectory is run as replicas with noise of their own.

    Replica n belongs to chain n % CHAINS. The first of each chain is there from step 0, and later ones begin as
    its copies, so that the chains stay independent.

    Attributes:
        capacity: the most lanes to use.
        trajectory, replica: [lane]. Trajectories are counted from `first`.
        batch_sums: [batch of this stage][lane][term].
        stage_means: [stage][trajectory][chain][term], with each trajectory's latest stage last.
        expected_error: [trajectory], the relative error that the last stage predicts for this one, if it had mixed.
        last_states: [trajectory][chain][row], those of the chains' first replicas after the latest stage.
        epoch_means: [epoch][trajectory][chain][term], those of the epoch's latest stage.
        status, num_replicas, steps_used, min_finite_steps, drift, slow_variable: [epoch][trajectory], likewise.
    """

    first_replicas = CHAINS
    has_one_length = False
    diagnostics: ClassVar[tuple[str, ...]] = ("steps_used", "replicas")

    capacity: int = saved_as("room")
    epoch: int = saved_as("epoch")
    trajectory: np.ndarray = saved_as("owner")
    replica: np.ndarray = saved_as("replica")
    batch_sums: np.ndarray = saved_as("batch_sums")
    stage_means: np.ndarray = saved_as("means")
    expected_error: np.ndarray = saved_as("expected")
    last_states: np.ndarray = saved_as("last_states")
    epoch_means: np.ndarray = saved_as("epoch_means")
    status: np.ndarray = saved_as("status")
    num_replicas: np.ndarray = saved_as("replicas")
    steps_used: np.ndarray = saved_as("steps_used")
    min_finite_steps: np.ndarray = saved_as("least_lived")
    drift: np.ndarray = saved_as("drift")
    slow_variable: np.ndarray = saved_as("slow_variable")

    @classmethod
    def prepare(cls, options: Options, systems: SystemGrid) -> Options:
        """`steps` is the cap of each epoch, and `burn_in` the least that is left out of it."""
        for quantity in options.tolerances:
            one_of("the quantity in tolerance", quantity, [*WITH_ERRORS, *options.observe])
        reasons = {
            "record_every, since each point has its own length: record in a second sweep": options.record_every,
            "a recorded demand, of which there are no replicas: run the model that OrnsteinUhlenbeck.fitted_to "
            "or learnenv demand finds": systems.first.recording() is not None,
            "derivatives, which settle later than the values: take them in a second sweep": options.derivatives,
        }
        for reason, applies in reasons.items():
            if applies:
                raise InputError(f"tolerance={brief(options.tolerance)} cannot go with {reason}, or leave it out.")

        steps, burn_in, num_epochs = options.steps, options.burn_in, options.num_epochs
        caps = per_epoch("steps", DEFAULT_CAP if steps is None else steps, num_epochs, MIN_CAP, MAX_STEPS)
        burn_ins = per_epoch("burn_in", 0 if burn_in is None else burn_in, num_epochs, 0, MAX_STEPS)
        for cap, skipped in zip(caps, burn_ins, strict=True):
            if 2 * skipped > cap:
                raise InputError(
                    f"burn_in={skipped:,} is over half of the cap steps={cap:,}, and a run to a tolerance averages its "
                    f"second half: use steps={2 * skipped:,} or more, or leave burn_in out."
                )
        return options.replace(steps=caps, burn_in=burn_ins)

    @classmethod
    def lanes_needed(cls, job: Job, platform: str) -> int:
        return CPU_LANES if platform == "cpu" else ACCELERATOR_LANES

    @classmethod
    def begin(cls, job: Job, first: int, platform: str, max_lanes: int) -> Self:
        capacity = cls.lanes_needed(job, platform)
        count = min(capacity // CHAINS, job.num_trajectories - first)
        first_states = job.first_states(first + np.arange(count))[:, None].repeat(CHAINS, axis=1)
        by_epoch = len(job.timeline.steps), count
        return cls(
            first=first,
            stop=first + count,
            capacity=capacity,
            epoch=0,
            last_states=first_states,
            epoch_means=np.full((*by_epoch, CHAINS, job.loop.term_count), np.nan),
            status=np.full(by_epoch, UNDER_WAY, np.int32),
            num_replicas=np.full(by_epoch, CHAINS),
            steps_used=np.zeros(by_epoch, np.int64),
            min_finite_steps=np.zeros(by_epoch, np.int64),
            drift=np.zeros(by_epoch),
            slow_variable=np.full(by_epoch, -1, np.int32),
            **_start_of_an_epoch(first_states, job.loop.term_count),
        )

    def lanes(self, job: Job) -> np.ndarray:
        return self.first + self.trajectory

    def keys(self, job: Job) -> np.ndarray:
        return noise.fold_in(job.keys(self.lanes(job)), self.replica)

    def next_stage(self, job: Job) -> Stage | None:
        """The present stage. Stages end at the cap, at half of it, and so on."""
        if not len(self.trajectory):
            return None
        cap = self._cap(job)
        num_stages = max(2, (cap // FIRST_STAGE).bit_length())
        stage_ends = [cap // 2**halvings for halvings in range(num_stages)]
        end = min(end for end in stage_ends if end > self.position)
        return Stage(Timeline([end], [end // 2]), self.epoch, int(job.timeline.ends[self.epoch]) - cap)

    def steps_done(self, job: Job) -> int:
        finished = (self.status != UNDER_WAY).sum(axis=1) @ job.timeline.steps
        return int(finished + self.position * (self.status[self.epoch] == UNDER_WAY).sum())

    def absorb(self, job: Job, windows: Windows, progress: Progress) -> None:
        stage = self.next_stage(job)
        assert stage is not None
        with np.errstate(all="ignore"):  # Diverged lanes hold anything.
            for window in np.flatnonzero(windows.batch >= 0).tolist():
                self.batch_sums[windows.batch[window] * STAGE_BATCHES // BATCHES] += progress.sums[window]
            self.move_on(windows, progress)
            if self.position == stage.timeline.total:
                self._end_stage(job, stage.timeline.batch_lengths()[0])
        if not len(self.trajectory) and self.epoch + 1 < len(job.timeline.steps):
            self.epoch += 1
            vars(self).update(_start_of_an_epoch(self.last_states, job.loop.term_count))

    def results(self, job: Job) -> Table:
        has_diverged = self.status == Status.DIVERGED
        is_after = np.cumsum(has_diverged, axis=0) > has_diverged
        diverged_at = np.where(has_diverged.any(axis=0), self.min_finite_steps.sum(axis=0, where=~is_after), -1)
        averages = over_epochs([self._of_epoch(job, epoch) for epoch in range(len(self.status))])
        return averages | job.endings(self.last_states[:, 0], diverged_at)

    def _cap(self, job: Job) -> int:
        return int(job.timeline.steps[self.epoch])

    def _end_stage(self, job: Job, batch_lengths: np.ndarray) -> None:
        """Stop the trajectories that are known well enough, and give their lanes to those that need more."""
        tolerance, epoch = min(job.options.tolerances.values()), self.epoch
        running = np.unique(self.trajectory)
        chain_sums, earlier_means = self._by_chain(running, self.batch_sums), self.stage_means[:, running]
        means = chain_sums.sum(axis=0) / batch_lengths.sum()
        self._record_stage(running, means)
        best_means = self.epoch_means[epoch, running] = self._best_means(job, running, means, batch_lengths)
        batch_means = chain_sums / batch_lengths.reshape(STAGE_BATCHES, -1).sum(axis=1)[:, None, None, None]
        verdict = judge_stage(job, self.first + running, epoch, batch_means, earlier_means, best_means)

        # Chains that lie close by chance look both precise and mixed, so the stage before must have foreseen that.
        at_the_cap = self.position == self._cap(job)
        foreseen = self.expected_error[running] < (np.inf if at_the_cap else tolerance)
        known = verdict.steady & foreseen & (verdict.error <= tolerance) & (self.position >= verdict.min_steps)
        self._give_verdicts(job, running, verdict, known, at_the_cap)

        # Replicas cannot shorten a transient, so they go to those that the next stage could finish.
        goes_on = self.status[epoch, running] == UNDER_WAY
        could_finish = verdict.mixed & (2 * self.position >= verdict.min_steps)
        next_error = verdict.error / np.sqrt(2)
        wanted_growth = np.where(could_finish, (next_error / (AIM * tolerance)) ** 2, 1)
        growth = self._regroup(job, running[goes_on], wanted_growth[goes_on])
        self.expected_error[running[goes_on]] = np.where(verdict.mixed, next_error, np.inf)[goes_on] / np.sqrt(growth)

    def _best_means(self, job: Job, running: np.ndarray, means: np.ndarray, batch_lengths: np.ndarray) -> np.ndarray:
        """What a subclass can make of the stage's plain means, which are [running trajectory][chain][term]."""
        return means

    def _by_chain(self, running: np.ndarray, by_lane: np.ndarray) -> np.ndarray:
        """From [batch][lane]... to [batch][running trajectory][chain]..., averaged over each chain's replicas."""
        sums = np.zeros((len(by_lane), len(running), CHAINS, by_lane.shape[2]))
        places = np.arange(len(by_lane))[:, None], np.searchsorted(running, self.trajectory), self.replica % CHAINS
        np.add.at(sums, places, by_lane)
        replicas_per_chain = self.num_replicas[self.epoch, running] // CHAINS
        return sums / replicas_per_chain[:, None, None]

    def _record_stage(self, running: np.ndarray, means: np.ndarray) -> None:
        self.stage_means[:, running] = [*self.stage_means[1:, running], means]
        self.steps_used[self.epoch, running] = self.position
        self.min_finite_steps[self.epoch, running] = self.position
        np.minimum.at(self.min_finite_steps[self.epoch], self.trajectory, self.finite_steps)
        founders = self.replica < CHAINS
        self.last_states[self.trajectory[founders], self.replica[founders]] = self.state[founders]

    def _give_verdicts(
        self, job: Job, running: np.ndarray, verdict: Verdict, known: np.ndarray, at_the_cap: bool
    ) -> None:
        means = self.stage_means[-1, running].mean(axis=1)
        mean, samples = job.dynamics.terms.unpack(means), self.last_states[running][..., job.dynamics.layout.values]
        found = audited(job, self.first + running, self.epoch, samples, means, self.position, of_averages=True)
        is_finite = np.isfinite(mean.error + mean.change + mean.activity.sum(axis=1))
        diverged = ~is_finite | (self.min_finite_steps[self.epoch, running] < self.position)
        stops = known | at_the_cap
        findings = {
            # A transient may pass through what the audit objects to.
            status: Finding(applies & (stops | diverged | found.lost.applies), variable)
            for status, (applies, variable) in faults(found, diverged, mean.guarded).items()
        }
        findings |= {Status.CAPPED: Finding(stops & ~known, verdict.slowest), Status.OK: Finding(known, -1)}
        self.status[self.epoch, running], self.slow_variable[self.epoch, running] = worst(findings, UNDER_WAY, np)
        self.drift[self.epoch, running] = np.where(np.isfinite(verdict.drift.share), verdict.drift.share, 0)

    def _regroup(self, job: Job, going: np.ndarray, wanted_growth: np.ndarray) -> np.ndarray:
        """Keep the lanes of these trajectories, and multiply them if there is room. Returns the factors granted."""
        old_copies = self.num_replicas[self.epoch, going] // CHAINS
        max_copies = self.capacity // (CHAINS * max(len(going), 1))
        wanted_copies = np.ceil(old_copies * np.clip(wanted_growth, 1, MAX_GROWTH)).astype(int)
        new_copies = np.minimum(wanted_copies, max_copies)
        self.num_replicas[self.epoch, going] = new_copies * CHAINS

        old_lanes = np.zeros((self.stop - self.first, self.replica.max() + 1), int)
        old_lanes[self.trajectory, self.replica] = np.arange(len(self.trajectory))
        member, copy, chain = _lay_out((self.first + going) // job.grid.size, new_copies)
        parent_replica = copy % old_copies[member] * CHAINS + chain
        parents = old_lanes[going[member], parent_replica]

        self.trajectory, self.replica = going[member], copy * CHAINS + chain
        self.state, self.finite_steps = self.state[parents], self.finite_steps[parents]
        self.batch_sums = np.zeros((STAGE_BATCHES, len(parents), self.batch_sums.shape[2]))
        return new_copies / old_copies

    def _of_epoch(self, job: Job, epoch: int) -> Table:
        trajectories, diverged = np.arange(self.first, self.stop), self.status[epoch] == Status.DIVERGED
        means, guarded_fraction, by_chain = job.evaluate(
            _summary, trajectories, epoch, self.epoch_means[epoch], diverged, dtype="float64"
        )
        with np.errstate(all="ignore"):
            errors = {name: chain_error(values, axis=1) for name, values in by_chain.items()}
        for name, bias in Drift(self.drift[epoch], None).relative_biases().items():
            errors[name] = np.hypot(errors[name], DRIFT_IN_ERROR * bias * means[name])
        diagnostics = {
            "status": self.status[epoch],
            "slow_variable": self.slow_variable[epoch],
            "guarded_fraction": guarded_fraction,
            "steps_used": self.steps_used[epoch],
            "replicas": self.num_replicas[epoch],
        }
        return job.fields.table(Kind.MEAN, means | diagnostics) | job.fields.table(Kind.ERROR, errors)


def _start_of_an_epoch(states: np.ndarray, num_terms: int) -> dict[str, Any]:
    """The fields that begin anew, from the states as [trajectory][chain][row]."""
    count = len(states)
    trajectory, replica = np.divmod(np.arange(count * CHAINS), CHAINS)
    return {
        "position": 0,
        "trajectory": trajectory,
        "replica": replica,
        "state": states[trajectory, replica],
        "finite_steps": np.zeros(len(trajectory), np.int64),
        "batch_sums": np.zeros((STAGE_BATCHES, len(trajectory), num_terms)),
        "stage_means": np.full((EARLIER_STAGES, count, CHAINS, num_terms), np.nan),
        "expected_error": np.full(count, np.inf),
    }


def _lay_out(realizations: np.ndarray, copies: np.ndarray) -> np.ndarray:
    """Each lane's member (its place in the arguments), copy and chain. Only the speed depends on their order.

    The CPU kernel draws noise once for a vector whose lanes have one key, and once for neighbouring vectors that
    are alike. So members go side by side where they fill a vector, and the rest go one after another.
    """
    copy, member = np.nonzero(np.arange(copies.max(initial=0))[:, None] < copies)
    # The members of a group have the same keys.
    group = copy * (realizations.max(initial=0) + 1) + realizations[member]
    group_start, group_stop = np.searchsorted(group, group, "left"), np.searchsorted(group, group, "right")
    in_full_vectors = (group_stop - group_start) // WIDEST_CPU_VECTOR * WIDEST_CPU_VECTOR
    left_over = np.arange(len(member)) - group_start >= in_full_vectors

    row, chain = np.divmod(np.arange(len(member) * CHAINS), CHAINS)
    order = np.lexsort((np.where(left_over[row], 0, chain), group[row], left_over[row], copy[row]))
    return np.array([member[row], copy[row], chain])[:, order]


def _summary(wrt: tuple, dynamics: Dynamics, parameters: list, means: Array, diverged: Array) -> Any:
    """The averages, the guarded fraction, and each chain's part in the averages that have a standard error."""
    system = dynamics.system(parameters)
    chains = Batches(dynamics.terms.unpack(means), jnp.ones(CHAINS))
    guarded_fraction, by_chain = nan_where_diverged((chains.mean().guarded, influences(system, chains)), diverged)
    return quantities(system, chains.mean(), diverged), guarded_fraction, by_chain
