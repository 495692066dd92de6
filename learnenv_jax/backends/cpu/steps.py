"""The code that takes a tile through the steps of one chunk, which is where the kernel spends its time.

A step is cut into passes, and every vector takes one pass before any takes the next. The environment has a pass of
its own, which a vector skips if it reads another's.
"""

import collections
import functools
from typing import NamedTuple

from ...compiler.loop import Loop
from ...compiler.passes import Spacing, in_passes
from ...compiler.program import Op
from ...compiler.slices import Slice, environment_rows, slice_of
from ..llvm_text import Integer
from . import inputs
from .host import Registers
from .products import Products, with_operands
from .workspace import CACHE_LINE, LINKS, Workspace, first_carried_row

# The registers that a pass needs for its own work.
WORKING_REGISTERS = 12
# An adjoint asks for its saved states so many steps before it reads them.
PREFETCH_STEPS = 4


class StepPlan(NamedTuple):
    """The passes of a step that sums the first `num_summed` terms.

    Attributes:
        passes: in their order, with the environment's among them.
        held_slots: the constants that stay in registers if all vectors have the same, such as the entries of σ.
    """

    num_summed: int
    passes: list[Slice]
    environment: Slice
    held_slots: list[int]

    @classmethod
    def of(cls, loop: Loop, num_summed: int, registers: Registers) -> "StepPlan":
        program = loop.require_program()
        rows = set(range(loop.state_size + num_summed))
        environment = slice_of(program, sorted(rows.intersection(environment_rows(loop))))
        circuit = slice_of(program, sorted(rows.difference(environment.rows)))
        passes = in_passes(circuit, loop.state_size, first_carried_row(loop), _spacing(loop, registers))
        held_slots = _worth_holding(passes, registers.rows_held(loop.dtype) - WORKING_REGISTERS)

        if environment.rows:  # It moves on as soon as the circuit has read it.
            reads_it = [not each.program.slots_read("input").isdisjoint(environment.rows) for each in passes]
            last_reader = max((number for number, reads in enumerate(reads_it) if reads), default=0)
            passes.insert(last_reader + 1, environment)
        return cls(num_summed, passes, environment, held_slots)


def _spacing(loop: Loop, registers: Registers) -> Spacing:
    """The cuts that were the fastest for the built-in circuits and their derivatives, with AVX2 and with AVX-512."""
    if registers.vectors <= 16:
        return Spacing(first=22, last=37, a_cut=30) if loop.feed.retraced else Spacing(first=22, last=20, a_cut=25)
    if loop.feed.retraced:
        return Spacing(first=50, last=40, a_cut=60)
    return Spacing(first=30, last=20, a_cut=60)


def _worth_holding(passes: list[Slice], spare_registers: int) -> list[int]:
    """The constants that several passes read, if there is room for them all."""
    readers = collections.Counter(slot for each in passes for slot in each.program.slots_read("constant"))
    slots = sorted(slot for slot, count in readers.items() if count > 1)
    return slots if len(slots) <= spare_registers else []


class Chunk(NamedTuple):
    """So many `steps`, from step `start` of the launch on, within a window of this length and epoch."""

    start: Integer
    steps: Integer
    window_length: Integer
    epoch: Integer


class StepLoop:
    """Writes the loop over a chunk's steps.

    Args:
        saves_states: whether it saves each step's state and inputs, for an adjoint.
        holds_constants: whether all vectors are known to have the same constants in the plan's `held_slots`.
    """

    def __init__(
        self, space: Workspace, plan: StepPlan, chunk: Chunk, *, saves_states: bool, holds_constants: bool
    ) -> None:
        self.space = space
        self.plan = plan
        self.chunk = chunk
        self.saves_states = saves_states
        self.environment_rows = set(plan.environment.rows)
        first_constants = space.part(space.memory, "constants")
        held_slots = plan.held_slots if holds_constants else []
        self.held = {slot: space.out.load(space.kind, first_constants, slot) for slot in held_slots}

    def write(self) -> None:
        out = self.space.out
        # Vectors are the inner loop: they are independent, so the processor overlaps them.
        with out.loop(self.chunk.steps) as offset:
            for each_pass in self.plan.passes:
                with out.loop(self.space.num_vectors) as vector:
                    self.take_pass(each_pass, VectorStep(self, vector, offset))

    def take_pass(self, each_pass: Slice, step: "VectorStep") -> None:
        out = self.space.out
        if self.saves_states and each_pass is self.plan.passes[0]:
            step.save()
        if self.space.loop.feed.retraced:
            step.prefetch(self.plan.passes.index(each_pass), len(self.plan.passes))
        if each_pass is not self.plan.environment:
            step.compute(each_pass)
            return
        with out.when(out.let(f"icmp eq ptr {step.environment}, {step.record}")):
            step.environment = step.record
            step.compute(each_pass)


class VectorStep:
    """Writes a pass of the chunk's step number `offset`, for one vector. It loads only the links that it needs."""

    def __init__(self, step_loop: StepLoop, vector: Integer, offset: Integer) -> None:
        self.step_loop = step_loop
        self.space = step_loop.space
        self.vector = vector
        self.offset = offset
        self.number = step_loop.chunk.start + offset
        self.record = self.space.record(vector)
        feed = self.space.loop.feed
        self.input_places = list(range(feed.size)) if feed.retraced else inputs.places(feed)

    @functools.cached_property
    def environment(self) -> str:
        """The record that holds its environment."""
        return self.space.out.load("ptr", self.record, LINKS.environment)

    @functools.cached_property
    def inputs(self) -> str:
        """The address of the step's first input."""
        space = self.space
        out, feed = space.out, space.loop.feed
        if feed.retraced:  # An adjoint reads the saved states, from the last step to the first.
            first_saved = (space.first_vector + self.vector) * space.sizes["feed_length"]
            saved_step = first_saved + self.step_loop.chunk.window_length - 1 - self.number
            return out.at(space.buffers["feed"], space.kind, saved_step * feed.size)
        return out.at(out.load("ptr", self.record, LINKS.inputs), space.kind, self.offset)

    def address(self, row: int) -> str:
        record = self.environment if row in self.step_loop.environment_rows else self.record
        return self.space.output_address(record, row)

    def fetch(self, op: Op) -> str:
        """Load a constant, or an input of the program: a row of the state, or one that is fed to the step."""
        space = self.space
        out, loop = space.out, space.loop
        if op.name == "constant":
            if op.value in self.step_loop.held:
                return self.step_loop.held[op.value]
            return out.load(space.kind, space.part(self.record, "constants"), op.value)
        if op.value < loop.state_size or op.value >= first_carried_row(loop):
            return out.load(space.kind, self.address(op.value))
        return out.load(space.kind, self.inputs, self.input_places[op.value - loop.state_size])

    def save(self) -> None:
        """Save the state and the inputs, for an adjoint."""
        space = self.space
        out, loop = space.out, space.loop
        saved_step = (space.first_vector + self.vector) * space.sizes["saved_steps"] + self.number
        saved = out.at(space.buffers["saved_states"], space.kind, saved_step * loop.saved_size)
        for place, row in enumerate(loop.saved_rows):
            out.store(space.kind, self.fetch(Op("input", (), loop.dtype, row)), saved, place)

    def prefetch(self, share: int, num_shares: int) -> None:
        """Ask for a share of a coming step's saved state. An adjoint reads backwards, which the processor misses."""
        space = self.space
        step_bytes = space.loop.feed.size * space.width * space.loop.dtype.itemsize
        for offset in range(0, step_bytes, CACHE_LINE)[share::num_shares]:
            space.out.prefetch(self.inputs, offset - PREFETCH_STEPS * step_bytes)

    def compute(self, outputs: Slice) -> None:
        """Compute these outputs. A row of the state is replaced, and a term is added to its partial sum."""
        space = self.space
        out, loop, kind = space.out, space.loop, space.kind
        program = with_operands(outputs.program, loop.layout, space.width)
        products = Products(space).operations(self.vector, self.step_loop.chunk.epoch, self.address)
        for row, value in space.vectors.stream(program, self.fetch, outputs.rows, products):
            address = self.address(row)
            if loop.state_size <= row < first_carried_row(loop):
                value = out.let(f"fadd {kind} {out.load(kind, address)}, {value}")
            out.store(kind, value, address)
