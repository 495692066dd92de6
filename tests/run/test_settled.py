"""`start="settled"`: its results owe nothing to the theory that it begins from."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import DT, ENV, FIVE, KEY, LINE

pytestmark = pytest.mark.short_runs

FAST = FIVE.replace(kappa=0.02, tau=1 / 8.75)


class Slow(le.Circuit):
    """It takes far longer than these runs to reach `gain` times the mean demand."""

    gain: float = le.parameter(2.0)

    def init(self, mean):
        return {"level": jnp.zeros_like(mean)}

    def production(self, state):
        return state["level"]

    def step(self, state, demand, dt):
        return {"level": state["level"] + dt / 1e3 * (self.gain * demand - state["level"])}


class Offering(Slow):
    def settled_state(self, environment, dt):
        return {"level": self.gain * np.asarray(environment.mean_demand())}


class Overshooting(le.LearningCircuit):
    """It begins with activities 10% above the theory's, and so with a CIP about 20% too high."""

    def settled_state(self, environment, dt):
        plain = le.LearningCircuit(self.sigma, self.kappa, self.tau)
        return 1.1 * le.theory.mean_field(plain, environment, dt=dt).activity.values


def assert_agree(settled, long, errors=3.5):
    for name in ("performance", "cip"):
        gap = (settled[name] - long[name]).mean("realization")
        variance = (settled[f"{name}_se"] ** 2 + long[f"{name}_se"] ** 2).mean("realization")
        np.testing.assert_array_less(abs(gap), errors * np.sqrt(variance / long.sizes["realization"]))


def test_it_begins_at_the_theorys_state_in_sweep_and_simulate():
    over = {"gamma": [0.005, 0.05], "alpha": [45, -20]}
    data = le.sweep({"five": FIVE, "SEPI": le.SEPI()}, ENV, over, start="settled", steps=2, burn_in=0)
    guess = le.theory.mean_field(FIVE, ENV, over)
    np.testing.assert_allclose(data.activity[0, :, :, 0], guess.activity, rtol=1e-3, atol=1e-6)
    np.testing.assert_allclose(data.activity[1, ..., :2], 1, rtol=1e-3)
    run = le.simulate(FIVE, ENV, KEY, 2, 0, start="settled")
    np.testing.assert_allclose(run.activity, data.activity[0, 1, 0, 0], rtol=1e-5)


def test_the_default_burn_in_follows_the_slowest_point_and_the_average_keeps_its_length():
    data = le.sweep(FAST, ENV, {"tau": [0.1, 2]}, start="settled")
    assert data.burn_in == pytest.approx(12 * 2 / 0.02 / DT) and data.steps - data.burn_in == 1e7


@pytest.mark.full
def test_the_default_burn_in_washes_out_an_error_of_a_fifth():
    environment, wrong = ENV.replace(gamma=0.03), Overshooting(FIVE.sigma)
    early, late = (
        [le.simulate(one, environment, KEY, *lengths, start="settled").cip for one in (wrong, FIVE)]
        for lengths in [(1e5, 0), ()]
    )
    assert early[0] / early[1] > 1.1
    assert late[0] / late[1] == pytest.approx(1, abs=0.003)


@pytest.mark.full
def test_a_circuit_offers_its_own_state_at_each_point():
    over = {"gain": [1, 3], "mean": [1, 2]}
    data = le.sweep(Offering(), LINE, over, start="settled", steps=1000)
    np.testing.assert_allclose(data.activity.squeeze(), np.outer(*over.values()), rtol=1e-3)
    assert le.simulate(Offering(), LINE, KEY, 1000, start="settled").activity == pytest.approx(2, rel=1e-3)
    assert le.simulate(Offering(), LINE, KEY, 1000).activity < 0.01


def offering(state):
    return type("Odd", (Slow,), {"settled_state": lambda *_: state})()


class Altered(le.LearningCircuit):
    def step(self, state, demand, dt):
        return super().step(state, 2 * demand, dt)


@pytest.mark.parametrize(
    ("circuit", "environment", "words"),
    [
        (Slow(), LINE, "no settled state is known for Slow.*settled_state"),
        (le.AllostericPair(), LINE, "AllostericPair"),
        (FIVE, le.Switching(), "Switching.*usual start"),
        (FIVE, le.Recorded(np.ones((101, 2)), DT), "not Recorded"),
        (FIVE.replace(nonlinearity=le.Hill()), ENV, "nonlinearity"),
        (FIVE.replace(activators=np.eye(5)), ENV, "cross-activation"),
        (Altered(FIVE.sigma), ENV, "Altered, whose method step differs"),
        (offering(None), LINE, "returns None"),
        (offering(np.ones(1)), LINE, "but init gives"),
        (offering({"level": np.array([np.nan])}), LINE, "finite"),
    ],
)
def test_what_cannot_be_settled_says_why(circuit, environment, words):
    with pytest.raises(le.InputError, match=words):
        le.sweep(circuit, environment, start="settled", steps=100)
    with pytest.raises(le.InputError, match=words):
        le.simulate(circuit, environment, KEY, 100, start="settled")


@pytest.mark.full
def test_keys_may_be_traced():
    def run(key):
        return le.simulate(FIVE, ENV, key, 1000, start="settled").cip

    assert jax.jit(jax.vmap(run))(KEY[None])[0] == pytest.approx(float(run(KEY)), rel=1e-4)


def test_traced_parameters_and_misspelt_starts_are_refused():
    with pytest.raises(le.InputError, match="concrete parameters"):
        jax.grad(lambda kappa: le.simulate(FIVE.replace(kappa=kappa), ENV, KEY, 100, start="settled").cip)(0.015)
    with pytest.raises(le.InputError, match="use 'settled'"):
        le.sweep(FIVE, ENV, start="setled")


@pytest.mark.full
@pytest.mark.parametrize("count", [5, 10])
def test_settled_runs_agree_with_long_ones_across_the_threshold(count):
    circuit = le.LearningCircuit(le.ring(count))
    over = {"gamma": le.learning_threshold(circuit, ENV, method="mean_field") * np.array([0.3, 0.9, 1.1, 1.3, 2, 6])}
    settled = le.sweep(circuit, ENV, over, start="settled", realizations=4)
    assert_agree(settled, le.sweep(circuit, ENV, over, steps=1.5e8, burn_in=1e8, realizations=4, seed=1))


@pytest.mark.full
@pytest.mark.parametrize("self_activation", [True, False])
@pytest.mark.parametrize("count", [2, 3, 5])
def test_settled_runs_agree_with_long_ones_where_the_theory_is_worst(count, self_activation):
    circuit = FAST.replace(sigma=le.ring(count), self_activation=self_activation)
    environment, over = le.OrnsteinUhlenbeck(alpha=85), {"d": [-10, -0.3, -0.1, -0.05, -0.02, 0]}
    settled = le.sweep(circuit, environment, over, start="settled", realizations=2)
    assert_agree(settled, le.sweep(circuit, environment, over, steps=3e7, burn_in=1e7, realizations=2, seed=1))
    # On the same noise only the start differs.
    usual = le.sweep(circuit, environment, over, steps=settled.steps, burn_in=settled.burn_in, realizations=2)
    np.testing.assert_allclose(settled.cip, usual.cip, rtol=0.002)


@pytest.mark.parametrize(
    ("count", "alpha", "wanted"),
    [
        (5, 45, 0.23),
        pytest.param(5, -45, -0.24, marks=pytest.mark.full),
        pytest.param(10, 45, 0.73, marks=pytest.mark.full),
        pytest.param(4, 45, 0, marks=pytest.mark.full),
    ],
)
def test_a_trained_circuit_answers_a_probe_with_what_it_learned(count, alpha, wanted):
    circuit = le.LearningCircuit(le.ring(count))
    trained = le.sweep(circuit, ENV.replace(alpha=alpha), start="settled", steps=1e6, realizations=32)
    stepped, flat = (
        le.sweep(circuit, le.Recorded([demand, demand], 5 * DT), start=trained, record_every=5).series_production
        for demand in ([1.1, 1], [1, 1])
    )
    first, second = (stepped - flat).squeeze().transpose("metabolite", ...).values
    # The reference is one trained state, and the answer depends on where P stood when training ended.
    low, high = np.quantile(second / first, [0.1, 0.9])
    assert low - 0.005 < wanted < high + 0.005  # It has two digits.
    assert second.mean() / first.mean() == pytest.approx(wanted, abs=0.12)
