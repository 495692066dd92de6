"""What a handler needs of XLA's foreign function interface, as LLVM text.

It is written against jaxlib's `xla/ffi/api/c_api.h`, so no C compiler is needed. Places count 8-byte words.
"""

import contextlib
from collections.abc import Iterator

from .convention import Results
from .llvm_text import Writer

# The places of fields in XLA's call frame, and of functions in its table.
FRAME = {"extension_start": 1, "api": 2, "ctx": 3, "stage": 4, "args": 9, "rets": 14, "future": 21}
API = {
    "Error_Create": 6,
    "Error_Destroy": 8,
    "Stream_Get": 10,
    "ThreadPool_Schedule": 17,
    "Future_Create": 19,
    "Future_SetAvailable": 20,
}
# The places of the addresses of a buffer's data and of its shape, and of the metadata's in the extension that asks.
BUFFER_DATA, BUFFER_DIMS = 3, 5
METADATA = 3
# The type of that extension.
METADATA_EXTENSION = 1
# The stages in which XLA may call a handler. It initializes all of a program's handlers before it executes any.
STAGES = {"initialize": 2, "execute": 3}
# That of the lowest jaxlib that is supported. XLA refuses a later one than its own, and may drop one after 12 months.
API_VERSION = 0, 3


@contextlib.contextmanager
def handler(out: Writer) -> Iterator[None]:
    """Write `@handle`, which XLA calls with `%frame`. What is written inside does the work, or returns an error."""
    with out.function("ptr @handle(ptr %frame)", "ptr null"):
        _answer_for_version(out)
        yield


def buffers(out: Writer, num_operands: int) -> list[str]:
    """XLA's descriptions of the operands, and then of the `Results`."""
    found = []
    for field, count in (("args", num_operands), ("rets", len(Results._fields))):
        listed = out.load("ptr", "%frame", FRAME[field])
        found += [out.load("ptr", listed, place) for place in range(count)]
    return found


def call(out: Writer, api: str, name: str, struct: str, *fields: str) -> str:
    """Call XLA with a struct of pointers, laid out at the address `struct`. Returns its error, which may be null."""
    # Every struct begins with its size in bytes and a list of extensions, which is empty here.
    out.store("i64", 8 * (2 + len(fields)), struct)
    for place, value in enumerate(("null", *fields), 1):
        out.store("ptr", value, struct, place)
    function = out.load("ptr", api, API[name])
    return out.let(f"call ptr {function}(ptr {struct})")


def is_in_stage(out: Writer, stage: str) -> str:
    return out.word(out.at("%frame", "ptr", FRAME["stage"])).equals(STAGES[stage])


def is_not_null(out: Writer, pointer: str) -> str:
    return out.let(f"icmp ne ptr {pointer}, null")


def give_back(out: Writer, error: str) -> None:
    """End the handler with this error, or with "null"."""
    out.do(f"ret ptr {error}\n{out.fresh()}:")


def _answer_for_version(out: Writer) -> None:
    """XLA first calls a handler only to ask which version of the interface it was written for."""
    extension = out.load("ptr", "%frame", FRAME["extension_start"])
    with out.when(is_not_null(out, extension)):
        extension_type = out.word(extension, 2)
        with out.when(extension_type.equals(METADATA_EXTENSION)):
            metadata = out.load("ptr", extension, METADATA)
            out.store("i64", 24, metadata, 1)  # The version is a struct too: its size, no extensions, two numbers.
            out.store("ptr", "null", metadata, 2)
            traits = 0
            for place, value in enumerate((*API_VERSION, traits), 6):  # These places count 4-byte words.
                out.store("i32", value, metadata, place)
            give_back(out, "null")
