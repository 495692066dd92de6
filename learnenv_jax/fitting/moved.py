"""The parameter that a match moves, and the quantity that it brings to a target. Both are on log scales."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..circuits.learning import LearningCircuit
from ..errors import InputError
from ..plan.job import Job
from ..plan.plan import Plan
from ..support.checks import bounded, brief, one_of

# A survey begins with these values of a learning circuit's κ, and with these multiples of any other parameter.
FIRST_KAPPAS = np.geomspace(3e-4, 0.3, 32)
FIRST_MULTIPLES = np.geomspace(1e-4, 1e4, 49)
TYPICAL_KAPPA = 0.015


class Moved:
    """A parameter as its *position*, the logarithm of its distance from its origin. It stays on its own side.

    Attributes:
        name: as a result has it.
        origin: the bound that it may not reach, or else zero.
        is_kappa: whether it is the degradation rate of a learning circuit, whose useful range is known.
        home: the position of the circuit's own value, or of a typical κ.
    """

    def __init__(self, job: Job, by: str | None) -> None:
        self.system, systems = job.system, job.systems
        parameter = self.system.find(_usually_moved(job) if by is None else by)
        self.name = next(name for name, other in systems.parameters(job.label).items() if other.path == parameter.path)
        if parameter.path[0] != "circuit" or parameter.value is None or np.ndim(parameter.value):
            raise InputError(
                f"by={by!r} cannot be moved, with the value {brief(parameter.value)}: "
                "name a parameter of the circuit that is one number."
            )
        if parameter.path in [systems.find(name).path for name in (*job.grid.columns, *job.options.epochs)]:
            raise InputError(f"{self.name} is what is moved to meet the target: leave it out of over and epochs.")

        self.path = parameter.path
        self.is_kappa = isinstance(self.system.circuit, LearningCircuit) and self.path == ("circuit", "kappa")
        self.origin = parameter.spec.above or 0.0
        distance = TYPICAL_KAPPA if self.is_kappa else float(parameter.value) - self.origin
        if distance == 0:
            distance = -1.0 if parameter.spec.at_most == 0 else 1.0
        self.sign, self.home = np.sign(distance), np.log(abs(distance))

    def value(self, position: Any) -> np.ndarray:
        return self.origin + self.sign * np.exp(position)

    def position(self, value: Any) -> np.ndarray:
        return np.log(np.abs(value - self.origin))

    def slope(self, position: Any) -> np.ndarray:
        """The derivative of `value`."""
        return self.sign * np.exp(position)

    def allows(self, positions: np.ndarray) -> np.ndarray:
        """Whether the circuit takes each of these."""
        allowed = np.ones(len(positions), bool)
        for place, value in enumerate(() if self.is_kappa else self.value(positions)):
            try:
                self.system.set({self.name: value}, checked=True)
            except InputError:
                allowed[place] = False
        return allowed

    def first_look(self) -> np.ndarray:
        """The evenly spaced positions with which a survey begins."""
        return np.log(FIRST_KAPPAS) if self.is_kappa else self.home + np.log(FIRST_MULTIPLES)


class Aim(NamedTuple):
    """The quantity that is matched, and its targets. Its *level* is the logarithm of its size.

    Attributes:
        targets: one number or a list, all of one sign.
        is_by_point: whether that list has one for each point of the grid, in place of all for every point.
    """

    quantity: str
    targets: np.ndarray
    is_by_point: bool = False

    @property
    def sign(self) -> float:
        return float(np.sign(self.targets.flat[0]))

    def level(self, values: Any) -> np.ndarray:
        """NaN for a value that lacks the targets' sign."""
        sizes = self.sign * np.asarray(values, np.float64)
        return np.log(np.where(sizes > 0, sizes, np.nan))

    def value(self, level: Any) -> np.ndarray:
        return self.sign * np.exp(level)


def checked_aim(plan: Plan, quantity: str, targets: Any, argument: str) -> Aim:
    """`argument` is what the caller calls the targets."""
    one_of("quantity", quantity, ["cip", "performance", *plan.options.observe])
    if shape := next(iter(plan.jobs.values())).dynamics.observable_shapes().get(quantity):
        raise InputError(f"the observable {quantity!r} has the shape {shape}: match one number, such as its mean.")
    sizes = plan.systems.grid.sizes
    is_by_point = isinstance(targets, xr.DataArray) and bool(targets.dims) and set(targets.dims) <= set(sizes)
    if is_by_point:
        if any(size != sizes[dim] for dim, size in targets.sizes.items()):
            raise InputError(f"{argument} has the sizes {dict(targets.sizes)}: give it those of the grid, {sizes}.")
        targets = targets.variable.set_dims(sizes).values.ravel()
    return Aim(quantity, checked_targets(quantity, targets, argument), is_by_point)


def checked_targets(quantity: str, targets: Any, argument: str) -> np.ndarray:
    targets = bounded(argument, targets, above=0 if quantity == "cip" else None)
    if targets.ndim > 1 or not targets.size:
        raise InputError(f"{argument}={brief(targets)} cannot be fitted: give one number or a list of them.")
    if quantity == "performance" and (targets >= 0).any():
        raise InputError(f"{argument}={brief(targets)} is no performance, which is minus an error: give one below 0.")
    if not ((targets > 0).all() or (targets < 0).all()):
        raise InputError(
            f"{argument}={brief(targets)} cannot be met to within a share of its size: give targets of one sign, "
            "and none that is 0. Add a number to the observable if need be."
        )
    return targets


def names_by_circuit(plan: Plan, by: Any) -> dict[str, str | None]:
    """From one name for all circuits, or names for some."""
    if by is None or isinstance(by, str):
        return dict.fromkeys(plan.jobs, by)
    if not isinstance(by, Mapping) or not plan.systems.has_named_circuits:
        raise InputError(f"by={brief(by)} names no parameter: give a name like 'gain', or one for each named circuit.")
    for label in by:
        one_of("the circuit in by", label, plan.jobs)
    return {label: by.get(label) for label in plan.jobs}


def _usually_moved(job: Job) -> str:
    circuit = job.system.circuit
    if circuit._cost_parameter is not None:
        return f"circuit.{circuit._cost_parameter}"
    names = [name for name, parameter in job.system.parameters().items() if parameter.path[0] == "circuit"]
    if not names:
        raise InputError(f"{type(circuit).__name__} has no parameter to move: give it one, with le.parameter.")
    example = {job.label: names[0]} if job.label else names[0]
    raise InputError(
        f"by is needed, to say which parameter of {type(circuit).__name__} to move: "
        f"choose from {', '.join(names)}, as in by={example!r}."
    )
