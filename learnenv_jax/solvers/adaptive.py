"""Takes rate equations without noise through a long step, in trips whose length follows their error."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiler.regions import repeat_while
from ..model import definer
from ..systems.equations import Equations
from ..systems.system import System
from .base import Inputs, ModelStates, Move, Solver, Traits, demand_and_production
from .clock import next_stop, with_time
from .method import Increment, Method, Span

# The tolerance is this times the step's second input. Both methods' errors over a run are in proportion to it.
LOOSEST = 1e-4
# A size below this share of its variable's peak counts as that much, and so does one far below the largest variable's
# while the peaks are not known.
SHARE_OF_THE_PEAK, SHARE_OF_THE_LARGEST = 1e-9, 1e-12
LAST_DIGITS = 100
# A trip moves a variable by at most this times the root of the tolerance, as a share of its peak. On a straight stretch
# trips would otherwise grow until one leaps over whatever lies ahead.
MAX_MOVE = 2
SAFETY, MAX_SHRINKING, MAX_GROWTH = 0.85, 10, 4
# The moment of an event is found to within this times the tolerance, as a share of the step.
EVENT_RESOLUTION = 1e-3
MAX_TRIPS = 2**24
TRIAL_SHARE = 1e-3


class _Aim(NamedTuple):
    tolerance: Array
    peaks: Array


class _Passage(NamedTuple):
    values: Array
    elapsed: Array
    length: Array
    number: Array
    has_failed: Array


@dataclasses.dataclass(frozen=True)
class Adaptive(Solver):
    """For a demand that stays as it is. A step that cannot be finished ends in NaN.

    After the tolerance, a step is fed the size of each value at its peak, or 0 where that is not known.
    """

    name: str
    method: Method

    def traits(self, system: System) -> Traits:
        return Traits(self.name, has_inner_loop=True)

    def input_counts(self, system: System, states: ModelStates) -> Inputs:
        return Inputs(0, 0)

    def trial_dt(self, system: System, states: ModelStates) -> Any:
        return TRIAL_SHARE * system.dt

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        system, dtype = self.prepared(system), inputs.environment.dtype
        demand, production = demand_and_production(system, states, dtype)
        equations = Equations(system.circuit, states.circuit, dtype)
        aim = _Aim(
            LOOSEST * inputs.environment[1], jnp.where(inputs.environment[2:] > 0, inputs.environment[2:], np.inf)
        )
        dt = jnp.asarray(system.dt, dtype)

        zero = jnp.zeros((), dtype)
        first = _Passage(equations.packing.pack(states.circuit), zero, dt, zero, jnp.zeros((), bool))
        last = repeat_while(
            lambda trip: _goes_on(trip, dt), lambda trip: self._try(equations, trip, demand, dt, aim), first
        )
        new_state = equations.packing.unpack(jnp.where(last.has_failed, np.nan, last.values))
        change = jnp.asarray(system.circuit.production(new_state), dtype) - production
        return [Move(system, states, states._replace(circuit=new_state), demand, production, change, False)]

    def _try(self, equations: Equations, trip: _Passage, demand: Array, dt: Array, aim: _Aim) -> _Passage:
        circuit, packing, eps = equations.model, equations.packing, np.finfo(dt.dtype).eps
        before, left, resolution = packing.unpack(trip.values), dt - trip.elapsed, EVENT_RESOLUTION * aim.tolerance * dt
        stop, until_stop = next_stop(circuit, before, left)
        # A stop is reached by a last short trip, so that any other event before it is found by itself.
        reach = jnp.minimum(left, jnp.where(until_stop > 2 * resolution, until_stop - resolution, until_stop))
        length = jnp.minimum(trip.length, reach)
        span = Span(trip.values, (demand, demand), length, jnp.zeros_like(trip.values))
        increment = self.method.increment(equations, span)
        moved = equations.moved(before, increment.change)
        if circuit._clock is not None:
            moved = with_time(circuit, moved, jnp.where(length >= until_stop, stop, moved[circuit._clock]))
        after = packing.pack(circuit._after_events(before, moved, demand))

        excess = _excess(equations, span, increment, aim)
        is_doubtful = increment.guarded
        if definer(circuit, "_after_events"):
            is_doubtful |= jnp.any(after != packing.pack(moved))
        excess = jnp.where(is_doubtful & (length > 2 * resolution), jnp.maximum(excess, 4), excess)

        is_on, is_shortest = _goes_on(trip, dt), length <= 8 * eps * trip.elapsed + eps**2 * dt
        is_taken = is_on & ((excess <= 1) | is_shortest)
        is_lost = is_shortest & (increment.guarded | ~_is_finite(after))
        factor = jnp.clip(SAFETY / jnp.sqrt(excess), 1 / MAX_SHRINKING, MAX_GROWTH)
        return _Passage(
            values=jnp.where(is_taken, after, trip.values),
            elapsed=jnp.where(is_taken, jnp.where(length >= left, dt, trip.elapsed + length), trip.elapsed),
            length=jnp.maximum(length * factor, 4 * eps * trip.elapsed + eps**2 * dt / 2),
            number=trip.number + 1,
            has_failed=trip.has_failed | (is_on & (is_lost | (trip.number >= MAX_TRIPS))),
        )


def _excess(equations: Equations, span: Span, increment: Increment, aim: _Aim) -> Array:
    """A trip's error over what is allowed. It grows as the square of the trip's length."""
    assert increment.error is not None
    (values, (demand, _), length, _), limits = span, np.finfo(span.values.dtype)
    sizes = jnp.maximum(jnp.abs(values), jnp.abs(values + increment.change))
    largest = jnp.max(
        equations.packing.pack(with_time(equations.model, equations.packing.unpack(sizes), jnp.zeros(())))
    )
    # A rate that is the difference of large fluxes is known no better than their last digits.
    shaken = values * (1 + LAST_DIGITS * limits.eps * np.cos(np.arange(len(values))))
    rounding = length * jnp.abs(equations.rates(shaken, demand) - equations.rates(values, demand))
    negligible = jnp.minimum(
        aim.tolerance * SHARE_OF_THE_PEAK * aim.peaks + jnp.where(rounding > 0, rounding, 0),
        (aim.tolerance * SHARE_OF_THE_LARGEST + LAST_DIGITS * limits.eps) * largest,
    )
    of_error = jnp.abs(increment.error) / (aim.tolerance * sizes + negligible + limits.tiny)
    of_move = (increment.change / (MAX_MOVE * (sizes + aim.peaks))) ** 2 / aim.tolerance
    return jnp.where(_is_finite(of_error), jnp.max(jnp.maximum(of_error, of_move)), MAX_SHRINKING**2)


def _goes_on(trip: _Passage, dt: Array) -> Array:
    return (trip.elapsed < dt) & ~trip.has_failed & _is_finite(trip.values)


def _is_finite(values: Array) -> Array:
    return jnp.sum(jnp.abs(values)) < np.inf
