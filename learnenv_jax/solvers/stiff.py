"""The Rosenbrock method of Shampine and Reichelt (SIAM J. Sci. Comput. 18:1, 1997): L-stable, and of second order.

It solves linear systems with W = I - γ·dt·J, and needs no iteration, so all lanes do the same work.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..systems.equations import Equations
from .linear_system import factorize
from .method import Increment, Method, Span

GAMMA = 1 - 0.5**0.5
# At a greater rate·dt, float32 leaves too little of a difference of two rates.
STIFFEST_BY_RATES = 1e6
# A step that would pass a floor is shortened, to no less than this share. What is left of the fall is cut off.
SHORTEST_SHARE = 0.5
# A fall that is smaller than this share of the step's largest change is simply cut off.
NEGLIGIBLE_FALL = 1e-4


def _increment(equations: Equations, span: Span) -> Increment:
    values, (first_drive, last_drive), dt, kick = span
    lowest = equations.lowest()

    def change_at(point: Array, drive: Array) -> Array:
        change = dt * equations.rates(point, drive)
        return jnp.where((point <= lowest) & (change < 0), 0, change) if equations.has_floors else change

    at_first = change_at(values, first_drive)
    slopes = jax.jacfwd(lambda point: equations.rates(point, first_drive))(values)
    # A root has an infinite slope at zero. The method keeps its order with any matrix in place of J.
    slopes = jnp.where(jnp.abs(slopes) < np.inf, slopes, 0)
    solve, is_sound = factorize(np.eye(len(values), dtype=values.dtype) - GAMMA * dt * slopes)

    by_the_drive = change_at(values, last_drive) - at_first
    first = solve(at_first + kick + GAMMA * by_the_drive)
    midway = values + equations.bounded_change(values, first / 2)
    # The mean of two drives varies less than either, which would bias whatever is not linear in them.
    at_midway = (change_at(midway, first_drive) + change_at(midway, last_drive)) / 2
    correction = solve(at_midway + kick - first)
    change = first + correction
    if values.dtype == np.float32:
        # The same in terms of the model's own rates, which keep its totals where the solves' rounding would not.
        _, slope = jax.jvp(lambda point: equations.rates(point, first_drive), (values,), (correction,))
        by_rates = at_midway + kick + GAMMA * dt * slope
        is_accurate = (dt * jnp.max(jnp.abs(jnp.diagonal(slopes))) < STIFFEST_BY_RATES) & (jnp.abs(by_rates) < np.inf)
        change = jnp.where(is_accurate, by_rates, change)
    change, has_fallen = _above_the_floors(equations, values, change)

    # A stiff variable's own rate is mostly its lag behind the others, magnified. This takes that out, to second order.
    filtered = solve(at_first)
    return Increment(change, ~is_sound | has_fallen, 2 * filtered - solve(filtered), filtered, correction)


def _above_the_floors(equations: Equations, values: Array, change: Array) -> tuple[Array, Array | bool]:
    """Shortening the whole change keeps conserved totals, which cutting off one variable's would not."""
    if not equations.has_floors:
        return change, False
    room = values - equations.lowest()
    falls = -change - room > NEGLIGIBLE_FALL * jnp.max(jnp.abs(change))
    share = jnp.min(jnp.where(falls, room, 1) / jnp.where(falls, -change, 1))
    return jnp.maximum(share, SHORTEST_SHARE) * change, share < 1


STIFF = Method(_increment, is_explicit=False, max_discrepancy=0.15, max_departure=0.025)
