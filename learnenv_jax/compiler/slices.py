"""Cuts a loop's step into slices, which a kernel may run at different times and for different lanes."""

from typing import NamedTuple

from .loop import Loop
from .program import Program


class Slice(NamedTuple):
    """Some of a step's outputs: their rows, and the program that computes only them.

    The rows of the state come first, then those of the terms, and then any that one slice hands to the next.
    """

    rows: list[int]
    program: Program


def environment_rows(loop: Loop) -> list[int]:
    """The environment's state, and the terms that read no other. There are none if the circuit acts on that state."""
    if loop.feed.retraced:  # Backwards in time, it is the circuit that acts on the environment.
        return []
    program = loop.require_program()
    circuit_rows = set(range(loop.state_size)).difference(loop.layout.environment_rows)
    reads_circuit: list[bool] = []
    for op in program.ops:
        is_circuit_state = op.name == "input" and op.value in circuit_rows
        reads_circuit.append(is_circuit_state or any(reads_circuit[arg] for arg in op.args))
    if any(reads_circuit[program.outputs[row]] for row in loop.layout.environment_rows):
        return []
    term_rows = range(loop.state_size, len(program.outputs))
    return loop.layout.environment_rows + [row for row in term_rows if not reads_circuit[program.outputs[row]]]


def slice_of(program: Program, rows: list[int]) -> Slice:
    return Slice(rows, program.keeping([program.outputs[row] for row in rows]))
