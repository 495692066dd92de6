"""`Plan`: options that have been checked together, with their defaults filled in and their models traced."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp

from ..engine.dynamics import dynamics_of
from ..errors import InputError, StatusWarning
from ..results.dataset import Axes
from ..results.fields import Fields
from ..solvers.controls import WithControls
from ..solvers.named import SOLVERS
from ..statistics.uncertainty import BATCHES
from ..support.checks import brief, is_traced, one_of, warn
from ..support.tracing import working_in
from ..systems.grid import Grid
from ..systems.system_grid import SystemGrid, naming_the_circuit
from .job import Job
from .memory import check_size
from .options import Options
from .solver_choice import choose_solvers, name_for, runs_in_continuous_time
from .start import SettledStart
from .stopping import Stopping
from .timeline import MAX_STEPS, Timeline, make_timeline

# Step counts within one call of `simulate` are 32-bit, and so is the step at which a recorded demand is looked up.
MAX_STEPS_IN_ONE_CALL, MAX_RECORDED_STEPS = 2 * 10**9, 4 * 10**9
# A default run averages 57 of the learning circuit's memory times. With fewer than this its errors are rough.
MIN_MEMORY_TIMES = 10


@dataclasses.dataclass(frozen=True)
class Plan:
    """All that a sweep is to run.

    Attributes:
        options: with dt, the solvers, the lengths and the number of realizations filled in.
        systems: the circuits, the environment and the grid.
        timeline: the epochs, burn-ins, batches and samples, which all circuits share.
        jobs: each circuit's share, by its label.
    """

    options: Options
    systems: SystemGrid
    timeline: Timeline
    rule: type[Stopping]
    jobs: dict[str, Job]

    @property
    def axes(self) -> Axes:
        return Axes(self.systems, self.options.realizations, self.options.epochs, self.timeline.sample_ends)


def plan_sweep(options: Options, rule: type[Stopping]) -> Plan:
    """A grid of trajectories, which run until the rule stops them."""
    with working_in(options.dtype):
        options, systems = _with_systems(options)
        grid, realizations = options.start.inherited_axes(systems, options.realizations)
        systems = systems.on(grid)
        options = rule.prepare(options.replace(realizations=realizations or 1), systems)
        limit = MAX_STEPS if systems.first.recording() is None else MAX_RECORDED_STEPS
        options, timeline = _with_timeline(options, systems, limit, rule.batches(systems))
        systems.first.check_length(timeline.total, whole_run=rule.plays_a_whole_record)

        jobs = _jobs(options, systems, timeline, rule.diagnostics)
        for label, job in jobs.items():
            with naming_the_circuit(label):
                job.fields.check_parameters(systems.parameters(label), ["ceiling"] if options.ceiling else [])
        check_size(list(jobs.values()))
        for label, job in jobs.items():
            with naming_the_circuit(label):
                states = options.start.over_the_grid(systems, label, job.dynamics, options.realizations)
            jobs[label] = dataclasses.replace(job, first_circuit_states=states)
        for job in jobs.values():
            _warn_of_idle_parameters(job)
        options.start.warn_if_noise_repeats(systems, label, rule.first_keys(job), "seed")
    return Plan(options, systems, timeline, rule, jobs)


def plan_one_run(options: Options) -> Job:
    """One trajectory in one call of `advance`. Its parameters may be traced."""
    with working_in(options.dtype):
        options, systems = _with_systems(options)
        options, timeline = _with_timeline(options.replace(realizations=1), systems, MAX_STEPS_IN_ONE_CALL)
        job = _jobs(options, systems, timeline)[""]
    _warn_of_idle_parameters(job)
    return job


def warn_if_dt_shortens_the_run(systems: SystemGrid, timeline: Timeline) -> None:
    """For a run of the default length. Lengths count steps, so it spans less time at a smaller step."""
    _, environment, dt = systems.first
    if is_traced(systems.systems) or systems.first.recording() is not None:
        return
    shortening = environment.default_dt() / dt
    if shortening <= 1:
        return
    memory_times = (timeline.steps - timeline.burn_in).min() / max(systems.longest_memory_steps(), 1)
    if memory_times < MIN_MEMORY_TIMES:
        steps, burn_in = (round(lengths[0] * shortening) for lengths in (timeline.steps, timeline.burn_in))
        warn(
            f"dt={dt:.4g} makes the default length span {shortening:.3g} times less time than usual, since "
            f"lengths count steps. It now averages only {memory_times:.2g} of the circuit's memory times: pass "
            f"steps={steps:.3g}, burn_in={burn_in:.3g}, or give a sweep a tolerance."
        )


def _warn_of_idle_parameters(job: Job) -> None:
    """One that only `init` reads acts neither in a later epoch nor on a circuit that starts from a given state."""
    varied = dict.fromkeys(job.systems.own(job.label, job.options.epochs), "epochs after the first")
    if job.first_circuit_states is not None and not isinstance(job.options.start, SettledStart):
        of_circuit = [name for name in job.systems.columns(job.label) if job.system.find(name).path[0] == "circuit"]
        varied |= dict.fromkeys(of_circuit, "runs with a given start")
    for name, where in varied.items():
        if job.dynamics.sets_only_the_start(job.leaf_index(name)):
            warn(
                f"{name} is read only by init, so it has no effect on {where}: vary it in over, from the usual start.",
                StatusWarning,
            )


def _with_systems(options: Options) -> tuple[Options, SystemGrid]:
    grid = Grid(options.over, options.zipped)
    epochs = {name: jnp.asarray(it, options.dtype) if is_traced(it) else it for name, it in options.epochs.items()}
    first_epoch = {name: values[0] for name, values in epochs.items()}
    is_continuous = functools.partial(runs_in_continuous_time, options.solver)
    systems = SystemGrid(options.circuit, options.environment, options.dt, grid, first_epoch, is_continuous)
    known_epochs: dict[str, Any] = {name: values for name, values in epochs.items() if not is_traced(values)}
    for label in systems.systems:
        with naming_the_circuit(label):
            systems.as_stepped(label).check_values(systems.own(label, known_epochs), crossed=False)

    derivatives = systems.parameter_names("derivatives", options.derivatives)
    # The grid's values may have come from iterators, which are now spent.
    options = options.replace(over=grid.columns, epochs=epochs or None, dt=systems.first.dt, derivatives=derivatives)
    _refuse_what_cannot_combine(options, systems)
    solvers = choose_solvers(options.solver, systems, epochs, options.dtype, parameters_move=options.parameters_move)
    return options.replace(solver=solvers), systems


def _refuse_what_cannot_combine(options: Options, systems: SystemGrid) -> None:
    """The manual lists these, with the refusals of each entry point and of each rule for stopping."""
    if options.record is not None and options.record_every is None:
        raise InputError(
            f"record={brief(list(options.record))} chooses among time series, but none are kept: "
            "give record_every too, or leave record out."
        )
    if systems.first.recording() is not None:
        for name in (*options.over, *options.epochs, *options.derivatives):
            if systems.find(name).path in (("environment", "series"), ("environment", "interval")):
                raise InputError(f"{name} of a recorded demand cannot vary: make one run for each series.")
    if options.ceiling:
        from ..theory.budgets import with_theory  # SciPy is slow to import.

        with_theory(systems.first.environment)


def _with_timeline(
    options: Options, systems: SystemGrid, limit: int, batches: int = BATCHES
) -> tuple[Options, Timeline]:
    settling = options.start.settling_steps(systems)
    timeline = make_timeline(
        systems.first,
        options.num_epochs,
        options.steps,
        options.burn_in,
        options.record_every,
        limit,
        settling,
        batches,
    )
    if options.sample_steps is not None:
        timeline.sample_ends = options.sample_steps
    return options.replace(steps=timeline.steps, burn_in=timeline.burn_in), timeline


def _jobs(
    options: Options, systems: SystemGrid, timeline: Timeline, diagnostics: tuple[str, ...] = ()
) -> dict[str, Job]:
    jobs = {}
    for label, system in systems.systems.items():
        with naming_the_circuit(label):
            solver = options.around_solver(SOLVERS[name_for(options.solver, label)])
            if options.control_variates and system.recording() is None:
                solver = WithControls(solver)
            dynamics = dynamics_of(system, solver, options.dtype, options.observe)
            shapes = dynamics.observable_shapes()
            fields = Fields({name: len(shapes[name]) for name in options.observe}, options.derivatives, diagnostics)
            fields.check_observables(systems.parameters(label))
        jobs[label] = Job(options, systems, timeline, label, dynamics, fields)
    # One circuit that has a series is enough, as it is for any other variable of the result.
    for name in options.record or ():
        one_of("the series in record", name, sorted({known for job in jobs.values() for known in job.recordable}))
    return jobs
