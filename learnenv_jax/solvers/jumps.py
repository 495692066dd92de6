"""Gillespie's direct method (J. Phys. Chem. 81:2340, 1977), which is exact for a demand held over each step."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..circuits.reaction import Network
from ..compiler.elementary import U32
from ..compiler.regions import repeat_while
from ..compiler.unroll import MAX_TRIPS
from ..errors import InputError
from ..model import definer
from ..support.ops import maximum, no_derivative
from ..systems.equations import Equations
from ..systems.system import System
from .base import ByModel, Inputs, ModelStates, Move, Solver, Traits, demand_and_production
from .clock import next_stop, with_time
from .environment_step import EnvironmentStep
from .heun import HEUN
from .random_words import SEED_INPUTS, Generator, as_number, exponential, next_word, seeded

ENVIRONMENT = EnvironmentStep(HEUN, prefers_rates=True)
# float32 counts exactly up to here. A population that grows by more has exploded, in either precision.
MAX_COUNT = 2**24
# A step that would hold more events than this would take minutes.
MAX_EVENTS = 2.0**32
# One word chooses the reaction in two parts, so that float32 resolves one that is 2⁻³² of the total.
FINE_BITS = 22
# The total rate is raised by this share, in which nothing happens, so that rounding cannot cut off the last reaction.
MARGIN = 3e-4
# A count is whole if it is this near to a whole number.
WHOLE = 1e-3
# The events that a step of a kernel's trial is expected to hold.
EVENTS_IN_A_TRIAL_STEP = 0.05


class _Trip(NamedTuple):
    """What passes from one event to the next.

    Attributes:
        counts: molecules for the variables that reactions change, and the values themselves for the others.
        left, remainder: the time to the step's end, and what rounding has dropped of it.
        last_stop: the latest of the circuit's event times that has been reached.
    """

    counts: Array
    left: Array
    remainder: Array
    last_stop: Array
    generator: Generator
    has_failed: Array


@dataclasses.dataclass(frozen=True)
class Jumps(Solver):
    """Takes one reaction at a time, in all lanes at once, until none has time left."""

    def prepared(self, system: System) -> System:
        return system.in_continuous_time().informed()

    def traits(self, system: System) -> Traits:
        environment = system.environment
        hand_written = ByModel(False, ENVIRONMENT.is_hand_written(environment))
        return Traits("jumps", hand_written, ByModel(False, ENVIRONMENT.is_explicit(environment)), has_inner_loop=True)

    def input_counts(self, system: System, states: ModelStates) -> Inputs:
        return Inputs(ENVIRONMENT.noise_count(self.prepared(system).environment, states.environment), 0, SEED_INPUTS)

    def trial_dt(self, system: System, states: ModelStates) -> Any:
        circuit, environment, dt = self.prepared(system)
        equations = Equations(circuit, states.circuit, jnp.result_type(float))
        rates = equations.network(equations.packing.pack(states.circuit), environment.mean_demand()).rates
        return jnp.fmin(dt, EVENTS_IN_A_TRIAL_STEP / (equations.copies * jnp.abs(rates).sum()))

    def step(self, system: System, states: ModelStates, inputs: Inputs) -> list[Move]:
        system, dtype = self.prepared(system), inputs.environment.dtype
        circuit, environment, dt = system
        demand, production = demand_and_production(system, states, dtype)
        new_state = _through_a_step(*lax.stop_gradient((system, states.circuit, demand, inputs.bits)))

        # Whatever moves the rates or the start moves the moments of the jumps, and no path has a slope in those.
        causes = [jnp.sum(leaf) for leaf in jax.tree.leaves((circuit, dt, states.circuit, demand))]
        mark = no_derivative(sum(causes))
        new_state = jax.tree.map(lambda leaf: leaf + mark, new_state)
        new_production = jnp.asarray(circuit.production(new_state), dtype)
        new_env, guarded = ENVIRONMENT.take(
            environment, states.environment, inputs.environment, dt, (production, new_production)
        )
        change = new_production - production
        return [Move(system, states, ModelStates(new_state, new_env), demand, production, change, guarded)]


def _through_a_step(system: System, state: Any, demand: Array, bits: Array) -> Any:
    circuit, dtype = system.circuit, bits.dtype
    equations, dt = Equations(circuit, state, dtype), jnp.asarray(system.dt, dtype)
    packing, copies = equations.packing, equations.copies
    changes = _whole_changes(equations.network(packing.pack(state), demand))
    is_counted = changes.any(axis=0)
    began = jnp.zeros((), dtype) if circuit._clock is None else state[circuit._clock]

    def counts_of(state: Any) -> Array:
        values = packing.pack(state)
        return jnp.where(is_counted, jnp.round(values * copies), values)

    def state_of(counts: Array) -> Any:
        return packing.unpack(jnp.where(is_counted, counts * (1 / copies), counts))

    limit = MAX_COUNT if dtype == np.float32 else MAX_COUNT + counts_of(circuit.init(system.environment.mean_demand()))

    def one_event(trip: _Trip) -> _Trip:
        before = state_of(trip.counts)
        rates = copies * equations.network(packing.pack(before), demand).rates
        rates = jnp.where(_has_reactants(trip.counts, changes), rates, 0)
        total = rates.sum() * (1 + MARGIN)
        is_sound = jnp.all(rates >= 0) & (total * trip.left < MAX_EVENTS) & jnp.all(~is_counted | (trip.counts < limit))

        for_time, generator = next_word(trip.generator)
        for_choice, generator = next_word(generator)
        wait = exponential(for_time, dtype) / total
        stop, until_stop = next_stop(circuit, before, trip.left)
        stops = is_sound & (stop < np.inf) & (wait >= until_stop)
        fires = is_sound & (wait < trip.left) & ~stops
        counts = trip.counts + _chosen(rates, total, for_choice, fires) @ changes.astype(dtype)

        passed = jnp.where(stops, until_stop, wait) - trip.remainder
        left = trip.left - passed
        remainder = (trip.left - left) - passed
        left = jnp.where((fires | stops) & (left > 0), left, 0)
        last_stop = jnp.where(stops, stop, trip.last_stop)
        if definer(circuit, "_after_events") or circuit._clock is not None:
            after = with_time(circuit, state_of(counts), jnp.maximum(began + (dt - left), last_stop))
            after = circuit._after_events(before, after, demand)
            counts = counts_of(after)
            if getattr(circuit, "copies", None) is None:  # An event may not leave part of a molecule.
                counts = jnp.where(jnp.abs(counts - packing.pack(after)) > WHOLE, np.nan, counts)
        has_failed = trip.has_failed | (~is_sound & (trip.left > 0))
        return _Trip(counts, left, remainder, last_stop, generator, has_failed)

    first = _Trip(counts_of(state), dt, jnp.zeros((), dtype), began, seeded(bits), jnp.zeros((), bool))
    last = repeat_while(lambda trip: trip.left > 0, one_event, first)
    new_state = state_of(jnp.where(last.has_failed, np.nan, last.counts))
    return with_time(circuit, new_state, maximum(began + dt, last.last_stop))


def _whole_changes(network: Network) -> np.ndarray:
    for name, change in zip(network.names, network.changes, strict=True):
        if (change != np.round(change)).any():
            raise InputError(
                f"{name} changes a count by {change[change != np.round(change)][0]:g}, but solver='jumps' counts whole "
                "molecules: make its change a whole number, or use solver='langevin'."
            )
    return network.changes


def _has_reactants(counts: Array, changes: np.ndarray) -> Array:
    """For each reaction, whether it would leave every count at 0 or above."""
    return jnp.all((changes >= 0) | (counts >= -changes.astype(counts.dtype)), axis=1)


def _chosen(rates: Array, total: Array, word: Array, fires: Array) -> Array:
    """1 for the reaction that fires, and 0 for the rest.

    The rates are taken one by one from a random share of the total. What is left is small by the time that it
    decides, so a rare reaction counts even beside one that would swamp it in a sum.
    """
    coarse = as_number(word >> U32(FINE_BITS), rates.dtype) * 2.0 ** (FINE_BITS - 32) * total
    fine = as_number(word & U32(2**FINE_BITS - 1), rates.dtype) * 2.0**-32 * total
    threshold = jnp.where(fires, -fine, -np.inf)
    rests = []
    for first in range(0, len(rates), MAX_TRIPS):  # A kernel writes out no longer loop than that.
        coarse, some = lax.scan(lambda rest, rate: (rest - rate, rest - rate), coarse, rates[first : first + MAX_TRIPS])
        rests.append(some)
    is_reached = jnp.append(False, jnp.hstack([rates[:0], *rests]) < threshold)
    return (is_reached[1:] & ~is_reached[:-1]).astype(rates.dtype)
