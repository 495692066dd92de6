"""Runs a job's one trajectory in one call of `advance`, as a pure function that JAX can transform."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backends import noise
from ..backends.interface import Recording
from ..engine.advance import advance
from ..engine.dynamics import Dynamics
from ..engine.lanes import Lanes, Shared, map_rows
from ..engine.operation import StaticArgs
from ..engine.readout import BatchSums, EpochSums, epoch_summary, recorded_sample
from ..engine.sharding import with_automatic_axes
from ..plan.job import Job
from ..plan.start import CircuitStart
from ..plan.timeline import Timeline
from ..results.types import Run, Series, State
from ..solvers.base import ModelStates
from ..statistics.summary import step_of_divergence
from ..support.checks import is_traced
from ..support.tracing import working_in
from ..systems.system import System
from .resources import Resources

# An earlier run to continue, a circuit's state to start from, or None for the usual start.
Beginning = State | CircuitStart | None


def run_trajectory(job: Job, system: System, key: Array, beginning: Beginning, resources: Resources) -> Run:
    """One trajectory of a job, with the parameters of `system`, which may be traced."""
    options, dtype = job.options, job.dtype

    def cast(value: Any) -> Any:
        return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)

    with working_in(dtype):
        leaves = [cast(leaf)[None] for leaf in jax.tree.leaves(system)]
        for name, column in options.epochs.items():
            leaves[job.leaf_index(name)] = cast(column)
        recording = None
        if (played := system.recording()) is not None:
            recording = Recording(cast(played[0]), np.uint32(played[1]))
        static = StaticArgs(job.dynamics.loop, resources.engine, resources.threads)
        cuts = Cuts.of(job.timeline)
        report = Report(bool(options.epochs), options.record, avoids_nan=bool(jax.debug_nans.value))
        run = functools.partial(_run, job.dynamics, static, report)
        return with_automatic_axes(run, leaves, key, beginning, recording, cuts)


class Report(NamedTuple):
    """What a run's result holds.

    Attributes:
        avoids_nan: whether JAX takes any NaN for a fault, so that a sound run must give none.
    """

    has_epochs: bool
    record: tuple[str, ...] | None
    avoids_nan: bool


class Grouping(NamedTuple):
    """How the windows make up batches or samples.

    Attributes:
        of_window: the batch or sample in which each window lies, or -1.
        lengths, last_windows: each one's, with a leading axis over the epochs for batches.
    """

    of_window: Any
    lengths: Any
    last_windows: Any

    @classmethod
    def of(cls, of_window: np.ndarray, lengths: np.ndarray) -> "Grouping":
        last_windows = np.zeros(lengths.size, int)
        np.maximum.at(last_windows, of_window[of_window >= 0], np.flatnonzero(of_window >= 0))
        return cls(of_window, lengths, last_windows.reshape(lengths.shape))

    def add_up(self, sums: Array, values: Array) -> BatchSums:
        """From the sums over each window, and the state's values at its end."""
        totals = jax.ops.segment_sum(sums, self.of_window, self.lengths.size)
        return BatchSums(
            totals.reshape(*self.lengths.shape, sums.shape[1]),
            self.lengths.astype(sums.dtype),
            values[self.last_windows],
        )


class Cuts(NamedTuple):
    """A `Timeline` as arrays, so that other lengths compile nothing."""

    windows: Any
    epoch_ends: Any
    spans: Any
    batches: Grouping
    folded: Grouping
    samples: Grouping
    sample_ends: Any
    sample_epochs: Any

    @classmethod
    def of(cls, timeline: Timeline) -> "Cuts":
        windows = timeline.all_windows()
        cuts = cls(
            windows=windows.table(),
            epoch_ends=timeline.ends,
            spans=timeline.spans,
            batches=Grouping.of(windows.batch, timeline.batch_lengths()),
            folded=Grouping.of(windows.folded, timeline.folded_lengths()),
            samples=Grouping.of(np.where(windows.length > 0, windows.sample, -1), timeline.sample_lengths()),
            sample_ends=timeline.sample_ends,
            sample_epochs=timeline.sample_epochs(),
        )
        return jax.tree.map(lambda array: array.astype(np.int32), cuts)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    dynamics: Dynamics,
    static: StaticArgs,
    report: Report,
    leaves: list[Array],
    key: Array,
    beginning: Beginning,
    recording: Recording | None,
    cuts: Cuts,
) -> Run:
    """Each of `leaves` has a row an epoch, or one for them all."""
    clock = beginning.step if isinstance(beginning, State) else jnp.zeros(2, jnp.uint32)
    first_state = _first_state(dynamics, leaves, beginning)
    one_lane = jax.tree.map(lambda array: array[None], Lanes(leaves, first_state, key, clock))
    states, sums, finite_by_window = (array[0] for array in advance(static, one_lane, Shared(cuts.windows, recording)))
    values = states[:, dynamics.layout.values]
    finite_steps, total_steps = finite_by_window.sum(dtype=jnp.int32), cuts.epoch_ends[-1]

    summary = map_rows(epoch_summary, dynamics, leaves, _epoch_sums(cuts, clock, sums, values, finite_steps))
    diverged_at = step_of_divergence(summary.diagnostics["status"], cuts.epoch_ends, finite_steps, jnp)
    if not report.has_epochs:
        summary = jax.tree.map(lambda by_epoch: by_epoch[0], summary)
    means, observed = _separated(dynamics, _as_reported(summary.means, report))
    errors, observed_errors = _separated(dynamics, summary.errors)

    last_states, remainders = dynamics.unpack(states[-1])
    last_clock = jnp.stack(noise.later(clock[0], clock[1], total_steps))
    return Run(
        **means,
        **summary.diagnostics,
        performance_se=errors["performance"],
        cip_se=errors["cip"],
        observed=observed,
        observed_se=observed_errors,
        diverged_at=diverged_at,
        solver=dynamics.traits.name,
        state=State(*last_states[:2], last_clock, diverged_at < 0, remainders[:2]),
        series=_series(dynamics, report, leaves, cuts, sums, values, finite_steps) if len(cuts.sample_ends) else None,
    )


def _first_state(dynamics: Dynamics, leaves: list[Array], beginning: Beginning) -> Any:
    """The state vector, or None for the loop's own start."""
    if beginning is None:
        return None
    if isinstance(beginning, State):
        states = ModelStates(beginning.circuit, beginning.environment)
        return dynamics.pack(beginning.alive, states, ModelStates(*beginning.remainders))
    env_state = dynamics.system([leaf[0] for leaf in leaves]).environment.init()
    remainders = ModelStates(beginning.remainder, jax.tree.map(jnp.zeros_like, env_state))
    return dynamics.pack(1.0, ModelStates(beginning.state, env_state), remainders)


def _epoch_sums(cuts: Cuts, clock: Array, sums: Array, values: Array, finite_steps: Array) -> EpochSums:
    """One row an epoch, from the sums over the windows and the state's values at their ends."""
    dtype = sums.dtype
    steps_before = clock[0].astype(dtype) + 2.0**32 * clock[1].astype(dtype)
    return EpochSums(
        batches=cuts.batches.add_up(sums, values),
        folded=cuts.folded.add_up(sums, values) if cuts.folded.lengths.size else None,
        span=cuts.spans.astype(dtype),
        age=steps_before + cuts.epoch_ends.astype(dtype),
        diverged=finite_steps < cuts.epoch_ends,
    )


def _series(
    dynamics: Dynamics,
    report: Report,
    leaves: list[Array],
    cuts: Cuts,
    sums: Array,
    values: Array,
    finite_steps: Array,
) -> Series:
    def of_sample(epoch: Array, means: Array, end_values: Array, end: Array) -> dict[str, Any]:
        own_leaves = [leaf[epoch if len(leaf) > 1 else 0] for leaf in leaves]
        by_name = _as_reported(recorded_sample(dynamics, own_leaves, means, end_values, finite_steps < end), report)
        return by_name if report.record is None else {name: by_name[name] for name in report.record}

    totals, lengths, end_values = cuts.samples.add_up(sums, values)
    samples = jax.vmap(of_sample)(cuts.sample_epochs, totals / lengths[:, None], end_values, cuts.sample_ends)
    built_in, observed = _separated(dynamics, samples)
    return Series(step=cuts.sample_ends, observed=observed, **built_in)


def _as_reported(by_quantity: dict[str, Array], report: Report) -> dict[str, Array]:
    """An isotropic matrix has the angle NaN. Every direction is a main one of it, so 0 serves where NaN must not."""
    if not report.avoids_nan or "learned_angle" not in by_quantity:
        return by_quantity
    return by_quantity | {"learned_angle": jnp.nan_to_num(by_quantity["learned_angle"])}


def _separated(dynamics: Dynamics, by_quantity: dict[str, Array]) -> tuple[dict[str, Any], dict[str, Array] | None]:
    """The built-in quantities, and the observables if there are any."""
    observed = {name: by_quantity[name] for name in dynamics.observable_shapes() if name in by_quantity}
    return {name: value for name, value in by_quantity.items() if name not in observed}, observed or None
