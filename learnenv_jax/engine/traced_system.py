"""From a system and a solver to traced code. This is where the models' names end and flat vectors begin."""

import dataclasses
import functools
import inspect
import operator
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import cachetools
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiler.digest import callbacks, digest
from ..compiler.jaxprs import dependents, variables
from ..compiler.loop import EXACT_BITS, Feed
from ..compiler.packing import Packing
from ..errors import InputError
from ..model import Model, code_of, is_built_in
from ..solvers.base import ByModel, Inputs, ModelStates, Move, Solver, Traits
from ..statistics.averages import Measures
from ..support.tracing import tracing_apart
from ..support.tracing_models import trace_afresh, tracing_as_it_is_now
from ..systems.system import System
from .observables import Now, Observe, TimeIsNotFedError, first_memories, observed

MAX_CACHED = 128


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TracedSystem:
    """Two are equal if their code computes the same, whatever their parameters and their classes.

    Attributes:
        structure: that of the `System` as a pytree, whose leaves are the loop's parameters.
        states, circuit_state, env_state: the places of `ModelStates`, and of each half, among the loop's values.
        terms: those of `Measures` in the loop's terms.
        by_user: whether each model's class is a user's.
        traced_start: from the parameters to the first values.
        traced_step: from the values, `alive`, the parameters and the inputs to the next values, `alive` and the terms.
        digest: of all the traced code. Any process gets the same.
        callbacks: the Python functions that the step calls, which a digest cannot look into.
    """

    structure: Any
    dtype: np.dtype
    metabolites: int
    feed: Feed
    states: Packing
    circuit_state: Packing
    env_state: Packing
    terms: Packing
    slow_environment: bool
    by_user: ByModel
    solver: Solver
    traits: Traits
    traced_start: Any
    traced_step: Any
    digest: str
    callbacks: tuple

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedSystem) and (self.digest, self.callbacks) == (other.digest, other.callbacks)

    def __hash__(self) -> int:
        return hash(self.digest)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.digest})"

    def system(self, leaves: Sequence[Array]) -> System:
        """The system as it runs."""
        return self.solver.prepared(self.structure.unflatten(leaves))

    def sets_only_the_start(self, parameter: int) -> bool:
        """Whether the parameter at this position acts on the first values, but not on a step."""
        start, step = self.traced_start.jaxpr, self.traced_step.jaxpr
        num_values = len(self.states.shapes)
        # The demand's spread about its mean, which `init` may set, is the step's last use of stop_gradient.
        spread = [eqn for eqn in step.eqns if eqn.primitive.name == "stop_gradient"][-1:]
        in_step = dependents([eqn for eqn in step.eqns if eqn not in spread], [step.invars[num_values + 1 + parameter]])
        in_start = dependents(start.eqns, [start.invars[parameter]])
        return in_step.isdisjoint(variables(step.outvars)) and not in_start.isdisjoint(variables(start.outvars))

    @property
    def state_sizes(self) -> tuple[int, int, int]:
        """How many of the values are the circuit's, the environment's and the observables'."""
        of_models = self.circuit_state.size, self.env_state.size
        return *of_models, self.states.size - sum(of_models)

    def observable_shapes(self) -> dict[str, tuple[int, ...]]:
        measures = self.terms.unpack(np.zeros(self.terms.size))
        return {name: value.shape for name, value in (measures.smooth | measures.jumping).items()}


def trace_system(system: System, solver: Solver, dtype: np.dtype, observe: Observe) -> TracedSystem:
    """The code as it is now. Anything that it reads may have been edited since the last call."""
    if observe or not system.is_all_built_in():
        return _trace_system(system, solver, dtype, observe)
    return _trace_built_in(system, solver, dtype)


def _all_that_a_trace_reads(system: System, solver: Solver, dtype: np.dtype) -> tuple:
    leaves, structure = jax.tree.flatten(system)
    with tracing_apart(dtype):
        system.recording()  # It refuses a dt that does not fit the record.
    code = (*_methods(system.circuit), *_methods(system.environment))
    return structure, *map(np.shape, leaves), system.environment.may_be_slow(), solver, dtype, code


def _methods(model: Model) -> Iterator[Any]:
    """A user may replace one in a class of the package's."""
    for definition in code_of(model):
        for owner in getattr(definition, "__mro__", ())[:-1]:
            yield from filter(inspect.isfunction, vars(owner).values())


@cachetools.cached(cachetools.LRUCache(MAX_CACHED), key=_all_that_a_trace_reads, lock=threading.Lock())
def _trace_built_in(system: System, solver: Solver, dtype: np.dtype) -> TracedSystem:
    return _trace_system(system, solver, dtype, {})


def _trace_system(system: System, solver: Solver, dtype: np.dtype, observe: Observe) -> TracedSystem:
    structure: Any = jax.tree.structure(system)
    by_user = ByModel(not is_built_in(type(system.circuit)), not is_built_in(type(system.environment)))
    traits = solver.traits(system)
    traits = traits._replace(hand_written=ByModel(*map(operator.and_, by_user, traits.hand_written)))
    slow_environment = system.environment.may_be_slow()
    parameters = _array_types(map(np.shape, jax.tree.leaves(system)), dtype)
    with tracing_apart(dtype), tracing_as_it_is_now(system.is_all_built_in() and not observe):
        played = 0 if (recording := system.recording()) is None else np.shape(recording[0])[1]
        start = functools.partial(_start, structure, solver, observe, dtype, played)
        traced_start, (packings, metabolites, feed) = trace_afresh(start, parameters)
        states, circuit_state, env_state = packings
        try:
            traced_step, terms = trace_step(system, solver, observe, states, feed)
        except TimeIsNotFedError:
            feed = feed.with_step_number()
            traced_step, terms = trace_step(system, solver, observe, states, feed)
        results = functools.partial(_results, structure, solver, states)
        traced_results, _ = trace_afresh(results, parameters, _array_types(states.shapes, dtype))
        labels = states, terms, feed, slow_environment, by_user, traits
        code_digest = digest([traced_start, traced_step, traced_results], *labels)

    return TracedSystem(
        structure=structure,
        dtype=dtype,
        metabolites=metabolites,
        feed=feed,
        states=states,
        circuit_state=circuit_state,
        env_state=env_state,
        terms=terms,
        slow_environment=slow_environment,
        by_user=by_user,
        solver=solver,
        traits=traits,
        traced_start=traced_start,
        traced_step=traced_step,
        digest=code_digest,
        callbacks=callbacks(traced_step),
    )


def trace_step(system: System, solver: Solver, observe: Observe, states: Packing, feed: Feed) -> tuple[Any, Packing]:
    """The step's jaxpr, and the places of its terms."""
    parameters = _array_types(map(np.shape, jax.tree.leaves(system)), states.dtype)
    alive, inputs, *values = _array_types([(), (feed.size,), *states.shapes], states.dtype)
    step = functools.partial(_step, jax.tree.structure(system), solver, observe, states, feed)
    with tracing_apart(states.dtype):
        return trace_afresh(step, values, alive, parameters, inputs)


def _array_types(shapes: Iterable[tuple[int, ...]], dtype: np.dtype) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]


def _start(
    structure: Any, solver: Solver, observe: Observe, dtype: np.dtype, played: int, leaves: list[Array]
) -> tuple:
    """The first values, with the places of the states, the number of metabolites and the inputs of a step."""
    system = structure.unflatten(leaves)
    circuit, environment, _ = solver.prepared(system)
    mean = environment.mean_demand()
    metabolites = len(mean)
    if circuit.dimension not in (None, metabolites):
        raise InputError(
            f"the circuit regulates {circuit.dimension} metabolite(s) but the environment has "
            f"{metabolites}: change the circuit's layout, or give the environment an M of that size "
            "with from_stiffness."
        )
    first = ModelStates(circuit.init(mean), environment.init(), first_memories(observe, metabolites))
    first = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), first)
    env_noise, circuit_noise, bits = solver.input_counts(system, first)
    feed = Feed(played, (0 if played else env_noise, circuit_noise, *([bits] if bits else [])))
    packings = [Packing(states, dtype) for states in (first, first.circuit, first.environment)]
    return jax.tree.leaves(first), (packings, metabolites, feed)


def _step(
    structure: Any,
    solver: Solver,
    observe: Observe,
    states: Packing,
    feed: Feed,
    values: list[Array],
    alive: Array,
    leaves: list[Array],
    inputs: Array,
) -> tuple:
    """The next values, `alive` and the terms, with the places of the terms."""
    system = structure.unflatten(leaves)
    by_stream, first = jnp.split(inputs, feed.played + np.cumsum(feed.streams[:-1])), states.structure.unflatten(values)
    moves = solver.step(system, first, Inputs(*by_stream[:3]))
    step_number = next((low + high * 2.0**EXACT_BITS for low, high in by_stream[3:]), None)
    by_move, memories = [], first.memories
    for number, move in enumerate(moves):
        now = _now(move, system, None if step_number is None else (step_number + number / len(moves)) * system.dt)
        smooth, jumping, memories = observed(observe, now, memories)
        by_move.append(_measure(move, now, alive)._replace(smooth=smooth, jumping=jumping))
        alive = by_move[-1].alive
    measures = _of_the_whole_step(by_move)
    terms = Packing(measures, states.dtype)
    return (jax.tree.leaves(moves[-1].end._replace(memories=memories)), alive, terms.pack(measures)), terms


def _now(move: Move, as_given: System, time: Array | None) -> Now:
    (circuit, environment, dt), (state, env_state, _) = move.system, move.start
    activity = jnp.ravel(circuit.activity(state)).astype(move.production.dtype)
    models = as_given.circuit, environment
    return Now(move.demand, move.production, activity, state, *models, env_state, move.change, time, dt)


def _measure(move: Move, now: Now, alive: Array) -> Measures:
    """All but the observables."""
    circuit, environment, _ = move.system
    error = jnp.sum((move.production - move.demand) ** 2)
    deviation = circuit.deviation(now.state)
    return Measures(
        alive=jnp.where(error < jnp.inf, alive, 0),
        guarded=jnp.any(move.guarded),
        error=error,
        change=jnp.sum(move.change**2),
        activity=now.activity,
        deviation=None if deviation is None else jnp.sum(deviation**2),
        smooth={},
        jumping={},
        spread=jax.lax.stop_gradient(jnp.sum((environment.mean_demand() - move.demand) ** 2)),
        step_check=move.step_check,
        controls=move.controls,
    )


def _of_the_whole_step(by_move: list[Measures]) -> Measures:
    count, last = len(by_move), by_move[-1]
    if count == 1:
        return last
    means = jax.tree.map(lambda *terms: sum(jnp.asarray(term, last.alive.dtype) for term in terms) / count, *by_move)
    return means._replace(alive=last.alive, change=means.change * count**2)  # CIP divides by the whole step's dt².


def _results(structure: Any, solver: Solver, states: Packing, leaves: list[Array], values: list[Array]) -> tuple:
    """What the results take from the models' code, beside the step."""
    circuit, environment, _ = solver.prepared(structure.unflatten(leaves))
    circuit_state, env_state, _ = states.structure.unflatten(values)
    activity = jnp.ravel(circuit.activity(circuit_state)).astype(states.dtype)
    time_scales = circuit.memory_time(), environment.slowest_time_scale()
    return (circuit.responsiveness(activity), time_scales, environment.demand(env_state)), None
