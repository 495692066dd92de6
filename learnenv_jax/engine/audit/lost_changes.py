"""Finds a slow variable whose changes rounding spoils, because it is not written as `state + change`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ...compiler.layout import LoopState
from ..dynamics import Dynamics

# float32 rounds a factor such as 1 - rate·dt by up to 3e-8, which is 0.1% of this rate a step.
SLOWEST_SAFE_RATE = 3e-5


def variable_losing_changes(dynamics: Dynamics, parameters: list[Array], samples: Array, steps: Array) -> Array:
    """Its position among the state's values, or -1.

    Args:
        parameters: the loop's, of which the last is dt.
        samples: the state's values at some moments of the run, one row each. Rows that are NaN do not count.
        steps: the length of the run, since in a short one the losses cannot add up to much.
    """
    doubtful = np.repeat(
        [use.may_lose_changes for use in dynamics.state_uses], np.diff(dynamics.states.edges).astype(int)
    )
    if not doubtful.any():
        return jnp.int32(-1)
    rows = np.flatnonzero(doubtful)

    def slopes_at(values: Array) -> tuple[Array, Array, Array]:
        return _slopes(dynamics, parameters, values, rows)

    by_value, by_remainder, by_dt = jax.vmap(slopes_at)(samples)
    is_compensated = by_remainder != 0
    # A factor may have been rounded to exactly 1, but its slope in dt still shows that it should not be.
    is_held = (by_value == 1) & (by_dt == 0)
    exposed = ~is_compensated & ~is_held & jnp.isfinite(by_value)
    mean_rate = jnp.sum(jnp.where(exposed, jnp.abs(1 - by_value), 0), axis=0) / exposed.sum(axis=0)
    losing = (mean_rate < SLOWEST_SAFE_RATE) & (steps * SLOWEST_SAFE_RATE > 1)
    return jnp.where(losing.any(), jnp.asarray(rows, jnp.int32)[jnp.argmax(losing)], -1)


def _slopes(dynamics: Dynamics, parameters: list[Array], values: Array, rows: np.ndarray) -> tuple[Array, Array, Array]:
    """Of the next value at each of `rows`: in that value itself, in its remainder and in dt."""
    layout, dtype = dynamics.layout, dynamics.dtype
    inputs = jnp.zeros(dynamics.feed.size, dtype)

    def next_values(values: Array, remainders: Array, dt: Array) -> Array:
        value_arrays, remainder_arrays = (jax.tree.leaves(dynamics.states.unpack(x)) for x in (values, remainders))
        kept = [array if on else None for array, on in zip(remainder_arrays, layout.compensated, strict=True)]
        state = LoopState(jnp.ones((), dtype), value_arrays, kept)
        new, _ = dynamics.loop.named_step([*parameters[:-1], dt], state, inputs)
        new_states, new_remainders = dynamics.unpack(layout.pack(new))
        return (dynamics.states.pack(new_states) + dynamics.states.pack(new_remainders))[rows]

    zeros, dt = jnp.zeros_like(values), parameters[-1]
    _, linear_step = jax.linearize(next_values, values, zeros, dt)
    units = np.eye(len(values), dtype=dtype)[rows]
    by_value = jnp.diagonal(jax.vmap(lambda unit: linear_step(unit, zeros, 0 * dt))(units))
    by_remainder = jnp.diagonal(jax.vmap(lambda unit: linear_step(zeros, unit, 0 * dt))(units))
    return by_value, by_remainder, linear_step(zeros, zeros, dt)
