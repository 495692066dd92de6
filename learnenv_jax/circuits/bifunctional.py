"""The bifunctional enzyme."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model import Scalar, parameter
from ..support.ops import maximum
from .base import Circuit, Step
from .subclassing import call_on_state, is_of_three_numbers

# The last entry is always 0. It keeps the form of the states in earlier releases' files and programs.
State = tuple[Array, Array, Array]


class BifunctionalEnzyme(Circuit[State]):
    """One enzyme, of total amount A, makes x when free and degrades it when bound:

        a₊ = A c/(c + xᵐ), a₋ = A - a₊
        τₓ dx/dt = P₀ + γ₊a₊ - γ₋a₋x - xD
        τ dA/dt = H(x) - H(1) - β - κA, with H(x) = synthesis·xⁿ/(c₁ + xⁿ)

    Production is P₀ + γ₊a₊ - γ₋a₋x. The state is x, A and an unused zero, which saved states have too.
    The paper's runs use dt = 3e-3. Every parameter is one number.

    Args:
        tau: the enzyme's time scale τ.
        tau_x: the metabolite's time scale τₓ.
        basal: P₀, the production without the enzyme.
        gamma_plus: γ₊, the rate at which the free enzyme makes x.
        gamma_minus: γ₋, the rate at which the bound enzyme degrades x.
        kappa: κ, the enzyme's degradation rate.
        c: the xᵐ at which half of the enzyme is bound. The paper writes cᵐ.
        m: the Hill coefficient of binding.
        synthesis: the greatest rate at which the enzyme is made: the paper's d.
        c1: c₁, the xⁿ at which synthesis is half of that. The paper writes c₁ⁿ.
        n: the Hill coefficient of synthesis.
        beta: β, a constant loss of enzyme.
        amount: A at step 0.
        adaptive: False is the control, which holds A at `amount`.

    Examples:
        >>> enzyme = le.BifunctionalEnzyme(amount=3)
        >>> enzyme.activity(enzyme.init(jnp.ones(1))).tolist()
        [1.5, 1.5]
    """

    _cost_parameter = "tau"

    tau: Scalar = parameter(25.0, above=0)
    tau_x: Scalar = parameter(1.0, above=0)
    basal: Scalar = parameter(1.0, at_least=0)
    gamma_plus: Scalar = parameter(5.0, at_least=0)
    gamma_minus: Scalar = parameter(5.0, at_least=0)
    kappa: Scalar = parameter(1e-3, at_least=0)
    c: Scalar = parameter(1.0, above=0)
    m: Scalar = parameter(1.0, above=0)
    synthesis: Scalar = parameter(10.0, at_least=0)
    c1: Scalar = parameter(10.0, above=0)
    n: Scalar = parameter(4.0, above=0)
    beta: Scalar = parameter(5e-4)
    amount: Scalar = parameter(1.0, at_least=0)
    adaptive: bool = True

    @property
    def dimension(self) -> int:
        return 1

    def init(self, mean: Array) -> State:
        return jnp.ones(()), jnp.asarray(self.amount), jnp.zeros(())

    def activity(self, state: State) -> Array:
        x, total, _ = state
        free = total * self.c / (self.c + x**self.m)
        return jnp.stack([free, total - free])

    def production(self, state: State) -> Array:
        free, bound = call_on_state(self, BifunctionalEnzyme, "activity", state)
        return (self.basal + self.gamma_plus * free - self.gamma_minus * bound * state[0])[None]

    def rates(self, state: State, demand: Array) -> State:
        x, total, _ = state
        [production] = call_on_state(self, BifunctionalEnzyme, "production", state)
        sensed = x**self.n / (self.c1 + x**self.n) - 1 / (self.c1 + 1)
        return (
            (production - x * demand[0]) / self.tau_x,
            (self.synthesis * sensed - self.beta - self.kappa * total) / self.tau if self.adaptive else jnp.zeros(()),
            jnp.zeros(()),
        )

    def _floors(self, state: Any) -> Any:
        return (0.0, 0.0, None) if is_of_three_numbers(state) else super()._floors(state)

    def _after_events(self, before: Any, after: Any, demand: Array) -> Any:
        if self.adaptive or not is_of_three_numbers(after):
            return after
        return after[0], jnp.asarray(self.amount), after[2]  # The control follows `amount` from epoch to epoch.

    def step(self, state: State, demand: Array, dt: Scalar) -> Step:
        x, total, _ = state
        speed = dt / self.tau_x
        production = call_on_state(self, BifunctionalEnzyme, "production", state)
        new_x = x + speed * (production[0] - x * demand[0])
        activity = call_on_state(self, BifunctionalEnzyme, "activity", state)
        unstable = speed * self.responsiveness(activity)[0, 0] > 2
        if not self.adaptive:
            return Step((new_x, jnp.asarray(self.amount), jnp.zeros(())), guarded=unstable)
        sensed = x**self.n / (self.c1 + x**self.n) - 1 / (self.c1 + 1)
        change = dt / self.tau * (self.synthesis * sensed - self.beta - self.kappa * total)
        new_total = maximum(total + change, jnp.zeros_like(total))
        return Step((new_x, new_total, jnp.zeros(())), guarded=unstable)

    def deviation(self, state: State) -> Array:
        return state[0] - 1

    def responsiveness(self, activity: Array) -> Array:
        slope = (self.gamma_plus + self.gamma_minus) * self.m * self.c / (1 + self.c) ** 2
        return (1 + slope * activity.sum()).reshape(1, 1)
