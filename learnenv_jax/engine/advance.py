"""`advance`: takes lanes through time as one JAX operation, which has derivatives.

In a few directions, tangents are carried along with the values and give the whole Jacobian, which JAX can transpose.
In more, the derivative is a second operation, the Jacobian-vector product (jvp). It is linear, and its transpose,
which reverse mode uses, is a third: the vector-Jacobian product (vjp).

The batched operands of the three are:

    advance   (lanes,)
    jvp       (lanes, the states that `advance` gave, tangents)
    vjp       (lanes, the states that `advance` gave, cotangents)
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.interpreters import ad

from ..compiler.derivatives import adjoint_loop, of_chosen, tangent_loop
from ..compiler.packing import Packing
from ..errors import InputError
from ..support.ops import scale
from ..support.tracing import working_in
from .lanes import Lanes, Shared, broadcast_lanes, lane_count, launch_of
from .operation import BackendFor, Operation, RowType, StaticArgs
from .reverse import vjp_by_adjoint

# A direction costs about as much as two plain runs, and the adjoint about as much as seven.
FEW_DIRECTIONS = 4

Advance = Callable[[StaticArgs, Lanes, Shared], list[Array]]


def advance(static: StaticArgs, lanes: Lanes, shared: Shared) -> list[Array]:
    """Take every lane through the windows.

    Returns:
        The `states`, `sums` and `finite_steps` of an `Outcome`, each as [lane][window]...
    """
    return _advance(static, (lanes,), shared)


def _advance_row_types(static: StaticArgs, batched: tuple, shared: Shared) -> list[RowType]:
    loop = static.loop
    num_windows = shared.windows.shape[0]
    return [
        ((num_windows, loop.state_size), loop.dtype),
        ((num_windows, loop.term_count), loop.dtype),
        ((num_windows,), np.dtype("int32")),
    ]


def _compute_advance(static: StaticArgs, backend_for: BackendFor, batched: tuple, shared: Shared) -> list[Array]:
    (lanes,) = batched
    backend = backend_for(static.loop)
    loop = backend.form_of(static.loop)
    outcome = backend.run(loop, launch_of(loop, lanes, shared, static.threads))
    return [outcome.states, outcome.sums, outcome.finite_steps]


_advance = Operation("advance", _advance_row_types, _compute_advance)


def _differentiated(static: StaticArgs, lanes: Lanes) -> list[Any]:
    """The operands with respect to which the derivative is taken."""
    return list(itertools.compress([*lanes.parameters, lanes.state], static.wrt))


def _directions(static: StaticArgs, lanes: Lanes) -> Packing:
    """One lane's differentiated operands as a vector, each element of which is a direction."""
    rows = [jax.ShapeDtypeStruct(operand.shape[1:], operand.dtype) for operand in _differentiated(static, lanes)]
    return Packing(rows, static.loop.dtype)


def _with_tangents(
    static: StaticArgs, lanes: Lanes, tangents: list[Array], shared: Shared, run: Advance = advance
) -> tuple[list[Array], list[Array]]:
    """The results of `advance` and the tangents of its states and sums, given one for each differentiated operand."""
    loop = static.loop
    parameter_tangents = tangents[:-1] if static.wrt_state else tangents
    dual_state = None
    if lanes.state is not None:
        state_tangent = tangents[-1] if static.wrt_state else jnp.zeros_like(lanes.state)
        dual_state = loop.layout.join_tangent(*jnp.broadcast_arrays(lanes.state, state_tangent))

    dual_lanes = lanes._replace(parameters=[*lanes.parameters, *parameter_tangents], state=dual_state)
    dual_static = StaticArgs(tangent_loop(loop, static.wrt_parameters), static.engine, static.threads)
    dual_states, dual_sums, finite_steps = run(dual_static, dual_lanes, shared)

    states, state_tangents = loop.layout.split_tangent(dual_states)
    sums, sum_tangents = loop.split_tangent_sums(dual_sums)
    return [states, sums, finite_steps], [state_tangents, sum_tangents]


def _with_jacobians(static: StaticArgs, lanes: Lanes, shared: Shared) -> tuple[list[Array], list[Array]]:
    """The results of `advance`, and the Jacobians of its states and sums as [direction][lane][window][row]."""
    directions = _directions(static, lanes)
    unit_vectors = np.eye(directions.size, dtype=static.loop.dtype)
    basis = directions.unpack(unit_vectors[:, None])  # A single row serves all lanes.
    results, jacobians = jax.vmap(lambda tangents: _with_tangents(static, lanes, tangents, shared))(basis)
    # Every direction has computed the same results.
    return [result[0] for result in results], jacobians


@_advance.define_jvp
def _differentiate_advance(static: StaticArgs, operands: Any, operand_tangents: Any) -> tuple[list, list]:
    (lanes,), shared = operands
    (lane_tangents,), shared_tangents = operand_tangents
    if jax.tree.leaves(shared_tangents):
        raise InputError("a recorded series has no derivative here: differentiate the circuit's parameters only.")

    tangents_or_none = [*lane_tangents.parameters, lane_tangents.state]
    tangents = [tangent for tangent in tangents_or_none if tangent is not None]
    static = static._replace(wrt=tuple(tangent is not None for tangent in tangents_or_none))
    static.loop.warn(static.wrt_parameters, 1)

    if not 0 < _directions(static, lanes).size <= FEW_DIRECTIONS:
        results = advance(static._replace(wrt=()), lanes, shared)
        if not tangents:
            return results, []
        states = results[0]
        return results, _jvp(static, (lanes, states, tangents), shared)

    results, jacobians = _with_jacobians(static, lanes, shared)
    num_lanes = len(results[0])
    flat_tangents = [broadcast_lanes(tangent, num_lanes).reshape(num_lanes, -1) for tangent in tangents]
    weights = jnp.concatenate(flat_tangents, axis=1).T[..., None, None]  # [direction][lane][1][1]
    # `scale` keeps a diverged lane's NaN out of any derivative that gives the lane no weight.
    return results, [scale(weights, jacobian).sum(axis=0) for jacobian in jacobians]


def _jvp_by_tangent_loop(static: StaticArgs, batched: tuple, shared: Shared, run: Advance = advance) -> list[Array]:
    lanes, _, tangents = batched  # Only the transpose needs the states.
    _, result_tangents = _with_tangents(static, lanes, tangents, shared, run)
    return [broadcast_lanes(tangent, lane_count(batched)) for tangent in result_tangents]


def _jvp_row_types(static: StaticArgs, batched: tuple, shared: Shared) -> list[RowType]:
    states, sums, _ = _advance_row_types(static, batched, shared)
    return [states, sums]


def _compute_jvp(static: StaticArgs, backend_for: BackendFor, batched: tuple, shared: Shared) -> list[Array]:
    def run_on_backend(dual_static: StaticArgs, dual_lanes: Lanes, shared: Shared) -> list[Array]:
        return _compute_advance(dual_static, backend_for, (dual_lanes,), shared)

    return _jvp_by_tangent_loop(static, batched, shared, run_on_backend)


def _vjp_by_jacobians(static: StaticArgs, batched: tuple, shared: Shared) -> list[Array]:
    """This costs far more than the adjoint, but it can be differentiated again."""
    lanes, _, cotangents = batched
    _, jacobians = _with_jacobians(static, lanes, shared)
    pairs = zip(cotangents, jacobians, strict=True)
    by_direction = sum(scale(cotangent, jacobian).sum(axis=(2, 3)) for cotangent, jacobian in pairs)
    by_lane = broadcast_lanes(jnp.transpose(by_direction), lane_count(batched))
    return _directions(static, lanes).unpack(by_lane)


def _vjp_row_types(static: StaticArgs, batched: tuple, shared: Shared) -> list[RowType]:
    lanes, _, _ = batched
    return [(operand.shape[1:], operand.dtype) for operand in _differentiated(static, lanes)]


def _compute_vjp(static: StaticArgs, backend_for: BackendFor, batched: tuple, shared: Shared) -> list[Array]:
    lanes, states, cotangents = batched
    # The adjoint's back end runs the forward loop too, since each saves states in a layout of its own.
    backend = backend_for(adjoint_loop(static.loop, static.wrt_parameters).loop)
    parameter_cotangents, state_cotangent = vjp_by_adjoint(
        static.loop, backend, lanes, states, cotangents, shared, static.wrt_parameters, static.threads
    )
    if static.wrt_state:
        return [*parameter_cotangents, state_cotangent]
    return parameter_cotangents


_jvp = Operation("advance_jvp", _jvp_row_types, _compute_jvp)
_vjp = Operation("advance_vjp", _vjp_row_types, _compute_vjp)


def _transpose_jvp(cotangents: list, *operands: Any, static: StaticArgs, structure: Any) -> list[Any]:
    """A cotangent for each operand of the jvp, or None for those in which it is not being transposed."""
    (lanes, states, tangents), shared = structure.unflatten(operands)
    transposed: list[Array | None] = []
    with working_in(static.loop.dtype):
        result_cotangents = tuple(ad.instantiate_zeros(cotangent) for cotangent in cotangents)
        operand_cotangents = _vjp(static, (lanes, states, result_cotangents), shared)
        for tangent, cotangent in zip(tangents, operand_cotangents, strict=True):
            if not ad.is_undefined_primal(tangent):
                transposed.append(None)
            elif tangent.aval.shape[0] == 1:  # A row that served all lanes collects from them all.
                transposed.append(cotangent.sum(axis=0, keepdims=True))
            else:
                transposed.append(cotangent)
    before_tangents = [None for _ in jax.tree.leaves((lanes, states))]
    after_tangents = [None for _ in jax.tree.leaves(shared)]
    return [*before_tangents, *transposed, *after_tangents]


def _differentiate_through(
    operation: Operation, equivalent: Callable[..., list], static: StaticArgs, operands: Any, operand_tangents: Any
) -> tuple[list, list]:
    """The derivative of an operation, taken of an `equivalent` function that is written in terms of `advance`."""
    batched, shared = operands
    batched_tangents, _ = operand_tangents
    structure: Any = jax.tree.structure(batched)
    has_tangent = [tangent is not None for tangent in structure.flatten_up_to(batched_tangents)]

    def of_leaves(leaves: list[Array]) -> list[Array]:
        return equivalent(static, structure.unflatten(leaves), shared)

    function, primals = of_chosen(of_leaves, jax.tree.leaves(batched), has_tangent)
    results = operation(static, batched, shared)
    _, result_tangents = jax.jvp(function, (primals,), (jax.tree.leaves(batched_tangents),))
    return results, result_tangents


ad.primitive_transposes[_jvp.primitive] = _transpose_jvp
_jvp.define_jvp(functools.partial(_differentiate_through, _jvp, _jvp_by_tangent_loop))
_vjp.define_jvp(functools.partial(_differentiate_through, _vjp, _vjp_by_jacobians))
