"""Parts of a solver's step in which the compiler may take liberties that it takes with no hand-written step.

Each is a call with a name of its own, which outlasts differentiation. To the scan it is plain JAX.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax

from .program import Body, Op, Program

T = TypeVar("T")
ALGEBRAIC, IN_LOCKSTEP = "learnenv_algebraic", "learnenv_in_lockstep"


def algebraically(function: Callable[[], T]) -> T:
    """`function()`, in which 0·x is 0 and x/c is x·(1/c). So a sparse Jacobian costs only its entries."""
    return _called_as(ALGEBRAIC, function)


def repeat_while(goes_on: Callable[[T], Any], trip: Callable[[T], T], first: T) -> T:
    """`lax.while_loop` for lanes in lockstep. A lane that has ended takes further trips, which must not matter."""
    return _called_as(IN_LOCKSTEP, lambda: lax.while_loop(goes_on, trip, first))


def _called_as(name: str, function: Callable[[], T]) -> T:
    def region() -> T:
        return function()

    region.__name__ = region.__qualname__ = name
    return jax.jit(region)()


def cut_out_body(ops: Sequence[Op], carried: list[int], outputs: list[int]) -> tuple[Body, list[int]]:
    """What depends on the carried values, and the positions of all else that it reads, which stays outside."""
    inside = set(carried)
    for position in range(min(carried), len(ops)):
        if not inside.isdisjoint(ops[position].args):
            inside.add(position)
    outside = set(range(len(ops))) - inside
    needed = sorted(Program(tuple(ops), ()).needed_for(outputs, given=outside))
    fixed = [position for position in needed if position in outside and ops[position].name != "literal"]

    body = list(ops)
    for slot, position in enumerate(carried + fixed):
        body[position] = Op("input", (), np.dtype(ops[position].dtype), slot)
    return Body(Program(tuple(body), ()).keeping(outputs)), fixed
