"""Which solver runs each circuit: the one that was asked for, or else one that suits every point of the grid."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..model import definer
from ..results.solvers import WITH_THE_BIAS_OF_A_STEP
from ..solvers.named import SOLVERS, check_solver, obvious_solver
from ..support.checks import brief, is_traced, one_of
from ..support.tracing import outside_any_trace
from ..systems.linearization import Linearization
from ..systems.steady_state import Resting, come_to_rest
from ..systems.system import System
from ..systems.system_grid import SystemGrid, naming_the_circuit
from .molecules import check_countable

# The fastest rate times dt up to which Heun's method is right to a few parts in a thousand, with room for a demand
# that departs from its mean.
MILD = 0.25
# Of a larger grid, its corners and a sample are followed.
MAX_POINTS = 1024
PILOT_STEPS = 60
# The steps over which stiffness is looked for. No run is much longer.
LONGEST_RUN = 1e9

SolverNames = str | Mapping[str, str] | None


def solver_names(name: str, value: Any) -> SolverNames:
    """The check of the option."""
    if isinstance(value, Mapping):
        return {label: one_of(f"{name}[{label!r}]", value[label], SOLVERS) for label in value}
    return None if value is None else one_of(name, value, SOLVERS)


def name_for(names: SolverNames, label: str) -> Any:
    """None if the option leaves this circuit's open."""
    return names.get(label) if isinstance(names, Mapping) else names


def runs_in_continuous_time(names: SolverNames, label: str, system: System) -> bool:
    return (name_for(names, label) or obvious_solver(system)) not in WITH_THE_BIAS_OF_A_STEP


def choose_solvers(
    names: SolverNames, systems: SystemGrid, epochs: Mapping[str, Any], dtype: np.dtype, *, parameters_move: bool
) -> dict[str, str]:
    """By each circuit's label. If the parameters may yet move, the default is the one that suits any values."""
    for label in names if isinstance(names, Mapping) else ():
        if label not in systems.systems:
            raise InputError(f"solver={brief(names)} names the circuit {label!r}, which is not run: give one solver.")
    chosen = {}
    for label, system in systems.systems.items():
        with naming_the_circuit(label):
            name = name_for(names, label) or obvious_solver(system)
            check_solver(system, name or "heun")
            is_known = not is_traced(system, epochs)
            if name is None:
                is_mild = is_known and not parameters_move and fastest_rate(systems, label, epochs) * system.dt <= MILD
                name = "heun" if is_mild else "stiff"
            if name == "jumps" and is_known:
                check_countable(system, *_sample_of_the_grid(systems, label, epochs), dtype)
            chosen[label] = name
    return chosen


def fastest_rate(systems: SystemGrid, label: str, epochs: Mapping[str, Any]) -> float:
    """The size of the Jacobian's largest eigenvalue on the way to rest, at any point and in any epoch."""
    return float(way_to_rest(systems, label, epochs).fastest_rate.max())


def way_to_rest(systems: SystemGrid, label: str, epochs: Mapping[str, Any]) -> Resting:
    """For a sample of the points and epochs."""
    system = systems.systems[label]
    columns, count = _sample_of_the_grid(systems, label, epochs)

    def follow() -> Resting:
        has_rates = bool(definer(system.environment, "rates"))
        linearization = Linearization(system, columns, count, includes_environment=has_rates)
        return come_to_rest(linearization, duration=LONGEST_RUN * system.dt, max_steps=PILOT_STEPS)

    return outside_any_trace(follow)


def _sample_of_the_grid(systems: SystemGrid, label: str, epochs: Mapping[str, Any]) -> tuple[dict[str, Any], int]:
    """The parameters that vary, with one row for each pair of a point and an epoch, and how many rows that is."""
    scheduled, points = systems.own(label, epochs), np.arange(systems.grid.size if systems.columns(label) else 1)
    if len(points) > MAX_POINTS:
        numbers = [column for column in systems.at(label, points).values() if column.ndim == 1]
        ends = [np.select([column == column.min(), column == column.max()], [-1, 1]) for column in numbers]
        kinds, first_of_each = np.unique(np.column_stack([0 * points, *ends]), axis=0, return_index=True)
        corners = first_of_each[np.argsort(-np.abs(kinds).sum(axis=1), kind="stable")][: MAX_POINTS // 2]
        points = np.union1d(corners, np.random.default_rng(0).choice(points, MAX_POINTS // 2))
    num_epochs = max(map(len, scheduled.values()), default=1)
    columns = systems.at(label, points.repeat(num_epochs))
    columns |= {name: values[np.tile(np.arange(num_epochs), len(points))] for name, values in scheduled.items()}
    return columns, len(points) * num_epochs
