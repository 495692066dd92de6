"""The time loop in plain JAX. It defines what a `Loop` does, and runs on every device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..compiler.loop import Loop
from ..compiler.program import Program, evaluate
from ..support.integers import ceil_div
from . import noise
from .interface import Launch, Outcome

# Steps whose terms are summed plainly before they join the compensated totals.
CHUNK = 256
# So many windows mean a dense recording, where most of a long chunk's noise would be drawn in vain.
MANY_WINDOWS = 4096
SHORT_CHUNK = 16
# Fewer are faster when each pair is drawn by itself.
MANY_NORMALS = 16
# On an accelerator each trip of a loop launches kernels, so a trip takes several steps.
STEPS_PER_LAUNCH = 8
# Against a finite constant one comparison keeps NaN, where XLA's own max spends three instructions.
QUICK_EXTREMES = {
    "max_fixed": lambda x, limit: jnp.where(limit > x, limit, x),
    "min_fixed": lambda x, limit: jnp.where(limit < x, limit, x),
}


def run(loop: Loop, launch: Launch, *, on_cpu: bool) -> Outcome:
    if launch.saved_steps:
        return _save_states(loop, launch, _inputs(loop, launch, jnp.int32(0), launch.saved_steps))
    chunk = CHUNK if len(launch.windows) < MANY_WINDOWS else SHORT_CHUNK

    def take_chunk(constants: Array, state: Array, done: Array, count: Array) -> tuple[Array, Array]:
        return _take_steps(loop, constants, state, _inputs(loop, launch, done, chunk), count, on_cpu)

    return through_windows(loop, launch, chunk, take_chunk)


def _inputs(loop: Loop, launch: Launch, done: Array, count: int) -> list[Array]:
    """Each input as [step][lane], for the `count` steps that follow those `done`."""
    steps = done + jnp.arange(count, dtype=jnp.int32)
    if loop.feed.retraced:  # An adjoint reads the saved states, from the last step to the first.
        last_step = launch.windows[0, 0] - 1
        return list(launch.saved_states[last_step - steps].swapaxes(0, 1))
    low, high = noise.later(launch.clock[:, 0], launch.clock[:, 1], steps[:, None])
    demand = []
    if launch.recording is not None:
        demand = list(jnp.moveaxis(launch.recording.at(low + 1), -1, 0))
    draw = noise.normals_as_array if sum(loop.feed.streams) > MANY_NORMALS else noise.normals
    normals = draw(launch.key[:, 0], launch.key[:, 1], low, high, streams=loop.feed.streams)
    return demand + [normal.astype(loop.dtype) for normal in normals]


def through_windows(loop: Loop, launch: Launch, chunk: int, take_chunk: Callable[..., Any]) -> Outcome:
    """Run a launch in chunks of at most `chunk` steps.

    Args:
        take_chunk: `take_chunk(constants, state, steps done, steps to take)` gives the new state and the sums.
            Its arrays are [row][lane].
    """
    num_lanes = len(launch.state)
    constants_by_epoch = launch.constants.transpose(1, 2, 0)
    zero_sums = jnp.zeros((loop.term_count, num_lanes), loop.dtype)

    def through_window(window: Array, carry: tuple[Array, Array, list]) -> tuple[Array, Array, list]:
        state, elapsed, results = carry
        length, epoch, measured = launch.windows[window]
        constants = constants_by_epoch[epoch]

        def through_chunk(chunks_done: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            state, total, remainder = carry
            done = chunks_done * chunk
            state, sums = take_chunk(constants, state, elapsed + done, jnp.minimum(chunk, length - done))
            total, remainder = compensated_add(total, remainder, sums)
            return state, total, remainder

        num_chunks = ceil_div(length, chunk)
        state, total, remainder = lax.fori_loop(jnp.int32(0), num_chunks, through_chunk, (state, zero_sums, zero_sums))
        sums = jnp.where(measured, total + remainder, 0)
        # Added as integers, the two parts give a count that float32 could not hold.
        finite_steps = total[0].astype(jnp.int32) + remainder[0].astype(jnp.int32)
        results = [
            lax.dynamic_update_index_in_dim(result, row, window, 0)
            for result, row in zip(results, (state, sums, finite_steps), strict=True)
        ]
        return state, elapsed + length, results

    # Each result is [window]...[lane] until the end.
    state = launch.state.T
    num_windows = len(launch.windows)
    results = [
        jnp.zeros((num_windows, *state.shape), state.dtype),
        jnp.zeros((num_windows, *zero_sums.shape), loop.dtype),
        jnp.zeros((num_windows, num_lanes), jnp.int32),
    ]
    _, _, results = lax.fori_loop(jnp.int32(0), launch.used[1], through_window, (state, jnp.int32(0), results))
    return Outcome(*(jnp.moveaxis(result, -1, 0) for result in results))


def compensated_add(total: Array, remainder: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's summation: the sum is total + remainder, where the remainder is what rounding has dropped."""
    adjusted = term + remainder
    new_total = total + adjusted
    return new_total, adjusted - (new_total - total)


def as_one_kernel(function: Callable[..., Any], *args: Any) -> Any:
    """Ask XLA:CPU to compile a loop whole, not to dispatch each fusion on each step.

    The hint is undocumented, and affects speed only. XLA aborts if the function ignores an argument, which
    the barrier keeps it from doing with one that is a constant.
    """
    try:
        from jax.experimental.xla_metadata import set_xla_metadata
    except ImportError:
        return function(*args)
    results = jax.jit(function)(*lax.optimization_barrier(args))
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _take_steps(
    loop: Loop, constants: Array, state: Array, inputs: list[Array], count: Array, on_cpu: bool
) -> tuple[Array, Array]:
    """The state after `count` steps, and the sums of their terms, both as [row][lane]."""
    program = loop.program
    num_lanes = state.shape[1]

    def step_loop(constants: Any, state: Any, inputs: list[Any], count: Array) -> Any:
        def one_step(step: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, sums = carry
            step_inputs = jax.tree.map(lambda column: lax.dynamic_index_in_dim(column, step, keepdims=False), inputs)
            state, terms = _step(loop, constants, state, step_inputs)
            return state, jax.tree.map(jnp.add, sums, terms)

        def several_steps(trip: Array, carry: Any) -> Any:
            for offset in range(STEPS_PER_LAUNCH):
                carry = one_step(trip * STEPS_PER_LAUNCH + offset, carry)
            return carry

        zeros = jnp.zeros((loop.term_count, num_lanes), loop.dtype)
        carry = (state, zeros if program is None else list(zeros))
        if on_cpu:
            return lax.fori_loop(jnp.int32(0), count, one_step, carry)
        carry = lax.fori_loop(jnp.int32(0), count // STEPS_PER_LAUNCH, several_steps, carry)
        return lax.fori_loop(count - count % STEPS_PER_LAUNCH, count, one_step, carry)

    if program is None:
        return step_loop(constants, state, inputs, count)

    # A program works on separate scalars, each of which becomes one vector over the lanes.
    constant_rows = _only_those_read(program, "constant", list(constants), first_slot=0)
    input_rows = _only_those_read(program, "input", inputs, first_slot=loop.state_size)
    args = constant_rows, list(state), input_rows, count
    state_rows, sum_rows = as_one_kernel(step_loop, *args) if on_cpu else step_loop(*args)
    return jnp.stack(state_rows), jnp.stack(sum_rows)


def _only_those_read(program: Program, leaf_name: str, values: list[Array], first_slot: int) -> list[Any]:
    """`values`, with None for those that the step ignores."""
    slots_read = program.slots_read(leaf_name)
    return [value if slot in slots_read else None for slot, value in enumerate(values, first_slot)]


def _step(loop: Loop, constants: Any, state: Any, inputs: list[Array]) -> tuple[Any, Any]:
    """The next state and the terms, as [row][lane]: lists of rows if the loop has a program, and arrays if not."""
    row_shape = state[0].shape
    if loop.program is None:
        input_rows = [jnp.broadcast_to(value, row_shape) for value in inputs]
        stacked = jnp.array(input_rows, loop.dtype).reshape(-1, *row_shape)
        state, terms = jax.vmap(loop.step_as_written, in_axes=1, out_axes=1)(constants, state, stacked)
        return state, terms
    outputs = evaluate(loop.program, constants, [*state, *inputs], QUICK_EXTREMES)
    outputs = [jnp.broadcast_to(output, row_shape) for output in outputs]
    return outputs[: loop.state_size], outputs[loop.state_size :]


def _save_states(loop: Loop, launch: Launch, inputs: list[Array]) -> Outcome:
    """Run the one window, and save each step's state and inputs as [step][row][lane]."""
    num_lanes = len(launch.state)
    length, epoch, _ = launch.windows[0]
    constants = launch.constants[:, epoch].T

    def save_and_step(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        state, saved_states = carry
        step_inputs = [jnp.broadcast_to(column[step], num_lanes) for column in inputs]
        saved = jnp.concatenate([state[loop.layout.values], *(value[None] for value in step_inputs)])
        new_state, _ = _step(loop, constants, state, step_inputs)
        return jnp.asarray(new_state), lax.dynamic_update_index_in_dim(saved_states, saved, step, 0)

    empty = jnp.zeros((launch.saved_steps, loop.saved_size, num_lanes), loop.dtype)
    state, saved_states = lax.fori_loop(jnp.int32(0), length, save_and_step, (launch.state.T, empty))
    return Outcome(
        states=state.T[:, None],
        sums=jnp.zeros((num_lanes, 1, loop.term_count), loop.dtype),
        finite_steps=jnp.zeros((num_lanes, 1), jnp.int32),
        saved_states=saved_states,
    )
