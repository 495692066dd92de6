"""The time series that a job records, from the sums over each sample's interval and the state at its end."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from ..engine.dynamics import Dynamics
from ..plan.job import ROWS_A_CALL, Job
from ..statistics.averages import sample
from ..support.integers import next_power_of_two
from ..support.tracing import tracing_apart

# Enough samples are worked out in one call to repay it, and few enough to stay in the cache.
NUMBERS_A_CALL, MAX_SAMPLES_A_CALL = 2**20, 2**15

# Each quantity's values, as [trajectory][sample]...
SeriesByName = dict[str, np.ndarray]


def recordable(job: Job) -> dict[str, tuple[int, ...]]:
    """The shape of one sample of each quantity that this job's models define."""
    return _sample_shapes(job.dynamics, tuple(map(np.shape, jax.tree.leaves(job.system))))


def recorded(job: Job) -> dict[str, tuple[int, ...]]:
    """Those of them that were asked for."""
    if job.request.record_every is None:
        return {}
    chosen = job.request.record
    return {name: shape for name, shape in recordable(job).items() if chosen is None or name in chosen}


def numbers_a_sample(job: Job) -> int:
    return sum(map(math.prod, recorded(job).values()))


def blank_series(job: Job, num_trajectories: int) -> SeriesByName:
    leading_shape = num_trajectories, len(job.timeline.sample_ends)
    return {name: np.zeros(leading_shape + shape, job.dtype) for name, shape in recorded(job).items()}


def write_samples(
    series: SeriesByName,
    job: Job,
    lanes: np.ndarray,
    first_sample: int,
    sums: np.ndarray,
    end_values: np.ndarray,
    finite_steps: np.ndarray,
) -> None:
    """Fill in consecutive samples of one epoch.

    Args:
        lanes, finite_steps: each trajectory's first lane, and the steps that it has taken without diverging.
        sums: [trajectory][sample][term], over the samples' intervals, in float64.
        end_values: [trajectory][sample][value], the state at their ends.
    """
    num_trajectories, num_samples, num_terms = sums.shape
    samples = slice(first_sample, first_sample + num_samples)
    ends = job.timeline.sample_ends[samples]
    lengths = np.diff(ends, prepend=job.timeline.sample_ends[first_sample - 1] if first_sample else 0)
    epoch = int(np.searchsorted(job.timeline.ends, ends[0]))
    divisors = lengths.astype(np.float64)[:, None].repeat(num_terms, axis=1)  # Broadcasting so few terms is slow.
    means = np.empty(sums.shape, job.dtype)
    with np.errstate(over="ignore"):  # Diverged lanes hold anything.
        np.divide(sums, divisors, out=means)
    diverged = finite_steps[:, None] < ends

    # One row for each pair of a trajectory and a sample.
    rows = [part.reshape(diverged.size, *part.shape[2:]) for part in (means, end_values, diverged)]
    function, row_lanes = _sampler(tuple(series)), lanes.repeat(num_samples)
    for name, values in job.evaluate(function, row_lanes, epoch, *rows, rows_a_call=_samples_a_call(job)).items():
        series[name][:, samples] = values.reshape(num_trajectories, num_samples, *values.shape[1:])


def _samples_a_call(job: Job) -> int:
    """It depends on the models alone, so that one compiled function serves every grid and every round."""
    num_parameters = sum(np.size(leaf) for leaf in jax.tree.leaves(job.system.circuit))
    numbers = num_parameters + job.dynamics.terms.size + job.dynamics.states.size + job.dynamics.metabolites**2
    return int(np.clip(next_power_of_two(NUMBERS_A_CALL // numbers), ROWS_A_CALL, MAX_SAMPLES_A_CALL))


def _sample(dynamics: Dynamics, leaves: list, means: Array, values: Array, diverged: Array) -> dict[str, Array]:
    circuit_state, env_state = dynamics.states.unpack(values)
    return sample(dynamics.system(leaves), dynamics.terms.unpack(means), circuit_state, env_state, diverged)


@functools.cache
def _sampler(names: tuple[str, ...]) -> Callable[..., dict[str, Array]]:
    """A function for `Job.evaluate` that computes only these quantities."""

    def chosen_of_sample(dynamics: Dynamics, wrt: tuple[bool, ...], parameters: list, *row: Array) -> dict[str, Array]:
        by_name = _sample(dynamics, parameters[: len(wrt)], *row)
        return {name: by_name[name] for name in names}

    return chosen_of_sample


@functools.lru_cache(maxsize=256)
def _sample_shapes(dynamics: Dynamics, parameter_shapes: tuple[tuple[int, ...], ...]) -> dict[str, tuple[int, ...]]:
    def real(shape: tuple[int, ...]) -> Any:
        return jax.ShapeDtypeStruct(shape, dynamics.dtype)

    row = real((dynamics.terms.size,)), real((dynamics.states.size,)), jax.ShapeDtypeStruct((), bool)
    with tracing_apart(dynamics.dtype):
        by_name = jax.eval_shape(functools.partial(_sample, dynamics), list(map(real, parameter_shapes)), *row)
    return {name: value.shape for name, value in by_name.items()}
