"""The fused kernel for NVIDIA cards: one thread takes one lane through every window, in registers.

XLA launches it as PTX, which the driver compiles for the card that it has.
"""

import functools

import jax
import numpy as np

from ...compiler.loop import Loop
from ...integers import ceil_div
from ..convention import Results, operands_of, result_types
from ..interface import Launch, Outcome
from . import ptx
from .thread import BLOCK, NAME, Thread

# Internal to XLA, which passes the operands' addresses and then the results'.
TARGET = "__gpu$xla.gpu.ptx"


@functools.lru_cache(maxsize=256)
def compiled(loop: Loop, constant_count: int, saves_states: bool) -> str:
    return ptx.from_llvm(Thread(loop, constant_count, saves_states).module())


def run(loop: Loop, launch: Launch) -> Outcome:
    num_lanes, _, constant_count = launch.constants.shape
    num_blocks = max(1, ceil_div(num_lanes, BLOCK))
    # The totals are float64, which JAX may have switched off, so each is declared as two words.
    scratch = jax.ShapeDtypeStruct((num_blocks, loop.term_count, BLOCK, 2), np.uint32)
    call = jax.ffi.ffi_call(TARGET, list(result_types(loop, launch, BLOCK, scratch)))
    results = call(
        *operands_of(launch),
        name=NAME,
        kernel_type="ptx",
        kernel_data=compiled(loop, constant_count, launch.saved_steps > 0),
        shared_mem_bytes=np.int32(0),
        grid_x=np.int32(num_blocks),
        grid_y=np.int32(1),
        grid_z=np.int32(1),
        block_x=np.int32(BLOCK),
        block_y=np.int32(1),
        block_z=np.int32(1),
    )
    return Results(*results).outcome()
