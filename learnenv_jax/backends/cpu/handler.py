"""The function that XLA calls. It shares the tiles out among XLA's own threads.

It is written against jaxlib's `xla/ffi/api/c_api.h`, so no C compiler is needed. Places count 8-byte words.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

from ..llvm_text import Writer
from .tile import BUFFERS, MAX_VECTORS, OPERANDS, Sizes, Tile

FRAME = {"extension_start": 1, "api": 2, "ctx": 3, "args": 9, "rets": 14, "future": 21}
API = {"Error_Destroy": 8, "ThreadPool_Schedule": 17, "Future_Create": 19, "Future_SetAvailable": 20}
BUFFER_DATA, METADATA, METADATA_EXTENSION = 3, 3, 1
API_VERSION = 0, 1

# The job lies at the start of the scratch buffer: the buffers' addresses, then these. Each thread's memory follows.
NEXT_TILE, NEXT_WORKER, FINISHED, JOB_API, JOB_FUTURE = range(len(BUFFERS), len(BUFFERS) + 5)
JOB_BYTES = 256


def module(tile: Tile, architecture: str) -> str:
    out = tile.out
    with out.function("internal void @tile(ptr %job, ptr %memory, i64 %first, i64 %count) noinline"):
        tile.write("%job", "%memory", out.integer("%first"), out.integer("%count"))
    with out.function("internal void @work(ptr %job) noinline"):
        _work(out, tile, architecture)
    with out.function("ptr @handle(ptr %frame)", "ptr null"):
        _answer_for_version(out)
        _start_workers(out)
    return out.text()


def _size(out: Writer, job: str, name: str) -> Any:
    return out.word(out.load("ptr", job, BUFFERS.index("sizes")), Sizes._fields.index(name))


def _take_next(out: Writer, counter: int) -> Any:
    return out.integer(out.let(f"atomicrmw add ptr {out.at('%job', 'i64', counter)}, i64 1 acq_rel"))


def _call(out: Writer, api: str, name: str, space: str, *fields: str) -> str:
    """Call XLA with a struct of pointers, laid out in `space`. Returns its error, which may be null."""
    out.store("i64", 8 * (2 + len(fields)), space)
    for place, value in enumerate(("null", *fields), 1):
        out.store("ptr", value, space, place)
    return out.let(f"call ptr {out.load('ptr', api, API[name])}(ptr {space})")


def _answer_for_version(out: Writer) -> None:
    extension = out.load("ptr", "%frame", FRAME["extension_start"])
    with (
        out.when(out.let(f"icmp ne ptr {extension}, null")),
        out.when(out.word(extension, 2).equals(METADATA_EXTENSION)),
    ):
        metadata = out.load("ptr", extension, METADATA)
        out.store("i64", 24, metadata, 1)
        out.store("ptr", "null", metadata, 2)
        for place, value in enumerate((*API_VERSION, 0), 6):  # The last is the handler's traits.
            out.store("i32", value, metadata, place)
        out.do(f"ret ptr null\n{out.fresh()}:")


def _start_workers(out: Writer) -> None:
    space, api = out.let("alloca [5 x ptr]"), out.load("ptr", "%frame", FRAME["api"])
    lists = {"args": range(OPERANDS), "rets": range(len(BUFFERS) - OPERANDS)}
    buffers = [out.load("ptr", out.load("ptr", "%frame", FRAME[name]), k) for name in lists for k in lists[name]]
    addresses = [out.load("ptr", buffer, BUFFER_DATA) for buffer in buffers]
    job = addresses[-1]
    for place, value in enumerate([*addresses, "null", "null", "null", api, "null"]):
        out.store("ptr", value, job, place)
    others = _size(out, job, "workers") - 1
    # XLA waits for the future, which the last worker sets. No thread ever blocks, so a busy pool cannot deadlock.
    with out.when(others > 0):
        _call(out, api, "Future_Create", space, "null")
        future = out.load("ptr", space, 2)
        out.store("ptr", future, job, JOB_FUTURE)
        out.store("ptr", future, "%frame", FRAME["future"])
    with out.loop(others):
        error = _call(out, api, "ThreadPool_Schedule", space, out.load("ptr", "%frame", FRAME["ctx"]), "@work", job)
        with out.when(out.let(f"icmp ne ptr {error}, null")):  # There is no pool.
            _call(out, api, "Error_Destroy", space, error)
            out.do(f"call void @work(ptr {job})")
    out.do(f"call void @work(ptr {job})")


def _work(out: Writer, tile: Tile, architecture: str) -> None:
    space, workers = out.let("alloca [3 x ptr]"), _size(out, "%job", "workers")
    api, future = out.load("ptr", "%job", JOB_API), out.load("ptr", "%job", JOB_FUTURE)
    memory = out.at("%job", "i8", _take_next(out, NEXT_WORKER) * tile.memory_bytes + JOB_BYTES)
    vectors = (out.word(out.load("ptr", "%job", BUFFERS.index("used"))) + (tile.width - 1)) // tile.width
    # The fewest tiles that give every worker as many.
    tiles = (vectors + workers * MAX_VECTORS - 1) // (workers * MAX_VECTORS) * workers
    with _flushing_denormals(out, architecture, space), out.loop(tiles):
        number = _take_next(out, NEXT_TILE)
        with out.when(number < tiles):
            first = number * vectors // tiles
            count = (number + 1) * vectors // tiles - first
            with out.when(count > 0):
                out.do(f"call void @tile(ptr %job, ptr {memory}, i64 {first}, i64 {count})")
    with out.when(workers > 1), out.when(_take_next(out, FINISHED).equals(workers - 1)):
        _call(out, api, "Future_SetAvailable", space, future)


@contextlib.contextmanager
def _flushing_denormals(out: Writer, architecture: str, space: str) -> Iterator[None]:
    """As XLA does: decaying tangents would otherwise slow some CPUs a hundredfold."""
    if architecture == "x86_64":
        out.declarations |= {f"declare void @llvm.x86.sse.{op}mxcsr(ptr)" for op in ("st", "ld")}
        out.do(f"call void @llvm.x86.sse.stmxcsr(ptr {space})")
        saved = out.load("i32", space)
        for value in (out.let(f"or i32 {saved}, {0x8040}"), saved):
            if value is saved:
                yield
            out.store("i32", value, space)
            out.do(f"call void @llvm.x86.sse.ldmxcsr(ptr {space})")
    elif architecture == "aarch64":
        out.declarations |= {"declare i64 @llvm.aarch64.get.fpcr()", "declare void @llvm.aarch64.set.fpcr(i64)"}
        saved = out.let("call i64 @llvm.aarch64.get.fpcr()")
        out.do(f"call void @llvm.aarch64.set.fpcr(i64 {out.let(f'or i64 {saved}, {1 << 24}')})")
        yield
        out.do(f"call void @llvm.aarch64.set.fpcr(i64 {saved})")
    else:
        yield
