"""Compiles LLVM text to PTX. It needs no card and no CUDA toolkit."""

import re
import threading

import llvmlite.binding as llvm

from ...cache.store import Entry
from ...compiler.program import UnsupportedError

# A driver compiles PTX for this generation, Pascal, to any later one.
OLDEST_CARD = "sm_60"
# The first in which threads name those with which they exchange a value.
PTX_VERSION = "+ptx60"
TRIPLE = "nvptx64-nvidia-cuda"
_lock = threading.Lock()


def from_llvm(text: str) -> str:
    return Entry("PTX", text).read_or_make(lambda: _compile(text).encode()).decode()


def _compile(text: str) -> str:
    with _lock:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        machine = llvm.Target.from_triple(TRIPLE).create_target_machine(OLDEST_CARD, PTX_VERSION, opt=3)
        module = llvm.parse_assembly(text, llvm.create_context())
        module.triple = TRIPLE
        module.data_layout = str(machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = False
        options.loop_vectorization = False
        options.slp_vectorization = False
        builder = llvm.create_pass_builder(machine, options)
        builder.getModulePassManager().run(module, builder)
        ptx = machine.emit_assembly(module)
    if missing := re.search(r"\.extern \.func.*?(\w+)\s*\(?$", ptx, re.MULTILINE):
        raise UnsupportedError(f"it would call {missing[1]}, and a card has no C library")
    return ptx
