"""Waiting times, against the extinction of a pure death process."""

import signal

import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.stopping.on_arrival import OnArrival

from ..helpers import DT
from ..rate_models import LINE, STEADY, BirthDeath, Follower, Logistic

DYING = BirthDeath(births=0, decay=0.5, first=10)


def is_extinct(now):
    return now.state["X"] == 0


def surviving(time, decay=0.5):
    return 1 - (-np.expm1(-decay * time)) ** 10


def test_the_extinction_time_of_a_pure_death_process():
    data = le.first_passage(DYING, until=is_extinct, over={"decay": [0.5, 4]}, solver="jumps", realizations=2000)
    assert data.time.dims == ("decay", "realization") and not data.censored.any() and (data.status == "ok").all()
    assert (abs(data.mean_time - np.sum(1 / np.arange(1, 11)) / data.decay) < 3 * data.mean_time_se).all()
    assert abs(data.survival - surviving(data.elapsed, data.decay)).max() < 1.7 / 2000**0.5
    np.testing.assert_allclose(surviving(data.median_time, data.decay), 0.5, atol=0.03)


def test_runs_that_never_arrive_are_censored_and_the_result_is_saved_and_drawn(tmp_path):
    data = le.first_passage(DYING, until=is_extinct, solver="jumps", realizations=2000, steps=7 / DT)
    assert data.censored.mean() == pytest.approx(surviving(7), abs=0.03) and (data.censored == data.time.isnull()).all()
    assert data.mean_time.isnull() and data.median_time.notnull() and data.survival[-1] == data.censored.mean()
    le.save(data, tmp_path / "waits.nc")
    le.save(data, tmp_path / "waits.csv")
    assert le.load(tmp_path / "waits.nc").identical(data)
    assert main(["plot", str(tmp_path / "waits.nc")]) == main(["table", str(tmp_path / "waits.nc")]) == 0
    assert "never arrived" in le.plot.overview(data).axes[0].get_title()


class Runaway(Logistic):
    def rates(self, state, demand):
        return self.speed * state**2


@pytest.mark.full
def test_a_crossing_is_timed_to_a_step_and_one_at_the_start_is_zero():
    def is_past_half(now):
        return now.production > 0.5

    data = le.first_passage({"rising": Logistic(), "there": Follower()}, STEADY, is_past_half, {"speed": [0.01, 5]})
    np.testing.assert_allclose(data.time.sel(circuit="rising").squeeze(), np.log(9) / data.speed + DT / 2, atol=DT)
    assert (data.time.sel(circuit="there") == 0).all()


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::learnenv_jax.StatusWarning")
def test_a_run_that_diverges_first_has_no_time_and_is_not_censored():
    before = le.first_passage(Runaway(), STEADY, lambda now: now.production[0] > 0.2, solver="heun")
    assert before.status == "ok" and before.time == pytest.approx(1, abs=2 * DT)
    never = le.first_passage(Runaway(), STEADY, lambda now: now.production[0] < 0, solver="heun")
    assert never.status != "ok" and never.time.isnull() and not never.censored


@pytest.mark.full
def test_it_starts_where_a_sweep_ended_and_resumes_exactly(tmp_path, monkeypatch):
    earlier = le.sweep(Follower(), LINE, steps=1e6, realizations=20)
    options = {"until": lambda now: now.production[0] > 1.13, "start": earlier, "seed": 1}
    absorb = OnArrival.absorb
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(OnArrival, "absorb", lambda *it: (absorb(*it), signal.raise_signal(signal.SIGINT)))
        le.first_passage(Follower(), LINE, checkpoint=tmp_path / "run", **options)
    resumed = le.first_passage(Follower(), LINE, checkpoint=tmp_path / "run", **options)
    assert resumed.sizes["realization"] == 20 and resumed.time.max() > 20
    xr.testing.assert_identical(resumed, le.first_passage(Follower(), LINE, threads=1, **options))


@pytest.mark.parametrize(
    ("until", "message"),
    [
        (None, "not a condition"),
        (lambda now: now.production[0], "not one truth value"),
        (lambda now: now.production > 1, "not one truth value"),
        (lambda now: now.production[0] > 1 and now.demand[0] > 1, "cannot be traced"),
    ],
)
def test_a_condition_must_be_one_truth_value(until, message):
    with pytest.raises(le.InputError, match=message):
        le.first_passage(le.SEPI(), le.OrnsteinUhlenbeck(), until)
