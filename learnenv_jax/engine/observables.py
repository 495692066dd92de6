"""`observe=`: the user's own functions of the present moment, which are averaged like the built-in measures."""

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

    Examples:
        >>> now = le.Now(demand=np.array([1.2, 0.9]), production=np.ones(2), activity=np.ones(2), state=None)
        >>> now.production < now.demand
        array([ True, False])
    """

    circuit: Any = None
    environment: Any = None

    def __new__(
        cls,
        demand: Array,
        production: Array,
        activity: Array,
        state: Any,
        circuit: Model | None = None,
        environment: Model | None = None,
    ) -> "Now":
        now = super().__new__(cls, demand, production, activity, state)
        now.circuit, now.environment = circuit, environment
        return now


Observe = Mapping[str, Callable[[Now], Any]]


def observed(observe: Observe, now: Now) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values of the observables that move smoothly with the state, and of those that only jump."""
    values = {name: _value(name, function, now) for name, function in observe.items()}
    if (size := sum(value.size for value in values.values())) > MAX_OBSERVED:
        raise InputError(f"observe gives {size:,} numbers a step, past the limit: observe at most {MAX_OBSERVED}.")
    smooth = {name: value for name, value in values.items() if _is_smooth(name, observe[name], now)}
    return smooth, {name: value for name, value in values.items() if name not in smooth}


def _value(name: str, function: Callable[[Now], Any], now: Now) -> Array:
    try:
        value = jnp.asarray(function(now))
    except Exception as error:  # The user's code can fail in any way.
        first_line = str(error).partition("\n")[0]
        raise InputError(
            f"the observable {name!r} cannot be traced ({type(error).__name__}: {first_line}). "
            "Return a number or an array, made from now.demand, now.production, now.activity, now.state, "
            "now.circuit and now.environment with jax.numpy, and without if, and, or, float or NumPy."
        ) from error
    if value.dtype.kind == "c" or not value.size:
        raise InputError(f"the observable {name!r} gives {jax.typeof(value)}: return one or more real numbers.")
    return value.astype(now.demand.dtype)


def _is_smooth(name: str, function: Callable[[Now], Any], now: Now) -> bool:
    """Whether a tangent of the moment reaches the function's. For one that ignores the moment, any tangent will do."""
    moment, models = tuple(now), (now.circuit, now.environment)

    def value(moment: tuple, models: tuple) -> Array:
        return _value(name, function, Now(*moment, *models))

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
