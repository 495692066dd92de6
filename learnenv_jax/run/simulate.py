"""`simulate`: one trajectory, as a pure function."""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backends import noise
from ..backends.choice import ENGINES
from ..backends.interface import Recording
from ..checks import brief, is_traced, one_of, precision
from ..circuits.base import Circuit
from ..engine.advance import advance
from ..engine.dynamics import Dynamics, ModelStates, dynamics_of
from ..engine.lanes import Lanes, Shared, map_rows
from ..engine.lost_changes import variable_losing_changes
from ..engine.observables import Observe, check_observe
from ..engine.operation import StaticArgs
from ..environments.base import Environment
from ..errors import InputError
from ..machine import thread_count
from ..results.types import Run, Series, State
from ..statistics.averages import Batches, sample, summarize
from ..system import assemble
from ..tracing import working_in
from .repeated_noise import warn_if_noise_repeats
from .single_start import cell_of, kind_of, settling_steps
from .timeline import Timeline, check_epochs, make_plan

# Step counts within one call are 32-bit. A longer run continues from the returned state, or uses `sweep`.
MAX_STEPS_A_CALL = 2 * 10**9


def simulate(
    circuit: Circuit,
    environment: Environment,
    key: Array,
    steps: Any = None,
    burn_in: Any = None,
    *,
    dt: Any = None,
    epochs: Mapping[str, Any] | None = None,
    record_every: Any = None,
    state: State | None = None,
    start: Any = None,
    observe: Observe | None = None,
    dtype: Any = "float32",
    engine: str = "auto",
    threads: Any = None,
) -> Run:
    """Run one trajectory. It works under every JAX transform, and `vmap` fills the cores or the device.

    Args:
        key: a JAX random key. The noise depends on it and on the step number alone.
        steps: the length, burn-in included. By default 5e7, or all of a recorded demand.
        burn_in: the steps left out of the averages. By default four fifths, or none when continuing or
            playing a recorded demand.
        dt: the time step, 1/875 by default.
        epochs: parameters that change on a schedule while the state carries on, like {"gamma": [0.1, 0.2]}.
            `steps` and `burn_in` then apply to each epoch, and may be lists.
        record_every: keep a time series with one sample every so many steps.
        state: the `state` of an earlier run, to continue it with its own demand and clock.
        start: "settled", to begin where the theory says that the circuit ends up, which shortens the default
            burn-in. Or an earlier result, to begin with the circuit as that left it, and a fresh demand and clock.
        observe: functions of `Now` to average, like {"shortage": lambda now: now.production < now.demand}.
        dtype: "float32" or "float64".
        engine: "kernel", "scan", or "auto" for the kernel if it agrees with the scan on this machine.
        threads: the most CPU threads to use under `vmap`. By default one a core.
    """
    dtype, engine = precision(dtype), one_of("engine", engine, ENGINES)
    system = assemble(circuit, environment, dt)
    schedule = check_epochs(epochs, system)
    with working_in(dtype):
        schedule = {name: _cast(values, dtype) if is_traced(values) else values for name, values in schedule.items()}
        system = system.set({name: values[0] for name, values in schedule.items()})
        system.check()
        burn_in = 0 if burn_in is None and state is not None else burn_in
        settling = settling_steps(system, {}) if kind_of(start) == "settled" else None
        plan = make_plan(system, schedule, steps, burn_in, record_every, MAX_STEPS_A_CALL, settling)
        dynamics = dynamics_of(system, dtype, check_observe(observe, system))
        if state is not None:
            _check_continuation(state, start, dynamics)
        played = 0 if state is None or is_traced(state.step) else int(np.asarray(state.step)[0])
        system.check_length(played + plan.total, whole_run=state is None)

        named = zip(system.leaf_names(), jax.tree.leaves(system), strict=True)
        leaves = [
            _cast(schedule[name], dtype) if name in schedule else _cast(leaf, dtype)[None] for name, leaf in named
        ]
        recording = system.recording()
        tape = None if recording is None else Recording(_cast(recording[0], dtype), np.uint32(recording[1]))
        task, cell = StaticArgs(dynamics.loop, engine, thread_count(threads)), cell_of(start, system, dynamics)
        words = _key_words(key)
        warn_if_noise_repeats(start, words, system, {}, "key")
        run = _simulate(dynamics, task, bool(schedule), leaves, words, state, cell, tape, _time_line(plan))
    if not is_traced(words, system.environment, run.state):
        run.state.origin = np.asarray(words), system.environment
    return run


def _check_continuation(state: Any, start: Any, dynamics: Dynamics) -> None:
    if not isinstance(state, State):
        raise InputError(f"state={brief(state)} is not a State: pass the `state` of an earlier run.")
    if start is not None:
        raise InputError("state and start both say where to begin: leave one out.")
    dynamics.check_state("the argument state", state.circuit, state.environment)


def _cast(value: Any, dtype: np.dtype) -> Any:
    return jnp.asarray(value, dtype) if is_traced(value) else np.asarray(value, dtype)


def _key_words(key: Any) -> Array:
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    words = jax.random.key_data(key) if typed else key
    if np.shape(words) != (2,) or getattr(words, "dtype", None) != np.uint32:
        raise InputError(
            f"key={brief(key)} is not one Threefry key: pass jax.random.key(seed), and jax.vmap over several."
        )
    return words


def _time_line(plan: Timeline) -> dict[str, np.ndarray]:
    """The plan as arrays, so that other lengths compile nothing."""
    windows = plan.all_windows()
    arrays = {name: getattr(windows, name) for name in ("batch", "phase", "sample")} | {
        "windows": windows.table(),
        "ends": plan.ends,
        "spans": plan.spans,
        "batch_lengths": plan.batch_lengths(),
        "phase_lengths": plan.phase_lengths(),
        "sample_ends": plan.sample_ends,
        "sample_epochs": plan.sample_epochs(),
        "batch_last_windows": plan.last_windows(windows.batch, plan.batch_lengths().shape),
        "phase_last_windows": plan.last_windows(windows.phase, plan.phase_lengths().shape),
        "last_windows": np.searchsorted(windows.start + windows.length, plan.sample_ends),
    }
    return {name: array.astype(np.int32) for name, array in arrays.items()}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _simulate(
    dynamics: Dynamics,
    task: StaticArgs,
    has_epochs: bool,
    leaves: list[Array],
    key: Array,
    state: State | None,
    cell: Any,
    tape: Recording | None,
    line: dict[str, Array],
) -> Run:
    """Each of `leaves` has a row an epoch, or one for them all."""
    dtype, clock, first = dynamics.dtype, jnp.zeros(2, jnp.uint32), None
    if state is not None:
        clock, first = state.step, dynamics.pack(state.alive, ModelStates(*state[:2]), ModelStates(*state.remainders))
    elif cell is not None:
        env_state = dynamics.system([leaf[0] for leaf in leaves]).environment.init()
        remainders = ModelStates(cell[1], jax.tree.map(jnp.zeros_like, env_state))
        first = dynamics.pack(1.0, ModelStates(cell[0], env_state), remainders)
    lane = jax.tree.map(lambda array: array[None], Lanes(leaves, first, key, clock))
    states, sums, lived = (array[0] for array in advance(task, lane, Shared(line["windows"], tape)))
    lived, total = lived.sum(dtype=jnp.int32), line["ends"][-1]
    values = states[:, dynamics.layout.values]

    def batches(kind: str) -> Batches | None:
        lengths = line[f"{kind}_lengths"].astype(dtype)
        parts = jax.ops.segment_sum(sums, line[kind], lengths.size).reshape(*lengths.shape, sums.shape[1])
        end_states = dynamics.states.unpack(values[line[f"{kind}_last_windows"]])
        return Batches(dynamics.terms.unpack(parts), lengths, end_states.circuit) if lengths.size else None

    def of_epoch(
        own: list[Array], by_time: Batches, by_phase: Batches | None, samples: Array, span: Array, end: Array
    ) -> dict[str, Any]:
        age = clock[0].astype(dtype) + 2.0**32 * clock[1].astype(dtype) + end.astype(dtype)
        losing = variable_losing_changes(dynamics, *jax.lax.stop_gradient((own, samples)), age)
        return summarize(dynamics.system(own), by_time, by_phase, span.astype(dtype), lived < end, losing)

    def of_sample(epoch: Array, means: Array, vector: Array, end: Array) -> dict[str, Any]:
        system = dynamics.system([leaf[epoch if len(leaf) > 1 else 0] for leaf in leaves])
        carried = dynamics.states.unpack(vector)
        return sample(system, dynamics.terms.unpack(means), carried.circuit, carried.environment, lived < end)

    averages = map_rows(
        of_epoch,
        leaves,
        batches("batch"),
        batches("phase"),
        values[line["batch_last_windows"]],
        line["spans"],
        line["ends"],
    )
    if not has_epochs:
        averages = jax.tree.map(lambda value: value[0], averages)
    series, ends = None, line["sample_ends"]
    if len(ends):
        means = jax.ops.segment_sum(sums, line["sample"], len(ends)) / jnp.diff(ends, prepend=0)[:, None].astype(dtype)
        series = Series(
            step=ends, **jax.vmap(of_sample)(line["sample_epochs"], means, values[line["last_windows"]], ends)
        )
    last, remainders = dynamics.unpack(states[-1])
    final = State(*last, jnp.stack(noise.later(clock[0], clock[1], total)), lived == total, remainders)
    return Run(**averages, diverged_at=jnp.where(lived < total, lived, -1), state=final, series=series)
