"""The bifunctional enzyme."""

import jax.numpy as jnp
from jax import Array

from ..model import Scalar, parameter
from ..ops import maximum
from .base import Circuit, Step

State = tuple[Array, Array, Array]


class BifunctionalEnzyme(Circuit):
    """One enzyme, of total amount A, makes x when free and degrades it when bound:

        a₊ = A c/(c + xᵐ), a₋ = A - a₊
        τₓ dx/dt = P₀ + γ₊a₊ - γ₋a₋x - xD
        τ dA/dt = H(x) - H(1) - β - κA, with H(x) = synthesis·xⁿ/(c₁ + xⁿ)

    `c` and `c1` are the paper's cᵐ and c₁ⁿ, `synthesis` is its d, and its runs use dt = 3e-3. A starts at
    `amount`, and `adaptive=False` is the control that holds it there. Production is P₀ + γ₊a₊ - γ₋a₋x.
    The state is x, A and an unused zero, which saved states have too.
    """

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
        free, bound = self.activity(state)
        return (self.basal + self.gamma_plus * free - self.gamma_minus * bound * state[0])[None]

    def step(self, state: State, demand: Array, dt: Scalar) -> Step:
        x, total, _ = state
        speed = dt / self.tau_x
        new_x = x + speed * (self.production(state)[0] - x * demand[0])
        unstable = speed * self.responsiveness(self.activity(state))[0, 0] > 2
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
