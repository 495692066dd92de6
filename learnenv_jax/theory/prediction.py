"""`mean_field`: what a sweep would give, without simulation."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import InputError
from ..results.dataset import add_axes, add_stiffness_index, join_circuits, numbered
from ..results.fields import AVERAGED
from ..results.solvers import SOLVER_NAMES, WITH_THE_BIAS_OF_A_STEP
from ..statistics.averages import dominant_angle
from ..support.checks import is_traced, one_of
from ..systems.grid import MAX_TRAJECTORIES, Grid
from ..systems.system_grid import SystemGrid
from .by_circuit import theory_of
from .coverage import NotCoveredError
from .outcome import warn_unless_settled
from .points import Points


def mean_field(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    zipped: bool | Sequence[str] = False,
    dt: float | None = None,
    solver: str | Mapping[str, str] | None = None,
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
        solver: that of the runs to compare with. Any but "euler" gives the theory of continuous time.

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

    def is_continuous(label: str, _: object) -> bool:
        name = solver.get(label) if isinstance(solver, Mapping) else solver
        return name is not None and one_of("solver", name, SOLVER_NAMES) not in WITH_THE_BIAS_OF_A_STEP

    system_grid = SystemGrid(circuit, environment, dt, grid, is_continuous=is_continuous)

    every_point = np.arange(grid.size)
    by_circuit = {}
    reasons = []
    for label, system in system_grid.systems.items():
        points = Points.of(system_grid.as_stepped(label), system_grid.at(label, every_point), grid.size)
        try:
            by_circuit[label] = _labelled(theory_of(system.circuit).predict(points), grid)
        except NotCoveredError as reason:
            reasons.append(reason)
    if not by_circuit:
        raise InputError(f"{reasons[0]}: simulate it with sweep.")

    outcomes = np.array([part["outcome"] for part in by_circuit.values()])
    warn_unless_settled(outcomes, "gives NaN")
    by_circuit = {label: part.drop_vars("outcome") for label, part in by_circuit.items()}
    if system_grid.has_named_circuits:
        data = join_circuits(by_circuit).reindex(circuit=np.array(list(system_grid.systems), object))
    else:
        data = by_circuit[""]
    add_axes(data, system_grid, epochs={})
    for name in grid.columns:
        if system_grid.find(name).path == ("environment", "stiffness"):
            add_stiffness_index(data, name)
    return numbered(data).assign_coords(dt=system_grid.first.dt)


def _labelled(predicted: dict[str, np.ndarray], grid: Grid) -> xr.Dataset:
    responsiveness = predicted["responsiveness"]
    if responsiveness.shape[1] == 2:
        # The two corners differ by rounding, which decides between -90° and 90°. The upper one counts.
        symmetric = np.where(np.tri(2, dtype=bool), responsiveness.mT, responsiveness)
        predicted = predicted | {"learned_angle": dominant_angle(np.moveaxis(symmetric, 0, -1), np)}
    variables = {}
    for name, values in predicted.items():
        every_point = np.broadcast_to(values, (grid.size, *values.shape[1:]))
        shape = (*grid.sizes.values(), *values.shape[1:])
        dims = (*grid.sizes, *AVERAGED.get(name, ()))
        variables[name] = (dims, np.array(every_point).reshape(shape))
    return numbered(xr.Dataset(variables), but=grid.sizes)
