"""The solvers for rate equations, against closed forms, SciPy and the reference values."""

import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import learnenv_jax as le
from learnenv_jax.solvers.linear_system import MAX_WRITTEN_OUT, factorize

from ..cases import CASES
from ..helpers import DT, ENV, FIVE, KEY
from ..rate_models import (
    LINE,
    STEADY,
    Antithetic,
    Binding,
    Follower,
    Logistic,
    Robertson,
    followers_error,
    robertson,
)

pytestmark = pytest.mark.short_runs
FAST = le.LearningCircuit(le.ring(5), kappa=0.02, tau=4 / 35), le.OrnsteinUhlenbeck(gamma=0.35, alpha=85)


def last_state(circuit, environment, time, steps, solver):
    options = {"dt": time / steps, "solver": solver, "dtype": "float64", "engine": "scan"}
    return np.asarray(le.simulate(circuit, environment, KEY, steps, **options).state.circuit)


def order_of(errors):
    return np.log2(abs(errors[0] / errors[1]))


@pytest.mark.parametrize(
    ("solver", "order"), [("euler", 1), pytest.param("heun", 2, marks=pytest.mark.full), ("stiff", 2)]
)
def test_the_order_on_the_logistic_equation(solver, order):
    exact = 1 / (1 + 9 * np.exp(-5 * 0.8))
    errors = [last_state(Logistic(), STEADY, 0.8, steps, solver).item() - exact for steps in (200, 400)]
    assert order_of(errors) == pytest.approx(order, abs=0.05)


@pytest.mark.full
@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("heun", 2), ("stiff", 2)])
def test_the_order_under_a_demand_that_moves(solver, order):
    day, speed, angular = le.Cycle(period=1, amplitude=0.5, gamma=0, stiffness=1.0), 5, 2 * np.pi
    forced = speed * np.sin(angular * 1.3) - angular * np.cos(angular * 1.3) + angular * np.exp(-speed * 1.3)
    exact = 1 + 0.5 * speed * forced / (speed**2 + angular**2)
    errors = [last_state(Follower(speed), day, 1.3, steps, solver).item() - exact for steps in (400, 800)]
    assert order_of(errors) == pytest.approx(order, abs=0.05)


@pytest.mark.full
def test_the_stiff_solver_damps_any_decay_at_once():
    class Away(Follower):
        def init(self, mean):
            return 2 * mean

    left = [last_state(Away(speed), STEADY, 1, 1, "stiff").item() - 1 for speed in (1e4, 1e8)]
    assert np.abs(left).tolist() == pytest.approx([4.83e-4, 4.83e-8], rel=0.01)  # 2(1 + √2) over rate·dt.


@pytest.mark.parametrize("solver", ["heun", pytest.param("stiff", marks=pytest.mark.full)])
def test_a_follower_has_its_averages_of_continuous_time(solver):
    """Under Euler's step, CIP would be 5% too high."""
    stiff_demand, speed = le.OrnsteinUhlenbeck(stiffness=100.0, gamma=0.5), 20
    table = le.means(le.sweep(Follower(speed), stiff_demand, solver=solver, steps=2e6, burn_in=1e4, realizations=16))
    error = followers_error(speed, 100, 0.5)
    assert table.performance**2 == pytest.approx(error, rel=0.005) and table.cip == pytest.approx(
        speed**2 * error, rel=0.005
    )


@pytest.mark.full
@pytest.mark.parametrize(
    ("models", "options", "error", "cip"),
    [
        ((FIVE, ENV), {"start": "settled", "realizations": 32}, 0.0440, 0.675),
        (FAST, {"steps": 1e7, "burn_in": 1e6, "realizations": 32}, 0.0604, 36.8),
    ],
    ids=["defaults", "Fig. 5A"],
)
def test_five_regulators_meet_the_values_of_continuous_time(models, options, error, cip):
    table = le.means(le.sweep(*models, solver="heun", **options))
    assert table.status == "ok" and [-table.performance, table.cip] == pytest.approx([error, cip], rel=0.005)


@pytest.mark.full
def test_the_stiff_solver_has_no_bias_from_a_rough_demand():
    table = le.means(le.sweep(*FAST, solver="stiff", steps=3e6, burn_in=1e6, realizations=16))
    assert [-table.performance, table.cip] == pytest.approx([0.0604, 36.8], rel=0.02)


class Reduced(Antithetic):
    def init(self, mean):
        return {"z": mean, "p": mean}

    def rates(self, state, demand):
        return {"z": self.mu - self.mu * state["p"] / demand, "p": 100 * (state["z"] - state["p"])}


@pytest.mark.full
def test_the_antithetic_circuit_agrees_with_its_reduced_form():
    data = le.sweep(Antithetic(), ENV, {"eta": [1e5, 1e6, 1e7, 1e8]}, steps=1e6, engine="kernel")
    reduced = le.sweep(Reduced(), ENV, steps=1e6)
    assert (data.solver, reduced.solver) == ("stiff", "heun") and (data.status == "ok").all()
    for name in ("performance", "cip"):
        np.testing.assert_allclose(data[name], reduced[name].item(), rtol=0.002)


@pytest.mark.full
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_robertsons_problem_at_a_fixed_step(dtype):
    run = le.simulate(Robertson(), STEADY, KEY, 35_000, dtype=dtype)
    exact = solve_ivp(robertson, (0, 35_000 * DT), [1, 0, 0], "Radau", rtol=1e-10, atol=1e-14).y[:, -1]
    assert run.solver == "stiff"
    np.testing.assert_allclose(run.state.circuit, exact, rtol=1e-4)


@pytest.mark.full
def test_a_conserved_total_lasts_through_a_long_stiff_run():
    with pytest.warns(le.StatusWarning, match="1 under_resolved"):
        data = le.sweep(Binding(), LINE, {"speed": [1e1, 1e3, 1e5, 1e7, 1e8, 1e9]}, steps=5e6)
    assert (data.status[:-1] == "ok").all()  # At the last, float32 loses a pivot.
    np.testing.assert_allclose(data.final_state[:-1].isel(state=[0, 1]).sum("state"), 2, rtol=1e-4)


class Conversion(Follower):
    non_negative = True

    def init(self, mean):
        return jnp.array([1.0, 0.0])

    def production(self, state):
        return state[1:]

    def rates(self, state, demand):
        return self.speed * state[0] * jnp.array([-1, 1])


class Drained(Follower):
    non_negative = ("store",)

    def init(self, mean):
        return {"store": 0.1 * mean, "debt": 0 * mean}

    def production(self, state):
        return state["store"]

    def rates(self, state, demand):
        return {"store": -demand, "debt": -demand}


@pytest.mark.full
@pytest.mark.parametrize("solver", ["euler", "heun", "stiff"])
def test_only_the_declared_variables_stop_at_zero(solver):
    run = le.simulate(Drained(), STEADY, KEY, 875, 0, solver=solver, record_every=1)
    assert run.series.production.min() == 0 == run.state.circuit["store"]
    assert run.state.circuit["debt"] == pytest.approx(-1, rel=0.002)


@pytest.mark.full
def test_a_stiff_step_that_would_pass_zero_keeps_the_total():
    state = last_state(Conversion(10.0), STEADY, 1, 1, "stiff")
    assert state.min() >= 0 and state.sum() == pytest.approx(1, abs=1e-12)


class Chain(Follower):
    """Stages that are alternately slow and very fast."""

    stages: int = 20

    def init(self, mean):
        return mean * jnp.ones(self.stages)

    def production(self, state):
        return state[-1:]

    def rates(self, state, demand):
        return self.speeds() * (jnp.concatenate([demand, state[:-1]]) - state)

    def speeds(self):
        return self.speed * np.where(np.arange(self.stages) % 2, 10, 1e5)


@pytest.mark.full
def test_twenty_stiff_variables_run_on_the_kernel():
    table = le.means(le.sweep(Chain(), LINE, steps=1e6, burn_in=1e4, realizations=16, engine="kernel"))
    frequency = np.linspace(0, 300, 30_001)
    gain = np.prod(1 / (1 + (frequency[:, None] / Chain().speeds()) ** 2), axis=1)
    cip = np.trapezoid(frequency**2 * gain * 2 * 0.05 / (100 + frequency**2), frequency) / np.pi
    assert table.status == "ok" and table.cip == pytest.approx(cip, rel=0.02)


@given(st.sampled_from([1, 3, MAX_WRITTEN_OUT + 1]), st.integers(0, 1000))
def test_linear_systems_are_solved_and_a_negative_determinant_is_noticed(size, seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(size, size)) + 3 * size * np.diag(random.choice([-1, 1], size))
    right_side = random.normal(size=size)
    solve, is_sound = factorize(jnp.asarray(matrix))
    np.testing.assert_allclose(
        solve(jnp.asarray(right_side)), np.linalg.solve(matrix, right_side), rtol=1e-3, atol=1e-6
    )
    assert is_sound == (np.linalg.slogdet(matrix).sign > 0)


@pytest.mark.parametrize(
    "name",
    [
        "learning",
        "Hill, switching",
        "softplus, long range",
        "SEPI, recorded",
        "allosteric",
        "bifunctional",
        "two-component",
    ],
)
def test_a_built_in_circuits_step_is_eulers_of_its_rates(name):
    circuit, environment = CASES[name]
    mean, random = environment.mean_demand(), np.random.default_rng(0)
    state = circuit.init(mean)
    values, unflatten = jax.flatten_util.ravel_pytree(state)
    state, demand = (
        unflatten(values * random.uniform(0.8, 1.2, len(values))),
        mean * random.uniform(0.8, 1.2, len(mean)),
    )
    before, after = (jax.flatten_util.ravel_pytree(it)[0] for it in (state, circuit.step(state, demand, 0.005).state))
    rates = jax.flatten_util.ravel_pytree(circuit.rates(state, demand))[0]
    assert np.abs(rates).max() > 1e-3
    np.testing.assert_allclose(after - before, 0.005 * rates, rtol=1e-3, atol=3e-7)
    if isinstance(circuit, le.LearningCircuit | le.SEPI):
        np.testing.assert_allclose(le.Circuit.rates(circuit, state, demand), rates, rtol=1e-4, atol=1e-7)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::learnenv_jax.StatusWarning")
@pytest.mark.parametrize("name", ["learning", "allosteric", "bifunctional", "two-component", "optimal, heavy tails"])
def test_a_built_in_circuit_under_heun_is_the_limit_of_its_own_step(name):
    circuit, environment = CASES[name]
    if name.startswith("optimal"):
        data = le.means(le.sweep(circuit, ENV, solver="heun", steps=2e6, burn_in=1e4, realizations=8))
        assert data.performance == pytest.approx(le.ceiling(ENV, data.cip.item(), solver="heun"), rel=0.01)
        return
    smooth = le.Cycle(period=0.5, gamma=0, stiffness=np.eye(len(environment.mean_demand())))
    by_heun = le.sweep(circuit, smooth, solver="heun", steps=1750, burn_in=0, dtype="float64")
    by_step = le.sweep(circuit, smooth, dt=DT / 200, steps=350_000, burn_in=0, dtype="float64")
    np.testing.assert_allclose(by_heun.final_state, by_step.final_state, rtol=5e-4)
    np.testing.assert_allclose(by_heun.cip, by_step.cip, rtol=3e-3)


class Geometric(Follower):
    """Read in Itô's sense its mean stays at 1. Stratonovich's would grow by a factor e^(t/2)."""

    def rates(self, state, demand):
        return 0

    def diffusion(self, state, demand):
        return state


@pytest.mark.full
@pytest.mark.parametrize("solver", ["euler", "heun", "stiff"])
def test_noise_is_read_in_itos_sense(solver):
    ends = le.time_course(Geometric(), times=[0.5], realizations=20_000, solver=solver).production
    assert ends.mean() == pytest.approx(1, abs=0.02) and np.log(ends).var() == pytest.approx(0.5, rel=0.04)


class Wandering(le.Environment):
    """Two demands with one source of noise, and a third with its own."""

    def init(self):
        return {"pair": jnp.ones(2), "own": 1.0}

    def demand(self, state):
        return jnp.append(state["pair"], state["own"])

    def rates(self, state):
        return {name: 10 * (1 - value) for name, value in state.items()}

    def diffusion(self, state):
        return {"pair": jnp.array([[0.2], [-0.4]]), "own": 0.3}


@pytest.mark.parametrize("solver", ["step", pytest.param("stiff", marks=pytest.mark.full)])
def test_an_environment_with_rates_has_its_covariance(solver):
    observe = {"covariance": lambda now: jnp.outer(now.demand - 1, now.demand - 1)}
    data = le.sweep(
        le.SEPI(tau=0.1), Wandering(), solver=solver, steps=1e6, burn_in=1e4, realizations=8, observe=observe
    )
    noise = np.array([[0.2, 0], [-0.4, 0], [0, 0.3]])
    np.testing.assert_allclose(data.covariance.mean("realization"), noise @ noise.T / 20, rtol=0.03, atol=1e-4)
    assert "note" not in data.cip.attrs


@pytest.mark.full
def test_noise_on_the_production_is_noted_beside_its_cip():
    data = le.sweep(le.SEPI(tau=0.1, copies=100), LINE, steps=1e6)
    assert data.solver == "langevin" and "1/dt" in data.cip.note
    assert data.cip == pytest.approx(2 / (0.1 * 100 * DT), rel=0.03)
