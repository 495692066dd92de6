"""How a time course finds its step.

Without an environment or Gaussian noise, each interval between two times is one step of the engine, within which the
solver takes the trips that it needs. Otherwise the step is fixed, and is halved until that changes nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.jaxprs import dependents, variables
from ..environments.absent import NoEnvironment
from ..errors import InputError
from ..execution.execute import run_to_tables
from ..execution.inner_runs import other_seed, quietly
from ..execution.resources import Resources
from ..plan.job import Job
from ..plan.options import Options
from ..plan.plan import Plan, plan_sweep
from ..plan.solver_choice import MILD, fastest_rate, way_to_rest
from ..results.status import Status
from ..solvers.adaptive import Adaptive
from ..solvers.alone import Alone
from ..solvers.heun import HEUN
from ..solvers.linear_system import MAX_WRITTEN_OUT
from ..solvers.named import check_solver
from ..solvers.stiff import STIFF
from ..stopping.at_times import AtTimes
from ..support.checks import brief
from ..systems.equations import Equations
from ..systems.grid import Grid
from ..systems.system import System
from ..systems.system_grid import SystemGrid
from ..theory.steady import follows_its_rates

ACCURACY = 1e-3
# A value that is smaller than this share of its variable's peak is judged as if it were that large.
SMALLEST_SIZE = 1e-3
# Rounding leaves about this share of the largest reported variable in one that is worked out from others.
ROUNDING = 1e-10
ADAPTIVE = {"heun": HEUN, "stiff": STIFF}
# With more variables than this the stiff solver is slow to compile, and is used only if Heun's would need more trips.
LARGE, MOST_EXPLICIT_TRIPS = 20, 1e5
# The shares of the loosest tolerance that are tried in turn.
TOLERANCES = (1, 0.1, 0.01, 1e-3, 1e-4)
# A fixed step starts at no more than this share of the span, and of the fastest time scale under an explicit solver.
SHARE_OF_THE_SPAN, SHARE_OF_THE_FASTEST = 1e-3, 0.05
MAX_HALVINGS, MAX_STEPS = 12, 2**26


@dataclasses.dataclass
class Course:
    """One attempt. Each array has one row a trajectory. The states are [trajectory][time][value]."""

    plan: Plan
    attributes: dict[str, Any]
    states: np.ndarray
    status: np.ndarray
    slow_variable: np.ndarray
    error: np.ndarray
    variables: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    @property
    def job(self) -> Job:
        return self.plan.jobs[""]


# From a course, its times and its states at those, to the variables that are reported.
Report = Callable[[Course, np.ndarray, np.ndarray], dict[str, np.ndarray]]


def find_course(options: Options, resources: Resources, times: np.ndarray, report: Report) -> Course:
    """Of one circuit."""
    grid = Grid(options.over, options.zipped)
    systems = SystemGrid(options.circuit, options.environment, options.dt, grid, is_continuous=lambda *_: True)
    system = systems.first
    solver = options.solver or ("heun" if follows_its_rates(system.circuit) else "step")
    check_solver(system, str(solver))
    attempts = _Attempts(options.replace(solver=solver), resources, times, report)

    if isinstance(system.environment, NoEnvironment) and options.dt is None:
        if solver == "jumps" and not _rates_read_the_clock(system):
            return attempts.by_intervals()
        size, has_noise = _size_and_noise(system)
        if solver in ADAPTIVE and not has_noise:
            is_large = options.solver is None and size > LARGE
            is_mild = is_large and fastest_rate(systems, "", {}) * times[-1] < MOST_EXPLICIT_TRIPS
            attempts.options = options.replace(solver=options.solver or ("heun" if is_mild else "stiff"))
            attempts.peaks = np.zeros(size)
            return _refined(attempts.adaptive, TOLERANCES, gain=3)

    dt = options.dt or min(_usual_dt(system), SHARE_OF_THE_SPAN * times[-1] / (10 if solver == "jumps" else 1))
    if solver not in ("step", "jumps"):
        way = way_to_rest(systems, "", {})
        if options.solver is None and way.fastest_rate.max() * dt > MILD:
            attempts.options = options.replace(solver="stiff")
        # The stiff solver may leap over a fast decay, but would damp a fast oscillation at any two long steps alike.
        to_resolve = (way.fastest_turning if attempts.options.solver == "stiff" else way.fastest_rate).max()
        if options.dt is None:
            dt = max(min(dt, SHARE_OF_THE_FASTEST / max(to_resolve, 1e-300)), times[-1] / MAX_STEPS)
        attempts.halving_is_the_judge = attempts.options.solver == "stiff" and to_resolve * dt <= MILD
    return _with_fixed_steps(attempts, options.dt or _fitted_to(times, dt, system))


def _with_fixed_steps(attempts: "_Attempts", dt: float) -> Course:
    options, first = attempts.options, attempts.with_step(dt)
    steps = [
        dt / 2**halvings for halvings in range(1, MAX_HALVINGS) if first.plan.timeline.total << halvings <= MAX_STEPS
    ]
    if options.dt is not None and options.solver == "step":
        return first
    if attempts.is_random(first):
        for shorter in steps if options.dt is None else ():
            if not (first.status == Status.UNDER_RESOLVED).any():
                break
            first = attempts.with_step(shorter)
        return first

    def cleared(course: Course) -> Course:
        """A solver's own check is of CIP, which a course does not report."""
        is_cleared = attempts.halving_is_the_judge & np.isfinite(course.states).all(axis=(1, 2))
        is_cleared &= course.status == Status.UNDER_RESOLVED
        return dataclasses.replace(course, status=np.where(is_cleared, Status.OK, course.status))

    if options.dt is None:
        return _refined(lambda shorter: cleared(attempts.with_step(shorter)), steps or [dt / 2], gain=1, first=first)
    return _judged(cleared(first), 2 * _difference(first, attempts.with_step(dt / 2)))


def _refined(attempt: Callable[[float], Course], levels: Any, gain: float, first: Course | None = None) -> Course:
    """The first level that the one before agrees with. Their difference is at least `gain` times its error."""
    remaining = iter(levels)
    course = first or attempt(next(remaining))
    for level in remaining:
        earlier, course = course, attempt(level)
        course.error = _difference(earlier, course) / gain
        if not (course.error > ACCURACY / 2).any() and not (course.status == Status.UNDER_RESOLVED).any():
            break
    return _judged(course, course.error)


def _judged(course: Course, error: np.ndarray) -> Course:
    is_off = (error > ACCURACY) & (course.status == Status.OK)
    return dataclasses.replace(course, error=error, status=np.where(is_off, Status.UNDER_RESOLVED, course.status))


def _difference(rough: Course, fine: Course) -> np.ndarray:
    """For each trajectory, the largest relative one, in the circuit's own state and in what is reported."""
    size = fine.job.dynamics.circuit_state.size
    of_states = _largest_share(rough.states[..., :size], fine.states[..., :size], rounding=0)
    reported = (
        np.dstack([rows.reshape(*rows.shape[:2], -1) for rows in it.variables.values()]) for it in (rough, fine)
    )
    return np.maximum(of_states, _largest_share(*reported, rounding=ROUNDING))


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def _largest_share(rough: np.ndarray, fine: np.ndarray, *, rounding: float) -> np.ndarray:
    """Times at which both have diverged do not count."""
    sizes = np.nan_to_num(np.abs(fine), nan=0, posinf=0)
    floors = SMALLEST_SIZE * sizes.max(axis=1, keepdims=True) + rounding * sizes.max(axis=(1, 2), keepdims=True)
    shares = np.nan_to_num(np.abs(rough - fine) / (np.maximum(sizes, floors) + 1e-300), nan=np.inf)
    return np.where(np.isfinite(rough) | np.isfinite(fine), shares, 0).max(axis=(1, 2))


@dataclasses.dataclass
class _Attempts:
    """The runs of one circuit. Each has a checkpoint of its own.

    Attributes:
        peaks: for adaptive steps, each value's peak in the last run, in the trajectory where that is least.
        halving_is_the_judge: whether a course without noise is right if half the fixed step agrees with it.
    """

    options: Options
    resources: Resources
    times: np.ndarray
    report: Report
    count: int = 0
    peaks: Any = None
    halving_is_the_judge: bool = False

    def by_intervals(self, options: Options | None = None, further_inputs: Any = ()) -> Course:
        lengths = np.diff(self.times[self.times > 0], prepend=0)
        rows = np.column_stack([np.append(1, lengths / lengths.mean()), np.tile(further_inputs, (1 + len(lengths), 1))])
        options = (options or self.options).replace(environment=NoEnvironment(rows), dt=lengths.mean())
        return self._run(options, np.cumsum(self.times > 0))

    def adaptive(self, tolerance: float) -> Course:
        if self.options.dtype != np.float64:
            raise InputError("dtype='float32' is too coarse for a course that finds its own step: leave dtype out.")
        solver = Alone(Adaptive(str(self.options.solver), ADAPTIVE[str(self.options.solver)]))
        return self.by_intervals(self.options.replace(around_solver=lambda _: solver), [tolerance, *self.peaks])

    def with_step(self, dt: float, **changes: Any) -> Course:
        positions = self.times / dt
        is_whole = np.isclose(positions, positions.round(), 1e-12, 1e-6) | (self.options.solver == "jumps")
        return self._run(self.options.replace(dt=dt, **changes), np.where(is_whole, positions.round(), positions))

    def is_random(self, course: Course) -> bool:
        """A demand takes normals even if its Γ is 0."""
        for_environment, *for_circuit = course.job.dynamics.feed.streams[:3]
        if any(for_circuit) or not for_environment:
            return any(for_circuit)
        other = self.with_step(course.job.system.dt, seed=other_seed(self.options.seed, 1))
        return bool(_difference(course, other).any())

    def _run(self, options: Options, positions: np.ndarray) -> Course:
        """The positions are the times in steps. Between two steps the state is interpolated."""
        before, after = np.floor(positions).astype(np.int64), np.ceil(positions).astype(np.int64)
        steps = np.union1d(np.append(before, 0), np.append(after, max(after[-1], 1)))
        with quietly():
            plan = plan_sweep(options.replace(steps=int(steps[-1]), burn_in=0, sample_steps=steps[1:]), AtTimes)
        job, resources = plan.jobs[""], self.resources.for_a_further_run(str(self.count))
        if (
            options.solver == "stiff"
            and job.dynamics.circuit_state.size > MAX_WRITTEN_OUT
            and resources.engine == "auto"
        ):
            resources = resources.replace(engine="scan")
        self.count += 1
        tables, attributes = run_to_tables(plan, resources)

        kept, status, variable = (
            tables[""][job.fields.by_name[it]] for it in ("kept_states", "status", "slow_variable")
        )
        if self.peaks is not None:
            self.peaks = _least_peaks(kept[..., : len(self.peaks)])
        states = kept.take(np.searchsorted(steps, before), axis=1)
        if (before != after).any():
            with np.errstate(invalid="ignore"):
                states += (positions - before)[:, None] * (kept.take(np.searchsorted(steps, after), axis=1) - states)
        course = Course(plan, attributes, states, status, variable, np.full(len(status), np.nan))
        course.variables = self.report(course, self.times, states)
        return course


def _least_peaks(states: np.ndarray) -> np.ndarray:
    """0 for a value that never leaves it."""
    peaks = np.nan_to_num(np.abs(states), nan=0, posinf=0).max(axis=1)
    return np.nan_to_num(peaks.min(axis=0, where=peaks > 0, initial=np.inf), posinf=0)


def _usual_dt(system: System) -> float:
    return np.inf if isinstance(system.environment, NoEnvironment) else system.dt


def _fitted_to(times: np.ndarray, longest: float, system: System) -> float:
    """A step that divides a record's own, or else the times, if they lie on one grid."""
    if (recorded := system.recorded_steps()) is not None:
        if times[-1] > recorded * system.dt * (1 + 1e-9):
            raise InputError(
                f"times={brief(times)} run past the record, which ends at {recorded * system.dt:g}: "
                "end them there, or raise repeats."
            )
        unit = system.dt
    else:
        unit = np.diff(times[times > 0], prepend=0).min()
        if unit < longest / 16 or not np.allclose(times / unit, np.round(times / unit), 1e-9, 1e-9):
            return longest
        unit = times[-1] / round(times[-1] / unit)
    return unit / np.ceil(unit / longest - 1e-9)


def _size_and_noise(system: System) -> tuple[int, bool]:
    """How many values the circuit's state has, and whether it has a diffusion."""
    found = []

    def examine(system: System) -> None:
        circuit, environment, _ = system.informed()
        state = circuit.init(environment.mean_demand())
        equations = Equations(circuit, state, jnp.result_type(float))
        noise_count = equations.noise_count(equations.packing.pack(state), environment.mean_demand())
        found.append((equations.packing.size, noise_count > 0))

    jax.eval_shape(examine, system)
    return found[0]


def _rates_read_the_clock(system: System) -> bool:
    """Jumps hold the rates from one event to the next, which then needs short steps."""
    if (clock := system.circuit._clock) is None:
        return False

    def rates(time: Any, system: System) -> Any:
        circuit, environment, _ = system.informed()
        state = circuit.init(environment.mean_demand()) | {clock: time}
        return [reaction.rate for reaction in circuit.reactions(state, environment.mean_demand())]

    jaxpr = jax.make_jaxpr(rates)(0.0, system).jaxpr
    return not dependents(jaxpr.eqns, jaxpr.invars[:1]).isdisjoint(variables(jaxpr.outvars))
