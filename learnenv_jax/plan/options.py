"""`Options`: what a user has asked to be run. Each is checked by itself here, and with the others in `plan.py`."""

import dataclasses
import functools
import json
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..circuits.base import Circuit
from ..environments.base import Environment
from ..errors import InputError
from ..results.fields import WITH_ERRORS
from ..results.solvers import OWN_STEP, solver_attribute
from ..solvers.base import Solver
from ..support.checks import brief, is_traced, positive, precision, real_array, switch, whole
from .declaring import Declared, option, optional
from .solver_choice import SolverNames, solver_names
from .start import Start, as_start
from .timeline import MAX_EPOCHS, MAX_STEPS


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


def _unless_own_steps(solvers: Mapping[str, str]) -> Any:
    """Checkpoints from before there were solvers have none."""
    return None if set(solvers.values()) == {OWN_STEP} else solvers


def _seed(name: str, seed: Any) -> int:
    return whole(name, seed, at_least=0, at_most=2**63 - 1)


def _per_epoch(name: str) -> Callable[[np.ndarray], dict[str, Any]]:
    return lambda lengths: {name: lengths if len(lengths) > 1 else int(lengths[0])}


@dataclasses.dataclass(frozen=True, eq=False, init=False)
class Options(Declared):
    """The options are the arguments of `sweep` of the same names.

    Attributes:
        around_solver: gives the solver that runs, from the one that is named.
        parameters_move: whether later runs will have other parameters, as in a fit, and yet need the same solver.
        sample_steps: the steps that end the samples, in place of a `record_every`.
    """

    circuit: Circuit | Mapping[str, Circuit]
    environment: Environment
    around_solver: Callable[[Solver], Solver]
    parameters_move: bool
    sample_steps: np.ndarray | None

    solver: SolverNames = option(None, solver_names, in_checkpoint=_unless_own_steps, attributes=solver_attribute)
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
    start: Start = option(None, as_start, in_checkpoint=None, attributes=lambda start: start.attributes())
    tolerance: float | dict[str, float] | None = option(None, optional(_tolerance), attributes=_tolerance_attribute)
    control_variates: bool | None = option(
        None, optional(switch), in_checkpoint=lambda on: on or None, attributes=False
    )
    observe: dict[str, Callable] = option(None, _observe, in_checkpoint=lambda it: sorted(it) or None, attributes=False)
    derivatives: tuple[str, ...] = option((), attributes=False)
    ceiling: bool = option(False, switch, in_checkpoint=None, attributes=False)
    dtype: np.dtype = option(
        "float32", lambda _, dtype: precision(dtype), in_checkpoint=str, attributes=lambda it: {"precision": it.name}
    )

    def __init__(self, circuit: Circuit | Mapping[str, Circuit], environment: Environment, **given: Any) -> None:
        usual = {"around_solver": lambda solver: solver, "parameters_move": False, "sample_steps": None}
        super().__init__(circuit=circuit, environment=environment, **usual | given)

    @property
    def num_epochs(self) -> int:
        return len(next(iter(self.epochs.values()))) if self.epochs else 1

    @property
    def tolerances(self) -> dict[str, float]:
        """By quantity. One number is for performance and CIP."""
        if isinstance(self.tolerance, float):
            return dict.fromkeys(WITH_ERRORS, self.tolerance)
        return self.tolerance or {}

    def attributes(self) -> dict[str, Any]:
        """What a result records of them."""
        attributes: dict[str, Any] = {}
        for name, field in self.options().items():
            rule, value = field.metadata["attributes"], getattr(self, name)
            if callable(rule):
                attributes |= rule(value)
            elif rule and value != field.default:
                attributes[name] = int(value) if isinstance(value, bool) else value  # netCDF has no booleans.
        return attributes

    def refuse_tracers(self, entry_point: str) -> None:
        """For all but `simulate`."""
        if is_traced(self.circuit, self.environment, self.dt, self.epochs):
            raise InputError(
                f"{entry_point} cannot run under jit, vmap or grad: use simulate there, or sweep(derivatives=...)."
            )


def refuse_several_circuits(entry_point: str, circuit: Any, fix: str = "call it once for each") -> None:
    if isinstance(circuit, Mapping):
        raise InputError(f"{entry_point} takes one circuit, not {brief(list(circuit))}: {fix}.")
