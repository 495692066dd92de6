"""`observe=`: the user's own functions of the present moment, which are averaged like the built-in measures."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var

from ..compiler.jaxprs import dependents
from ..errors import InputError

# Each number is a running sum that the kernels update on every step.
MAX_OBSERVED = 512


class Now(NamedTuple):
    """What an observable is given, at the beginning of each step.

    Attributes:
        demand, production: D and P, each of shape (metabolites,).
        activity: the circuit's activities, of shape (regulators,).
        state: the circuit's whole state, as its `init` shapes it.

    Examples:
        >>> now = le.Now(demand=np.array([1.2, 0.9]), production=np.ones(2), activity=np.ones(2), state=None)
        >>> now.production < now.demand
        array([ True, False])
    """

    demand: Array
    production: Array
    activity: Array
    state: Any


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
            "Return a number or an array, made from now.demand, now.production, now.activity and now.state with "
            "jax.numpy, and without if, and, or, float or NumPy."
        ) from error
    if value.dtype.kind == "c" or not value.size:
        raise InputError(f"the observable {name!r} gives {jax.typeof(value)}: return one or more real numbers.")
    return value.astype(now.demand.dtype)


def _is_smooth(name: str, function: Callable[[Now], Any], now: Now) -> bool:
    """Whether a tangent of `now` reaches the function's."""

    def tangent_of_value(primal: Now, tangent: Now) -> Array:
        return jax.jvp(functools.partial(_value, name, function), (primal,), (tangent,))[1]

    try:
        jaxpr = jax.make_jaxpr(tangent_of_value)(now, now).jaxpr
    except InputError:  # It calls something that has no derivative rule.
        return False
    [result] = jaxpr.outvars
    tangent_arguments = jaxpr.invars[len(jaxpr.invars) // 2 :]
    return isinstance(result, Var) and result in dependents(jaxpr.eqns, tangent_arguments)
