"""Writes a `Program` as LLVM instructions on vectors, one lane a trajectory."""

import collections
import struct
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..compiler.composed import COMPOSED
from ..compiler.elementary import ELEMENTARY
from ..compiler.optimize import fuse_multiply_add, schedule
from ..compiler.program import COMPARISONS, LEAVES, Op, Program, UnsupportedError
from ..compiler.scalarize import program_of
from .llvm_text import Writer

SCALAR_TYPES = {
    "float32": "float",
    "float64": "double",
    "bool": "i1",
    "int32": "i32",
    "uint32": "i32",
    "int64": "i64",
    "uint64": "i64",
    "uint8": "i8",
}
BITWISE = {"and": "and", "or": "or", "xor": "xor"}
SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
EXPANSIONS = ELEMENTARY | COMPOSED
# Only those that are one instruction. LLVM would turn exp or sin into one C library call a lane.
INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "ceil": "ceil"}
# A value from memory stays in its register if it is used again within this many operations.
REUSE_SPAN = 24

# Writes an operation, given a function from a position to its value, and returns the name of its result.
OwnOperation = Callable[[Op, Callable[[int], str]], Any]


class Vectors:
    """Arithmetic on vectors of `width` lanes. If `approximate`, float32 quotients and roots may be 2 ulp off."""

    def __init__(self, writer: Writer, width: int, *, approximate: bool = False) -> None:
        self.writer = writer
        self.let = writer.let
        self.width = width
        self.approximate = approximate

    def _flags(self, name: str, dtype: np.dtype) -> str:
        """LLVM's flag "afn" allows an approximate function."""
        if self.approximate and name in ("div", "sqrt") and dtype == np.float32:
            return "afn "
        return ""

    def kind(self, dtype: Any) -> str:
        """The LLVM type of a vector of this dtype."""
        name = np.dtype(dtype).name
        if name not in SCALAR_TYPES:
            raise UnsupportedError(f"the step computes in {name}")
        return f"<{self.width} x {SCALAR_TYPES[name]}>"

    def literal(self, values: Any, dtype: Any) -> str:
        """A vector of known numbers: one for every lane, or one for them all."""
        dtype = np.dtype(dtype)
        numbers = np.broadcast_to(values, self.width).tolist()
        if dtype.kind == "f":  # LLVM spells any float by the bits of a double.
            spelled = [f"0x{struct.pack('>d', number).hex()}" for number in numbers]
        else:
            spelled = [str(int(number)) for number in numbers]
        elements = ", ".join(f"{SCALAR_TYPES[dtype.name]} {number}" for number in spelled)
        return f"<{elements}>"

    def splat(self, scalar: str, dtype: Any) -> str:
        """A vector with this scalar in every lane."""
        kind = self.kind(dtype)
        first = self.let(f"insertelement {kind} undef, {SCALAR_TYPES[np.dtype(dtype).name]} {scalar}, i32 0")
        return self.let(f"shufflevector {kind} {first}, {kind} undef, {self.kind('int32')} zeroinitializer")

    def intrinsic(self, name: str, dtype: np.dtype, *args: str) -> str:
        """Call one of LLVM's built-in functions."""
        kind = self.kind(dtype)
        letter = "f" if dtype.kind == "f" else "i"
        function = f"{kind} @llvm.{name}.v{self.width}{letter}{8 * dtype.itemsize}"
        argument_kinds = ", ".join(kind for _ in args)
        self.writer.declarations.add(f"declare {function}({argument_kinds})")
        arguments = ", ".join(f"{kind} {arg}" for arg in args)
        return self.let(f"call {self._flags(name, dtype)}{function}({arguments})")

    def convert(self, value: str, source: Any, target: Any) -> str:
        source = np.dtype(source)
        target = np.dtype(target)
        if self.kind(source) == self.kind(target):
            return value
        if target.kind == "b":
            return self.compare("ne", source, value, "zeroinitializer")
        if source.kind == "b":
            return self.select(target, value, self.literal(1, target), "zeroinitializer")
        return self.let(f"{_cast_instruction(source, target)} {self.kind(source)} {value} to {self.kind(target)}")

    def compare(self, name: str, dtype: np.dtype, left: str, right: str) -> str:
        if dtype.kind == "f":  # With a NaN, only "ne" is true.
            test = "fcmp une" if name == "ne" else f"fcmp o{name}"
        elif name in ("eq", "ne"):
            test = f"icmp {name}"
        elif dtype.kind == "i":
            test = f"icmp s{name}"
        else:
            test = f"icmp u{name}"
        return self.let(f"{test} {self.kind(dtype)} {left}, {right}")

    def select(self, dtype: np.dtype, mask: str, yes: str, no: str) -> str:
        return self.let(f"select {self.kind(bool)} {mask}, {self.kind(dtype)} {yes}, {self.kind(dtype)} {no}")

    def run(self, program: Program, inputs: Sequence[str]) -> list[str]:
        """Write a program that has no constants, and return its outputs."""
        outputs = dict(self.stream(program, lambda op: inputs[op.value]))
        return [outputs[index] for index in range(len(outputs))]

    def stream(
        self,
        program: Program,
        fetch: Callable[[Op], str],
        rows: Sequence[int] | None = None,
        others: Mapping[str, OwnOperation] | None = None,
    ) -> Iterator[tuple[int, str]]:
        """Write a program, and yield the row and the value of each output.

        The output of row k comes as soon as it is known and input k has had its last use, so it may overwrite it.

        Args:
            fetch: is called at each use of a constant or an input.
            rows: those of the outputs, if they are not 0, 1, 2 and so on.
            others: the operations that the caller writes itself, by name.
        """
        rows = range(len(program.outputs)) if rows is None else rows
        others = {"repeat": self._repeat, "result": lambda op, read: read(op.args[0])[op.value], **(others or {})}
        program = _with_copies(fuse_multiply_add(program))
        values: dict[int, str] = {}
        last_read: dict[int, int] = {}
        turn = 0

        def read(position: int) -> str:
            op = program.ops[position]
            if op.name == "literal":
                return self.literal(op.value, op.dtype)
            if op.name in LEAVES:
                is_in_register = position in last_read and turn - last_read[position] <= REUSE_SPAN
                if not is_in_register:
                    values[position] = fetch(op)
                last_read[position] = turn
            return values[position]

        order = schedule(program)
        due = _outputs_due(program, order, rows)
        for turn, position in enumerate(order):
            op = program.ops[position]
            values[position] = others[op.name](op, read) if op.name in others else self._write(program, op, read)
            for row, output in due[turn]:
                yield row, values[output]

    def _repeat(self, op: Op, read: Callable[[int], str]) -> list[str]:
        """Write an inner loop, and return the values that it has carried."""
        body, args = op.value, list(map(read, op.args))
        kinds = [self.kind(body.program.ops[position].dtype) for position in body.program.outputs[:-1]]

        def trip(carried: list[str]) -> tuple[list[str], str]:
            *following, goes_on = self.run(body.program, carried + args[body.num_carried :])
            by_lane = self.let(f"bitcast {self.kind(bool)} {goes_on} to i{self.width}")
            return following, self.let(f"icmp ne i{self.width} {by_lane}, 0")

        return self.writer.repeat(kinds, args[: body.num_carried], trip)

    def _write(self, program: Program, op: Op, read: Callable[[int], str]) -> str:
        """Write one operation, and return the name of its result."""
        name = op.name
        dtype = op.dtype
        kind = self.kind(dtype)
        is_float = dtype.kind == "f"
        source = program.ops[op.args[0]].dtype
        args = [read(position) for position in op.args]
        if name == "copy":
            return args[0]
        if name == "fma":
            for negated in op.value:
                args[negated] = self.let(f"fneg {kind} {args[negated]}")
            return self.intrinsic("fmuladd", dtype, *args)
        if is_float and name in ("add", "sub", "mul", "div", "neg"):
            return self.let(f"f{name} {self._flags(name, dtype)}{kind} {', '.join(args)}")
        if name in ("add", "sub", "mul"):
            return self.let(f"{name} {kind} {', '.join(args)}")
        if name in BITWISE:
            return self.let(f"{BITWISE[name]} {kind} {', '.join(args)}")
        if name in SHIFTS:
            return self._shift(name, dtype, args[0], args[1], program.ops[op.args[1]])
        if name == "population_count":
            return self.intrinsic("ctpop", dtype, *args)
        if name == "not":
            return self.let(f"xor {kind} {args[0]}, {self.literal(-1, dtype)}")
        if name in COMPARISONS:
            return self.compare(name, source, *args)
        if name == "select":
            return self.select(dtype, *args)
        if name == "convert" and source.kind == "f" and dtype.kind in "iu":
            return self._truncate(args[0], source, dtype)
        if name == "convert":
            return self.convert(args[0], source, dtype)
        if name == "bitcast":
            return self.let(f"bitcast {self.kind(source)} {args[0]} to {kind}")
        if name in ("max", "min"):
            return self._extreme(name, dtype, args, [program.is_fixed(position) for position in op.args])
        if is_float and name == "rsqrt":
            root = self.intrinsic("sqrt", dtype, *args)
            return self.let(f"fdiv {kind} {self.literal(1, dtype)}, {root}")
        if not is_float and name in ("neg", "abs", "div", "rem"):
            return self._integer(name, dtype, *args)
        if name in EXPANSIONS and (is_float or name == "sign"):
            expansion = program_of(EXPANSIONS[name], *(dtype.name for _ in args))
            return self.run(expansion, args)[0]
        if is_float and name in INTRINSICS:
            return self.intrinsic(INTRINSICS[name], dtype, *args)
        raise UnsupportedError(f"the kernel has no {name!r} for {dtype.name}")

    def _shift(self, name: str, dtype: np.dtype, value: str, count: str, count_op: Op) -> str:
        """As in JAX, a count that is negative or too large shifts every bit out. LLVM leaves that undefined."""
        kind = self.kind(dtype)
        bits = 8 * dtype.itemsize
        shifted = self.let(f"{SHIFTS[name]} {kind} {value}, {count}")
        if count_op.name == "literal" and 0 <= count_op.value < bits:
            return shifted
        emptied = "zeroinitializer"
        if name == "shift_right_arithmetic":
            emptied = self.let(f"ashr {kind} {value}, {self.literal(bits - 1, dtype)}")
        is_in_range = self.let(f"icmp ult {kind} {count}, {self.literal(bits, dtype)}")
        return self.select(dtype, is_in_range, shifted, emptied)

    def _truncate(self, value: str, source: np.dtype, target: np.dtype) -> str:
        """As in JAX, NaN gives 0 and a float out of range the nearest integer. LLVM leaves both undefined."""
        result = self.convert(value, source, target)
        limits = np.iinfo(target)
        for test, limit in (("le", limits.min), ("ge", limits.max)):
            beyond = self.compare(test, source, value, self.literal(source.type(limit), source))
            result = self.select(target, beyond, self.literal(limit, target), result)
        is_nan = self.compare("ne", source, value, value)
        return self.select(target, is_nan, self.literal(0, target), result)

    def _integer(self, name: str, dtype: np.dtype, value: str, divisor: str = "") -> str:
        """Write "neg", "abs", "div" or "rem" for whole numbers."""
        kind = self.kind(dtype)
        is_signed = dtype.kind == "i"
        zero, one, minus_one = (self.literal(number, dtype) for number in (0, 1, -1))
        negated = self.let(f"sub {kind} {zero}, {value}")
        if name == "neg":
            return negated
        if name == "abs":
            return self._extreme("max", dtype, [value, negated], [False, False])

        # Dividing by 0, or the lowest integer by -1, would end the process. These are JAX's answers.
        answers = {zero: minus_one if name == "div" else value}
        if is_signed:
            answers[minus_one] = negated if name == "div" else zero
        special_cases = [(self.compare("eq", dtype, divisor, number), answer) for number, answer in answers.items()]
        for applies, _ in special_cases:
            divisor = self.select(dtype, applies, one, divisor)
        instruction = f"s{name}" if is_signed else f"u{name}"
        result = self.let(f"{instruction} {kind} {value}, {divisor}")
        for applies, answer in special_cases:
            result = self.select(dtype, applies, answer, result)
        return result

    def _extreme(self, name: str, dtype: np.dtype, args: list[str], is_fixed: list[bool]) -> str:
        """Write "max" or "min", which is NaN if an operand that changes from step to step is."""
        # This pattern is one instruction, which passes on a NaN in its second operand only.
        first, second = reversed(args) if is_fixed[1] else args
        first_wins = self.compare("gt" if name == "max" else "lt", dtype, first, second)
        result = self.select(dtype, first_wins, first, second)
        if any(is_fixed) or dtype.kind != "f":
            return result
        first_is_nan = self.compare("ne", dtype, first, first)
        return self.select(dtype, first_is_nan, first, result)


def _cast_instruction(source: np.dtype, target: np.dtype) -> str:
    is_unsigned = "u" in (source.kind, target.kind)
    widens = target.itemsize > source.itemsize
    if source.kind == "f" and target.kind == "f":
        return "fpext" if widens else "fptrunc"
    if source.kind == "f":
        return "fptoui" if is_unsigned else "fptosi"
    if target.kind == "f":
        return "uitofp" if is_unsigned else "sitofp"
    if widens:
        return "zext" if source.kind == "u" else "sext"
    return "trunc"


def _with_copies(program: Program) -> Program:
    """An output that is only passed through gets a "copy", so that it has a turn in the schedule like any other."""
    ops = list(program.ops)
    outputs = []
    for position in program.outputs:
        if ops[position].name in LEAVES:
            ops.append(Op("copy", (position,), ops[position].dtype))
            position = len(ops) - 1
        outputs.append(position)
    return Program(tuple(ops), tuple(outputs))


def _outputs_due(program: Program, order: list[int], rows: Sequence[int]) -> dict[int, list[tuple[int, int]]]:
    """For each turn of the schedule, the rows and positions of the outputs that may be stored after it."""
    turn_of = {position: turn for turn, position in enumerate(order)}
    last_use_of_input = {}
    for turn, position in enumerate(order):
        for arg in program.ops[position].args:
            if program.ops[arg].name == "input":
                last_use_of_input[program.ops[arg].value] = turn

    due = collections.defaultdict(list)
    for row, position in zip(rows, program.outputs, strict=True):
        due[max(turn_of[position], last_use_of_input.get(row, 0))].append((row, position))
    return due
