"""Every solver with epochs, records, observables, tolerance, checkpoints, transforms, fits and rounding."""

import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.stopping.fixed_length import FixedLength

from ..helpers import DT, ENV, KEY, normals
from ..rate_models import LINE, SOLVERS, Antithetic, BirthDeath, Follower, followers_error

pytestmark = [pytest.mark.short_runs, pytest.mark.full]


class Saturating(Follower):
    """With a kink whose two sides meet, and a floor."""

    non_negative = True

    def rates(self, state, demand):
        lack = demand - state
        return self.speed * jnp.where(lack > 0, 2 * lack, lack) / (1 + state)


def by_hand(solver, speeds, demands):
    """P at each step, and each step's share of CIP. The stiff method is written as Shampine and Reichelt do."""
    level, levels, squares, gamma = demands[0] * 0 + np.mean(demands), [], [], 1 - 0.5**0.5
    for speed, demand, next_demand in zip(speeds, demands, demands[1:], strict=False):

        def change(level, demand, speed=speed):
            return DT * speed * (demand - level) * (2 if demand > level else 1) / (1 + level)

        first = rate = change(level, demand)
        step = first if solver == "euler" else (first + change(level + first, next_demand)) / 2
        if solver == "stiff":
            slope = -DT * speed * (2 if demand > level else 1) * (1 + demand) / (1 + level) ** 2
            matrix = 1 - gamma * slope
            one = (first + gamma * (change(level, next_demand) - first)) / matrix
            midway = (change(level + one / 2, demand) + change(level + one / 2, next_demand)) / 2
            step, rate = one + (midway - one) / matrix, first * (2 / matrix - 1 / matrix**2)
        levels.append(level)
        squares.append(rate**2 / DT**2)
        level = level + step
    return np.array(levels), np.array(squares)


@pytest.mark.parametrize("engine", ["kernel", "scan"])
@pytest.mark.parametrize("solver", SOLVERS)
def test_epochs_of_a_record_with_an_observable_follow_a_plain_loop(solver, engine):
    demands = 1 + 0.1 * np.sin(np.arange(401) / 20) + 0.002 * normals(401, 1)[:, 0]
    options = {"epochs": {"speed": [5, 30]}, "observe": {"level": lambda now: now.state[0]}, "dtype": "float64"}
    data = le.sweep(Saturating(), le.Recorded(demands, DT), solver=solver, engine=engine, **options).squeeze()
    levels, squares = by_hand(solver, np.repeat([5, 30], 200), demands)
    np.testing.assert_allclose(data.level, levels.reshape(2, -1).mean(axis=1), rtol=1e-9)
    np.testing.assert_allclose(data.cip, squares.reshape(2, -1).mean(axis=1), rtol=1e-8)


class Mixed(le.Circuit):
    """Enough parameters for reverse mode, with noise."""

    weights: np.ndarray = le.parameter(np.array([[4.0, 1, 0], [1, 3, 2]]), dims=("row", "column"))

    def init(self, mean):
        return mean

    def production(self, state):
        return state

    def rates(self, state, demand):
        return self.weights @ jnp.append(demand - state, 1 - state[0] * state[1])

    def diffusion(self, state, demand):
        return 0.001 * self.weights[0, 0] * state


@pytest.mark.parametrize("solver", SOLVERS)
def test_both_modes_of_derivative_agree_with_differences(solver):
    with jax.enable_x64(True):
        weights, direction = jnp.asarray(Mixed().weights), np.random.default_rng(0).normal(size=(2, 3))

        def cip(weights):
            return le.simulate(Mixed(weights), ENV, KEY, 3000, 0, solver=solver, dtype="float64", engine="kernel").cip

        difference = float(cip(weights + 1e-5 * direction) - cip(weights - 1e-5 * direction)) / 2e-5
        assert np.sum(jax.grad(cip)(weights) * direction) == pytest.approx(difference, rel=1e-6)
        assert jax.jvp(cip, (weights,), (direction,))[1] == pytest.approx(difference, rel=1e-6)


class Relay(Follower):
    def rates(self, state, demand):
        return self.speed * jnp.where(demand > state, 0.1, -0.1)


@pytest.mark.parametrize("solver", ["heun", "stiff"])
def test_a_kink_keeps_its_derivative_and_a_jump_has_none(solver):
    data = le.sweep(
        Saturating(), LINE, {"speed": [4.95, 5, 5.05]}, solver=solver, steps=1e5, derivatives="speed"
    ).squeeze()
    assert data.dcip_dspeed[1] == pytest.approx(float(data.cip[2] - data.cip[0]) / 0.1, rel=0.005)
    with pytest.warns(le.StatusWarning, match="no derivative"):
        data = le.sweep(Relay(), LINE, solver=solver, steps=1e5, derivatives="speed")
    assert data.dperformance_dspeed.isnull()


@pytest.mark.parametrize("solver", SOLVERS)
def test_float32_keeps_the_changes_of_a_slow_variable(solver):
    class Away(Follower):
        def init(self, mean):
            return 2 * mean

    run = le.simulate(Away(1e-5), LINE.replace(gamma=0), KEY, 1e6, solver=solver)
    assert 2 - run.state.circuit == pytest.approx(-np.expm1(-1e-5 * 1e6 * DT), rel=1e-4)


@pytest.mark.parametrize("solver", ["heun", "stiff"])
def test_a_tolerance_meets_the_closed_form(solver):
    data = le.sweep(Follower(), LINE, solver=solver, tolerance=0.01)
    assert data.status == "ok" and abs(data.cip - 25 * followers_error(5)) < 3 * data.cip_se


@pytest.mark.parametrize(
    ("circuit", "solver"), [(Antithetic(), "stiff"), (BirthDeath(), "langevin"), (BirthDeath(), "jumps")]
)
def test_a_checkpoint_resumes_exactly(circuit, solver, tmp_path, monkeypatch):
    options = {"solver": solver, "steps": 1e5, "realizations": 3}
    absorb = FixedLength.absorb
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(FixedLength, "absorb", lambda *it: (absorb(*it), signal.raise_signal(signal.SIGINT)))
        le.sweep(circuit, LINE, checkpoint=tmp_path / "run", **options)
    resumed = le.sweep(circuit, LINE, checkpoint=tmp_path / "run", **options)
    xr.testing.assert_identical(resumed, le.sweep(circuit, LINE, **options))


def test_match_and_fit_find_the_speed_of_a_closed_form():
    target = 400 * followers_error(20)
    found = le.match(Follower(), LINE, target, by="speed")
    assert found.solver == "stiff" and found.speed == pytest.approx(20, rel=0.02)
    fit = le.fit(
        lambda run: jnp.log(run.cip / target) ** 2, Follower(15), LINE, "speed", solver="heun", steps=1e6, iterations=30
    )
    assert fit.data.solver == "heun" and fit.circuit.speed == pytest.approx(20, rel=0.05)


def test_fit_kappa_works_in_continuous_time():
    found = le.fit_kappa(le.LearningCircuit(le.ring(5), tau=0.3), ENV, 0.675, solver="heun")
    assert found.converged and found.solver == "heun" and found.kappa == pytest.approx(0.015, rel=0.03)


def test_check_dt_finds_that_heun_is_at_its_limit():
    check = le.means(le.check_dt(Follower(20), LINE, factor=2, steps=1e6, burn_in=1e4, realizations=8))
    assert abs(check.cip_limit - 400 * followers_error(20)) < 3 * check.cip_limit_se
    assert check.cip_limit_truncation < 1e-3 * check.cip_limit
