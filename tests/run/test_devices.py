"""Where a sweep runs. Accelerators are mocks, or the second of two CPU devices."""

import dataclasses
import re
import types

import jax
import numpy as np
import pytest

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.execution import devices
from learnenv_jax.execution.devices import lanes_to_match
from learnenv_jax.execution.resources import Resources
from learnenv_jax.support.machine import core_count

from ..helpers import ENV, command, finish

pytestmark = pytest.mark.short_runs

SINGLE, DOUBLE = np.dtype("float32"), np.dtype("float64")
WIDE = lanes_to_match(4)


def place(device, lanes, dtype, threads=4):
    return devices.place(Resources(device=device, threads=threads), lanes, dtype)


@dataclasses.dataclass(eq=False)
class Device:
    platform: str
    device_kind: str
    compute_capability = "7.5"
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 12090")


CPU, TPU, CARDS = Device("cpu", "cpu"), Device("tpu", "TPU v4"), [Device("gpu", "Tesla T4") for _ in range(2)]


@pytest.fixture
def machine(monkeypatch):
    def having(*present):
        def local_devices(backend=None):
            if not (found := [one for one in present if one.platform == (backend or present[0].platform)]):
                raise RuntimeError(f"Unknown backend {backend}")
            return found

        monkeypatch.setattr(jax, "local_devices", local_devices)

    return having


@pytest.mark.parametrize(
    ("here", "device", "lanes", "options", "wanted", "reason"),
    [
        ([CPU], None, 10**6, {}, [CPU], "no accelerator"),
        ([*CARDS, CPU], None, WIDE - 1, {}, [CPU], f"Tesla T4 needs {WIDE:,} lanes to match 4 core.* has {WIDE - 1:,}"),
        ([*CARDS, CPU], None, WIDE, {}, CARDS, f"has {WIDE:,}"),
        ([*CARDS, CPU], None, WIDE, {"threads": 64}, [CPU], "to match 64 core"),
        ([*CARDS, CPU], None, WIDE // 4, {"threads": 1}, CARDS, "to match 1 core"),
        (CARDS, None, 1, {}, CARDS, "leave the CPU out, though"),
        ([TPU, CPU], None, WIDE, {"dtype": DOUBLE}, [CPU], "no float64"),
        ([*CARDS, CPU], "cpu", WIDE, {}, [CPU], "asked for$"),
        ([*CARDS, CPU], "GPU", 40, {}, CARDS, "asked for, though .* has 40"),
        ([*CARDS, CPU], "cuda:1", WIDE, {}, CARDS[1:], "asked for$"),
        ([*CARDS, CPU], CARDS[1], WIDE, {}, CARDS[1:], "asked for$"),
        ([*CARDS, CPU], tuple(CARDS[::-1]), WIDE, {}, CARDS[::-1], "asked for$"),
    ],
)
def test_the_rule_and_its_reason(here, device, lanes, options, wanted, reason, machine):
    machine(*here)
    found = place(device, lanes, **{"dtype": SINGLE} | options)
    assert found.devices == wanted and re.search(reason, found.reason)


def test_the_default_device_overrides_the_rule_and_device_overrides_that(machine):
    machine(*CARDS, CPU)
    with jax.default_device("cpu"):
        assert place(None, WIDE, SINGLE) == ([CPU], "it is jax.default_device")
        assert place("gpu", WIDE, SINGLE).devices == CARDS
    with jax.default_device("gpu"):
        assert place(None, 1, SINGLE).devices == CARDS[:1]


@pytest.mark.parametrize(
    "device", ["tpu", "gpu:2", "gpu:-1", "gpu:x", "", 0, [], [CPU, CARDS[0]], Device("gpu", "far")]
)
def test_a_device_that_is_not_here_is_refused(device, machine):
    machine(*CARDS, CPU)
    seen = "where JAX sees cpu:0, gpu:0, gpu:1" if isinstance(device, str) else "this process's devices"
    with pytest.raises(le.InputError, match=f"device=.*{seen}.*: use 'cpu'"):
        place(device, WIDE, SINGLE)


@pytest.mark.parametrize(("here", "device"), [([TPU, CPU], "tpu"), ([TPU], None)])
def test_float64_on_a_tpu_is_refused(here, device, machine):
    machine(*here)
    with pytest.raises(le.InputError, match=r"float64.*TPU"):
        place(device, WIDE, DOUBLE)


@pytest.mark.full
def test_narrow_jobs_leave_the_card_alone_and_say_why(machine):
    machine(*CARDS, jax.devices()[0])
    data = le.sweep(le.SEPI(), ENV, {"gamma": np.linspace(0.01, 0.1, 40)}, steps=100)
    assert (data.device, data.kernel) == ("cpu", "LLVM") and re.search("Tesla T4 .* has 40$", data.device_reason)
    precise = le.sweep(le.SEPI(tau=0.1), ENV, tolerance=0.1)
    assert precise.device == "cpu" and precise.device_reason.endswith("has 8")
    tuned = le.fit(lambda run: run.cip, le.SEPI(), ENV, "tau", iterations=1, steps=100, realizations=3)
    assert tuned.data.descent_device == "cpu" and tuned.data.descent_device_reason.endswith("has 3")


def test_info_names_the_cards_kernels_and_the_rule(machine, capsys):
    machine(*CARDS, CPU)
    assert main(["info"]) == 0
    output = capsys.readouterr().out
    rule = f"from {lanes_to_match(core_count()):,} lanes"
    assert all(words in output for words in ("2 x Tesla T4", "PTX, or else scan", "cuda 12090", rule))


ON_THE_SECOND = """
import jax, learnenv_jax as le
from learnenv_jax.execution.runners import on_cores, on_devices

compiled, used = on_cores.compiled_advance, set()
def watched(*args):
    def call(*operands):
        results = compiled(*args)(*operands)
        used.update(results[0].devices())
        return results
    return call
on_cores.compiled_advance = on_devices.compiled_advance = watched

models, (first, second) = (le.SEPI(), le.OrnsteinUhlenbeck()), jax.devices()
with jax.default_device(second):
    le.sweep(*models, steps=100)
    assert used == le.simulate(*models, jax.random.key(0), 100).cip.devices() == {second}
    le.sweep(*models, steps=100, realizations=2, device="cpu")
    assert used == {first, second}
"""


@pytest.mark.full
def test_the_work_is_done_on_the_chosen_devices(tmp_path):
    with command(ON_THE_SECOND, folder=tmp_path, prefix=["-c"], JAX_NUM_CPU_DEVICES="2") as process:
        finish(process)
