"""The one warning that a sweep gives about its trajectories."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from ..errors import StatusWarning
from ..results.status import Status, advice
from .dataset import regulator_names
from .job import Job

MAX_NAMED = 3
IN_ORDER = (Status.DRIFTING, Status.CAPPED, Status.UNDER_RESOLVED, Status.ROUNDED, Status.DIVERGED)


def warn_about(data: xr.Dataset, jobs: Mapping[str, Job]) -> None:
    repeated_record = any(job.system.pass_steps() for job in jobs.values())
    unguarded = any(getattr(job.system.circuit, "scheme", None) == "euler" for job in jobs.values())
    notes = []
    for status in IN_ORDER:
        word = status.name.lower()
        if count := int((data["status"] == word).sum()):
            remedy = advice(status, _slow_variables(data, jobs, status), repeated_record=repeated_record)
            if status == Status.DIVERGED and unguarded:
                remedy += ", or use the guarded scheme"
            notes.append(f"{count} {word} ({remedy})")
    for name in map(str, data.data_vars):
        if name.startswith("differentiable_in_") and (count := int((~data[name]).sum())):
            notes.append(f"{count} with no derivative in {name.removeprefix('differentiable_in_')} (it is NaN)")
    if notes:
        warnings.warn(f"Of {data['status'].size} results: {'; '.join(notes)}.", StatusWarning, stacklevel=3)


def _slow_variables(data: xr.Dataset, jobs: Mapping[str, Job], status: Status) -> str:
    """The names of the variables that are to blame for the runs with this status."""
    names = []
    for label, job in jobs.items():
        runs = data.sel(circuit=label) if label else data
        positions = np.unique(runs["slow_variable"].values[runs["status"].values == status.name.lower()])
        for position in positions[positions >= 0].tolist():
            name = variable_name(job, status, position)
            names.append(f"{name} of {label!r}" if label else name)
    return " or ".join(names[:MAX_NAMED] + ["others"] * (len(names) > MAX_NAMED))


def variable_name(job: Job, status: Status, position: int) -> str:
    """What a result's `slow_variable` stands for."""
    if position < 0:
        return ""
    if status == Status.ROUNDED:
        in_circuit = [f"the circuit's state{path}" for path in job.dynamics.circuit_state.element_paths()]
        in_environment = [f"the environment's state{path}" for path in job.dynamics.env_state.element_paths()]
        return (in_circuit + in_environment)[position]
    names = regulator_names(job)
    return f"activity[{position}]" if names is None else names[position]
