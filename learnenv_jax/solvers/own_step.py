"""The solver for models that take their own steps."""

import jax
import jax.numpy as jnp
from jax import Array

from ..circuits.base import Step
from ..compiler.packing import Packing
from ..errors import InputError
from ..systems.system import System
from .base import ModelStates, Move, Solver, check_form
from .production_change import production_change


class OwnStep(Solver):
    """Calls the `step` of the circuit and that of the environment, both from the state at the step's start."""

    def step(self, system: System, states: ModelStates, env_inputs: Array, circuit_noise: Array) -> list[Move]:
        system, dtype = system.informed(), env_inputs.dtype
        circuit, environment, dt = system

        def production_of(state: object) -> Array:
            return jnp.asarray(circuit.production(state), dtype)

        demand, production = environment.demand(states.environment), production_of(states.circuit)
        if production.shape != demand.shape:
            raise InputError(
                f"{type(circuit).__name__}.production returns shape {production.shape}, but the demand has "
                f"shape {demand.shape}: return one value a metabolite."
            )

        noise_argument = [circuit_noise] if circuit_noise.size else []
        step = circuit.step(states.circuit, demand, dt, *noise_argument)
        if not isinstance(step, Step):
            step = Step(step)
        new = ModelStates(step.state, environment.step(states.environment, env_inputs, dt))
        for owner, state, old_state in zip(new._fields, new, states, strict=True):
            check_form("step", owner, state, Packing(old_state, dtype))
        new = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), new)

        change = production_change(production_of, states.circuit, new.circuit) if step.change is None else step.change
        return [Move(system, states, new, demand, production, change, step.guarded)]
