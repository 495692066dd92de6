"""Stands in for an NVIDIA card: the CUDA kernel's own LLVM text runs on this processor, one thread at a time.

Only the launch is replaced. The grid, the block and the buffers' order are those that the driver would be given.
Threads pass one another only noise, so a warp runs twice: once to note what each offers, and once to read it.
"""

import ctypes
import functools
import hashlib
import mmap
import re

import jax
import numpy as np

from learnenv_jax.backends import cuda
from learnenv_jax.backends.cpu import host
from learnenv_jax.support.integers import ceil_div

# The card's instructions, each off by as much as NVIDIA's PTX manual allows.
NATIVE = {"lg2": ("log2", 2**-22), "sin": ("sin", 2**-21), "cos": ("cos", -(2**-21))}
UNWRITTEN = 0xFF  # As a float it is NaN.
# The most shuffles of one thread in a launch. Pages that are not written take no memory.
MAX_SHUFFLES = 2**20
SHUFFLE = f"""
    define internal float @shuffle(ptr %offers, ptr %count, i32 %tid,
                                   i32 %members, float %own, i32 %source, i32 %top) {{
        %turn = load i32, ptr %count
        %next = add i32 %turn, 1
        store i32 %next, ptr %count
        %place = and i32 %tid, 31
        %own_slot = getelementptr [32 x float], ptr %offers, i32 %turn, i32 %place
        store float %own, ptr %own_slot
        %slot = getelementptr [32 x float], ptr %offers, i32 %turn, i32 %source
        %offered = load float, ptr %slot
        %from_source = lshr i32 %members, %source
        %from_own = lshr i32 %members, %place
        %both = and i32 %from_source, %from_own
        %are_members = trunc i32 %both to i1
        %value = select i1 %are_members, float %offered, float 0x{np.array(np.nan, ">f8").tobytes().hex()}
        ret float %value
    }}"""
_ffi_call = jax.ffi.ffi_call


def install(monkeypatch):
    """Make `cuda.run` work on the CPU."""
    monkeypatch.setattr(cuda, "target", lambda *args: cuda.Thread(*args).module())
    monkeypatch.setattr(jax.ffi, "ffi_call", _call)


@functools.cache
def _entry(text, buffers):
    """The kernel as a function of the block's and the thread's index, the warp's offers, its count of shuffles, and
    then its buffers.
    """
    unique_name = f"card_{hashlib.sha256(text.encode()).hexdigest()[:24]}"
    signature = re.search(rf"ptx_kernel void @{cuda.thread.NAME}\((.*?)\)", text)
    assert signature[1].count("ptr") == buffers
    text = text.replace(
        signature[0], f"void @{unique_name}(i32 %ctaid, i32 %tid, ptr %offers, ptr %count, {signature[1]})"
    )
    text = re.sub(r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"add i32 %\1, 0", text)
    text = re.sub(r"declare .*@llvm\.nvvm\..*", "", text)
    text = text.replace("@llvm.nvvm.shfl.sync.idx.f32(", "@shuffle(ptr %offers, ptr %count, i32 %tid, ") + SHUFFLE
    for instruction, (exact, error) in NATIVE.items():
        text = text.replace(f"@llvm.nvvm.{instruction}.approx.ftz.f", f"@rough_{exact}")
        text += f"""
            declare float @llvm.{exact}.f32(float)
            define internal float @rough_{exact}(float %x) {{
                %exact = call float @llvm.{exact}.f32(float %x)
                %rough = fadd float %exact, 0x{np.array(error, ">f8").tobytes().hex()}
                ret float %rough
            }}"""
    kinds = [ctypes.c_uint32] * 2 + [ctypes.c_void_p] * (2 + buffers)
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


def _run_warp(entry, block, threads, addresses):
    offers = np.frombuffer(mmap.mmap(-1, 4 * cuda.draw.WARP * MAX_SHUFFLES), np.float32)
    for _ in range(2):
        counts = np.zeros(len(threads), np.int32)
        for place, thread in enumerate(threads):
            entry(block, thread, offers.ctypes.data, counts[place:].ctypes.data, *addresses)
        assert len(set(counts[counts > 0])) <= 1, "a thread would wait for ever"
        if not counts.any():
            return


def _launch(text, num_blocks, sizes, *operands):
    """Runs twice, against each edge of the buffers and with the threads in each order."""
    operands = [np.asarray(operand).ravel().view(np.uint8) for operand in operands]
    contents = [*operands, *(np.full(size, UNWRITTEN, np.uint8) for size in sizes)]
    entry = _entry(text, len(contents))
    runs = []
    first_threads = range(0, cuda.BLOCK, cuda.draw.WARP)
    warps = [(block, range(first, first + cuda.draw.WARP)) for block in range(num_blocks) for first in first_threads]
    for at_end in (True, False):
        buffers = [_fenced(len(content), at_end) for content in contents]
        for buffer, content in zip(buffers, contents, strict=True):
            buffer[:] = content
        addresses = [buffer.ctypes.data for buffer in buffers]
        order = slice(None, None, 1 if at_end else -1)
        for block, threads in warps[order]:
            _run_warp(entry, block, threads[order], addresses)
        assert all(map(np.array_equal, buffers, operands)), "an operand was written to"
        runs.append([buffer.copy().view(np.uint32) for buffer in buffers[len(operands) :]])
    assert all(map(np.array_equal, *runs)), "the threads depend on one another"
    return runs[0]


def _call(target, results):
    if "ptx_kernel" not in target:
        return _ffi_call(target, results)

    # Everything crosses as 32-bit words, since the callback's thread may not have float64 switched on.
    def call(*operands):
        words = [jax.numpy.ravel(operand).view(np.uint32) for operand in operands]
        sizes = [result.size * result.dtype.itemsize for result in results]
        flat = [jax.ShapeDtypeStruct((size // 4,), np.uint32) for size in sizes]
        num_blocks = results[-1].shape[0]  # The launcher reads it off the working memory too.
        outputs = jax.pure_callback(functools.partial(_launch, target, num_blocks, sizes), flat, *words)
        return [part.view(result.dtype).reshape(result.shape) for part, result in zip(outputs, results, strict=True)]

    return call
