"""How much memory a sweep needs, so that one that cannot fit is refused before it begins."""

import math

from ..errors import InputError
from ..support.checks import readable_size
from ..support.machine import free_memory
from ..systems.grid import MAX_TRAJECTORIES
from .job import Job

FLOAT64_BYTES = 8
# Labelling and saving each hold a copy of the result.
COPIES_OF_THE_RESULT = 3


def bytes_under_way(job: Job) -> int:
    """Roughly what one trajectory takes while it runs."""
    num_batches = job.timeline.batch_lengths().size
    batch_numbers = num_batches * (job.loop.term_count * job.lanes_per_trajectory + job.dynamics.states.size)
    return FLOAT64_BYTES * batch_numbers + 2 * _series_bytes(job)  # A round's samples are held apart at first.


def bytes_in_the_result(job: Job) -> int:
    """Roughly what one trajectory takes once it has finished."""
    num_directions = job.lanes_per_trajectory if job.directions else 0
    summary_numbers = len(job.timeline.steps) * _numbers_reported(job) * (1 + num_directions)
    return FLOAT64_BYTES * (summary_numbers + job.dynamics.circuit_state.size) + _series_bytes(job)


def spare_memory(job: Job) -> int:
    """What is free beside the results of all circuits, if the others' take as much as this one's."""
    return free_memory() - len(job.systems.systems) * job.num_trajectories * bytes_in_the_result(job)


def check_size(jobs: list[Job]) -> None:
    num_trajectories = sum(job.num_trajectories for job in jobs)
    needed = sum(COPIES_OF_THE_RESULT * job.num_trajectories * bytes_in_the_result(job) for job in jobs)
    needed += max(map(bytes_under_way, jobs))
    available = free_memory()
    if num_trajectories > MAX_TRAJECTORIES:
        limit = f"the limit of {MAX_TRAJECTORIES:,} trajectories"
    elif needed > available:
        limit = f"the {readable_size(available)} that is free"
    else:
        return
    raise InputError(
        f"this sweep of {num_trajectories:,} trajectories needs about {readable_size(needed)} of memory, and is past "
        f"{limit}: {_ways_to_save(jobs)}."
    )


def _ways_to_save(jobs: list[Job]) -> str:
    options = jobs[0].options
    if options.record_every is None:
        return "use fewer points or realizations"
    if options.record is None:
        return "use fewer points or realizations, a larger record_every, or only some series, as in record=['cip']"
    if len(options.record) > 1:
        return "use fewer points or realizations, a larger record_every, or fewer series in record"
    return "use fewer points or realizations, or a larger record_every"


def _numbers_reported(job: Job) -> int:
    """The means, a few errors and flags, and the responsiveness."""
    return job.dynamics.terms.size + 4 + job.dynamics.metabolites**2


def _series_bytes(job: Job) -> int:
    numbers_a_sample = sum(map(math.prod, job.recorded.values()))
    return len(job.timeline.sample_ends) * numbers_a_sample * job.dtype.itemsize
