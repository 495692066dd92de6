"""`mean_field`: what a sweep would give, without simulation."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..checks import brief, is_traced, one_of
from ..circuits.base import Circuit
from ..circuits.learning import LearningCircuit
from ..circuits.sepi import SEPI
from ..circuits.two_component import TwoComponent
from ..environments.base import Environment
from ..errors import InputError, StatusWarning
from ..grid import MAX_TRAJECTORIES, Grid
from ..system import System, assemble
from .learning import learning_loop, predict, sepi_loop
from .points import NotCoveredError, Points
from .signalling import signalling

OWN_DIMS = {"activity": ("regulator",), "responsiveness": ("metabolite", "other_metabolite")}


def mean_field(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, Any] | None = None,
    *,
    zipped: bool | Sequence[str] = False,
    dt: Any = None,
) -> xr.Dataset:
    """The long-run performance, CIP, activities, responsiveness and learned angle, by an approximate theory.

    It covers `LearningCircuit`, `SEPI` and `TwoComponent` in an `OrnsteinUhlenbeck` environment. The arguments
    and the result's dimensions are those of `sweep`, without realizations. Among several circuits, those that it
    does not cover get NaN. So do points at which the activities outgrow the time step, with a warning.

        guess = mean_field(LearningCircuit(ring(5)), OrnsteinUhlenbeck(), {"gamma": [0.01, 0.05]})
    """
    grid = Grid(over, zipped)
    systems = _systems(circuit, environment, dt, grid)
    columns = grid.at(np.arange(grid.size))
    parts, reasons = {}, []
    for name, system in systems.items():
        try:
            parts[name] = _labelled(_predict(Points.of(system, columns, grid.size)), grid)
        except NotCoveredError as reason:
            reasons.append(reason)
    if not parts:
        raise InputError(f"{reasons[0]}: simulate it with sweep.")
    if failed := sum(int(part["cip"].isnull().sum()) for part in parts.values()):
        warnings.warn(
            f"The mean-field theory gives NaN at {failed} point(s), where the activities do not settle at this "
            "time step: use a smaller dt, or a larger kappa or tau.",
            StatusWarning,
            stacklevel=2,
        )
    if "" in parts:
        data = parts[""]
    else:
        names = xr.DataArray(np.array(list(parts), object), dims="circuit", name="circuit")
        data = xr.concat(list(parts.values()), names, data_vars="all", coords="minimal", join="outer")
        data = data.reindex(circuit=np.array(list(systems), object))
    return _with_coordinates(data, grid, list(systems.values()))


def _systems(circuit: Any, environment: Any, dt: Any, grid: Grid) -> dict[str, System]:
    """One checked system a circuit, at the grid's first point. A lone circuit has the empty name."""
    circuits = dict(circuit) if isinstance(circuit, Mapping) else {"": circuit}
    if isinstance(circuit, Mapping) and not (circuits and all(isinstance(name, str) and name for name in circuits)):
        raise InputError(f"circuit={brief(circuit)} needs names: give one like {{'SEPI': SEPI()}}.")
    systems = {name: assemble(one, environment, dt) for name, one in circuits.items()}
    if is_traced(list(systems.values())):
        raise InputError("mean_field cannot run under jit, vmap or grad: give it plain numbers, or use simulate.")
    if grid.size > MAX_TRAJECTORIES:
        raise InputError(f"a grid of {grid.size:,} points is past the limit: use at most {MAX_TRAJECTORIES:,}.")
    known = {name: None for system in systems.values() for name in system.parameters()}
    for name in (name for name in grid.columns if name not in known):
        for system in systems.values():
            system.refuse_setting(name)
        one_of("sweep axis", name, known)
    for label, system in systems.items():
        own = {name: column for name, column in grid.columns.items() if name in system.parameters()}
        systems[label] = system = system.set({name: column[0] for name, column in own.items()}, checked=True)
        system.check()
        system.check_values({name: own[name] for name in own if name in grid.zipped}, crossed=False)
        system.check_values({name: own[name] for name in own if name not in grid.zipped}, crossed=True)
    return systems


def _predict(points: Points) -> dict[str, np.ndarray]:
    circuit = points.system.circuit
    if isinstance(circuit, LearningCircuit):
        if circuit.copies is not None:
            raise NotCoveredError("the mean-field theory does not cover molecular noise (copies)")
        return predict(learning_loop(points))
    if isinstance(circuit, SEPI):
        return predict(sepi_loop(points))
    if isinstance(circuit, TwoComponent):
        found = signalling(points)
        error, cip, kinase = np.where(found.settled, [found.squared_error, found.cip, found.kinase], np.nan)
        kinase = kinase[:, None]
        return {"performance": -np.sqrt(error), "cip": cip, "activity": kinase, "responsiveness": kinase[..., None]}
    raise NotCoveredError(
        f"the mean-field theory covers LearningCircuit, SEPI and TwoComponent, but not {type(circuit).__name__}"
    )


def _labelled(found: dict[str, np.ndarray], grid: Grid) -> xr.Dataset:
    if found["responsiveness"].shape[1] == 2:
        found = found | {"learned_angle": _dominant_angle(found["responsiveness"])}
    variables = {}
    for name, values in found.items():
        every_point = np.broadcast_to(values, (grid.size, *values.shape[1:]))
        shape = *grid.sizes.values(), *values.shape[1:]
        variables[name] = (*grid.sizes, *OWN_DIMS.get(name, ())), np.array(every_point).reshape(shape)
    data = xr.Dataset(variables)
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items() if dim not in grid.sizes})


def _dominant_angle(matrix: np.ndarray) -> np.ndarray:
    sin, cos = 2 * matrix[:, 0, 1], matrix[:, 0, 0] - matrix[:, 1, 1]
    isotropic = np.abs(sin) + np.abs(cos) <= 1e-6 * (matrix[:, 0, 0] + matrix[:, 1, 1])
    return np.where(isotropic, np.nan, np.rad2deg(np.arctan2(sin, cos)) / 2)


def _with_coordinates(data: xr.Dataset, grid: Grid, systems: list[System]) -> xr.Dataset:
    for name, column in grid.columns.items():
        spec = next(system.find(name).spec for system in systems if name in system.parameters())
        dims = spec.dims or [f"{name}_axis{axis}" for axis in range(column.ndim - 1)]
        sized = zip(dims, column.shape[1:], strict=True)
        own = [dim if data.sizes.get(dim, size) == size else f"{name}_{dim}" for dim, size in sized]
        data.coords[name] = (grid.dim_of[name], *own), column
        if name == "stiffness" and own:  # As in a sweep, this tells `ceiling` that M varies.
            data.coords["stiffness_index"] = grid.dim_of[name], np.arange(len(column))
    numbered = {dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords}
    return data.assign_coords(numbered | {"dt": systems[0].dt})
