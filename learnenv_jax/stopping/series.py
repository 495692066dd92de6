"""The time series that a job records, from the sums over each sample's interval and the state at its end."""

import functools
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from ..engine.dynamics import Dynamics
from ..engine.readout import recorded_sample
from ..plan.job import ROWS_A_CALL, Job
from ..support.integers import next_power_of_two

# Enough samples are worked out in one call to repay it, and few enough to stay in the cache.
NUMBERS_A_CALL, MAX_SAMPLES_A_CALL = 2**20, 2**15

# Each quantity's values, as [trajectory][sample]...
SeriesByName = dict[str, np.ndarray]


def blank_series(job: Job, num_trajectories: int) -> SeriesByName:
    leading_shape = num_trajectories, len(job.timeline.sample_ends)
    return {name: np.zeros(leading_shape + shape, job.dtype) for name, shape in job.recorded.items()}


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


@functools.cache
def _sampler(names: tuple[str, ...]) -> Callable[..., dict[str, Array]]:
    """A function for `Job.evaluate` that computes only these quantities."""

    def chosen_of_sample(wrt: tuple[bool, ...], dynamics: Dynamics, parameters: list, *row: Array) -> dict[str, Array]:
        by_name = recorded_sample(dynamics, parameters[: len(wrt)], *row)
        return {name: by_name[name] for name in names}

    return chosen_of_sample
