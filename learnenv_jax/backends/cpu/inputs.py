"""The code that prepares a chunk's inputs: the recorded demand, and the noise."""

from typing import Any

import numpy as np

from ...compiler.loop import Feed
from ...compiler.scalarize import program_of
from .. import noise
from ..convention import WORDS_A_LANE
from ..llvm_ops import Vectors
from ..llvm_text import Integer
from .workspace import INPUT_ROW_STEPS, Workspace

# Noise is drawn for this many vectors at once, which hide one another's latency.
DRAWN_TOGETHER = 4
# The groups of the hash that each pass takes, which are four rounds.
HASH_PASSES = ((0, 1), (2,), (3,), (4,), (5,))
# Where the clock's low word is among a lane's words.
CLOCK_ROW = 2
NAN = "0x7FF8000000000000"


def places(feed: Feed) -> list[int]:
    """For each input, how many vectors it lies past the step's first."""
    noise_rows = [feed.played + row for row in noise.rows_used(feed.streams)]
    return [row * INPUT_ROW_STEPS for row in (*range(feed.played), *noise_rows)]


def prepare(space: Workspace, record: str, start: Integer, steps: Integer) -> None:
    """Fill in a chunk's inputs. If all lanes have one key and clock, each step's are made once, then spread."""
    out = space.out
    words = space.words(record)
    inputs = space.part(record, "inputs")
    first_lane = [out.load("i32", space.part(record, "words"), row * space.width) for row in range(WORDS_A_LANE)]
    lanes_agree = space.all_equal("uint32", words, [space.vectors.splat(word, "uint32") for word in first_lane])

    # A row gets `count` numbers, and the one at `place` belongs to step `place >> shift` of the chunk.
    log2_width = space.width.bit_length() - 1
    shift = out.choose(lanes_agree, 0, log2_width)
    count = out.choose(lanes_agree, steps, steps * space.width)
    if space.loop.feed.played:
        with out.loop(count) as place:
            clock = out.word(space.part(record, "words"), place % space.width + CLOCK_ROW * space.width)
            _play(space, clock + start + (place >> shift) + 1, inputs, place)
    if sum(space.loop.feed.streams):
        _draw(space, words, start, shift, count, inputs)

    # Spreading goes from the last step to the first, so that it overwrites only what it has already read.
    with out.when(lanes_agree), out.loop(space.plan.prepared_rows) as row, out.loop(steps) as steps_spread:
        row_start = out.at(inputs, space.kind, row * INPUT_ROW_STEPS)
        step = steps - steps_spread - 1
        number = out.load(space.scalar, row_start, step)
        out.store(space.kind, space.vectors.splat(number, space.loop.dtype), row_start, step)


def _play(space: Workspace, step: Integer, inputs: str, place: Integer) -> None:
    """Put the recorded demand at this step among the inputs, as `Recording.at` computes it."""
    out = space.out
    scalar = space.scalar
    columns = space.loop.feed.played
    stride = out.word(space.buffers["stride"])
    last_row = space.sizes["feed_length"] - 1
    row_before, row_after = ((step // stride + later).at_most(last_row) * columns for later in (0, 1))

    offset = out.let(f"sitofp i64 {step % stride} to {scalar}")
    span = out.let(f"sitofp i64 {stride} to {scalar}")
    fraction = out.let(f"fdiv {scalar} {offset}, {span}")
    is_past_end = step > last_row * stride
    fraction = out.let(f"select i1 {is_past_end}, {scalar} {NAN}, {scalar} {fraction}")
    for column in range(columns):
        before = out.load(scalar, space.buffers["feed"], row_before + column)
        after = out.load(scalar, space.buffers["feed"], row_after + column)
        difference = out.let(f"fsub {scalar} {after}, {before}")
        rise = out.let(f"fmul {scalar} {difference}, {fraction}")
        demand = out.let(f"fadd {scalar} {before}, {rise}")
        out.store(scalar, demand, inputs, place + column * INPUT_ROW_STEPS * space.width)


def _draw(space: Workspace, words: list[str], start: Integer, shift: Integer, count: Integer, inputs: str) -> None:
    """Put a chunk's normals among the inputs. `shift` and `count` are as in `prepare`."""
    out = space.out
    feed = space.loop.feed
    drawing = Drawing(space, words, start, shift, count)
    kinds, pair_numbers = zip(*noise.pairs(feed.streams), strict=True)
    listed = ", ".join(f"i32 {number}" for number in pair_numbers)
    out.declarations.add(f"@pairs = private constant [{len(pair_numbers)} x i32] [{listed}]")
    for kind in dict.fromkeys(kinds):
        with out.loop(kinds.count(kind)) as of_its_kind:
            pair = of_its_kind + kinds.index(kind)
            rows = [out.at(inputs, space.kind, (pair * 2 + feed.played + half) * INPUT_ROW_STEPS) for half in (0, 1)]
            drawing.write_counters(rows, kind, out.load("i32", "@pairs", pair))
            for groups in HASH_PASSES if kind != "step" else ():
                drawing.hash(rows, groups)
            drawing.finish(rows, kind)


class Drawing:
    """Writes the passes that fill two rows with a pair. Between passes, the rows hold the hash's two words.

    The whole hash is so long a chain that the processor could overlap little of it with the next.
    """

    def __init__(self, space: Workspace, words: list[str], start: Integer, shift: Integer, count: Integer) -> None:
        self.space = space
        self.start = start
        self.shift = shift
        self.count = count
        self.wide = Vectors(space.out, DRAWN_TOGETHER * space.width)
        self.word_kind = self.wide.kind("uint32")

        narrow = space.vectors.kind("uint32")
        lane_of_place = f"{self.word_kind} {self.wide.literal(np.arange(self.wide.width) % space.width, 'uint32')}"
        repeated = [space.out.let(f"shufflevector {narrow} {word}, {narrow} undef, {lane_of_place}") for word in words]
        self.key, self.clock = repeated[:CLOCK_ROW], repeated[CLOCK_ROW:]

    def write_counters(self, rows: list[str], kind: str, pair_number: str) -> None:
        out, wide = self.space.out, self.wide
        shifts = wide.splat(self.shift.narrow(), "uint32")
        step_of_place = out.let(f"lshr {self.word_kind} {wide.literal(np.arange(wide.width), 'uint32')}, {shifts}")
        program = program_of(_counters_later, *["uint32"] * 4, kind=kind)
        with out.loop(self.count, wide.width) as place:
            first_step = wide.splat((self.start + (place >> self.shift)).narrow(), "uint32")
            steps = out.let(f"add {self.word_kind} {step_of_place}, {first_step}")
            counters = wide.run(program, [*self.clock, steps, wide.splat(pair_number, "uint32")])
            self._store(self.word_kind, counters, rows, place)

    def hash(self, rows: list[str], groups: tuple[int, ...]) -> None:
        program = program_of(noise.threefry, *["uint32"] * 4, groups=groups)
        with self.space.out.loop(self.count, self.wide.width) as place:
            self._store(self.word_kind, self.wide.run(program, [*self.key, *self._words(rows, place)]), rows, place)

    def finish(self, rows: list[str], kind: str) -> None:
        wide, dtype = self.wide, self.space.loop.dtype
        program = program_of(noise.from_words, "uint32", "uint32", kind=kind)
        with self.space.out.loop(self.count, wide.width) as place:
            values = [wide.convert(value, "float32", dtype) for value in wide.run(program, self._words(rows, place))]
            self._store(wide.kind(dtype), values, rows, place)

    def _words(self, rows: list[str], place: Integer) -> list[str]:
        out = self.space.out
        return [out.load(self.word_kind, out.at(row, self.space.scalar, place)) for row in rows]

    def _store(self, kind: str, values: list[str], rows: list[str], place: Integer) -> None:
        out = self.space.out
        for value, row in zip(values, rows, strict=True):
            out.store(kind, value, out.at(row, self.space.scalar, place))


def _counters_later(low: Any, high: Any, steps: Any, number: Any, *, kind: str) -> Any:
    return noise.counters(*noise.later(low, high, steps), number, kind=kind)
