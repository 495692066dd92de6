"""Brings the checkpoints of earlier formats up to date."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..backends import noise
from ..compiler.loop import TERM_COUNTS
from ..engine.advance import advance
from ..engine.lanes import Lanes, Shared
from ..engine.operation import StaticArgs
from ..plan.job import Job
from ..plan.stopping import with_prefix
from ..results.fields import Kind
from ..statistics.chains import CHAINS
from ..stopping.series import blank_series, write_samples
from ..support.tracing import host_device, running_on

PROBE_STEPS, PROBE_STATES = 300, 512
Arrays = dict[str, np.ndarray]


def migrated(arrays: Arrays, version: int, jobs: list[Job]) -> Arrays:
    """The arrays of a file of this format, as today's has them. Those of fits and matches have never changed."""
    if "finished" not in arrays:
        return arrays
    for old_version, to_the_next in MIGRATIONS.items():
        if version <= old_version:
            arrays = to_the_next(arrays, jobs)
    return arrays


def same_probes(saved: list[float], jobs: list[Job]) -> bool:
    """Formats 1 and 2 know the models' code only by a few numbers from each job's last lane. A fit's has none."""
    return not saved or np.allclose(saved, np.hstack(list(map(_probes, jobs))), rtol=1e-2, atol=1e-12, equal_nan=True)


def _from_format_1(arrays: Arrays, jobs: list[Job]) -> Arrays:
    """It had no repeated records."""
    if "block.position" not in arrays:
        return arrays
    return {"block.phase_sums": arrays["block.batch_sums"][:0]} | arrays


def _from_format_2(arrays: Arrays, jobs: list[Job]) -> Arrays:
    """It had no remainders and no spread among the terms, and kept sums in place of its recorded series."""
    for index, job in enumerate(jobs):
        arrays = arrays | _new_results(arrays, f"result.{index}.", job)
    if "block.position" not in arrays:
        return arrays

    job, block = _job_under_way(arrays, jobs), with_prefix("block.", arrays)
    block["state"] = _with_zero_remainders(block["state"], job)
    block["batch_sums"] = _with_zero_spread(block["batch_sums"], job)
    block |= _to_tolerance(block, job) if "replica" in block else _fixed_length(block, job)
    return arrays | {f"block.{key}": value for key, value in block.items()}


# By each earlier format, what takes a sweep's arrays from it to the next.
MIGRATIONS: dict[int, Callable[[Arrays, list[Job]], Arrays]] = {1: _from_format_1, 2: _from_format_2}


def _job_under_way(arrays: Arrays, jobs: list[Job]) -> Job:
    return next(job for job, count in zip(jobs, arrays["finished"], strict=True) if count < job.num_trajectories)


def _new_results(arrays: Arrays, prefix: str, job: Job) -> Arrays:
    """Those formats kept all of a quantity's derivatives in one array, and had no `slow_variable`."""
    results = {}
    if (status := arrays.get(f"{prefix}status")) is not None:
        results[f"{prefix}slow_variable"] = np.full(status.shape, -1, np.int32)
    for field in job.fields.by_name.values():
        old_name = f"{prefix}slope_{field.quantity}{'_se' if field.kind is Kind.DERIVATIVE_ERROR else ''}"
        if field.wrt and old_name in arrays:
            results[prefix + field.name] = job.by_parameter(arrays[old_name])[field.wrt]
    return results


def _fixed_length(block: Arrays, job: Job) -> Arrays:
    count = int(block["stop"] - block["first"])

    def unknown_states(sums: np.ndarray) -> np.ndarray:
        return np.full((len(sums), count, job.dynamics.states.size), np.nan, job.dtype)

    return _series(block, job) | {
        "phase_sums": _with_zero_spread(block["phase_sums"], job),
        "batch_states": unknown_states(block["batch_sums"]),
        "phase_states": unknown_states(block["phase_sums"]),
    }


def _series(block: Arrays, job: Job) -> Arrays:
    """The finished samples, from their sums and last states."""
    # A sample had neither the counts that lead the terms nor the spread that ends them.
    sums = np.pad(block["sample_sums"], [(0, 0), (0, 0), (TERM_COUNTS, 1)]).swapaxes(0, 1)
    end_values = block["sample_states"].swapaxes(0, 1)
    first_lanes = slice(None, None, job.lanes_per_trajectory)
    lanes = job.lanes_of(int(block["first"]), int(block["stop"]))[first_lanes]
    finite_steps = block["lived"][first_lanes]

    series = blank_series(job, len(lanes))
    num_ended = np.searchsorted(job.timeline.sample_ends, block["position"], "right")
    epochs = job.timeline.sample_epochs()[:num_ended]
    for epoch in np.unique(epochs):
        first, stop = np.searchsorted(epochs, [epoch, epoch + 1]).tolist()
        write_samples(series, job, lanes, first, sums[:, first:stop], end_values[:, first:stop], finite_steps)
    open_sums = sums[:, num_ended:].sum(axis=1)  # Those that have not begun are zero.
    return {"open_sample_sums": open_sums} | {f"series.{name}": values for name, values in series.items()}


def _to_tolerance(block: Arrays, job: Job) -> Arrays:
    """There was only one epoch."""
    means = _with_zero_spread(block["means"], job)
    by_epoch = {key: block[key][None] for key in ("status", "replicas", "steps_used", "least_lived")}
    return by_epoch | {
        "epoch": np.array(0),
        "means": means,
        "epoch_means": means[-1:].copy(),
        "last_states": _with_zero_remainders(block["last_state"], job)[:, None].repeat(CHAINS, axis=1),
        "drift": np.zeros(by_epoch["status"].shape),
        "slow_variable": np.full(by_epoch["status"].shape, -1, np.int32),
    }


def _with_zero_remainders(states: np.ndarray, job: Job) -> np.ndarray:
    return np.pad(states, [(0, 0), (0, job.loop.state_size - states.shape[1])])


def _with_zero_spread(sums: np.ndarray, job: Job) -> np.ndarray:
    """The demand's spread is the last of the terms, and its tangent the last of theirs."""
    places = [job.dynamics.terms.size - 1]
    if job.directions:
        places.append(sums.shape[-1])
    return np.insert(sums, places, 0, axis=-1)


def _probes(job: Job) -> np.ndarray:
    lane = job.lanes_of(job.num_trajectories - 1, job.num_trajectories)[-1:]
    steps = min(PROBE_STEPS, job.system.recorded_steps() or PROBE_STEPS)
    sums = job.dynamics.terms.unpack(_sums(job, lane, job.usual_states(lane), steps)[0])
    observables: Any = _probe_observables(job, lane) if job.options.observe else []
    return np.hstack([sums.error, sums.change, observables])


def _probe_observables(job: Job, lane: np.ndarray) -> np.ndarray:
    """Their mean sizes over states far and wide, since a short run would miss what they say of rare events."""
    lanes = lane.repeat(PROBE_STATES)
    states = job.usual_states(lanes)
    values = states[:, job.dynamics.layout.values]
    words = noise.fold_in(np.zeros(2, np.uint32), np.arange(values.size))[:, 0]
    shifts = (words.reshape(values.shape) / 2**31 - 1) * np.geomspace(0.01, 5, PROBE_STATES)[:, None]
    values[:] = np.where(values == 0, shifts, values * np.exp(shifts))
    sums = _sums(job, lanes, states, 1)
    sizes = np.arcsinh(np.abs(np.nan_to_num(sums.astype(float), posinf=0, neginf=0)))
    mean_sizes = job.dynamics.terms.unpack(sizes.mean(axis=0))
    return np.hstack([np.ravel(value) for value in (mean_sizes.smooth | mean_sizes.jumping).values()])


def _sums(job: Job, lanes: np.ndarray, states: np.ndarray, steps: int) -> np.ndarray:
    """Over the first steps from these states, as [lane][term]."""
    parameters = [rows[:, None] for rows in job.parameters(lanes, 0)]
    from_step_0 = Lanes(parameters, states, job.keys(lanes), np.zeros((1, 2), np.uint32))
    one_window = Shared(np.array([[steps, 0, 1]], np.int32), job.recording)
    with running_on(host_device(), job.dtype):
        _, sums, _ = advance(StaticArgs(job.loop, "scan", 1), from_step_0, one_window)
    return np.asarray(sums)[:, 0]
