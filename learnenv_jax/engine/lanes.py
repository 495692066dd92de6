"""The operands of `advance`, and how they become a back end's launch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backends.interface import Launch, Recording
from ..compiler.loop import Loop


class Lanes(NamedTuple):
    """Every array has one row a lane, or a single row that serves them all.

    Attributes:
        parameters: each is [lane][epoch]..., and likewise may have a single epoch.
        state: None for the loop's own start.
        key, clock: as in `Launch`.
    """

    parameters: list[Any]
    state: Any
    key: Any
    clock: Any


class Shared(NamedTuple):
    """What all lanes follow. The fields are as in `Launch`, and `used` is None for everything."""

    windows: Any
    tape: Recording | None = None
    used: Any = None


def lane_count(tree: Any) -> int:
    return jnp.broadcast_shapes(*(leaf.shape[:1] for leaf in jax.tree.leaves(tree)))[0]


def widened(array: Array, lanes: int) -> Array:
    return jnp.broadcast_to(array, (lanes, *array.shape[1:]))


def map_rows(function: Any, *args: Any) -> Any:
    """`jax.vmap` over the first axis of every array, where an axis of one row serves all and is worked on once."""
    leaves, structure = jax.tree.flatten(args)
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    rows = [leaf[0] if axis is None else leaf for leaf, axis in zip(leaves, axes, strict=True)]
    return jax.vmap(lambda *flat: function(*jax.tree.unflatten(structure, flat)), axes, axis_size=lane_count(leaves))(
        *rows
    )


def constants_of(loop: Loop, parameters: list[Array]) -> Array:
    """[lane][epoch][row]"""
    return map_rows(lambda own: map_rows(loop.constants, own), parameters)


def launch_of(loop: Loop, lanes: Lanes, course: Shared, threads: int, count: int | None = None) -> Launch:
    count, state = lane_count(lanes) if count is None else count, lanes.state
    if state is None:
        state = map_rows(loop.start, [leaf[:, 0] for leaf in lanes.parameters])
    used = jnp.asarray(np.array([count, len(course.windows)], np.int32)) if course.used is None else course.used
    constants = widened(constants_of(loop, lanes.parameters), count)
    return Launch(
        constants, widened(state, count), lanes.key, lanes.clock, course.windows, used, course.tape, threads=threads
    )
