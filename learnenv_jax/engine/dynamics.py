"""A circuit in its environment, as a `Loop`. This is where the models' names end and flat vectors begin."""

import collections
import functools
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ..circuits.base import Step
from ..compiler.accumulators import StateUse, state_uses
from ..compiler.compensation import compensated
from ..compiler.digest import callbacks, digest
from ..compiler.layout import LoopState, StateLayout
from ..compiler.loop import Feed, Loop
from ..compiler.packing import Packing
from ..compiler.program import has_kinks
from ..environments.base import DEFAULT_DT
from ..errors import InputError, StatusWarning
from ..solvers.production_change import production_change
from ..statistics.averages import Measures
from ..support.checks import is_traced
from ..support.tracing import tracing_apart
from ..systems.system import System
from .observables import Now, Observe, observed
from .tracing_models import global_random_state, trace_afresh

MAX_CACHED = 128


class ModelStates(NamedTuple):
    """The two models' states, as their own `init` and `step` shape them."""

    circuit: Any
    environment: Any


class Substeps(NamedTuple):
    """A step taken in so many `parts`, on the same path of noise for every number that divides `finest`."""

    parts: int = 1
    finest: int = 1


WHOLE_STEPS = Substeps()


class Dynamics:
    """The traced code of a system. It serves every system whose code traces alike, whatever its parameters.

    Attributes:
        states, circuit_state, env_state: the places of `ModelStates`, and of each part, among the loop's values.
        terms: those of `Measures` in the loop's terms.
        traced_step: from the values, `alive`, the parameters and the inputs to the next values, `alive` and the terms.
        digest: the same for two systems exactly if their code computes the same.
    """

    def __init__(self, system: System, dtype: np.dtype, observe: Observe, substeps: Substeps = WHOLE_STEPS) -> None:
        self.substeps = substeps
        self.structure: Any = jax.tree.structure(system)
        self.dtype, self._first_system, self._observe = dtype, system, observe
        self._parameter_types = [jax.ShapeDtypeStruct(np.shape(leaf), dtype) for leaf in jax.tree.leaves(system)]
        self._plays_a_record = system.recording() is not None
        self._slow_environment = system.environment.may_be_slow()
        built_in = all(type(model).__module__.startswith("learnenv_jax.") for model in system[:2])
        with tracing_apart(dtype):
            self._traced_start = trace_afresh(self._start, self._parameter_types, built_in=built_in)
            self.traced_step = self._trace_step()
            traced_results = trace_afresh(self._results, self._parameter_types, self._value_types(), built_in=built_in)
            labels = self.states, self.terms, self.feed, self._slow_environment
            self.digest = digest([self._traced_start, self.traced_step, traced_results], *labels)

    def system(self, leaves: Sequence[Array]) -> System:
        """The system as it runs."""
        circuit, environment, dt = self.structure.unflatten(leaves)
        return System(circuit.informed(environment, dt), environment, dt)

    @functools.cached_property
    def state_uses(self) -> list[StateUse]:
        """For each array of the state. Neither remainders nor checks are spent on one that needs none."""
        uses = state_uses(self.traced_step, len(self.states.shapes))
        num_circuit_arrays = len(self.circuit_state.shapes)
        num_slow = len(uses) if self._slow_environment else num_circuit_arrays
        if self.dtype == np.float64:
            num_slow = 0
        return uses[:num_slow] + [StateUse(False, False)] * (len(uses) - num_slow)

    @functools.cached_property
    def layout(self) -> StateLayout:
        compensated = [use.accumulates for use in self.state_uses]
        of_environment = [False] * len(self.circuit_state.shapes) + [True] * len(self.env_state.shapes)
        return StateLayout(self.states.shapes, compensated, of_environment, self.dtype)

    def observable_shapes(self) -> dict[str, tuple[int, ...]]:
        measures = self.terms.unpack(np.zeros(self.terms.size))
        return {name: value.shape for name, value in (measures.smooth | measures.jumping).items()}

    def build_loop(self) -> None:
        """Do the work that is needed once for each program, and so is left out of making a `Dynamics`."""
        self._refuse_python_randomness()
        example = _example(self._first_system, self.dtype)
        self.loop = Loop(self._loop_step, self.start, example, self.layout, self.feed, self._warn)
        del self._first_system, self._observe  # They may hold tracers, or a long record.

    def start(self, leaves: Sequence[Array]) -> Array:
        """The state vector at step 0."""
        values = jaxpr_as_fun(self._traced_start)(*leaves)
        return self.pack(1.0, self.states.structure.unflatten(values))

    def pack(self, alive: Any, states: ModelStates, remainders: ModelStates | None = None) -> Array:
        """A state vector. A remainder that is too large for its value is left from before an edit, and is dropped."""
        values = [jnp.asarray(leaf, self.dtype) for leaf in jax.tree.leaves(states)]
        given = map(jnp.zeros_like, values) if remainders is None else jax.tree.leaves(remainders)
        kept = []
        for value, remainder, is_compensated in zip(values, given, self.layout.compensated, strict=True):
            fits = jnp.abs(remainder) <= 4 * np.finfo(self.dtype).eps * jnp.abs(value)
            kept.append(jnp.where(fits, remainder, 0) if is_compensated else None)
        return self.layout.pack(LoopState(alive, values, kept))

    def unpack(self, vector: Array) -> tuple[ModelStates, ModelStates]:
        """The models' states in a state vector, and their remainders."""
        _, values, remainders = self.layout.unpack(vector)
        filled = [jnp.zeros_like(v) if r is None else r for v, r in zip(values, remainders, strict=True)]
        return self.states.structure.unflatten(values), self.states.structure.unflatten(filled)

    def check_state(self, source: str, *states: Any) -> None:
        """Refuse a circuit's state, and an environment's after it, that differ in form from what `init` gives."""
        packings = {"circuit": self.circuit_state, "environment": self.env_state}
        for (owner, packing), state in zip(packings.items(), states, strict=False):
            if not packing.fits(state):
                raise InputError(
                    f"{source} gives the {owner} the state {Packing(state, self.dtype)}, but its init gives "
                    f"{packing}: make the two alike in structure and shape."
                )

    def _cast(self, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, self.dtype), tree)

    def _value_types(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(shape, self.dtype) for shape in self.states.shapes]

    def _start(self, leaves: list[Array]) -> list[Array]:
        """Tracing it also finds the shapes of the state and the inputs."""
        circuit, environment, _ = self.system(leaves)
        mean = environment.mean_demand()
        self.metabolites = len(mean)
        if circuit.dimension not in (None, self.metabolites):
            raise InputError(
                f"the circuit regulates {circuit.dimension} metabolite(s) but the environment has "
                f"{self.metabolites}: change the circuit's layout, or give the environment an M of that size "
                "with from_stiffness."
            )
        played, drawn = (self.metabolites, 0) if self._plays_a_record else (0, environment.noise_count())
        self.feed = Feed(played, (self.substeps.finest * drawn, self.substeps.finest * circuit.noise_count()))
        first = self._cast(ModelStates(circuit.init(mean), environment.init()))
        self.states = Packing(first, self.dtype)
        self.circuit_state = Packing(first.circuit, self.dtype)
        self.env_state = Packing(first.environment, self.dtype)
        return jax.tree.leaves(first)

    def _trace_step(self) -> Any:
        alive, inputs = (jax.ShapeDtypeStruct(shape, self.dtype) for shape in ((), (self.feed.size,)))
        return trace_afresh(self._step, self._value_types(), alive, self._parameter_types, inputs)

    def _step(self, values: list[Array], alive: Array, leaves: list[Array], inputs: Array) -> tuple:
        """Tracing it also finds the shapes of the terms."""
        system = self.structure.unflatten(leaves)
        streams = jnp.split(inputs, [self.feed.size - self.feed.streams[1]])
        take_step = self._whole_step if self.substeps == WHOLE_STEPS else self._step_in_parts
        values, measures = take_step(system, values, alive, *streams)
        self.terms, self.regulators = Packing(measures, self.dtype), len(measures.activity)
        return values, measures.alive, self.terms.pack(measures)

    def _step_in_parts(self, system: System, values: list[Array], alive: Array, *streams: Array) -> tuple:
        """Each part's noise is the sum of its share of the finest parts', and the measures are their means."""
        count, finest = self.substeps
        share, parts = finest // count, []
        streams = tuple(
            normals.reshape(count, share, len(normals) // finest).sum(1) / share**0.5 for normals in streams
        )
        for noise in zip(*streams, strict=True):
            values, measures = self._whole_step(system._replace(dt=system.dt / count), values, alive, *noise)
            alive = measures.alive
            parts.append(
                measures._replace(change=measures.change * count**2)
            )  # CIP divides it by the whole step's dt².
        means = jax.tree.map(lambda *by_part: sum(self._cast(by_part)) / count, *parts)
        return values, means._replace(alive=alive)

    def _whole_step(
        self, system: System, values: list[Array], alive: Array, env_inputs: Array, circuit_noise: Array
    ) -> tuple[list[Array], Measures]:
        _, environment, dt = system
        circuit = system.circuit.informed(environment, dt)
        circuit_state, env_state = self.states.structure.unflatten(values)

        def production_of(state: Any) -> Array:
            return jnp.asarray(circuit.production(state), self.dtype)

        demand, production = environment.demand(env_state), production_of(circuit_state)
        if production.shape != demand.shape:
            raise InputError(
                f"{type(circuit).__name__}.production returns shape {production.shape}, but the demand has "
                f"shape {demand.shape}: return one value a metabolite."
            )

        noise_argument = [circuit_noise] if circuit_noise.size else []
        step = circuit.step(circuit_state, demand, dt, *noise_argument)
        if not isinstance(step, Step):
            step = Step(step)
        new = ModelStates(step.state, environment.step(env_state, env_inputs, dt))
        self.check_state("step", *new)
        new = self._cast(new)

        change = production_change(production_of, circuit_state, new.circuit) if step.change is None else step.change
        error = jnp.sum((production - demand) ** 2)
        deviation = circuit.deviation(circuit_state)
        activity = jnp.ravel(circuit.activity(circuit_state)).astype(self.dtype)
        now = Now(demand, production, activity, circuit_state, system.circuit, environment)
        smooth, jumping = observed(self._observe, now)
        measures = Measures(
            alive=jnp.where(error < jnp.inf, alive, 0),
            guarded=jnp.any(step.guarded),
            error=error,
            change=jnp.sum(change**2),
            activity=activity,
            deviation=None if deviation is None else jnp.sum(deviation**2),
            smooth=smooth,
            jumping=jumping,
            spread=jax.lax.stop_gradient(jnp.sum((environment.mean_demand() - demand) ** 2)),
        )
        return jax.tree.leaves(new), measures

    def _results(self, leaves: list[Array], values: list[Array]) -> Any:
        """What the results take from the models' code, beside the step."""
        circuit, environment, _ = self.system(leaves)
        circuit_state, env_state = self.states.structure.unflatten(values)
        activity = jnp.ravel(circuit.activity(circuit_state)).astype(self.dtype)
        time_scales = circuit.memory_time(), environment.slowest_time_scale()
        return circuit.responsiveness(activity), time_scales, environment.demand(env_state)

    def _refuse_python_randomness(self) -> None:
        random_state = global_random_state()
        with tracing_apart(self.dtype):
            repeats = digest([self._trace_step()]) == digest([self.traced_step])
        if not repeats or global_random_state() != random_state:
            raise InputError(
                "a model's step or an observable draws a random number outside JAX, or changes in some other way "
                "from call to call. It is traced once, so that number would be the same on every step: "
                "give the model a method noise_count, and use the standard normals that step then gets as noise."
            )

    def _loop_step(self, leaves: list[Array], state: LoopState, inputs: Array) -> tuple[LoopState, Array]:
        def step(values: list[Array]) -> tuple[list[Array], tuple[Array, Array]]:
            *new_values, alive, terms = jaxpr_as_fun(self.traced_step)(*values, state.alive, *leaves, inputs)
            return new_values, (alive, terms)

        values, remainders, (alive, terms) = compensated(step, state.values, state.remainders)
        return LoopState(alive, values, remainders), terms

    def _warn(self, wrt: Sequence[bool], order: int) -> None:
        if order < 2:
            return
        if (program := self.loop.program) is not None:
            # The environment's state follows the circuit's, and moves only with its own parameters.
            env_moves = any(wrt[self.structure.children()[0].num_leaves :])
            rows = range(self.layout.size)[self.layout.values]
            new_values = program.keeping(program.outputs[self.layout.values])
            if not has_kinks(new_values, rows if env_moves else rows[: self.circuit_state.size]):
                return
        warnings.warn(
            "This second derivative misses the kinks (max, abs or where) that the model has or may have, and can be "
            "far off: take differences of the gradient, or use a smooth model.",
            StatusWarning,
            stacklevel=2,
        )


def _example(system: System, dtype: np.dtype) -> list[np.ndarray]:
    """The system's own values. In place of a traced one, its default or a random one."""
    random, values = np.random.default_rng(0), []
    for name, leaf in zip(system.leaf_names(), jax.tree.leaves(system), strict=True):
        if is_traced(leaf):
            usual: Any = DEFAULT_DT
            if name is not None:
                *owners, field = system.find(name).path
                usual = getattr(type(functools.reduce(getattr, owners, system)), field, None)
            leaf = np.full(leaf.shape, usual) if np.isscalar(usual) else random.uniform(0.5, 1.5, leaf.shape)
        values.append(np.asarray(leaf, dtype))
    return values


_cache: collections.OrderedDict[Any, Dynamics] = collections.OrderedDict()


def dynamics_of(system: System, dtype: np.dtype, observe: Observe, substeps: Substeps = WHOLE_STEPS) -> Dynamics:
    """One object for all systems whose code traces alike, so that they share everything that is compiled.

    The code is traced on every call, since anything that it reads may have been edited since the last.
    """
    fresh = Dynamics(system, dtype, observe, substeps)
    key = fresh.digest, callbacks(fresh.traced_step)
    if key not in _cache:
        fresh.build_loop()
        _cache[key] = fresh
    dynamics = _cache[key]
    dynamics.structure = fresh.structure  # The classes that it was traced from may have been edited since.
    _cache.move_to_end(key)
    if len(_cache) > MAX_CACHED:
        _cache.popitem(last=False)
    return dynamics
