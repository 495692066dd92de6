"""Programs and files of earlier releases."""

import json
import re
import shutil

import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.execution.checkpoint import Checkpoint, read_checkpoint

from ..helpers import DATA, ENV
from . import released, released_0_2, released_0_3, released_0_4

pytestmark = pytest.mark.short_runs

CALLS = {"0.1": released.CALLS, "0.2": released_0_2.CALLS}
RECORDED = {
    "0.1": json.loads((DATA / "released.json").read_text()),
    "0.2": json.loads((DATA / "released-0.2.json").read_text()),
}
# Those releases' errors of a mean did not hold, so only their form is kept. test_trust.py judges today's.
CORRECTED = re.compile(r"(performance|cip|shortage)(_change)?_se")
# These runs end long before their slow variables settle, and were wrongly called ok.
TOO_SHORT = ("simulate an enzyme", "two components", "bifunctional")
# This held what rounding had dropped from the enzyme's amount. The engine now keeps that, for every model.
OWN_REMAINDER = ("bifunctional", "state 2")
DERIVATIVE = re.compile(r"d\w+_d(tau|alpha|sigma)(_se)?")


def assert_as_released(found, release, name):
    for key, values in RECORDED[release][name].items():
        wanted = np.array(values, float)
        if key == "status" and name in TOO_SHORT:
            wanted = np.array(le.Status.DRIFTING, float)
        if (name, key) == OWN_REMAINDER:
            np.testing.assert_allclose(found[key], wanted, atol=1e-7)
            continue
        if CORRECTED.fullmatch(key):
            assert np.shape(found[key]) == wanted.shape and (np.isnan(found[key]) == np.isnan(wanted)).all(), key
            continue
        # Error bars and derivatives are differences, and amplify rounding.
        tolerance = 2e-2 if key.endswith("_se") or DERIVATIVE.fullmatch(key) else 1e-3
        tolerance = 4e-3 if name == "fit_kappa" else tolerance  # It has other control variates, and so other chance.
        scale = np.nanmax(np.abs(wanted[np.isfinite(wanted)]), initial=0)
        assert np.shape(found[key]) == wanted.shape, key
        if not (name == "simulate a divergence" and key == "state 0"):  # Overflow leaves infinity or NaN.
            np.testing.assert_allclose(found[key], wanted, rtol=tolerance, atol=0.1 * tolerance * scale, err_msg=key)


QUICK = ("sweep", "simulate")
EVERY_CALL = [
    pytest.param(release, name, marks=[] if name in QUICK else pytest.mark.full)
    for release in CALLS
    for name in CALLS[release]
]


@pytest.mark.parametrize(("release", "name"), EVERY_CALL)
def test_a_released_call_gives_its_released_values(release, name):
    assert_as_released(CALLS[release][name](), release, name)


@pytest.mark.full
def test_a_half_finished_checkpoint_of_a_users_circuit_runs_on_to_the_stored_result(tmp_path):
    shutil.copy(DATA / "format-2-own-circuit.checkpoint", tmp_path / "run")
    assert 0 < read_checkpoint(tmp_path / "run")[1]["block.position"] < 18_000
    resumed = released_0_2.half_finished(checkpoint=tmp_path / "run")
    assert_as_released(released.of_data(resumed), "0.2", "half finished")
    assert_as_released(released.of_data(le.load(DATA / "format-2-own-circuit.nc")), "0.2", "half finished")


@pytest.mark.full
def test_a_half_finished_format_1_checkpoint_runs_on_to_the_same_result(tmp_path):
    shutil.copy(DATA / "format-1-second-circuit.checkpoint", tmp_path / "run")
    resumed = released.half_finished(checkpoint=tmp_path / "run")
    assert_as_released(released.of_data(resumed), "0.1", "half finished")


# The runs from which the files of format 2 come. Their arguments must stay as they are.
def observed_sweep(**options):
    observe = {"shortage": lambda now: now.production < now.demand}
    return le.sweep(le.SEPI(), ENV, {"tau": [1, 3]}, steps=1e5, observe=observe, start="settled", **options)


def sweep_to_a_tolerance(**options):
    return le.sweep(le.SEPI(), ENV, {"tau": [1, 3]}, tolerance=0.05, **options)


def fitted(iterations=4, **options):
    return le.fit(lambda run: run.cip, le.SEPI(), ENV, "tau", iterations=iterations, steps=4000, **options)


@pytest.mark.parametrize(("name", "run"), [("format-2", observed_sweep), ("format-2-tolerance", sweep_to_a_tolerance)])
def test_a_half_finished_format_2_checkpoint_runs_on_to_the_stored_result(name, run, tmp_path):
    shutil.copy(DATA / f"{name}.checkpoint", tmp_path / "run")
    assert read_checkpoint(tmp_path / "run")[1]["block.position"] > 0
    stored, resumed = le.load(DATA / f"{name}.nc"), run(checkpoint=tmp_path / "run")
    kept = [name for name in stored if not CORRECTED.fullmatch(name)]
    xr.testing.assert_allclose(stored[kept], resumed[kept], rtol=0.02)


@pytest.mark.full
def test_a_format_2_fit_opens_and_runs_on(tmp_path):
    shutil.copy(DATA / "format-2-fit.checkpoint", tmp_path / "fit")
    stored = le.Fit.load(DATA / "format-2-fit.nc")
    xr.testing.assert_allclose(stored.history, fitted(checkpoint=tmp_path / "fit").history, rtol=1e-3)


FORMAT_3 = {
    "sweep": released_0_3.swept,
    "tolerance": released_0_3.to_a_tolerance,
    "match": released_0_3.matched,
    "fit": released_0_3.fitted,
    "check-dt": released_0_3.extrapolated,
}


@pytest.fixture
def loaded(monkeypatch):
    """What each checkpoint held when it was opened, which tells a resumed run from a fresh one."""
    contents, load = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda self: contents.append(load(self)) or contents[-1])
    return contents


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "sweep" else pytest.mark.full) for name in FORMAT_3]
)
def test_a_half_finished_format_3_checkpoint_runs_on_to_the_stored_result(name, tmp_path, loaded):
    [checkpoint] = DATA.glob(f"format-3-{name}.checkpoint*")
    shutil.copy(checkpoint, tmp_path)
    resumed = FORMAT_3[name](checkpoint=tmp_path / f"format-3-{name}.checkpoint")
    assert any(loaded)
    if name == "fit":
        stored = le.Fit.load(DATA / "format-3-fit.nc")
        xr.testing.assert_allclose(stored.history, resumed.history, rtol=1e-3)
        stored, resumed = stored.data, resumed.data
    else:
        stored = le.load(DATA / f"format-3-{name}.nc")
    if name == "match":  # Its further runs have no control variate, so it ends within its errors of where it did.
        assert resumed.converged.all() and (abs(resumed.performance / stored.performance - 1) < 0.02).all()
        return
    # Another processor rounds in another way.
    xr.testing.assert_allclose(stored, resumed[list(stored)], rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "jumps" else pytest.mark.full) for name in released_0_4.CALLS]
)
def test_a_half_finished_checkpoint_of_0_4_runs_on_to_the_stored_result(name, tmp_path, loaded):
    for checkpoint in (DATA / "release-0.4").glob(f"{name}.checkpoint*"):
        shutil.copy(checkpoint, tmp_path)
    resumed = released_0_4.CALLS[name](checkpoint=tmp_path / f"{name}.checkpoint")
    assert any(arrays.get("block.position", 0) > 0 for arrays in loaded)
    stored = le.load(DATA / "release-0.4" / f"{name}.nc")
    assert set(stored.variables) <= set(resumed.variables)
    # Where another processor's rounding moves one reaction, all that follow are others.
    kept = ["performance", "cip", "status"] if name == "jumps" else list(stored)
    xr.testing.assert_allclose(stored[kept], resumed[kept], rtol=0.02 if name == "jumps" else 5e-3, atol=1e-6)
