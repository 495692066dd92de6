"""The audit, for rules that keep no batches."""

import numpy as np
from jax import Array

from ..engine.audit import audit
from ..engine.dynamics import Dynamics
from ..plan.job import Job
from ..statistics.summary import Audit


def audited(job: Job, lanes: np.ndarray, epoch: int, samples: np.ndarray, means: np.ndarray, age: int) -> Audit:
    """One entry a lane, from [lane][sample][value] and the mean terms as [lane][term]."""
    return job.evaluate(_audit, lanes, epoch, samples, means, np.full(len(lanes), float(age)), dtype="float64")


def _audit(wrt: tuple, dynamics: Dynamics, parameters: list, samples: Array, means: Array, age: Array) -> Audit:
    return audit(dynamics, parameters, samples, dynamics.terms.unpack(means), age)
