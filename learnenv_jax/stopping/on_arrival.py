"""Trajectories that each run until a condition first holds, in stages that double their length."""

import dataclasses
from typing import Self

import numpy as np

from ..plan.job import Job
from ..plan.stopping import Progress, Stage, Stopping, saved_as
from ..plan.timeline import Timeline, Windows
from ..results.fields import Kind, Table
from ..results.status import Status
from ..statistics.summary import faults, worst
from ..statistics.uncertainty import BATCHES
from .faults import audited
from .window_sums import last_windows

# The observable that is 1 until the condition has held.
WAITING = "is_waiting"
FIRST_STAGE = 2**12


@dataclasses.dataclass
class OnArrival(Stopping):
    """A trajectory leaves its lane at the end of the stage in which it arrives or diverges.

    Attributes:
        running: [lane], its trajectory, counted from `first`.
        sums, samples: [lane][term] over the present stage, and [lane][batch][value] at the ends of its batches.
        steps_waited, status, slow_variable: [trajectory].
    """

    plays_a_whole_record = False
    has_one_length = False
    diagnostics = ("steps_waited",)

    running: np.ndarray = saved_as("running")
    sums: np.ndarray = saved_as("sums")
    samples: np.ndarray = saved_as("samples")
    steps_waited: np.ndarray = saved_as("steps_waited")
    status: np.ndarray = saved_as("status")
    slow_variable: np.ndarray = saved_as("slow_variable")

    @classmethod
    def lanes_needed(cls, job: Job, platform: str) -> int:
        return job.num_trajectories

    @classmethod
    def begin(cls, job: Job, first: int, platform: str, max_lanes: int) -> Self:
        count = min(max_lanes, job.num_trajectories - first)
        return cls(
            first=first,
            stop=first + count,
            position=0,
            state=job.first_states(first + np.arange(count)),
            finite_steps=np.zeros(count, np.int64),
            running=np.arange(count),
            sums=np.zeros((count, job.loop.term_count)),
            samples=np.full((count, BATCHES, job.dynamics.states.size), np.nan),
            steps_waited=np.zeros(count, np.int64),
            status=np.full(count, Status.OK, np.int32),
            slow_variable=np.full(count, -1, np.int32),
        )

    def lanes(self, job: Job) -> np.ndarray:
        return self.first + self.running

    def next_stage(self, job: Job) -> Stage | None:
        if not len(self.running):
            return None
        doublings = (self.position // FIRST_STAGE).bit_length()
        start = FIRST_STAGE * 2**doublings // 2 if doublings else 0
        return Stage(Timeline([min(FIRST_STAGE * 2**doublings, job.timeline.total)], [start]))

    def steps_done(self, job: Job) -> int:
        return self.position * len(self.running) + job.timeline.total * (len(self.status) - len(self.running))

    @np.errstate(invalid="ignore", over="ignore")  # Diverged lanes hold anything.
    def absorb(self, job: Job, windows: Windows, progress: Progress) -> None:
        stage = self.next_stage(job)
        assert stage is not None
        self.sums += progress.sums.sum(axis=0, dtype=np.float64)
        for window in last_windows(windows.batch):
            self.samples[:, windows.batch[window]] = progress.states[window][:, job.dynamics.layout.values]
        self.move_on(windows, progress)
        if self.position == stage.timeline.total:
            self._end_stage(job, int(stage.timeline.spans[0]))

    def results(self, job: Job) -> Table:
        arrays = {"steps_waited": self.steps_waited, "status": self.status, "slow_variable": self.slow_variable}
        return job.fields.table(Kind.MEAN, arrays)

    def _end_stage(self, job: Job, length: int) -> None:
        running, means = self.running, self.sums / length
        self.steps_waited[running] += np.rint(job.dynamics.terms.unpack(self.sums).smooth[WAITING]).astype(np.int64)
        has_arrived = self.steps_waited[running] < self.finite_steps
        found = audited(job, self.lanes(job), 0, self.samples, means, self.position, of_averages=True)
        findings = faults(found, self.finite_steps < self.position, job.dynamics.terms.unpack(means).guarded)
        status, variable = worst(findings, Status.OK, np)

        # What happens after the arrival does not matter, and a flaw on the way there is not made good later.
        is_news = (status != Status.OK) & ~(has_arrived & (status == Status.DIVERGED))
        self.status[running[is_news]], self.slow_variable[running[is_news]] = status[is_news], variable[is_news]
        goes_on = ~has_arrived & (self.finite_steps == self.position) & (status != Status.DIVERGED)
        goes_on &= self.position < job.timeline.total
        self.running, self.state, self.finite_steps = running[goes_on], self.state[goes_on], self.finite_steps[goes_on]
        self.sums, self.samples = np.zeros_like(self.sums[goes_on]), self.samples[goes_on]
