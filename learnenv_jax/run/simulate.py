"""`simulate`: one trajectory, as a pure function."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike, DTypeLike

from ..backends import noise
from ..backends.interface import Recording
from ..circuits.base import Circuit
from ..engine.advance import advance
from ..engine.dynamics import Dynamics, ModelStates
from ..engine.lanes import Lanes, Shared, map_rows
from ..engine.lost_changes import variable_losing_changes
from ..engine.observables import Observe
from ..engine.operation import StaticArgs
from ..engine.sharding import with_automatic_axes
from ..environments.base import Environment
from ..errors import InputError
from ..execution.resources import Resources
from ..plan.job import Job
from ..plan.plan import Request
from ..plan.start import CircuitStart
from ..plan.timeline import Lengths, Timeline
from ..results.types import Run, Series, State
from ..statistics.averages import Batches, sample
from ..statistics.summary import Summary, summarize
from ..support.checks import brief, is_traced
from ..support.tracing import working_in
from ..systems.system import System


def simulate(
    circuit: Circuit,
    environment: Environment,
    key: Array,
    steps: Lengths | None = None,
    burn_in: Lengths | None = None,
    *,
    dt: float | Array | None = None,
    epochs: Mapping[str, ArrayLike] | None = None,
    record_every: float | None = None,
    record: str | Sequence[str] | None = None,
    state: State | None = None,
    start: str | xr.Dataset | Run | State | None = None,
    observe: Observe | None = None,
    dtype: DTypeLike = "float32",
    engine: str = "auto",
    threads: int | None = None,
) -> Run:
    """Run one trajectory. It works under every JAX transform, and `vmap` fills the cores or the device.

    Args:
        circuit: the circuit, whose parameters may be traced.
        environment: the demand that it tracks, likewise.
        key: one JAX random key. The noise depends on it and on the step number alone.
        steps: the length of each epoch, burn-in included: one whole number, such as 5e7, or one an epoch.
            By default 5e7, or all of a recorded demand.
        burn_in: the steps left out of the averages, likewise. By default four fifths, or none when continuing or
            playing a recorded demand once.
        dt: the time step. By default the environment's, which is usually 1/875.
        epochs: for some parameters, one value an epoch, like {"gamma": [0.1, 0.2]}. The state carries on.
        record_every: keep a time series with one sample every so many steps.
        record: the series to keep, like ["production", "cip"], which may name observables. By default all.
        state: the `state` of an earlier run, to continue it with its own demand and clock.
        start: "settled", to begin where the theory says that the circuit ends up, which shortens the default
            burn-in. Or an earlier result, to begin with the circuit as that left it, and a fresh demand and clock.
        observe: functions of `Now` to average, like {"shortage": lambda now: now.production < now.demand}.
        dtype: "float32" or "float64".
        engine: "kernel", "scan", or "auto" for the kernel if it agrees with the scan on this machine.
        threads: the most CPU threads to use under `vmap`. By default one a core.

    Returns:
        A `Run`. Its averages have a leading axis over the epochs if there are any. Nothing warns of a doubtful
        run, so look at its `status` or its `advice`.

    Examples:
        >>> run = le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(), jax.random.key(0), steps=1e6)
        >>> run.activity.shape, round(float(run.performance), 1)
        ((2,), -0.2)
    """
    arguments = locals()
    resources = Resources.from_call(arguments)
    request = Request.from_call("simulate", arguments)
    job, key_words = request.jobs[""], _key_words(key)
    request.start.warn_if_noise_repeats(job, key_words, "key")
    run = run_trajectory(job, job.system, key_words, request.start.for_one_run(job), resources)
    if not is_traced(key_words, job.system.environment, run.state):
        run.state.origin = np.asarray(key_words), job.system.environment
    return run


def run_trajectory(job: Job, system: System, key: Array, start: CircuitStart | None, resources: Resources) -> Run:
    """One trajectory of a job, with the parameters of `system`, which may be traced."""
    request, dtype = job.request, job.dtype

    def cast(value: Any) -> Any:
        return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)

    with working_in(dtype):
        leaves = [cast(leaf)[None] for leaf in jax.tree.leaves(system)]
        for name, column in request.epochs.items():
            leaves[job.leaf_index(name)] = cast(column)
        recording = None
        if (played := system.recording()) is not None:
            recording = Recording(cast(played[0]), np.uint32(played[1]))
        static = StaticArgs(job.dynamics.loop, resources.engine, resources.threads)
        cuts = Cuts.of(job.timeline)
        report = Report(bool(request.epochs), request.record, avoids_nan=bool(jax.debug_nans.value))
        run = functools.partial(_run, job.dynamics, static, report)
        return with_automatic_axes(run, leaves, key, request.state, start, recording, cuts)


class Report(NamedTuple):
    """What a run's result holds.

    Attributes:
        avoids_nan: whether JAX takes any NaN for a fault, so that a sound run must give none.
    """

    has_epochs: bool
    record: tuple[str, ...] | None
    avoids_nan: bool


class PartCuts(NamedTuple):
    """How the windows make up batches, phases or samples.

    Attributes:
        of_window: the part in which each window lies, or -1.
        lengths, last_windows: each part's, with a leading axis over the epochs for batches and phases.
    """

    of_window: Any
    lengths: Any
    last_windows: Any

    @classmethod
    def of(cls, of_window: np.ndarray, lengths: np.ndarray) -> "PartCuts":
        last_windows = np.zeros(lengths.size, int)
        np.maximum.at(last_windows, of_window[of_window >= 0], np.flatnonzero(of_window >= 0))
        return cls(of_window, lengths, last_windows.reshape(lengths.shape))

    def totals(self, sums: Array) -> Array:
        """From the sums over each window to those over each part."""
        totals = jax.ops.segment_sum(sums, self.of_window, self.lengths.size)
        return totals.reshape(*self.lengths.shape, sums.shape[1])


class Cuts(NamedTuple):
    """A `Timeline` as arrays, so that other lengths compile nothing."""

    windows: Any
    epoch_ends: Any
    spans: Any
    batches: PartCuts
    phases: PartCuts
    samples: PartCuts
    sample_ends: Any
    sample_epochs: Any

    @classmethod
    def of(cls, timeline: Timeline) -> "Cuts":
        windows = timeline.all_windows()
        cuts = cls(
            windows=windows.table(),
            epoch_ends=timeline.ends,
            spans=timeline.spans,
            batches=PartCuts.of(windows.batch, timeline.batch_lengths()),
            phases=PartCuts.of(windows.phase, timeline.phase_lengths()),
            samples=PartCuts.of(np.where(windows.length > 0, windows.sample, -1), timeline.sample_lengths()),
            sample_ends=timeline.sample_ends,
            sample_epochs=timeline.sample_epochs(),
        )
        return jax.tree.map(lambda array: array.astype(np.int32), cuts)


def _key_words(key: Any) -> Array:
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if is_typed else key
    if np.shape(words) != (2,) or getattr(words, "dtype", None) != np.uint32:
        raise InputError(
            f"key={brief(key)} is not one Threefry key: pass jax.random.key(seed), and jax.vmap over several."
        )
    return words


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _run(
    dynamics: Dynamics,
    static: StaticArgs,
    report: Report,
    leaves: list[Array],
    key: Array,
    state: State | None,
    start: CircuitStart | None,
    recording: Recording | None,
    cuts: Cuts,
) -> Run:
    """Each of `leaves` has a row an epoch, or one for them all."""
    clock = jnp.zeros(2, jnp.uint32) if state is None else state.step
    first_state = _first_state(dynamics, leaves, state, start)
    one_lane = jax.tree.map(lambda array: array[None], Lanes(leaves, first_state, key, clock))
    states, sums, finite_by_window = (array[0] for array in advance(static, one_lane, Shared(cuts.windows, recording)))
    values = states[:, dynamics.layout.values]
    finite_steps, total_steps = finite_by_window.sum(dtype=jnp.int32), cuts.epoch_ends[-1]

    summary = _summaries(dynamics, leaves, cuts, clock, sums, values, finite_steps)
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
        diverged_at=jnp.where(finite_steps < total_steps, finite_steps, -1),
        state=State(*last_states, last_clock, finite_steps == total_steps, remainders),
        series=_series(dynamics, report, leaves, cuts, sums, values, finite_steps) if len(cuts.sample_ends) else None,
    )


def _first_state(dynamics: Dynamics, leaves: list[Array], state: State | None, start: CircuitStart | None) -> Any:
    """The state vector, or None for the loop's own start."""
    if state is not None:
        return dynamics.pack(state.alive, ModelStates(state.circuit, state.environment), ModelStates(*state.remainders))
    if start is None:
        return None
    env_state = dynamics.system([leaf[0] for leaf in leaves]).environment.init()
    remainders = ModelStates(start.remainder, jax.tree.map(jnp.zeros_like, env_state))
    return dynamics.pack(1.0, ModelStates(start.state, env_state), remainders)


def _summaries(
    dynamics: Dynamics, leaves: list[Array], cuts: Cuts, clock: Array, sums: Array, values: Array, finite_steps: Array
) -> Summary:
    """One row an epoch, from the sums over the windows and the state's values at their ends."""
    dtype = dynamics.dtype
    steps_before = clock[0].astype(dtype) + 2.0**32 * clock[1].astype(dtype)

    def named(parts: PartCuts) -> Batches | None:
        if not parts.lengths.size:
            return None
        end_states = dynamics.states.unpack(values[parts.last_windows])
        return Batches(dynamics.terms.unpack(parts.totals(sums)), parts.lengths.astype(dtype), end_states.circuit)

    def of_epoch(
        leaves: list, batches: Batches, phases: Batches | None, samples: Array, span: Array, end: Array
    ) -> Any:
        age = steps_before + end.astype(dtype)
        losing = variable_losing_changes(dynamics, *jax.lax.stop_gradient((leaves, samples)), age)
        return summarize(dynamics.system(leaves), batches, phases, span.astype(dtype), finite_steps < end, losing)

    samples = values[cuts.batches.last_windows]
    return map_rows(of_epoch, leaves, named(cuts.batches), named(cuts.phases), samples, cuts.spans, cuts.epoch_ends)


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
        system = dynamics.system([leaf[epoch if len(leaf) > 1 else 0] for leaf in leaves])
        circuit_state, env_state = dynamics.states.unpack(end_values)
        by_name = sample(system, dynamics.terms.unpack(means), circuit_state, env_state, finite_steps < end)
        by_name = _as_reported(by_name, report)
        return by_name if report.record is None else {name: by_name[name] for name in report.record}

    means = cuts.samples.totals(sums) / cuts.samples.lengths[:, None].astype(dynamics.dtype)
    samples = jax.vmap(of_sample)(cuts.sample_epochs, means, values[cuts.samples.last_windows], cuts.sample_ends)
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
