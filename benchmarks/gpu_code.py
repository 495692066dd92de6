"""`python -m benchmarks.gpu_code`: the CUDA kernel's registers and machine instructions, counted without a card.

It needs `pip install nvidia-cuda-nvcc-cu12 nvidia-cuda-nvdisasm`. CUDA 13's ptxas has dropped sm_60.
"""

import importlib.metadata
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import learnenv_jax as le
from learnenv_jax.backends import cuda, noise
from learnenv_jax.compiler.derivatives import adjoint_loop, tangent_loop
from learnenv_jax.compiler.loop import Loop
from learnenv_jax.engine.dynamics import dynamics_of
from learnenv_jax.system import assemble
from learnenv_jax.tracing import working_in

from .measuring import print_table

TARGETS = ("sm_60", "sm_75", "sm_80", "sm_89", "sm_90")
VARIANTS = {
    "values": {},
    "with d/dκ": {"tangent": "kappa"},
    "reverse mode in σ": {"adjoint": "sigma"},
    "float64": {"dtype": "float64"},
}


class Binary(NamedTuple):
    registers: int
    spilled_bytes: int
    code: bytes


def tool(package: str, name: str) -> Path:
    return Path(str(next(file for file in importlib.metadata.files(package) or () if file.name == name).locate()))


def loop_of(circuit: Any, environment: Any, dtype: str = "float32", tangent: str = "", adjoint: str = "") -> Loop:
    """The models' loop, or that of a derivative in the named parameter."""
    system = assemble(circuit, environment, None)
    loop = dynamics_of(system, np.dtype(dtype), {}).loop
    wrt = tuple(name in (tangent, adjoint) for name in system.leaf_names())
    return tangent_loop(loop, wrt) if tangent else adjoint_loop(loop, wrt).loop if adjoint else loop


def ptx_of(loop: Loop) -> str:
    with working_in(loop.dtype):
        return cuda.compiled(loop, jax.eval_shape(loop.constants, loop.example).size, False)


def assemble_for(target: str, ptx: str) -> Binary:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [str(tool("nvidia-cuda-nvcc-cu12", "ptxas")), "-v", f"-arch={target}", "kernel.ptx", "-o", "kernel"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"ptxas refuses the kernel: {done.stderr}")
        used, spilled = (int(re.findall(rf"(\d+) {what}", done.stderr)[0]) for what in ("registers", "bytes spill"))
        return Binary(used, spilled, Path(folder, "kernel").read_bytes())


def instructions_a_step(loop: Loop, binary: Binary) -> float:
    """In the longest innermost loop, which is the measured one. Its logarithms tell how many steps it takes."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel").write_bytes(binary.code)
        command = [str(tool("nvidia-cuda-nvdisasm", "nvdisasm")), "-c", "kernel"]
        listing = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    labels: dict[str, int] = {}
    code: list[str] = []
    loops: list[slice] = []
    for line in listing.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(code)
        elif re.match(r"\s+/\*[0-9a-f]{4,}\*/", line):
            code.append(line)
            jump = re.search(r"BRA.*(\.L\w+)", line)
            if jump and jump[1] in labels and not any(inner.start >= labels[jump[1]] for inner in loops):
                loops.append(slice(labels[jump[1]], len(code)))
    body = max((code[one] for one in loops), key=len)
    return len(body) * len(noise.pair_numbers(loop.feed.streams)) / sum("MUFU.LG2" in line for line in body)


def measure(regulators: int, **variant: str) -> dict[str, str]:
    loop = loop_of(le.LearningCircuit(le.ring(regulators)), le.OrnsteinUhlenbeck(), **variant)
    binaries = {target: assemble_for(target, ptx_of(loop)) for target in TARGETS}
    counted = loop.dtype == np.float32 and not loop.feed.retraced
    found: dict[str, list[float]] = {
        "registers": [binary.registers for binary in binaries.values()],
        "spilled bytes": [binary.spilled_bytes for binary in binaries.values()],
        # nvdisasm no longer reads sm_60.
        "instructions a step": [instructions_a_step(loop, binaries[target]) for target in TARGETS[1:] if counted],
    }
    return {
        name: " to ".join(dict.fromkeys(f"{end(values):g}" for end in (min, max) if values))
        for name, values in found.items()
    }


def main() -> None:
    rows = [
        {"regulators": regulators, "kernel": name} | measure(regulators, **variant)
        for name, variant in VARIANTS.items()
        for regulators in (5, 10, 25)
    ]
    print_table(f"The CUDA kernel for {', '.join(TARGETS)}, compiled but not run", rows)


if __name__ == "__main__":
    main()
