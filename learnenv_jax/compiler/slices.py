"""Cuts a loop's step into slices, which a kernel may run at different times and for different lanes."""

from typing import NamedTuple

from .loop import Loop
from .optimize import fuse_multiply_add
from .program import LEAVES, Op, Program

# Operations whose results take many cycles to arrive.
SLOW = ("div", "sqrt", "rsqrt")


class Slice(NamedTuple):
    """Some of a step's outputs: their rows, and the program that computes only them.

    The rows of the state come first, then those of the terms, and then any that one slice hands to the next.
    """

    rows: list[int]
    program: Program


def environment_rows(loop: Loop) -> list[int]:
    """The outputs that the circuit has no effect on: the environment's state, and the terms that read no other."""
    if loop.feed.retraced:  # Backwards in time, it is the circuit that acts on the environment.
        return []
    program = loop.require_program()
    circuit_rows = set(range(loop.state_size)).difference(loop.layout.environment_rows)
    reads_circuit: list[bool] = []
    for op in program.ops:
        is_circuit_state = op.name == "input" and op.value in circuit_rows
        reads_circuit.append(is_circuit_state or any(reads_circuit[arg] for arg in op.args))
    term_rows = range(loop.state_size, len(program.outputs))
    return loop.layout.environment_rows + [row for row in term_rows if not reads_circuit[program.outputs[row]]]


def slice_of(program: Program, rows: list[int]) -> Slice:
    return Slice(rows, program.keeping([program.outputs[row] for row in rows]))


def in_two_passes(whole: Slice, state_size: int, first_spare_row: int) -> list[Slice]:
    """Cut a slice after its first slow operations, if it has any.

    All that follows a quotient waits for it, and fills the processor's queues meanwhile. If many vectors take
    the first pass before any takes the second, one's work goes on while another's quotient is under way.

    Args:
        first_spare_row: from here on, rows are free to carry values from the first pass to the second.
    """
    program = fuse_multiply_add(whole.program)  # Before the cut, so that the rounding does not depend on it.
    ops = program.ops
    waits: list[bool] = []
    for op in ops:
        waits.append(any(waits[arg] or ops[arg].name in SLOW for arg in op.args))
    slow = [position for position, op in enumerate(ops) if op.name in SLOW and not waits[position]]
    if not slow or program.products():
        return [whole]

    # The second pass still reads the old state, so the first gives only terms.
    outputs = dict(zip(whole.rows, program.outputs, strict=True))
    early = {row: position for row, position in outputs.items() if row >= state_size and not waits[position]}
    late = {row: position for row, position in outputs.items() if row not in early}

    dtype = ops[program.outputs[0]].dtype
    in_first_pass = program.needed_for([*slow, *early.values()])
    can_be_carried = {place for place in in_first_pass if ops[place].name not in LEAVES and ops[place].dtype == dtype}
    carried = sorted(can_be_carried & program.needed_for(late.values(), given=can_be_carried))
    second_ops = list(ops)
    for row, position in enumerate(carried, first_spare_row):
        early[row] = position
        second_ops[position] = Op("input", (), dtype, row)
    return [
        Slice(list(early), program.keeping(list(early.values()))),
        Slice(list(late), Program(tuple(second_ops), ()).keeping(list(late.values()))),
    ]
