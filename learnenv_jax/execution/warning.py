"""The one warning that a sweep gives about its trajectories."""

import numpy as np
import xarray as xr

from ..circuits.learning import LearningCircuit
from ..errors import StatusWarning
from ..plan.job import Job
from ..plan.plan import Plan
from ..plan.solver_choice import MILD, fastest_rate
from ..results.fields import differentiable_in
from ..results.solvers import OWN_STEP
from ..results.status import ABOUT_THE_STATE, Status, advice
from ..support.checks import warn

MAX_NAMED = 3
# Fluctuations may make a circuit faster than it is at the mean demand.
LEAST_SHORTENING = 4
NO_DERIVATIVE = "where the model jumps or hops between two states, take differences of a sweep"
IN_ORDER = (Status.DRIFTING, Status.CAPPED, Status.UNDER_RESOLVED, Status.LOW_COUNTS, Status.ROUNDED, Status.DIVERGED)


def warn_about(data: xr.Dataset, plan: Plan) -> None:
    systems = plan.systems.systems.values()
    plays_a_record = plan.systems.first.recording() is not None
    has_plain_euler = any(getattr(system.circuit, "scheme", None) == "euler" for system in systems)
    notes, statuses = [], data["status"].values
    for status in IN_ORDER:
        word = status.name.lower()
        if count := int((statuses == word).sum()):
            flagged = [job for job in plan.jobs.values() if (_runs_of(data, job)["status"] == word).any()]
            subject = _slow_variables(data, plan, status)
            remedy = advice(status, subject, on_a_record=plays_a_record, solver=flagged[0].solver)
            if status == Status.UNDER_RESOLVED and all(job.solver not in (OWN_STEP, "jumps") for job in flagged):
                remedy = remedy.replace("lower dt", _shorter_step(flagged))
            if status == Status.DIVERGED and has_plain_euler:
                remedy += ", or use the guarded scheme"
            if status == Status.UNDER_RESOLVED and all(isinstance(it.circuit, LearningCircuit) for it in systems):
                remedy += " or raise kappa"
            notes.append(f"{count} {word} ({remedy})")
    for parameter in plan.options.derivatives:
        if count := int((~data[differentiable_in(parameter)]).sum()):
            notes.append(f"{count} with no derivative in {parameter} (it is NaN; {NO_DERIVATIVE})")
    if notes:
        warn(f"Of {data['status'].size} results: {'; '.join(notes)}.", StatusWarning)


def variable_name(job: Job, status: Status, position: int) -> str:
    """What a result's `slow_variable` stands for."""
    if position < 0:
        return ""
    if status in ABOUT_THE_STATE:
        in_circuit = [f"the circuit's state{path}" for path in job.dynamics.circuit_state.element_paths()]
        in_environment = [f"the environment's state{path}" for path in job.dynamics.env_state.element_paths()]
        return (in_circuit + in_environment + ["an observable"] * job.dynamics.state_sizes[2])[position]
    names = job.regulator_names()
    return f"activity[{position}]" if names is None else names[position]


def _runs_of(data: xr.Dataset, job: Job) -> xr.Dataset:
    return data.sel(circuit=job.label) if job.label else data


def _shorter_step(jobs: list[Job]) -> str:
    """One that resolves the fastest rate. Lengths count steps, so they have to grow with it."""
    dt = jobs[0].system.dt
    fastest = max(fastest_rate(job.systems, job.label, job.options.epochs) for job in jobs)
    factor = max(int(np.ceil(fastest * dt / MILD)), LEAST_SHORTENING)
    return f"use dt={dt / factor:.8g} and {factor:,} times the steps"


def _slow_variables(data: xr.Dataset, plan: Plan, status: Status) -> str:
    """The names of the variables that are to blame for the runs with this status."""
    names = []
    for label, job in plan.jobs.items():
        runs = _runs_of(data, job)
        positions = np.unique(runs["slow_variable"].values[runs["status"].values == status.name.lower()])
        for position in positions[positions >= 0].tolist():
            name = variable_name(job, status, position)
            names.append(f"{name} of {label!r}" if label else name)
    if len(names) > MAX_NAMED:
        names[MAX_NAMED:] = ["others"]
    return " or ".join(names)
