"""NVIDIA's and XLA's real compilers, with no card. `.ci/cuda` installs them and runs this file."""

import functools
import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from jax.experimental import topologies
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import learnenv_jax as le
from benchmarks.gpu_code import TARGETS, assemble_for, instructions_a_step, loop_of, ptx_of
from learnenv_jax.backends import cuda, llvm_ops
from learnenv_jax.backends.llvm_text import Writer
from learnenv_jax.compiler.program import COMPARISONS, FUNCTIONS, Op, Program, UnsupportedError
from learnenv_jax.support.tracing import QUICK_OPTIONS

from ..cases import CASES, ensemble
from ..helpers import ENV, FIVE

# Compute capability, multiprocessors, and the threads that each holds.
CARDS = {"T4": (7, 5, 40, 1024), "A100": (8, 0, 108, 2048), "H100": (9, 0, 132, 2048)}
WIDE = le.LearningCircuit(le.ring(25))
LARGE = {"25 regulators": (WIDE, ENV), "25 regulators, molecules": (WIDE.replace(copies=100.0), ENV)}
LANES = 2 * 70


def for_every_target(ptx):
    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(lambda target: assemble_for(target, ptx), TARGETS))


@pytest.mark.parametrize("name", CASES | LARGE)
def test_ptxas_takes_every_model_without_spills(name):
    binaries = for_every_target(ptx_of(loop_of(*(CASES | LARGE)[name])))
    allowed = 64 if name in LARGE else 0  # With 25 remainders, they just outgrow a thread's registers.
    assert max(binary.spilled_bytes for binary in binaries) <= allowed


def test_ptxas_takes_the_loop_of_exact_jumps():
    binaries = for_every_target(ptx_of(loop_of(FIVE.replace(copies=50), ENV, solver="jumps")))
    assert max(binary.spilled_bytes for binary in binaries) == 0


@pytest.mark.parametrize(("corrected", "max_own", "max_shared"), [(True, 240, 160), (False, 205, 125.5)])
def test_ptxas_keeps_five_regulators_small(corrected, max_own, max_shared):
    loop = loop_of(FIVE, ENV, corrected=corrected)
    binaries = for_every_target(ptx_of(loop))
    assert max(binary.registers for binary in binaries) <= 128
    for own, shared in (instructions_a_step(loop, binary) for binary in binaries[1:]):
        assert 80 < shared <= max_shared and shared < own <= max_own


def test_ptxas_takes_every_operation_in_every_type():
    """LLVM ends the process on an instruction that it cannot select, so none may be left to a user's model to find."""
    types = [np.dtype(name) for name in llvm_ops.SCALAR_TYPES]
    binary = {"add", "sub", "mul", "div", "rem", "max", "min", "pow", "and", "or", "xor", *COMPARISONS}
    binary |= {"atan2", "nextafter", *llvm_ops.SHIFTS}
    cases = [("convert", (source,), target) for source, target in itertools.permutations(types, 2)]
    for name, dtype in itertools.product(FUNCTIONS, types):
        bitwise = name in (*llvm_ops.BITWISE, *llvm_ops.SHIFTS, "not", "population_count")
        if name == "select":
            given = (np.dtype(bool), dtype, dtype)
        elif name in binary:
            given = (dtype, dtype)
        else:
            given = (dtype,)
        needs_a_number = name in ("sign", "population_count", *llvm_ops.SHIFTS)
        if not ((bitwise and dtype.kind == "f") or (needs_a_number and dtype.kind == "b")):
            cases.append((name, given, np.dtype(bool) if name in COMPARISONS else dtype))
    out = Writer()
    written = set()
    vectors = llvm_ops.Vectors(out, 1, approximate=True)
    with out.function(f"ptx_kernel void @all(ptr %memory) {cuda.thread.FLUSHING}"):
        for name, given, result in cases:
            ops = [Op("input", (), dtype, place) for place, dtype in enumerate(given)]
            program = Program((*ops, Op(name, tuple(range(len(ops))), result)), (len(ops),))
            try:
                [value] = vectors.run(program, [out.load(vectors.kind(dtype), "%memory") for dtype in given])
            except (UnsupportedError, TypeError):
                continue
            out.store(vectors.kind(result), value, "%memory")
            written.add(name)
    assert written == {"convert", *FUNCTIONS}
    assemble_for(TARGETS[0], cuda.ptx.from_llvm(out.text()))


def test_ptxas_refuses_a_broken_kernel():
    with pytest.raises(RuntimeError, match="ptxas refuses"):
        assemble_for(TARGETS[0], ptx_of(loop_of(FIVE, ENV)).replace("fma.rn", "fma.up"))


@functools.cache
def two_of(card):
    major, minor, cores, threads = CARDS[card]
    limits = {
        **{"threads_per_block_limit": 1024, "threads_per_warp": 32, "threads_per_core_limit": threads},
        **{"shared_memory_per_block": 49152, "shared_memory_per_block_optin": 65536, "shared_memory_per_core": 65536},
        **{"block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 65535, "block_dim_limit_z": 65535},
        **{"registers_per_core_limit": 65536, "registers_per_block_limit": 65536},
        **{"core_count": cores, "fpus_per_core": 64, "clock_rate_ghz": 1.5, "l2_cache_size": 2**22},
        **{"memory_bandwidth": 3 * 10**11, "device_memory_size": 2**34},
    }
    fields = " ".join(f"{name}: {value}" for name, value in limits.items())
    config = (
        f"gpu_device_info {{ {fields} cuda_compute_capability {{ major: {major} minor: {minor} }} }} "
        f'platform_name: "CUDA" device_description_str: "NVIDIA {card}"'
    )
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x2").devices


def compiled_for(devices, function, by_shard_map=False, axis_type=AxisType.Auto, **options):
    """The text of XLA's finished module for a function of a key a lane."""
    sharding = NamedSharding(Mesh(devices, ("lanes",), (axis_type,)), PartitionSpec("lanes"))
    if by_shard_map:
        function = jax.shard_map(function, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec)
    keys = jax.ShapeDtypeStruct((LANES, 2), np.uint32, sharding=sharding)
    return jax.jit(function, **options).lower(keys).compile().as_text()


def kernels_in(text):
    return {*re.findall(r'custom_call_target="(learnenv_\w+)"', text)}


@pytest.fixture
def ptx_by_target(monkeypatch):
    """XLA never sees the PTX, so what the launcher will hand to the driver is noted."""
    noted, register = {}, cuda.launcher.register

    def noting(ptx):
        noted[register(ptx)] = ptx
        return register(ptx)

    monkeypatch.setattr(cuda.launcher, "register", noting)
    cuda.target.cache_clear()
    jax.clear_caches()
    return noted


CALLS = [
    ("T4", "learning", "", "float32", 1),
    ("A100", "learning", "kappa", "float32", 1),
    ("H100", "molecules, recorded", "", "float64", 1),
    ("T4", "learning", "sigma", "float32", 3),  # The plain kernel, the one that saves states, and the adjoint.
]


@pytest.mark.parametrize(("card", "name", "derivative", "dtype", "count"), CALLS)
def test_xla_compiles_the_whole_call(card, name, derivative, dtype, count, ptx_by_target):
    with jax.enable_x64(dtype == "float64"):
        kernels = kernels_in(compiled_for(two_of(card)[:1], ensemble(name, derivative, dtype=dtype)))
    assert len(kernels) == count
    for ptx in map(ptx_by_target.get, kernels):
        assert f".entry {cuda.thread.NAME}(" in ptx and assemble_for("sm_{}{}".format(*CARDS[card]), ptx).registers


@pytest.mark.parametrize("how", [{"by_shard_map": True}, {}, {"axis_type": AxisType.Explicit}])
def test_xla_gives_each_of_two_cards_half_of_the_lanes(how):
    text = compiled_for(two_of("T4"), ensemble("allosteric"), compiler_options=QUICK_OPTIONS, **how)
    assert re.findall(r"= \(f32\[(\d+),.* custom-call\(.*learnenv_", text) == [str(LANES // 2)]
    assert "all-gather" not in text


def test_xla_compiles_the_scan():
    assert not kernels_in(compiled_for(two_of("T4")[:1], ensemble("allosteric", engine="scan")))
