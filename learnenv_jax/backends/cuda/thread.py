"""The code of one thread, which takes one lane through every window.

State, sums and constants are local variables, which LLVM turns into registers.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ...compiler.loop import Loop
from ...compiler.program import Op
from ...compiler.scalarize import program_of
from ..llvm_ops import Vectors
from ..llvm_text import Integer, Writer
from . import draw

NAME = "learnenv_advance"
BUFFERS = (
    *("sizes", "used", "constants", "state", "words", "windows", "feed", "stride"),
    *("states", "sums", "lived", "trail", "totals"),
)
# Threads a block. Small blocks spread a narrow job over the card, but a T4 holds only 16 in each multiprocessor.
BLOCK = 64
# Steps whose terms are summed before they join the float64 totals, which stay in memory.
CHUNK = 128
# Subnormal numbers count as zero, as on a CPU. That makes a quotient two instructions.
FLUSHING = '"denormal-fp-math-f32"="preserve-sign,preserve-sign"'
# A step of fewer operations is written out twice, which spares copying the new state over the old.
SHORT_STEP = 500
TWICE = '!0 = distinct !{!0, !{!"llvm.loop.unroll.count", i32 2}}'


class Sizes(NamedTuple):
    """The shapes of a call, which are read at run time so that one kernel serves them all."""

    windows: int
    epochs: int
    feed_length: int
    trail_steps: int


def _between(before: Any, after: Any, offset: Any, span: Any) -> list[Any]:
    return [before + (after - before) * (offset / span)]


class Thread:
    def __init__(self, loop: Loop, constant_count: int, leaves_trail: bool) -> None:
        self.loop, self.program = loop, loop.require_program()
        self.constant_count, self.leaves_trail = constant_count, leaves_trail
        self.out = Writer(volatile=False)
        self.vectors = Vectors(self.out, 1, approximate=True)
        self.kind = self.vectors.kind(loop.dtype)

    def module(self) -> str:
        out, loop = self.out, self.loop
        variables = {"now": f"[{loop.state_size} x {self.kind}]", "partial": f"[{loop.term_count} x {self.kind}]"}
        variables |= {"clock": "i64", "windows_left": "i32", "steps_left": "i32", "chunk_left": "i32"}
        with out.function(f"ptx_kernel void @{NAME}({', '.join(f'ptr %{name}' for name in BUFFERS)}) {FLUSHING}"):
            for name, kind in variables.items():
                out.do(f"%{name} = alloca {kind}")
            self.block, self.thread = self.index("ctaid"), self.index("tid")
            self.lane = self.block * BLOCK + self.thread
            with out.when(self.lane < out.word("%used")):
                self.windows()
        out.do(TWICE)
        return out.text()

    def index(self, register: str) -> Integer:
        function = f"i32 @llvm.nvvm.read.ptx.sreg.{register}.x()"
        self.out.declarations.add(f"declare {function}")
        return self.out.integer(self.out.let(f"zext i32 {self.out.let(f'call {function}')} to i64"))

    def word(self, number: Integer) -> str:
        return self.vectors.splat(number.narrow(), "uint32")

    def read(self, pointer: str, count: int, record: Any = 0) -> list[str]:
        """One of the records of `count` numbers that lie at `pointer`."""
        first = self.out.at(pointer, self.kind, self.out.integer(record) * count)
        return [self.out.load(self.kind, first, row) for row in range(count)]

    def write(self, values: list[str], pointer: str, record: Any = 0) -> None:
        first = self.out.at(pointer, self.kind, self.out.integer(record) * len(values))
        for row, value in enumerate(values):
            self.out.store(self.kind, value, first, row)

    def column(self, kind: str, pointer: str, count: int, record: Integer) -> list[str]:
        """This thread's addresses in [record][row][thread], a layout that a warp reads in one piece."""
        first = self.out.at(pointer, kind, record * (count * BLOCK) + self.thread)
        return [self.out.at(first, kind, row * BLOCK) for row in range(count)]

    def totals(self) -> list[str]:
        return self.column("double", "%totals", self.loop.term_count, self.block)

    @contextlib.contextmanager
    def counting_down(self, variable: str, count: Integer, *, twice: bool = False) -> Iterator[Integer]:
        """Repeat while a variable is above 0. The body lowers it. It has 32 bits, as a card's registers do."""
        out = self.out
        head, body, after = (out.fresh() for _ in range(3))
        out.store("i32", count.narrow(), variable)
        out.label(head)
        left = out.word(variable)
        out.do(f"br i1 {left > 0}, label %{body}, label %{after}\n{body}:")
        yield left
        out.do(f"br label %{head}{', !llvm.loop !0' * twice}\n{after}:")

    def windows(self) -> None:
        out, loop = self.out, self.loop
        self.sizes = {name: out.word("%sizes", place) for place, name in enumerate(Sizes._fields)}
        self.write(self.read("%state", loop.state_size, self.lane), "%now")
        key0, key1, low, high = (out.word("%words", self.lane * 4 + row) for row in range(4))
        self.key, self.stride = [self.word(key0), self.word(key1)], out.word("%stride")
        out.store("i64", high * 2**32 + low, "%clock")
        with self.counting_down("%windows_left", out.word("%used", 1)) as left:
            window = out.word("%used", 1) - left
            length, epoch, measured = (out.word("%windows", window * 3 + column) for column in range(3))
            self.constants = self.read("%constants", self.constant_count, self.lane * self.sizes["epochs"] + epoch)
            for total in self.totals():
                out.store("double", "0.0", total)
            with self.counting_down("%steps_left", length) as remaining:
                self.chunk(length, remaining, measured)
            self.report(self.lane * self.sizes["windows"] + window, measured)
            out.store("i32", (left - 1).narrow(), "%windows_left")

    def chunk(self, length: Integer, remaining: Integer, measured: Integer) -> None:
        out, loop = self.out, self.loop
        clock = out.integer(out.load("i64", "%clock"))
        # A chunk ends where the clock's low word wraps, so that no step has to test for that.
        steps = remaining.at_most(CHUNK).at_most(out.integer(2**32) - clock % 2**32)
        # A burn-in sums only the first term. An adjoint is always measured, and a trail never.
        for summed, wanted in ((loop.term_count, not self.leaves_trail), (1, not loop.feed.retraced)):
            if wanted:
                with out.when(measured.equals(0) if summed == 1 else measured > 0):
                    self.write(["zeroinitializer"] * summed, "%partial")
                    with self.counting_down("%chunk_left", steps, twice=len(self.program.ops) < SHORT_STEP) as left:
                        done = steps - left
                        place = remaining - done - 1 if loop.feed.retraced else length - remaining + done
                        self.step(place, self.inputs(place, clock + done, clock >> 32), summed)
                        out.store("i32", (left - 1).narrow(), "%chunk_left")
                    self.fold(summed)
        out.store("i64", clock + steps, "%clock")
        out.store("i32", (remaining - steps).narrow(), "%steps_left")

    def inputs(self, place: Integer, low: Integer, high: Integer) -> Callable[[int], str]:
        """Gives each input of the step that has this place in a trail, and these words in its number."""
        out, feed = self.out, self.loop.feed
        if feed.retraced:
            trail = self.column(self.kind, "%feed", feed.size, self.block * self.sizes["feed_length"] + place)
            return functools.cache(lambda row: out.load(self.kind, trail[row]))
        played = self.play((low + 1) % 2**32) if feed.played else []
        normal = draw.normals(out, [*self.key, self.word(low), self.word(high)], feed.streams, self.loop.dtype)
        return lambda row: played[row] if row < feed.played else normal(row - feed.played)

    def play(self, step: Integer) -> list[str]:
        """As `Recording.at`."""
        vectors, dtype, stride, last = self.vectors, self.loop.dtype, self.stride, self.sizes["feed_length"] - 1
        ends = [self.read("%feed", self.loop.feed.played, (step // stride + later).at_most(last)) for later in (0, 1)]
        offset, span = (vectors.convert(self.word(count), "uint32", dtype) for count in (step % stride, stride))
        past = vectors.splat(step > last * stride, bool)
        offset = vectors.select(dtype, past, vectors.literal(float("nan"), dtype), offset)
        program = program_of(_between, *[dtype.name] * 4)
        return [vectors.run(program, [*pair, offset, span])[0] for pair in zip(*ends, strict=True)]

    def step(self, place: Integer, fed: Callable[[int], str], summed: int) -> None:
        out, kind, size = self.out, self.kind, self.loop.state_size
        state, sums = self.read("%now", size), self.read("%partial", summed)

        def fetch(op: Op) -> str:
            if op.name == "constant":
                return self.constants[op.value]
            return state[op.value] if op.value < size else fed(op.value - size)

        if self.leaves_trail:
            trail = self.column(kind, "%trail", self.loop.trail_size, self.block * self.sizes["trail_steps"] + place)
            for row, address in enumerate(trail):
                out.store(kind, fetch(Op("input", (), self.loop.dtype, row)), address)
        for row, value in self.vectors.stream(self.program.keeping(self.program.outputs[: size + summed]), fetch):
            if row < size:
                out.store(kind, value, "%now", row)
            else:
                out.store(kind, out.let(f"fadd {kind} {sums[row - size]}, {value}"), "%partial", row - size)

    def fold(self, summed: int) -> None:
        """Add a chunk's sums to the window's totals."""
        out, doubles = self.out, self.vectors.kind("float64")
        for total, part in zip(self.totals(), self.read("%partial", summed), strict=False):
            # Volatile, or LLVM would give each total two registers.
            earlier = out.let(f"load volatile {doubles}, ptr {total}, align 8")
            part = self.vectors.convert(part, self.loop.dtype, "float64")
            out.store(doubles, out.let(f"fadd {doubles} {earlier}, {part}"), total)

    def report(self, slot: Integer, measured: Integer) -> None:
        out, vectors, doubles = self.out, self.vectors, self.vectors.kind("float64")
        totals = [out.load(doubles, total) for total in self.totals()]
        out.store("<1 x i32>", vectors.convert(totals[0], "float64", "int32"), "%lived", slot)
        self.write(self.read("%now", self.loop.state_size), "%states", slot)
        totals[0] = out.let(f"select i1 {measured > 0}, {doubles} {totals[0]}, {doubles} zeroinitializer")
        self.write([vectors.convert(total, "float64", self.loop.dtype) for total in totals], "%sums", slot)
