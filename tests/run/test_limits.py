"""`check_dt`'s limits as the time step goes to zero."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import signal

import learnenv_jax as le

from ..cases import Tracker
from ..helpers import ENV, FIVE, LINE

pytestmark = pytest.mark.short_runs


def in_continuous_time(speed, gamma=0.05, stiffness=7.5):
    error = gamma / (speed + stiffness)
    return {"cip": speed**2 * error, "performance": -np.sqrt(error)}


@pytest.mark.full
def test_the_errors_cover_the_closed_form_in_each_epoch():
    speeds, gammas = np.array([30.0, 300]), np.array([0.05, 0.1])
    options = {"epochs": {"gamma": gammas}, "steps": 2e5, "burn_in": 1e3, "realizations": 16}
    check = le.check_dt(Tracker(), LINE, {"speed": speeds}, **options).transpose("realization", "speed", "epoch", ...)
    for name, exact in in_continuous_time(speeds[:, None], gammas).items():
        misses = abs(check[f"{name}_limit"] - exact) / check[f"{name}_limit_se"]
        assert (misses < 1.96).mean() > 0.85 and misses.sel(speed=30).mean() > 0.3
        table = le.means(check)
        assert (abs(table[f"{name}_limit"] - exact) < 2.5 * table[f"{name}_limit_se"]).all()
    at_the_usual_step = check.cip.isel(dt=0).mean("realization").sel(speed=300)
    assert (abs(at_the_usual_step / in_continuous_time(300, gammas)["cip"] - 1) > 0.15).all()


@pytest.mark.full
def test_the_limit_of_five_regulators():
    table = le.means(le.check_dt(FIVE, ENV, start="settled", realizations=8))
    assert table.cip[0] == pytest.approx(0.740, rel=0.01) and table.cip_limit_se < 0.006
    assert abs(table.cip_limit - 0.676) < 1.96 * table.cip_limit_se


@pytest.mark.full
def test_with_a_tolerance_a_larger_factor_and_a_record():
    check = le.check_dt(Tracker(100), LINE, factor=8, tolerance=0.01)
    assert abs(check.cip_limit - in_continuous_time(100)["cip"]) < 2.5 * check.cip_limit_se < 0.2 * check.cip_limit

    demand = 1 + 0.1 * np.sin(np.arange(2001))
    check = le.check_dt(Tracker(100), le.Recorded(demand, 1 / 175))
    times = np.linspace(0, 2000 / 175, 100_001)
    between_samples = np.interp(times, np.arange(2001) / 175, demand) - demand.mean()
    _, production, _ = signal.lsim(([100], [1, 100]), between_samples, times)
    exact = np.mean((100 * (between_samples - production)) ** 2)
    assert check.cip_limit == pytest.approx(exact, rel=0.002) and check.cip[0] != pytest.approx(exact, rel=0.05)


@pytest.mark.full
def test_where_there_is_no_limit_it_says_so():
    circuits = {"molecules": le.LearningCircuit([[1], [-1]], tau=0.3, copies=1e6), "optimal": le.OptimalController()}
    with pytest.warns(le.StatusWarning) as caught:
        check = le.check_dt(circuits, LINE, steps=3e5, burn_in=1e5)
    said = " ".join(str(warning.message) for warning in caught)
    assert "CIP has no limit" in said and "it counts steps" in said
    assert check.cip_limit.isnull().all() and not check.cip_has_limit.any()
    assert check.performance_limit.sel(circuit="molecules").notnull()


@pytest.mark.full
@pytest.mark.short_runs
def test_a_cip_that_doubles_as_the_step_halves_has_no_limit_in_sight():
    class Mirror(Tracker):
        """It follows so fast that at all these steps P is as rough as the demand."""

        def step(self, state, demand, dt):
            return {"level": demand + jnp.exp(-1e6 * dt) * (state["level"] - demand)}

    with pytest.warns(le.StatusWarning, match="No limit of cip is in sight"):
        check = le.check_dt(Mirror(), LINE, steps=1e5, burn_in=1e4)
    assert check.cip_limit.isnull() and not check.cip_has_limit
