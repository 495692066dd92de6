"""The fused kernel in Pallas, for TPUs and through Triton for AMD's GPUs: state, sums and noise stay in registers."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl

from ..compiler.composed import COMPOSED
from ..compiler.elementary import erf
from ..compiler.loop import Loop
from ..compiler.program import evaluate
from ..support.integers import ceil_div
from . import noise, scan
from .fall_back import warn_of_the_scan
from .interface import Launch, Outcome

# The lanes that one instance of the kernel holds.
GPU_BLOCK = (32,)
TPU_BLOCK = (8, 128)
# So few chunks that their totals need no compensation.
STEPS_A_CALL = 64 * scan.CHUNK
# Functions that are built from exp and log here, so that Pallas need not have them on every device.
PORTABLE = {name: function for name, function in COMPOSED.items() if name not in ("tanh", "sign")} | {"erf": erf}


class Access(NamedTuple):
    """What differs between a TPU and Triton inside the kernel.

    Attributes:
        load, store: read and write this instance's lanes of every row of an array.
        fill: puts a scalar in every lane.
    """

    load: Callable[[Any], list[Array]]
    store: Callable[[Any, list[Array]], None]
    fill: Callable[[Any], Array]


def run(loop: Loop, launch: Launch, *, platform: str, interpret: bool = False) -> Outcome:
    """The back end, for any loop but an adjoint."""
    if launch.recording is not None and len(launch.clock) > 1:
        warn_of_the_scan("it plays a recording only to runs that are at the same step", loop)
        return scan.run(loop, launch, on_cpu=False)
    num_lanes = len(launch.state)
    block = TPU_BLOCK if platform == "tpu" else GPU_BLOCK
    num_blocks = ceil_div(num_lanes, math.prod(block))
    spare_lanes = num_blocks * math.prod(block) - num_lanes
    grid = (num_blocks,)

    def to_blocks(rows: Array) -> Array:
        """From [row][lane] to whole blocks, in which the spare lanes repeat the last."""
        rows = jnp.broadcast_to(rows, (len(rows), num_lanes))
        padded = jnp.pad(rows, [(0, 0), (0, spare_lanes)], "edge")
        return padded.reshape(len(rows), -1, *block[1:])

    def from_blocks(rows: Array) -> Array:
        return rows.reshape(len(rows), -1)[:, :num_lanes]

    def take_chunk(constants: Array, state: Array, done: Array, count: Array) -> tuple[Array, Array]:
        low, high = noise.later(launch.clock[:, 0], launch.clock[:, 1], done)
        steps = low[0] + 1 + np.arange(STEPS_A_CALL, dtype=np.uint32)
        demand = jnp.zeros(1, loop.dtype) if launch.recording is None else launch.recording.at(steps).ravel()
        words = jnp.stack(jnp.broadcast_arrays(*launch.key.T, low, high))
        words = lax.bitcast_convert_type(words, np.int32)

        operands = [to_blocks(constants), to_blocks(state), to_blocks(words)]
        row_shape = operands[0].shape[1:]
        varying = jax.typeof(operands[1]).mat  # Under `shard_map`, Pallas must be told.
        result_types = [
            jax.ShapeDtypeStruct((num_rows, *row_shape), loop.dtype, manual_axis_type=varying)
            for num_rows in (loop.state_size, loop.term_count)
        ]
        if platform == "tpu":
            call = _tpu(loop, grid, operands, result_types, interpret)
        else:
            call = _triton(loop, grid, result_types, interpret)
        new_state, sums = call(count[None], demand, *operands)
        return from_blocks(new_state), from_blocks(sums)

    return scan.through_windows(loop, launch, STEPS_A_CALL, take_chunk)


def _body(loop: Loop, access: Access, *refs: Any) -> None:
    """The kernel itself. `refs` are Pallas's references to its operands and then to its results."""
    count_ref, demand_ref, constants_ref, state_ref, words_ref, new_state_ref, sums_ref = refs
    program = loop.require_program()
    feed = loop.feed
    num_steps = count_ref[0]
    constants = access.load(constants_ref)
    key_and_clock = [lax.bitcast_convert_type(word, np.uint32) for word in access.load(words_ref)]
    zero_sums = [access.fill(loop.dtype.type(0))] * loop.term_count

    def inputs_at(step: Array) -> list[Array]:
        steps_since = lax.bitcast_convert_type(access.fill(step), np.uint32)
        normals = evaluate(noise.normals_program(feed.streams), (), [*key_and_clock, steps_since], PORTABLE)
        demand = [access.fill(demand_ref[step * feed.played + column]) for column in range(feed.played)]
        return demand + [normal.astype(loop.dtype) for normal in normals]

    def one_step(step: Array, carry: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        state, sums = carry
        outputs = evaluate(program, constants, state + inputs_at(step), PORTABLE)
        outputs = [output if np.ndim(output) else access.fill(output) for output in outputs]
        terms = outputs[loop.state_size :]
        return outputs[: loop.state_size], [total + term for total, term in zip(sums, terms, strict=True)]

    def one_chunk(chunk: Array, carry: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        state, totals = carry
        first = chunk * scan.CHUNK
        end = jnp.minimum(first + scan.CHUNK, num_steps)
        state, sums = lax.fori_loop(first, end, one_step, (state, zero_sums))
        return state, [total + chunk_sum for total, chunk_sum in zip(totals, sums, strict=True)]

    # Rounded up with a single division, where `ceil_div` would add tests of signs to the kernel.
    num_chunks = lax.div(num_steps + (scan.CHUNK - 1), np.int32(scan.CHUNK))
    state, totals = lax.fori_loop(np.int32(0), num_chunks, one_chunk, (access.load(state_ref), zero_sums))
    access.store(new_state_ref, state)
    access.store(sums_ref, totals)


def _triton(loop: Loop, grid: tuple[int], result_types: list, interpret: bool) -> Any:
    from jax.experimental.pallas import triton

    def kernel(*refs: Any) -> None:
        (block_lanes,) = GPU_BLOCK
        lanes = pl.ds(pl.program_id(0) * block_lanes, block_lanes)

        # Rows shift through the registers in a loop, since Triton's compile time is cubic in its loads and stores.
        def store(ref: Any, values: list[Array]) -> None:
            def shift_out(row: Array, rest: list[Array]) -> list[Array]:
                ref[row, lanes] = rest[0]
                return [*rest[1:], rest[0]]

            lax.fori_loop(np.int32(0), np.int32(len(values)), shift_out, values)

        def load(ref: Any) -> list[Array]:
            def shift_in(row: Array, rest: list[Array]) -> list[Array]:
                return [*rest[1:], ref[row, lanes]]

            empty = [jnp.zeros(GPU_BLOCK, ref.dtype)] * ref.shape[0]
            return lax.fori_loop(np.int32(0), np.int32(len(empty)), shift_in, empty)

        _body(loop, Access(load, store, functools.partial(jnp.full, GPU_BLOCK)), *refs)

    options = triton.CompilerParams(num_warps=1, num_stages=1)
    return pl.pallas_call(kernel, out_shape=result_types, grid=grid, compiler_params=options, interpret=interpret)


def _tpu(loop: Loop, grid: tuple[int], operands: list, result_types: list, interpret: bool) -> Any:
    from jax.experimental.pallas import tpu

    def block_spec(array: Any) -> pl.BlockSpec:
        return pl.BlockSpec((array.shape[0], *TPU_BLOCK), lambda instance: (0, instance, 0))

    def store(ref: Any, values: list[Array]) -> None:
        for row, value in enumerate(values):
            ref[row, :] = value

    def load(ref: Any) -> list[Array]:
        return [ref[row, :] for row in range(ref.shape[0])]

    access = Access(load, store, functools.partial(jnp.full, TPU_BLOCK))
    in_scalar_memory = pl.BlockSpec(memory_space=tpu.SMEM)  # For the count of steps and the recorded demand.
    return pl.pallas_call(
        functools.partial(_body, loop, access),
        out_shape=result_types,
        grid=grid,
        in_specs=[in_scalar_memory, in_scalar_memory, *map(block_spec, operands)],
        out_specs=[block_spec(result) for result in result_types],
        interpret=interpret,
    )
