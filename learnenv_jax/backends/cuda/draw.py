"""A step's noise on a card, which has instructions of its own for log, sin and cos."""

import functools
from collections.abc import Callable

import numpy as np

from ...compiler.program import Op, Program
from ...compiler.scalarize import program_of
from .. import noise
from ..llvm_ops import Vectors
from ..llvm_text import Writer

# Each instruction, and the factor for its result. They are good to about 5e-7 where the noise uses them.
NATIVE = {"log": ("lg2", np.log(2)), "sin": ("sin", 1), "cos": ("cos", 1)}


class _Native(Vectors):
    """Writes log, sin and cos as the card's own instructions."""

    def _write(self, program: Program, op: Op, read: Callable[[int], str]) -> str:
        if op.name not in NATIVE:
            return super()._write(program, op, read)
        name, factor = NATIVE[op.name]
        function = f"float @llvm.nvvm.{name}.approx.ftz.f"
        kind = self.kind(op.dtype)
        self.writer.declarations.add(f"declare {function}(float)")
        argument = self.let(f"extractelement {kind} {read(op.args[0])}, i32 0")
        value = self.splat(self.let(f"call {function}(float {argument})"), op.dtype)
        return self.let(f"fmul {kind} {value}, {self.literal(np.float32(factor), op.dtype)}")


def normals(out: Writer, words: list[str], streams: tuple[int, ...], dtype: np.dtype) -> Callable[[int], str]:
    """A function from a row to its normal, for this key and step number.

    A pair is drawn only at its first use, to spare registers.
    """
    approximate = dtype == np.float32  # A float64 run gets the same noise as on a CPU.
    vectors = _Native(out, 1, approximate=approximate)
    program = program_of(noise.pair, *["uint32"] * 5, native=approximate)

    @functools.cache
    def pair(index: int) -> list[str]:
        pair_number = vectors.literal(noise.pair_numbers(streams)[index], "uint32")
        drawn = vectors.run(program, [*words, pair_number])
        return [vectors.convert(normal, "float32", dtype) for normal in drawn]

    def normal(row: int) -> str:
        index, half = divmod(noise.rows_used(streams)[row], 2)
        return pair(index)[half]

    return normal
