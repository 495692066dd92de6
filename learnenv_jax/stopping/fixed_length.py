"""Trajectories that all run for the steps that were asked for."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiler.derivatives import of_chosen
from ..engine.dynamics import Dynamics
from ..plan.job import Job
from ..plan.memory import bytes_under_way, spare_memory
from ..plan.stopping import Progress, Stopping, Stretch, over_epochs, saved_as, saved_by_name
from ..plan.timeline import Windows
from ..results.fields import Kind, Table
from ..statistics.averages import Batches, influences, nan_where_diverged, quantities
from ..statistics.summary import Summary, summarize
from ..statistics.uncertainty import BATCHES, over_columns, standard_error
from .series import SeriesByName, blank_series, write_samples
from .window_sums import add_to_long_parts, last_windows, totals_of_short_parts

MAX_BYTES_UNDER_WAY = 2**28


@dataclasses.dataclass
class FixedLength(Stopping):
    """It keeps the sums over each batch and each phase of a repeated record, in float64, and the recorded series.

    Attributes:
        batch_sums, phase_sums: [part][lane][term], with the tangents' terms.
        batch_states, phase_states: [part][trajectory][value], at the part's latest end.
        series: filled in as far as the samples have ended.
        open_sample_sums: [trajectory][term], over the steps since then.
    """

    batch_sums: np.ndarray = saved_as("batch_sums")
    phase_sums: np.ndarray = saved_as("phase_sums")
    batch_states: np.ndarray = saved_as("batch_states")
    phase_states: np.ndarray = saved_as("phase_states")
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
        num_batches, num_phases = job.timeline.batch_lengths().size, job.timeline.phase_lengths().size
        num_values = job.dynamics.states.size
        return cls(
            first=first,
            stop=first + count,
            position=0,
            state=job.first_states(lanes),
            finite_steps=np.zeros(len(lanes), np.int64),
            batch_sums=np.zeros((num_batches, len(lanes), job.loop.term_count)),
            phase_sums=np.zeros((num_phases, len(lanes), job.loop.term_count)),
            batch_states=np.full((num_batches, count, num_values), np.nan, job.dtype),
            phase_states=np.full((num_phases, count, num_values), np.nan, job.dtype),
            series=blank_series(job, count),
            open_sample_sums=np.zeros((count, job.dynamics.terms.size)),
        )

    def lanes(self, job: Job) -> np.ndarray:
        return job.lanes_of(self.first, self.stop)

    def keys(self, job: Job) -> np.ndarray:
        return job.keys(self.lanes(job))

    def next_stretch(self, job: Job) -> Stretch | None:
        return Stretch(job.timeline) if self.position < job.timeline.total else None

    def steps_done(self, job: Job) -> int:
        return self.position * (self.stop - self.first)

    def absorb(self, job: Job, windows: Windows, progress: Progress) -> None:
        first_lanes = slice(None, None, job.lanes_per_trajectory)
        values = progress.states[:, first_lanes, job.dynamics.layout.values]
        _add_windows(self.batch_sums, self.batch_states, windows.batch, progress.sums, values)
        _add_windows(self.phase_sums, self.phase_states, windows.phase, progress.sums, values)
        self.move_on(windows, progress)
        if self.series:
            own_sums = progress.sums[:, first_lanes, : job.dynamics.terms.size]
            self._record(job, windows, own_sums.swapaxes(0, 1), values.swapaxes(0, 1))

    def results(self, job: Job) -> Table:
        first_lanes = slice(None, None, job.lanes_per_trajectory)
        finite_steps = self.finite_steps[first_lanes]
        diverged_at = np.where(finite_steps < job.timeline.total, finite_steps, -1)
        averages = over_epochs([self._of_epoch(job, epoch) for epoch in range(len(job.timeline.ends))])
        endings = job.endings(self.state[first_lanes], diverged_at)
        return averages | endings | job.fields.table(Kind.SERIES, self.series)

    def _record(self, job: Job, windows: Windows, sums: np.ndarray, values: np.ndarray) -> None:
        """Write the samples that end in these windows, whose sums and last values are [trajectory][window]..."""
        totals = totals_of_short_parts(self.open_sample_sums, windows.sample, sums)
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

    def _of_epoch(self, job: Job, epoch: int) -> Table:
        timeline, lanes = job.timeline, self.lanes(job)
        of_epoch = slice(epoch * BATCHES, (epoch + 1) * BATCHES)

        def by_lane(sums: np.ndarray, lengths: np.ndarray, states: np.ndarray) -> Parts:
            return Parts(
                sums=sums[of_epoch].swapaxes(0, 1),
                lengths=np.tile(lengths.ravel()[of_epoch].astype(float), (len(lanes), 1)),
                end_values=states[of_epoch].swapaxes(0, 1).repeat(job.lanes_per_trajectory, axis=0),
            )

        batches = by_lane(self.batch_sums, timeline.batch_lengths(), self.batch_states)
        phases = by_lane(self.phase_sums, timeline.phase_lengths(), self.phase_states) if len(self.phase_sums) else None
        span = np.full(len(lanes), float(timeline.spans[epoch]))
        diverged = self.finite_steps < timeline.ends[epoch]
        losing = job.losing_changes(lanes, epoch, batches.end_values, timeline.ends[epoch])
        summary, tangents = job.evaluate(
            _summary, lanes, epoch, batches, phases, span, diverged, losing, dtype="float64"
        )

        summary = jax.tree.map(lambda rows: rows[:: job.lanes_per_trajectory], summary)
        table = job.fields.table(Kind.MEAN, summary.means | summary.diagnostics)
        table |= job.fields.table(Kind.ERROR, summary.errors)
        table |= _derivatives(job, Kind.DERIVATIVE, summary.means, tangents.means)
        return table | _derivatives(job, Kind.DERIVATIVE_ERROR, summary.errors, tangents.errors)


class Parts(NamedTuple):
    """One epoch's batches, or its phases, as flat vectors."""

    sums: Any
    lengths: Any
    end_values: Any


def _trajectories_that_fit(job: Job, platform: str) -> int:
    """A CPU is as fast with few at a time. An accelerator needs them all, and may take half of the spare memory."""
    allowed = MAX_BYTES_UNDER_WAY
    if platform != "cpu":
        allowed = max(allowed, spare_memory(list(job.request.jobs.values())) // 2)
    return max(allowed // bytes_under_way(job), 1)


def _add_windows(
    totals: np.ndarray, end_states: np.ndarray, parts: np.ndarray, sums: np.ndarray, values: np.ndarray
) -> None:
    """Add each window to its batch or phase, and keep the state in which that was left."""
    add_to_long_parts(totals, parts, sums)
    for window in last_windows(parts).tolist():
        if parts[window] >= 0:
            end_states[parts[window]] = values[window]


def _derivatives(job: Job, kind: Kind, values: dict[str, np.ndarray], tangents: dict[str, np.ndarray]) -> Table:
    """From the quantities' tangents, one row a lane. Those in a parameter that this system lacks are zero."""
    table: Table = {}
    for quantity, value in values.items():
        derivatives = {}
        if tangents:
            by_trajectory = tangents[quantity].reshape(len(value), job.lanes_per_trajectory, *value.shape[1:])
            derivatives = job.by_parameter(np.moveaxis(by_trajectory, 1, -1))
        for name in job.request.derivatives:
            if name not in derivatives:
                derivatives[name] = np.multiply.outer(
                    0 * abs(value), np.ones_like(job.request.systems.find(name).value)
                )
            table |= job.fields.table(kind, {quantity: derivatives[name]}, wrt=name)
    return table


def _summary(
    dynamics: Dynamics,
    wrt: tuple[bool, ...],
    parameters: list,
    batches: Parts,
    phases: Parts | None,
    span: Array,
    diverged: Array,
    losing: Array,
) -> tuple[Summary, Summary]:
    """One lane's results for one epoch, and their tangents."""
    leaves, parameter_tangents = parameters[: len(wrt)], parameters[len(wrt) :]
    num_terms = dynamics.terms.size

    def named(parts: Parts, sums: Array) -> Batches:
        end_states = dynamics.states.unpack(parts.end_values.astype(sums.dtype))
        return Batches(dynamics.terms.unpack(sums), parts.lengths, end_states.circuit)

    by_time = named(batches, batches.sums[:, :num_terms])
    by_phase = None if phases is None else named(phases, phases.sums[:, :num_terms])
    summary = summarize(dynamics.system(leaves), by_time, by_phase, span, diverged, losing)
    if not any(wrt):
        return summary, Summary({}, {}, {})

    for_errors = phases or batches

    def to_first_order(leaves: list, batch_sums: Array, error_sums: Array) -> tuple[dict, dict]:
        system = dynamics.system(leaves)
        means = quantities(system, named(batches, batch_sums).mean(), diverged)
        return means, influences(system, named(for_errors, error_sums))

    function, chosen = of_chosen(to_first_order, leaves, wrt)
    batch_sums, batch_tangents = dynamics.loop.split_tangent_sums(batches.sums)
    error_sums, error_tangents = dynamics.loop.split_tangent_sums(for_errors.sums)
    _, (mean_tangents, influence_tangents) = jax.jvp(
        function, (chosen, batch_sums, error_sums), (parameter_tangents, batch_tangents, error_tangents)
    )
    tangents = Summary(mean_tangents, over_columns(standard_error, influence_tangents), {})
    return summary, nan_where_diverged(tangents, jnp.isnan(summary.means["performance"]))
