"""An environment's step, which every solver takes in the same way."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ..compiler.packing import Packing
from ..compiler.regions import algebraically
from ..environments.base import Environment, call_with_production
from ..model import Scalar, definer, is_built_in
from ..systems.equations import Equations
from .base import check_form
from .method import Increment, Method, Span


class EnvironmentStep(NamedTuple):
    """By the environment's own `step`, or from its `rates` by this method.

    Attributes:
        prefers_rates: which of the two counts if it has both.
    """

    method: Method
    prefers_rates: bool

    def uses_rates(self, environment: Environment) -> bool:
        return bool(definer(environment, "rates")) and (self.prefers_rates or not definer(environment, "step"))

    def is_hand_written(self, environment: Environment) -> bool:
        checks_dt = type(environment).check_dt is not Environment.check_dt
        return not (self.uses_rates(environment) or checks_dt or is_built_in(type(environment).step))

    def is_explicit(self, environment: Environment) -> bool:
        return self.uses_rates(environment) and self.method.is_explicit

    def noise_count(self, environment: Environment, state: Any) -> int:
        if not self.uses_rates(environment):
            return environment.noise_count()
        equations = Equations(environment, state, jnp.result_type(float))
        return equations.noise_count(equations.packing.pack(state), environment.mean_demand())

    def take(
        self, environment: Environment, state: Any, inputs: Array, dt: Scalar, productions: tuple[Array, Array]
    ) -> tuple[Any, Any]:
        """The next state, and whether the step was held back. `productions` are P at the step's two ends."""
        if self.uses_rates(environment):
            equations = Equations(environment, state, inputs.dtype)
            increment = increment_of(self.method, equations, state, productions, dt, inputs)
            return equations.moved(state, increment.change), increment.guarded
        production = (productions[0] + productions[1]) / 2 if self.prefers_rates else productions[0]
        new = call_with_production(environment.step, production, state, inputs, dt)
        check_form("step", "environment", new, Packing(state, inputs.dtype))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, inputs.dtype), new), False


def increment_of(
    method: Method, equations: Equations, state: Any, drives: tuple[Array, Array], dt: Scalar, normals: Array
) -> Increment:
    """One step of a method, with the noise that these normals make."""

    def increment() -> Increment:
        values = equations.packing.pack(state)
        kick = equations.noise(values, drives[0], jnp.sqrt(dt) * normals) if normals.size else jnp.zeros_like(values)
        result = method.increment(equations, Span(values, drives, dt, kick))
        return result._replace(kick=kick)

    return algebraically(increment)
