"""Solves a small linear system in plain arithmetic, which kernels can run and in which zeros cost nothing."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
from jax import Array, lax

from ..support.ops import with_slope_of

# A larger system goes to LAPACK, and so runs on the scan.
MAX_WRITTEN_OUT = 40
# A pivot must keep this many of the last digits of the terms that it is the difference of.
FEWEST_DIGITS = 100


class Factors(NamedTuple):
    """A matrix that is ready for any number of right sides.

    Attributes:
        is_sound: whether the determinant is positive, and rounding has left something of every pivot.
    """

    solve: Callable[[Array], Array]
    is_sound: Array


def factorize(matrix: Array) -> Factors:
    """LU factors without exchanges of rows, since lanes in lockstep cannot each choose their own."""
    size = len(matrix)
    places: Any = np.arange(size, dtype=np.int32)
    if size > MAX_WRITTEN_OUT:
        factors, exchanges = jax.scipy.linalg.lu_factor(matrix)
        sign_changes = jnp.sum(jnp.diagonal(factors) < 0) + jnp.sum(exchanges != places)
        return Factors(functools.partial(_solve_with_exchanges, matrix, (factors, exchanges)), sign_changes % 2 == 0)

    def eliminate(rest: Array, place: Array) -> Any:
        row, column = (lax.dynamic_index_in_dim(rest, place, axis, keepdims=False) for axis in (0, 1))
        pivot = lax.dynamic_index_in_dim(row, place, keepdims=False)
        multipliers, later_row = (jnp.where(places > place, it, 0) for it in (column * (1 / pivot), row))
        above = jnp.where(places < place, column, 0)
        return rest - multipliers[:, None] * later_row, (multipliers, above, pivot)

    by_place: Any = lax.scan(eliminate, matrix, places)[1]
    lower_columns, upper_columns, pivots = by_place

    def forward(rest: Array, at: tuple[Array, Array]) -> tuple[Array, None]:
        place, column = at
        return rest - column * lax.dynamic_index_in_dim(rest, place, keepdims=False), None

    def backward(rest: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        place, column, reciprocal = at
        solved = lax.dynamic_index_in_dim(rest, place, keepdims=False) * reciprocal
        return rest - column * solved, solved

    def solve(right_side: Array) -> Array:
        halfway, _ = lax.scan(forward, right_side, (places, lower_columns))
        return lax.scan(backward, halfway, (places, upper_columns, 1 / pivots), reverse=True)[1]

    rounding = FEWEST_DIGITS * np.finfo(matrix.dtype).eps * jnp.abs(jnp.diagonal(matrix))
    is_positive = jnp.prod(jnp.where(pivots < 0, -1.0, 1.0)) > 0
    return Factors(solve, is_positive & jnp.all(jnp.abs(pivots) > rounding))


def _solve_with_exchanges(matrix: Array, factors: tuple[Array, Array], right_side: Array) -> Array:
    """Exchanges spread rounding into variables that nothing acts on, and an absent species could grow from that."""
    acts_on = (matrix != 0).astype(matrix.dtype)

    def spread(masks: tuple[Array, Array]) -> tuple[Array, Array]:
        return masks[1], masks[1] | (acts_on @ masks[1] > 0)

    first_masks = jnp.zeros(len(matrix), bool), right_side != 0
    _, is_reached = lax.while_loop(lambda masks: (masks[0] != masks[1]).any(), spread, first_masks)
    solution = jax.scipy.linalg.lu_solve(factors, right_side)
    return with_slope_of(jnp.where(is_reached, solution, 0), solution)
