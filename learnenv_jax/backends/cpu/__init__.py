"""The fused kernel for CPUs: the whole time loop as one function of vector instructions, called by XLA.

XLA:CPU gives each output of a step its own loop over memory. Here a step is one pass over registers.
"""

import functools

import jax
import numpy as np

from ...compiler.loop import Loop
from ...support.integers import ceil_div
from ..convention import Results, operands_of, result_types
from ..interface import Launch, Outcome
from . import handler, host, products
from .tile import Tile


@functools.lru_cache(maxsize=256)
def _compiled(loop: Loop, constant_count: int, saves_states: bool) -> tuple[str, int]:
    """The name under which XLA knows the kernel, and the bytes of memory that each thread needs."""
    tile = Tile(loop, constant_count, saves_states, host.registers())
    text = handler.module(tile, host.architecture())
    return host.register(text), tile.plan.total_bytes


def run(loop: Loop, launch: Launch) -> Outcome:
    num_lanes, _, constant_count = launch.constants.shape
    target, bytes_a_worker = _compiled(loop, constant_count, launch.saved_steps > 0)
    width = host.registers().width
    workers = min(launch.threads, ceil_div(num_lanes, width))
    if not sum(loop.feed.streams):
        # Without noise, lanes at the same step of a recording can share their inputs whatever their keys.
        launch = launch._replace(key=np.zeros((1, 2), np.uint32))

    scratch = jax.ShapeDtypeStruct((handler.JOB_BYTES + workers * bytes_a_worker,), np.uint8)
    call = jax.ffi.ffi_call(target, list(result_types(loop, launch, width, scratch)))
    matrices = products.packed(launch.matrices, width, loop.dtype)
    return Results(*call(*operands_of(launch, workers), *matrices)).outcome()
