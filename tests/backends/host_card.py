"""Stands in for an NVIDIA card: the CUDA kernel's own LLVM text runs on this processor, one thread at a time.

Only the launch is replaced. The grid, the block and the buffers' order are those that XLA would be given.
"""

import ctypes
import functools
import hashlib
import itertools
import mmap
import re

import jax
import numpy as np

from learnenv_jax.backends import cuda
from learnenv_jax.backends.cpu import host
from learnenv_jax.integers import ceil_div

# The card's instructions, each off by as much as NVIDIA's PTX manual allows.
NATIVE = {"lg2": ("log2", 2**-22), "sin": ("sin", 2**-21), "cos": ("cos", -(2**-21))}
UNWRITTEN = 0xFF  # As a float it is NaN.
_ffi_call = jax.ffi.ffi_call


def install(monkeypatch):
    """Make `cuda.run` work on the CPU."""
    monkeypatch.setattr(cuda, "compiled", lambda *args: cuda.Thread(*args).module())
    monkeypatch.setattr(jax.ffi, "ffi_call", _call)


@functools.cache
def _entry(text, name, buffers):
    """The kernel as a function of the block's and the thread's index, and then its buffers."""
    unique_name = f"card_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    signature = re.search(rf"ptx_kernel void @{name}\((.*?)\)", text)
    assert signature[1].count("ptr") == buffers
    text = text.replace(signature[0], f"void @{unique_name}(i32 %ctaid, i32 %tid, {signature[1]})")
    text = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", text)
    text = re.sub(r"declare .*@llvm\.nvvm\..*", "", text)
    for instruction, (exact, error) in NATIVE.items():
        text = text.replace(f"@llvm.nvvm.{instruction}.approx.ftz.f", f"@rough_{exact}")
        text += f"""
            declare float @llvm.{exact}.f32(float)
            define internal float @rough_{exact}(float %x) {{
                %exact = call float @llvm.{exact}.f32(float %x)
                %rough = fadd float %exact, 0x{np.array(error, ">f8").tobytes().hex()}
                ret float %rough
            }}"""
    kinds = [ctypes.c_uint32] * 2 + [ctypes.c_void_p] * buffers
    return ctypes.CFUNCTYPE(None, *kinds)(host.address_of(text, unique_name))


def _fenced(size, at_end):
    """Memory that touches a forbidden page, so that a step over that edge ends the process as it would on a card."""
    pages = ceil_div(size, mmap.PAGESIZE)
    memory = np.frombuffer(mmap.mmap(-1, (pages + 2) * mmap.PAGESIZE), np.uint8)
    for page in (0, pages + 1):
        address = ctypes.c_void_p(memory.ctypes.data + page * mmap.PAGESIZE)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    first = (pages + 1) * mmap.PAGESIZE - size if at_end else mmap.PAGESIZE
    return memory[first : first + size]


def _launch(sizes, options, *operands):
    """Runs twice, against each edge of the buffers and with the threads in each order."""
    assert options["kernel_type"] == "ptx"
    assert options["grid_y"] == options["grid_z"] == options["block_y"] == options["block_z"] == 1
    operands = [np.asarray(operand).ravel().view(np.uint8) for operand in operands]
    contents = [*operands, *(np.full(size, UNWRITTEN, np.uint8) for size in sizes)]
    entry = _entry(options["kernel_data"], options["name"], len(contents))
    runs = []
    threads = list(itertools.product(range(options["grid_x"]), range(options["block_x"])))
    for at_end in (True, False):
        buffers = [_fenced(len(content), at_end) for content in contents]
        for buffer, content in zip(buffers, contents, strict=True):
            buffer[:] = content
        addresses = [buffer.ctypes.data for buffer in buffers]
        for indices in threads if at_end else threads[::-1]:
            entry(*indices, *addresses)
        assert all(map(np.array_equal, buffers, operands)), "an operand was written to"
        runs.append([buffer.copy().view(np.uint32) for buffer in buffers[len(operands) :]])
    assert all(map(np.array_equal, *runs)), "the threads depend on one another"
    return runs[0]


def _call(target, results):
    if target != cuda.TARGET:
        return _ffi_call(target, results)

    # Everything crosses as 32-bit words, since the callback's thread may not have float64 switched on.
    def call(*operands, **options):
        words = [jax.numpy.ravel(operand).view(np.uint32) for operand in operands]
        sizes = [result.size * result.dtype.itemsize for result in results]
        flat = [jax.ShapeDtypeStruct((size // 4,), np.uint32) for size in sizes]
        outputs = jax.pure_callback(functools.partial(_launch, sizes, options), flat, *words)
        return [part.view(result.dtype).reshape(result.shape) for part, result in zip(outputs, results, strict=True)]

    return call
