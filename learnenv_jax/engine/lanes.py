"""The operands of `advance`, and how they become a back end's launch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..backends.interface import Launch, Recording
from ..compiler.loop import Loop


class Lanes(NamedTuple):
    """What may differ from lane to lane. Every array has one row a lane, or a single row that serves them all.

    Attributes:
        parameters: each is [lane][epoch]..., and likewise may have a single epoch.
        state: [lane][row], or None to begin at the loop's own start.
        key, clock: as in `Launch`.
    """

    parameters: list[Any]
    state: Any
    key: Any
    clock: Any


class Shared(NamedTuple):
    """What all lanes have in common. The fields are as in `Launch`. If `used` is None, everything is run."""

    windows: Any
    recording: Recording | None = None
    used: Any = None


def lane_count(tree: Any) -> int:
    """The number of rows that the arrays of a pytree broadcast to."""
    row_counts = [leaf.shape[:1] for leaf in jax.tree.leaves(tree)]
    return jnp.broadcast_shapes(*row_counts)[0]


def broadcast_lanes(array: Array, num_lanes: int) -> Array:
    """The array with one row a lane, even if it came with a single row for all."""
    return jnp.broadcast_to(array, (num_lanes, *array.shape[1:]))


def map_rows(function: Callable[..., Any], *args: Any) -> Any:
    """`jax.vmap` over the first axis of every array. An array of one row serves all, and is worked on only once."""
    leaves, structure = jax.tree.flatten(args)
    axes = [None if len(leaf) == 1 else 0 for leaf in leaves]
    operands = [leaf[0] if len(leaf) == 1 else leaf for leaf in leaves]

    def on_one_row(*row_leaves: Array) -> Any:
        return function(*jax.tree.unflatten(structure, row_leaves))

    return jax.vmap(on_one_row, axes, axis_size=lane_count(leaves))(*operands)


def _by_lane_and_epoch(function: Callable[[list[Array]], Array], parameters: list[Array]) -> Array:
    return map_rows(functools.partial(map_rows, function), parameters)


def constants_of(loop: Loop, parameters: list[Array]) -> Array:
    """The loop's constants, as [lane][epoch][row]."""
    return _by_lane_and_epoch(loop.constants, parameters)


def matrices_of(loop: Loop, parameters: list[Array]) -> list[Array]:
    """The loop's matrices, as in a `Launch`. Each is computed once for all lanes unless its own parameters vary."""
    matrices = []
    for number in range(loop.set_up.num_matrices):
        pairs = zip(parameters, loop.set_up.sources(number), strict=True)
        only_its_own_vary = [leaf if is_source else leaf[:1, :1] for leaf, is_source in pairs]
        matrices.append(_by_lane_and_epoch(functools.partial(loop.set_up.matrix, number), only_its_own_vary))
    return matrices


def launch_of(loop: Loop, lanes: Lanes, shared: Shared, threads: int, num_lanes: int | None = None) -> Launch:
    """The operands as a back end takes them. `num_lanes` is needed only if it cannot be told from `lanes`."""
    if num_lanes is None:
        num_lanes = lane_count(lanes)

    state = lanes.state
    if state is None:
        first_epoch = [leaf[:, 0] for leaf in lanes.parameters]
        state = map_rows(loop.start, first_epoch)

    used = shared.used
    if used is None:
        used = jnp.asarray(np.array([num_lanes, len(shared.windows)], np.int32))

    return Launch(
        constants=broadcast_lanes(constants_of(loop, lanes.parameters), num_lanes),
        state=broadcast_lanes(state, num_lanes),
        key=lanes.key,
        clock=lanes.clock,
        windows=shared.windows,
        used=used,
        recording=shared.recording,
        matrices=matrices_of(loop, lanes.parameters),
        threads=threads,
    )
