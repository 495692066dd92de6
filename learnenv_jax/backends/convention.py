"""The calling convention of the CPU and CUDA kernels: which buffers they take, in which order, and their shapes.

A kernel is given the address of each of its `Operands` and then of each of its `Results`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..compiler.loop import Loop
from ..support.integers import ceil_div
from .interface import Launch, Outcome

# The numbers in a row of `Operands.words`, and in one of `Operands.windows`.
WORDS_A_LANE = 4
WINDOW_COLUMNS = 3
# The places in `Operands.used`.
LANES_USED = 0
WINDOWS_USED = 1


class Sizes(NamedTuple):
    """The shapes of a call. They are read at run time, so that one kernel serves them all.

    Attributes:
        feed_length: the rows of the recording, or the steps that the saved states of an adjoint have room for.
        saved_steps: the steps that `Results.saved_states` has room for.
        workers: the threads of a CPU that share the lanes. The CUDA kernel does not read it.
    """

    windows: int
    epochs: int
    feed_length: int
    saved_steps: int
    workers: int


class Operands(NamedTuple):
    """What a kernel reads. The fields that are not listed here are as in `Launch`.

    Attributes:
        sizes: the `Sizes`, as 32-bit words.
        words: [lane][4], the key and then the clock.
        feed: what is read step by step: an adjoint's saved states, the samples of a recording, or a placeholder.
        stride: the steps between two samples of a recording, or a placeholder.
    """

    sizes: Any
    used: Any
    constants: Any
    state: Any
    words: Any
    windows: Any
    feed: Any
    stride: Any


class Results(NamedTuple):
    """What a kernel writes: the fields of an `Outcome`, and working memory that is thrown away afterwards."""

    states: Any
    sums: Any
    finite_steps: Any
    saved_states: Any
    scratch: Any

    def outcome(self) -> Outcome:
        return Outcome(self.states, self.sums, self.finite_steps, self.saved_states)


BUFFERS = (*Operands._fields, *Results._fields)


def operands_of(launch: Launch, workers: int = 1) -> Operands:
    num_lanes, num_epochs, _ = launch.constants.shape
    key = jnp.broadcast_to(launch.key, (num_lanes, 2))
    clock = jnp.broadcast_to(launch.clock, (num_lanes, 2))
    words = jnp.concatenate([key, clock], axis=1)

    feed = stride = np.zeros(1, np.uint32)
    feed_length = 0
    if launch.saved_states is not None:
        feed = launch.saved_states
        feed_length = feed.shape[1]
    elif launch.recording is not None:
        feed, stride = launch.recording
        feed_length = len(feed)

    busy_workers: Any = jnp.minimum(workers, launch.used[LANES_USED])
    shapes = Sizes(len(launch.windows), num_epochs, feed_length, launch.saved_steps, busy_workers)
    sizes = jnp.stack([jnp.asarray(size, np.uint32) for size in shapes])
    return Operands(sizes, launch.used, launch.constants, launch.state, words, launch.windows, feed, stride)


def result_types(loop: Loop, launch: Launch, group_width: int, scratch: jax.ShapeDtypeStruct) -> Results:
    """The shape and type of each result.

    Args:
        group_width: how many lanes have their saved states side by side: a vector on a CPU, a block on a card.
        scratch: the working memory that the kernel needs.
    """
    num_lanes = len(launch.state)
    num_windows = len(launch.windows)
    saved_shape = (ceil_div(num_lanes, group_width), launch.saved_steps, loop.saved_size, group_width)
    return Results(
        states=jax.ShapeDtypeStruct((num_lanes, num_windows, loop.state_size), loop.dtype),
        sums=jax.ShapeDtypeStruct((num_lanes, num_windows, loop.term_count), loop.dtype),
        finite_steps=jax.ShapeDtypeStruct((num_lanes, num_windows), np.int32),
        saved_states=jax.ShapeDtypeStruct(saved_shape, loop.dtype),
        scratch=scratch,
    )
