"""`observe=`: the user's own functions of the present moment, which are averaged like the built-in measures."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var

from ..compiler.jaxprs import dependents
from ..errors import InputError
from ..model import Model

# Each number is a running sum that the kernels update on every step.
MAX_OBSERVED = 512


class _Moment(NamedTuple):
    demand: Array
    production: Array
    activity: Array
    state: Any


class Now(_Moment):
    """What an observable is given, at the beginning of each step. It unpacks as its first four attributes.

    Attributes:
        demand, production: D and P, each of shape (metabolites,).
        activity: the circuit's activities, of shape (regulators,).
        state: the circuit's whole state, as its `init` shapes it.
        circuit, environment: the models, with the parameters of this grid point and epoch, as in `now.circuit.tau`.
        environment_state: the environment's whole state.
        change: ΔP over this step, of shape (metabolites,). CIP is the mean of its square over dt².
        time, dt: the time since the run's first step, and the step.

    Examples:
        >>> now = le.Now(demand=np.array([1.2, 0.9]), production=np.ones(2), activity=np.ones(2), state=None)
        >>> now.production < now.demand
        array([ True, False])
    """

    circuit: Any = None
    environment: Any = None
    environment_state: Any = None
    change: Any = None
    dt: Any = None
    _time: Any = None

    def __new__(
        cls,
        demand: Array,
        production: Array,
        activity: Array,
        state: Any,
        circuit: Model | None = None,
        environment: Model | None = None,
        environment_state: Any = None,
        change: Array | None = None,
        time: Any = None,
        dt: Any = None,
    ) -> "Now":
        now = super().__new__(cls, demand, production, activity, state)
        now.circuit, now.environment, now.environment_state = circuit, environment, environment_state
        now.change, now._time, now.dt = change, time, dt
        return now

    @property
    def time(self) -> Array:
        if self._time is None:
            raise TimeIsNotFedError("this Now was made without a time")
        return self._time


class TimeIsNotFedError(AttributeError):
    """A step is fed its number only once an observable has asked for the time."""


class WithMemory(abc.ABC):
    """An observable that carries a state of its own from step to step."""

    @abc.abstractmethod
    def first_memory(self, metabolites: int) -> Any:
        """A pytree of arrays."""

    @abc.abstractmethod
    def __call__(self, now: Now, memory: Any) -> tuple[Array, Any]:
        """The value to average, and the next memory."""


Observe = Mapping[str, Callable[..., Any]]


def first_memories(observe: Observe, metabolites: int) -> dict[str, Any] | None:
    return {name: it.first_memory(metabolites) for name, it in observe.items() if isinstance(it, WithMemory)} or None


def observed(observe: Observe, now: Now, memories: Any) -> tuple[dict[str, Array], dict[str, Array], Any]:
    """The values of the observables that move smoothly with the state and of those that only jump, and the memories."""
    values, next_memories = {}, {}
    for name, function in observe.items():
        if isinstance(function, WithMemory):
            values[name], next_memories[name] = function(now, memories[name])
        else:
            values[name] = _value(name, function, now)
    if (size := sum(value.size for value in values.values())) > MAX_OBSERVED:
        raise InputError(f"observe gives {size:,} numbers a step, past the limit: observe at most {MAX_OBSERVED}.")
    smooth = {name: it for name, it in values.items() if name in next_memories or _is_smooth(name, observe[name], now)}
    return smooth, {name: value for name, value in values.items() if name not in smooth}, next_memories or None


def _value(name: str, function: Callable[[Now], Any], now: Now) -> Array:
    try:
        value = jnp.asarray(function(now))
    except TimeIsNotFedError:
        raise
    except Exception as error:  # The user's code can fail in any way.
        first_line = str(error).partition("\n")[0]
        raise InputError(
            f"the observable {name!r} cannot be traced ({type(error).__name__}: {first_line}). "
            "Return a number or an array, made from now.demand, now.production, now.activity, now.state, "
            "now.time, now.circuit and the like with jax.numpy, and without if, and, or, float or NumPy."
        ) from error
    if value.dtype.kind == "c" or not value.size:
        raise InputError(f"the observable {name!r} gives {jax.typeof(value)}: return one or more real numbers.")
    return value.astype(now.demand.dtype)


def _is_smooth(name: str, function: Callable[[Now], Any], now: Now) -> bool:
    """Whether a tangent of the moment reaches the function's. For one that ignores the moment, any tangent will do."""
    moment, models = (*now, now.environment_state, now.change), (now.circuit, now.environment)

    def value(moment: tuple, models: tuple) -> Array:
        return _value(name, function, Now(*moment[:4], *models, *moment[4:], now._time, now.dt))

    def tangent(moment_tangent: tuple, model_tangents: tuple) -> Array:
        return jax.jvp(value, (moment, models), (moment_tangent, model_tangents))[1]

    try:
        if _depends_on_its_first(value, moment, models):
            return _depends_on_its_first(tangent, moment, models)
        return _depends_on_its_first(lambda of_models, of_moment: tangent(of_moment, of_models), models, moment)
    except InputError:  # It calls something that has no derivative rule.
        return False


def _depends_on_its_first(function: Callable[[Any, Any], Array], first: Any, second: Any) -> bool:
    jaxpr = jax.make_jaxpr(function)(first, second).jaxpr
    [result] = jaxpr.outvars
    return isinstance(result, Var) and result in dependents(jaxpr.eqns, jaxpr.invars[: len(jax.tree.leaves(first))])
