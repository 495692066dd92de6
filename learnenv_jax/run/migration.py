"""Gives the arrays of a checkpoint of format 1 or 2 what those formats lacked."""

import numpy as np

from .job import Job


def brought_up_to_date(arrays: dict[str, np.ndarray], jobs: list[Job]) -> dict[str, np.ndarray]:
    arrays = dict(arrays)
    for index in range(len(jobs)):
        if (status := arrays.get(f"result.{index}.status")) is not None:
            arrays.setdefault(f"result.{index}.slow_variable", np.full(status.shape, -1, np.int32))
    if "block.position" not in arrays or "block.batch_states" in arrays or "block.drift" in arrays:
        return arrays

    job = next(job for job, finished in zip(jobs, arrays["finished"], strict=True) if finished < job.trajectories)
    count = int(arrays["block.stop"] - arrays["block.first"])
    for name in {"block.state", "block.last_state"} & set(arrays):
        arrays[name] = _with_zero_remainders(arrays[name], job)
    for name in {"block.batch_sums", "block.phase_sums", "block.means"} & set(arrays):
        arrays[name] = _with_zero_spread(arrays[name], job)
    if job.tolerance is not None:
        return arrays | {"block.drift": np.zeros(count), "block.slow_variable": np.full(count, -1, np.int32)}

    arrays["block.sample_sums"] = np.pad(arrays["block.sample_sums"], [(0, 0), (0, 0), (0, 1)])
    for part in ("batch", "phase"):
        shape = len(arrays[f"block.{part}_sums"]), count, job.dynamics.states.size
        arrays[f"block.{part}_states"] = np.full(shape, np.nan, job.dtype)
    return arrays


def _with_zero_remainders(state: np.ndarray, job: Job) -> np.ndarray:
    return np.pad(state, [(0, 0), (0, job.loop.state_size - state.shape[1])])


def _with_zero_spread(sums: np.ndarray, job: Job) -> np.ndarray:
    """The demand's spread is the last of the terms, and its tangent the last of theirs."""
    places = [job.dynamics.terms.size - 1] + [sums.shape[-1]] * bool(job.derivatives)
    return np.insert(sums, places, 0, axis=-1)
