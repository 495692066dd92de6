"""Labels a sweep's results."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from .._version import __version__
from ..circuits.base import Circuit
from ..environments.recorded import Recorded
from ..model import settings
from ..results.provenance import with_provenance
from ..results.status import Status
from ..results.storage import FORMAT, VERSION
from .job import Job

STATUS_WORDS = np.array([status.name.lower() for status in Status], object)
EXTRA_DIMS = {
    "activity": ("regulator",),
    "responsiveness": ("metabolite", "other_metabolite"),
    "production": ("metabolite",),
    "demand": ("metabolite",),
    "final_state": ("state",),
}
LONG_NAMES = {
    "performance": "performance",
    "cip": "control input power",
    "activity": "regulator activity",
    "learned_angle": "learned angle (degrees)",
    "deviation": "rms deviation of x from 1",
}
AT_THE_END = ("diverged_at", "final_state")
RESERVED = {
    *EXTRA_DIMS,
    *LONG_NAMES,
    "status",
    "slow_variable",
    "realization",
    "epoch",
    "step",
    "time",
    "dt",
    "circuit",
    "point",
}


def label(jobs: dict[str, Job], results: list[dict[str, np.ndarray]], engines: list[set[str]]) -> xr.Dataset:
    parts = [_one_circuit(job, found) for job, found in zip(jobs.values(), results, strict=True)]
    job, data = next(iter(jobs.values())), parts[0]
    if list(jobs) != [""]:
        names = xr.DataArray(np.array(list(jobs), object), dims="circuit", name="circuit")
        # Each circuit has its own names, which become data for the join.
        named = [part.reset_coords("regulator_name") if "regulator_name" in part else part for part in parts]
        data = xr.concat(named, names, data_vars="all", coords="minimal", join="outer", compat="override")
        if "regulator_name" in data:
            data = data.assign_coords(regulator_name=data["regulator_name"].fillna("").variable)
    data = describe_run(data, jobs)
    if len(job.plan.sample_ends):
        data.coords["step"] = job.plan.sample_ends
        data.coords["time"] = "step", job.plan.sample_ends * job.system.dt
    if job.cells is not None:
        data.attrs["start"] = "settled" if job.settled else "an earlier result"
    lengths = {name: getattr(job.plan, name) for name in ("steps", "burn_in")}
    if job.tolerance is not None:
        data.attrs["tolerance"] = job.tolerance
    return data.assign_attrs(
        {name: value if len(value) > 1 else int(value[0]) for name, value in lengths.items()},
        noise="independent" if job.independent_noise else "shared",
        engine=", ".join(sorted(set().union(*engines))),
    )


def describe_run(data: xr.Dataset, jobs: dict[str, Job]) -> xr.Dataset:
    """Add the grid, the parameters that `data` still lacks, and where it came from."""
    job = next(iter(jobs.values()))
    _add_parameters(data, job, ("circuit", "environment"))
    for name, column in job.grid.columns.items():
        owner = next(one for one in jobs.values() if name in one.system.parameters())
        data.coords[name] = (job.grid.dim_of[name], *_own_dims(data.sizes, owner, name)), column
    for name, column in job.schedule.items():
        data.coords[name] = ("epoch", *_own_dims(data.sizes, job, name)), column
    if "stiffness" in data.coords and data["stiffness"].ndim > 1:
        # A matrix cannot follow a DataArray as its coordinate, so this tells the theory that M varies.
        along = data["stiffness"].dims[0]
        data.coords["stiffness_index"] = along, np.arange(data.sizes[along])
    data = data.assign_coords(job.grid.labels)
    if (names := getattr(job.system.environment, "names", None)) and isinstance(job.system.environment, Recorded):
        shared = [dim for dim in ("metabolite", "other_metabolite") if data.sizes.get(dim) == len(names)]
        data = data.assign_coords({dim: np.array(names, object) for dim in shared})
    data.coords["dt"] = job.system.dt
    circuits = {name: settings(one.system.circuit) for name, one in jobs.items()}
    numbered = {dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords}
    data = data.assign_coords(numbered).assign_attrs(
        format=FORMAT,
        format_version=VERSION,
        package_version=__version__,
        jax_version=jax.__version__,
        circuit_settings=json.dumps(circuits.get("", circuits)),
        environment_settings=json.dumps(settings(job.system.environment)),
        seed=job.seed,
        precision=job.dtype.name,
        device=jax.local_devices()[0].device_kind,
    )
    return with_provenance(data)


def _one_circuit(job: Job, results: dict[str, np.ndarray]) -> xr.Dataset:
    grid = job.grid

    def labelled(values: np.ndarray, time: str | None, extra: tuple[str, ...]) -> xr.Variable:
        dims = ("realization", *grid.sizes, *([time] if time else []), *extra)
        variable = xr.Variable(dims, values.reshape(job.realizations, *grid.sizes.values(), *values.shape[1:]))
        variable = variable.transpose(*grid.sizes, ...)
        return variable.isel(epoch=0) if time == "epoch" and not job.schedule else variable

    def extra_dims(name: str) -> tuple[str, ...]:
        name = name.removesuffix("_se")
        if name not in job.observe:
            return EXTRA_DIMS.get(name, ())
        return tuple(f"{name}_axis{axis}" for axis in range(results[name].ndim - 2))

    variables = {}
    first = ["performance", "performance_se", "cip", "cip_se", "status"]
    for name in first + sorted(set(results) - set(first)):
        kind, _, rest = name.partition("_")
        if kind == "series" and rest:
            variables[name] = labelled(results[name], "step", extra_dims(rest))
        elif not name.startswith("slope_"):
            values = STATUS_WORDS[results[name]] if name == "status" else results[name]
            variables[name] = labelled(values, None if name in AT_THE_END else "epoch", extra_dims(name))
        if (quantity := rest if kind == "series" else name) in LONG_NAMES:
            variables[name].attrs["long_name"] = LONG_NAMES[quantity]
    data = xr.Dataset(variables)
    _add_parameters(data, job, ("circuit",))
    for parameter, tangents in job.directions.items():
        own = np.flatnonzero(tangents.reshape(len(tangents), -1).any(axis=1))
        wrt = tuple(f"wrt_{dim}" for dim in _own_dims(data.sizes, job, parameter))
        for name in sorted(name.removeprefix("slope_") for name in results if name.startswith("slope_")):
            slopes = results[f"slope_{name}"][..., own]
            quantity, suffix = (name[:-3], "_se") if name.endswith("_se") else (name, "")
            data[f"d{quantity}_d{parameter}{suffix}"] = labelled(
                slopes.reshape(*slopes.shape[:-1], *tangents.shape[1:]), "epoch", (*extra_dims(name), *wrt)
            )
        finite: Any = np.isfinite(data[f"dperformance_d{parameter}"]) & np.isfinite(data[f"dcip_d{parameter}"])
        data[f"differentiable_in_{parameter}"] = finite.all(wrt)
    if (names := regulator_names(job)) is not None:
        data.coords["regulator_name"] = "regulator", np.array(names, object)
    return data.assign_coords(
        {dim: np.arange(data.sizes[dim]) for dim in data.dims if dim not in grid.sizes and dim != "step"}
    )


def regulator_names(job: Job) -> list[str] | None:
    """From the keys or fields of the state, if the activities are that state."""
    cell = job.dynamics.circuit_state
    places = jax.tree.leaves_with_path(cell.unpack(np.zeros(cell.size)))
    named = any(not isinstance(key, jax.tree_util.SequenceKey) for path, _ in places for key in path)
    if type(job.system.circuit).activity is not Circuit.activity or not named:
        return None
    return [
        jax.tree_util.keystr(path, simple=True, separator=".") + (str(list(index)) if leaf.size > 1 else "")
        for path, leaf in places
        for index in np.ndindex(leaf.shape)
    ]


def _own_dims(sizes: Mapping[Any, int], job: Job, name: str) -> tuple[str, ...]:
    """The axes of an array parameter. They are the declared ones unless a result has those at another size."""
    _, spec, value = job.system.find(name)
    dims = spec.dims or [f"{name}_axis{axis}" for axis in range(np.ndim(value))]
    sized = zip(dims, np.shape(value), strict=True)
    return tuple(dim if sizes.get(dim, size) == size else f"{name}_{dim}" for dim, size in sized)


def _add_parameters(data: xr.Dataset, job: Job, owners: tuple[str, ...]) -> None:
    sizes, variables, taken = dict(data.sizes), {}, (*data, *job.grid.columns, *job.schedule)
    for name, (path, _, value) in job.system.parameters().items():
        if path[0] in owners and value is not None and name not in taken:
            variables[name] = xr.Variable(_own_dims(sizes, job, name), np.array(value))
            sizes |= variables[name].sizes
    data.update(variables)  # At once, since each change to a dataset takes a millisecond.
