"""Reverse mode: the adjoint loop runs backwards over the saved states of the forward loop.

Saving every step of a long run would take too much memory, so the states are computed again piece by piece.
A window is cut into pieces whose first states are kept, and those into smaller ones, until a piece is so short that
all of its steps can be saved. Each level costs one more pass forward. The number of levels is fixed, so the memory
does not depend on the number of steps.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..backends import noise
from ..backends.interface import Backend, Launch, RunLoop
from ..compiler.derivatives import Adjoint, adjoint_loop, of_chosen
from ..compiler.loop import TERM_COUNTS, Loop
from ..support.integers import ceil_div
from ..support.ops import scale
from .lanes import Lanes, Shared, broadcast_lanes, constants_of, lane_count, launch_of, map_rows, matrices_of

# The memory for the saved states of a shortest piece, and the range of its length. The lower limit makes waking the
# other cores cost little beside the steps.
SAVED_BYTES = 2**23
SAVED_STEPS = (128, 4096)
# Those of one vector should also stay in a core's second cache until the adjoint reads them.
SAVED_BYTES_A_VECTOR = 2**20
# The memory for the first states of the pieces at one level, and the range of their number.
PIECES_BYTES = 2**26
PIECES = (16, 2**14)
# No launch has as many steps as this.
MAX_STEPS = 2**31
# A CPU kernel saves whole vectors, however few lanes there are.
WIDEST_VECTOR = 16

# (first state, steps before it, length, cotangent at the end) -> (cotangent at the start, the adjoint's sums)
Retrace = Callable[[Array, Array, Array, Array], tuple[Array, Array]]


def vjp_by_adjoint(
    loop: Loop,
    backend: Backend,
    lanes: Lanes,
    states: Array,
    cotangents: tuple[Array, Array],
    shared: Shared,
    wrt: tuple[bool, ...],
    threads: int,
) -> tuple[list[Array], Array]:
    """The vector-Jacobian product of `advance`.

    Args:
        states: [lane][window][row], as `advance` gave them.
        cotangents: those of the states and of the sums.
        wrt: for each parameter, whether its cotangent is wanted.

    Returns:
        The cotangents of those parameters, and that of the first state, each with one row a lane.
    """
    adjoint = adjoint_loop(loop, wrt)
    num_lanes = lane_count((lanes, states, cotangents))
    num_windows = len(shared.windows)
    forward_loop, backward_loop = backend.form_of(loop), backend.form_of(adjoint.loop)
    launch = launch_of(forward_loop, lanes, shared, threads, num_lanes)
    num_epochs = max(leaf.shape[1] for leaf in lanes.parameters)

    first_states = jnp.concatenate([launch.state[:, None], broadcast_lanes(states, num_lanes)[:, :-1]], axis=1)
    lengths = shared.windows[:, 0]
    steps_before = jnp.cumsum(lengths) - lengths

    state_cotangents, sum_cotangents = cotangents
    state_cotangents = loop.layout.only_values(state_cotangents)
    # Counts have no derivative, and nor have the sums of a window that is not measured.
    is_measured = shared.windows[:, 2:]
    sum_cotangents = sum_cotangents.at[..., :TERM_COUNTS].set(0) * is_measured

    def back_through_window(windows_done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cotangent, invariant_cotangents = carry
        window = num_windows - 1 - windows_done
        length, epoch, _ = shared.windows[window]
        cotangent = cotangent + state_cotangents[:, window]
        sum_cotangent = sum_cotangents[:, window]

        forward = launch._replace(
            constants=_in_epoch(launch.constants, epoch),
            matrices=[_in_epoch(matrix, epoch) for matrix in launch.matrices],
        )
        adjoint_parameters = [*(_in_epoch(leaf, epoch) for leaf in lanes.parameters), sum_cotangent[:, None]]
        backward = launch._replace(
            constants=broadcast_lanes(constants_of(backward_loop, adjoint_parameters), num_lanes),
            matrices=matrices_of(backward_loop, adjoint_parameters),
            recording=None,
        )
        retrace = _retracer(forward_loop, backward_loop, backend.run, forward, backward)

        # Where nothing is asked of a lane, its answer is zero even if it has diverged.
        is_asked = jnp.any(cotangent != 0, axis=1, keepdims=True) | jnp.any(sum_cotangent != 0, axis=1, keepdims=True)
        steps = jnp.where(is_asked.any(), length, 0)
        cotangent, sums = retrace(first_states[:, window], steps_before[window], steps, cotangent)
        cotangent = jnp.where(is_asked, cotangent, 0)
        sums = jnp.where(is_asked, sums, 0)
        return cotangent, invariant_cotangents.at[:, epoch].add(sums[:, TERM_COUNTS:])

    num_invariants = adjoint.loop.term_count - TERM_COUNTS
    zeros = jnp.zeros_like(launch.state), jnp.zeros((num_lanes, num_epochs, num_invariants), loop.dtype)
    start_cotangent, invariant_cotangents = lax.fori_loop(0, num_windows, back_through_window, zeros)
    start_cotangent = loop.layout.only_values(start_cotangent)
    return _parameter_cotangents(loop, adjoint, lanes, wrt, invariant_cotangents, start_cotangent), start_cotangent


def _in_epoch(array: Array, epoch: Array) -> Array:
    """The array with only this epoch left on its second axis."""
    has_epochs = array.shape[1] > 1
    return array[:, epoch if has_epochs else 0, None]


def _parameter_cotangents(
    loop: Loop,
    adjoint: Adjoint,
    lanes: Lanes,
    wrt: tuple[bool, ...],
    invariant_cotangents: Array,
    start_cotangent: Array,
) -> list[Array]:
    """The chain rule through what is computed before the first step: the invariants, and perhaps the start."""
    num_lanes, num_epochs, num_invariants = invariant_cotangents.shape
    start_is_computed = lanes.state is None

    def before_the_loop(parameters: list[Array]) -> Array:
        invariants = map_rows(adjoint.invariants, parameters)
        invariants = jnp.broadcast_to(invariants, (num_epochs, num_invariants)).ravel()
        if not start_is_computed:
            return invariants
        first_epoch = [leaf[0] for leaf in parameters]
        return jnp.append(invariants, loop.start(first_epoch))

    def for_one_lane(parameters: list[Array], cotangent: Array) -> list[Array]:
        function, primals = of_chosen(before_the_loop, parameters, wrt)
        return _vjp_of(function, primals, cotangent)

    cotangents = invariant_cotangents.reshape(num_lanes, -1)
    if start_is_computed:
        cotangents = jnp.append(cotangents, start_cotangent, axis=1)
    return map_rows(for_one_lane, lanes.parameters, cotangents)


def _vjp_of(function: Callable[[list[Array]], Array], primals: list[Array], cotangent: Array) -> list[Array]:
    """As `jax.vjp`, but a cotangent of zeros gives zeros even where the derivative is NaN."""
    try:
        _, vjp = jax.vjp(function, primals)
        (products,) = vjp(cotangent)
    except ValueError:  # A while loop has no reverse mode.
        jacobians = [jnp.moveaxis(jacobian, 0, -1) for jacobian in jax.jacfwd(function)(primals)]
        products = [scale(cotangent, jacobian).sum(axis=-1) for jacobian in jacobians]
    return [jnp.where(jnp.any(cotangent != 0), product, 0) for product in products]


def _retracer(loop: Loop, adjoint: Loop, run: RunLoop, forward: Launch, backward: Launch) -> Retrace:
    """The function that takes a cotangent back through any number of steps of one epoch."""
    num_lanes = len(forward.state)
    row_bytes = max(num_lanes, WIDEST_VECTOR) * loop.dtype.itemsize
    saved_bytes = min(SAVED_BYTES, SAVED_BYTES_A_VECTOR * ceil_div(num_lanes, WIDEST_VECTOR))
    saved_steps = int(np.clip(saved_bytes // (row_bytes * loop.saved_size), *SAVED_STEPS))
    pieces_a_level = int(np.clip(PIECES_BYTES // (row_bytes * loop.state_size), *PIECES))

    def resumed(launch: Launch, state: Array, start: Array, windows: Any, windows_used: Any = 1) -> Launch:
        low, high = noise.later(launch.clock[:, 0], launch.clock[:, 1], start)
        return launch._replace(
            state=state,
            clock=jnp.stack([low, high], axis=1),
            used=jnp.array([num_lanes, windows_used], jnp.int32),
            windows=jnp.array(windows, jnp.int32),
        )

    def retrace_saved(state: Array, start: Array, length: Array, cotangent: Array) -> tuple[Array, Array]:
        """For a piece whose steps can all be saved."""
        saving = resumed(forward, state, start, [[length, 0, 0]])._replace(saved_steps=saved_steps)
        saved_states = run(loop, saving).saved_states
        retracing = resumed(backward, cotangent, start, [[length, 0, 1]])._replace(saved_states=saved_states)
        outcome = run(adjoint, retracing)
        return outcome.states[:, 0], outcome.sums[:, 0]

    def in_pieces(retrace_piece: Retrace, piece_length: int) -> Retrace:
        """One more level, which reaches `pieces_a_level` times as far."""
        max_pieces = min(pieces_a_level, ceil_div(MAX_STEPS, piece_length))
        # The first window is empty, so that piece k starts where window k ends.
        lengths = jnp.where(jnp.arange(max_pieces) > 0, piece_length, 0)

        def retrace(state: Array, start: Array, length: Array, cotangent: Array) -> tuple[Array, Array]:
            num_pieces = ceil_div(length, piece_length)
            windows = lengths[:, None] * jnp.array([1, 0, 0])  # Each is [length, epoch 0, not measured].
            first_states = run(loop, resumed(forward, state, start, windows, num_pieces)).states

            def back_through_piece(pieces_done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
                cotangent, totals = carry
                piece = num_pieces - 1 - pieces_done
                offset = piece * piece_length
                steps = jnp.minimum(piece_length, length - offset)
                cotangent, sums = retrace_piece(first_states[:, piece], start + offset, steps, cotangent)
                return cotangent, totals + sums

            zeros = jnp.zeros((num_lanes, adjoint.term_count), loop.dtype)
            return lax.fori_loop(jnp.int32(0), num_pieces, back_through_piece, (cotangent, zeros))

        return retrace

    retrace: Retrace = retrace_saved
    reach = saved_steps
    while reach < MAX_STEPS:
        retrace = in_pieces(retrace, reach)
        reach *= pieces_a_level
    return retrace
