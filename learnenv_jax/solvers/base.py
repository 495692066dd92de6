"""What the engine asks of a solver: how much noise a step takes, and the step itself."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..compiler.packing import Packing
from ..errors import InputError
from ..systems.system import System


class ModelStates(NamedTuple):
    """The two models' states, as their own `init` shapes them, and that of any observables, which no solver touches."""

    circuit: Any
    environment: Any
    memories: Any = None


class ByModel(NamedTuple):
    """Whether something holds of each of the two models."""

    circuit: bool
    environment: bool


class Inputs(NamedTuple):
    """What a step is fed. A solver's `input_counts` gives the same fields as counts.

    Attributes:
        environment: its normals, or the next row if it plays a record.
        circuit: its normals.
        bits: random whole numbers below 2²⁴.
    """

    environment: Any
    circuit: Any
    bits: Any = 0


class Move(NamedTuple):
    """One step, or one substep, with all that is measured of it.

    Attributes:
        system: as it ran, with this move's dt.
        demand, production: D and P at its start.
        change: ΔP or dt·dP/dt, whose square over dt² counts toward CIP.
        guarded: whether the move was too long for the dynamics.
        step_check: some numbers. The step is too long for P if the mean of any outweighs that of the last.
        controls: numbers whose mean is exactly 0, if they were asked for.
    """

    system: System
    start: ModelStates
    end: ModelStates
    demand: Array
    production: Array
    change: Array
    guarded: Any
    step_check: Array | None = None
    controls: Array | None = None


class Traits(NamedTuple):
    """What the rest of the engine must know of a solver.

    Attributes:
        name: as users write it.
        hand_written: whose step is a user's own, of which nothing but the audit can say whether it is too long.
        explicit: whose rates are followed by a method that a fast decay makes unstable.
        has_inner_loop: whether the work of a step depends on the state. Such a step has no derivative, and is not
            tried on any state that a run has not reached.
    """

    name: str
    hand_written: ByModel = ByModel(False, False)
    explicit: ByModel = ByModel(False, False)
    has_inner_loop: bool = False


class Solver(abc.ABC):
    """A method of taking a system through one step. It is traced once, so it must be a pure function."""

    def prepared(self, system: System) -> System:
        """The models that are stepped, from those that were given."""
        return system.informed()

    @abc.abstractmethod
    def traits(self, system: System) -> Traits:
        """For the system as it was given."""

    @abc.abstractmethod
    def input_counts(self, system: System, states: ModelStates) -> Inputs:
        """For the system as it was given, and its first states."""

    @abc.abstractmethod
    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        """The moves, all of one length, that make up a step of the system as it was given."""

    def plainest(self) -> "Solver":
        """One with the same inputs and terms, whose step jumps only where the models themselves do."""
        return self

    def trial_dt(self, system: System, states: ModelStates) -> Any:
        """A step that is quick to take from these states, on which kernels are tried."""
        return system.dt


@dataclasses.dataclass(frozen=True)
class Around(Solver):
    """The base of those that leave the stepping to another."""

    solver: Solver

    def adapted(self, system: System) -> System:
        """What the other solver is given."""
        return system

    def prepared(self, system: System) -> System:
        return self.solver.prepared(self.adapted(system))

    def traits(self, system: System) -> Traits:
        return self.solver.traits(system)

    def input_counts(self, system: System, states: ModelStates) -> Inputs:
        return self.solver.input_counts(self.adapted(system), states)

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        return self.solver.step(self.adapted(system), states, inputs)

    def plainest(self) -> Solver:
        return dataclasses.replace(self, solver=self.solver.plainest())

    def trial_dt(self, system: System, states: ModelStates) -> Any:
        return self.solver.trial_dt(self.adapted(system), states)


def demand_and_production(system: System, states: ModelStates, dtype: Any) -> tuple[Array, Array]:
    demand = system.environment.demand(states.environment)
    production = jnp.asarray(system.circuit.production(states.circuit), dtype)
    if production.shape != demand.shape:
        raise InputError(
            f"{type(system.circuit).__name__}.production returns shape {production.shape}, but the demand has "
            f"shape {demand.shape}: return one value a metabolite."
        )
    return demand, production


def check_form(source: str, owner: str, state: Any, as_in_init: Packing) -> None:
    """Refuse a model's state that differs in form from what its `init` gives."""
    if not as_in_init.fits(state):
        raise InputError(
            f"{source} gives the {owner} the state {Packing(state, as_in_init.dtype)}, but its init gives "
            f"{as_in_init}: make the two alike in structure and shape."
        )
