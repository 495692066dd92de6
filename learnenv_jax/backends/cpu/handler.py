"""The function that XLA calls. It shares the tiles out among XLA's own threads."""

import contextlib
from collections.abc import Iterator

from .. import ffi
from ..convention import LANES_USED, Sizes
from ..llvm_text import Integer, Writer
from .tile import Tile
from .workspace import BUFFERS, OPERANDS

# The job lies at the start of the scratch buffer: the buffers' addresses, then these, as 8-byte words.
# Each thread's memory follows.
NEXT_TILE, NEXT_WORKER, FINISHED, JOB_API, JOB_FUTURE = range(len(BUFFERS), len(BUFFERS) + 5)
JOB_BYTES = 256

# The bits of the floating-point control register that make subnormal numbers count as zero.
X86_FLUSH_BITS = 0x8040
ARM_FLUSH_BIT = 1 << 24


def module(tile: Tile, architecture: str) -> str:
    """The LLVM text of the whole kernel. XLA calls `@handle`, each thread `@work`, and that calls `@tile`."""
    out = tile.out
    with out.function("internal void @tile(ptr %job, ptr %memory, i64 %first, i64 %count) noinline"):
        tile.write("%job", "%memory", out.integer("%first"), out.integer("%count"))
    with out.function("internal void @work(ptr %job) noinline"):
        _work(out, tile, architecture)
    with ffi.handler(out):
        _start_workers(out)
    return out.text()


def _size(out: Writer, job: str, name: str) -> Integer:
    sizes = out.load("ptr", job, BUFFERS.index("sizes"))
    return out.word(sizes, Sizes._fields.index(name))


def _take_next(out: Writer, counter: int) -> Integer:
    """Add 1 to one of the job's counters, and give its value before. No two threads get the same."""
    address = out.at("%job", "i64", counter)
    return out.integer(out.let(f"atomicrmw add ptr {address}, i64 1 acq_rel"))


def _start_workers(out: Writer) -> None:
    """Write the job down, hand it to other threads, and work on it in this one too."""
    struct = out.let("alloca [5 x ptr]")
    api = out.load("ptr", "%frame", ffi.FRAME["api"])
    addresses = [out.load("ptr", buffer, ffi.BUFFER_DATA) for buffer in ffi.buffers(out, len(OPERANDS))]

    job = addresses[BUFFERS.index("scratch")]
    for place, address in enumerate(addresses):
        out.store("ptr", address, job, place)
    for counter in (NEXT_TILE, NEXT_WORKER, FINISHED):
        out.store("ptr", "null", job, counter)
    out.store("ptr", api, job, JOB_API)
    out.store("ptr", "null", job, JOB_FUTURE)

    other_workers = _size(out, job, "workers") - 1
    # XLA waits for the future, which the last worker sets. No thread ever blocks, so a busy pool cannot deadlock.
    with out.when(other_workers > 0):
        ffi.call(out, api, "Future_Create", struct, "null")
        future = out.load("ptr", struct, 2)
        out.store("ptr", future, job, JOB_FUTURE)
        out.store("ptr", future, "%frame", ffi.FRAME["future"])
    with out.loop(other_workers):
        context = out.load("ptr", "%frame", ffi.FRAME["ctx"])
        error = ffi.call(out, api, "ThreadPool_Schedule", struct, context, "@work", job)
        with out.when(ffi.is_not_null(out, error)):  # There is no pool, so this thread stands in for the worker.
            ffi.call(out, api, "Error_Destroy", struct, error)
            out.do(f"call void @work(ptr {job})")
    out.do(f"call void @work(ptr {job})")


def _work(out: Writer, tile: Tile, architecture: str) -> None:
    """What each thread does: take tiles until none is left."""
    struct = out.let("alloca [3 x ptr]")
    workers = _size(out, "%job", "workers")
    api = out.load("ptr", "%job", JOB_API)
    future = out.load("ptr", "%job", JOB_FUTURE)
    worker = _take_next(out, NEXT_WORKER)
    memory = out.at("%job", "i8", worker * tile.plan.total_bytes + JOB_BYTES)

    # Both quotients are rounded up. These are the fewest tiles of which every worker can have equally many.
    num_lanes = out.word(out.load("ptr", "%job", BUFFERS.index("used")), LANES_USED)
    num_vectors = (num_lanes + (tile.width - 1)) // tile.width
    vectors_at_once = workers * tile.plan.max_vectors
    tiles_a_worker = (num_vectors + vectors_at_once - 1) // vectors_at_once
    num_tiles = tiles_a_worker * workers

    with _flushing_denormals(out, architecture, struct), out.loop(num_tiles):
        tile_number = _take_next(out, NEXT_TILE)
        with out.when(tile_number < num_tiles):
            first_vector = tile_number * num_vectors // num_tiles
            end_vector = (tile_number + 1) * num_vectors // num_tiles
            count = end_vector - first_vector
            with out.when(count > 0):
                out.do(f"call void @tile(ptr %job, ptr {memory}, i64 {first_vector}, i64 {count})")

    with out.when(workers > 1):
        is_last_to_finish = _take_next(out, FINISHED).equals(workers - 1)
        with out.when(is_last_to_finish):
            ffi.call(out, api, "Future_SetAvailable", struct, future)


@contextlib.contextmanager
def _flushing_denormals(out: Writer, architecture: str, space: str) -> Iterator[None]:
    """Count subnormal numbers as zero, as XLA does. Decaying tangents would otherwise slow some CPUs a hundredfold."""
    if architecture == "x86_64":

        def set_control_register(value: str) -> None:
            out.store("i32", value, space)
            out.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {space})")

        out.declarations |= {"declare void @llvm.x86.sse.stmxcsr(ptr)", "declare void @llvm.x86.sse.ldmxcsr(ptr)"}
        out.do(f"call void @llvm.x86.sse.stmxcsr(ptr {space})")
        saved = out.load("i32", space)
        set_control_register(out.let(f"or i32 {saved}, {X86_FLUSH_BITS}"))
        yield
        set_control_register(saved)
    elif architecture == "aarch64":
        out.declarations |= {"declare i64 @llvm.aarch64.get.fpcr()", "declare void @llvm.aarch64.set.fpcr(i64)"}
        saved = out.let("call i64 @llvm.aarch64.get.fpcr()")
        flushing = out.let(f"or i64 {saved}, {ARM_FLUSH_BIT}")
        out.do(f"call void @llvm.aarch64.set.fpcr(i64 {flushing})")
        yield
        out.do(f"call void @llvm.aarch64.set.fpcr(i64 {saved})")
    else:
        yield
