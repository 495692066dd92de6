"""A short `scan` as straight-line JAX code."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from .jaxprs import scan_counts
from .program import UnsupportedError

MAX_TRIPS = 64


def may_give_positions(eqn: Any) -> bool:
    """Whether this is a short scan that lists integers, as reverse mode does with the positions of each trip."""
    short = eqn.primitive.name == "scan" and 0 < eqn.params["length"] <= MAX_TRIPS
    return short and any(
        v.aval.shape[:1] == (eqn.params["length"],) and jnp.issubdtype(v.aval.dtype, jnp.integer) for v in eqn.outvars
    )


def unrolled(*args: Array, jaxpr: Any, length: int, reverse: bool, **params: Any) -> list[Array]:
    """Takes the arguments and parameters of the primitive."""
    if not 0 < length <= MAX_TRIPS:
        raise UnsupportedError(f"the step has a loop of {length} trips, and a kernel takes 1 to {MAX_TRIPS}")
    shared, carried = scan_counts(params)
    carry, rows, direction = args[shared : shared + carried], [], -1 if reverse else 1
    for trip in range(length)[::direction]:
        sliced = [lax.index_in_dim(array, trip, keepdims=False) for array in args[shared + carried :]]
        results = jaxpr_as_fun(jaxpr)(*args[:shared], *carry, *sliced)
        carry = results[:carried]
        rows.append(results[carried:])
    return [*carry, *map(jnp.stack, zip(*rows[::direction], strict=True))]
