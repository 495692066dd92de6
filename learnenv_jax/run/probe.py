"""A few numbers from a job's models, by which a checkpoint of format 1 or 2 notices that their code has changed."""

import numpy as np

from ..backends import noise
from .job import Job
from .runner import Runner
from .timeline import Windows

PROBE_STEPS, PROBE_STATES = 300, 512


def probe(job: Job, runner: Runner) -> np.ndarray:
    """Sums over a few steps of the last lane."""
    lane = np.array([job.trajectories * job.lanes_each - 1])
    steps = min(PROBE_STEPS, job.system.recorded_steps() or PROBE_STEPS)
    found = job.dynamics.terms.unpack(_sums(job, runner, lane, job.usual_start(lane), steps)[0])
    return np.hstack([found.error, found.change, _probe_observables(job, runner, lane) if job.observe else []])


def _probe_observables(job: Job, runner: Runner, lane: np.ndarray) -> np.ndarray:
    """Their mean sizes over states far and wide, since a short run would miss what they say of rare events."""
    lanes = lane.repeat(PROBE_STATES)
    states = job.usual_start(lanes)
    moving = states[:, job.dynamics.layout.values]
    chance = noise.fold_in(np.zeros(2, np.uint32), np.arange(moving.size))[:, 0].reshape(moving.shape) / 2**31 - 1
    shifts = chance * np.geomspace(0.01, 5, PROBE_STATES)[:, None]
    moving[:] = np.where(moving == 0, shifts, moving * np.exp(shifts))
    sums = _sums(job, runner, lanes, states, 1)
    sizes = np.arcsinh(np.abs(np.nan_to_num(sums.astype(float), posinf=0, neginf=0)))
    found = job.dynamics.terms.unpack(sizes.mean(axis=0))
    return np.hstack([np.ravel(value) for value in (found.smooth | found.jumping).values()])


def _sums(job: Job, runner: Runner, lanes: np.ndarray, states: np.ndarray, steps: int) -> np.ndarray:
    """Over the first steps from these states, as [lane][term]."""
    window = Windows(*np.array([[0], [steps], *[[0]] * 4]))
    return runner.advance(job.parameters(lanes, 0), states, job.keys(lanes), window)[1][0]
