"""What the engine asks of a solver: how much noise a step takes, and the step itself."""

import abc
from typing import Any, NamedTuple

from jax import Array

from ..compiler.packing import Packing
from ..environments.base import Environment
from ..errors import InputError
from ..model import is_built_in
from ..systems.system import System


class ModelStates(NamedTuple):
    """The two models' states, as their own `init` shapes them."""

    circuit: Any
    environment: Any


class ByModel(NamedTuple):
    """Whether something holds of each of the two models."""

    circuit: bool
    environment: bool


class Move(NamedTuple):
    """One step, or one substep, with all that is measured of it.

    Attributes:
        system: as it ran, with this move's dt.
        demand, production: D and P at its start.
        change: ΔP, whose square over dt² counts toward CIP.
        guarded: whether the move was too long for the dynamics.
    """

    system: System
    start: ModelStates
    end: ModelStates
    demand: Array
    production: Array
    change: Array
    guarded: Any


class Solver(abc.ABC):
    """A method of taking a system through one step. It is traced once, so it must be a pure function."""

    def noise_counts(self, system: System) -> tuple[int, int]:
        """How many standard normals a step takes for the environment, and for the circuit."""
        return system.environment.noise_count(), system.circuit.noise_count()

    def hand_written(self, system: System) -> ByModel:
        """Whose step is a user's own, of which nothing but the audit can say whether it is too long."""
        circuit, environment, _ = system
        checks_dt = type(environment).check_dt is not Environment.check_dt
        return ByModel(not is_built_in(type(circuit).step), not (checks_dt or is_built_in(type(environment).step)))

    @abc.abstractmethod
    def step(self, system: System, states: ModelStates, env_inputs: Array, circuit_noise: Array) -> list[Move]:
        """The moves, all of one length, that make up a step of `system.dt`.

        `env_inputs` are the environment's normals, or the next demand if it plays a record.
        """


def check_form(source: str, owner: str, state: Any, as_in_init: Packing) -> None:
    """Refuse a model's state that differs in form from what its `init` gives."""
    if not as_in_init.fits(state):
        raise InputError(
            f"{source} gives the {owner} the state {Packing(state, as_in_init.dtype)}, but its init gives "
            f"{as_in_init}: make the two alike in structure and shape."
        )
