"""The code that takes one tile, a few vectors of lanes, through every window.

Each vector has a record in its thread's memory, where a row holds one number for each of its lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from ...compiler.loop import Loop
from ...compiler.program import Op
from ...compiler.scalarize import program_of
from .. import noise
from ..llvm_ops import SCALAR_TYPES, Vectors
from ..llvm_text import Integer, Writer

BUFFERS = (
    *("sizes", "used", "constants", "state", "words", "windows", "feed", "stride"),
    *("states", "sums", "lived", "trail", "scratch"),
)
OPERANDS = BUFFERS.index("states")
# So many vectors hide one another's latency, and still fit in the first cache.
MAX_VECTORS = 4
# Steps whose inputs are prepared together, and whose terms are summed before they join the float64 totals.
CHUNK = 128
# The hash is one long chain, so it is drawn for this many vectors at once.
DRAWN_TOGETHER = 4


class Sizes(NamedTuple):
    """The shapes of a call, which are read at run time so that one kernel serves them all."""

    workers: int
    windows: int
    epochs: int
    feed_length: int
    trail_steps: int


def _pair_later(key0: Any, key1: Any, low: Any, high: Any, steps: Any, number: Any) -> Any:
    return noise.pair(key0, key1, *noise.later(low, high, steps), number)


class Tile:
    def __init__(self, loop: Loop, constant_count: int, leaves_trail: bool, width: int) -> None:
        self.loop, self.program, self.leaves_trail, self.width = loop, loop.require_program(), leaves_trail, width
        self.out = Writer()
        self.vectors = Vectors(self.out, width)
        self.scalar, self.kind = SCALAR_TYPES[loop.dtype.name], self.vectors.kind(loop.dtype)
        self.constant_count, played = constant_count, loop.feed.played
        self.input_rows = [*range(played), *(played + row for row in noise.rows_used(loop.feed.streams))]
        self.prepared_rows = played + 2 * len(noise.pair_numbers(loop.feed.streams))
        row = width * loop.dtype.itemsize
        parts = {
            "source": 64,  # The address of the inputs, which may be another vector's.
            "state": row * loop.state_size,
            "partial": row * loop.term_count,
            "constants": row * constant_count,
            "totals": width * 8 * loop.term_count,
            "words": width * 4 * 4,
            "inputs": row * (CHUNK + 1) * self.prepared_rows,  # One spare step keeps rows in different cache sets.
        }
        *offsets, self.record_bytes = np.cumsum([0, *parts.values()]).tolist()
        self.offsets, self.memory_bytes = dict(zip(parts, offsets, strict=True)), MAX_VECTORS * self.record_bytes

    def write(self, buffers: str, memory: str, first: Integer, count: Integer) -> None:
        """Run `count` vectors from the vector `first`."""
        out = self.out
        self.memory, self.first, self.count = memory, first, count
        elapsed, loaded = out.let("alloca i64"), out.let("alloca i64")
        self.buffers = {name: out.load("ptr", buffers, place) for place, name in enumerate(BUFFERS)}
        self.sizes = {name: out.word(self.buffers["sizes"], place) for place, name in enumerate(Sizes._fields)}
        self.lanes = out.word(self.buffers["used"])
        out.store("i64", 0, elapsed)
        out.store("i64", -1, loaded)
        with out.loop(count) as vector:
            self.begin(vector)
        with out.loop(out.word(self.buffers["used"], 1)) as window:
            length, epoch, measured = (out.word(self.buffers["windows"], window * 3 + column) for column in range(3))
            with out.when(epoch.differs(out.load("i64", loaded))), out.loop(count) as vector:
                self.gather(vector, "constants", self.scalar, self.constant_count, self.sizes["epochs"], epoch)
            out.store("i64", epoch, loaded)
            start = out.integer(out.load("i64", elapsed))
            with out.loop(length, CHUNK) as done:
                self.chunk(start + done, (length - done).at_most(CHUNK), length, measured)
            out.store("i64", start + length, elapsed)
            with out.loop(count) as vector:
                self.report(vector, window, measured)

    def part(self, vector: Integer, name: str) -> str:
        return self.out.at(self.memory, "i8", vector * self.record_bytes + self.offsets[name])

    def gather(self, vector: Integer, name: str, kind: str, rows: int, epochs: Any = 1, epoch: Any = 0) -> None:
        """Copy a vector's share of a buffer to its record. Lanes past the end repeat the last one."""
        out, target = self.out, self.part(vector, name)
        with out.loop(self.width) as place:
            lane = ((self.first + vector) * self.width + place).at_most(self.lanes - 1)
            source = out.at(self.buffers[name], kind, (lane * epochs + epoch) * rows)
            with out.loop(rows) as row:
                out.store(kind, out.load(kind, source, row), target, row * self.width + place)

    def words(self, vector: Integer) -> list[str]:
        return [self.out.load(self.vectors.kind("uint32"), self.part(vector, "words"), row) for row in range(4)]

    def same(self, these: list[str], those: list[str]) -> str:
        out, mask = self.out, self.vectors.kind(bool)
        differ = "zeroinitializer"
        for pair in zip(these, those, strict=True):
            differ = out.let(f"or {mask} {differ}, {self.vectors.compare('ne', np.dtype('uint32'), *pair)}")
        return out.let(f"icmp eq i{self.width} {out.let(f'bitcast {mask} {differ} to i{self.width}')}, 0")

    def begin(self, vector: Integer) -> None:
        out = self.out
        self.gather(vector, "state", self.scalar, self.loop.state_size)
        self.gather(vector, "words", "i32", 4)
        self.clear(vector, "partial", self.kind)
        self.clear(vector, "totals", self.vectors.kind("float64"))
        out.store("ptr", self.part(vector, "inputs"), self.part(vector, "source"))
        with out.when(vector > 0), out.when(self.same(self.words(vector), self.words(vector - 1))):
            out.store("ptr", out.load("ptr", self.part(vector - 1, "source")), self.part(vector, "source"))

    def clear(self, vector: Integer, name: str, kind: str) -> None:
        with self.out.loop(self.loop.term_count) as row:
            self.out.store(kind, "zeroinitializer", self.part(vector, name), row)

    def chunk(self, start: Integer, steps: Integer, length: Integer, measured: Integer) -> None:
        out, loop = self.out, self.loop
        if self.prepared_rows:
            with out.loop(self.count) as vector:
                source, own = out.load("ptr", self.part(vector, "source")), self.part(vector, "inputs")
                with out.when(out.let(f"icmp eq ptr {source}, {own}")):
                    self.prepare(vector, start, steps)
        # A burn-in sums only the first term. An adjoint is always measured, and a trail never.
        for summed, wanted in ((loop.term_count, not self.leaves_trail), (1, not loop.feed.retraced)):
            if wanted:
                with out.when(measured.equals(0) if summed == 1 else measured > 0):
                    # Vectors are the inner loop: they are independent, so the processor overlaps them.
                    with out.loop(steps) as offset, out.loop(self.count) as vector:
                        self.step(vector, start, offset, length, summed)
                    with out.loop(self.count) as vector:
                        self.fold(vector, summed)

    def prepare(self, vector: Integer, start: Integer, steps: Integer) -> None:
        """Fill in a chunk's inputs. If all lanes have one key and clock, each step's are made once, then spread."""
        out, words, inputs = self.out, self.words(vector), self.part(vector, "inputs")
        firsts = [out.load("i32", self.part(vector, "words"), row * self.width) for row in range(4)]
        shared = self.same(words, [self.vectors.splat(word, "uint32") for word in firsts])
        shift = out.choose(shared, 0, self.width.bit_length() - 1)
        count = out.choose(shared, steps, steps * self.width)
        if self.loop.feed.played:
            with out.loop(count) as place:
                clock = out.word(self.part(vector, "words"), place % self.width + 2 * self.width)
                self.play(clock + start + (place >> shift) + 1, inputs, place)
        if sum(self.loop.feed.streams):
            self.draw(words, start, shift, count, inputs)
        with out.when(shared), out.loop(self.prepared_rows) as row, out.loop(steps) as back:
            line, step = out.at(inputs, self.kind, row * (CHUNK + 1)), steps - back - 1
            out.store(self.kind, self.vectors.splat(out.load(self.scalar, line, step), self.loop.dtype), line, step)

    def play(self, step: Integer, inputs: str, place: Integer) -> None:
        """As `Recording.at`."""
        out, real, columns = self.out, self.scalar, self.loop.feed.played
        stride, last = out.word(self.buffers["stride"]), self.sizes["feed_length"] - 1
        rows = [(step // stride + later).at_most(last) * columns for later in range(2)]
        offset, span = (out.let(f"sitofp i64 {number} to {real}") for number in (step % stride, stride))
        share = out.let(f"fdiv {real} {offset}, {span}")
        share = out.let(f"select i1 {step > last * stride}, {real} 0x7FF8000000000000, {real} {share}")
        for column in range(columns):
            before, after = (out.load(real, self.buffers["feed"], row + column) for row in rows)
            rise = out.let(f"fmul {real} {out.let(f'fsub {real} {after}, {before}')}, {share}")
            out.store(real, out.let(f"fadd {real} {before}, {rise}"), inputs, place + column * (CHUNK + 1) * self.width)

    def draw(self, words: list[str], start: Integer, shift: Integer, count: Integer, inputs: str) -> None:
        out, feed, wide = self.out, self.loop.feed, Vectors(self.out, DRAWN_TOGETHER * self.width)
        narrow, whole, places = self.vectors.kind("uint32"), wide.kind("uint32"), np.arange(wide.width)
        pattern = f"{whole} {wide.literal(places % self.width, 'uint32')}"
        repeated = [out.let(f"shufflevector {narrow} {word}, {narrow} undef, {pattern}") for word in words]
        ahead = out.let(f"lshr {whole} {wide.literal(places, 'uint32')}, {wide.splat(shift.narrow(), 'uint32')}")
        numbers, program = noise.pair_numbers(feed.streams), program_of(_pair_later, *["uint32"] * 6)
        listed = ", ".join(f"i32 {number}" for number in numbers)
        out.declarations.add(f"@pairs = private constant [{len(numbers)} x i32] [{listed}]")
        with out.loop(len(numbers)) as pair, out.loop(count, wide.width) as place:
            steps = out.let(f"add {whole} {ahead}, {wide.splat((start + (place >> shift)).narrow(), 'uint32')}")
            number = wide.splat(out.load("i32", "@pairs", pair), "uint32")
            for half, normal in enumerate(wide.run(program, [*repeated, steps, number])):
                row = (pair * 2 + feed.played + half) * ((CHUNK + 1) * self.width)
                value = wide.convert(normal, "float32", self.loop.dtype)
                out.store(wide.kind(self.loop.dtype), value, out.at(inputs, self.scalar, row + place))

    def step(self, vector: Integer, start: Integer, offset: Integer, length: Integer, summed: int) -> None:
        out, loop, kind, size = self.out, self.loop, self.kind, self.loop.state_size
        constants, state, partial = (self.part(vector, name) for name in ("constants", "state", "partial"))
        if loop.feed.retraced:
            place = (self.first + vector) * self.sizes["feed_length"] + length - 1 - start - offset
            inputs, rows = out.at(self.buffers["feed"], kind, place * loop.feed.size), list(range(loop.feed.size))
        else:
            inputs = out.at(out.load("ptr", self.part(vector, "source")), kind, offset)
            rows = [row * (CHUNK + 1) for row in self.input_rows]

        def fetch(op: Op) -> str:
            if op.name == "constant":
                return out.load(kind, constants, op.value)
            return out.load(kind, state, op.value) if op.value < size else out.load(kind, inputs, rows[op.value - size])

        if self.leaves_trail:
            place = (self.first + vector) * self.sizes["trail_steps"] + start + offset
            trail = out.at(self.buffers["trail"], kind, place * loop.trail_size)
            for row in range(loop.trail_size):
                out.store(kind, fetch(Op("input", (), loop.dtype, row)), trail, row)
        for row, value in self.vectors.stream(self.program.keeping(self.program.outputs[: size + summed]), fetch):
            if row < size:
                out.store(kind, value, state, row)
            else:
                out.store(
                    kind, out.let(f"fadd {kind} {out.load(kind, partial, row - size)}, {value}"), partial, row - size
                )

    def fold(self, vector: Integer, summed: int) -> None:
        """Move a chunk's sums into the window's totals."""
        out, doubles = self.out, self.vectors.kind("float64")
        partial, totals = self.part(vector, "partial"), self.part(vector, "totals")
        with out.loop(summed) as row:
            part = self.vectors.convert(out.load(self.kind, partial, row), self.loop.dtype, "float64")
            out.store(doubles, out.let(f"fadd {doubles} {out.load(doubles, totals, row)}, {part}"), totals, row)
            out.store(self.kind, "zeroinitializer", partial, row)

    def report(self, vector: Integer, window: Integer, measured: Integer) -> None:
        """Copy a window's results out, lane by lane."""
        out, loop, real, first = self.out, self.loop, self.scalar, (self.first + vector) * self.width
        state, totals = self.part(vector, "state"), self.part(vector, "totals")
        with out.loop((self.lanes - first).at_most(self.width)) as place:
            slot = (first + place) * self.sizes["windows"] + window
            out.store(
                "i32", out.let(f"fptosi double {out.load('double', totals, place)} to i32"), self.buffers["lived"], slot
            )
            with out.loop(loop.state_size) as row:
                value = out.load(real, state, row * self.width + place)
                out.store(real, value, self.buffers["states"], slot * loop.state_size + row)
            with out.loop(loop.term_count) as row:
                total = out.load("double", totals, row * self.width + place)
                total = out.let(f"select i1 {measured > 0}, double {total}, double 0.0")
                total = total if real == "double" else out.let(f"fptrunc double {total} to float")
                out.store(real, total, self.buffers["sums"], slot * loop.term_count + row)
        self.clear(vector, "totals", self.vectors.kind("float64"))
