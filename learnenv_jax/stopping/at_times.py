"""Trajectories of which only the states at chosen steps are kept, for a time course."""

import dataclasses
from typing import Self

import numpy as np

from ..plan.job import Job
from ..plan.memory import spare_memory
from ..plan.stopping import Progress, Stage, Stopping, saved_as
from ..plan.timeline import Windows
from ..results.fields import Kind, Table
from ..results.status import Status
from ..statistics.summary import faults, worst
from .faults import audited

AUDITED_SAMPLES = 32


@dataclasses.dataclass
class AtTimes(Stopping):
    """Its field `kept_states` is [trajectory][sample][value], with the first state before those of the samples.

    Attributes:
        values: the same, as far as it has come.
        sums: [trajectory][term], over all steps.
    """

    plays_a_whole_record = False
    diagnostics = ("kept_states",)

    values: np.ndarray = saved_as("values")
    sums: np.ndarray = saved_as("sums")

    @classmethod
    def lanes_needed(cls, job: Job, platform: str) -> int:
        bytes_each = 16 * (len(job.timeline.sample_ends) + 1) * job.dynamics.states.size
        return int(np.clip(spare_memory(job) // (2 * bytes_each), 1, job.num_trajectories))

    @classmethod
    def begin(cls, job: Job, first: int, platform: str, max_lanes: int) -> Self:
        count = min(max_lanes, job.num_trajectories - first)
        state = job.first_states(first + np.arange(count))
        values = np.full((count, 1 + len(job.timeline.sample_ends), job.dynamics.states.size), np.nan)
        values[:, 0] = job.loop.layout.exact_values(state)
        sums = np.zeros((count, job.loop.term_count))
        return cls(first, first + count, 0, state, np.zeros(count, np.int64), values, sums)

    def next_stage(self, job: Job) -> Stage | None:
        return Stage(job.timeline) if self.position < job.timeline.total else None

    @np.errstate(invalid="ignore", over="ignore")  # Diverged lanes hold anything.
    def absorb(self, job: Job, windows: Windows, progress: Progress) -> None:
        ends_a_sample = windows.end == job.timeline.sample_ends[windows.sample]
        kept = job.loop.layout.exact_values(progress.states[ends_a_sample])
        self.values[:, 1 + windows.sample[ends_a_sample]] = kept.swapaxes(0, 1)
        self.sums += progress.sums.sum(axis=0, dtype=np.float64)
        self.move_on(windows, progress)

    def results(self, job: Job) -> Table:
        is_lost = (~np.isfinite(self.values[:, -1]) & np.isfinite(self.values[:, 0])).any(axis=1)
        status, variable = np.where(is_lost, Status.DIVERGED, Status.OK).astype(np.int32), np.full(len(is_lost), -1)
        if not job.dynamics.traits.has_inner_loop:  # Such a solver has seen to its own accuracy.
            picks = np.linspace(1, self.values.shape[1] - 1, AUDITED_SAMPLES).round().astype(int)
            means = self.sums / self.position
            found = audited(job, self.lanes(job), 0, self.values[:, picks], means, self.position, of_averages=False)
            findings = faults(found, is_lost, job.dynamics.terms.unpack(means).guarded)
            status, variable = worst(findings, Status.OK, np)
        return job.fields.table(Kind.MEAN, {"kept_states": self.values, "status": status, "slow_variable": variable})
