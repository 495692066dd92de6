"""Products with large matrices, as loops.

A block of a matrix's rows is taken through all of its columns, with the sums in registers. An entry that all lanes
share is one number in memory, and one that they do not share is a vector. The kernel has a loop for each case and
chooses as it runs, and both add in the same order.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ...compiler.layout import StateLayout
from ...compiler.program import Matrix, Op, Program
from ...support.integers import ceil_div
from ..llvm_ops import SCALAR_TYPES, OwnOperation, Vectors
from ..llvm_text import Integer, Writer
from .workspace import Matrices, Workspace

# For each width of a vector, so many sums of float32 keep the multipliers busy and leave registers for the factors.
SUMS = {8: 12, 16: 26}
# One trip of the inner loop has at least this many multiplications.
TRIP_SIZE = 40
# The columns of `Matrices.matrix_places`.
FIRST_ENTRY, EPOCH_STRIDE, VECTOR_STRIDE = range(3)


class Blocks(NamedTuple):
    """How a matrix's rows are grouped. A block has whole pairs of rows, and the last is filled up with rows of zeros.

    Attributes:
        chains: how many sums each row is split into, so that a low block's additions need not wait for one another.
    """

    number: int
    height: int
    chains: int

    @classmethod
    def of(cls, rows: int, width: int, dtype: np.dtype) -> "Blocks":
        max_sums = SUMS[width] * 4 // dtype.itemsize
        pairs = ceil_div(rows, 2)
        number = ceil_div(pairs, max_sums // 2)
        height = 2 * ceil_div(pairs, number)
        return cls(number, height, max_sums // height)

    @property
    def padded_rows(self) -> int:
        return self.number * self.height


def rows_needed(program: Program, width: int, dtype: np.dtype) -> int:
    """The rows of a thread's memory that hold the operands and results of all products."""
    return sum(matrix.columns + Blocks.of(matrix.rows, width, dtype).padded_rows for matrix in program.products())


def packed(matrices: Sequence[Array], width: int, dtype: np.dtype) -> Matrices:
    """A launch's matrices as the kernel reads them: [vector][epoch][block][column][row][lane].

    A matrix that all lanes share has one vector of one lane.
    """
    if not matrices:
        return Matrices(np.zeros(1, dtype), np.zeros(1, np.uint32))
    entries: list[Array] = []
    places = []
    for matrix in matrices:
        num_lanes, num_epochs, rows, columns = matrix.shape
        blocks = Blocks.of(rows, width, dtype)
        lanes_a_vector = 1 if num_lanes == 1 else width
        padded = jnp.pad(matrix, [(0, -num_lanes % lanes_a_vector), (0, 0), (0, 0), (0, 0)], "edge")
        padded = jnp.pad(padded, [(0, 0), (0, 0), (0, blocks.padded_rows - rows), (0, 0)])
        split = padded.reshape(-1, lanes_a_vector, num_epochs, blocks.number, blocks.height, columns)
        in_order = split.transpose(0, 2, 3, 5, 4, 1).ravel()

        size = blocks.padded_rows * columns * lanes_a_vector
        first_entry = sum(map(len, entries))
        places.append([first_entry, size * (num_epochs > 1), size * num_epochs * (num_lanes > 1)])
        entries.append(jnp.pad(in_order, (0, -len(in_order) % width)))  # The next begins on a whole vector.
    return Matrices(jnp.concatenate(entries), np.array(places, np.uint32))


class Products:
    """Writes the products of a step, and the functions that they call."""

    def __init__(self, space: Workspace) -> None:
        self.space = space
        self.out = space.out

    def place(self, matrix: Matrix, column: int) -> Integer:
        return self.out.word(self.space.buffers["matrix_places"], 3 * matrix.number + column)

    def is_shared(self, matrix: Matrix) -> str:
        """Whether all lanes have the same matrix."""
        return self.place(matrix, VECTOR_STRIDE).equals(0)

    def operations(self, vector: Integer, epoch: Integer, state_row: Callable[[int], str]) -> dict[str, OwnOperation]:
        """What `Vectors.stream` needs to write a program that has been through `with_operands`.

        Args:
            state_row: gives the address of a row of the state.
        """
        out = self.out
        space = self.space
        work_rows = out.at(space.memory, "i8", space.plan.products_offset)

        def operand(op: Op, read: Callable[[int], str]) -> str:
            out.store(space.kind, read(op.args[0]), work_rows, op.value)
            return ""

        def product(op: Op, read: Callable[[int], str]) -> str:
            call: Call = op.value
            if call.reads_state:
                operands = state_row(call.first_operand)
            else:
                operands = out.at(work_rows, space.kind, call.first_operand)
            results = out.at(work_rows, space.kind, call.first_result)
            self.call(call.matrix, vector, epoch, operands, results)
            return results

        def element(op: Op, read: Callable[[int], str]) -> str:
            return out.load(space.kind, read(op.args[0]), op.value)

        return {"operand": operand, "product": product, "element": element}

    def call(self, matrix: Matrix, vector: Integer, epoch: Integer, operands: str, results: str) -> None:
        out = self.out
        space = self.space
        vector_stride = self.place(matrix, VECTOR_STRIDE)
        first_entry = self.place(matrix, FIRST_ENTRY) + self.place(matrix, EPOCH_STRIDE) * epoch
        first_entry += vector_stride * (space.first_vector + vector)
        entries = out.at(space.buffers["matrices"], space.scalar, first_entry)
        for is_shared, applies in ((True, vector_stride.equals(0)), (False, vector_stride.differs(0))):
            name = f"@product_{matrix.rows}_by_{matrix.columns}_{'shared' if is_shared else 'own'}"
            out.declarations |= function_text(name, matrix, is_shared, space.width, space.loop.dtype)
            with out.when(applies):
                out.do(f"call void {name}(ptr {entries}, ptr {operands}, ptr {results})")


class Call(NamedTuple):
    """A product, and where its operands and results lie among the rows that products work in.

    Attributes:
        reads_state: whether the operands are rows of the state instead.
    """

    matrix: Matrix
    reads_state: bool
    first_operand: int
    first_result: int


def with_operands(program: Program, layout: StateLayout, width: int) -> Program:
    """Give each argument of a product an operation that stores it, so that it need not wait in a register."""
    ops: list[Op] = []
    new_position: list[int] = []
    next_row = 0
    for op in program.ops:
        op = op._replace(args=tuple(new_position[arg] for arg in op.args))
        if op.name == "product":
            matrix = op.value
            first_result = next_row
            next_row += Blocks.of(matrix.rows, width, layout.dtype).padded_rows
            if _lie_in_state([ops[arg] for arg in op.args], layout):
                op = op._replace(value=Call(matrix, True, ops[op.args[0]].value, first_result))
            else:
                stores = [Op("operand", (arg,), op.dtype, row) for row, arg in enumerate(op.args, next_row)]
                call = Call(matrix, False, next_row, first_result)
                op = op._replace(args=tuple(range(len(ops), len(ops) + len(stores))), value=call)
                ops += stores
                next_row += len(stores)
        new_position.append(len(ops))
        ops.append(op)
    return Program(tuple(ops), tuple(new_position[output] for output in program.outputs))


def _lie_in_state(operands: list[Op], layout: StateLayout) -> bool:
    """Whether they are consecutive rows of the circuit's state, or of the environment's, which may lie elsewhere."""
    if any(op.name != "input" or op.value >= layout.size for op in operands):
        return False
    rows = [op.value for op in operands]
    are_consecutive = rows == list(range(rows[0], rows[0] + len(rows)))
    return are_consecutive and len(set(rows).intersection(layout.environment_rows)) in (0, len(rows))


def function_text(name: str, matrix: Matrix, is_shared: bool, width: int, dtype: np.dtype) -> set[str]:
    """The text of a function that multiplies by a matrix of this shape, and the declarations that it needs."""
    out = Writer(volatile=False)
    vectors = Vectors(out, width)
    kind = vectors.kind(dtype)
    pairs = SharedPairs(vectors, dtype) if is_shared else OwnPairs(vectors, dtype)
    blocks = Blocks.of(matrix.rows, width, dtype)
    num_sums = blocks.height * blocks.chains
    trip_columns = blocks.chains * ceil_div(TRIP_SIZE, num_sums)
    last_columns = matrix.columns % trip_columns

    def add_columns(block_entries: str, first: Integer, count: int, sums: list[str]) -> list[str]:
        entries = out.at(block_entries, pairs.entry_kind, first * blocks.height)
        operands = out.at("%operands", kind, first)
        sums = list(sums)
        for column in range(count):
            factors = pairs.factors(out.at(operands, kind, column))
            for row in range(0, blocks.height, 2):
                two_entries = pairs.entries(out.at(entries, pairs.entry_kind, column * blocks.height + row))
                first_sum = column % blocks.chains * blocks.height + row
                for which, (entry, factor) in enumerate(zip(two_entries, factors, strict=True), first_sum):
                    sums[which] = vectors.intrinsic("fmuladd", dtype, entry, factor, sums[which])
        return sums

    def add(left: str, right: str) -> str:
        return out.let(f"fadd {kind} {left}, {right}")

    signature = f"internal void {name}(ptr %entries, ptr %operands, ptr %results) noinline"
    with out.function(signature), out.loop(blocks.number) as block:
        block_entries = out.at("%entries", pairs.entry_kind, block * (matrix.columns * blocks.height))

        def trip(first: Integer, sums: list[str]) -> list[str]:
            return add_columns(block_entries, first, trip_columns, sums)

        in_whole_trips = matrix.columns - last_columns
        sums = out.fold(in_whole_trips, trip_columns, kind, ["zeroinitializer"] * num_sums, trip)
        sums = add_columns(block_entries, out.integer(in_whole_trips), last_columns, sums)
        totals = [functools.reduce(add, sums[row :: blocks.height]) for row in range(blocks.height)]
        results = out.at("%results", kind, block * blocks.height)
        for first_row in range(0, blocks.height, 2):
            for row, result in enumerate(pairs.results(*totals[first_row : first_row + 2]), first_row):
                out.store(kind, result, results, row)
    return {*out.declarations, "\n".join(out.lines)}


class OwnPairs:
    """Two rows of a matrix that each lane has its own of. Each of two sums holds one row."""

    def __init__(self, vectors: Vectors, dtype: np.dtype) -> None:
        self.out = vectors.writer
        self.entry_kind = vectors.kind(dtype)

    def factors(self, operand: str) -> list[str]:
        return [self.out.load(self.entry_kind, operand)] * 2

    def entries(self, address: str) -> list[str]:
        return [self.out.load(self.entry_kind, address, row) for row in range(2)]

    def results(self, first_sum: str, second_sum: str) -> list[str]:
        return [first_sum, second_sum]


class SharedPairs:
    """Two rows of a shared matrix. One load spreads an entry of each over a vector, in turns, and serves two sums.

    The first sum then holds both rows of the even lanes, and the second both rows of the odd lanes.
    """

    def __init__(self, vectors: Vectors, dtype: np.dtype) -> None:
        self.vectors = vectors
        self.out = vectors.writer
        self.kind = vectors.kind(dtype)
        self.entry_kind = SCALAR_TYPES[dtype.name]
        self.is_odd = np.arange(vectors.width) % 2
        self.even_lane = np.arange(vectors.width) - self.is_odd

    def shuffled(self, kind: str, first: str, second: str, places: np.ndarray) -> str:
        """The elements at these places of two vectors laid end to end."""
        mask = f"{self.vectors.kind('int32')} {self.vectors.literal(places, 'int32')}"
        return self.out.let(f"shufflevector {kind} {first}, {kind} {second}, {mask}")

    def factors(self, operand: str) -> list[str]:
        factor = self.out.load(self.kind, operand)
        return [self.shuffled(self.kind, factor, "undef", self.even_lane + parity) for parity in range(2)]

    def entries(self, address: str) -> list[str]:
        pair_kind = f"<2 x {self.entry_kind}>"
        return [self.shuffled(pair_kind, self.out.load(pair_kind, address), "undef", self.is_odd)] * 2

    def results(self, even_sum: str, odd_sum: str) -> list[str]:
        first_row = self.even_lane + self.is_odd * self.vectors.width
        return [self.shuffled(self.kind, even_sum, odd_sum, first_row + row) for row in range(2)]
