"""What one stage of a run to a tolerance shows of its trajectories."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..engine.dynamics import Dynamics
from ..plan.job import Job
from ..statistics.chains import chain_error, stage_drift, stationarity
from ..statistics.drift import Drift

MIN_STEPS, MIN_MEMORY_TIMES = 100_000, 4
# A change below this share of the tolerance is no trend.
NEGLIGIBLE = 0.01
# A drift whose end is in sight is not waited for once it is below this share. This much of it then joins the error.
TOLERATED_DRIFT, DRIFT_IN_ERROR = 0.1, 0.7


class Verdict(NamedTuple):
    """One entry a trajectory.

    Attributes:
        error: the largest of the quantities' relative errors, each scaled from its own tolerance to the tightest.
        mixed, steady: as in `Stationarity`.
        min_steps: the fewest after which it may stop.
        slowest: the regulator that is furthest from settled.
    """

    error: np.ndarray
    mixed: np.ndarray
    steady: np.ndarray
    min_steps: np.ndarray
    drift: Drift
    slowest: np.ndarray


def judge_stage(
    job: Job, trajectories: np.ndarray, epoch: int, batches: np.ndarray, earlier: np.ndarray, best: np.ndarray
) -> Verdict:
    """From the means over the stage's batches and over earlier stages, each as [time][trajectory][chain][term].

    `best` holds each chain's estimate from the whole stage, and gives the errors.
    """
    tolerances, terms = job.options.tolerances, job.dynamics.terms
    tolerance = min(tolerances.values())
    memory_steps, demand_size = job.evaluate(_scales, trajectories, epoch, dtype="float64")
    asked_for = max(min(MIN_STEPS, job.timeline.steps[epoch]), 2 * job.timeline.burn_in[epoch])
    min_steps = np.maximum(MIN_MEMORY_TIMES * memory_steps, asked_for)

    # What the precision cannot resolve counts as zero, or a value that decays would never be known.
    signals = _signals(job, best)
    smallest_square = (np.finfo(job.dtype).eps * demand_size) ** 2
    resolved = signals.mean(axis=1) > np.outer(smallest_square, [1, 1, 0])
    relative_errors = np.where(resolved, chain_error(signals) / signals.mean(axis=1), 0)
    noise = {"performance": relative_errors[:, 0] / 2, "cip": relative_errors[:, 1]}  # Performance is a root.
    noise |= _noise_of_observables(job, best, is_still=~resolved[:, 1])

    activity = terms.unpack(batches).activity
    drift = stage_drift(activity, terms.unpack(earlier).activity)
    biases = drift.relative_biases()
    largest_bias = np.max(list(biases.values()), axis=0)
    tolerated = largest_bias <= TOLERATED_DRIFT * tolerance
    # A drift that is tolerated shows in the signals too, and must not count against them.
    shows = tolerated & (largest_bias > NEGLIGIBLE * tolerance)
    negligible = tolerance * np.where(shows, TOLERATED_DRIFT, NEGLIGIBLE)
    now, before = (
        np.concatenate([_signals(job, means) * resolved[:, None], *_observed(job, means).values()], axis=-1)
        for means in (batches, earlier)
    )
    mixed, steady = stationarity(now, before, negligible)

    errors = [
        np.hypot(noise[name], np.where(tolerated, DRIFT_IN_ERROR * biases.get(name, 0), 0)) / own_tolerance
        for name, own_tolerance in tolerances.items()
    ]
    most_restless = activity.std(axis=(0, 2)).argmax(axis=-1)
    slowest = np.where(tolerated, most_restless, drift.regulator)
    return Verdict(tolerance * np.max(errors, axis=0), mixed, steady & tolerated, min_steps, drift, slowest)


def _signals(job: Job, means: np.ndarray) -> np.ndarray:
    """What must be stationary. The total activity shows slow changes with less noise than CIP does."""
    measures = job.dynamics.terms.unpack(means)
    return np.stack([measures.error, measures.change, np.abs(measures.activity).sum(axis=-1)], axis=-1)


def _observed(job: Job, means: np.ndarray) -> dict[str, np.ndarray]:
    """The observables that have a tolerance, each with its elements along one last axis."""
    measures = job.dynamics.terms.unpack(means)
    by_name = measures.smooth | measures.jumping
    return {name: by_name[name].reshape(*means.shape[:-1], -1) for name in job.options.tolerances if name in by_name}


def _noise_of_observables(job: Job, means: np.ndarray, is_still: np.ndarray) -> dict[str, np.ndarray]:
    """The relative error of each one's worst element. An event that has not come yet is unknown while P moves."""
    noise = {}
    for name, by_chain in _observed(job, means).items():
        size = np.abs(by_chain.mean(axis=1))
        if_zero = np.where(is_still, 0, 1)[:, None]
        noise[name] = np.where(size > 0, chain_error(by_chain) / size, if_zero).max(axis=1)
    return noise


def _scales(wrt: tuple, dynamics: Dynamics, parameters: list) -> tuple[Array, Array]:
    """The circuit's memory time in steps, and the size of the demand."""
    circuit, environment, dt = dynamics.system(parameters)
    return circuit.memory_time() / dt, jnp.linalg.norm(environment.mean_demand())
