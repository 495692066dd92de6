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
    """Where a package has installed the program of this name."""
    files = importlib.metadata.files(package) or ()
    program = next(file for file in files if file.name == name)
    return Path(str(program.locate()))


def loop_of(circuit: Any, environment: Any, dtype: str = "float32", tangent: str = "", adjoint: str = "") -> Loop:
    """The models' loop, or that of a derivative in the named parameter."""
    system = assemble(circuit, environment, None)
    loop = dynamics_of(system, np.dtype(dtype), {}).loop
    wrt = tuple(name in (tangent, adjoint) for name in system.leaf_names())
    if tangent:
        return tangent_loop(loop, wrt)
    if adjoint:
        return adjoint_loop(loop, wrt).loop
    return loop


def ptx_of(loop: Loop) -> str:
    with working_in(loop.dtype):
        constant_count = jax.eval_shape(loop.constants, loop.example).size
        return cuda.compiled(loop, constant_count, False)


def assemble_for(target: str, ptx: str) -> Binary:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel.ptx").write_text(ptx)
        command = [str(tool("nvidia-cuda-nvcc-cu12", "ptxas")), "-v", f"-arch={target}", "kernel.ptx", "-o", "kernel"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"ptxas refuses the kernel: {done.stderr}")
        registers = int(re.findall(r"(\d+) registers", done.stderr)[0])
        spilled_bytes = int(re.findall(r"(\d+) bytes spill", done.stderr)[0])
        return Binary(registers, spilled_bytes, Path(folder, "kernel").read_bytes())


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
            if jump and jump[1] in labels:  # A jump backwards closes a loop.
                start = labels[jump[1]]
                is_innermost = all(earlier.start < start for earlier in loops)
                if is_innermost:
                    loops.append(slice(start, len(code)))
    body = max((code[span] for span in loops), key=len)
    logarithms = sum("MUFU.LG2" in line for line in body)
    logarithms_a_step = len(noise.pair_numbers(loop.feed.streams))
    return len(body) * logarithms_a_step / logarithms


def as_range(values: list[float]) -> str:
    """Such as "64 to 72", or "64" if all are the same."""
    if not values:
        return ""
    lowest = f"{min(values):g}"
    highest = f"{max(values):g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def measure(regulators: int, **variant: str) -> dict[str, str]:
    loop = loop_of(le.LearningCircuit(le.ring(regulators)), le.OrnsteinUhlenbeck(), **variant)
    binaries = {target: assemble_for(target, ptx_of(loop)) for target in TARGETS}
    counted = loop.dtype == np.float32 and not loop.feed.retraced
    counts: dict[str, list[float]] = {
        "registers": [binary.registers for binary in binaries.values()],
        "spilled bytes": [binary.spilled_bytes for binary in binaries.values()],
        # nvdisasm no longer reads sm_60.
        "instructions a step": [instructions_a_step(loop, binaries[target]) for target in TARGETS[1:] if counted],
    }
    return {name: as_range(values) for name, values in counts.items()}


def main() -> None:
    rows = [
        {"regulators": regulators, "kernel": name} | measure(regulators, **variant)
        for name, variant in VARIANTS.items()
        for regulators in (5, 10, 25)
    ]
    print_table(f"The CUDA kernel for {', '.join(TARGETS)}, compiled but not run", rows)


if __name__ == "__main__":
    main()
