"""Reverse mode: the adjoint loop runs back along a trail of states, which is laid again piece by piece.

A window is cut into pieces whose first states are kept, and those into smaller ones, until one fits a trail.
Each level costs one more pass forward. Their number is fixed, so memory does not depend on the steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backends import noise
from ..backends.interface import Launch, Outcome
from ..compiler.derivatives import adjoint_loop, of_chosen
from ..compiler.loop import TERM_COUNTS, Loop
from ..ops import scale
from .lanes import Lanes, Shared, constants_of, lane_count, launch_of, map_rows, widened

# Waking the other cores for each trail must cost little beside its steps.
TRAIL_BYTES, TRAIL_STEPS = 2**23, (128, 4096)
KEPT_BYTES, KEPT_STATES = 2**26, (16, 2**14)


def pull_back(
    loop: Loop,
    run: Callable[[Loop, Launch], Outcome],
    lanes: Lanes,
    states: Array,
    cotangents: tuple[Array, Array],
    course: Shared,
    wrt: tuple[bool, ...],
    threads: int,
) -> tuple[list[Array], Array]:
    """From the cotangents of `states` and of the sums, each lane's for the wrt parameters and the first state."""
    count, adjoint = lane_count((lanes, states, cotangents)), adjoint_loop(loop, wrt)
    whole = launch_of(loop, lanes, course, threads, count)
    first_states = jnp.concatenate([whole.state[:, None], widened(states, count)[:, :-1]], axis=1)
    elapsed, epochs = jnp.cumsum(course.windows[:, 0]) - course.windows[:, 0], whole.constants.shape[1]
    for_states = loop.layout.only_values(cotangents[0])
    for_sums = cotangents[1].at[..., :TERM_COUNTS].set(0) * course.windows[:, 2:]

    def window(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        index = len(course.windows) - 1 - index
        length, epoch, _ = course.windows[index]
        cotangent, weights = carry[0] + for_states[:, index], for_sums[:, index]
        own = [leaf[:, epoch if leaf.shape[1] > 1 else 0, None] for leaf in lanes.parameters]
        constants = widened(constants_of(adjoint.loop, [*own, weights[:, None]]), count)
        forward = whole._replace(constants=whole.constants[:, epoch, None])
        retrace = _retracer(loop, adjoint.loop, run, forward, constants)
        # Where nothing is asked of a lane, its answer is zero even if it has diverged.
        asked = jnp.any(cotangent != 0, axis=1, keepdims=True) | jnp.any(weights != 0, axis=1, keepdims=True)
        found = retrace(first_states[:, index], elapsed[index], jnp.where(asked.any(), length, 0), cotangent)
        cotangent, sums = (jnp.where(asked, part, 0) for part in found)
        return cotangent, carry[1].at[:, epoch].add(sums[:, TERM_COUNTS:])

    zeros = jnp.zeros_like(whole.state), jnp.zeros((count, epochs, adjoint.loop.term_count - TERM_COUNTS), loop.dtype)
    for_start, for_invariants = lax.fori_loop(0, len(course.windows), window, zeros)
    for_start = loop.layout.only_values(for_start)

    def before_the_loop(parameters: list[Array]) -> Array:
        invariants = jnp.broadcast_to(map_rows(adjoint.invariants, parameters), for_invariants.shape[1:]).ravel()
        return (
            jnp.append(invariants, loop.start([leaf[0] for leaf in parameters])) if lanes.state is None else invariants
        )

    flat = for_invariants.reshape(count, -1)
    flat = jnp.append(flat, for_start, axis=1) if lanes.state is None else flat
    chain = lambda own, pulled: _chain(*of_chosen(before_the_loop, own, wrt), pulled)  # noqa: E731
    return map_rows(chain, lanes.parameters, flat), for_start


def _chain(function: Callable[[list[Array]], Array], point: list[Array], cotangent: Array) -> list[Array]:
    try:
        slopes = jax.vjp(function, point)[1](cotangent)[0]
    except ValueError:  # A while loop has no reverse mode.
        columns = [jnp.moveaxis(part, 0, -1) for part in jax.jacfwd(function)(point)]
        slopes = [scale(cotangent, part).sum(axis=-1) for part in columns]
    return [jnp.where(jnp.any(cotangent != 0), slope, 0) for slope in slopes]


def _retracer(loop: Loop, adjoint: Loop, run: Any, forward: Launch, constants: Array) -> Callable[..., Any]:
    """`retrace(state, steps before it, length, cotangent at the end) -> (cotangent at the start, adjoint's sums)`"""
    count = len(forward.state)
    row_bytes = max(count, 16) * loop.dtype.itemsize
    trail_steps = int(np.clip(TRAIL_BYTES // (row_bytes * loop.trail_size), *TRAIL_STEPS))
    kept = int(np.clip(KEPT_BYTES // (row_bytes * loop.state_size), *KEPT_STATES))

    def launch(state: Array, start: Array, windows: Any, used: Any = 1, **more: Any) -> Launch:
        clock = jnp.stack(noise.later(forward.clock[:, 0], forward.clock[:, 1], start), axis=1)
        used = jnp.array([count, used], jnp.int32)
        return forward._replace(state=state, clock=clock, windows=jnp.array(windows, jnp.int32), used=used, **more)

    def along_a_trail(state: Array, start: Array, length: Array, cotangent: Array) -> tuple[Array, Array]:
        trail = run(loop, launch(state, start, [[length, 0, 0]], trail_steps=trail_steps)).trail
        back = run(adjoint, launch(cotangent, start, [[length, 0, 1]], constants=constants, trail=trail, tape=None))
        return back.states[:, 0], back.sums[:, 0]

    def in_pieces(inner: Callable[..., Any], piece: int) -> Callable[..., Any]:
        # The first window is empty, so that piece k starts where window k ends.
        most = min(kept, -(-(2**31) // piece))
        lengths = jnp.where(jnp.arange(most) > 0, piece, 0)

        def retrace(state: Array, start: Array, length: Array, cotangent: Array) -> tuple[Array, Array]:
            pieces = -(-length // piece)
            states = run(loop, launch(state, start, lengths[:, None] * jnp.array([1, 0, 0]), pieces)).states

            def one(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                index = pieces - 1 - turn
                done = index * piece
                earlier, sums = inner(states[:, index], start + done, jnp.minimum(piece, length - done), carry[0])
                return earlier, carry[1] + sums

            zeros = jnp.zeros((count, adjoint.term_count), loop.dtype)
            return lax.fori_loop(jnp.int32(0), pieces, one, (cotangent, zeros))

        return retrace

    retrace, reach = along_a_trail, trail_steps
    while reach < 2**31:
        retrace, reach = in_pieces(retrace, reach), reach * kept
    return retrace
