"""`advance`: lanes through time as one JAX operation, with its derivatives.

In a few directions, tangents ride along with the values and give the whole Jacobian, which JAX can transpose.
In more, the derivative is the linear operation `push`, whose transpose is `pull`.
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
from ..ops import scale
from ..tracing import working_in
from .lanes import Lanes, Shared, lane_count, launch_of, widened
from .operation import Operation, StaticArgs
from .reverse import pull_back

# A direction costs about two values, and the adjoint about seven.
FEW_DIRECTIONS = 4


def _outcome_rows(task: StaticArgs, lanewise: tuple, course: Shared) -> list[tuple]:
    loop, windows = task.loop, course.windows.shape[0]
    rows = [((windows, size), loop.dtype) for size in (loop.state_size, loop.term_count)]
    return [*rows, ((windows,), np.dtype("int32"))]


def _run(task: StaticArgs, backend_for: Any, lanewise: tuple[Lanes], course: Shared) -> tuple:
    return backend_for(task.loop).run(task.loop, launch_of(task.loop, *lanewise, course, task.threads))[:3]


_advance = Operation("advance", _outcome_rows, _run)


def advance(task: StaticArgs, lanes: Lanes, course: Shared) -> list[Array]:
    """The `states`, `sums` and `lived` of an `Outcome`."""
    return _advance(task, (lanes,), course)


def _moving(task: StaticArgs, lanes: Lanes) -> list[Any]:
    return list(itertools.compress([*lanes.parameters, lanes.state], task.wrt))


def _along(
    task: StaticArgs, lanes: Lanes, tangents: list[Array], course: Shared, run: Any = advance
) -> tuple[list, list]:
    """The results, and their slopes along one tangent for each wrt operand."""
    loop, state, shifted = task.loop, lanes.state, task.wrt[-1]
    if state is not None:
        shift = tangents[-1] if shifted else jnp.zeros_like(state)
        state = loop.layout.join_tangent(*jnp.broadcast_arrays(state, shift))
    both = lanes._replace(parameters=[*lanes.parameters, *(tangents[:-1] if shifted else tangents)], state=state)
    dual = StaticArgs(tangent_loop(loop, task.wrt[:-1]), task.engine, task.threads)
    dual_states, dual_sums, lived = run(dual, both, course)
    states, state_tangents = loop.layout.split_tangent(dual_states)
    sums, sum_tangents = loop.split_tangent_sums(dual_sums)
    return [states, sums, lived], [state_tangents, sum_tangents]


def _directions(task: StaticArgs, lanes: Lanes) -> Packing:
    return Packing([jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in _moving(task, lanes)], task.loop.dtype)


def _with_jacobian(task: StaticArgs, lanes: Lanes, course: Shared) -> tuple[list, list]:
    """The results, and their slopes as [direction][lane][window][row]."""
    directions = _directions(task, lanes)
    basis = directions.unpack(np.eye(directions.size, dtype=task.loop.dtype)[:, None])
    results, slopes = jax.vmap(lambda tangents: _along(task, lanes, tangents, course))(basis)
    return [result[0] for result in results], slopes


@_advance.define_jvp
def _advance_jvp(task: StaticArgs, operands: Any, moved: Any) -> tuple[list, list]:
    ((lanes,), course), ((shifts,), course_shift) = operands, moved
    if jax.tree.leaves(course_shift):
        raise InputError("a recorded series has no derivative here: differentiate the circuit's parameters only.")
    given = [*shifts.parameters, shifts.state]
    task, tangents = task._replace(wrt=tuple(t is not None for t in given)), jax.tree.leaves(given)
    task.loop.warn(task.wrt[:-1], 1)
    if not 0 < _directions(task, lanes).size <= FEW_DIRECTIONS:
        results = advance(task._replace(wrt=()), lanes, course)
        return results, _push(task, (lanes, results[0], tangents), course) if tangents else []
    results, jacobian = _with_jacobian(task, lanes, course)
    weights = jnp.concatenate([widened(t, len(results[0])).reshape(len(results[0]), -1) for t in tangents], axis=1)
    # `scale` keeps a diverged lane's NaN out of any derivative that gives the lane no weight.
    return results, [scale(weights.T[..., None, None], slopes).sum(axis=0) for slopes in jacobian]


def _push_forward(task: StaticArgs, lanewise: tuple, course: Shared, run: Any = advance) -> list[Array]:
    lanes, _, tangents = lanewise  # The states in between serve the transpose only.
    return [widened(slopes, lane_count(lanewise)) for slopes in _along(task, lanes, tangents, course, run)[1]]


def _run_push(task: StaticArgs, backend_for: Any, lanewise: tuple, course: Shared) -> list[Array]:
    return _push_forward(task, lanewise, course, lambda dual, lanes, course: _run(dual, backend_for, (lanes,), course))


def _run_pull(task: StaticArgs, backend_for: Any, lanewise: tuple, course: Shared) -> list[Array]:
    wrt = task.wrt[:-1]
    run = backend_for(adjoint_loop(task.loop, wrt).loop).run
    lanes, states, cotangents = lanewise
    for_parameters, for_state = pull_back(task.loop, run, lanes, states, cotangents, course, wrt, task.threads)
    return for_parameters + [for_state] * task.wrt[-1]


def _pull_forward(task: StaticArgs, lanewise: tuple, course: Shared) -> list[Array]:
    """`pull` from the whole Jacobian: dear, but it can be differentiated again."""
    lanes, _, cotangents = lanewise
    pairs = zip(cotangents, _with_jacobian(task, lanes, course)[1], strict=True)
    flat = sum(scale(cotangent, slopes).sum(axis=(2, 3)) for cotangent, slopes in pairs)
    return _directions(task, lanes).unpack(widened(jnp.transpose(flat), lane_count(lanewise)))


def _moving_rows(task: StaticArgs, lanewise: tuple, course: Shared) -> list[tuple]:
    return [(x.shape[1:], x.dtype) for x in _moving(task, lanewise[0])]


_push = Operation("push", lambda *args: _outcome_rows(*args)[:2], _run_push)
_pull = Operation("pull", _moving_rows, _run_pull)


def _transpose_push(cotangents: list, *operands: Any, task: StaticArgs, structure: Any) -> list[Any]:
    (lanes, states, tangents), course = structure.unflatten(operands)
    with working_in(task.loop.dtype):
        pulled = _pull(task, (lanes, states, tuple(map(ad.instantiate_zeros, cotangents))), course)
        found = [
            (part.sum(axis=0, keepdims=True) if t.aval.shape[0] == 1 else part) if ad.is_undefined_primal(t) else None
            for t, part in zip(tangents, pulled, strict=True)
        ]
    return [None] * len(jax.tree.leaves((lanes, states))) + found + [None] * len(jax.tree.leaves(course))


def _jvp_by_forward_mode(
    operation: Operation, forward: Callable[..., list], task: StaticArgs, operands: Any, moved: Any
) -> Any:
    lanewise, course = operands
    leaves = jax.tree.leaves(lanewise)
    structure: Any = jax.tree.structure(lanewise)
    tangents = structure.flatten_up_to(moved[0])
    chosen = [tangent is not None for tangent in tangents]
    function, point = of_chosen(lambda flat: forward(task, structure.unflatten(flat), course), leaves, chosen)
    return operation(task, *operands), jax.jvp(function, (point,), (jax.tree.leaves(tangents),))[1]


ad.primitive_transposes[_push.primitive] = _transpose_push
_push.define_jvp(functools.partial(_jvp_by_forward_mode, _push, _push_forward))
_pull.define_jvp(functools.partial(_jvp_by_forward_mode, _pull, _pull_forward))
