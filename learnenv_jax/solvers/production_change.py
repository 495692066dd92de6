"""A step's change of production ΔP, for a circuit that does not give it.

A difference of two productions loses the digits of a small change. The change of the state keeps them, since it is
compensated, so ΔP is taken from that wherever it can be.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..compiler.accumulators import MERGES, MOVES, SCATTERED_SUMS, SUMS
from ..compiler.jaxprs import PLAIN_CALLS, called_by, dependents, opened, variables

LINEAR = (*SUMS, *SCATTERED_SUMS, *MOVES, *MERGES, "reduce_sum", "cumsum")
# A difference that departs from the slope's prediction by less than this share of P departs by rounding alone.
ROUNDING = 1e-5


def production_change(production: Callable[[Any], Array], old_state: Any, new_state: Any) -> Array:
    """`production(new_state) - production(old_state)`, with the digits of the state's change."""
    old = production(old_state)
    if old.dtype == np.float64:
        return production(new_state) - old
    state_change = jax.tree.map(jnp.subtract, new_state, old_state)
    jaxpr = jax.make_jaxpr(production)(old_state).jaxpr
    if _is_linear(jaxpr, jaxpr.invars):
        return jax.jvp(production, (old_state,), (state_change,))[1]

    difference = production(new_state) - old
    midpoint = jax.tree.map(lambda value, change: value + change / 2, old_state, state_change)
    try:
        predicted = jax.jvp(production, (midpoint,), (state_change,))[1]
    except (TypeError, ValueError, NotImplementedError):  # It calls something that has no derivative rule.
        return difference
    return jnp.where(jnp.abs(difference - predicted) <= ROUNDING * jnp.abs(old), predicted, difference)


def _is_linear(jaxpr: Any, arguments: list) -> bool:
    """Whether the results are a linear function of these arguments, plus a constant."""
    moving = dependents(jaxpr.eqns, arguments)
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        moves = [bool(moving.intersection(variables([atom]))) for atom in eqn.invars]
        if not any(moves):
            continue
        if name in PLAIN_CALLS:
            inner = opened(called_by(eqn))[0]
            linear = _is_linear(inner, [var for var, chosen in zip(inner.invars, moves, strict=True) if chosen])
        elif name in ("mul", "dot_general"):
            linear = not all(moves)
        elif name == "div":
            linear = not moves[1]
        else:
            linear = name in LINEAR and eqn.outvars[0].aval.dtype.kind == "f"
        if not linear:
            return False
    return True
