"""The code that takes one tile, a few vectors of lanes, through every window.

Neighbouring vectors share what they can. With the same keys and clocks they read one copy of the noise. If their
environments are the same too, as in a sweep over a parameter of the circuit, they read one that is stepped once.
"""

import contextlib

from ...compiler.loop import Loop
from ...compiler.passes import in_passes
from ...compiler.program import Op
from ...compiler.slices import Slice, environment_rows, slice_of
from ..convention import WINDOW_COLUMNS, WINDOWS_USED, WORDS_A_LANE
from ..llvm_ops import Vectors
from ..llvm_text import Integer, Writer
from . import inputs
from .products import Products, rows_needed, with_operands
from .workspace import CHUNK, LINKS, MemoryPlan, Workspace


class Tile:
    """Writes the kernel's inner function. Its methods write code, and their `Integer`s exist only when it runs.

    Args:
        saves_states: whether the kernel saves each step's state and inputs, for an adjoint.
        width: the lanes in a vector.
    """

    def __init__(self, loop: Loop, constant_count: int, saves_states: bool, width: int) -> None:
        self.loop = loop
        self.program = loop.require_program()
        self.constant_count = constant_count
        self.saves_states = saves_states
        self.width = width
        self.out = Writer()
        self.vectors = Vectors(self.out, width)
        self.kind = self.vectors.kind(loop.dtype)
        self.environment = slice_of(self.program, environment_rows(loop))
        # Carried rows are both outputs and inputs, so their numbers follow those of either.
        self.first_carried_row = loop.state_size + max(loop.term_count, loop.feed.size)

        # A burn-in sums only the first term, the finite steps.
        self.passes = {num_summed: self.passes_of_circuit(num_summed) for num_summed in (1, loop.term_count)}
        last_row = max(row for passes in self.passes.values() for each in passes for row in each.rows)
        carried_rows = max(last_row + 1 - self.first_carried_row, 0)
        self.plan = MemoryPlan(loop, constant_count, carried_rows, rows_needed(self.program, loop.dtype), width)

    def passes_of_circuit(self, num_summed: int) -> list[Slice]:
        """All of a step but the environment's part, with the first `num_summed` terms."""
        rows = sorted(set(range(self.loop.state_size + num_summed)).difference(self.environment.rows))
        return in_passes(slice_of(self.program, rows), self.loop.state_size, self.first_carried_row)

    def write(self, job: str, memory: str, first_vector: Integer, num_vectors: Integer) -> None:
        """Write the function's body, given the addresses of the list of buffers and of the thread's memory."""
        out = self.out
        elapsed = out.let("alloca i64")
        loaded_epoch = out.let("alloca i64")
        self.space = space = Workspace(self.vectors, self.loop, self.plan, job, memory, first_vector, num_vectors)
        self.products = Products(space)
        out.store("i64", 0, elapsed)
        out.store("i64", -1, loaded_epoch)
        with out.loop(num_vectors) as vector:
            self.begin(vector)

        with out.loop(out.word(space.buffers["used"], WINDOWS_USED)) as window:
            self.window_length, self.epoch, measured = (
                out.word(space.buffers["windows"], window * WINDOW_COLUMNS + column) for column in range(WINDOW_COLUMNS)
            )
            is_new_epoch = self.epoch.differs(out.load("i64", loaded_epoch))
            with out.when(is_new_epoch), out.loop(num_vectors) as vector:
                space.gather(vector, "constants", space.scalar, self.constant_count, space.sizes["epochs"], self.epoch)
                self.link_environment(vector)
            out.store("i64", self.epoch, loaded_epoch)

            start = out.integer(out.load("i64", elapsed))
            with out.loop(self.window_length, CHUNK) as done:
                self.chunk(start + done, (self.window_length - done).at_most(CHUNK), measured)
            out.store("i64", start + self.window_length, elapsed)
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
        out.store("i64", 1, record, LINKS.steps_environment)
        with contextlib.ExitStack() as conditions:
            conditions.enter_context(out.when(vector > 0))
            earlier = space.record(vector - 1)
            for condition in self.conditions_for_sharing(record, earlier):
                conditions.enter_context(out.when(condition))
            out.store("ptr", out.load("ptr", earlier, LINKS.environment), record, LINKS.environment)
            out.store("i64", 0, earlier, LINKS.steps_environment)

    def conditions_for_sharing(self, record: str, other: str) -> list[str]:
        """Two environments must have the same inputs, state, constants and matrices, to the last bit."""
        out = self.out
        space = self.space
        program = self.environment.program
        bits = "int32" if space.scalar == "float" else "int64"
        rows = [("state", row) for row in self.loop.layout.environment_rows]
        rows += [("constants", slot) for slot in sorted(program.slots_read("constant"))]

        own_inputs, other_inputs = (out.load("ptr", each, LINKS.inputs) for each in (record, other))
        conditions = [out.let(f"icmp eq ptr {own_inputs}, {other_inputs}")]
        conditions += map(self.products.is_shared, program.products())
        differences = "zeroinitializer"
        kind = self.vectors.kind(bits)
        for part, row in rows:
            own, others = (out.load(kind, space.part(each, part), row) for each in (record, other))
            difference = out.let(f"xor {kind} {own}, {others}")
            differences = out.let(f"or {kind} {differences}, {difference}")
        return [*conditions, space.all_equal(bits, [differences], ["zeroinitializer"])]

    def clear(self, record: str, name: str, kind: str) -> None:
        """Set the partial sums or the totals to zero."""
        with self.out.loop(self.loop.term_count) as row:
            self.out.store(kind, "zeroinitializer", self.space.part(record, name), row)

    def chunk(self, start: Integer, steps: Integer, measured: Integer) -> None:
        """Take so many steps, of which the first is step `start` of the launch."""
        out = self.out
        space = self.space
        if self.plan.prepared_rows:
            with out.loop(space.num_vectors) as vector:
                record = space.record(vector)
                source = out.load("ptr", record, LINKS.inputs)
                has_own_inputs = out.let(f"icmp eq ptr {source}, {space.part(record, 'inputs')}")
                with out.when(has_own_inputs):
                    inputs.prepare(space, record, start, steps)

        # A window whose states are saved is never measured, and an adjoint's always is.
        if not self.saves_states:
            with out.when(measured > 0):
                self.take_steps(start, steps, self.loop.term_count)
        if not self.loop.feed.retraced:
            with out.when(measured.equals(0)):  # A burn-in sums only the first term, the finite steps.
                self.take_steps(start, steps, 1)

    def take_steps(self, start: Integer, steps: Integer, num_summed: int) -> None:
        """Take the steps, and add the first `num_summed` terms to the totals."""
        out = self.out
        space = self.space
        environment = slice_of(
            self.program, [row for row in self.environment.rows if row < self.loop.state_size + num_summed]
        )
        passes = self.passes[num_summed]

        # Vectors are the inner loop: they are independent, so the processor overlaps them.
        with out.loop(steps) as offset:
            for each_pass in passes:
                with out.loop(space.num_vectors) as vector:
                    step = VectorStep(self, vector, start, offset)
                    if self.saves_states and each_pass is passes[0]:
                        step.save()
                    step.compute(each_pass)
                    if environment.rows and each_pass is passes[-1]:
                        with out.when(out.integer(out.load("i64", step.record, LINKS.steps_environment)) > 0):
                            step.compute(environment)

        with out.loop(space.num_vectors) as vector:
            self.copy_environment(space.record(vector), environment.rows)
        with out.loop(space.num_vectors) as vector:
            self.add_to_totals(space.record(vector), num_summed)

    def output_address(self, record: str, row: int) -> str:
        """Where a record keeps an output: a row of the state, the partial sum of a term, or a carried value."""
        first_rows = {"carried": self.first_carried_row, "partial": self.loop.state_size, "state": 0}
        part = next(part for part, first_row in first_rows.items() if row >= first_row)
        return self.out.at(self.space.part(record, part), self.kind, row - first_rows[part])

    def copy_environment(self, record: str, rows: list[int]) -> None:
        """Bring a record's own copy of its environment up to date."""
        out = self.out
        source = out.load("ptr", record, LINKS.environment)
        for row in rows:
            out.store(
                self.kind, out.load(self.kind, self.output_address(source, row)), self.output_address(record, row)
            )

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


class VectorStep:
    """Writes step `start + offset` of the launch, for one vector."""

    def __init__(self, tile: Tile, vector: Integer, start: Integer, offset: Integer) -> None:
        self.tile = tile
        self.vector = vector
        self.number = start + offset
        out, space, feed = tile.out, tile.space, tile.loop.feed
        self.record = space.record(vector)
        self.shared_rows = set(tile.environment.rows)
        self.environment = out.load("ptr", self.record, LINKS.environment)
        if feed.retraced:  # An adjoint reads the saved states, from the last step to the first.
            first_saved = (space.first_vector + vector) * space.sizes["feed_length"]
            saved_step = first_saved + tile.window_length - 1 - self.number
            self.inputs = out.at(space.buffers["feed"], space.kind, saved_step * feed.size)
            self.input_places = list(range(feed.size))
        else:
            self.inputs = out.at(out.load("ptr", self.record, LINKS.inputs), space.kind, offset)
            self.input_places = inputs.places(feed)

    def address(self, row: int) -> str:
        return self.tile.output_address(self.environment if row in self.shared_rows else self.record, row)

    def fetch(self, op: Op) -> str:
        """Load a constant, or an input of the program: a row of the state, or one that is fed to the step."""
        out, space, state_size = self.tile.out, self.tile.space, self.tile.loop.state_size
        if op.name == "constant":
            return out.load(space.kind, space.part(self.record, "constants"), op.value)
        if op.value < state_size or op.value >= self.tile.first_carried_row:
            return out.load(space.kind, self.address(op.value))
        return out.load(space.kind, self.inputs, self.input_places[op.value - state_size])

    def save(self) -> None:
        """Save the state and the inputs, for an adjoint."""
        out, space, loop = self.tile.out, self.tile.space, self.tile.loop
        saved_step = (space.first_vector + self.vector) * space.sizes["saved_steps"] + self.number
        saved = out.at(space.buffers["saved_states"], space.kind, saved_step * loop.saved_size)
        for place, row in enumerate(loop.saved_rows):
            out.store(space.kind, self.fetch(Op("input", (), loop.dtype, row)), saved, place)

    def compute(self, outputs: Slice) -> None:
        """Compute these outputs. A row of the state is replaced, and a term is added to its partial sum."""
        tile = self.tile
        out, kind = tile.out, tile.kind
        program = with_operands(outputs.program, tile.loop.layout)
        products = tile.products.operations(self.vector, tile.epoch, self.address)
        for row, value in tile.vectors.stream(program, self.fetch, outputs.rows, products):
            address = self.address(row)
            if tile.loop.state_size <= row < tile.first_carried_row:
                value = out.let(f"fadd {kind} {out.load(kind, address)}, {value}")
            out.store(kind, value, address)
