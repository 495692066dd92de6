"""The runner for accelerators, with the CPU as its device."""

import signal

import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.execution import execute
from learnenv_jax.execution.runners import on_devices
from learnenv_jax.execution.runners.on_devices import DeviceRunner
from learnenv_jax.plan.options import Options
from learnenv_jax.plan.plan import plan_sweep
from learnenv_jax.stopping import fixed_length

from ..helpers import ENV, FIVE

pytestmark = pytest.mark.short_runs

OVER = {"gamma": np.linspace(0.02, 0.1, 7)}
OPTIONS = {
    "burn-in": {"steps": 200_000},
    "epochs, series and a derivative": {
        "steps": 40_000,
        "epochs": {"alpha": [0, 60]},
        "record_every": 9000,
        "derivatives": "tau",
    },
    "tolerance": {"tolerance": 0.2},
}


def use_the_device_runner(monkeypatch):
    monkeypatch.setattr(execute, "CoreRunner", lambda *arguments: DeviceRunner(*arguments[:-1]))


@pytest.mark.parametrize("name", OPTIONS)
def test_it_gives_what_the_cores_give(name, monkeypatch):
    expected = le.sweep(le.SEPI(tau=0.1), ENV, OVER, **OPTIONS[name])
    use_the_device_runner(monkeypatch)
    if name == "tolerance":  # Several tiles take turns on the device.
        monkeypatch.setattr(on_devices, "MAX_WIDTH", 32)
    xr.testing.assert_identical(le.sweep(le.SEPI(tau=0.1), ENV, OVER, **OPTIONS[name]), expected)


def test_the_next_round_is_started_before_the_last_is_taken_in(monkeypatch, tmp_path):
    expected = le.sweep(le.SEPI(tau=0.1), ENV, OVER, **OPTIONS["burn-in"])
    use_the_device_runner(monkeypatch)
    events, start, absorb = [], DeviceRunner.start, fixed_length.FixedLength.absorb

    def starting(*arguments):
        events.append("start")
        return start(*arguments)

    def absorbing(*arguments):
        events.append("absorb")
        absorb(*arguments)
        if events.count("absorb") == 2:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(DeviceRunner, "start", starting)
    monkeypatch.setattr(fixed_length.FixedLength, "absorb", absorbing)
    with pytest.raises(KeyboardInterrupt):
        le.sweep(le.SEPI(tau=0.1), ENV, OVER, checkpoint=tmp_path / "run", **OPTIONS["burn-in"])
    assert events[:5] == ["start", "start", "absorb", "start", "absorb"]
    resumed = le.sweep(le.SEPI(tau=0.1), ENV, OVER, checkpoint=tmp_path / "run", **OPTIONS["burn-in"])
    xr.testing.assert_identical(resumed, expected)


def test_a_recording_does_not_narrow_an_accelerators_launch():
    options = Options(FIVE, ENV, realizations=3000, steps=1e5, record_every=100)
    job = plan_sweep(options, fixed_length.FixedLength).jobs[""]
    assert (
        fixed_length.FixedLength.lanes_needed(job, "cpu") < fixed_length.FixedLength.lanes_needed(job, "cuda") == 3000
    )
