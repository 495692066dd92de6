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
    if eqn.primitive.name != "scan":
        return False
    length = eqn.params["length"]
    if not 0 < length <= MAX_TRIPS:
        return False
    result_types = [var.aval for var in eqn.outvars]
    return any(result.shape[:1] == (length,) and jnp.issubdtype(result.dtype, jnp.integer) for result in result_types)


def unrolled(*args: Array, jaxpr: Any, length: int, reverse: bool, **params: Any) -> list[Array]:
    """The results of a scan, trip by trip. It takes the arguments and parameters of JAX's primitive."""
    if not 0 < length <= MAX_TRIPS:
        raise UnsupportedError(f"the step has a loop of {length} trips, and a kernel takes 1 to {MAX_TRIPS}")
    num_constants, num_carried = scan_counts(params)
    constants = args[:num_constants]
    carry = args[num_constants : num_constants + num_carried]
    scanned = args[num_constants + num_carried :]

    outputs_of_trip = {}
    for trip in reversed(range(length)) if reverse else range(length):
        slices = [lax.index_in_dim(array, trip, keepdims=False) for array in scanned]
        results = jaxpr_as_fun(jaxpr)(*constants, *carry, *slices)
        carry = results[:num_carried]
        outputs_of_trip[trip] = results[num_carried:]
    in_order = [outputs_of_trip[trip] for trip in range(length)]
    stacked = [jnp.stack(output) for output in zip(*in_order, strict=True)]
    return [*carry, *stacked]
