"""`mean_field`: what a sweep would give, without simulation."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..circuits.learning import LearningCircuit
from ..circuits.sepi import SEPI
from ..circuits.two_component import TwoComponent
from ..environments.base import Environment
from ..errors import InputError
from ..support.checks import is_traced
from ..systems.grid import MAX_TRAJECTORIES, Grid
from ..systems.system_grid import SystemGrid
from .coverage import NotCoveredError, require_mean_field
from .learning import learning_model, predict, sepi_model
from .outcome import Convergence, warn_unless_settled
from .points import Points
from .signalling import signalling

TRAILING_DIMS = {"activity": ("regulator",), "responsiveness": ("metabolite", "other_metabolite")}


def mean_field(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    zipped: bool | Sequence[str] = False,
    dt: float | None = None,
) -> xr.Dataset:
    """The long-run performance, CIP, activities, responsiveness and learned angle, by an approximate theory.

    It covers `LearningCircuit`, `SEPI` and `TwoComponent` in an `OrnsteinUhlenbeck` environment. The arguments
    and the result's dimensions are those of `sweep`, without realizations. Among several circuits, those that it
    does not cover get NaN. So do points at which the activities outgrow the time step or the solver does not
    converge, with a warning. Points that this process has already solved are not solved again.

    Args:
        circuit: one circuit, or several by name.
        environment: an `OrnsteinUhlenbeck`, of any dimension.
        over: the values of each parameter to vary, by name, with shape (values, ...). Each is an axis.
        zipped: True to vary all of them together along one axis, `point`, or the names of those that do so.
        dt: the time step. By default the environment's own.

    Returns:
        A Dataset over the grid's axes, and `circuit` if there are several. It holds `performance`, `cip`,
        `activity` (by regulator), `responsiveness` (by two metabolites) and, for two metabolites, `learned_angle`.

    Examples:
        >>> five = le.LearningCircuit(le.ring(5))
        >>> guess = le.theory.mean_field(five, le.OrnsteinUhlenbeck(), {"gamma": [0.01, 0.05]})
        >>> guess.activity.dims
        ('gamma', 'regulator')
        >>> round(guess.performance.sel(gamma=0.05).item(), 2)
        -0.04
    """
    grid = Grid(over, zipped)
    if is_traced(dict(circuit) if isinstance(circuit, Mapping) else circuit, environment, dt):
        raise InputError("mean_field cannot run under jit, vmap or grad: give it plain numbers, or use simulate.")
    if grid.size > MAX_TRAJECTORIES:
        raise InputError(f"a grid of {grid.size:,} points is past the limit: use at most {MAX_TRAJECTORIES:,}.")
    system_grid = SystemGrid(circuit, environment, dt, grid)

    every_point = np.arange(grid.size)
    by_circuit = {}
    reasons = []
    for label, system in system_grid.systems.items():
        points = Points.of(system, system_grid.at(label, every_point), grid.size)
        try:
            by_circuit[label] = _labelled(_predict(points), grid)
        except NotCoveredError as reason:
            reasons.append(reason)
    if not by_circuit:
        raise InputError(f"{reasons[0]}: simulate it with sweep.")

    outcomes = np.array([part["outcome"] for part in by_circuit.values()])
    warn_unless_settled(outcomes, "gives NaN")
    by_circuit = {label: part.drop_vars("outcome") for label, part in by_circuit.items()}
    if system_grid.has_named_circuits:
        labels = xr.DataArray(np.array(list(by_circuit), object), dims="circuit", name="circuit")
        data = xr.concat(list(by_circuit.values()), labels, data_vars="all", coords="minimal", join="outer")
        data = data.reindex(circuit=np.array(list(system_grid.systems), object))
    else:
        data = by_circuit[""]
    return _with_coordinates(data, system_grid)


def _predict(points: Points) -> dict[str, np.ndarray]:
    circuit = points.system.circuit
    require_mean_field(circuit, LearningCircuit, SEPI, TwoComponent)
    if isinstance(circuit, LearningCircuit):
        if circuit.copies is not None:
            raise NotCoveredError("the mean-field theory does not cover molecular noise (copies)")
        return predict(learning_model(points))
    if isinstance(circuit, SEPI):
        return predict(sepi_model(points))
    state = signalling(points)
    settled = state.outcome == Convergence.SETTLED
    kinase = np.where(settled, state.kinase, np.nan)
    return {
        "performance": np.where(settled, -np.sqrt(state.squared_error), np.nan),
        "cip": np.where(settled, state.cip, np.nan),
        "activity": kinase[:, None],
        "responsiveness": kinase[:, None, None],
        "outcome": state.outcome,
    }


def _labelled(predicted: dict[str, np.ndarray], grid: Grid) -> xr.Dataset:
    if predicted["responsiveness"].shape[1] == 2:
        predicted = predicted | {"learned_angle": _dominant_angle(predicted["responsiveness"])}
    variables = {}
    for name, values in predicted.items():
        every_point = np.broadcast_to(values, (grid.size, *values.shape[1:]))
        shape = (*grid.sizes.values(), *values.shape[1:])
        dims = (*grid.sizes, *TRAILING_DIMS.get(name, ()))
        variables[name] = (dims, np.array(every_point).reshape(shape))
    data = xr.Dataset(variables)
    return data.assign_coords({dim: np.arange(size) for dim, size in data.sizes.items() if dim not in grid.sizes})


def _dominant_angle(matrix: np.ndarray) -> np.ndarray:
    # These are proportional to the sine and the cosine of twice the angle.
    sin = 2 * matrix[:, 0, 1]
    cos = matrix[:, 0, 0] - matrix[:, 1, 1]
    isotropic = np.abs(sin) + np.abs(cos) <= 1e-6 * (matrix[:, 0, 0] + matrix[:, 1, 1])
    return np.where(isotropic, np.nan, np.rad2deg(np.arctan2(sin, cos)) / 2)


def _with_coordinates(data: xr.Dataset, system_grid: SystemGrid) -> xr.Dataset:
    grid = system_grid.grid
    for name, column in grid.columns.items():
        parameter = system_grid.find(name)
        declared_dims = parameter.spec.dims or [f"{name}_axis{axis}" for axis in range(column.ndim - 1)]
        value_dims = []
        for dim, size in zip(declared_dims, column.shape[1:], strict=True):
            clashes = data.sizes.get(dim, size) != size
            value_dims.append(f"{name}_{dim}" if clashes else dim)
        data.coords[name] = (grid.dim_of[name], *value_dims), column
        if parameter.path == ("environment", "stiffness") and value_dims:
            # As in a sweep, this tells `ceiling` that M varies.
            data.coords["stiffness_index"] = grid.dim_of[name], np.arange(len(column))
    numbered = {dim: np.arange(size) for dim, size in data.sizes.items() if dim not in data.coords}
    return data.assign_coords(numbered | {"dt": system_grid.first.dt})
