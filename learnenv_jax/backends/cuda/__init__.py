"""The fused kernel for NVIDIA cards: one thread takes one lane through every window, in registers.

It is PTX, which the driver compiles for the card that it has, launched through JAX's foreign function interface.
"""

import functools

import jax
import numpy as np

from ...compiler.loop import Loop
from ...support.integers import ceil_div
from ..convention import Results, operands_of, result_types
from ..interface import Launch, Outcome
from . import launcher, ptx
from .thread import BLOCK, Thread


@functools.lru_cache(maxsize=256)
def compiled(loop: Loop, constant_count: int, saves_states: bool) -> str:
    return ptx.from_llvm(Thread(loop, constant_count, saves_states).module())


@functools.lru_cache(maxsize=256)
def target(loop: Loop, constant_count: int, saves_states: bool) -> str:
    """The name under which XLA knows the kernel."""
    return launcher.register(compiled(loop, constant_count, saves_states))


def run(loop: Loop, launch: Launch) -> Outcome:
    num_lanes, _, constant_count = launch.constants.shape
    num_blocks = max(1, ceil_div(num_lanes, BLOCK))
    # The totals are float64, which JAX may have switched off, so each is declared as two words.
    scratch = jax.ShapeDtypeStruct((num_blocks, loop.term_count, BLOCK, 2), np.uint32)
    name = target(loop, constant_count, launch.saved_steps > 0)
    call = jax.ffi.ffi_call(name, list(result_types(loop, launch, BLOCK, scratch)))
    return Results(*call(*operands_of(launch))).outcome()
