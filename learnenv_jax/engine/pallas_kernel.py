"""The fused kernel for GPUs and TPUs: one launch runs a window, with state, sums and noise in registers."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import pallas as pl

from . import elementary, noise
from .dynamics import Dynamics
from .plan import GRAIN
from .program import UnsupportedError, evaluate
from .scan import CHUNK, Tape, compensated_add

# The lanes that one instance of the kernel holds, for each Pallas back end.
BLOCKS = {"triton": (32,), "mosaic_gpu": (128,), "tpu": (8, 128)}
PORTABLE = {name: elementary.COMPOSED[name] for name in ("expm1", "log1p", "pow", "logistic")}
MOSAIC_GPU = PORTABLE | {
    "sqrt": lambda x: jnp.where(x == 0, x, x * lax.rsqrt(x)),
    "floor": elementary.floor,
    "pow": functools.partial(elementary.power, floor=elementary.floor),
}


class Access(NamedTuple):
    """How a back end reads and writes this instance's part of one row, and what it must compute otherwise."""

    load: Callable[[Any, int], Array]
    store: Callable[[Any, int, Array], None]
    overrides: dict[str, Callable[..., Array]]
    fill: Callable[[Any], Array]


def _body(dynamics: Dynamics, access: Access, *refs: Any) -> None:
    clock, played, constant_rows, state_rows, key_rows, new_rows, total_rows, lost_rows = refs
    load, store, overrides, fill = access
    assert dynamics.program is not None
    program, size, terms = dynamics.program, dynamics.state_size, range(dynamics.term_count)
    constants = [load(constant_rows, row) for row in range(constant_rows.shape[0])]
    keys = [lax.bitcast_convert_type(load(key_rows, row), np.uint32) for row in range(2)]
    low, high, length = clock[0], clock[1], clock[2]
    zero = fill(dynamics.dtype.type(0))
    for row in terms:
        store(total_rows, row, zero)
        store(lost_rows, row, zero)

    def inputs(index: Array) -> list[Array]:
        count = dynamics.input_count
        if dynamics.taped:
            return [fill(played[index * count + column]) for column in range(count)]
        words = [lax.bitcast_convert_type(fill(word), np.uint32) for word in (low + index, high)]
        drawn = evaluate(noise.normals_program(count), (), [*keys, *words], overrides)
        return [normal.astype(dynamics.dtype) for normal in drawn]

    def step(index: Array, carry: tuple[list[Array], list[Array]]) -> tuple[list[Array], list[Array]]:
        values = evaluate(program, constants, carry[0] + inputs(index), overrides)
        values = [value if np.ndim(value) else fill(value) for value in values]
        return values[:size], [total + term for total, term in zip(carry[1], values[size:], strict=True)]

    def chunk(number: Array, state: list[Array]) -> list[Array]:
        first = number * CHUNK
        state, sums = lax.fori_loop(first, jnp.minimum(first + CHUNK, length), step, (state, [zero] * len(terms)))
        for row in terms:  # The totals stay in memory, to leave the registers to the step.
            total, lost = compensated_add(load(total_rows, row), load(lost_rows, row), sums[row])
            store(total_rows, row, total)
            store(lost_rows, row, lost)
        return state

    chunks = lax.div(length + (CHUNK - 1), np.int32(CHUNK))
    final = lax.fori_loop(np.int32(0), chunks, chunk, [load(state_rows, row) for row in range(size)])
    for row, value in enumerate(final):
        store(new_rows, row, value)


def advance_window(
    dynamics: Dynamics,
    constants: Array,
    state: Array,
    key: Array,
    start: Array,
    length: Array,
    tape: Tape | None,
    *,
    backend: str,
    interpret: bool = False,
) -> tuple[Array, Array, Array]:
    """As `scan.advance_window`, for whole blocks of lanes and a window within one grain."""
    if dynamics.program is None:
        raise UnsupportedError(dynamics.obstacle)
    block, lanes = BLOCKS[backend], state.shape[1]
    clock = jnp.append(lax.bitcast_convert_type(start, np.int32), length.astype(np.int32))
    played = jnp.zeros(1, state.dtype) if tape is None else tape.at(start[0] + 1 + np.arange(GRAIN, dtype=np.uint32))
    words = jnp.broadcast_to(lax.bitcast_convert_type(key, np.int32).reshape(2, -1), (2, lanes))
    rows = [array.reshape(len(array), -1, *block[1:]) for array in (constants, state, words)]
    counts = dynamics.state_size, dynamics.term_count, dynamics.term_count
    results = [jax.ShapeDtypeStruct((count, *rows[0].shape[1:]), state.dtype) for count in counts]
    grid = (lanes // int(np.prod(block)),)
    call = {"triton": _triton, "mosaic_gpu": _mosaic_gpu, "tpu": _tpu}[backend](
        dynamics, grid, rows, results, interpret
    )
    new, total, lost = (array.reshape(-1, lanes) for array in call(clock, played.ravel(), *rows))
    return new, total, lost


def _sliced_access(block: int, instance: Callable[[], Array]) -> Access:
    def store(ref: Any, row: int, value: Array) -> None:
        ref[row, pl.ds(instance() * block, block)] = value

    def load(ref: Any, row: int) -> Array:
        return ref[row, pl.ds(instance() * block, block)]

    return Access(load, store, PORTABLE, lambda value: jnp.full((block,), value))


def _triton(dynamics: Dynamics, grid: tuple[int], rows: list, results: list, interpret: bool) -> Any:
    from jax.experimental.pallas import triton

    def kernel(*refs: Any) -> None:
        instance = pl.program_id(0)
        _body(dynamics, _sliced_access(BLOCKS["triton"][0], lambda: instance), *refs)

    options = triton.CompilerParams(num_warps=1, num_stages=1)
    return pl.pallas_call(kernel, out_shape=results, grid=grid, compiler_params=options, interpret=interpret)


def _mosaic_gpu(dynamics: Dynamics, grid: tuple[int], rows: list, results: list, interpret: bool) -> Any:
    from jax.experimental.pallas import mosaic_gpu

    if interpret:
        raise UnsupportedError("Mosaic GPU kernels are not interpreted")
    block = BLOCKS["mosaic_gpu"]

    def kernel(*refs: Any) -> None:
        instance = lax.axis_index("block")
        layout = mosaic_gpu.Layout.WG_STRIDED(block, vec_size=1)
        plain = _sliced_access(block[0], lambda: instance)
        access = plain._replace(
            load=lambda ref, row: mosaic_gpu.layout_cast(plain.load(ref, row), layout),
            overrides=MOSAIC_GPU,
            fill=lambda value: mosaic_gpu.layout_cast(plain.fill(value), layout),
        )
        _body(dynamics, access, *refs)

    return mosaic_gpu.kernel(kernel, out_type=results, grid=grid, grid_names=("block",))


def _tpu(dynamics: Dynamics, grid: tuple[int], rows: list, results: list, interpret: bool) -> Any:
    from jax.experimental.pallas import tpu

    def store(ref: Any, row: int, value: Array) -> None:
        ref[row] = value

    def blocked(array: Any) -> pl.BlockSpec:
        return pl.BlockSpec((array.shape[0], *BLOCKS["tpu"]), lambda instance: (0, instance, 0))

    access = Access(lambda ref, row: ref[row], store, PORTABLE, functools.partial(jnp.full, BLOCKS["tpu"]))
    return pl.pallas_call(
        functools.partial(_body, dynamics, access),
        out_shape=results,
        grid=grid,
        in_specs=[pl.BlockSpec(memory_space=tpu.SMEM)] * 2 + list(map(blocked, rows)),
        out_specs=list(map(blocked, results)),
        interpret=interpret,
    )
