"""Trajectories that all run for the steps that were asked for."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiler.derivatives import of_chosen
from ..engine.dynamics import Dynamics
from ..results.fields import Kind, Table
from ..statistics.averages import Batches, influences, nan_where_diverged, quantities, sample
from ..statistics.summary import Summary, summarize
from ..statistics.uncertainty import BATCHES, over_columns, standard_error
from .job import Job
from .memory import bytes_under_way
from .stopping import Progress, Stopping, Stretch, over_epochs, saved_as
from .timeline import Windows

MAX_BYTES_UNDER_WAY = 2**28


@dataclasses.dataclass
class FixedLength(Stopping):
    """It keeps the sums over each batch, each phase of a repeated record and each recorded sample, in float64.

    Attributes:
        batch_sums, phase_sums: [part][lane][term], with the tangents' terms.
        sample_sums: [sample][trajectory][term].
        batch_states, phase_states, sample_states: [part][trajectory][value], at the part's latest end.
    """

    batch_sums: np.ndarray = saved_as("batch_sums")
    phase_sums: np.ndarray = saved_as("phase_sums")
    sample_sums: np.ndarray = saved_as("sample_sums")
    batch_states: np.ndarray = saved_as("batch_states")
    phase_states: np.ndarray = saved_as("phase_states")
    sample_states: np.ndarray = saved_as("sample_states")

    @classmethod
    def lanes_needed(cls, job: Job, platform: str) -> int:
        return job.num_trajectories * job.lanes_per_trajectory

    @classmethod
    def begin(cls, job: Job, first: int, platform: str, max_lanes: int) -> Self:
        room = min(max_lanes // job.lanes_per_trajectory, MAX_BYTES_UNDER_WAY // bytes_under_way(job))
        count = min(max(room, 1), job.num_trajectories - first)
        lanes = job.lanes_of(first, first + count)
        num_batches, num_phases = job.timeline.batch_lengths().size, job.timeline.phase_lengths().size
        num_samples, num_values = len(job.timeline.sample_ends), job.dynamics.states.size
        return cls(
            first=first,
            stop=first + count,
            position=0,
            state=job.first_states(lanes),
            finite_steps=np.zeros(len(lanes), np.int64),
            batch_sums=np.zeros((num_batches, len(lanes), job.loop.term_count)),
            phase_sums=np.zeros((num_phases, len(lanes), job.loop.term_count)),
            sample_sums=np.zeros((num_samples, count, job.dynamics.terms.size)),
            batch_states=np.full((num_batches, count, num_values), np.nan, job.dtype),
            phase_states=np.full((num_phases, count, num_values), np.nan, job.dtype),
            sample_states=np.zeros((num_samples, count, num_values), job.dtype),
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
        own_sums = progress.sums[:, first_lanes, : job.dynamics.terms.size]
        _add_windows(self.batch_sums, self.batch_states, windows.batch, progress.sums, values)
        _add_windows(self.phase_sums, self.phase_states, windows.phase, progress.sums, values)
        _add_windows(self.sample_sums, self.sample_states, windows.sample, own_sums, values)
        self.move_on(windows, progress)

    def results(self, job: Job) -> Table:
        first_lanes = slice(None, None, job.lanes_per_trajectory)
        finite_steps = self.finite_steps[first_lanes]
        diverged_at = np.where(finite_steps < job.timeline.total, finite_steps, -1)
        averages = over_epochs([self._of_epoch(job, epoch) for epoch in range(len(job.timeline.ends))])
        return averages | job.endings(self.state[first_lanes], diverged_at) | self._series(job, finite_steps)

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

    def _series(self, job: Job, finite_steps: np.ndarray) -> Table:
        timeline, count = job.timeline, len(finite_steps)
        epochs = []
        for epoch in np.unique(timeline.sample_epochs()).tolist():
            in_epoch = timeline.sample_epochs() == epoch
            with np.errstate(over="ignore"):  # Diverged lanes hold anything.
                means = (self.sample_sums[in_epoch] / timeline.sample_lengths()[in_epoch, None, None]).astype(job.dtype)
            diverged = finite_steps < timeline.sample_ends[in_epoch, None]
            # One row for each pair of a sample and a trajectory.
            rows = [
                part.reshape(diverged.size, *part.shape[2:]) for part in (means, self.sample_states[in_epoch], diverged)
            ]
            lanes = np.tile(self.lanes(job)[:: job.lanes_per_trajectory], in_epoch.sum())
            epochs.append(job.evaluate(_sample, lanes, epoch, *rows))

        def by_trajectory(*pieces: np.ndarray) -> np.ndarray:
            return np.concatenate(pieces).reshape(-1, count, *pieces[0].shape[1:]).swapaxes(0, 1)

        return job.fields.table(Kind.SERIES, jax.tree.map(by_trajectory, *epochs)) if epochs else {}


class Parts(NamedTuple):
    """One epoch's batches, or its phases, as flat vectors."""

    sums: Any
    lengths: Any
    end_values: Any


def _add_windows(
    totals: np.ndarray, end_states: np.ndarray, parts: np.ndarray, sums: np.ndarray, values: np.ndarray
) -> None:
    """Add each window to its part, one by one, so that the totals do not depend on how many came at once."""
    with np.errstate(invalid="ignore", over="ignore"):  # Diverged lanes hold anything.
        for window in np.flatnonzero(parts >= 0).tolist():
            totals[parts[window]] += sums[window]
    ends_its_part = (parts >= 0) & (parts != np.append(parts[1:], -1))
    for window in np.flatnonzero(ends_its_part).tolist():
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


def _sample(dynamics: Dynamics, wrt: tuple, parameters: list, means: Array, values: Array, diverged: Array) -> Any:
    system = dynamics.system(parameters[: len(wrt)])
    circuit_state, env_state = dynamics.states.unpack(values)
    return sample(system, dynamics.terms.unpack(means), circuit_state, env_state, diverged)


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
