"""The text of LLVM functions: names, integers, memory, loops and branches."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


class Writer:
    """Collects the text of one module.

    A value is a string: its name in the text, such as "%v12". A `kind` is an LLVM type, such as "<8 x float>".
    Calls write instructions as they are made, so their order here is the order in the kernel.
    """

    def __init__(self, *, volatile: bool = True) -> None:
        # Volatile keeps LLVM to the order written, which on a CPU needs fewer registers than its own.
        self.access = "volatile " if volatile else ""
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.count = 0

    def text(self) -> str:
        return "\n".join([*sorted(self.declarations), *self.lines])

    def fresh(self) -> str:
        """A name that has not been used yet."""
        self.count += 1
        return f"v{self.count}"

    def do(self, instruction: str) -> None:
        """Write an instruction that has no result."""
        self.lines.append(instruction)

    def let(self, instruction: str) -> str:
        """Write an instruction, and return the name of its result."""
        name = f"%{self.fresh()}"
        self.do(f"{name} = {instruction}")
        return name

    def label(self, name: str) -> None:
        """End the current block by going on into a new one."""
        self.do(f"br label %{name}")
        self.do(f"{name}:")

    @contextlib.contextmanager
    def function(self, signature: str, result: str = "void") -> Iterator[None]:
        self.do(f"define {signature} nounwind {{")
        yield
        self.do(f"ret {result}\n}}")

    @contextlib.contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """What is written inside runs only if the condition holds."""
        body = self.fresh()
        after = self.fresh()
        self.do(f"br i1 {condition}, label %{body}, label %{after}\n{body}:")
        yield
        self.label(after)

    @contextlib.contextmanager
    def loop(self, stop: Any, stride: int = 1) -> Iterator["Integer"]:
        """What is written inside runs for each index in `range(0, stop, stride)`."""
        before, body, latch, after, index, following = (self.fresh() for _ in range(6))
        self.label(before)
        self.do(f"br i1 {self.integer(stop) > 0}, label %{body}, label %{after}\n{body}:")
        self.do(f"%{index} = phi i64 [0, %{before}], [%{following}, %{latch}]")
        yield self.integer(f"%{index}")
        self.label(latch)
        self.do(f"%{following} = add nuw nsw i64 %{index}, {stride}")
        goes_on = self.integer(f"%{following}") < stop
        self.do(f"br i1 {goes_on}, label %{body}, label %{after}\n{after}:")

    def fold(
        self, stop: int, stride: int, kind: str, first: list[str], body: Callable[["Integer", list[str]], list[str]]
    ) -> list[str]:
        """Replace the values by `body(index, values)` for each index in `range(0, stop, stride)`, in registers."""
        if stop <= 0:
            return first

        def trip(carried: list[str]) -> tuple[list[str], str]:
            index, *values = carried
            results = body(self.integer(index), values)
            following = self.let(f"add nuw nsw i64 {index}, {stride}")
            return [following, *results], self.integer(following) < stop

        return self.repeat(["i64", *[kind] * len(first)], ["0", *first], trip)[1:]

    def repeat(
        self, kinds: list[str], first: list[str], trip: Callable[[list[str]], tuple[list[str], str]]
    ) -> list[str]:
        """Carry values through `trip`, which gives the next ones and whether to go on. It runs at least once."""
        before, start, latch, after = (self.fresh() for _ in range(4))
        self.label(before)
        self.label(start)
        names = [f"%{self.fresh()}" for _ in first]
        top = len(self.lines)
        results, goes_on = trip(names)
        self.lines[top:top] = [
            f"{name} = phi {kind} [{value}, %{before}], [{result}, %{latch}]"
            for name, kind, value, result in zip(names, kinds, first, results, strict=True)
        ]
        self.label(latch)
        self.do(f"br i1 {goes_on}, label %{start}, label %{after}\n{after}:")
        return results

    def integer(self, name: Any) -> "Integer":
        return Integer(self, str(name))

    def choose(self, condition: str, yes: Any, no: Any) -> "Integer":
        return self.integer(self.let(f"select i1 {condition}, i64 {yes}, i64 {no}"))

    def at(self, pointer: str, kind: str, index: Any) -> str:
        """The address of an element."""
        return self.let(f"getelementptr inbounds {kind}, ptr {pointer}, i64 {index}")

    def load(self, kind: str, pointer: str, index: Any = 0) -> str:
        address = self.at(pointer, kind, index)
        return self.let(f"load {self.access}{kind}, ptr {address}, align {_alignment(kind)}")

    def store(self, kind: str, value: Any, pointer: str, index: Any = 0) -> None:
        address = self.at(pointer, kind, index)
        self.do(f"store {self.access}{kind} {value}, ptr {address}, align {_alignment(kind)}")

    def prefetch(self, pointer: str, offset: int) -> None:
        """Ask for the cache line at this many bytes from the pointer, which need not lie within any buffer."""
        self.declarations.add("declare void @llvm.prefetch.p0(ptr, i32, i32, i32)")
        address = self.let(f"getelementptr i8, ptr {pointer}, i64 {offset}")
        self.do(f"call void @llvm.prefetch.p0(ptr {address}, i32 0, i32 2, i32 1)")

    def word(self, pointer: str, index: Any = 0) -> "Integer":
        """Load an unsigned 32-bit number."""
        narrow = self.load("i32", pointer, index)
        return self.integer(self.let(f"zext i32 {narrow} to i64"))


def _alignment(kind: str) -> int:
    if kind == "i8":
        return 1
    return 8 if kind in ("i64", "ptr") or "double" in kind else 4


def _arithmetic(instruction: str) -> Callable[["Integer", Any], "Integer"]:
    return lambda self, other: self.writer.integer(self.writer.let(f"{instruction} i64 {self}, {other}"))


def _comparison(test: str) -> Callable[["Integer", Any], str]:
    return lambda self, other: self.writer.let(f"icmp {test} i64 {self}, {other}")


class Integer:
    """A 64-bit value of the running kernel. Python's operators write the instructions that compute with it."""

    def __init__(self, writer: Writer, name: str) -> None:
        self.writer = writer
        self.name = name

    def __str__(self) -> str:
        return self.name

    __add__ = _arithmetic("add")
    __sub__ = _arithmetic("sub")
    __mul__ = _arithmetic("mul")
    __floordiv__ = _arithmetic("udiv")
    __mod__ = _arithmetic("urem")
    __rshift__ = _arithmetic("lshr")
    __lt__ = _comparison("slt")
    __gt__ = _comparison("sgt")
    equals = _comparison("eq")
    differs = _comparison("ne")

    def at_most(self, limit: Any) -> "Integer":
        return self.writer.choose(self < limit, self, limit)

    def narrow(self) -> str:
        """Its low 32 bits."""
        return self.writer.let(f"trunc i64 {self} to i32")
