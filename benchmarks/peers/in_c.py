"""Hand-vectorised C."""

import ctypes
import functools
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from learnenv_jax.support.machine import core_count

from .. import problem, vector_width

TILE = 32


@functools.cache
def _library(name: str, *definitions: str) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(__file__).with_name(f"{name}.c"), Path(folder, f"{name}.so")
        flags = ["-O3", *vector_width.flags_for_c(), "-ffp-contract=fast", "-fno-strict-aliasing", "-shared", "-fPIC"]
        flags += [f"-D{definition}" for definition in definitions]
        subprocess.run(["cc", *flags, source, "-o", target, "-lm"], check=True)
        return ctypes.CDLL(str(target))


def run(points: int, steps: int, independent: bool = False, corrected: bool = False) -> problem.Answer:
    """Five regulators, on all cores. It draws the same noise as `sweep`."""
    scalars = [problem.DT / problem.TAU, problem.KAPPA, 0, problem.FLOOR]
    model = np.concatenate([problem.SIGMA.ravel(), problem.START, problem.PROPAGATOR.ravel(), scalars]).astype("f4")
    kicks = np.sqrt(2 * problem.gammas(points) * problem.DT).astype("f4").reshape(-1, TILE)
    keys = problem.keys(points, independent).reshape(-1, TILE, 2)
    sums = np.zeros((len(kicks), 8, TILE))
    function = (_library("vector", "CORRECTED") if corrected else _library("vector")).run

    def tile(index: int) -> None:
        function(
            model.ctypes, kicks[index].ctypes, keys[index].ctypes, independent, ctypes.c_long(steps), sums[index].ctypes
        )

    with ThreadPoolExecutor(core_count()) as pool:
        list(pool.map(tile, range(len(kicks))))
    return problem.Answer.from_sums(sums.swapaxes(1, 2).reshape(points, -1), steps)


def run_wide(
    wide: problem.Wide, points: int, steps: int, normals: np.ndarray, corrected: bool = False
) -> problem.Answer:
    """A wide circuit, on one core. `normals` has a row a step, and is read again and again."""
    regulators, metabolites = wide.sigma.shape
    sizes = f"METABOLITES={metabolites}", f"REGULATORS={regulators}"
    library = _library("wide", *sizes, "CORRECTED") if corrected else _library("wide", *sizes)
    width = ctypes.c_int.in_dll(library, "width").value

    rate = problem.DT / problem.TAU
    half_gains = rate / 2 * (wide.sigma**2).sum(axis=1)
    parts = wide.sigma, problem.DT * wide.stiffness, wide.start, half_gains, [rate, rate * problem.KAPPA, problem.FLOOR]
    model = np.concatenate([np.ravel(part) for part in parts]).astype("f4")
    kicks = np.sqrt(2 * problem.gammas(points) * problem.DT).astype("f4").reshape(-1, width)
    normals = np.ascontiguousarray(normals, "f4")

    sums = np.zeros((len(kicks), 3 + regulators, width), "f4")
    lengths = ctypes.c_long(len(normals)), ctypes.c_long(steps)
    for own_kicks, own_sums in zip(kicks, sums, strict=True):
        library.run(model.ctypes, own_kicks.ctypes, normals.ctypes, *lengths, own_sums.ctypes)
    return problem.Answer.from_sums(sums.swapaxes(1, 2).reshape(points, -1), steps)
