"""The solver for circuits that take their own steps."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ..circuits.base import Step
from ..compiler.packing import Packing
from ..model import is_built_in
from ..systems.system import System
from .base import ByModel, Inputs, ModelStates, Move, Solver, Traits, check_form, demand_and_production
from .environment_step import EnvironmentStep
from .heun import HEUN
from .production_change import production_change

ENVIRONMENT = EnvironmentStep(HEUN, prefers_rates=False)


@dataclasses.dataclass(frozen=True)
class OwnStep(Solver):
    """Calls the `step` of the circuit and that of the environment, both from the state at the step's start."""

    def traits(self, system: System) -> Traits:
        circuit, environment, _ = system
        hand_written = ByModel(not is_built_in(type(circuit).step), ENVIRONMENT.is_hand_written(environment))
        return Traits("step", hand_written, explicit=ByModel(False, ENVIRONMENT.is_explicit(environment)))

    def input_counts(self, system: System, states: ModelStates) -> Inputs:
        circuit, environment, _ = self.prepared(system)
        return Inputs(ENVIRONMENT.noise_count(environment, states.environment), circuit.noise_count())

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        system, dtype = self.prepared(system), inputs.environment.dtype
        circuit, environment, dt = system

        def production_of(state: object) -> Array:
            return jnp.asarray(circuit.production(state), dtype)

        demand, production = demand_and_production(system, states, dtype)
        noise_argument = [inputs.circuit] if inputs.circuit.size else []
        step = circuit.step(states.circuit, demand, dt, *noise_argument)
        if not isinstance(step, Step):
            step = Step(step)
        check_form("step", "circuit", step.state, Packing(states.circuit, dtype))
        new_state = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), step.state)
        new_env, _ = ENVIRONMENT.take(environment, states.environment, inputs.environment, dt, (production, production))

        change = production_change(production_of, states.circuit, new_state) if step.change is None else step.change
        return [Move(system, states, ModelStates(new_state, new_env), demand, production, change, step.guarded)]
