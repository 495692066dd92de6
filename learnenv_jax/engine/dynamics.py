"""`Dynamics`: a traced system with the `Loop` that runs it."""

import contextlib
import dataclasses
import functools
import itertools
import threading
import warnings
from collections.abc import Sequence
from typing import Any

import cachetools
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import jaxpr_as_fun

from ..compiler.accumulators import StateUse, state_uses
from ..compiler.compensation import compensated
from ..compiler.digest import digest
from ..compiler.jaxprs import dependents, variables, with_inner_equations
from ..compiler.layout import LoopState, StateLayout
from ..compiler.loop import Loop
from ..compiler.program import has_kinks
from ..environments.base import DEFAULT_DT
from ..errors import InputError, StatusWarning
from ..solvers.base import ModelStates, Solver, check_form
from ..support.checks import is_traced
from ..support.tracing import host_device, outside_any_trace, quick_jit, running_on, tracing_apart
from ..support.tracing_models import forgetting_earlier_traces, global_random_state
from ..systems.system import System
from .discontinuities import with_marks
from .observables import Observe
from .traced_system import MAX_CACHED, TracedSystem, trace_step, trace_system


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Dynamics(TracedSystem):
    """Equal ones share their loop, and so everything that is compiled. A jitted function may take one as it is.

    Attributes:
        state_uses: for each array of the state. Neither remainders nor checks are spent on one that needs none.
    """

    state_uses: list[StateUse]
    loop: Loop

    @property
    def layout(self) -> StateLayout:
        return self.loop.layout

    def pack(self, alive: Any, states: ModelStates, remainders: ModelStates) -> Array:
        """A state vector. A remainder that is too large for its value is left from before an edit, and is dropped."""
        values = [jnp.asarray(leaf, self.dtype) for leaf in jax.tree.leaves(states)]
        given, kept = jax.tree.leaves(remainders), []
        for value, remainder, is_compensated in zip(values, given, self.layout.compensated, strict=True):
            fits = jnp.abs(remainder) <= 4 * np.finfo(self.dtype).eps * jnp.abs(value)
            kept.append(jnp.where(fits, remainder, 0) if is_compensated else None)
        return self.layout.pack(LoopState(alive, values, kept))

    def unpack(self, vector: Array) -> tuple[ModelStates, ModelStates]:
        """The models' states in a state vector, and their remainders."""
        _, values, remainders = self.layout.unpack(vector)
        filled = [jnp.zeros_like(v) if r is None else r for v, r in zip(values, remainders, strict=True)]
        return self.states.structure.unflatten(values), self.states.structure.unflatten(filled)

    def check_states(self, source: str, *states: Any) -> None:
        """Refuse a circuit's state, and an environment's after it, that differ in form from what `init` gives."""
        for owner, state, packing in zip(
            ModelStates._fields, states, (self.circuit_state, self.env_state), strict=False
        ):
            check_form(source, owner, state, packing)


def dynamics_of(system: System, solver: Solver, dtype: np.dtype, observe: Observe) -> Dynamics:
    """A user's code is traced on every call, and made into a loop only if it is new."""
    traced = trace_system(system, solver, dtype, observe)
    uses, loop = _loop_of(traced, system, solver, observe)
    return Dynamics(**vars(traced), state_uses=uses, loop=loop)


@cachetools.cached(cachetools.LRUCache(MAX_CACHED), key=lambda traced, *_: traced, lock=threading.Lock())
def _loop_of(traced: TracedSystem, system: System, solver: Solver, observe: Observe) -> tuple[list[StateUse], Loop]:
    _refuse_python_randomness(traced, system, solver, observe)
    uses = _state_uses(traced)
    of_environment = [False] * len(traced.circuit_state.shapes) + [True] * len(traced.env_state.shapes)
    of_environment += [False] * (len(uses) - len(of_environment))
    layout = StateLayout(traced.states.shapes, [use.accumulates for use in uses], of_environment, traced.dtype)
    example = _example(system, traced.dtype)
    if traced.traits.has_inner_loop:
        example[-1] = _trial_dt(traced, example)
    if (plainest := solver.plainest()) == solver or not (any(traced.by_user) or observe):
        return uses, loop_with_layout(traced, layout, example)
    # It is traced now, since the model's code may have been edited by the time that a derivative is asked for.
    plain = dataclasses.replace(
        traced, traced_step=trace_step(system, plainest, observe, traced.states, traced.feed)[0]
    )
    return uses, loop_with_layout(traced, layout, example, plain)


def loop_with_layout(
    traced: TracedSystem, layout: StateLayout, example: list[np.ndarray], plain: TracedSystem | None = None
) -> Loop:
    """The step, with its rounding corrected wherever the layout has room for a remainder.

    Args:
        plain: the same under `Solver.plainest`, in which discontinuities are looked for.
    """
    step, start = functools.partial(_step, traced), functools.partial(_start, traced, layout)

    def mark(loop: Loop) -> Loop:
        if plain is None:
            return with_marks(traced, loop, loop)
        return with_marks(plain, Loop(functools.partial(_step, plain), start, example, layout, traced.feed), loop)

    return Loop(step, start, example, layout, traced.feed, functools.partial(_warn_of_kinks, traced), mark)


def _trial_dt(traced: TracedSystem, example: list[np.ndarray]) -> np.ndarray:
    def trial_dt(leaves: list[Array]) -> Array:
        states = traced.states.structure.unflatten(jaxpr_as_fun(traced.traced_start)(*leaves))
        return traced.solver.trial_dt(traced.structure.unflatten(leaves), states)

    def on_the_host() -> np.ndarray:
        with running_on(host_device(), traced.dtype):
            return np.asarray(quick_jit(trial_dt)(example), traced.dtype)

    return outside_any_trace(on_the_host)


def _state_uses(traced: TracedSystem) -> list[StateUse]:
    uses = state_uses(traced.traced_step, len(traced.states.shapes))
    if traced.traits.has_inner_loop:  # Its counts are exact.
        uses = [use._replace(may_lose_changes=False) for use in uses]
    first = len(traced.circuit_state.shapes)
    fast = () if traced.slow_environment else range(first, first + len(traced.env_state.shapes))
    needs_no_care = range(len(uses)) if traced.dtype == np.float64 else fast
    return [StateUse(False, False) if index in needs_no_care else use for index, use in enumerate(uses)]


def _start(traced: TracedSystem, layout: StateLayout, leaves: Sequence[Array]) -> Array:
    values = jaxpr_as_fun(traced.traced_start)(*leaves)
    return layout.pack(layout.from_values(traced.states.pack(values)))


def _step(traced: TracedSystem, leaves: list[Array], state: LoopState, inputs: Array) -> tuple[LoopState, Array]:
    def step(values: list[Array]) -> tuple[list[Array], tuple[Array, Array]]:
        *new_values, alive, terms = jaxpr_as_fun(traced.traced_step)(*values, state.alive, *leaves, inputs)
        return new_values, (alive, terms)

    values, remainders, (alive, terms) = compensated(step, state.values, state.remainders)
    return LoopState(alive, values, remainders), terms


def _refuse_python_randomness(traced: TracedSystem, system: System, solver: Solver, observe: Observe) -> None:
    random_state = global_random_state()
    with forgetting_earlier_traces() if any(traced.by_user) or observe else contextlib.nullcontext():
        again, _ = trace_step(system, solver, observe, traced.states, traced.feed)
    with tracing_apart(traced.dtype):
        repeats = digest([again]) == digest([traced.traced_step])
    if not repeats or global_random_state() != random_state or _draws_with_a_fixed_key(traced):
        raise InputError(
            "a model's step or an observable draws a random number outside JAX or from a fixed key, or changes in "
            "some other way from call to call. It is traced once, so that number would be the same on every step: "
            "give the model a method noise_count, and use the standard normals that step then gets as noise."
        )


def _draws_with_a_fixed_key(traced: TracedSystem) -> bool:
    """A key that is made from the state, such as a count of the steps, gives new numbers on each."""
    jaxpr = traced.traced_step.jaxpr
    changing = dependents(jaxpr.eqns, [*jaxpr.invars[: len(traced.states.shapes)], jaxpr.invars[-1]])
    for eqn in jaxpr.eqns:
        if any(inner.primitive.name == "random_bits" for inner in with_inner_equations(eqn)):
            is_key = [jax.dtypes.issubdtype(atom.aval.dtype, jax.dtypes.prng_key) for atom in eqn.invars]
            if changing.isdisjoint(variables(itertools.compress(eqn.invars, is_key) if any(is_key) else eqn.invars)):
                return True
    return False


def _warn_of_kinks(traced: TracedSystem, loop: Loop, wrt: Sequence[bool], order: int) -> None:
    if order < 2:
        return
    if (program := loop.program) is not None:
        # The environment's state follows the circuit's, and moves only with its own parameters.
        env_moves = any(wrt[traced.structure.children()[0].num_leaves :])
        rows = range(loop.state_size)[loop.layout.values]
        new_values = program.keeping(program.outputs[loop.layout.values])
        if not has_kinks(new_values, rows if env_moves else rows[: traced.circuit_state.size]):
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
