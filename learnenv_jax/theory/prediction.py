"""`mean_field` and `linear_noise`: what a sweep would give, without simulation."""

from collections.abc import Callable, Mapping, Sequence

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
from ..support.checks import bounded, is_traced, one_of
from ..systems.grid import MAX_TRAJECTORIES, Grid
from ..systems.system_grid import SystemGrid
from .by_circuit import theory_of
from .coverage import NotCoveredError
from .linear_system import SIGNALS, LinearSystem
from .outcome import warn_unless_settled
from .points import Points
from .small_noise import linearised
from .spectra import over_the_grid, spectra_of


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

    def predict(points: Points, grid: Grid, _: str | None) -> xr.Dataset:
        return _labelled(theory_of(points.system.circuit).predict(points), grid)

    return _over_the_grid("mean_field", predict, circuit, environment, Grid(over, zipped), dt, solver, "step")


def linear_noise(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    over: Mapping[str, ArrayLike] | None = None,
    *,
    frequencies: ArrayLike | None = None,
    of: str = "error",
    zipped: bool | Sequence[str] = False,
    dt: float | None = None,
    solver: str | Mapping[str, str] | None = None,
) -> xr.Dataset:
    """The linear noise approximation, for any circuit with rates or reactions and a stable steady state.

    It is exact for linear equations, and otherwise holds while fluctuations are small. It cannot describe a circuit
    that learns, since the noise itself causes that. Among several circuits, those that it does not cover get NaN.

    Args:
        circuit: one circuit, or several by name.
        environment: an `OrnsteinUhlenbeck`, `HeavyTailed`, `LongRange` or `Pulses`, or any that has rates.
        over: the values of each parameter to vary, by name. Each is an axis.
        frequencies: angular frequencies at which to add `power`, `gain` and `phase`, as `spectrum` and
            `frequency_response` measure them. A gain of 0 has no phase: it is NaN.
        of: the signal whose power is meant: "error", "demand" or "production".
        zipped: True to vary all of them together along one axis, `point`, or the names of those that do so.
        dt: the time step. It matters under "euler", and for the CIP of a production that has noise of its own.
        solver: that of the runs to compare with. By default time is continuous, and a model of reactions has their
            noise, as under "langevin" and "jumps". "heun" and "stiff" leave that out.

    Returns:
        A Dataset over the grid's axes, and `circuit` if there are several, with `performance`, `cip`, `activity`, and
        the circuit's `steady_state` and its `covariance`, over "state" and "other_state".

    Examples:
        >>> env = le.OrnsteinUhlenbeck(stiffness=10.0, gamma=0.05)
        >>> guess = le.theory.linear_noise(le.SEPI(), env, {"tau": [0.1, 1.0]})
        >>> guess.cip.values.round(4).tolist()
        [0.25, 0.0045]
    """
    checked = None if frequencies is None else np.atleast_1d(bounded("frequencies", frequencies, above=0))
    one_of("of", of, SIGNALS)

    def predict(points: Points, grid: Grid, solver: str | None) -> xr.Dataset:
        linear, state, activity, offset = linearised(points, solver)
        covariances, size = [system.covariance() for system in linear], state.shape[1]
        errors, cips = zip(
            *(_error_and_cip(*pair, points.system.dt) for pair in zip(linear, covariances, strict=True)), strict=True
        )
        variables = {
            "performance": over_the_grid(-np.sqrt(errors + np.sum(offset**2, axis=1)), grid),
            "cip": over_the_grid(cips, grid),
            "activity": over_the_grid(activity, grid, ("regulator",)),
            "steady_state": over_the_grid(state, grid, ("state",)),
            "covariance": over_the_grid(np.array(covariances)[:, :size, :size], grid, ("state", "other_state")),
        }
        data = xr.Dataset(variables)
        return numbered(data if checked is None else data.merge(spectra_of(linear, grid, checked, of)), but=grid.sizes)

    return _over_the_grid("linear_noise", predict, circuit, environment, Grid(over, zipped), dt, solver, None)


def _error_and_cip(system: LinearSystem, covariance: np.ndarray, dt: float) -> tuple[float, float]:
    to_error, to_rate = system.to_production - system.to_demand, system.to_production @ system.slopes
    by_own_noise = np.sum((system.to_production @ system.noise) ** 2) / dt
    return np.trace(to_error @ covariance @ to_error.T), np.trace(to_rate @ covariance @ to_rate.T) + by_own_noise


def _over_the_grid(
    theory: str,
    predict: Callable[[Points, Grid, str | None], xr.Dataset],
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment,
    grid: Grid,
    dt: float | None,
    solvers: str | Mapping[str, str] | None,
    default_solver: str | None,
) -> xr.Dataset:
    """What `predict` gives for each circuit that it covers, with the labels of a sweep."""
    if is_traced(dict(circuit) if isinstance(circuit, Mapping) else circuit, environment, dt):
        raise InputError(f"{theory} cannot run under jit, vmap or grad: give it plain numbers, or use simulate.")
    if grid.size > MAX_TRAJECTORIES:
        raise InputError(f"a grid of {grid.size:,} points is past the limit: use at most {MAX_TRAJECTORIES:,}.")

    def solver_of(label: str) -> str | None:
        name = solvers.get(label) if isinstance(solvers, Mapping) else solvers
        return default_solver if name is None else one_of("solver", name, SOLVER_NAMES)

    def is_continuous(label: str, _: object) -> bool:
        return solver_of(label) not in WITH_THE_BIAS_OF_A_STEP

    system_grid = SystemGrid(circuit, environment, dt, grid, is_continuous=is_continuous)
    by_circuit, reasons = {}, []
    for label in system_grid.systems:
        points = Points.of(system_grid.as_stepped(label), system_grid.at(label, np.arange(grid.size)), grid.size)
        try:
            by_circuit[label] = predict(points, grid, solver_of(label))
        except NotCoveredError as reason:
            reasons.append(reason)
    if not by_circuit:
        raise NotCoveredError(f"{reasons[0]}: simulate it with sweep.")

    outcomes = np.array([part["outcome"] for part in by_circuit.values() if "outcome" in part])
    warn_unless_settled(outcomes, "gives NaN")
    by_circuit = {label: part.drop_vars("outcome", errors="ignore") for label, part in by_circuit.items()}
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
