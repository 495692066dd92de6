"""Two-component signalling, cross-activation and molecular noise."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import learnenv_jax as le

from ..helpers import DT, ENV, FIVE, KEY, LINE, normals

pytestmark = pytest.mark.short_runs

SIGNAL = le.OrnsteinUhlenbeck.from_stiffness(1.0)
GAMMAS = {"gamma": [0.0025, 0.01, 0.04]}
PAIR = le.LearningCircuit(le.axis_pairs(1), kappa=0.03)
ENGINES = ["kernel", pytest.param("scan", marks=pytest.mark.full)]
CROSSED = PAIR.replace(activators=[[0, 1], [1, 0]])


def demands(gamma, stiffness, steps):
    demand = 1.0
    for kick in normals(steps, 1)[:, 0]:
        yield demand
        demand += stiffness * (1 - demand) * DT + np.sqrt(2 * gamma * DT) * kick


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.full
def test_two_component_follows_its_equations(engine):
    y, x = 1.0, 0.5
    for signal in demands(0.1, 1, 3000):
        y, x = y + DT / 0.3 * x * (signal - y), x + DT / 5 * (0.5 + 600 * max(0, y - 1.001) - x)
    circuit = le.TwoComponent(tau=0.3, tau_kinase=5, threshold=1.001)
    run = le.simulate(circuit, SIGNAL.replace(gamma=0.1), KEY, 3000, engine=engine)
    assert x > 1
    np.testing.assert_allclose(run.state.circuit[:2], [y, x], rtol=1e-4)


def test_two_component_theory_is_the_closed_form():
    def balance(kinase, gamma):
        spread = np.sqrt(gamma * kinase / (kinase + 1))
        return 0.5 + 600 * stats.norm(-0.1, spread).expect(lb=0, ub=2) - kinase

    guess = le.theory.mean_field(le.TwoComponent(), SIGNAL, GAMMAS | {"gain": [600, 0]})
    wanted = [optimize.brentq(balance, 0.5, 50, (gamma,)) for gamma in GAMMAS["gamma"]]
    np.testing.assert_allclose(guess.activity[:, 0, 0], wanted, rtol=0.005)
    np.testing.assert_allclose(-guess.performance[:, 1], np.sqrt(guess.gamma / 1.5), rtol=0.002)


@pytest.mark.parametrize("start", ["settled", pytest.param(None, marks=pytest.mark.full)])
def test_two_component_learns_the_variance_and_answers_to_the_mean(start):
    over = {"gamma": [*GAMMAS["gamma"] * 2, 0.0025], "gain": [600] * 3 + [0] * 3 + [600], "mean": [1] * 6 + [1.1]}
    data = le.sweep(le.TwoComponent(), SIGNAL, over, zipped=True, steps=3.4e7, burn_in=4e6, start=start)
    np.testing.assert_allclose(-data.performance[:6, 0], [0.0408, 0.0458, 0.0411, 0.0408, 0.0816, 0.163], rtol=0.02)
    np.testing.assert_allclose(data.activity[:, 0, 0], [0.501, 3.95, 23.4, 0.5, 0.5, 0.5, 12.0], rtol=0.05)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.full
def test_cross_activation_follows_its_equation(engine):
    weights, a = np.array([[0.2, 1], [0.5, 0]]), np.array([1.5, 0.5])
    for demand in demands(0.05, 7.5, 3000):
        drive = np.array([1, -1]) * (1 - (a[0] - a[1]) / demand)
        a = a + DT / 0.1 * (weights @ a * np.maximum(drive, 0) - 0.03 * a)
    run = le.simulate(PAIR.replace(activators=weights, tau=0.1), LINE, KEY, 3000, engine=engine)
    np.testing.assert_allclose(run.state.circuit, a, rtol=1e-3)


@pytest.mark.full
def test_cross_activation_works_above_the_threshold_and_collapses_below():
    over = {"activators": [np.eye(2), CROSSED.activators], "gamma": [0.048, 0.082]}
    data = le.sweep(CROSSED, LINE, over, steps=2e7, burn_in=1e7).isel(realization=0)
    np.testing.assert_allclose(-data.performance[:, 1], [0.0746, 0.0749], rtol=0.005)
    assert data.activity[1, 0].max() < 1e-3 and data.activity[0, 0].max() > 1


@pytest.mark.full
def test_the_identity_is_self_activation_and_a_knock_out_stays_out():
    plain, identity = (le.sweep(one, ENV, steps=2e4) for one in (FIVE, FIVE.replace(activators=np.eye(5))))
    np.testing.assert_allclose(identity.activity, plain.activity, rtol=1e-4, equal_nan=False)
    cut = FIVE.replace(activators=np.ones((5, 5)) / 5, copies=10).knock_out(1)
    with pytest.warns(le.StatusWarning, match="low_counts"):
        data = le.sweep(cut, ENV, steps=2e4)
    assert (data.activity.values[0] > 0).tolist() == [True, False, True, True, True]


class BirthDeath(le.Circuit):
    """A count of molecules, each of which lives for one unit of time. Its Gaussians are turned into events."""

    births: float = le.parameter(3.0)

    def noise_count(self):
        return 4

    def init(self, mean):
        return jnp.zeros(1)

    def production(self, state):
        return state

    def step(self, state, demand, dt, noise):
        born, dies = jnp.exp(-jnp.sum(noise.reshape(2, 2) ** 2, axis=1) / 2)  # Both are uniform.
        return state + (born < self.births * dt) - (dies < state * dt)


class Langevin(BirthDeath):
    def noise_count(self):
        return 1

    def step(self, state, demand, dt, noise):
        return state + (self.births - state) * dt + jnp.sqrt((self.births + state) * dt) * noise


@pytest.mark.full
def test_a_birth_death_process_is_poisson():
    observe = {"share": lambda now: now.activity == jnp.arange(9)}
    data = le.sweep(BirthDeath(), LINE, steps=4e6, burn_in=1e3, dt=0.01, observe=observe)
    np.testing.assert_allclose(data.share[0], stats.poisson(3).pmf(np.arange(9)), atol=0.008)


@pytest.mark.full
def test_its_langevin_form_has_poissons_mean_and_variance_and_ignores_the_demand():
    observe = {"square": lambda now: now.activity[0] ** 2, "joint": lambda now: (now.activity * (now.demand - 1))[0]}
    data = le.sweep(Langevin(), LINE, {"births": [50, 200]}, steps=1e7, burn_in=1e4, observe=observe, engine="kernel")
    mean = data.activity[:, 0, 0]
    np.testing.assert_allclose(mean, data.births, rtol=0.005)
    np.testing.assert_allclose(data.square[:, 0] - mean**2, data.births, rtol=0.04)
    assert (abs(data.joint) < 4 * data.joint_se).all()


@pytest.mark.full
def test_one_noisy_step_has_the_langevin_variance():
    circuit = PAIR.replace(copies=50, set_point=1.2)
    ends = jax.vmap(lambda key: le.simulate(circuit, LINE, key, 1).state.circuit)(jax.random.split(KEY, 4000))
    turnover = DT / 3 * np.array([1.5 * (0.2 + 0.03), 0.5 * 0.03])
    np.testing.assert_allclose(np.cov(ends.T) / np.sqrt(np.outer(turnover, turnover)) * 50, np.eye(2), atol=0.07)


@pytest.mark.full
def test_noise_leaves_the_demand_alone_and_is_the_same_on_both_engines():
    options = {"steps": 5000, "record_every": 50}
    plain = le.sweep(FIVE, ENV, **options)
    kernel, scan = (le.sweep(FIVE.replace(copies=30), ENV, engine=one, **options) for one in ("kernel", "scan"))
    np.testing.assert_allclose(kernel.series_demand, plain.series_demand, rtol=1e-6)
    np.testing.assert_allclose(kernel.series_activity, scan.series_activity, rtol=1e-3, equal_nan=False)
    assert abs(kernel.activity - plain.activity).max() > 0.01


@pytest.mark.full
def test_few_copies_never_go_negative_and_many_are_the_plain_circuit():
    circuit, options = FIVE.replace(floor=0), {"steps": 2e4, "record_every": 1}
    data = le.sweep(circuit.replace(copies=1), ENV, {"copies": [0.01, 1e14]}, **options)
    assert data.series_activity[0].min() == 0
    np.testing.assert_allclose(data.cip[1], le.sweep(circuit, ENV, **options).cip, rtol=1e-3, equal_nan=False)


@pytest.mark.full
def test_molecular_noise_meets_the_reference_values():
    data = le.sweep(FIVE.replace(copies=1), ENV, {"copies": [1000, 30]}, steps=2e7, burn_in=5e6, start="settled")
    np.testing.assert_allclose(-data.performance[:, 0], [0.0447, 0.0524], rtol=0.02)
    np.testing.assert_allclose(data.activity.sum("regulator")[:, 0], [159, 604], rtol=0.1)


@pytest.mark.parametrize(
    ("circuit", "environment", "name"),
    [
        pytest.param(le.TwoComponent(tau_kinase=5, threshold=1.0), SIGNAL, "gain", marks=pytest.mark.full),
        pytest.param(CROSSED.replace(tau=0.3), LINE, "kappa", marks=pytest.mark.full),
        (PAIR.replace(copies=300, tau=0.3), LINE, "copies"),
    ],
)
@pytest.mark.full
def test_gradients_against_differences(circuit, environment, name):
    def performance(value):
        return le.simulate(circuit.replace(**{name: value}), environment, KEY, 1e4, dtype="float64").performance

    with jax.enable_x64(True):
        value = getattr(circuit, name)
        difference = (performance(value * (1 + 1e-6)) - performance(value * (1 - 1e-6))) / (2e-6 * value)
        assert abs(difference) > 1e-9  # Otherwise a gradient of zero would pass.
        assert jax.grad(performance)(value) == pytest.approx(float(difference), rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"copies": 0}, "copies=0 is out of range"),
        ({"activators": np.eye(3)}, "each of the 2 regulators"),
        ({"activators": -np.eye(2)}, "activators=-1 is out of range"),
        ({"activators": np.eye(2), "self_activation": False}, "leave out one"),
    ],
)
def test_bad_settings_are_refused(changes, words):
    with pytest.raises(le.InputError, match=words):
        PAIR.replace(**changes)
