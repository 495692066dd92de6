"""Compiles LLVM text for this processor, and hands the result to XLA."""

import ctypes
import functools
import hashlib
import platform
import sys
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import llvmlite.binding as llvm
import numpy as np

from ...cache.executables import LINKERS
from ...cache.store import Entry

ARCHITECTURES = {"amd64": "x86_64", "arm64": "aarch64"}
# The first word of every kernel's name.
FAMILY = "learnenv"
_lock = threading.Lock()
# Literals are read relative to the code, which spares an instruction for each. llvmlite's memory manager keeps them
# near it, but aborts on a call into the C library unless that goes through the table of offsets.
NEAR_LITERALS = (sys.platform, platform.machine()) == ("linux", "x86_64")
CALLS_BY_TABLE = '\n!llvm.module.flags = !{!99}\n!99 = !{i32 7, !"RtLibUseGOT", i32 1}'


def architecture() -> str:
    machine = platform.machine().lower()
    return ARCHITECTURES.get(machine, machine)


@functools.cache
def _features() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_features()  # It is empty on a system that does not tell.


class Registers(NamedTuple):
    """A processor's vector registers: the lanes of float32 in a vector, and how many such vectors it can hold."""

    width: int
    vectors: int

    def rows_held(self, dtype: np.dtype) -> int:
        """A vector has as many lanes in any precision, so one of float64 takes two registers."""
        return self.vectors * 4 // dtype.itemsize


def registers() -> Registers:
    return Registers(16, 32) if _features().get("avx512f") else Registers(8, 16)


def target_machine() -> Any:
    features = _features().flatten()
    target = llvm.Target.from_default_triple()
    near = {"codemodel": "small", "reloc": "pic"} if NEAR_LITERALS else {}
    return target.create_target_machine(cpu=llvm.get_host_cpu_name(), features=features, opt=3, jit=True, **near)


@functools.cache
def _linker() -> tuple[Any, Any]:
    """A code generator and a linker. They last as long as the process, since XLA never forgets a handler."""
    if sys.platform == "win32":  # Windows wants this called before a large stack frame is used.
        llvm.add_symbol("__chkstk", ctypes.cast(ctypes.windll.ntdll["__chkstk"], ctypes.c_void_p).value)
    linker = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target_machine(), use_lmm=NEAR_LITERALS or None)
    return target_machine(), linker


def _object_code(text: str) -> bytes:
    machine, _ = _linker()
    if NEAR_LITERALS:
        text += CALLS_BY_TABLE
    module = llvm.parse_assembly(text)
    module.verify()
    return machine.emit_object(module)


def address_of(text: str | None, name: str) -> int:
    """The address of the function `name`, which no other text may define.

    The module is compiled unless it is linked already or is in the cache, and only then is its text needed.
    """
    _, linker = _linker()
    if not linker.get_function_address(name):
        entry = Entry("object code", name)
        code = entry.read() if text is None else entry.read_or_make(lambda: _object_code(text))
        if code is None:
            raise LookupError(f"{name} is not in the cache")
        linker.add_object_file(llvm.ObjectFileRef.from_data(code))
        linker.finalize_object()
    return linker.get_function_address(name)


_registered: set[str] = set()


def register(text: str, xla_platform: str = "cpu", stages: Sequence[str] = ("execute",)) -> str:
    """Make the module's `@handle` a target of `jax.ffi.ffi_call` in these stages, and return the target's name.

    The name is a hash of the text, so no cache can mistake one kernel for another.
    """
    name = f"{FAMILY}_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    _register_as(name, text.replace("@handle(", f"@{name}("), xla_platform, stages)
    return name


def _register_as(
    name: str, text: str | None = None, xla_platform: str = "cpu", stages: Sequence[str] = ("execute",)
) -> None:
    with _lock:
        if name not in _registered:
            function = ctypes.CFUNCTYPE(None)(address_of(text, name))
            handlers = dict.fromkeys(stages, jax.ffi.pycapsule(function))
            jax.ffi.register_ffi_target(name, handlers, platform=xla_platform)
            _registered.add(name)


LINKERS[FAMILY] = _register_as
