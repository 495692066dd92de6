"""The choice of a back end, and the Pallas kernel interpreted and lowered: there is no accelerator in the tests."""

import functools
import itertools
import re
import sys
from typing import NamedTuple

import jax
import numpy as np
import pytest
from jax.experimental import pallas as pl

import learnenv_jax as le
from benchmarks.gpu_code import loop_of
from learnenv_jax.backends import choice, llvm_ops, pallas, scan, trial
from learnenv_jax.compiler.program import evaluate
from learnenv_jax.engine import dynamics
from learnenv_jax.support import tracing

from ..cases import CASES, ensemble, lowering_for
from ..compiler.machine_code import whole_program
from ..compiler.test_elementwise import BINARY, UNARY
from ..helpers import ENV, KEY

pytestmark = [
    pytest.mark.short_runs,
    pytest.mark.usefixtures("new_loops"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]
KINDS = {"cuda": "NVIDIA A100-SXM4-40GB", "rocm": "gfx942", "tpu": "TPU v5e"}


def quick_for(quick, platforms, in_turn=False):
    pairs = [(name, platform) for name in CASES for platform in platforms]
    if in_turn:
        pairs = list(dict.fromkeys([*quick, *zip(CASES, itertools.cycle(platforms), strict=False)]))
    cases = [pytest.param(*pair, marks=[] if pair in quick else pytest.mark.full) for pair in pairs]
    return pytest.mark.parametrize(("name", "platform"), cases)


def run_with(monkeypatch, run):
    dynamics._loop_of.cache_clear()
    monkeypatch.setattr(choice, "_examine", lambda loop, platform: ("triton", ""))
    monkeypatch.setattr(choice, "backend", lambda name, platform: choice.Backend(name, run))


@quick_for([("SEPI, recorded", "tpu")], ("rocm", "tpu"), in_turn=True)
def test_interpreted_kernel_agrees_with_the_cpus(name, platform, monkeypatch):
    options = {"steps": 90, "burn_in": 45, "realizations": 35}
    if name == "learning":
        options |= {"derivatives": "kappa", "epochs": {"gamma": [0.05, 0.2]}}
    expected = le.sweep(*CASES[name], **options)
    monkeypatch.setattr(scan, "CHUNK", 16)  # So the burn-in takes several launches, each of several chunks.
    monkeypatch.setattr(pallas, "STEPS_A_CALL", 32)
    run_with(monkeypatch, functools.partial(pallas.run, platform=platform, interpret=True))
    actual = le.sweep(*CASES[name], **options)
    for variable in ("performance", "cip", "activity"):
        np.testing.assert_allclose(actual[variable], expected[variable], rtol=2e-3)
    if name == "learning":
        np.testing.assert_allclose(actual.dcip_dkappa, expected.dcip_dkappa, rtol=2e-2)


def lowered(platform, function):
    """For a device that is not here."""
    with lowering_for(platform, KINDS[platform]):
        return jax.jit(function).trace(jax.random.split(KEY, 70)).lower(lowering_platforms=(platform,)).as_text()


@quick_for([("molecules, recorded", "tpu"), ("Hill, switching", "rocm")], ("rocm", "tpu"))
def test_pallas_lowers(name, platform):
    if platform == "rocm" and not choice.has_triton():
        pytest.skip("this JAX has no Pallas/Triton")
    text = lowered(platform, ensemble(name, "kappa" if name == "learning" else ""))
    assert {"rocm": "xla.gpu.triton", "tpu": "tpu_custom_call"}[platform] in text and "mosaic_gpu" not in text


def test_amd_gets_the_scan_from_a_jax_without_triton(monkeypatch, new_loops):
    monkeypatch.setattr(choice, "has_triton", lambda: False)
    with pytest.warns(le.EngineWarning, match="has dropped Pallas/Triton"):
        assert "triton" not in lowered("rocm", ensemble("own", engine="auto"))


@pytest.mark.full
@pytest.mark.parametrize("platform", ["rocm", "tpu"])
def test_pallas_lowers_every_elementwise_function(platform):
    from jax.experimental.pallas import triton

    def results(x, y):
        return [function(x) for function, _ in UNARY.values()], [function(x, y) for function, _ in BINARY.values()]

    program = whole_program(results, np.dtype("float32"), np.dtype("float32"))

    def kernel(x, y, total):
        outputs = evaluate(program, (), [x[...], y[...]], pallas.PORTABLE)
        total[...] = sum(output.astype(np.float32) for output in outputs)

    block = np.ones(pallas.TPU_BLOCK if platform == "tpu" else pallas.GPU_BLOCK, np.float32)
    options = None if platform == "tpu" else triton.CompilerParams()
    call = pl.pallas_call(kernel, jax.ShapeDtypeStruct(block.shape, block.dtype), compiler_params=options)
    assert "custom_call" in lowered(platform, lambda _: call(block, block))


def test_nvidia_gets_the_launcher_and_no_target_of_xlas_own():
    targets = re.findall(r"custom_call @\"?([\w$.]+)", lowered("cuda", ensemble("learning")))
    assert len(targets) == 1 and targets[0].startswith("learnenv_")


@pytest.mark.parametrize("how", ["shard_map", "automatic", pytest.param("explicit", marks=pytest.mark.full)])
@pytest.mark.parametrize("platform", ["tpu", pytest.param("rocm", marks=pytest.mark.full)])
def test_sharded_runs_lower_for_several_chips(platform, how):
    device = jax.sharding.AbstractDevice(KINDS[platform], 1 if platform == "tpu" else None, platform)
    axis_type = jax.sharding.AxisType.Explicit if how == "explicit" else jax.sharding.AxisType.Auto
    mesh = jax.sharding.AbstractMesh((4,), ("lanes",), (axis_type,), abstract_device=device)
    spec, function = jax.sharding.PartitionSpec("lanes"), ensemble("allosteric")
    if how == "shard_map":
        function = jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec)
    keys = jax.ShapeDtypeStruct((4 * 70, 2), np.uint32, sharding=jax.sharding.NamedSharding(mesh, spec))
    text = jax.jit(function).trace(keys).lower(lowering_platforms=(platform,)).as_text()
    assert {"rocm": "xla.gpu.triton", "tpu": "tpu_custom_call"}[platform] in text
    assert "manual_computation" in text and "tensor<70x" in text


@pytest.mark.full
def test_reverse_mode_falls_back_from_pallas():
    with pytest.warns(le.EngineWarning, match="tpu: it has no reverse mode"):
        assert lowered("tpu", ensemble("learning", "sigma")).count("tpu_custom_call") == 1  # The pass forward.


@pytest.mark.full
def test_scan_as_set_up_for_accelerators_agrees(monkeypatch):
    expected = le.sweep(le.SEPI(), ENV, steps=1003, realizations=3)
    run_with(monkeypatch, functools.partial(scan.run, on_cpu=False))
    np.testing.assert_allclose(le.sweep(le.SEPI(), ENV, steps=1003, realizations=3).cip, expected.cip, rtol=1e-4)


class Card(NamedTuple):
    device_kind: str
    compute_capability: str = "inf"
    platform: str = "gpu"


K80, T4, A100, H100 = Card("K80", "3.7"), Card("T4", "7.5"), Card("A100", "8.0"), Card("H100", "9.0")


@pytest.mark.parametrize(
    ("platform", "devices", "failing", "chosen", "tried", "reason"),
    [
        ("cuda", [T4, T4], [], "ptx", 1, ""),
        ("cuda", [T4], ["cuda"], "scan", 1, "ptx: broken"),
        ("cuda", [K80], [], "scan", 0, "there is none for K80"),
        ("cuda", [A100, H100], [], "ptx", 2, ""),
        ("cuda", [A100, K80], [], "scan", 1, "ptx: the K80 is too old for it"),
        ("rocm", [Card("gfx942")], ["pallas"], "scan", 1, "triton: broken"),
        ("tpu", [Card("TPU v3")], [], "scan", 0, "tpu: a TPU v3 has too little scalar memory for a recorded demand"),
        ("tpu", [Card("TPU v4")], [], "tpu", 1, ""),
    ],
)
def test_kernels_are_tried_in_order_on_each_kind(platform, devices, failing, chosen, tried, reason, monkeypatch):
    loop = loop_of(*CASES["SEPI, recorded"])
    trials = []

    def outcome(loop, run, form_of, device):
        trials.append(device)
        if getattr(run, "func", run).__module__.rpartition(".")[2] in failing:
            raise RuntimeError("broken\nat length")
        return np.ones((trial.LANES, 1))

    monkeypatch.setattr(jax, "local_devices", lambda backend: devices)
    monkeypatch.setattr(choice, "has_triton", lambda: True)  # No kernel is compiled here, so any JAX will do.
    monkeypatch.setattr(trial, "outcome", outcome)
    monkeypatch.setattr(trial, "by_definition", lambda loop, device=None: np.ones((trial.LANES, 1)))
    assert choice._examine(loop, platform) == (chosen, reason) and len(trials) == tried


def test_a_model_that_fails_on_the_card_gets_the_blame(monkeypatch):
    def outcome(loop, run, form_of, device):
        if device is T4:
            raise RuntimeError("cuSolver is missing")

    monkeypatch.setattr(trial, "outcome", outcome)
    reason = choice.objection("ptx", loop_of(le.SEPI(), ENV), "cuda", T4)
    assert reason == "the model's own code fails on the T4, with the scan too: cuSolver is missing"


def test_a_small_tpu_keeps_the_kernel_for_a_simulated_demand(monkeypatch):
    monkeypatch.setattr(trial, "outcome", lambda *_, **__: np.ones((trial.LANES, 1)))
    assert choice.objection("tpu", loop_of(le.SEPI(), ENV), "tpu", Card("TPU v2")) == ""


@pytest.mark.full
def test_auto_falls_back_when_the_kernels_fail_to_compile(monkeypatch):
    monkeypatch.setattr(choice, "kernel_names", lambda *_: ["ptx", "triton"])  # A CPU can compile neither.
    with pytest.warns(le.EngineWarning, match="ptx: .*learnenv_.*; triton: .*interpret") as caught:
        first, second = (le.sweep(le.SEPI(), ENV, steps=100) for _ in range(2))
    assert first.engine == second.kernel == "scan"
    assert sum(warning.category is le.EngineWarning for warning in caught) == 1
    with pytest.raises(le.InputError, match="engine='kernel' cannot run here"):
        le.sweep(le.SEPI(), ENV, steps=100, engine="kernel")


def test_hints_that_jax_has_dropped_are_left_out(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    monkeypatch.setitem(tracing.QUICK_OPTIONS, "xla_cpu_no_longer_an_option", False)
    by_kernel, by_scan = (le.sweep(le.SEPI(), ENV, steps=100, engine=engine) for engine in ("kernel", "scan"))
    np.testing.assert_allclose(by_kernel.cip, by_scan.cip, rtol=1e-4)


def test_auto_falls_back_when_the_kernel_disagrees(monkeypatch):
    expected = le.sweep(le.SEPI(), ENV, steps=100)
    dynamics._loop_of.cache_clear()
    monkeypatch.setitem(llvm_ops.BITWISE, "xor", "or")  # Breaks the kernel's noise.
    with pytest.warns(le.EngineWarning, match="disagrees with the scan"):
        actual = le.sweep(le.SEPI(), ENV, steps=100)
    assert actual.engine == "scan"
    np.testing.assert_allclose(actual.cip, expected.cip, rtol=1e-4)
