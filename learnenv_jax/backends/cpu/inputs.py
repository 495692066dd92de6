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

# The hash is one long chain, so it is drawn for this many vectors at once.
DRAWN_TOGETHER = 4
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
    wide = Vectors(out, DRAWN_TOGETHER * space.width)
    narrow_kind = space.vectors.kind("uint32")
    wide_kind = wide.kind("uint32")
    positions = np.arange(wide.width)

    lane_of_place = f"{wide_kind} {wide.literal(positions % space.width, 'uint32')}"
    wide_words = [
        out.let(f"shufflevector {narrow_kind} {word}, {narrow_kind} undef, {lane_of_place}") for word in words
    ]
    shifts = wide.splat(shift.narrow(), "uint32")
    step_of_place = out.let(f"lshr {wide_kind} {wide.literal(positions, 'uint32')}, {shifts}")

    kinds, pair_numbers = zip(*noise.pairs(feed.streams), strict=True)
    listed = ", ".join(f"i32 {number}" for number in pair_numbers)
    out.declarations.add(f"@pairs = private constant [{len(pair_numbers)} x i32] [{listed}]")
    for kind in dict.fromkeys(kinds):
        program = program_of(_pair_later, *["uint32"] * 6, kind=kind)
        with out.loop(kinds.count(kind)) as of_its_kind, out.loop(count, wide.width) as place:
            pair = of_its_kind + kinds.index(kind)
            first_step = start + (place >> shift)
            steps = out.let(f"add {wide_kind} {step_of_place}, {wide.splat(first_step.narrow(), 'uint32')}")
            pair_number = wide.splat(out.load("i32", "@pairs", pair), "uint32")
            for half, drawn in enumerate(wide.run(program, [*wide_words, steps, pair_number])):
                row = pair * 2 + feed.played + half
                row_start = row * (INPUT_ROW_STEPS * space.width)
                value = wide.convert(drawn, "float32", space.loop.dtype)
                out.store(wide.kind(space.loop.dtype), value, out.at(inputs, space.scalar, row_start + place))


def _pair_later(key0: Any, key1: Any, low: Any, high: Any, steps: Any, number: Any, *, kind: str) -> Any:
    return noise.pair(key0, key1, *noise.later(low, high, steps), number, kind=kind)
