"""The solver for circuits that give rate equations, with or without noise."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ..compiler.regions import algebraically
from ..systems.equations import Equations
from ..systems.system import System
from .base import ByModel, Inputs, ModelStates, Move, Solver, Traits, demand_and_production
from .environment_step import EnvironmentStep, increment_of
from .euler import EULER
from .method import Increment, Method
from .production_change import production_change


@dataclasses.dataclass(frozen=True)
class FromRates(Solver):
    """Steps the environment, and then the circuit between the demands at the step's two ends.

    Attributes:
        is_continuous: whether a built-in environment moves by its exact law, whatever its `transition`.
        noise_of_reactions: as in `Equations`.
    """

    name: str
    method: Method
    is_continuous: bool = True
    noise_of_reactions: bool = False

    @property
    def environment_step(self) -> EnvironmentStep:
        return EnvironmentStep(self.method, prefers_rates=True)

    def prepared(self, system: System) -> System:
        return (system.in_continuous_time() if self.is_continuous else system).informed()

    def traits(self, system: System) -> Traits:
        environment = system.environment
        return Traits(
            self.name,
            hand_written=ByModel(False, self.environment_step.is_hand_written(environment)),
            explicit=ByModel(self.method.is_explicit, self.environment_step.is_explicit(environment)),
        )

    def input_counts(self, system: System, states: ModelStates) -> Inputs:
        circuit, environment, _ = self.prepared(system)
        equations = self.equations(circuit, states.circuit)
        for_circuit = equations.noise_count(equations.packing.pack(states.circuit), environment.mean_demand())
        return Inputs(self.environment_step.noise_count(environment, states.environment), for_circuit)

    def plainest(self) -> Solver:
        # A Jacobian jumps at a mere kink of the rates.
        return dataclasses.replace(self, method=EULER._replace(max_departure=self.method.max_departure))

    def equations(self, circuit: Any, state: Any) -> Equations:
        return Equations(circuit, state, jnp.result_type(float), noise_of_reactions=self.noise_of_reactions)

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        system, dtype = self.prepared(system), inputs.environment.dtype
        (circuit, environment, dt), state = system, states.circuit
        equations = self.equations(circuit, state)
        demand, production = demand_and_production(system, states, dtype)

        def production_of(state: Any) -> Array:
            return jnp.asarray(circuit.production(state), dtype)

        def effect_on_production(change: Array) -> Array:
            return algebraically(lambda: jax.jvp(production_of, (state,), (equations.packing.unpack(change),))[1])

        foreseen = production
        if environment._sees_production() and self.is_continuous:  # To first order, which is enough for the second.
            ahead = increment_of(self.method, equations, state, (demand, demand), dt, inputs.circuit)
            foreseen = production_of(equations.moved(state, ahead.change))
        new_env, env_guarded = self.environment_step.take(
            environment, states.environment, inputs.environment, dt, (production, foreseen)
        )
        next_demand = environment.demand(new_env)
        increment = increment_of(self.method, equations, state, (demand, next_demand), dt, inputs.circuit)
        moved = equations.moved(state, increment.change)
        new_state = jax.tree.map(
            lambda leaf: jnp.asarray(leaf, dtype), circuit._after_events(state, moved, next_demand)
        )

        if increment.at_first is None:
            change = production_change(production_of, state, new_state)
            step_check = jnp.zeros(self.method.step_check_size, dtype)
        else:
            change, step_check = self._from_the_rates(
                increment, effect_on_production, has_noise=inputs.circuit.size > 0
            )
        guarded = increment.guarded | env_guarded
        return [Move(system, states, ModelStates(new_state, new_env), demand, production, change, guarded, step_check)]

    def _from_the_rates(self, increment: Increment, effect: Any, *, has_noise: bool) -> tuple[Array, Array]:
        """A move's `change` and `step_check`."""
        by_rates, other = effect(increment.at_first), effect(increment.for_comparison)
        square = jnp.sum(by_rates**2)
        doubts = [(jnp.sum(other**2) - square) * (1 / self.method.max_discrepancy)]
        if self.method.max_departure is not None:
            doubts.append(jnp.sum((other - by_rates) ** 2) * (1 / self.method.max_departure))
        step_check = jnp.stack([*doubts, square])
        return by_rates + effect(increment.kick) if has_noise else by_rates, jax.lax.stop_gradient(step_check)
