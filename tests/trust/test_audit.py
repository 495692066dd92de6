"""What the audit flags, that its advice works, and that it leaves sound runs alone."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import learnenv_jax as le

from ..helpers import DT, ENV, KEY, LINE, stiffness
from ..own_models import Clock, Delayed, EulerAntithetic, Follower, InUnits, OneLevel, PulsedClock, Quadratic, Wrapped

pytestmark = pytest.mark.short_runs


def flagged(words, *arguments, **options):
    with pytest.warns(le.StatusWarning, match=words):
        return le.sweep(*arguments, **options).squeeze()


def follower_in_the_line(k=5.0, gamma=0.05):
    """Performance and CIP, exactly."""
    step = np.array([[1 - 7.5 * DT, 0], [k * DT, 1 - k * DT]])
    squared_error = np.array([1, -1]) @ solve_discrete_lyapunov(step, np.diag([2 * gamma * DT, 0])) @ [1, -1]
    return -np.sqrt(squared_error), k**2 * squared_error


def cip_of_following(demand, k):
    """Over the last of several periods, in a plain loop."""
    level, changes = 1.0, []
    for step in range(875 * 6):
        changes.append(k * (demand(step % 875 * DT) - level))
        level += DT * changes[-1]
    return np.mean(np.square(changes[-875:]))


CLOCKS = {
    "sine": (Clock, 400, lambda t: 1 + 0.2 * np.sin(2 * np.pi * t)),
    "pulses": (PulsedClock, 5, lambda t: 1 + (t < 0.01)),
}


@pytest.mark.parametrize("name", ["sine", pytest.param("pulses", marks=pytest.mark.full)])
def test_a_clock_that_outgrows_float32_is_rounded(name):
    clock, k, demand = CLOCKS[name]
    expected = cip_of_following(demand, k)
    data = flagged("rounded .float32 loses the changes of the environment's state", Follower(k), clock(), steps=2e7)
    assert data.status == "rounded"
    short = le.sweep(Follower(k), clock(), steps=1e6)
    assert short.status == "ok" and short.cip.item() == pytest.approx(expected, rel=0.03)


@pytest.mark.full
@pytest.mark.parametrize("name", CLOCKS)
def test_the_advice_on_a_clock_works(name):
    clock, k, demand = CLOCKS[name]
    wrapped = type("WithinOnePeriod", (Wrapped, clock), {})
    for data in le.sweep(Follower(k), wrapped()), le.sweep(Follower(k), clock(), dtype="float64"):
        assert data.status != "rounded" and data.cip.item() == pytest.approx(cip_of_following(demand, k), rel=0.04)


@pytest.mark.full
def test_any_unit_is_right_or_rounded():
    units = np.array([1e10, 1, 1e-13, 1e-16, 1e-18, 1e-21])
    data = flagged("3 rounded .*float64", Follower(), InUnits(), {"unit": units}, steps=1e7, burn_in=1e4)
    assert data.status.values.tolist() == 3 * ["ok"] + 3 * ["rounded"]
    np.testing.assert_allclose(data.cip[:3] / units[:3] ** 2, follower_in_the_line()[1], rtol=0.02)


@pytest.mark.full
def test_float64_takes_any_unit():
    data = le.sweep(Follower(), InUnits(unit=1e-21), steps=1e7, burn_in=1e4, dtype="float64")
    np.testing.assert_allclose([data.performance / 1e-21, data.cip / 1e-42], np.c_[follower_in_the_line(),], rtol=0.02)


@pytest.mark.parametrize("environment", [LINE, InUnits()])
def test_fluctuations_below_the_last_digits_are_rounded_but_none_at_all_are_not(environment):
    gammas = [0, 1e-20, 1e-12, 1e-10, 1e-8]
    data = flagged("3 rounded", Follower(), environment, {"gamma": gammas}, steps=1e7, burn_in=1e4)
    assert data.status.values.tolist() == ["ok", "rounded", "rounded", "rounded", "ok"]
    np.testing.assert_allclose(data.performance[[0, -1]], [0, follower_in_the_line(gamma=1e-8)[0]], rtol=0.02)


def test_so_are_those_of_the_papers_environment():
    data = flagged("2 rounded", le.SEPI(), ENV, {"gamma": [1e-12, 1e-10, 1e-8]}, steps=1e7)
    assert data.performance[-1].item() == pytest.approx(-3.36e-5, rel=0.02)


@pytest.mark.full
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_exact_transition_holds_at_any_anisotropy(dtype):
    over, environment = {"anisotropy": [29, 31, 3000, 1e4, 1e6], "alpha": [45, 90]}, ENV.replace(transition="exact")
    data = le.sweep(le.SEPI(), environment, over, steps=1e7, burn_in=1e5, dtype=dtype)
    # The soft axis holds all the variance, and SEPI follows at the rate 1/3.
    soft = 1 / (1 / 8.75 + 1 / 875)
    np.testing.assert_allclose(data.cip, 0.05 / (soft + 1 / 3) / 9, rtol=0.04)
    np.testing.assert_allclose(data.cip[0], data.cip[1], rtol=1e-3)


@pytest.mark.full
def test_a_matrix_whose_soft_eigenvalue_float32_loses_is_rounded():
    environment = le.OrnsteinUhlenbeck(0.05, stiffness=stiffness(3000), transition="exact")
    flagged("rounded|diverged", le.SEPI(), environment, steps=1e6)
    data = le.sweep(le.SEPI(), environment, steps=1e7, burn_in=1e5, dtype="float64")
    assert data.cip.item() == pytest.approx(6.25e-4, rel=0.03)


def test_a_step_that_is_too_long_is_under_resolved_and_a_shorter_one_is_right():
    over = {"k": [400, 1500, 1e4]}
    data = flagged(
        r"2 under_resolved \(the step is too long for the circuit's state", Quadratic(), LINE, over, steps=1e6
    )
    assert data.status[0] == "ok"
    shorter = le.sweep(Quadratic(), LINE, over, dt=DT / 32, steps=3e7, burn_in=1e6)
    # P follows sqrt(D), whose departure is half of D's, at the rate 5.
    variance = 0.05 / 7.5 * (1 - 5 / 12.5 + 5 / 12.5 / 4)
    np.testing.assert_allclose(shorter.performance, -np.sqrt(variance), rtol=0.03)


@pytest.mark.full
def test_the_audit_goes_with_epochs_a_tolerance_and_simulate():
    epochs = {"k": [400, 1500, 400]}
    for options in {"steps": 1e6}, {"tolerance": 0.05}:
        data = flagged("1 under_resolved", Quadratic(), LINE, epochs=epochs, **options)
        assert data.status.values.tolist() == ["ok", "under_resolved", "ok"]
    runs = jax.jit(jax.vmap(lambda k: le.simulate(Quadratic(k), LINE, KEY, 1e6)))(jnp.array([400.0, 1500.0]))
    assert runs.status.tolist() == [le.Status.OK, le.Status.UNDER_RESOLVED] and "lower dt" in runs.advice


@pytest.mark.full
def test_stiff_antithetic_feedback_is_under_resolved_and_a_match_names_dt():
    data = flagged("1 under_resolved", EulerAntithetic(), LINE, {"eta": [1000, 1700]}, steps=2e6)
    assert data.status.values.tolist() == ["ok", "under_resolved"] and data.cip[0] < 0.35
    with pytest.warns(le.FitWarning, match="lower dt|smaller dt"):
        le.match(EulerAntithetic(eta=1e4), LINE, 0.26, by="mu")


@pytest.mark.full
@pytest.mark.parametrize(("circuit", "reason"), [(Quadratic(1e4), "under_resolved"), (Delayed(), "even at dt = 0")])
def test_check_dt_takes_no_limit_that_is_not_one(circuit, reason):
    with pytest.warns(le.StatusWarning) as caught:
        check = le.check_dt(circuit, LINE, steps=2e5)
    assert any(reason in str(warning.message) and "limits are NaN" in str(warning.message) for warning in caught)
    table = le.means(check)
    assert not table.cip_has_limit and not table.performance_has_limit
    assert np.isnan([table.cip_limit, table.performance_limit, table.cip_limit_truncation]).all()


class Spoilt(le.Circuit):
    """`hidden` falls below 0, where its root is NaN."""

    def init(self, mean):
        return {"level": mean, "hidden": jnp.ones(())}

    def production(self, state):
        return state["level"]

    def activity(self, state):
        return state["level"]

    def step(self, state, demand, dt):
        level, hidden = state["level"], state["hidden"]
        return {"level": level + dt * (jnp.where(hidden > 1, demand, 0.2) - level), "hidden": self.fall(hidden, dt)}

    def fall(self, hidden, dt):
        return hidden - dt * (1 + jnp.sqrt(hidden))


def test_nan_in_a_variable_that_nothing_averages_is_a_divergence():
    data = flagged(r"diverged .*root.* of the circuit's state\['hidden'\]", Spoilt(), LINE, steps=1e5)
    assert np.isnan(data.performance) and 0 < data.diverged_at <= 1e5


@pytest.mark.full
def test_a_variable_may_begin_as_nan_on_purpose():
    class Timer(Spoilt):
        def init(self, mean):
            return {"level": mean, "hidden": jnp.nan}

        def fall(self, hidden, dt):
            return hidden

    assert le.sweep(Timer(), LINE, steps=1e5).status != "diverged"


@pytest.mark.full
def test_the_advice_on_a_power_of_a_negative_value_works():
    class Noisy(OneLevel):
        def noise_count(self):
            return 1

        def step(self, x, demand, dt, noise):
            return x + dt * (0.1 - self.bounded(x) ** 2.5) + jnp.sqrt(dt) * noise - dt * x

        def bounded(self, x):
            return x

    class Bounded(Noisy):
        def bounded(self, x):
            return jnp.maximum(x, 0)

    flagged(r"fractional power .* state\[0\] once that is below 0; bound it with jnp.maximum", Noisy(), LINE, steps=1e5)
    assert le.sweep(Bounded(), LINE, steps=1e6).status == "ok"


def test_a_fixed_random_key_is_refused():
    class Frozen(OneLevel):
        def step(self, state, demand, dt):
            return state + dt * (demand - state) + dt * jax.random.normal(jax.random.key(0), state.shape)

    with pytest.raises(le.InputError, match=r"from a fixed key.*noise_count"):
        le.sweep(Frozen(), LINE)


class Primed(Follower):
    first: float = le.parameter(1.0)

    def init(self, mean):
        return self.first * mean


class PrimedDemand(InUnits):
    opening: float = le.parameter(1.0)

    def init(self):
        return self.opening * jnp.ones(1)


@pytest.mark.full
def test_a_parameter_that_only_init_reads_is_said_to_have_no_effect():
    models = Primed(), PrimedDemand()
    earlier = le.sweep(*models, steps=1e5, seed=1)
    flagged("first is read only by init.*given start", *models, {"first": [1, 2]}, start=earlier, steps=1e5)
    for name in "first", "opening":
        flagged(f"{name} is read only by init.*epochs", *models, epochs={name: [1, 2]}, steps=1e5)
    from_init = le.sweep(*models, {"first": [1, 2], "k": [1, 5]}, steps=1e5, burn_in=0)
    assert (from_init.cip.diff("first") > 0).all()
