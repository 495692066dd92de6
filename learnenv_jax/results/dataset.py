"""Turns tables of fields into a labelled xarray Dataset."""

import json
from collections.abc import Container, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from .._version import __version__
from ..environments.recorded import Recorded
from ..systems.system import Parameter
from ..systems.system_grid import SystemGrid
from .fields import Field, Kind, Table, differentiable_in
from .provenance import recorded_settings, with_provenance
from .status import STATUS_WORDS
from .storage import FORMAT, VERSION

LONG_NAMES = {
    "performance": "performance",
    "cip": "control input power",
    "activity": "regulator activity",
    "learned_angle": "learned angle (degrees)",
    "deviation": "rms deviation of x from 1",
}
SHOWN_FIRST = ("performance", "performance_se", "cip", "cip_se", "status")
# If this share of a point's runs have no derivative, the others' cannot be believed either.
MAX_SPOILT = 0.1


class Axes(NamedTuple):
    """What the rows of a table stand for.

    Attributes:
        epochs: the scheduled parameters, with one row an epoch.
        sample_steps: the step that ends each recorded sample.
    """

    systems: SystemGrid
    realizations: int
    epochs: Mapping[str, np.ndarray]
    sample_steps: np.ndarray


class Part(NamedTuple):
    """One circuit's results.

    Attributes:
        jumping: the observables that never have a derivative.
    """

    table: Table
    regulator_names: list[str] | None
    jumping: list[str]


def as_dataset(axes: Axes, by_label: Mapping[str, Part]) -> xr.Dataset:
    """The results of all circuits as one Dataset."""
    parts = {label: _one_circuit(axes, label, part) for label, part in by_label.items()}
    if axes.systems.has_named_circuits:
        shared = (*axes.systems.grid.sizes, "step")
        data = join_circuits({label: numbered(part, but=shared) for label, part in parts.items()})
    else:
        (data,) = parts.values()
    data = with_models(data, axes)
    if len(axes.sample_steps):
        data.coords["step"] = axes.sample_steps
        data.coords["time"] = "step", axes.sample_steps * axes.systems.first.dt
    return data


def with_models(data: xr.Dataset, axes: Axes) -> xr.Dataset:
    """Add the grid, the schedule, the parameters that `data` still lacks, and the models' settings."""
    systems, grid = axes.systems, axes.systems.grid
    environment = systems.first.environment
    _add_parameters(data, axes, next(iter(systems.systems)), owners=("circuit", "environment"))
    add_axes(data, systems, axes.epochs)
    add_stiffness_index(data, "stiffness")

    labels: dict[Any, Any] = dict(grid.labels)
    if isinstance(environment, Recorded) and environment.names:
        for dim in ("metabolite", "other_metabolite"):
            if data.sizes.get(dim) == len(environment.names):
                labels[dim] = np.array(environment.names, object)
    data = data.assign_coords(labels | {"dt": systems.first.dt} | _numbers(data, but=labels))

    circuit_settings = {label: recorded_settings(system.circuit) for label, system in systems.systems.items()}
    data.attrs.update(
        format=FORMAT,
        format_version=VERSION,
        package_version=__version__,
        jax_version=jax.__version__,
        circuit_settings=json.dumps(circuit_settings if systems.has_named_circuits else circuit_settings[""]),
        environment_settings=json.dumps(recorded_settings(environment)),
        device=jax.local_devices()[0].device_kind,
    )
    return data


def with_own_parameters(data: xr.Dataset, axes: Axes, label: str) -> xr.Dataset:
    """Add those of one circuit that `data` lacks, with labels along their axes so that circuits can be joined."""
    _add_parameters(data, axes, label, owners=("circuit",))
    return numbered(data, but=axes.systems.grid.sizes)


def with_attributes(data: xr.Dataset, attributes: Mapping[str, Any]) -> xr.Dataset:
    """Add the options' attributes, and the labels that are derived from them."""
    return with_provenance(data.assign_attrs(attributes))


def add_axes(data: xr.Dataset, systems: SystemGrid, epochs: Mapping[str, np.ndarray]) -> None:
    """Make the swept and the scheduled parameters coordinates of `data`."""
    for name, column in {**systems.grid.columns, **epochs}.items():
        along = systems.grid.dim_of.get(name, "epoch")
        data.coords[name] = (along, *_array_dims(data.sizes, name, systems.find(name))), column


def add_stiffness_index(data: xr.Dataset, name: str) -> None:
    """A matrix cannot follow a DataArray as its coordinate, so this tells the theory that M, called `name`, varies."""
    if name in data.coords and data[name].ndim > 1:
        along = data[name].dims[0]
        data.coords["stiffness_index"] = along, np.arange(data.sizes[along])


def numbered(data: xr.Dataset, but: Container[str] = ()) -> xr.Dataset:
    """`data` with 0, 1, 2 and so on along each dimension that has no labels, but for those named."""
    numbers = _numbers(data, but)
    return data.assign_coords(numbers) if numbers else data


def _numbers(data: xr.Dataset, but: Container[str]) -> dict[Any, np.ndarray]:
    return {dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords and dim not in but}


def join_circuits(by_label: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """The circuits' results along "circuit". NaN stands for what one lacks, and pads it along numbered dimensions."""
    circuits = xr.DataArray(np.array(list(by_label), object), dims="circuit", name="circuit")
    # Each circuit has its own names for its regulators, which become data for the join.
    parts = [part.reset_coords("regulator_name") if "regulator_name" in part else part for part in by_label.values()]
    data = xr.concat(parts, circuits, data_vars="all", coords="minimal", join="outer", compat="override")
    if "regulator_name" in data:
        data = data.assign_coords(regulator_name=data["regulator_name"].fillna("").variable)
    return data


def _one_circuit(axes: Axes, label: str, part: Part) -> xr.Dataset:
    table, regulator_names, _ = part
    values = sorted((field for field in table if not field.wrt), key=_place_among_variables)
    data = xr.Dataset({field.name: _variable(axes, field, table[field]) for field in values})
    _add_parameters(data, axes, label, owners=("circuit",))
    for parameter in dict.fromkeys(field.wrt for field in table if field.wrt):
        data.update(_derivatives(axes, part, parameter, data))
    if regulator_names is not None:
        data.coords["regulator_name"] = "regulator", np.array(regulator_names, object)
    return data


def _place_among_variables(field: Field) -> tuple[int, str]:
    return SHOWN_FIRST.index(field.name) if field.name in SHOWN_FIRST else len(SHOWN_FIRST), field.name


def _derivatives(axes: Axes, part: Part, parameter: str, data: xr.Dataset) -> dict[str, xr.Variable]:
    wrt_dims = tuple(f"wrt_{dim}" for dim in _array_dims(data.sizes, parameter, axes.systems.find(parameter)))
    fields = sorted((field for field in part.table if field.wrt == parameter), key=lambda field: field.quantity)
    has_diverged = data["status"].variable == "diverged"
    variables, exists = {}, ~has_diverged
    for field in fields:
        variable = _variable(axes, field, part.table[field], wrt_dims)
        if field.kind is Kind.DERIVATIVE and field.quantity not in (*part.jumping, "learned_angle"):
            # What has spoilt some runs' derivatives is rare, and the other runs merely lack it.
            is_spoilt = (variable.isnull() & ~has_diverged).mean("realization") >= MAX_SPOILT
            variable = variable.copy(data=variable.where(~is_spoilt).transpose(*variable.dims).values)
            exists &= variable.copy(data=np.isfinite(variable.values)).all([*field.dims, *wrt_dims])
        variables[field.name] = variable
    return variables | {differentiable_in(parameter): exists}


def _variable(axes: Axes, field: Field, rows: np.ndarray, wrt_dims: tuple[str, ...] = ()) -> xr.Variable:
    grid_sizes = axes.systems.grid.sizes
    if field.name == "status":
        rows = STATUS_WORDS[rows]
    time_dims = [field.time_dim] if field.time_dim else []
    if field.time_dim == "epoch" and not axes.epochs:
        rows, time_dims = rows[:, 0], []
    dims = (*grid_sizes, "realization", *time_dims, *field.dims, *wrt_dims)
    by_realization = rows.reshape(axes.realizations, *grid_sizes.values(), *rows.shape[1:])
    variable = xr.Variable(dims, np.moveaxis(by_realization, 0, len(grid_sizes)))
    if field.kind in (Kind.MEAN, Kind.SERIES) and field.quantity in LONG_NAMES:
        variable.attrs["long_name"] = LONG_NAMES[field.quantity]
    return variable


def _array_dims(sizes: Mapping[Any, int], name: str, parameter: Parameter) -> tuple[str, ...]:
    """The axes of an array parameter. They are the declared ones unless a result has those at another size."""
    shape = np.shape(parameter.value)
    declared = parameter.spec.dims or [f"{name}_axis{axis}" for axis in range(len(shape))]
    sized = zip(declared, shape, strict=True)
    return tuple(dim if sizes.get(dim, size) == size else f"{name}_{dim}" for dim, size in sized)


def _add_parameters(data: xr.Dataset, axes: Axes, label: str, owners: tuple[str, ...]) -> None:
    sizes, variables = dict(data.sizes), {}
    present = {*data, *axes.systems.grid.columns, *axes.epochs}
    for name, parameter in axes.systems.parameters(label).items():
        if parameter.path[0] in owners and parameter.value is not None and name not in present:
            variables[name] = xr.Variable(_array_dims(sizes, name, parameter), np.array(parameter.value))
            sizes |= variables[name].sizes
    if variables:
        data.update(variables)  # At once, since each change to a dataset takes a millisecond.
