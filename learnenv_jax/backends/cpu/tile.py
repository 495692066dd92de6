"""The code that takes one tile, a few vectors of lanes, through every window.

Each vector has a record in its thread's memory, where a row holds one number for each of its lanes.
"""

from typing import Any

import numpy as np

from ...compiler.loop import Loop
from ...compiler.program import Op
from ...compiler.scalarize import program_of
from .. import noise
from ..convention import BUFFERS, LANES_USED, WINDOW_COLUMNS, WINDOWS_USED, WORDS_A_LANE, Sizes
from ..llvm_ops import SCALAR_TYPES, Vectors
from ..llvm_text import Integer, Writer

# So many vectors hide one another's latency, and still fit in the first cache.
MAX_VECTORS = 4
# Steps whose inputs are prepared together, and whose terms are summed before they join the float64 totals.
CHUNK = 128
# The hash is one long chain, so it is drawn for this many vectors at once.
DRAWN_TOGETHER = 4
# A row of prepared inputs has one spare step, which keeps the rows in different cache sets.
INPUT_ROW_STEPS = CHUNK + 1
# Where the clock's low word is among a lane's words.
CLOCK_ROW = 2
NAN = "0x7FF8000000000000"


def _pair_later(key0: Any, key1: Any, low: Any, high: Any, steps: Any, number: Any) -> Any:
    return noise.pair(key0, key1, *noise.later(low, high, steps), number)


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
        self.scalar = SCALAR_TYPES[loop.dtype.name]
        self.kind = self.vectors.kind(loop.dtype)

        # Normals are drawn in pairs, so more rows may be prepared than the step reads.
        played = loop.feed.played
        noise_rows = [played + row for row in noise.rows_used(loop.feed.streams)]
        self.input_rows = [*range(played), *noise_rows]
        self.prepared_rows = played + 2 * len(noise.pair_numbers(loop.feed.streams))

        row_bytes = width * loop.dtype.itemsize
        part_bytes = {
            "source": 64,  # The address of the inputs, which may be another vector's. It has a cache line to itself.
            "state": row_bytes * loop.state_size,
            "partial": row_bytes * loop.term_count,  # The sums over a chunk.
            "constants": row_bytes * constant_count,
            "totals": width * 8 * loop.term_count,  # The sums over a window, in float64.
            "words": width * 4 * WORDS_A_LANE,
            "inputs": row_bytes * INPUT_ROW_STEPS * self.prepared_rows,
        }
        self.offsets: dict[str, int] = {}
        self.record_bytes = 0
        for name, size in part_bytes.items():
            self.offsets[name] = self.record_bytes
            self.record_bytes += size
        self.memory_bytes = MAX_VECTORS * self.record_bytes

    def write(self, buffers: str, memory: str, first_vector: Integer, num_vectors: Integer) -> None:
        """Write the function's body, given the addresses of the list of buffers and of the thread's memory."""
        out = self.out
        self.memory = memory
        self.first_vector = first_vector
        self.num_vectors = num_vectors
        elapsed = out.let("alloca i64")
        loaded_epoch = out.let("alloca i64")
        self.buffers = {name: out.load("ptr", buffers, place) for place, name in enumerate(BUFFERS)}
        self.sizes = {name: out.word(self.buffers["sizes"], place) for place, name in enumerate(Sizes._fields)}
        self.num_lanes = out.word(self.buffers["used"], LANES_USED)
        out.store("i64", 0, elapsed)
        out.store("i64", -1, loaded_epoch)
        with out.loop(num_vectors) as vector:
            self.begin(vector)

        with out.loop(out.word(self.buffers["used"], WINDOWS_USED)) as window:
            length, epoch, measured = (
                out.word(self.buffers["windows"], window * WINDOW_COLUMNS + column) for column in range(WINDOW_COLUMNS)
            )
            is_new_epoch = epoch.differs(out.load("i64", loaded_epoch))
            with out.when(is_new_epoch), out.loop(num_vectors) as vector:
                self.gather(vector, "constants", self.scalar, self.constant_count, self.sizes["epochs"], epoch)
            out.store("i64", epoch, loaded_epoch)

            start = out.integer(out.load("i64", elapsed))
            with out.loop(length, CHUNK) as done:
                self.chunk(start + done, (length - done).at_most(CHUNK), length, measured)
            out.store("i64", start + length, elapsed)
            with out.loop(num_vectors) as vector:
                self.report(vector, window, measured)

    def part(self, vector: Integer, name: str) -> str:
        """The address of a part of a vector's record."""
        return self.out.at(self.memory, "i8", vector * self.record_bytes + self.offsets[name])

    def gather(self, vector: Integer, name: str, kind: str, rows: int, epochs: Any = 1, epoch: Any = 0) -> None:
        """Copy a vector's share of a buffer to its record. Lanes past the end repeat the last one."""
        out = self.out
        target = self.part(vector, name)
        with out.loop(self.width) as place:
            lane = (self.first_vector + vector) * self.width + place
            lane = lane.at_most(self.num_lanes - 1)
            source = out.at(self.buffers[name], kind, (lane * epochs + epoch) * rows)
            with out.loop(rows) as row:
                out.store(kind, out.load(kind, source, row), target, row * self.width + place)

    def words(self, vector: Integer) -> list[str]:
        """Load the keys and clocks of a vector's lanes."""
        kind = self.vectors.kind("uint32")
        return [self.out.load(kind, self.part(vector, "words"), row) for row in range(WORDS_A_LANE)]

    def all_equal(self, these: list[str], those: list[str]) -> str:
        """Whether two lists of vectors of words agree in every lane."""
        out = self.out
        mask = self.vectors.kind(bool)
        any_differ = "zeroinitializer"
        for this, that in zip(these, those, strict=True):
            differ = self.vectors.compare("ne", np.dtype("uint32"), this, that)
            any_differ = out.let(f"or {mask} {any_differ}, {differ}")
        bits = out.let(f"bitcast {mask} {any_differ} to i{self.width}")
        return out.let(f"icmp eq i{self.width} {bits}, 0")

    def begin(self, vector: Integer) -> None:
        """Fill in a vector's record."""
        out = self.out
        self.gather(vector, "state", self.scalar, self.loop.state_size)
        self.gather(vector, "words", "i32", WORDS_A_LANE)
        self.clear(vector, "partial", self.kind)
        self.clear(vector, "totals", self.vectors.kind("float64"))
        out.store("ptr", self.part(vector, "inputs"), self.part(vector, "source"))
        # With the keys and clocks of the vector before, it can read that one's inputs and need draw no noise.
        with out.when(vector > 0), out.when(self.all_equal(self.words(vector), self.words(vector - 1))):
            earlier_source = out.load("ptr", self.part(vector - 1, "source"))
            out.store("ptr", earlier_source, self.part(vector, "source"))

    def clear(self, vector: Integer, name: str, kind: str) -> None:
        """Set the partial sums or the totals to zero."""
        with self.out.loop(self.loop.term_count) as row:
            self.out.store(kind, "zeroinitializer", self.part(vector, name), row)

    def chunk(self, start: Integer, steps: Integer, window_length: Integer, measured: Integer) -> None:
        """Take so many steps, of which the first is step `start` of the launch."""
        out = self.out
        if self.prepared_rows:
            with out.loop(self.num_vectors) as vector:
                source = out.load("ptr", self.part(vector, "source"))
                inputs = self.part(vector, "inputs")
                has_own_inputs = out.let(f"icmp eq ptr {source}, {inputs}")
                with out.when(has_own_inputs):
                    self.prepare(vector, start, steps)

        # A window whose states are saved is never measured, and an adjoint's always is.
        if not self.saves_states:
            with out.when(measured > 0):
                self.take_steps(start, steps, window_length, self.loop.term_count)
        if not self.loop.feed.retraced:
            with out.when(measured.equals(0)):  # A burn-in sums only the first term, the finite steps.
                self.take_steps(start, steps, window_length, 1)

    def take_steps(self, start: Integer, steps: Integer, window_length: Integer, num_summed: int) -> None:
        out = self.out
        # Vectors are the inner loop: they are independent, so the processor overlaps them.
        with out.loop(steps) as offset, out.loop(self.num_vectors) as vector:
            self.step(vector, start, offset, window_length, num_summed)
        with out.loop(self.num_vectors) as vector:
            self.add_to_totals(vector, num_summed)

    def prepare(self, vector: Integer, start: Integer, steps: Integer) -> None:
        """Fill in a chunk's inputs. If all lanes have one key and clock, each step's are made once, then spread."""
        out = self.out
        words = self.words(vector)
        inputs = self.part(vector, "inputs")
        first_lane = [out.load("i32", self.part(vector, "words"), row * self.width) for row in range(WORDS_A_LANE)]
        lanes_agree = self.all_equal(words, [self.vectors.splat(word, "uint32") for word in first_lane])

        # A row gets `count` numbers, and the one at `place` belongs to step `place >> shift` of the chunk.
        log2_width = self.width.bit_length() - 1
        shift = out.choose(lanes_agree, 0, log2_width)
        count = out.choose(lanes_agree, steps, steps * self.width)
        if self.loop.feed.played:
            with out.loop(count) as place:
                clock = out.word(self.part(vector, "words"), place % self.width + CLOCK_ROW * self.width)
                self.play(clock + start + (place >> shift) + 1, inputs, place)
        if sum(self.loop.feed.streams):
            self.draw(words, start, shift, count, inputs)

        # Spreading goes from the last step to the first, so that it overwrites only what it has already read.
        with out.when(lanes_agree), out.loop(self.prepared_rows) as row, out.loop(steps) as steps_spread:
            row_start = out.at(inputs, self.kind, row * INPUT_ROW_STEPS)
            step = steps - steps_spread - 1
            number = out.load(self.scalar, row_start, step)
            out.store(self.kind, self.vectors.splat(number, self.loop.dtype), row_start, step)

    def play(self, step: Integer, inputs: str, place: Integer) -> None:
        """Put the recorded demand at this step among the inputs, as `Recording.at` computes it."""
        out = self.out
        scalar = self.scalar
        columns = self.loop.feed.played
        stride = out.word(self.buffers["stride"])
        last_row = self.sizes["feed_length"] - 1
        row_before, row_after = ((step // stride + later).at_most(last_row) * columns for later in (0, 1))

        offset = out.let(f"sitofp i64 {step % stride} to {scalar}")
        span = out.let(f"sitofp i64 {stride} to {scalar}")
        fraction = out.let(f"fdiv {scalar} {offset}, {span}")
        is_past_end = step > last_row * stride
        fraction = out.let(f"select i1 {is_past_end}, {scalar} {NAN}, {scalar} {fraction}")
        for column in range(columns):
            before = out.load(scalar, self.buffers["feed"], row_before + column)
            after = out.load(scalar, self.buffers["feed"], row_after + column)
            difference = out.let(f"fsub {scalar} {after}, {before}")
            rise = out.let(f"fmul {scalar} {difference}, {fraction}")
            demand = out.let(f"fadd {scalar} {before}, {rise}")
            out.store(scalar, demand, inputs, place + column * INPUT_ROW_STEPS * self.width)

    def draw(self, words: list[str], start: Integer, shift: Integer, count: Integer, inputs: str) -> None:
        """Put a chunk's normals among the inputs. `shift` and `count` are as in `prepare`."""
        out = self.out
        feed = self.loop.feed
        wide = Vectors(out, DRAWN_TOGETHER * self.width)
        narrow_kind = self.vectors.kind("uint32")
        wide_kind = wide.kind("uint32")
        places = np.arange(wide.width)

        lane_of_place = f"{wide_kind} {wide.literal(places % self.width, 'uint32')}"
        wide_words = [
            out.let(f"shufflevector {narrow_kind} {word}, {narrow_kind} undef, {lane_of_place}") for word in words
        ]
        shifts = wide.splat(shift.narrow(), "uint32")
        step_of_place = out.let(f"lshr {wide_kind} {wide.literal(places, 'uint32')}, {shifts}")

        pair_numbers = noise.pair_numbers(feed.streams)
        listed = ", ".join(f"i32 {number}" for number in pair_numbers)
        out.declarations.add(f"@pairs = private constant [{len(pair_numbers)} x i32] [{listed}]")
        program = program_of(_pair_later, *["uint32"] * 6)
        with out.loop(len(pair_numbers)) as pair, out.loop(count, wide.width) as place:
            first_step = start + (place >> shift)
            steps = out.let(f"add {wide_kind} {step_of_place}, {wide.splat(first_step.narrow(), 'uint32')}")
            pair_number = wide.splat(out.load("i32", "@pairs", pair), "uint32")
            normals = wide.run(program, [*wide_words, steps, pair_number])
            for half, normal in enumerate(normals):
                row = pair * 2 + feed.played + half
                row_start = row * (INPUT_ROW_STEPS * self.width)
                value = wide.convert(normal, "float32", self.loop.dtype)
                out.store(wide.kind(self.loop.dtype), value, out.at(inputs, self.scalar, row_start + place))

    def step(self, vector: Integer, start: Integer, offset: Integer, window_length: Integer, num_summed: int) -> None:
        """Take step `start + offset` for one vector, and add its first `num_summed` terms to the partial sums."""
        out = self.out
        loop = self.loop
        kind = self.kind
        state_size = loop.state_size
        constants = self.part(vector, "constants")
        state = self.part(vector, "state")
        partial = self.part(vector, "partial")

        if loop.feed.retraced:  # An adjoint reads the saved states, from the last step to the first.
            first_saved = (self.first_vector + vector) * self.sizes["feed_length"]
            saved_step = first_saved + window_length - 1 - start - offset
            inputs = out.at(self.buffers["feed"], kind, saved_step * loop.feed.size)
            input_places = list(range(loop.feed.size))
        else:
            source = out.load("ptr", self.part(vector, "source"))
            inputs = out.at(source, kind, offset)
            input_places = [row * INPUT_ROW_STEPS for row in self.input_rows]

        def fetch(op: Op) -> str:
            if op.name == "constant":
                return out.load(kind, constants, op.value)
            if op.value < state_size:
                return out.load(kind, state, op.value)
            return out.load(kind, inputs, input_places[op.value - state_size])

        if self.saves_states:
            saved_step = (self.first_vector + vector) * self.sizes["saved_steps"] + start + offset
            saved = out.at(self.buffers["saved_states"], kind, saved_step * loop.saved_size)
            for row in range(loop.saved_size):
                out.store(kind, fetch(Op("input", (), loop.dtype, row)), saved, row)

        program = self.program.keeping(self.program.outputs[: state_size + num_summed])
        for row, value in self.vectors.stream(program, fetch):
            if row < state_size:
                out.store(kind, value, state, row)
            else:
                term = row - state_size
                earlier = out.load(kind, partial, term)
                out.store(kind, out.let(f"fadd {kind} {earlier}, {value}"), partial, term)

    def add_to_totals(self, vector: Integer, num_summed: int) -> None:
        """Move a chunk's sums into the window's totals."""
        out = self.out
        doubles = self.vectors.kind("float64")
        partial = self.part(vector, "partial")
        totals = self.part(vector, "totals")
        with out.loop(num_summed) as term:
            chunk_sum = self.vectors.convert(out.load(self.kind, partial, term), self.loop.dtype, "float64")
            earlier = out.load(doubles, totals, term)
            out.store(doubles, out.let(f"fadd {doubles} {earlier}, {chunk_sum}"), totals, term)
            out.store(self.kind, "zeroinitializer", partial, term)

    def report(self, vector: Integer, window: Integer, measured: Integer) -> None:
        """Copy a window's results out, lane by lane."""
        out = self.out
        loop = self.loop
        scalar = self.scalar
        first_lane = (self.first_vector + vector) * self.width
        state = self.part(vector, "state")
        totals = self.part(vector, "totals")
        lanes_in_vector = (self.num_lanes - first_lane).at_most(self.width)
        with out.loop(lanes_in_vector) as place:
            slot = (first_lane + place) * self.sizes["windows"] + window
            first_total = out.load("double", totals, place)
            finite_steps = out.let(f"fptosi double {first_total} to i32")
            out.store("i32", finite_steps, self.buffers["finite_steps"], slot)
            with out.loop(loop.state_size) as row:
                value = out.load(scalar, state, row * self.width + place)
                out.store(scalar, value, self.buffers["states"], slot * loop.state_size + row)
            with out.loop(loop.term_count) as term:
                total = out.load("double", totals, term * self.width + place)
                total = out.let(f"select i1 {measured > 0}, double {total}, double 0.0")
                if scalar == "float":
                    total = out.let(f"fptrunc double {total} to float")
                out.store(scalar, total, self.buffers["sums"], slot * loop.term_count + term)
        self.clear(vector, "totals", self.vectors.kind("float64"))
