"""Cuts a step into passes, each of which all the vectors of a tile take before the next.

A step is a long chain of operations that wait for one another, and those that wait fill the processor's queues.
A pass is a short chain, so the work of several vectors fits in the queues at once.
"""

import bisect
from typing import NamedTuple

import numpy as np

from ..support.integers import ceil_div
from .optimize import fuse_multiply_add
from .program import LEAVES, Op, Program
from .slices import Slice

# Rough cycles from an operation's start to its result. Those that are not listed take 1.
LATENCIES = {
    **dict.fromkeys(LEAVES, 0),
    **{"add": 3, "sub": 3, "mul": 3, "fma": 4, "div": 11, "sqrt": 14, "rsqrt": 25},
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "pow", "tanh", "logistic", "sin", "cos", "erf"), 40),
}
MAX_CUTS = 6


class Spacing(NamedTuple):
    """The cycles of the longest chain that stay whole at its start and at its end, and those between that get a cut."""

    first: int
    last: int
    a_cut: int


def in_passes(whole: Slice, state_size: int, first_spare_row: int, spacing: Spacing) -> list[Slice]:
    """Slices that do the work of `whole` if they run in order. It stays in one piece if it has products or a loop.

    Args:
        first_spare_row: from here on, rows are free to carry values from one pass to a later one.
    """
    program = fuse_multiply_add(whole.program)  # Before the cuts, so that the rounding does not depend on them.
    times = _finishing_times(program)
    if program.products() or program.has_inner_loop() or max(times) <= spacing.first + spacing.last:
        return [whole]
    cuts = _narrowest_places(program, times, spacing)
    pass_of = [bisect.bisect_left(cuts, time) for time in times]
    dtype = program.ops[program.outputs[0]].dtype
    # Values of other types are few and cheap, and each pass that needs one computes it again.
    can_be_carried = [place for place, op in enumerate(program.ops) if op.name not in LEAVES and op.dtype == dtype]

    # The last pass is made first, since each adds what it needs to the outputs of those before it.
    left_to_do = dict(zip(whole.rows, program.outputs, strict=True))
    carried_rows: dict[int, int] = {}
    passes = []
    for number in reversed(range(len(cuts) + 1)):
        earlier = {position for position in can_be_carried if pass_of[position] < number}
        outputs = {row: position for row, position in left_to_do.items() if pass_of[position] >= number}
        # A row of the state may not be replaced before its last reader, and replacing it here may read others.
        while still_read := _state_read(program, outputs, earlier, state_size) & (left_to_do.keys() - outputs.keys()):
            outputs |= {row: left_to_do[row] for row in sorted(still_read)}
        left_to_do = {row: position for row, position in left_to_do.items() if row not in outputs}

        ops = list(program.ops)
        for position in sorted(program.needed_for(outputs.values(), given=earlier) & earlier):
            row = carried_rows.setdefault(position, first_spare_row + len(carried_rows))
            left_to_do[row] = position
            ops[position] = Op("input", (), dtype, row)
        if outputs:
            passes.append(Slice(list(outputs), Program(tuple(ops), ()).keeping(list(outputs.values()))))
    return passes[::-1]


def _finishing_times(program: Program) -> list[int]:
    """When each result could be ready. One that needs only leaves is put off until its first user needs it."""
    ops = program.ops
    times: list[int] = []
    for op in ops:
        times.append(max((times[arg] for arg in op.args), default=0) + LATENCIES.get(op.name, 1))

    first_use: dict[int, int] = {position: times[position] for position in program.outputs}
    for position in reversed(range(len(ops))):
        op = ops[position]
        if op.args and all(ops[arg].name in LEAVES for arg in op.args):
            times[position] = first_use[position]
        for arg in op.args:
            first_use[arg] = min(times[position], first_use.get(arg, times[position]))
    return times


def _narrowest_places(program: Program, times: list[int], spacing: Spacing) -> list[int]:
    """In each stretch of the longest chain that gets a cut, the time at which the fewest values wait for a use."""
    last_use = list(times)
    for op, time in zip(program.ops, times, strict=True):
        for arg in op.args:
            last_use[arg] = max(last_use[arg], time)
    waiting = np.zeros(max(times) + 1, int)
    for op, ready, used in zip(program.ops, times, last_use, strict=True):
        if op.name not in LEAVES:
            waiting[ready:used] += 1

    middle_part = np.arange(spacing.first, max(times) - spacing.last)
    cuts = []
    for stretch in np.array_split(middle_part, min(ceil_div(len(middle_part), spacing.a_cut), MAX_CUTS)):
        from_the_centre = stretch[np.argsort(abs(stretch - stretch.mean()), kind="stable")]
        cuts.append(int(from_the_centre[waiting[from_the_centre].argmin()]))
    return cuts


def _state_read(program: Program, outputs: dict[int, int], given: set[int], state_size: int) -> set[int]:
    """The rows of the state that these outputs read, other than through the operations `given`."""
    needed = (program.ops[position] for position in program.needed_for(outputs.values(), given))
    return {op.value for op in needed if op.name == "input" and op.value < state_size}
