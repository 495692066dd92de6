"""`time_course`, against closed forms and SciPy's Radau."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.special import gammainc

import learnenv_jax as le
from learnenv_jax.cli import main

from ..cases import Tracker
from ..rate_models import LINE, STEADY, BirthDeath, Follower, Logistic, Robertson, VanDerPol, robertson


def test_robertsons_problem_over_sixteen_decades():
    times = np.geomspace(1e-5, 1e11, 17)
    course = le.time_course(Robertson(), times=times)
    exact = solve_ivp(robertson, (0, 1e11), [1, 0, 0], "Radau", times, rtol=1e-10, atol=1e-24).y.T
    assert course.status == "ok" and course.solver == "stiff" and course.error < 1e-3
    np.testing.assert_allclose(course["value"][0], exact, rtol=1e-3, atol=1e-13)
    np.testing.assert_allclose(course["value"].sum("value_axis0"), 1, rtol=1e-9)


@pytest.mark.full
def test_a_stiff_van_der_pol_oscillator():
    times = np.linspace(0, 3000, 13)
    course = le.time_course(VanDerPol(), times=times, over={"mu": [1000.0]})
    exact = solve_ivp(
        lambda t, y: [y[1], 1000 * (1 - y[0] ** 2) * y[1] - y[0]],
        (0, 3000),
        [2, 0],
        "Radau",
        times,
        rtol=1e-9,
        atol=1e-12,
    )
    assert course["x"].dims == ("mu", "realization", "time") and (course.status == "ok").all()
    np.testing.assert_allclose(np.stack([course["x"].squeeze(), course["v"].squeeze()]), exact.y, rtol=1e-3)


@pytest.mark.full
@given(st.floats(-9, 9), st.lists(st.floats(0.01, 5), min_size=3, max_size=3))
def test_a_course_is_right_in_any_units_of_time_and_at_any_spacing(decades, gaps):
    times = np.cumsum(gaps)
    course = le.time_course(Logistic(10**decades), times=times / 10**decades)
    np.testing.assert_allclose(course.production.squeeze(), 1 / (1 + 9 * np.exp(-times)), rtol=1e-3)


class Delayed(Follower):
    stages: int = 8

    def init(self, mean):
        return jnp.zeros(self.stages)

    def production(self, state):
        return state[-1:]

    def rates(self, state, demand):
        return self.stages / 2 * (jnp.concatenate([demand, state[:-1]]) - state)


@pytest.mark.full
@pytest.mark.parametrize(("stages", "solver"), [(8, "euler"), (8, "heun"), (8, "stiff"), (50, None)])
def test_a_delay_of_stages_gives_the_gamma_distribution(stages, solver):
    times = np.linspace(0, 4, 9)
    course = le.time_course(Delayed(stages=stages), times=times, solver=solver)
    np.testing.assert_allclose(course.production.squeeze(), gammainc(stages, stages / 2 * times), rtol=1e-3, atol=1e-6)


@pytest.mark.full
@pytest.mark.parametrize("circuit", [Follower(), Tracker(), Follower(1e6)], ids=repr)
def test_a_cycle_is_followed_at_times_that_fit_no_step(circuit):
    times, speed, angular = np.array([0.1, 2**0.5, np.pi]), circuit.speed, 2 * np.pi
    forced = speed * np.sin(angular * times) - angular * np.cos(angular * times) + angular * np.exp(-speed * times)
    course = le.time_course(circuit, le.Cycle(period=1, amplitude=0.5, gamma=0, stiffness=1.0), times)
    assert course.status == "ok"
    np.testing.assert_allclose(
        course.production.squeeze(), 1 + 0.5 * speed * forced / (speed**2 + angular**2), rtol=1e-3
    )


@pytest.mark.full
def test_an_ensemble_in_a_random_demand_spreads_as_it_should():
    course = le.time_course(
        Follower(), LINE, [0, 0.05, 2], realizations=4000, observe={"late": lambda now: now.time > 1}
    )
    np.testing.assert_allclose(
        course.demand.var("realization").squeeze(), -0.005 * np.expm1(-20 * course.time), rtol=0.07
    )
    assert course.production[:, -1].var() == pytest.approx(0.005 / 3, rel=0.07)
    assert course.error.isnull().all() and course.late[0].values.tolist() == [0, 0, 1]


@pytest.mark.full
def test_one_model_runs_as_rates_with_langevins_noise_and_in_jumps():
    mean = -100 * np.expm1(-4 * 0.3)
    assert le.time_course(BirthDeath(400), times=[0.3])["X"] == pytest.approx(mean, rel=1e-3)
    for solver in ("langevin", "jumps"):
        counts = le.time_course(BirthDeath(400), times=[0.3], solver=solver, realizations=1e4)["X"]
        assert counts.mean() == pytest.approx(mean, rel=0.005) and counts.var() == pytest.approx(mean, rel=0.05)


class Lorenz(le.Circuit):
    def init(self, mean):
        return jnp.ones(3)

    def rates(self, state, demand):
        x, y, z = state
        return jnp.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])


class Runaway(Logistic):
    def rates(self, state, demand):
        return 10 * state**2


@pytest.mark.full
def test_a_course_that_cannot_be_found_says_so():
    with pytest.warns(le.StatusWarning, match="could not be found to 0.1%"):
        assert le.time_course(Lorenz(), times=np.arange(61)).status == "under_resolved"
    assert le.time_course(Lorenz(), times=np.arange(4)).status == "ok"
    with pytest.warns(le.StatusWarning, match="could not be found.*Leave dt out"):
        assert le.time_course(Logistic(), times=[0.5], dt=0.1).error > 1e-3
    with pytest.warns(le.StatusWarning, match="diverged"):
        course = le.time_course(Runaway(), times=[0.5, 2])
    np.testing.assert_allclose(course.production.squeeze(), [0.2, np.nan], rtol=1e-3)


@pytest.mark.full
def test_a_course_carries_on_from_another_saves_and_is_drawn(tmp_path):
    circuits, over = {"logistic": Logistic(), "births": BirthDeath()}, {"speed": [1, 2]}
    first = le.time_course(circuits, times=[0, 0.5, 1], over=over, checkpoint=tmp_path / "first")
    xr.testing.assert_identical(
        le.time_course(circuits, times=[0, 0.5, 1], over=over, checkpoint=tmp_path / "first"), first
    )
    second = le.time_course(circuits, times=[0, 0.5, 1], over=over, start=first)
    np.testing.assert_allclose(
        second.production.sel(circuit="logistic", time=1).squeeze(), 1 / (1 + 9 * np.exp([-2, -4])), rtol=1e-3
    )
    le.save(second, tmp_path / "course.nc")
    assert le.load(tmp_path / "course.nc").identical(second) and main(["plot", str(tmp_path / "course.nc")]) == 0
    assert {ax.get_ylabel() for ax in le.plot.overview(second).axes} == {"X", "value", "production"}


@pytest.mark.full
def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = "course --circuit sepi --tau 0.5 --set copies=50 --times 0:2:3 --solver jumps --realizations 2000"
    assert main([*words.split(), "--out", "a.nc", "--out", "a.csv", "--plot", "a.png", "--table", "means.csv"]) == 0
    assert "demand" not in le.load("a.nc") and len(pd.read_csv("a.csv")) == 6000 and len(pd.read_csv("means.csv")) == 3
    assert le.load("a.nc").production[:, -1].var() == pytest.approx(1 / 50, rel=0.1)
    assert main("course --circuit sepi --gamma 0.05 --times 0:1:3".split()) == 0
    assert le.load("course.nc").demand.std() > 1e-3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "times is missing"),
        ({"environment": [0, 1]}, "write times="),
        ({"times": [1, 1]}, "do not rise"),
        ({"times": [-1, 1]}, "times"),
        ({"times": [1], "steps": 10}, "steps does not apply to time_course"),
        ({"times": [1], "dtype": "float32"}, "leave dtype out"),
        ({"times": [3], "environment": le.Recorded([1.0, 2.0], 1)}, "past the record, which ends at 1"),
        ({"times": [1], "environment": STEADY, "solver": "jumps"}, "needs a method reactions"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(le.InputError, match=message):
        le.time_course(Follower(), **arguments)


class TwoScales(le.Circuit):
    """Amounts in a tiny compartment, one of which starts at 0, beside a number of the usual size."""

    def init(self, mean):
        return {"first": 1e-20, "second": 0.0, "speed": 3.0}

    def rates(self, state, demand):
        flux = state["speed"] * state["first"]
        return {"first": -flux, "second": flux - 3 * state["second"], "speed": 0}


class Filling(le.Circuit):
    """It rises in a straight line, and stops just short of a pole."""

    def init(self, mean):
        return {"level": 0.0}

    def rates(self, state, demand):
        room = 1 - state["level"]
        return {"level": room / (1e-4 + room)}


@pytest.mark.full
def test_a_variable_is_followed_at_its_own_scale_and_no_trip_leaps_over_a_pole():
    course = le.time_course(TwoScales(), times=np.arange(4)).squeeze()
    np.testing.assert_allclose(course["second"], 3e-20 * course.time * np.exp(-3 * course.time), rtol=1e-3)
    assert le.time_course(Filling(), times=[30])["level"].item() == pytest.approx(1)


class Ringing(Follower):
    """A fast spring with hardly any friction."""

    def init(self, mean):
        return jnp.array([2.0, 0.0])

    def production(self, state):
        return state[:1]

    def rates(self, state, demand):
        return jnp.stack([self.speed * state[1], self.speed * (demand[0] - state[0]) - 0.2 * state[1]])


@pytest.mark.full
def test_the_stiff_solver_does_not_damp_a_fast_oscillation_unnoticed():
    with pytest.warns(le.StatusWarning, match="under_resolved"):
        assert le.time_course(Ringing(1e5), STEADY, [0.5, 1], dt=1e-3).status == "under_resolved"
    course = le.time_course(Ringing(300), STEADY, [0.5, 1])
    exact = 1 + np.exp(-0.1 * course.time) * (np.cos(300 * course.time) + np.sin(300 * course.time) / 3000)
    np.testing.assert_allclose(course.production.squeeze(), exact, rtol=1e-3)
