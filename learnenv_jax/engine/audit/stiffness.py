"""Whether rate equations hold something that is too fast for their solver's step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ...statistics.averages import Measures
from ...statistics.summary import NOTHING, Finding
from ...systems.equations import Equations
from ..dynamics import Dynamics
from .step_length import MAX_SHARE_OF_SAMPLES

# The fastest rate times dt. Past 1 Euler's step overshoots, and Heun's damps less the faster the rate.
# Past 2 both are unstable.
OVERSHOOTS, UNSTABLE = 1.2, 2
POWER_STEPS, POWERS_AVERAGED = 12, 4
# A run that has left no finite state is followed again for so many steps from its start.
FIRST_STEPS = 32
# A change of P within so many of its last digits may be nothing but rounding.
LAST_DIGITS = 16


def too_fast_for_the_solver(
    dynamics: Dynamics, leaves: list[Array], samples: Array, mean: Measures
) -> tuple[Finding, Any]:
    """What speaks against the step, and whether an explicit one is unstable at a state that the run has passed."""
    misses_production: Any = False
    if mean.step_check is not None:
        doubts, square = mean.step_check[:-1], mean.step_check[-1]
        rounding = LAST_DIGITS * np.finfo(dynamics.dtype).eps * dynamics.system(leaves).environment.mean_demand()
        misses_production = (jnp.abs(doubts) > square + rounding @ rounding).any()
    if not any(dynamics.traits.explicit):
        return NOTHING._replace(applies=misses_production), False

    def fastest_at(values: Array) -> tuple[Array, Array]:
        return _fastest_mode(dynamics, leaves, values)

    speeds, variables = jax.vmap(fastest_at)(jnp.concatenate([samples, _first_states(dynamics, leaves)]))
    overshoots = jnp.sum(speeds[: len(samples)] > OVERSHOOTS) > MAX_SHARE_OF_SAMPLES * jnp.isfinite(samples[:, 0]).sum()
    is_unstable = (speeds > UNSTABLE).any()
    blamed = variables[jnp.argmax(speeds > jnp.where(is_unstable, UNSTABLE, OVERSHOOTS))]
    return Finding(overshoots | misses_production, jnp.where(overshoots | is_unstable, blamed, -1)), is_unstable


def _first_states(dynamics: Dynamics, leaves: list[Array]) -> Array:
    """A few from the usual start on, by Euler's steps at the mean demand."""
    dt = dynamics.system(leaves).dt

    def step(values: Array, _: None) -> tuple[Array, Array]:
        return values + dt * _explicit_rates(dynamics, leaves, values, values), values

    _, states = lax.scan(step, dynamics.loop.start(leaves)[dynamics.layout.values], length=FIRST_STEPS)
    return states[np.append(0, 2 ** np.arange(5))]


def _explicit_rates(dynamics: Dynamics, leaves: list[Array], held: Array, values: Array) -> Array:
    """Those of the models that are stepped explicitly, and 0 for the other. Their drives are those at `held`."""
    (circuit, environment, _), states = dynamics.system(leaves), dynamics.states.unpack(held)
    drives = environment.demand(states.environment), circuit.production(states.circuit)
    *parts, memories = jnp.split(values, np.cumsum(dynamics.state_sizes[:2]))
    rates = [
        Equations(model, state, dynamics.dtype).rates(part, drive) if is_explicit else jnp.zeros_like(part)
        for model, state, part, drive, is_explicit in zip(
            (circuit, environment), states[:2], parts, drives, dynamics.traits.explicit, strict=True
        )
    ]
    return jnp.concatenate([*rates, jnp.zeros_like(memories)])


def _fastest_mode(dynamics: Dynamics, leaves: list[Array], values: Array) -> tuple[Array, Array]:
    """The Jacobian's largest eigenvalue in size times dt, by power iteration, and the variable that it moves most."""
    dt = dynamics.system(leaves).dt

    def multiply(direction: Array, _: None) -> tuple[Array, Array]:
        _, product = jax.jvp(lambda it: dt * _explicit_rates(dynamics, leaves, values, it), (values,), (direction,))
        size = jnp.abs(product).max()
        return product / size, size

    first = jnp.asarray(np.cos(np.arange(len(values))), dynamics.dtype)
    direction, sizes = lax.scan(multiply, first, length=POWER_STEPS)
    return jnp.exp(jnp.log(sizes[-POWERS_AVERAGED:]).mean()), jnp.abs(direction).argmax().astype(np.int32)
