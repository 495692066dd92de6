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
from learnenv_jax.compiler.layout import StateLayout
from learnenv_jax.compiler.loop import Loop
from learnenv_jax.engine.dynamics import Dynamics, loop_with_layout
from learnenv_jax.plan.options import Options
from learnenv_jax.plan.plan import plan_one_run
from learnenv_jax.support.tracing import working_in

from .measuring import print_table

TARGETS = ("sm_60", "sm_75", "sm_80", "sm_89", "sm_90")
VARIANTS: dict[str, dict[str, Any]] = {
    "values": {},
    "values, without the rounding correction": {"corrected": False},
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


def loop_of(
    circuit: Any,
    environment: Any,
    dtype: str = "float32",
    tangent: str = "",
    adjoint: str = "",
    corrected: bool = True,
    solver: str | None = None,
) -> Loop:
    """The models' loop, or that of a derivative in the named parameter."""
    job = plan_one_run(Options(circuit, environment, dtype=dtype, solver=solver, steps=1))
    system, loop = job.system, job.loop if corrected else _without_remainders(job.dynamics)
    wrt = tuple(name in (tangent, adjoint) for name in system.leaf_names())
    if tangent:
        return tangent_loop(loop, wrt)
    if adjoint:
        return adjoint_loop(loop, wrt).loop
    return loop


def _without_remainders(dynamics: Dynamics) -> Loop:
    """A loop that is only counted, to tell what the rounding correction costs."""
    loop, shapes = dynamics.loop, dynamics.layout.shapes
    layout = StateLayout(shapes, [False for _ in shapes], dynamics.layout.of_environment, loop.dtype)
    return loop_with_layout(dynamics, layout, loop.example)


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


def _loops_in(binary: Binary) -> tuple[list[str], list[range]]:
    """The machine instructions, and the places of those that each loop spans."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "kernel").write_bytes(binary.code)
        command = [str(tool("nvidia-cuda-nvdisasm", "nvdisasm")), "-c", "kernel"]
        listing = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    labels: dict[str, int] = {}
    code: list[str] = []
    loops: list[range] = []
    for line in listing.splitlines():
        if label := re.match(r"(\.L\w+):", line):
            labels[label[1]] = len(code)
        elif re.match(r"\s+/\*[0-9a-f]{4,}\*/", line):
            code.append(line)
            jump = re.search(r"BRA.*(\.L\w+)", line)
            if jump and jump[1] in labels:  # A jump backwards closes a loop.
                loops.append(range(labels[jump[1]], len(code)))
    return code, loops


def instructions_a_step(loop: Loop, binary: Binary) -> tuple[float, float]:
    """For a step that is averaged: where each lane draws its own noise, and where a whole warp shares it."""
    code, loops = _loops_in(binary)
    pairs_a_step = len(noise.pairs(loop.feed.streams))

    def count(name: str, span: range) -> int:
        return sum(name in code[place] for place in span)

    def holds(outer: range, inner: range) -> bool:
        return outer != inner and outer.start <= inner.start and inner.stop <= outer.stop

    # A loop may take several steps, and its logarithms or shuffles tell how many. A burn-in's loops are shorter.
    innermost = [span for span in loops if not any(holds(span, other) for other in loops)]
    own = max((span for span in innermost if count("MUFU.LG2", span)), key=len)
    turns = max((span for span in innermost if count("SHFL", span)), key=len)
    drawing = min((span for span in loops if holds(span, turns) and count("MUFU.LG2", span)), key=len)
    with_own_noise = len(own) * pairs_a_step / count("MUFU.LG2", own)
    a_turn = len(turns) * 2 * pairs_a_step / count("SHFL", turns)
    return with_own_noise, round(a_turn + (len(drawing) - len(turns)) / cuda.draw.WARP, 1)


def as_range(values: list[float]) -> str:
    """Such as "64 to 72", or "64" if all are the same."""
    if not values:
        return ""
    lowest = f"{min(values):g}"
    highest = f"{max(values):g}"
    return lowest if lowest == highest else f"{lowest} to {highest}"


def measure(regulators: int, **variant: Any) -> dict[str, str]:
    loop = loop_of(le.LearningCircuit(le.ring(regulators)), le.OrnsteinUhlenbeck(), **variant)
    binaries = {target: assemble_for(target, ptx_of(loop)) for target in TARGETS}
    counted = loop.dtype == np.float32 and not loop.feed.retraced
    # nvdisasm no longer reads sm_60.
    instructions = [instructions_a_step(loop, binaries[target]) for target in TARGETS[1:] if counted]
    counts: dict[str, list[float]] = {
        "registers": [binary.registers for binary in binaries.values()],
        "spilled bytes": [binary.spilled_bytes for binary in binaries.values()],
        "instructions a step, own noise": [own for own, _ in instructions],
        "shared noise": [shared for _, shared in instructions],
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
