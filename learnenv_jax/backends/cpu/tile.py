"""The code that takes one tile, a few vectors of lanes, through every window.

Neighbouring vectors share what they can. With the same keys and clocks they read one copy of the noise. If their
environments are the same too, as in a sweep over a parameter of the circuit, they read one that is stepped once.
If the whole tile has the same σ, it stays in registers.
"""

import contextlib

from ...compiler.loop import Loop
from ..convention import WINDOW_COLUMNS, WINDOWS_USED, WORDS_A_LANE
from ..llvm_ops import Vectors
from ..llvm_text import Integer, Writer
from . import inputs
from .host import Registers
from .products import Products, rows_needed
from .steps import Chunk, StepLoop, StepPlan
from .workspace import CHUNK, LINKS, MemoryPlan, Workspace, first_carried_row


class Tile:
    """Writes the kernel's inner function. Its methods write code, and their `Integer`s exist only when it runs.

    Args:
        saves_states: whether the kernel saves each step's state and inputs, for an adjoint.
    """

    def __init__(self, loop: Loop, constant_count: int, saves_states: bool, registers: Registers) -> None:
        self.loop = loop
        self.constant_count = constant_count
        self.saves_states = saves_states
        self.width = registers.width
        self.out = Writer()
        self.vectors = Vectors(self.out, self.width)
        self.kind = self.vectors.kind(loop.dtype)

        self.measuring = StepPlan.of(loop, loop.term_count, registers)
        self.burning_in = StepPlan.of(loop, 1, registers)  # It sums only the first term, the finite steps.
        last_row = max(row for each in (*self.measuring.passes, *self.burning_in.passes) for row in each.rows)
        carried_rows = max(last_row + 1 - first_carried_row(loop), 0)
        product_rows = rows_needed(loop.require_program(), self.width, loop.dtype)
        self.plan = MemoryPlan(loop, constant_count, carried_rows, product_rows, self.width)

    def write(self, job: str, memory: str, first_vector: Integer, num_vectors: Integer) -> None:
        """Write the function's body, given the addresses of the list of buffers and of the thread's memory."""
        out = self.out
        elapsed = out.let("alloca i64")
        loaded_epoch = out.let("alloca i64")
        self.can_hold_constants = out.let("alloca i64")
        self.space = space = Workspace(self.vectors, self.loop, self.plan, job, memory, first_vector, num_vectors)
        out.store("i64", 0, elapsed)
        out.store("i64", -1, loaded_epoch)
        with out.loop(num_vectors) as vector:
            self.begin(vector)

        with out.loop(out.word(space.buffers["used"], WINDOWS_USED)) as window:
            length, epoch, measured = (
                out.word(space.buffers["windows"], window * WINDOW_COLUMNS + column) for column in range(WINDOW_COLUMNS)
            )
            is_new_epoch = epoch.differs(out.load("i64", loaded_epoch))
            with out.when(is_new_epoch), out.loop(num_vectors) as vector:
                space.gather(vector, "constants", space.scalar, self.constant_count, space.sizes["epochs"], epoch)
                self.link_environment(vector)
                self.compare_held_constants(vector)
            out.store("i64", epoch, loaded_epoch)

            start = out.integer(out.load("i64", elapsed))
            with out.loop(length, CHUNK) as done:
                self.take_chunk(Chunk(start + done, (length - done).at_most(CHUNK), length, epoch), measured)
            out.store("i64", start + length, elapsed)
            with out.loop(num_vectors) as vector:
                self.report(vector, window, measured)

    def begin(self, vector: Integer) -> None:
        """Fill in a vector's record."""
        out = self.out
        space = self.space
        record = space.record(vector)
        space.gather(vector, "state", space.scalar, self.loop.state_size)
        space.gather(vector, "words", "i32", WORDS_A_LANE)
        self.clear(record, "partial", self.kind)
        self.clear(record, "totals", self.vectors.kind("float64"))
        out.store("ptr", space.part(record, "inputs"), record, LINKS.inputs)
        with out.when(vector > 0):
            earlier = space.record(vector - 1)
            with out.when(space.all_equal("uint32", space.words(record), space.words(earlier))):
                out.store("ptr", out.load("ptr", earlier, LINKS.inputs), record, LINKS.inputs)

    def link_environment(self, vector: Integer) -> None:
        """Let a vector use the environment of the one before it, if the two would stay the same through this epoch."""
        out = self.out
        space = self.space
        record = space.record(vector)
        out.store("ptr", record, record, LINKS.environment)
        with contextlib.ExitStack() as conditions:
            conditions.enter_context(out.when(vector > 0))
            earlier = space.record(vector - 1)
            for condition in self.conditions_for_sharing(record, earlier):
                conditions.enter_context(out.when(condition))
            out.store("ptr", out.load("ptr", earlier, LINKS.environment), record, LINKS.environment)

    def conditions_for_sharing(self, record: str, other: str) -> list[str]:
        """Two environments must have the same inputs, state, constants and matrices, to the last bit."""
        out = self.out
        space = self.space
        program = self.measuring.environment.program
        rows = [("state", row) for row in self.loop.layout.environment_rows]
        rows += [("constants", slot) for slot in sorted(program.slots_read("constant"))]

        own_inputs, other_inputs = (out.load("ptr", each, LINKS.inputs) for each in (record, other))
        same_inputs = out.let(f"icmp eq ptr {own_inputs}, {other_inputs}")
        same_matrices = map(Products(space).is_shared, program.products())
        return [same_inputs, *same_matrices, space.rows_agree(record, other, rows)]

    def compare_held_constants(self, vector: Integer) -> None:
        """Note whether the vectors up to this one all have the first one's constants in the held slots."""
        out = self.out
        space = self.space
        rows = [("constants", slot) for slot in sorted({*self.measuring.held_slots, *self.burning_in.held_slots})]
        so_far = out.choose(vector > 0, out.load("i64", self.can_hold_constants), 1)
        agrees = space.rows_agree(space.record(vector), space.memory, rows)
        out.store("i64", out.choose(agrees, so_far, 0), self.can_hold_constants)

    def clear(self, record: str, name: str, kind: str) -> None:
        """Set the partial sums or the totals to zero."""
        with self.out.loop(self.loop.term_count) as row:
            self.out.store(kind, "zeroinitializer", self.space.part(record, name), row)

    def take_chunk(self, chunk: Chunk, measured: Integer) -> None:
        """Prepare a chunk's inputs, and take its steps."""
        out = self.out
        space = self.space
        if self.plan.prepared_rows:
            with out.loop(space.num_vectors) as vector:
                record = space.record(vector)
                source = out.load("ptr", record, LINKS.inputs)
                has_own_inputs = out.let(f"icmp eq ptr {source}, {space.part(record, 'inputs')}")
                with out.when(has_own_inputs):
                    inputs.prepare(space, record, chunk.start, chunk.steps)

        # A window whose states are saved is never measured, and an adjoint's always is.
        if not self.saves_states:
            with out.when(measured > 0):
                self.take_steps(chunk, self.measuring)
        if not self.loop.feed.retraced:
            with out.when(measured.equals(0)):
                self.take_steps(chunk, self.burning_in)

    def take_steps(self, chunk: Chunk, plan: StepPlan) -> None:
        """Take the steps, and add their terms to the totals."""
        out = self.out
        space = self.space
        holds = out.integer(out.load("i64", self.can_hold_constants) if plan.held_slots else 0)
        if plan.held_slots:
            with out.when(holds > 0):
                StepLoop(space, plan, chunk, saves_states=self.saves_states, holds_constants=True).write()
        with out.when(holds.equals(0)):
            StepLoop(space, plan, chunk, saves_states=self.saves_states, holds_constants=False).write()

        with out.loop(space.num_vectors) as vector:
            self.copy_environment(space.record(vector), plan.environment.rows)
        with out.loop(space.num_vectors) as vector:
            self.add_to_totals(space.record(vector), plan.num_summed)

    def copy_environment(self, record: str, rows: list[int]) -> None:
        """Bring a record's own copy of its environment up to date."""
        out = self.out
        source = out.load("ptr", record, LINKS.environment)
        for row in rows:
            value = out.load(self.kind, self.space.output_address(source, row))
            out.store(self.kind, value, self.space.output_address(record, row))

    def add_to_totals(self, record: str, num_summed: int) -> None:
        """Move a chunk's sums into the window's totals."""
        out = self.out
        doubles = self.vectors.kind("float64")
        partial = self.space.part(record, "partial")
        totals = self.space.part(record, "totals")
        with out.loop(num_summed) as term:
            chunk_sum = self.vectors.convert(out.load(self.kind, partial, term), self.loop.dtype, "float64")
            earlier = out.load(doubles, totals, term)
            out.store(doubles, out.let(f"fadd {doubles} {earlier}, {chunk_sum}"), totals, term)
            out.store(self.kind, "zeroinitializer", partial, term)

    def report(self, vector: Integer, window: Integer, measured: Integer) -> None:
        """Copy a window's results out, lane by lane."""
        out = self.out
        space = self.space
        loop = self.loop
        scalar = space.scalar
        record = space.record(vector)
        first_lane = (space.first_vector + vector) * self.width
        state = space.part(record, "state")
        totals = space.part(record, "totals")
        lanes_in_vector = (space.num_lanes - first_lane).at_most(self.width)
        with out.loop(lanes_in_vector) as place:
            slot = (first_lane + place) * space.sizes["windows"] + window
            first_total = out.load("double", totals, place)
            finite_steps = out.let(f"fptosi double {first_total} to i32")
            out.store("i32", finite_steps, space.buffers["finite_steps"], slot)
            with out.loop(loop.state_size) as row:
                value = out.load(scalar, state, row * self.width + place)
                out.store(scalar, value, space.buffers["states"], slot * loop.state_size + row)
            with out.loop(loop.term_count) as term:
                total = out.load("double", totals, term * self.width + place)
                total = out.let(f"select i1 {measured > 0}, double {total}, double 0.0")
                if scalar == "float":
                    total = out.let(f"fptrunc double {total} to float")
                out.store(scalar, total, space.buffers["sums"], slot * loop.term_count + term)
        self.clear(record, "totals", self.vectors.kind("float64"))
