"""`Request`: what a user has asked to be run. Every entry point builds one, and every check is made here."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from ..circuits.base import Circuit
from ..engine.dynamics import WHOLE_STEPS, Substeps
from ..environments.base import Environment
from ..errors import InputError
from ..execution.resources import Resources
from ..model import settings
from ..results.dataset import Axes
from ..results.fields import WITH_ERRORS
from ..results.types import State
from ..stopping.series import recordable
from ..support.checks import brief, is_traced, one_of, positive, precision, real_array, switch, warn, whole
from ..support.tracing import working_in
from ..systems.grid import Grid
from ..systems.system_grid import SystemGrid, naming_the_circuit
from .job import Job
from .memory import check_size
from .options import check_each, chosen_for, option, optional, options_of
from .start import Start
from .timeline import MAX_EPOCHS, MAX_STEPS, capped_lengths, make_timeline

# Step counts within one call of `simulate` are 32-bit, and so is the step at which a recorded demand is looked up.
MAX_STEPS_IN_SIMULATE, MAX_RECORDED_STEPS = 2 * 10**9, 4 * 10**9
# A default run averages 57 of the learning circuit's memory times. With fewer than this its errors are rough.
MIN_MEMORY_TIMES = 10
FOR_ONE_CIRCUIT = ("simulate", "fit", "fit_kappa")


def _epochs(name: str, epochs: Any) -> dict[str, Any]:
    """One array a parameter, with one row an epoch."""
    if epochs is None:
        return {}
    if not isinstance(epochs, Mapping) or not epochs:
        raise InputError(f"epochs={brief(epochs)} is not a schedule: give one like {{'gamma': [0.1, 0.2]}}.")
    schedule, counts = {}, {}
    for parameter, values in epochs.items():
        schedule[parameter] = values if is_traced(values) else real_array(parameter, values)
        is_list = isinstance(values, list | tuple) or np.ndim(schedule[parameter]) > 0
        counts[parameter] = len(schedule[parameter]) if is_list else 0
    if len(set(counts.values())) > 1 or not 0 < min(counts.values()) <= MAX_EPOCHS:
        raise InputError(
            f"epochs has the lengths {counts}: give each parameter a list of the same 1 to {MAX_EPOCHS} values."
        )
    return schedule


def _observe(name: str, observe: Any) -> dict[str, Callable]:
    if observe is None:
        return {}
    if not isinstance(observe, Mapping) or not all(map(callable, observe.values())):
        raise InputError(
            f"observe={brief(observe)} does not name functions: "
            "give some like {'shortage': lambda now: now.production < now.demand}."
        )
    for observable in observe:
        if not (isinstance(observable, str) and observable.isidentifier()):
            raise InputError(f"observe has the name {brief(observable)}: use letters, digits and underscores.")
    return dict(observe)


def _series_names(name: str, names: Any) -> tuple[str, ...]:
    """In one order, however they were given. Whether the models have them is checked later."""
    if isinstance(names, str):
        return (names,)
    listed = list(names) if np.iterable(names) else [names]
    if not all(isinstance(entry, str) for entry in listed):
        raise InputError(f"{name}={brief(names)} does not name series: give a list like ['production', 'cip'].")
    if not listed:
        raise InputError(f"{name}=[] names no series: give some, like ['production'], or leave it out to keep all.")
    return tuple(sorted(set(map(str, listed))))


def _share(name: str, value: Any) -> float:
    share = positive(name, value)
    if share >= 1:
        raise InputError(f"{name}={brief(value)} is not a share of the value: write 2% as 0.02.")
    return share


def _tolerance(name: str, tolerance: Any) -> float | dict[str, float]:
    """Whether the quantities exist is checked later."""
    if not isinstance(tolerance, Mapping):
        return _share(name, tolerance)
    if not tolerance:
        raise InputError(f"{name}={{}} names no quantity: give one like {{'cip': 0.03}}, or a number.")
    return {quantity: _share(f"{name}[{quantity!r}]", tolerance[quantity]) for quantity in sorted(tolerance, key=str)}


def _tolerance_attribute(tolerance: Any) -> dict[str, Any]:
    if tolerance is None:
        return {}
    return {"tolerance": json.dumps(tolerance) if isinstance(tolerance, dict) else tolerance}


def _state(name: str, state: Any) -> State:
    if not isinstance(state, State):
        raise InputError(f"state={brief(state)} is not a State: pass the `state` of an earlier run.")
    return state


def _seed(name: str, seed: Any) -> int:
    return whole(name, seed, at_least=0, at_most=2**63 - 1)


def _per_epoch(name: str) -> Callable[[np.ndarray], dict[str, Any]]:
    return lambda lengths: {name: lengths if len(lengths) > 1 else int(lengths[0])}


@dataclasses.dataclass(kw_only=True, eq=False)
class Request:
    """The options are the arguments of `sweep` and `simulate` of the same names. Once it is made, they are checked,
    and defaults such as the lengths are filled in.

    Attributes:
        caller: the name of the entry point. Only `simulate` may have traced values.
        substeps: how `check_dt` cuts up each step.
        systems: the circuits, the environment and the grid.
        timeline: the epochs, burn-ins, batches and samples, which all circuits share.
        jobs: each circuit's share, by its label.
    """

    caller: str
    circuit: Circuit | Mapping[str, Circuit]
    environment: Environment
    substeps: Substeps = WHOLE_STEPS

    over: Any = option(None, in_checkpoint=None, attributes=False)
    zipped: Any = option(False, in_checkpoint=None, attributes=False)
    epochs: dict[str, Any] = option(None, _epochs, in_checkpoint=list, attributes=False)
    dt: Any = option(None, attributes=False)
    steps: Any = option(None, attributes=_per_epoch("steps"))
    burn_in: Any = option(None, attributes=_per_epoch("burn_in"))
    record_every: int | None = option(None, optional(functools.partial(whole, at_most=MAX_STEPS)), attributes=False)
    record: tuple[str, ...] | None = option(None, optional(_series_names), attributes=False)
    realizations: int = option(None, optional(whole), attributes=False)
    seed: int = option(0, _seed, attributes=lambda seed: {"seed": seed})
    independent_noise: bool = option(False, switch, attributes=lambda on: {"noise": "independent" if on else "shared"})
    start: Start = option(None, lambda _, start: Start(start), in_checkpoint=None, attributes=Start.attributes)
    state: State | None = option(None, optional(_state), in_checkpoint=None, attributes=False)
    tolerance: float | dict[str, float] | None = option(None, optional(_tolerance), attributes=_tolerance_attribute)
    observe: dict[str, Callable] = option(None, _observe, in_checkpoint=lambda it: sorted(it) or None, attributes=False)
    derivatives: tuple[str, ...] = option((), attributes=False)
    ceiling: bool = option(False, switch, in_checkpoint=None, attributes=False)
    dtype: np.dtype = option(
        "float32", lambda _, dtype: precision(dtype), in_checkpoint=str, attributes=lambda it: {"precision": it.name}
    )

    def __post_init__(self) -> None:
        self._arguments = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        check_each(self)
        for quantity in self.tolerances:
            one_of("the quantity in tolerance", quantity, [*WITH_ERRORS, *self.observe])
        with working_in(self.dtype):
            self._resolve_systems()
            self.derivatives = self.parameter_names("derivatives", self.derivatives)
            self._refuse_what_cannot_combine()
            self._resolve_lengths()
            self._make_jobs()

    @classmethod
    def from_call(cls, caller: str, arguments: Mapping[str, Any]) -> Self:
        """From an entry point's arguments. Those that are no fields here are left for it, or for `Resources`."""
        return cls(caller=caller, **chosen_for(cls, arguments))

    def replace(self, **changes: Any) -> Self:
        """The request that the same call would make with some arguments changed."""
        return type(self)(**self._arguments | changes)

    @property
    def grid(self) -> Grid:
        return self.systems.grid

    @property
    def axes(self) -> Axes:
        return Axes(self.systems, self.realizations, self.epochs, self.timeline.sample_ends)

    @property
    def tolerances(self) -> dict[str, float]:
        """By quantity. One number is for performance and CIP."""
        if isinstance(self.tolerance, float):
            return dict.fromkeys(WITH_ERRORS, self.tolerance)
        return self.tolerance or {}

    def parameter_names(self, argument: str, names: Any) -> tuple[str, ...]:
        """From one name or several, each of a parameter that some system has set."""
        if isinstance(names, str) or not np.iterable(names):
            names = [names]
        names = list(names)
        role = f"the parameter in {argument}"
        self.systems.check_names(role, names)
        for name in names:
            if self.systems.find(name).value is None:
                raise InputError(f"{role} {name!r} is not set in the model: give it a value first.")
        by_path = {self.systems.find(name).path: name for name in names}
        return tuple(by_path.values())

    def attributes(self) -> dict[str, Any]:
        """What a result records of the options."""
        attributes: dict[str, Any] = {}
        for field in options_of(self):
            rule, value = field.metadata["attributes"], getattr(self, field.name)
            if callable(rule):
                attributes |= rule(value)
            elif rule and value != field.default:
                attributes[field.name] = int(value) if isinstance(value, bool) else value  # netCDF has no booleans.
        return attributes

    def description(self) -> dict[str, Any]:
        """Everything that the runs depend on, by name. A checkpoint must match it."""
        options = {"over": self.grid.dim_of}
        for field in options_of(self):
            as_plain_data, value = field.metadata["in_checkpoint"], getattr(self, field.name)
            if as_plain_data is not None:
                options[field.name] = as_plain_data(value)

        description: dict[str, Any] = {"circuits": list(self.jobs)}
        for label, job in self.jobs.items():
            # Swept and scheduled values come first, since a parameter's own value only mirrors them.
            entries: dict[str, Any] = {f"over {name}": column for name, column in self.grid.columns.items()}
            entries |= {f"epochs {name}": column for name, column in self.epochs.items()}
            parameters = {name: parameter.value for name, parameter in job.system.parameters().items()}
            entries |= parameters | options
            entries |= {f"parameter {name}": parameters[name] for name in parameters.keys() & options.keys()}
            for owner in ("circuit", "environment"):
                entries |= {f"{owner} {name}": value for name, value in settings(getattr(job.system, owner)).items()}
            entries["start"] = "settled" if self.start.kind == "settled" else job.first_circuit_states
            description |= {f"{label} {name}".strip(): value for name, value in entries.items()}
        return description

    def default_description(self) -> dict[str, Any]:
        """What a checkpoint from before an option existed has implied for it."""
        defaults = {field.name: field.default for field in options_of(self)}
        return {f"{label} {name}".strip(): value for label in self.jobs for name, value in defaults.items()}

    def _resolve_systems(self) -> None:
        if self.caller in FOR_ONE_CIRCUIT and isinstance(self.circuit, Mapping):
            fix = "use match" if self.caller == "fit_kappa" else "call it once for each"
            raise InputError(f"{self.caller} takes one circuit, not {brief(list(self.circuit))}: {fix}.")
        if self.caller != "simulate" and is_traced(self.circuit, self.environment, self.dt, self.epochs):
            raise InputError(
                f"{self.caller} cannot run under jit, vmap or grad: use simulate there, or sweep(derivatives=...)."
            )
        grid = Grid(self.over, self.zipped)
        self._arguments["over"] = grid.columns  # They may have come from iterators, which are now spent.
        for name, values in self.epochs.items():
            self.epochs[name] = jnp.asarray(values, self.dtype) if is_traced(values) else values
        first_epoch = {name: values[0] for name, values in self.epochs.items()}
        self.systems = SystemGrid(self.circuit, self.environment, self.dt, grid, first_epoch)
        self.dt = self.systems.first.dt

        known_epochs = {name: values for name, values in self.epochs.items() if not is_traced(values)}
        for label, system in self.systems.systems.items():
            with naming_the_circuit(label):
                system.check_values(self.systems.own(label, known_epochs), crossed=False)
        if self.caller != "simulate":
            self.systems.grid, self.realizations = self.start.inherited_axes(self.systems, self.realizations)
        self.realizations = self.realizations or 1

    def _refuse_what_cannot_combine(self) -> None:
        """The manual lists these."""
        plays_a_record = self.systems.first.recording() is not None
        if self.tolerance is not None:
            reasons = {
                "record_every, since each point has its own length: record in a second sweep": self.record_every,
                "a recorded demand, of which there are no replicas: run the model that OrnsteinUhlenbeck.fitted_to "
                "or learnenv demand finds": plays_a_record,
                "derivatives, which settle later than the values: take them in a second sweep": self.derivatives,
            }
            for reason, applies in reasons.items():
                if applies:
                    raise InputError(f"tolerance={brief(self.tolerance)} cannot go with {reason}, or leave it out.")
            if self.caller == "fit":
                raise InputError("tolerance does not apply to fit, whose runs must keep one length: give steps.")
        if self.caller == "check_dt" and self.record_every is not None:
            raise InputError(
                "record_every does not apply to check_dt, whose two runs differ in their steps: leave it out."
            )
        if self.record is not None and self.record_every is None:
            raise InputError(
                f"record={brief(list(self.record))} chooses among time series, but none are kept: "
                "give record_every too, or leave record out."
            )
        if self.state is not None and self.start.kind != "usual":
            raise InputError("state and start both say where to begin: leave one out.")
        for name in (*self.grid.columns, *self.epochs, *self.derivatives) if plays_a_record else ():
            if self.systems.find(name).path in (("environment", "series"), ("environment", "interval")):
                raise InputError(f"{name} of a recorded demand cannot vary: make one run for each series.")
        if self.ceiling:
            from ..theory.budgets import with_theory  # SciPy is slow to import.

            with_theory(self.systems.first.environment)

    def _resolve_lengths(self) -> None:
        system = self.systems.first
        num_epochs = len(next(iter(self.epochs.values()))) if self.epochs else 1
        if self.caller == "simulate":
            limit = MAX_STEPS_IN_SIMULATE
        else:
            limit = MAX_STEPS if system.recording() is None else MAX_RECORDED_STEPS
        steps, burn_in = self.steps, self.burn_in
        if self.tolerance is not None:
            steps, burn_in = capped_lengths(steps, burn_in, num_epochs)
        if self.state is not None and burn_in is None:
            burn_in = 0
        settling = self.start.settling_steps(self.systems)
        self.timeline = make_timeline(system, num_epochs, steps, burn_in, self.record_every, limit, settling)
        if steps is None and self.caller not in ("match", "fit_kappa"):  # Those choose their own lengths.
            self._warn_if_dt_has_shortened_the_run()
        self.steps, self.burn_in = self.timeline.steps, self.timeline.burn_in

        continues = self.state is not None
        played = 0 if self.state is None or is_traced(self.state.step) else int(np.asarray(self.state.step)[0])
        system.check_length(played + self.timeline.total, whole_run=not continues)

    def _warn_if_dt_has_shortened_the_run(self) -> None:
        """Lengths count steps, so the default ones span less time at a smaller step."""
        systems = self.systems
        if is_traced(systems.systems) or systems.first.recording() is not None:
            return
        shortening = systems.first.environment.default_dt() / self.dt
        if shortening <= 1:
            return
        memory_times = (self.timeline.steps - self.timeline.burn_in).min() / max(systems.longest_memory_steps(), 1)
        if memory_times < MIN_MEMORY_TIMES:
            steps, burn_in = (
                round(lengths[0] * shortening) for lengths in (self.timeline.steps, self.timeline.burn_in)
            )
            warn(
                f"dt={self.dt:.4g} makes the default length span {shortening:.3g} times less time than usual, since "
                f"lengths count steps. It now averages only {memory_times:.2g} of the circuit's memory times: pass "
                f"steps={steps:.3g}, burn_in={burn_in:.3g}, or give a sweep a tolerance."
            )

    def _make_jobs(self) -> None:
        self.jobs: dict[str, Job] = {}
        for label in self.systems.systems:
            with naming_the_circuit(label):
                job = self.jobs[label] = Job(self, label)
                parameters = self.systems.parameters(label)
                job.fields.check_observables(parameters)
                if self.caller != "simulate":
                    job.fields.check_parameters(parameters, ["ceiling"] if self.ceiling else [])
                if self.state is not None:
                    job.dynamics.check_state("the argument state", self.state.circuit, self.state.environment)
        self._check_series_names()
        if self.caller == "simulate":
            return
        check_size(list(self.jobs.values()))
        for label, job in self.jobs.items():
            with naming_the_circuit(label):
                job.first_circuit_states = self.start.over_the_grid(job)
        self.start.warn_if_noise_repeats(job, job.first_keys(), "seed")

    def _check_series_names(self) -> None:
        """One circuit that has a series is enough, as it is for any other variable of the result."""
        if self.record is None:
            return
        known = sorted({name for job in self.jobs.values() for name in recordable(job)})
        for name in self.record:
            one_of("the series in record", name, known)


def check_option_names(options: Mapping[str, Any]) -> None:
    """For an entry point that takes the options of `sweep` as further keywords."""
    known = [field.name for field in options_of(Request) + options_of(Resources) if field.name != "state"]
    for name in options:
        one_of("the option", name, known)
