"""The pair of allosteric enzymes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ..model import Scalar, parameter
from ..support.ops import maximum
from .base import Circuit, Step
from .subclassing import call_on_state, is_of_three_numbers

# x, a₊ and a₋.
State = tuple[Array, Array, Array]


class AllostericPair(Circuit[State]):
    """One metabolite x, made by the enzyme a₊ and degraded by a₋:

        τₓ dx/dt = γ₊a₊ - γ₋a₋x - xD
        τ da₊/dt = a₊ (c₊/(c₊ + xⁿ) - κ₊)
        τ da₋/dt = a₋ (xᵐ/(c₋ + xᵐ) - κ₋)

    Production is γ₊a₊ - γ₋a₋x. The paper's runs use dt = 3e-3. Every parameter is one number.

    Args:
        tau: the enzymes' time scale τ.
        tau_x: the metabolite's time scale τₓ.
        gamma_plus: γ₊, the rate at which a₊ makes x.
        gamma_minus: γ₋, the rate at which a₋ degrades x.
        kappa_plus: κ₊, the degradation rate of a₊.
        kappa_minus: κ₋, the degradation rate of a₋.
        c_plus: c₊, the xⁿ at which a₊ is half repressed. The paper writes c₊ⁿ.
        c_minus: c₋, the xᵐ at which a₋ is half induced. The paper writes c₋ᵐ.
        n: the Hill coefficient of a₊.
        m: the Hill coefficient of a₋.
        floor: the enzymes are held at or above it.
        repressor: False is the control, with a₊ alone.

    Examples:
        >>> enzymes = le.AllostericPair()
        >>> enzymes.activity(enzymes.init(jnp.ones(1))).tolist()
        [1.5, 0.5]
    """

    _cost_parameter = "tau"

    tau: Scalar = parameter(1.0, above=0)
    tau_x: Scalar = parameter(0.01, above=0)
    gamma_plus: Scalar = parameter(1.0, above=0)
    gamma_minus: Scalar = parameter(1.0, at_least=0)
    kappa_plus: Scalar = parameter(1.0025 / 3, at_least=0)
    kappa_minus: Scalar = parameter(1.0025 / 3, at_least=0)
    c_plus: Scalar = parameter(0.5, above=0)
    c_minus: Scalar = parameter(2.0, above=0)
    n: Scalar = parameter(2.0, above=0)
    m: Scalar = parameter(2.0, above=0)
    floor: Scalar = parameter(1e-12, at_least=0)
    repressor: bool = True

    @property
    def dimension(self) -> int:
        return 1

    def init(self, mean: Array) -> State:
        minus = jnp.asarray(0.5 if self.repressor else 0.0)
        x = jnp.ones(())
        plus = (mean[0] + self.gamma_minus * minus) / self.gamma_plus
        return x, plus, minus

    def production(self, state: State) -> Array:
        x, plus, minus = state
        return (self.gamma_plus * plus - self.gamma_minus * minus * x)[None]

    def rates(self, state: State, demand: Array) -> State:
        x, plus, minus = state
        [production] = call_on_state(self, AllostericPair, "production", state)
        repressed = self.c_plus / (self.c_plus + x**self.n)
        induced = x**self.m / (self.c_minus + x**self.m)
        return (
            (production - x * demand[0]) / self.tau_x,
            plus * (repressed - self.kappa_plus) / self.tau,
            minus * (induced - self.kappa_minus) / self.tau if self.repressor else jnp.zeros(()),
        )

    def _floors(self, state: Any) -> Any:
        if not is_of_three_numbers(state):
            return super()._floors(state)
        return 0.0, self.floor, self.floor if self.repressor else None

    def step(self, state: State, demand: Array, dt: Scalar) -> Step:
        x, plus, minus = state
        rate = dt / self.tau
        speed = dt / self.tau_x
        growth = self.c_plus / (self.c_plus + x**self.n) - self.kappa_plus
        new_plus = maximum(plus + plus * (rate * growth), self.floor)
        new_minus = minus
        if self.repressor:
            growth = x**self.m / (self.c_minus + x**self.m) - self.kappa_minus
            new_minus = maximum(minus + minus * (rate * growth), self.floor)
        production = call_on_state(self, AllostericPair, "production", state)
        new_x = x + speed * (production[0] - x * demand[0])
        unstable = speed * (self.gamma_minus * minus + demand[0]) > 2
        return Step((new_x, new_plus, new_minus), guarded=unstable)

    def activity(self, state: State) -> Array:
        return jnp.stack(state[1:])

    def deviation(self, state: State) -> Array:
        return state[0] - 1

    def responsiveness(self, activity: Array) -> Array:
        plus = self.gamma_plus * self.n * self.c_plus / (self.c_plus + 1) ** 2
        minus = self.gamma_minus * self.m * self.c_minus / (self.c_minus + 1) ** 2
        return (plus * activity[0] + minus * activity[1]).reshape(1, 1)
