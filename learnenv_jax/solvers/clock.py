"""A circuit's own time within a step of many trips, which stop exactly where an event may be due."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..circuits.base import Circuit

# A time that lies within so many last digits past a step's end belongs to that step.
LAST_DIGITS = 4


def next_stop(circuit: Circuit, state: Any, left: Array) -> tuple[Array, Array]:
    """The first of the circuit's event times within the time that is `left`, and how far off it is. Or ∞ for both."""
    stop = jnp.full_like(left, np.inf)
    if circuit._clock is None:
        return stop, stop
    now = state[circuit._clock]
    for time in circuit._event_times(state):
        is_due = (time > now) & (time - now <= left + LAST_DIGITS * np.finfo(left.dtype).eps * jnp.abs(time))
        stop = jnp.where(is_due & (time < stop), time, stop)
    return stop, jnp.where(stop < np.inf, jnp.minimum(stop - now, left), np.inf)


def with_time(circuit: Circuit, state: Any, time: Array) -> Any:
    return state if circuit._clock is None else {**state, circuit._clock: time}
