"""The function that XLA calls on the host. It has the CUDA driver load the PTX, and launch it on XLA's stream.

It is machine code, since Python would swallow an exception such as Ctrl-C in a callback, and the launch with it.
"""

import ctypes
import functools

import llvmlite.binding as llvm

from .. import ffi, nvidia_driver
from ..convention import BUFFERS, Operands
from ..cpu import host
from ..llvm_text import Writer
from .thread import BLOCK, NAME

DRIVER_FUNCTIONS = ("cuCtxGetDevice", "cuModuleLoadData", "cuModuleGetFunction", "cuLaunchKernel")
DRIVER_TABLE = "learnenv_cuda_driver"
# CUDA's error for a driver that is not really there.
NO_DRIVER = 34
# XLA's code for an internal error.
INTERNAL = 13
MAX_CARDS = 1024
ERROR_DIGITS = 3


def register(ptx: str) -> str:
    """Make the kernel a target of `jax.ffi.ffi_call`, and return the target's name."""
    _driver_table()
    return host.register(module(ptx), "CUDA", stages=("initialize", "execute"))


@functools.cache
def _driver_table() -> tuple:
    """Give the linker the driver's functions. Without a driver code can still be compiled, but every call fails."""
    if (library := nvidia_driver.library()) is not None:
        functions = [getattr(library, name) for name in DRIVER_FUNCTIONS]
    else:
        functions = [ctypes.CFUNCTYPE(ctypes.c_int)(lambda: NO_DRIVER)] * len(DRIVER_FUNCTIONS)
    table = (ctypes.c_void_p * len(functions))(*(ctypes.cast(function, ctypes.c_void_p) for function in functions))
    llvm.add_symbol(DRIVER_TABLE, ctypes.addressof(table))
    return table, functions  # The cache keeps them alive.


def module(ptx: str) -> str:
    """The LLVM text of the handler."""
    out = Writer()
    out.declarations |= {
        f"@{DRIVER_TABLE} = external global [{len(DRIVER_FUNCTIONS)} x ptr]",
        f"@loaded = internal global [{MAX_CARDS} x ptr] zeroinitializer",  # The kernel on each card that has it.
        _string("@ptx", ptx),
        _string("@name", NAME),
    }
    with ffi.handler(out):
        _Launch(out).write()
    return out.text()


def _string(name: str, text: str) -> str:
    """The declaration of a C string."""
    data = text.encode() + b"\0"
    spelled = "".join(chr(byte) if chr(byte).isalnum() and byte < 128 else f"\\{byte:02X}" for byte in data)
    return f'{name} = internal global [{len(data)} x i8] c"{spelled}"'


class _Launch:
    """Writes the handler's work."""

    def __init__(self, out: Writer) -> None:
        self.out = out
        self.struct = out.let("alloca [4 x ptr]")
        self.answer = out.let("alloca ptr")  # Where the driver puts what it is asked for.
        self.addresses = out.let(f"alloca [{len(BUFFERS)} x ptr]")
        self.api = out.load("ptr", "%frame", ffi.FRAME["api"])

    def write(self) -> None:
        out = self.out
        # Loading may wait for all of the card's work. In the execute stage that can include an exchange with
        # another card, which in turn waits for this one, so the kernel is loaded before any work has begun.
        kernel = self.kernel()
        with out.when(ffi.is_in_stage(out, "initialize")):
            ffi.give_back(out, "null")

        buffers = ffi.buffers(out, len(Operands._fields))
        for place, buffer in enumerate(buffers):  # The driver takes the address of each argument.
            out.store("ptr", out.at(buffer, "ptr", ffi.BUFFER_DATA), self.addresses, place)
        scratch_shape = out.load("ptr", buffers[BUFFERS.index("scratch")], ffi.BUFFER_DIMS)
        num_blocks = out.integer(out.load("i64", scratch_shape)).narrow()

        stream = self.stream()
        grid, block, shared_bytes = (num_blocks, 1, 1), (BLOCK, 1, 1), 0
        sizes = [f"i32 {size}" for size in (*grid, *block, shared_bytes)]
        self.driver("cuLaunchKernel", f"ptr {kernel}", *sizes, f"ptr {stream}", f"ptr {self.addresses}", "ptr null")

    def kernel(self) -> str:
        """The kernel on the card that XLA has made current. The driver compiles it once for each card."""
        out = self.out
        self.driver("cuCtxGetDevice", f"ptr {self.answer}")
        slot = out.at("@loaded", "ptr", out.word(self.answer))
        with out.when(out.let(f"icmp eq ptr {out.load('ptr', slot)}, null")):
            self.driver("cuModuleLoadData", f"ptr {self.answer}", "ptr @ptx")
            loaded_module = out.load("ptr", self.answer)
            self.driver("cuModuleGetFunction", f"ptr {self.answer}", f"ptr {loaded_module}", "ptr @name")
            out.store("ptr", out.load("ptr", self.answer), slot)
        return out.load("ptr", slot)

    def stream(self) -> str:
        out = self.out
        context = out.load("ptr", "%frame", ffi.FRAME["ctx"])
        error = ffi.call(out, self.api, "Stream_Get", self.struct, context, "null")
        with out.when(ffi.is_not_null(out, error)):
            ffi.give_back(out, error)
        return out.load("ptr", self.struct, 3)

    def driver(self, name: str, *arguments: str) -> None:
        """Call the driver. If it fails, end the handler with an error that gives its code."""
        out = self.out
        function = out.load("ptr", f"@{DRIVER_TABLE}", DRIVER_FUNCTIONS.index(name))
        status = out.let(f"call i32 {function}({', '.join(arguments)})")
        code = out.integer(out.let(f"zext i32 {status} to i64"))
        with out.when(code > 0):
            words = f"the CUDA driver's {name} gave error "
            message = f"@failure_of_{name}"
            out.declarations.add(_string(message, words + "0" * ERROR_DIGITS))
            for place in range(ERROR_DIGITS):
                digit = code // 10 ** (ERROR_DIGITS - 1 - place) % 10 + ord("0")
                out.store("i8", out.let(f"trunc i64 {digit} to i8"), message, len(words) + place)
            kind = f"inttoptr (i64 {INTERNAL} to ptr)"
            ffi.give_back(out, ffi.call(out, self.api, "Error_Create", self.struct, message, kind))
