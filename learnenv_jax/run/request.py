"""Checks the arguments of a sweep and turns them into jobs, before anything is compiled."""

import contextlib
import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ..backends import noise
from ..checks import brief, is_traced, one_of, positive, precision, readable_size, whole
from ..engine.observables import check_observe
from ..errors import InputError
from ..grid import MAX_TRAJECTORIES, Grid
from ..machine import free_memory
from ..system import System, assemble
from .block import bytes_a_trajectory
from .dataset import RESERVED
from .job import Job
from .repeated_noise import warn_if_noise_repeats
from .single_start import kind_of, settling_steps
from .start import first_cells, inherited
from .timeline import MAX_STEPS, check_epochs, make_plan

# A recorded demand is looked up by a 32-bit step number.
MAX_RECORDED_STEPS = 4 * 10**9
DEFAULT_CAP, MIN_CAP = 2 * 10**8, 1000


def make_jobs(
    circuit: Any,
    environment: Any,
    grid: Grid,
    *,
    dt: Any = None,
    start: Any = None,
    realizations: Any = None,
    **options: Any,
) -> dict[str, Job]:
    """One job a circuit. A lone circuit has the empty label."""
    circuits = dict(circuit) if isinstance(circuit, Mapping) else {"": circuit}
    if isinstance(circuit, Mapping) and not (circuits and all(isinstance(name, str) and name for name in circuits)):
        raise InputError(f"circuit={brief(circuit)} needs names: give one like {{'SEPI': SEPI()}}.")
    systems = {name: assemble(one, environment, dt) for name, one in circuits.items()}
    if is_traced(list(systems.values())):
        raise InputError("sweep cannot run under jit, vmap or grad: use simulate there, or sweep(derivatives=...).")
    known = {name: None for system in systems.values() for name in system.parameters()}
    if "dt" in grid.columns:
        raise InputError("dt cannot be an axis, since it sets the time that steps span: use check_dt, or dt=.")
    for name in grid.columns:
        for system in systems.values() if name not in known else ():
            system.refuse_setting(name)
        one_of("sweep axis", name, known)
    if clash := RESERVED & set(known):
        raise InputError(f"the parameter name {clash.pop()!r} is taken by a result: rename that field.")
    if kind_of(start) == "dataset":
        grid, realizations = inherited(start, grid, known, realizations)
    options["realizations"] = whole("realizations", 1 if realizations is None else realizations)

    epochs, checked, jobs = options.pop("epochs", None), {}, {}
    for name, system in systems.items():
        with _naming(name):
            checked[name] = _at_first_point(system, grid, epochs)
    # The circuits share one time line, so the slowest sets the burn-in.
    slowest = [
        settling_steps(system, columns) for system, columns, _ in checked.values() if kind_of(start) == "settled"
    ]
    for name, (system, _, schedule) in checked.items():
        with _naming(name):
            jobs[name] = _job(system, grid, schedule, max(slowest, default=None), **options)
    _check_size(list(jobs.values()))
    for name, job in jobs.items():
        with _naming(name):
            jobs[name] = dataclasses.replace(job, cells=first_cells(start, name, job))
    first = next(iter(jobs.values()))
    keys = first.keys(np.arange(first.realizations) * first.grid.size * first.lanes_each)
    if first.tolerance is not None:
        keys = noise.fold_in(keys, np.zeros(len(keys)))
    warn_if_noise_repeats(start, keys, first.system, grid.columns, "seed")
    return jobs


@contextlib.contextmanager
def _naming(circuit: str) -> Iterator[None]:
    """Say which of several circuits an error is about."""
    try:
        yield
    except InputError as error:
        if not circuit:
            raise
        raise InputError(f"for the circuit {circuit!r}, {error}") from error


def _at_first_point(system: System, grid: Grid, epochs: Any) -> tuple[System, dict, dict]:
    """The system there, its own columns of the grid and its schedule, all checked."""
    columns = {name: column for name, column in grid.columns.items() if name in system.parameters()}
    system = system.set({name: column[0] for name, column in columns.items()}, checked=True)
    schedule = check_epochs(epochs, system)
    if both := set(schedule) & set(columns):
        raise InputError(f"{both.pop()} is in both over and epochs: leave it out of one.")
    system = system.set({name: column[0] for name, column in schedule.items()}, checked=True)
    system.check()
    system.check_values({name: column for name, column in columns.items() if name in grid.zipped}, crossed=False)
    system.check_values({name: column for name, column in columns.items() if name not in grid.zipped}, crossed=True)
    return system, columns, schedule


def _job(
    system: System,
    grid: Grid,
    schedule: dict,
    settling: int | None,
    *,
    realizations: int,
    steps: Any = None,
    burn_in: Any = None,
    record_every: Any = None,
    seed: Any = 0,
    independent_noise: bool = False,
    derivatives: Any = (),
    observe: Any = None,
    tolerance: Any = None,
    dtype: Any = "float32",
) -> Job:
    limit = MAX_STEPS if system.recording() is None else MAX_RECORDED_STEPS
    if tolerance is not None:
        tolerance = _check_tolerance(tolerance, system, schedule, record_every, derivatives, observe)
        steps, burn_in = _cap_and_least_burn_in(steps, burn_in)
    plan = make_plan(system, schedule, steps, burn_in, record_every, limit, settling)
    system.check_length(plan.total, whole_run=True)
    return Job(
        system,
        grid,
        schedule,
        plan,
        realizations,
        whole("seed", seed, at_least=0, at_most=2**63 - 1),
        bool(independent_noise),
        chosen_parameters("derivatives", derivatives, system),
        precision(dtype),
        check_observe(observe, system),
        settled=settling is not None,
        tolerance=tolerance,
    )


def _check_tolerance(
    tolerance: Any, system: System, schedule: dict, record_every: Any, derivatives: Any, observe: Any
) -> float:
    share = positive("tolerance", tolerance)
    if share >= 1:
        raise InputError(f"tolerance={brief(tolerance)} is not a share of the value: write 2% as 0.02.")
    conflicts = {
        "epochs, whose lengths are fixed: run one sweep an epoch, with start=earlier_result": bool(schedule),
        "record_every, since each point has its own length: record in a second sweep": record_every is not None,
        "a recorded demand, of which there are no replicas: run the model that OrnsteinUhlenbeck.fitted_to or "
        "learnenv demand finds": system.recording() is not None,
        "derivatives, which settle later than the values: take them in a second sweep": bool(
            chosen_parameters("derivatives", derivatives, system)
        ),
    }
    for reason, applies in conflicts.items():
        if applies:
            raise InputError(f"tolerance={brief(tolerance)} cannot go with {reason}, or leave tolerance out.")
    if clash := {"steps_used", "replicas"} & {*system.parameters(), *check_observe(observe, system)}:
        raise InputError(f"the name {clash.pop()!r} is taken by a result of a run to a tolerance: choose another.")
    return share


def _cap_and_least_burn_in(steps: Any, burn_in: Any) -> tuple[int, int]:
    cap = DEFAULT_CAP if steps is None else whole("steps", steps, at_least=MIN_CAP)
    least = 0 if burn_in is None else whole("burn_in", burn_in, at_least=0)
    if 2 * least > cap:
        raise InputError(
            f"burn_in={least:,} is over half of the cap steps={cap:,}, and a run to a tolerance averages its second "
            f"half: use steps={2 * least:,} or more, or leave burn_in out."
        )
    return cap, least


def chosen_parameters(argument: str, names: Any, system: System) -> tuple[str, ...]:
    """One name or several, each of a parameter that is set."""
    known = [name for name, parameter in system.parameters().items() if parameter.value is not None]
    listed = [names] if isinstance(names, str) or not hasattr(names, "__iter__") else names
    return tuple(dict.fromkeys(one_of(f"the parameter in {argument}", name, known) for name in listed))


def _check_size(jobs: list[Job]) -> None:
    count = sum(job.trajectories for job in jobs)
    # Labelling and saving each hold a copy of the result.
    needed = sum(3 * job.trajectories * bytes_a_trajectory(job)[1] for job in jobs)
    needed += max(bytes_a_trajectory(job)[0] for job in jobs)
    available = free_memory()
    if count > MAX_TRAJECTORIES or needed > available:
        limit = (
            f"the limit of {MAX_TRAJECTORIES:,} trajectories"
            if count > MAX_TRAJECTORIES
            else f"the {readable_size(available)} that is free"
        )
        raise InputError(
            f"this sweep of {count:,} trajectories needs about {readable_size(needed)} of memory, and is past "
            f"{limit}: use fewer points or realizations, or a larger record_every."
        )
