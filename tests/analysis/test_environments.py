"""Cycles, pulses, environments that answer back, and what observables see of a step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import learnenv_jax as le

from ..cases import Tracker
from ..helpers import DT, KEY
from ..rate_models import LINE, Chemostat, Follower

pytestmark = pytest.mark.short_runs
MOMENTS = {"level": lambda now: now.demand[0], "square": lambda now: now.demand[0] ** 2}


@pytest.mark.parametrize("steps", [2.1e6, pytest.param(1e9, marks=pytest.mark.full)])
def test_a_cycle_keeps_its_phase_and_its_averages_in_float32(steps):
    periods = np.array([1, 24])
    day = le.Cycle(amplitude=0.2, gamma=0, stiffness=1.0)
    data = le.sweep(
        Follower(), day, {"period": periods}, steps=steps, record_every=steps // 7, record="demand"
    ).squeeze()
    exact = 1 + 0.2 * np.sin(2 * np.pi * (data.step.values % (875 * periods[:, None])) / (875 * periods[:, None]))
    np.testing.assert_allclose(data.series_demand, exact, atol=1e-5)
    angular = 2 * np.pi / periods
    np.testing.assert_allclose(data.performance**2, 0.02 * angular**2 / (25 + angular**2), rtol=1e-3)
    assert (data.status == "ok").all()


@pytest.mark.full
def test_a_cycle_adds_to_the_fluctuations_and_has_a_derivative_in_its_amplitude_only():
    day = le.Cycle(period=2.345, amplitude=0.2, gamma=0.05, stiffness=10.0)
    with pytest.warns(le.StatusWarning, match="no derivative in period"):
        data = le.sweep(Follower(), day, steps=4e6, burn_in=0, observe=MOMENTS, derivatives=["amplitude", "period"])
    assert data.square == pytest.approx(1 + 0.02 + 0.005, abs=0.005) and data.dsquare_dperiod.isnull()
    assert data.dsquare_damplitude == pytest.approx(0.2, abs=0.003)


@pytest.mark.parametrize(
    ("rate", "decay", "steps"),
    [(2, 5, 2e6), *(pytest.param(*case, marks=pytest.mark.full) for case in [(80, 100, 2e6), (0.001, 0.002, 1e8)])],
)
def test_pulses_have_the_moments_of_shot_noise(rate, decay, steps):
    pulses = le.Pulses(rate=rate, size=0.2, decay=decay, gamma=0, stiffness=1.0)
    table = le.means(le.sweep(Follower(), pulses, steps=steps, burn_in=0, realizations=16, observe=MOMENTS))
    mean, variance = 1 + 0.2 * rate / decay, 0.04 * rate / decay / 2
    assert (
        abs(table.level - mean) < 3.5 * table.level_se
        and abs(table.square - mean**2 - variance) < 3.5 * table.square_se
    )


@pytest.mark.parametrize(
    ("environment", "message"), [(le.Cycle(period=DT), "fewer than 8 steps"), (le.Pulses(rate=500), "use dt=0.0002")]
)
def test_a_step_that_is_too_long_for_them_is_refused(environment, message):
    with pytest.raises(le.InputError, match=message):
        le.sweep(le.SEPI(), environment)


class SteppedChemostat(le.Environment):
    def init(self):
        return 3 * jnp.ones(1)

    def step(self, state, noise, dt, production):
        return state + dt * (3 - state - 2 * production)


class Partial(Follower):
    """It settles at a share of the demand."""

    def rates(self, state, demand):
        return self.speed * demand - 5 * state


@pytest.mark.parametrize(
    ("environment", "solver"),
    [
        (SteppedChemostat(), "euler"),
        *(pytest.param(Chemostat(), solver, marks=pytest.mark.full) for solver in ("heun", "stiff")),
    ],
    ids=repr,
)
def test_each_lane_depletes_a_chemostat_of_its_own(environment, solver):
    """The lanes have one key, and their environments the same start and parameters."""
    speeds = np.linspace(1, 20, 64)
    data = le.sweep(
        Partial(), environment, {"speed": speeds}, solver=solver, steps=2e4, observe=MOMENTS, engine="kernel"
    )
    np.testing.assert_allclose(data.level.squeeze(), 3 / (1 + 2 * speeds / 5), rtol=1e-4)


@pytest.mark.full
def test_feedback_through_the_environment_keeps_the_second_order_and_its_derivative():
    exact = (scipy.linalg.expm(0.5 * np.array([[-5, 5], [-2, -1]])) @ [2, 2])[0] + 1
    with jax.enable_x64(True):

        def last(speed, steps):
            options = {"dt": 0.5 / steps, "solver": "heun", "dtype": "float64"}
            return le.simulate(Follower(speed), Chemostat(), KEY, steps, **options).state.circuit[0]

        assert (last(5.0, 100) - exact) / (last(5.0, 200) - exact) == pytest.approx(4, rel=0.03)
        assert jax.grad(last)(5.0, 100) == pytest.approx(float(last(5.001, 100) - last(4.999, 100)) / 0.002, rel=1e-5)


def test_what_assumes_an_outside_demand_allows_for_feedback_or_refuses():
    np.testing.assert_allclose(le.theory.linear_noise(Follower(), Chemostat()).steady_state, 1)
    for refused in (
        lambda: le.sweep(Follower(), Chemostat(), ceiling=True),
        lambda: le.theory.mean_field(le.SEPI(), Chemostat()),
        lambda: le.theory.linear_noise(Follower(), SteppedChemostat()),
        lambda: le.sweep(Follower(), SteppedChemostat(), start="settled"),
    ):
        with pytest.raises(le.InputError, match="Chemostat"):
            refused()


SEEN = {
    "clock": lambda now: now.time,
    "effort": lambda now: jnp.sum(now.change**2) / now.dt**2,
    "phase": lambda now: now.environment_state[1],
}


@pytest.mark.full
@pytest.mark.parametrize("engine", ["kernel", "scan"])
def test_observables_see_the_time_the_change_and_the_environments_state(engine):
    day, options = le.Cycle(period=1, stiffness=10.0), {"observe": SEEN, "engine": engine}
    first = le.simulate(Tracker(), day, KEY, 1750, 875, **options)
    assert first.observed == pytest.approx(
        {"clock": 1312 * DT, "effort": float(first.cip), "phase": 437 / 875}, rel=1e-5
    )
    much_later = first.state._replace(step=np.array([5, 3], np.uint32))
    later = le.simulate(Tracker(), day, KEY, 1750, 875, state=much_later, **options)
    assert later.observed["clock"] == pytest.approx(3 * 2**32 * DT, rel=1e-5)


@pytest.mark.full
def test_asking_for_the_time_changes_no_other_number():
    plain, timed = (le.sweep(Follower(), LINE, steps=1e5, observe=it) for it in (None, {"clock": SEEN["clock"]}))
    assert plain.cip == timed.cip and timed.clock == pytest.approx(9e4 * DT, rel=1e-4)
