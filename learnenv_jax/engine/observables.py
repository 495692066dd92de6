"""`observe=`: the user's own functions of the present moment, which are averaged like the built-in measures."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Var

from ..checks import brief
from ..compiler.jaxprs import dependents
from ..errors import InputError
from ..results.types import Run, Series
from ..system import System

# Each number is a running sum that the kernels update on every step.
MAX_OBSERVED = 512
TAKEN = {
    *(field.name for kind in (Run, Series) for field in dataclasses.fields(kind)),
    *("realization", "epoch", "time", "dt", "circuit", "point", "regulator", "metabolite", "other_metabolite"),
    *("final_state", "regulator_name", "ceiling", "steps_used", "seed", "noise_seed", "sample"),
}


class Now(NamedTuple):
    """What an observable is given, at the beginning of each step. `state` is the circuit's."""

    demand: Array
    production: Array
    activity: Array
    state: Any


Observe = Mapping[str, Callable[[Now], Any]]


def check_observe(observe: Any, system: System) -> Observe:
    if observe is None:
        return {}
    if not isinstance(observe, Mapping) or not all(map(callable, observe.values())):
        raise InputError(
            f"observe={brief(observe)} does not name functions: "
            "give some like {'shortage': lambda now: now.production < now.demand}."
        )
    for name in observe:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"observe has the name {brief(name)}: use letters, digits and underscores.")
        derived = name.endswith("_se") or name.startswith(("series_", "slope_", "differentiable_in_"))
        derived |= name.rpartition("_axis")[0] in observe and name.rpartition("_axis")[2].isdigit()
        slopes = (f"d{one}_d{parameter}" for one in (*TAKEN, *observe) for parameter in system.parameters())
        if derived or name in TAKEN or name in system.parameters() or name in slopes:
            raise InputError(f"observe has the name {name!r}, which a result or a parameter may have: choose another.")
    return dict(observe)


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
        raise InputError(
            f"the observable {name!r} cannot be traced ({type(error).__name__}: {str(error).partition(chr(10))[0]}). "
            "Return a number or an array, made from now.demand, now.production, now.activity and now.state with "
            "jax.numpy, and without if, and, or, float or NumPy."
        ) from error
    if value.dtype.kind == "c" or not value.size:
        raise InputError(f"the observable {name!r} gives {jax.typeof(value)}: return one or more real numbers.")
    return value.astype(now.demand.dtype)


def _is_smooth(name: str, function: Callable[[Now], Any], now: Now) -> bool:
    """Whether a tangent of `now` reaches the function's."""
    slope = lambda point, shift: jax.jvp(lambda at: _value(name, function, at), (point,), (shift,))[1]  # noqa: E731
    try:
        traced = jax.make_jaxpr(slope)(now, now).jaxpr
    except InputError:  # It calls something that has no derivative rule.
        return False
    result = traced.outvars[0]
    return isinstance(result, Var) and result in dependents(traced.eqns, traced.invars[len(traced.invars) // 2 :])
