"""The code of one thread, which takes one lane through every window.

State, sums and constants are local variables, which LLVM turns into registers.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

from ...compiler.loop import Loop
from ...compiler.program import Op
from ...compiler.scalarize import program_of
from .. import noise
from ..convention import BUFFERS, LANES_USED, WINDOW_COLUMNS, WINDOWS_USED, WORDS_A_LANE, Sizes
from ..llvm_ops import Vectors
from ..llvm_text import Integer, Writer
from . import draw

NAME = "learnenv_advance"
# Threads a block. Small blocks spread a narrow job over the card, but a T4 holds only 16 in each multiprocessor.
BLOCK = 64
# Steps whose terms are summed before they join the float64 totals, which stay in memory.
CHUNK = 128
# Noise that is passed round waits in registers, so only so many pairs a step are.
MAX_PASSED_PAIRS = 4
# Subnormal numbers count as zero, as on a CPU. That makes a quotient two instructions.
FLUSHING = '"denormal-fp-math-f32"="preserve-sign,preserve-sign"'
# A step of fewer operations is written out twice, which spares copying the new state over the old.
SHORT_STEP = 500
UNROLL_TWICE = '!0 = distinct !{!0, !{!"llvm.loop.unroll.count", i32 2}}'


def _interpolate(before: Any, after: Any, offset: Any, span: Any) -> list[Any]:
    return [before + (after - before) * (offset / span)]


class Thread:
    """Writes the kernel. Its methods write code, and their `Integer`s exist only when it runs.

    Args:
        saves_states: whether the kernel saves each step's state and inputs, for an adjoint.
    """

    def __init__(self, loop: Loop, constant_count: int, saves_states: bool) -> None:
        self.loop = loop
        self.program = loop.require_program()
        self.constant_count = constant_count
        self.saves_states = saves_states
        self.out = Writer(volatile=False)
        self.vectors = Vectors(self.out, 1, approximate=True)
        self.kind = self.vectors.kind(loop.dtype)
        self.num_pairs = len(noise.pairs(loop.feed.streams))

    def module(self) -> str:
        """The LLVM text of the whole kernel."""
        out = self.out
        variables = {
            "now": f"[{self.loop.state_size} x {self.kind}]",  # The state.
            "partial": f"[{self.loop.term_count} x {self.kind}]",  # The sums over a chunk.
            "clock": "i64",
            "windows_left": "i32",
            "steps_left": "i32",
            "chunk_left": "i32",
            "turns_left": "i32",
            "shares_noise": "i32",
        }
        arguments = ", ".join(f"ptr %{name}" for name in BUFFERS)
        with out.function(f"ptx_kernel void @{NAME}({arguments}) {FLUSHING}"):
            for name, kind in variables.items():
                out.do(f"%{name} = alloca {kind}")
            self.block = self.special_register("ctaid")
            self.thread = self.special_register("tid")
            self.lane = self.block * BLOCK + self.thread
            with out.when(self.lane < out.word("%used", LANES_USED)):
                self.through_windows()
        out.do(UNROLL_TWICE)
        return out.text()

    def special_register(self, name: str) -> Integer:
        """The index of the block ("ctaid"), or of the thread within it ("tid")."""
        out = self.out
        function = f"i32 @llvm.nvvm.read.ptx.sreg.{name}.x()"
        out.declarations.add(f"declare {function}")
        index = out.let(f"call {function}")
        return out.integer(out.let(f"zext i32 {index} to i64"))

    def as_word(self, number: Integer) -> str:
        """Its low 32 bits, as a vector of one lane, which is what a program takes."""
        return self.vectors.splat(number.narrow(), "uint32")

    def read(self, pointer: str, count: int, record: Any = 0) -> list[str]:
        """Load one of the records of `count` numbers that lie at `pointer`."""
        first = self.out.at(pointer, self.kind, self.out.integer(record) * count)
        return [self.out.load(self.kind, first, row) for row in range(count)]

    def write(self, values: list[str], pointer: str, record: Any = 0) -> None:
        """Store a record where `read` would find it."""
        first = self.out.at(pointer, self.kind, self.out.integer(record) * len(values))
        for row, value in enumerate(values):
            self.out.store(self.kind, value, first, row)

    def column(self, kind: str, pointer: str, count: int, record: Integer) -> list[str]:
        """This thread's addresses in [record][row][thread], a layout that a warp reads in one piece."""
        first = self.out.at(pointer, kind, record * (count * BLOCK) + self.thread)
        return [self.out.at(first, kind, row * BLOCK) for row in range(count)]

    def total_addresses(self) -> list[str]:
        """Where this thread keeps its sums over the window."""
        return self.column("double", "%scratch", self.loop.term_count, self.block)

    @contextlib.contextmanager
    def counting_down(self, variable: str, count: Integer, *, unroll: bool = False) -> Iterator[Integer]:
        """Repeat while a variable is above 0. The body lowers it. It has 32 bits, as a card's registers do."""
        out = self.out
        head, body, after = (out.fresh() for _ in range(3))
        out.store("i32", count.narrow(), variable)
        out.label(head)
        left = out.word(variable)
        out.do(f"br i1 {left > 0}, label %{body}, label %{after}\n{body}:")
        yield left
        hint = ", !llvm.loop !0" if unroll else ""
        out.do(f"br label %{head}{hint}\n{after}:")

    def through_windows(self) -> None:
        out = self.out
        self.sizes = {name: out.word("%sizes", place) for place, name in enumerate(Sizes._fields)}
        self.write(self.read("%state", self.loop.state_size, self.lane), "%now")
        key0, key1, low, high = (out.word("%words", self.lane * WORDS_A_LANE + row) for row in range(WORDS_A_LANE))
        self.key = [self.as_word(key0), self.as_word(key1)]
        self.stride = out.word("%stride")
        out.store("i64", high * 2**32 + low, "%clock")
        if self.may_share_noise:
            self.compare_with_the_warp([key0, key1, low, high])

        with self.counting_down("%windows_left", out.word("%used", WINDOWS_USED)) as windows_left:
            window = out.word("%used", WINDOWS_USED) - windows_left
            length, epoch, measured = (
                out.word("%windows", window * WINDOW_COLUMNS + column) for column in range(WINDOW_COLUMNS)
            )
            self.constants = self.read("%constants", self.constant_count, self.lane * self.sizes["epochs"] + epoch)
            for address in self.total_addresses():
                out.store("double", "0.0", address)
            with self.counting_down("%steps_left", length) as steps_left:
                self.chunk(length, steps_left, measured)
            self.report(self.lane * self.sizes["windows"] + window, measured)
            out.store("i32", (windows_left - 1).narrow(), "%windows_left")

    @property
    def may_share_noise(self) -> bool:
        return 0 < self.num_pairs <= MAX_PASSED_PAIRS

    def threads_in_warp(self) -> Integer:
        """How many of this warp's threads have a lane. They are the first ones."""
        first_lane = self.lane - self.thread % draw.WARP
        return (self.out.word("%used", LANES_USED) - first_lane).at_most(draw.WARP)

    def compare_with_the_warp(self, own_words: list[Integer]) -> None:
        """Note whether there are other threads, and all have this key and clock. Each comes to the same answer."""
        out = self.out
        first_lane = self.lane - self.thread % draw.WARP
        num_threads = self.threads_in_warp()
        out.store("i32", out.choose(num_threads > 1, 1, 0).narrow(), "%shares_noise")
        with out.loop(num_threads) as other:
            for row, word in enumerate(own_words):
                with out.when(word.differs(out.word("%words", (first_lane + other) * WORDS_A_LANE + row))):
                    out.store("i32", 0, "%shares_noise")

    def chunk(self, window_length: Integer, steps_left: Integer, measured: Integer) -> None:
        """Take the next few of the steps that are left of the window."""
        out = self.out
        clock = out.integer(out.load("i64", "%clock"))
        steps = steps_left.at_most(CHUNK)
        # A chunk ends where the clock's low word wraps, so that no step has to test for that.
        steps_before_wrap = out.integer(2**32) - clock % 2**32
        steps = steps.at_most(steps_before_wrap)

        high_word = self.as_word(clock >> 32)
        steps_a_trip = 2 if len(self.program.ops) < SHORT_STEP else 1

        def own_pairs(done: Integer) -> draw.Pairs:
            words = [*self.key, self.as_word(clock + done), high_word]
            return draw.own_pairs(out, words, self.loop.feed.streams, self.loop.dtype)

        def step(done: Integer, pairs: draw.Pairs, num_summed: int) -> None:
            # An adjoint reads the saved states from the last step to the first.
            saved_step = steps_left - done - 1 if self.loop.feed.retraced else window_length - steps_left + done
            self.step(saved_step, self.inputs(saved_step, clock + done, pairs), num_summed)

        def with_shared_noise(count: Integer, num_summed: int) -> None:
            """The first steps. LLVM will not unroll a loop whose threads meet, so its body is written out here."""
            num_threads = self.threads_in_warp()
            members = (out.integer(2**draw.WARP - 1) >> (out.integer(draw.WARP) - num_threads)).narrow()
            with self.counting_down("%chunk_left", count) as chunk_left:
                done = count - chunk_left
                num_turns = chunk_left.at_most(num_threads - num_threads % steps_a_trip)
                drawn = list(map(own_pairs(done + self.thread % draw.WARP), range(self.num_pairs)))
                with self.counting_down("%turns_left", num_turns) as turns_left:
                    for turn in (num_turns - turns_left + later for later in range(steps_a_trip)):
                        step(done + turn, draw.passed_pairs(out, drawn, members, turn.narrow()), num_summed)
                    out.store("i32", (turns_left - steps_a_trip).narrow(), "%turns_left")
                out.store("i32", (chunk_left - num_turns).narrow(), "%chunk_left")

        def with_own_noise(count: Integer, num_summed: int) -> None:
            """The last steps."""
            with self.counting_down("%chunk_left", count, unroll=steps_a_trip > 1) as chunk_left:
                step(steps - chunk_left, own_pairs(steps - chunk_left), num_summed)
                out.store("i32", (chunk_left - 1).narrow(), "%chunk_left")

        def take_steps(num_summed: int) -> None:
            self.write(["zeroinitializer"] * num_summed, "%partial")
            num_shared = out.integer(0)
            if self.may_share_noise:
                num_shared = out.word("%shares_noise") * (steps - steps % steps_a_trip)
                with_shared_noise(num_shared, num_summed)
            with_own_noise(steps - num_shared, num_summed)
            self.add_to_totals(num_summed)

        # A window whose states are saved is never measured, and an adjoint's always is.
        if not self.saves_states:
            with out.when(measured > 0):
                take_steps(self.loop.term_count)
        if not self.loop.feed.retraced:
            with out.when(measured.equals(0)):  # A burn-in sums only the first term, the finite steps.
                take_steps(1)
        out.store("i64", clock + steps, "%clock")
        out.store("i32", (steps_left - steps).narrow(), "%steps_left")

    def inputs(self, saved_step: Integer, clock: Integer, pairs: draw.Pairs) -> Callable[[int], str]:
        """A function from a row to that input of the step whose number is `clock`."""
        out = self.out
        feed = self.loop.feed
        if feed.retraced:
            addresses = self.column(self.kind, "%feed", feed.size, self.block * self.sizes["feed_length"] + saved_step)
            return functools.cache(lambda row: out.load(self.kind, addresses[row]))
        demand = self.play((clock + 1) % 2**32) if feed.played else []

        def get_input(row: int) -> str:
            if row < feed.played:
                return demand[row]
            return draw.normal(out, pairs, feed.streams, row - feed.played, self.loop.dtype)

        return get_input

    def play(self, step: Integer) -> list[str]:
        """The recorded demand at this step, as `Recording.at` computes it."""
        vectors = self.vectors
        dtype = self.loop.dtype
        stride = self.stride
        last_row = self.sizes["feed_length"] - 1
        before, after = (
            self.read("%feed", self.loop.feed.played, (step // stride + later).at_most(last_row)) for later in (0, 1)
        )
        offset = vectors.convert(self.as_word(step % stride), "uint32", dtype)
        span = vectors.convert(self.as_word(stride), "uint32", dtype)
        is_past_end = vectors.splat(step > last_row * stride, bool)
        offset = vectors.select(dtype, is_past_end, vectors.literal(float("nan"), dtype), offset)
        program = program_of(_interpolate, *[dtype.name] * 4)
        return [vectors.run(program, [*ends, offset, span])[0] for ends in zip(before, after, strict=True)]

    def step(self, saved_step: Integer, get_input: Callable[[int], str], num_summed: int) -> None:
        """Take one step, and add its first `num_summed` terms to the partial sums."""
        out = self.out
        kind = self.kind
        state_size = self.loop.state_size
        state = self.read("%now", state_size)
        sums = self.read("%partial", num_summed)

        def fetch(op: Op) -> str:
            if op.name == "constant":
                return self.constants[op.value]
            if op.value < state_size:
                return state[op.value]
            return get_input(op.value - state_size)

        if self.saves_states:
            record = self.block * self.sizes["saved_steps"] + saved_step
            addresses = self.column(kind, "%saved_states", self.loop.saved_size, record)
            for row, address in zip(self.loop.saved_rows, addresses, strict=True):
                out.store(kind, fetch(Op("input", (), self.loop.dtype, row)), address)

        program = self.program.keeping(self.program.outputs[: state_size + num_summed])
        for row, value in self.vectors.stream(program, fetch):
            if row < state_size:
                out.store(kind, value, "%now", row)
            else:
                term = row - state_size
                out.store(kind, out.let(f"fadd {kind} {sums[term]}, {value}"), "%partial", term)

    def add_to_totals(self, num_summed: int) -> None:
        """Add a chunk's sums to the window's totals."""
        out = self.out
        doubles = self.vectors.kind("float64")
        for address, chunk_sum in zip(self.total_addresses(), self.read("%partial", num_summed), strict=False):
            # Volatile, or LLVM would give each total two registers.
            earlier = out.let(f"load volatile {doubles}, ptr {address}, align 8")
            addend = self.vectors.convert(chunk_sum, self.loop.dtype, "float64")
            out.store(doubles, out.let(f"fadd {doubles} {earlier}, {addend}"), address)

    def report(self, slot: Integer, measured: Integer) -> None:
        """Copy a window's results out. `slot` is its place in [lane][window]."""
        out = self.out
        vectors = self.vectors
        doubles = vectors.kind("float64")
        totals = [out.load(doubles, address) for address in self.total_addresses()]
        out.store("<1 x i32>", vectors.convert(totals[0], "float64", "int32"), "%finite_steps", slot)
        self.write(self.read("%now", self.loop.state_size), "%states", slot)
        # In a window that is not measured, the other totals are zero already.
        totals[0] = out.let(f"select i1 {measured > 0}, {doubles} {totals[0]}, {doubles} zeroinitializer")
        self.write([vectors.convert(total, "float64", self.loop.dtype) for total in totals], "%sums", slot)
