"""`time_course`: the values of a model at given times."""

import json
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax import Array
from numpy.typing import ArrayLike

from ..circuits.base import Circuit
from ..engine.observables import Now, observed
from ..environments.absent import NoEnvironment
from ..environments.base import Environment
from ..errors import InputError, StatusWarning
from ..execution.warning import warn_about
from ..plan.options import Options
from ..plan.solver_choice import name_for
from ..results.dataset import join_circuits, numbered
from ..results.fields import LABELS
from ..results.solvers import solver_attribute
from ..solvers.alone import has_production
from ..support.checks import bounded, brief, warn
from ..systems.grid import Grid
from ..systems.linearization import FlatSystem, OverPoints
from ..systems.system_grid import SystemGrid, naming_the_circuit
from .common import by_trajectory, labelled, options_of, statuses
from .course_steps import ACCURACY, Course, find_course

MAX_TIMES = 10**6
NOT_FOR_VARIABLES = (
    *LABELS,
    "status",
    "slow_variable",
    "error",
    "final_state",
    "metabolite",
    "seed",
    "production",
    "demand",
    "state",
)


def time_course(
    circuit: Circuit | Mapping[str, Circuit],
    environment: Environment | None = None,
    times: ArrayLike | None = None,
    over: Mapping[str, ArrayLike] | None = None,
    **options: Any,
) -> xr.Dataset:
    """The value of every variable at given times, for one run or an ensemble.

    It finds its own step. A course without noise is right to 0.1%, or else its status is "under_resolved".

    Args:
        circuit: one circuit, or several by name. Its rates are followed even if it has a step as well.
        environment: the demand. Without one, that stays at 1, or at the value that a model of reactions gives it.
        times: rising times from 0 on, in units of time, with any spacing.
        over: for any parameters, a list of values, as in `sweep`.
        **options: `realizations`, `solver`, `seed`, `start`, `observe`, `zipped` and the others of `sweep` that are
            not about averages. `dt` fixes the step. `dtype` is "float64" by default, but for jumps.

    Returns:
        A Dataset with each variable under its own name, `production`, the environment's `demand` and any observables.
        Each has the dimensions (circuit, the grid's, realization, time) and then its own. `status` is by trajectory,
        and so is `error`, the estimated relative error of a course without noise.

    Examples:
        >>> course = le.time_course(le.SEPI(tau=2), le.Recorded([2.0, 1.0, 1.0], interval=1), times=[0, 1, 2])
        >>> course.production.dims, course.demand.values.ravel().round(3).tolist()
        (('realization', 'time', 'metabolite'), [2.0, 1.0, 1.0])
    """
    if not isinstance(environment, Environment | None) and times is None:
        raise InputError(f"environment={brief(environment)} is not an Environment: write times={brief(environment)}.")
    times = _checked_times(times)
    asked, resources = options_of("time_course", circuit, environment, over, options, also_refused=("steps", "burn_in"))
    systems = SystemGrid(circuit, asked.environment, asked.dt, Grid(over, asked.zipped), is_continuous=lambda *_: True)

    parts = {}
    for label in systems.systems:
        own = _of_one_circuit(asked, systems, label, keeps_dtype="dtype" in options)
        with naming_the_circuit(label):
            course = find_course(own, resources.for_a_further_run(label) if label else resources, times, _variables)
        parts[label] = _as_dataset(course, times)
        _warn(parts[label], course)
    return _joined(parts) if systems.has_named_circuits else parts[""]


def _checked_times(times: Any) -> np.ndarray:
    if times is None:
        raise InputError("times is missing: give some, such as times=np.linspace(0, 10, 101).")
    checked = np.atleast_1d(bounded("times", times, at_least=0))
    if checked.ndim > 1 or not 0 < len(checked) <= MAX_TIMES or (np.diff(checked) <= 0).any() or checked[-1] == 0:
        raise InputError(f"times={brief(times)} do not rise: give 1 to {MAX_TIMES:,} rising times, the last above 0.")
    return checked


def _of_one_circuit(asked: Options, systems: SystemGrid, label: str, *, keeps_dtype: bool) -> Options:
    """Each finds a step of its own, so each is run by itself."""
    columns, solver = systems.columns(label), name_for(asked.solver, label)
    start: Any = getattr(asked.start, "data", asked.start)
    return asked.replace(
        circuit=asked.circuit[label] if isinstance(asked.circuit, Mapping) else asked.circuit,
        over=columns,
        zipped=[name for name in systems.grid.zipped if name in columns],
        solver=solver,
        start=start.sel(circuit=label) if label and "circuit" in getattr(start, "dims", ()) else start,
        dtype=asked.dtype if keeps_dtype or solver == "jumps" else "float64",
    )


def _variables(course: Course, times: np.ndarray, states: np.ndarray) -> dict[str, np.ndarray]:
    """What is reported of these states, which are [trajectory][time][value]."""
    job = course.job
    names: list[str] = []
    is_alone, produces = isinstance(job.system.environment, NoEnvironment), has_production(job.system)

    def at_one_time(flat: FlatSystem, time: Array, values: Array) -> list[Array]:
        (circuit, environment, dt), (state, env_state) = flat.system, flat.packing().unpack(values)
        demand = environment.demand(env_state)
        production = circuit.production(state) if produces else jnp.full_like(demand, np.nan)
        own = circuit._variables(state, demand)
        variables = {f"state_{name}" if name in NOT_FOR_VARIABLES else name: value for name, value in own.items()}
        variables |= ({"production": production} if produces else {}) | ({} if is_alone else {"demand": demand})
        activity, unknown_change = jnp.ravel(circuit.activity(state)), jnp.full_like(demand, np.nan)
        now = Now(demand, production, activity, state, circuit, environment, env_state, unknown_change, time, dt)
        smooth, jumping, _ = observed(job.options.observe, now, None)
        for name in variables.keys() & job.options.observe:
            raise InputError(f"observe has the name {name!r}, which a variable of the course has: choose another.")
        names[:] = [*variables, *smooth, *jumping]
        return [jnp.asarray(value, float) for value in (variables | smooth | jumping).values()]

    def of_one_trajectory(flat: FlatSystem, times: Array, rows: Array) -> list[Array]:
        return jax.vmap(lambda time, values: at_one_time(flat, time, values))(times, rows)

    columns = job.systems.at("", np.arange(len(states)) % job.grid.size)
    points = OverPoints(job.system, columns, len(states), includes_environment=True)
    arguments = np.broadcast_to(times, states.shape[:2]), states
    values = points.compiled(of_one_trajectory, *arguments)(*arguments)
    return dict(zip(names, values, strict=True))


def _as_dataset(course: Course, times: np.ndarray) -> xr.Dataset:
    job, variables = course.job, {}
    for name, rows in course.variables.items():
        axes = ["metabolite"] if name in ("production", "demand") else [f"{name}_axis{k}" for k in range(rows.ndim - 2)]
        variables[name] = by_trajectory(job, rows, ("time", *axes))
    variables |= statuses(job, course.status, course.slow_variable) | {"error": by_trajectory(job, course.error)}
    variables["final_state"] = by_trajectory(job, course.states[:, -1, : job.dynamics.circuit_state.size], ("state",))
    attributes = {name: value for name, value in course.attributes.items() if name not in ("steps", "burn_in")}
    data = labelled("time_course", xr.Dataset(variables), course.plan, attributes)
    data = data.drop_vars("step", errors="ignore").assign_coords(time=times)
    return data if job.system.recording() is None or "demand" in data else data.drop_vars("dt")


def _warn(data: xr.Dataset, course: Course) -> None:
    is_inaccurate = (data["error"] > ACCURACY) & (data["status"] == "under_resolved")
    warn_about(data.assign(status=data["status"].where(~is_inaccurate, "ok")), course.plan)
    if count := int(is_inaccurate.sum()):
        warn(
            f"{count} of {is_inaccurate.size} course(s) could not be found to {ACCURACY:.1%}, and are under_resolved: "
            f"a shorter step still changes them by up to {float(data['error'].max()):.2g} of their values. "
            "Leave dt out, or ask for a shorter span if the model is chaotic. Give dt if it counts steps.",
            StatusWarning,
        )


def _joined(parts: dict[str, xr.Dataset]) -> xr.Dataset:
    """The circuits' courses along "circuit". Each has had its own step, which is left out."""
    data = join_circuits({label: numbered(part.drop_vars("dt", errors="ignore")) for label, part in parts.items()})
    settings = ", ".join(f"{json.dumps(label)}: {part.attrs['circuit_settings']}" for label, part in parts.items())
    solvers = solver_attribute({label: part.attrs["solver"] for label, part in parts.items()})
    return data.assign_attrs(circuit_settings=f"{{{settings}}}", **solvers)
