"""Trajectories that all run for the steps that were asked for."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from ..engine.dynamics import Dynamics
from ..engine.readout import BatchSums, EpochSums, epoch_summary, epoch_tangents
from ..plan.job import Job
from ..plan.memory import bytes_under_way, spare_memory
from ..plan.stopping import Progress, Stage, Stopping, over_epochs, saved_as, saved_by_name
from ..plan.timeline import Windows
from ..results.fields import Kind, Table
from ..statistics.summary import Summary, step_of_divergence
from ..statistics.uncertainty import BATCHES
from .series import SeriesByName, blank_series, write_samples
from .window_sums import add_to_batches, last_windows, totals_of_samples

MAX_BYTES_UNDER_WAY = 2**28


@dataclasses.dataclass
class FixedLength(Stopping):
    """It keeps the sums over each batch, and each folded one of a repeated record, in float64, and the recorded series.

    Attributes:
        batch_sums, folded_sums: [batch][lane][term], with the tangents' terms.
        batch_states, folded_states: [batch][trajectory][value], at the batch's latest end.
        series: filled in as far as the samples have ended.
        open_sample_sums: [trajectory][term], over the steps since then.
    """

    batch_sums: np.ndarray = saved_as("batch_sums")
    folded_sums: np.ndarray = saved_as("phase_sums")
    batch_states: np.ndarray = saved_as("batch_states")
    folded_states: np.ndarray = saved_as("phase_states")
    series: SeriesByName = saved_by_name("series")
    open_sample_sums: np.ndarray = saved_as("open_sample_sums")

    @classmethod
    def lanes_needed(cls, job: Job, platform: str) -> int:
        return min(job.num_trajectories, _trajectories_that_fit(job, platform)) * job.lanes_per_trajectory

    @classmethod
    def begin(cls, job: Job, first: int, platform: str, max_lanes: int) -> Self:
        room = max(max_lanes // job.lanes_per_trajectory, 1)
        count = min(room, job.num_trajectories - first)
        lanes = job.lanes_of(first, first + count)
        num_batches, num_folded = job.timeline.batch_lengths().size, job.timeline.folded_lengths().size
        num_values = job.dynamics.states.size
        return cls(
            first=first,
            stop=first + count,
            position=0,
            state=job.first_states(lanes),
            finite_steps=np.zeros(len(lanes), np.int64),
            batch_sums=np.zeros((num_batches, len(lanes), job.loop.term_count)),
            folded_sums=np.zeros((num_folded, len(lanes), job.loop.term_count)),
            batch_states=np.full((num_batches, count, num_values), np.nan, job.dtype),
            folded_states=np.full((num_folded, count, num_values), np.nan, job.dtype),
            series=blank_series(job, count),
            open_sample_sums=np.zeros((count, job.dynamics.terms.size)),
        )

    def next_stage(self, job: Job) -> Stage | None:
        return Stage(job.timeline) if self.position < job.timeline.total else None

    def absorb(self, job: Job, windows: Windows, progress: Progress) -> None:
        first_lanes = slice(None, None, job.lanes_per_trajectory)
        values = progress.states[:, first_lanes, job.dynamics.layout.values]
        _add_windows(self.batch_sums, self.batch_states, windows.batch, progress.sums, values)
        _add_windows(self.folded_sums, self.folded_states, windows.folded, progress.sums, values)
        self.move_on(windows, progress)
        if self.series:
            own_sums = progress.sums[:, first_lanes, : job.dynamics.terms.size]
            self._record(job, windows, own_sums.swapaxes(0, 1), values.swapaxes(0, 1))

    def results(self, job: Job) -> Table:
        first_lanes = slice(None, None, job.lanes_per_trajectory)
        averages = over_epochs([self._of_epoch(job, epoch) for epoch in range(len(job.timeline.ends))])
        status = averages[job.fields.by_name["status"]]
        diverged_at = step_of_divergence(status, job.timeline.ends, self.finite_steps[first_lanes], np)
        endings = job.endings(self.state[first_lanes], diverged_at)
        return averages | endings | job.fields.table(Kind.SERIES, self.series)

    def batch_means(self, job: Job, epoch: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean terms of an epoch's batches and the values at their ends, as [trajectory][batch]..."""
        lengths = job.timeline.batch_lengths()[epoch]
        of_epoch = slice(epoch * len(lengths), (epoch + 1) * len(lengths))
        sums = self.batch_sums[of_epoch, :: job.lanes_per_trajectory, : job.dynamics.terms.size]
        return sums.swapaxes(0, 1) / np.maximum(lengths, 1)[:, None], self.batch_states[of_epoch].swapaxes(0, 1)

    def _sharpened(self, job: Job, epoch: int, summary: Summary) -> Summary:
        """What a subclass can make of the plain results, which have one row a trajectory."""
        return summary

    def _record(self, job: Job, windows: Windows, sums: np.ndarray, values: np.ndarray) -> None:
        """Write the samples that end in these windows, whose sums and last values are [trajectory][window]..."""
        totals = totals_of_samples(self.open_sample_sums, windows.sample, sums)
        end_windows = last_windows(windows.sample)
        if self.position < job.timeline.sample_ends[windows.sample[-1]]:
            self.open_sample_sums = totals[:, -1].copy()
            totals, end_windows = totals[:, :-1], end_windows[:-1]
        else:
            self.open_sample_sums = np.zeros_like(self.open_sample_sums)
        if len(end_windows):
            first_lanes = slice(None, None, job.lanes_per_trajectory)
            lanes, finite_steps = self.lanes(job)[first_lanes], self.finite_steps[first_lanes]
            end_values = values.take(end_windows, axis=1)
            write_samples(self.series, job, lanes, int(windows.sample[0]), totals, end_values, finite_steps)

    @np.errstate(invalid="ignore", over="ignore")  # Diverged lanes hold anything.
    def _of_epoch(self, job: Job, epoch: int) -> Table:
        timeline, lanes = job.timeline, self.lanes(job)

        def by_lane(sums: np.ndarray, lengths: np.ndarray, states: np.ndarray) -> BatchSums:
            """There may be several batches for each of the usual ones."""
            sums, states = (it.reshape(len(lengths), BATCHES, -1, *it.shape[1:])[epoch] for it in (sums, states))
            return BatchSums(
                sums=sums.sum(axis=1).swapaxes(0, 1),
                lengths=np.tile(lengths[epoch].reshape(BATCHES, -1).sum(axis=1, dtype=float), (len(lanes), 1)),
                end_values=states[:, -1].swapaxes(0, 1).repeat(job.lanes_per_trajectory, axis=0),
            )

        folded = None
        if len(self.folded_sums):
            folded = by_lane(self.folded_sums, timeline.folded_lengths(), self.folded_states)
            # The steps are counted, since an older checkpoint may have folded more passes than this time line does.
            folded = folded._replace(lengths=folded.sums[..., 0])
        sums = EpochSums(
            batches=by_lane(self.batch_sums, timeline.batch_lengths(), self.batch_states),
            folded=folded,
            span=np.full(len(lanes), float(timeline.spans[epoch])),
            age=np.full(len(lanes), float(timeline.ends[epoch])),
            diverged=self.finite_steps < timeline.ends[epoch],
        )
        summary, tangents = job.evaluate(_summary, lanes, epoch, sums, dtype="float64")

        summary = self._sharpened(job, epoch, jax.tree.map(lambda rows: rows[:: job.lanes_per_trajectory], summary))
        table = job.fields.table(Kind.MEAN, summary.means | summary.diagnostics)
        table |= job.fields.table(Kind.ERROR, summary.errors)
        table |= _derivatives(job, Kind.DERIVATIVE, summary.means, tangents.means)
        return table | _derivatives(job, Kind.DERIVATIVE_ERROR, summary.errors, tangents.errors)


def _trajectories_that_fit(job: Job, platform: str) -> int:
    """A CPU is as fast with few at a time. An accelerator needs them all, and may take half of the spare memory."""
    allowed = MAX_BYTES_UNDER_WAY
    if platform != "cpu":
        allowed = max(allowed, spare_memory(job) // 2)
    return max(allowed // bytes_under_way(job), 1)


def _add_windows(
    totals: np.ndarray, end_states: np.ndarray, batches: np.ndarray, sums: np.ndarray, values: np.ndarray
) -> None:
    """Add each window to its batch, and keep the state in which that was left."""
    add_to_batches(totals, batches, sums)
    for window in last_windows(batches).tolist():
        if batches[window] >= 0:
            end_states[batches[window]] = values[window]


def _derivatives(job: Job, kind: Kind, values: dict[str, np.ndarray], tangents: dict[str, np.ndarray]) -> Table:
    """From the quantities' tangents, one row a lane. Those in a parameter that this system lacks are zero."""
    table: Table = {}
    for quantity, value in values.items():
        derivatives = {}
        if tangents:
            by_trajectory = tangents[quantity].reshape(len(value), job.lanes_per_trajectory, *value.shape[1:])
            derivatives = job.by_parameter(np.moveaxis(by_trajectory, 1, -1))
        for name in job.options.derivatives:
            if name not in derivatives:
                derivatives[name] = np.multiply.outer(0 * abs(value), np.ones_like(job.systems.find(name).value))
            table |= job.fields.table(kind, {quantity: derivatives[name]}, wrt=name)
    return table


def _summary(wrt: tuple[bool, ...], dynamics: Dynamics, parameters: list, sums: EpochSums) -> tuple[Summary, Summary]:
    """One lane's results for one epoch, and their tangents."""
    leaves, leaf_tangents = parameters[: len(wrt)], parameters[len(wrt) :]
    summary = epoch_summary(dynamics, leaves, sums)
    if not any(wrt):
        return summary, Summary({}, {}, {})
    sums = sums._replace(diverged=jnp.isnan(summary.means["performance"]))
    return summary, epoch_tangents(dynamics, leaves, sums, wrt, leaf_tangents)
