"""A thread's memory, and the buffers of the call that it works on.

Each vector of a tile has a record there, where a row holds one number for each of its lanes.
"""

from typing import Any, NamedTuple

import numpy as np

from ...compiler.loop import Loop
from .. import noise
from ..convention import LANES_USED, WORDS_A_LANE, Operands, Results, Sizes
from ..llvm_ops import SCALAR_TYPES, Vectors
from ..llvm_text import Integer, Writer

# Steps whose inputs are prepared together, and whose terms are summed before they join the float64 totals.
CHUNK = 128
# A row of prepared inputs has one spare step, which keeps the rows in different cache sets.
INPUT_ROW_STEPS = CHUNK + 1
# The vectors of a tile hide one another's latency and share their noise, but should fit in the first cache.
MAX_VECTORS = 8
TILE_BYTES = 26 * 1024
FIRST_CACHE_BYTES = 32 * 1024
CACHE_LINE = 64


class Matrices(NamedTuple):
    """The operands that the CPU's kernel takes after those of every kernel.

    Attributes:
        matrices: the entries of them all, in the order in which they are read.
        matrix_places: for each its first entry, and the distances to the next epoch's and to the next vector's.
    """

    matrices: Any
    matrix_places: Any


OPERANDS = (*Operands._fields, *Matrices._fields)
BUFFERS = (*OPERANDS, *Results._fields)


class Links(NamedTuple):
    """The first words of a record. They say what it shares with the vectors before it.

    Attributes:
        inputs: the address of the prepared inputs that it reads.
        environment: the address of the record that holds its environment.
    """

    inputs: int = 0
    environment: int = 1


LINKS = Links()


def first_carried_row(loop: Loop) -> int:
    """Rows that one pass hands to the next are both outputs and inputs, so their numbers follow those of either."""
    return loop.state_size + max(loop.term_count, loop.feed.size)


class MemoryPlan:
    """Where things lie in a thread's memory: the records, and then the rows that products work in.

    Attributes:
        offsets: those of a record's parts, in bytes.
        prepared_rows: the inputs that are prepared for each step. Normals come in pairs, so one may be spare.
        max_vectors: the most that a tile may have.
    """

    def __init__(self, loop: Loop, constant_count: int, carried_rows: int, product_rows: int, width: int) -> None:
        self.prepared_rows = loop.feed.played + 2 * len(noise.pairs(loop.feed.streams))
        row_bytes = width * loop.dtype.itemsize
        read_on_every_step = {
            "links": CACHE_LINE,
            "state": row_bytes * loop.state_size,
            "partial": row_bytes * loop.term_count,  # The sums over a chunk.
            "carried": row_bytes * carried_rows,  # From one pass of a step to the next.
            "constants": row_bytes * constant_count,
        }
        read_seldom = {
            "totals": width * 8 * loop.term_count,  # The sums over a window, in float64.
            "words": width * 4 * WORDS_A_LANE,
            "inputs": row_bytes * INPUT_ROW_STEPS * self.prepared_rows,
        }
        self.offsets: dict[str, int] = {}
        self.record_bytes = 0
        for name, size in (read_on_every_step | read_seldom).items():
            self.offsets[name] = self.record_bytes
            self.record_bytes += size

        unread_constants = constant_count - len(loop.require_program().slots_read("constant"))
        self.max_vectors = _vectors_a_tile(sum(read_on_every_step.values()) - row_bytes * unread_constants)
        self.products_offset = self.max_vectors * self.record_bytes
        self.total_bytes = self.products_offset + product_rows * row_bytes


def _vectors_a_tile(bytes_a_vector: int) -> int:
    """At least two, unless it is the second that would overflow the first cache."""
    if bytes_a_vector <= FIRST_CACHE_BYTES < 2 * bytes_a_vector:
        return 1
    return int(np.clip(TILE_BYTES // bytes_a_vector, 2, MAX_VECTORS))


class Workspace:
    """Writes the code that reaches a thread's memory. Its `Integer`s exist only when the kernel runs.

    Args:
        job: the address of the list of buffers.
        memory: that of the thread's memory.
        first_vector, num_vectors: the tile.

    Attributes:
        scalar, kind: the LLVM types of a number of the step, and of a row of them.
    """

    def __init__(
        self,
        vectors: Vectors,
        loop: Loop,
        plan: MemoryPlan,
        job: str,
        memory: str,
        first_vector: Integer,
        num_vectors: Integer,
    ) -> None:
        self.out: Writer = vectors.writer
        self.vectors = vectors
        self.width = vectors.width
        self.loop = loop
        self.plan = plan
        self.memory = memory
        self.first_vector = first_vector
        self.num_vectors = num_vectors
        self.scalar = SCALAR_TYPES[loop.dtype.name]
        self.kind = vectors.kind(loop.dtype)
        self.buffers = {name: self.out.load("ptr", job, place) for place, name in enumerate(BUFFERS)}
        self.sizes = {name: self.out.word(self.buffers["sizes"], place) for place, name in enumerate(Sizes._fields)}
        self.num_lanes = self.out.word(self.buffers["used"], LANES_USED)

    def record(self, vector: Integer) -> str:
        """The address of a vector's record."""
        return self.out.at(self.memory, "i8", vector * self.plan.record_bytes)

    def part(self, record: str, name: str) -> str:
        """The address of a part of a record."""
        return self.out.at(record, "i8", self.plan.offsets[name])

    def output_address(self, record: str, row: int) -> str:
        """Where a record keeps an output: a row of the state, the partial sum of a term, or a carried value."""
        first_rows = {"carried": first_carried_row(self.loop), "partial": self.loop.state_size, "state": 0}
        part = next(part for part, first_row in first_rows.items() if row >= first_row)
        return self.out.at(self.part(record, part), self.kind, row - first_rows[part])

    def gather(self, vector: Integer, name: str, kind: str, rows: int, epochs: Any = 1, epoch: Any = 0) -> None:
        """Copy a vector's share of a buffer to its record. Lanes past the end repeat the last one."""
        out = self.out
        target = self.part(self.record(vector), name)
        with out.loop(self.width) as place:
            lane = (self.first_vector + vector) * self.width + place
            lane = lane.at_most(self.num_lanes - 1)
            source = out.at(self.buffers[name], kind, (lane * epochs + epoch) * rows)
            with out.loop(rows) as row:
                out.store(kind, out.load(kind, source, row), target, row * self.width + place)

    def words(self, record: str) -> list[str]:
        """Load the keys and clocks of a vector's lanes."""
        kind = self.vectors.kind("uint32")
        return [self.out.load(kind, self.part(record, "words"), row) for row in range(WORDS_A_LANE)]

    def rows_agree(self, record: str, other: str, rows: list[tuple[str, int]]) -> str:
        """Whether two records have the same bits in these rows, each given by its part and its number there."""
        out = self.out
        bits = "int32" if self.scalar == "float" else "int64"
        kind = self.vectors.kind(bits)
        differences = "zeroinitializer"
        for part, row in rows:
            own, others = (out.load(kind, self.part(each, part), row) for each in (record, other))
            difference = out.let(f"xor {kind} {own}, {others}")
            differences = out.let(f"or {kind} {differences}, {difference}")
        return self.all_equal(bits, [differences], ["zeroinitializer"])

    def all_equal(self, dtype: str, these: list[str], those: list[str]) -> str:
        """Whether two lists of vectors of integers agree in every lane."""
        out = self.out
        mask = self.vectors.kind(bool)
        any_differ = "zeroinitializer"
        for this, that in zip(these, those, strict=True):
            differ = self.vectors.compare("ne", np.dtype(dtype), this, that)
            any_differ = out.let(f"or {mask} {any_differ}, {differ}")
        bits = out.let(f"bitcast {mask} {any_differ} to i{self.width}")
        return out.let(f"icmp eq i{self.width} {bits}, 0")
