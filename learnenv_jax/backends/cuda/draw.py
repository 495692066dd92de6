"""A step's noise on a card, which has instructions of its own for log, sin and cos.

Threads with one key and clock need the same noise. Each then draws that of another step, and they pass it round.
"""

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
# The threads that run in step, and can read one another's registers.
WARP = 32

# From the place of a pair among a step's to its two normals, in float32.
Pairs = Callable[[int], list[str]]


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


def own_pairs(out: Writer, words: list[str], streams: tuple[int, ...], dtype: np.dtype) -> Pairs:
    """For this key and step number. A pair is drawn only at its first use, to spare registers."""
    approximate = dtype == np.float32  # A float64 run gets the same noise as on a CPU.
    vectors = _Native(out, 1, approximate=approximate)

    @functools.cache
    def pair(index: int) -> list[str]:
        kind, number = noise.pairs(streams)[index]
        program = program_of(noise.pair, *["uint32"] * 5, kind=kind, native=approximate)
        return vectors.run(program, [*words, vectors.literal(number, "uint32")])

    return pair


def passed_pairs(out: Writer, drawn: list[list[str]], members: str, source: str) -> Pairs:
    """Those that thread `source` of the warp has drawn. All threads whose bits are set in `members` must ask."""
    function = "float @llvm.nvvm.shfl.sync.idx.f32"
    out.declarations.add(f"declare {function}(i32, float, i32, i32)")

    def passed(normal: str) -> str:
        own = out.let(f"extractelement <1 x float> {normal}, i32 0")
        value = out.let(f"call {function}(i32 {members}, float {own}, i32 {source}, i32 {WARP - 1})")
        return Vectors(out, 1).splat(value, "float32")

    return functools.cache(lambda index: list(map(passed, drawn[index])))


def normal(out: Writer, pairs: Pairs, streams: tuple[int, ...], row: int, dtype: np.dtype) -> str:
    """One of a step's normals, in the step's precision."""
    index, half = divmod(noise.rows_used(streams)[row], 2)
    return Vectors(out, 1).convert(pairs(index)[half], "float32", dtype)
