"""The choice of a back end, and the Pallas kernel interpreted and lowered: there is no accelerator in the tests."""

import functools
from typing import NamedTuple

import jax
import numpy as np
import pytest

import learnenv_jax as le
from benchmarks.gpu_code import loop_of
from learnenv_jax.backends import choice, cuda, llvm_ops, pallas, scan, trial
from learnenv_jax.engine import dynamics

from ..cases import CASES, ensemble, lowering_for
from ..helpers import ENV, KEY

pytestmark = [
    pytest.mark.short_runs,
    pytest.mark.usefixtures("new_loops"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]
KINDS = {"cuda": "NVIDIA A100-SXM4-40GB", "rocm": "gfx942", "tpu": "TPU v5e"}


def quick_for(quick, platforms):
    pairs = [(name, platform) for name in CASES for platform in platforms]
    cases = [pytest.param(*pair, marks=[] if pair in quick else pytest.mark.full) for pair in pairs]
    return pytest.mark.parametrize(("name", "platform"), cases)


def run_with(monkeypatch, run):
    dynamics._cache.clear()
    monkeypatch.setattr(choice, "_examine", lambda loop, platform: ("stand-in", ""))
    monkeypatch.setattr(choice, "backend", lambda name, platform: choice.Backend(name, run))


@quick_for([("allosteric", "cuda"), ("SEPI, recorded", "tpu")], ("cuda", "tpu"))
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


def lowered(platform, function, kernel=None, monkeypatch=None):
    """For a device that is not here."""
    if kernel:
        monkeypatch.setattr(choice, "kernel_names", lambda *_: [kernel])
    with lowering_for(platform, KINDS[platform]):
        return jax.jit(function).trace(jax.random.split(KEY, 70)).lower(lowering_platforms=(platform,)).as_text()


@quick_for([("molecules, recorded", "tpu"), ("Hill, switching", "rocm")], ("rocm", "tpu"))
def test_pallas_lowers(name, platform):
    text = lowered(platform, ensemble(name, "kappa" if name == "learning" else ""))
    assert {"rocm": "xla.gpu.triton", "tpu": "tpu_custom_call"}[platform] in text and "mosaic_gpu" not in text


def test_only_nvidia_gets_its_inline_assembly(monkeypatch):
    texts = [lowered(platform, ensemble("allosteric"), "triton", monkeypatch) for platform in ("cuda", "rocm")]
    assert ["div.approx" in text for text in texts] == [True, False]


def test_nvidia_gets_ptx_first():
    text = lowered("cuda", ensemble("allosteric"))
    assert cuda.TARGET in text and ".target sm_60" in text and "triton" not in text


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


K80, T4, A100, H100 = Card("K80", "3.7"), Card("T4", "7.5"), Card("A100", "8.0"), Card("H100", "9.0")


@pytest.mark.parametrize(
    ("platform", "devices", "failing", "chosen", "tried", "reason"),
    [
        ("cuda", [T4, T4], [], "ptx", 1, ""),
        ("cuda", [A100], ["cuda"], "triton", 2, ""),
        ("cuda", [A100], ["cuda", "pallas"], "scan", 2, "ptx: broken; triton: broken"),
        ("cuda", [T4], ["cuda"], "scan", 1, "ptx: broken"),
        ("cuda", [K80], [], "scan", 0, "there is none for K80"),
        ("cuda", [A100, H100], [], "ptx", 2, ""),
        ("cuda", [A100, T4], ["cuda"], "scan", 2, "ptx: broken; triton: the T4 is too old for it"),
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
    monkeypatch.setattr(trial, "outcome", outcome)
    monkeypatch.setattr(trial, "by_definition", lambda loop: np.ones((trial.LANES, 1)))
    assert choice._examine(loop, platform) == (chosen, reason) and len(trials) == tried


def test_a_small_tpu_keeps_the_kernel_for_a_simulated_demand(monkeypatch):
    monkeypatch.setattr(trial, "outcome", lambda *_, **__: np.ones((trial.LANES, 1)))
    assert choice.objection("tpu", loop_of(le.SEPI(), ENV), "tpu", Card("TPU v2")) == ""


def test_auto_falls_back_when_the_kernels_fail_to_compile(monkeypatch):
    monkeypatch.setattr(choice, "kernel_names", lambda *_: ["ptx", "triton"])  # A CPU can compile neither.
    with pytest.warns(le.EngineWarning, match="ptx: .*xla.gpu.ptx.*; triton: .*interpret"):
        assert le.sweep(le.SEPI(), ENV, steps=100).engine == "scan"
    with pytest.raises(le.InputError, match="engine='kernel' cannot run here"):
        le.sweep(le.SEPI(), ENV, steps=100, engine="kernel")


def test_auto_falls_back_when_the_kernel_disagrees(monkeypatch):
    expected = le.sweep(le.SEPI(), ENV, steps=100)
    dynamics._cache.clear()
    monkeypatch.setitem(llvm_ops.BITWISE, "xor", "or")  # Breaks the kernel's noise.
    with pytest.warns(le.EngineWarning, match="disagrees with the scan"):
        actual = le.sweep(le.SEPI(), ENV, steps=100)
    assert actual.engine == "scan"
    np.testing.assert_allclose(actual.cip, expected.cip, rtol=1e-4)
