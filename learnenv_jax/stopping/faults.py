"""The audit, for rules that keep no batches."""

import numpy as np
from jax import Array

from ..engine.audit import audit
from ..engine.dynamics import Dynamics
from ..plan.job import Job
from ..statistics.summary import Audit


def audited(
    job: Job, lanes: np.ndarray, epoch: int, samples: np.ndarray, means: np.ndarray, age: int, *, of_averages: bool
) -> Audit:
    """One entry a lane, from [lane][sample][value] and the mean terms as [lane][term]."""
    function = _with_the_precision if of_averages else _without_the_precision
    return job.evaluate(function, lanes, epoch, samples, means, np.full(len(lanes), float(age)), dtype="float64")


def _with_the_precision(_: tuple, dynamics: Dynamics, leaves: list, samples: Array, means: Array, age: Array) -> Audit:
    return audit(dynamics, leaves, samples, dynamics.terms.unpack(means), age)


def _without_the_precision(
    _: tuple, dynamics: Dynamics, leaves: list, samples: Array, means: Array, age: Array
) -> Audit:
    return audit(dynamics, leaves, samples, dynamics.terms.unpack(means), age, of_averages=False)
