"""Runs a circuit that has no environment."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..errors import InputError
from ..model import as_instance_of
from ..systems.system import System
from .base import Around, Inputs, ModelStates, Move


@dataclasses.dataclass(frozen=True)
class Alone(Around):
    """The circuit need not say what it produces. If rows are played, each begins with its step's length over dt."""

    def adapted(self, system: System) -> System:
        if has_production(system):
            return system
        cls: type = type(system.circuit)
        return system._replace(circuit=as_instance_of(_without_production(cls), system.circuit))

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        if inputs.environment.size:
            system = system._replace(dt=system.dt * inputs.environment[0])
        return super().step(system, states, inputs)


def has_production(system: System) -> bool:
    """Whether the circuit gives one value for each of the demands."""

    def production_and_demand(system: System) -> tuple[Array, Array]:
        circuit, environment, _ = system.informed()
        state = jax.tree.map(jnp.asarray, circuit.init(environment.mean_demand()))
        return circuit.production(state), environment.mean_demand()

    try:
        production, demand = jax.eval_shape(production_and_demand, system)
    except InputError:
        return False
    return production.shape == demand.shape


@functools.cache
def _without_production(cls: type) -> type:
    def production(self: Any, state: Any) -> Array:
        return jnp.zeros(self.dimension or jnp.size(self._own_demand()))

    return type(cls.__name__, (cls,), {"production": production, "__module__": cls.__module__})
