import warnings

import jax
import numpy as np
import pytest

import learnenv_jax as le

from .helpers import ENV, FIVE, KEY, LINE, normals, numpy_loop

FIG_5A = FIVE.replace(kappa=0.02, tau=1 / 8.75)


def coverage(data, name):
    return (abs(data[name] - data[name].mean("realization")) < 1.96 * data[f"{name}_se"]).mean("realization")


@pytest.mark.parametrize("circuit", [le.SEPI(), FIG_5A])
def test_intervals_cover_and_stationary_runs_are_not_flagged(circuit):
    data = le.sweep(circuit, le.OrnsteinUhlenbeck(), steps=1.2e6, burn_in=2e5, realizations=400)
    for name in ("performance", "cip"):
        assert 0.91 < coverage(data, name) < 0.99
    assert (data.status == "drifting").mean() < 0.01


@pytest.mark.full
def test_coverage_at_the_papers_window():
    data = le.sweep(
        FIVE,
        ENV,
        {"gamma": [0.005, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1, 0.35]},
        steps=2e7,
        burn_in=1e7,
        realizations=300,
    )
    performance, cip, flagged = (
        coverage(data, "performance"),
        coverage(data, "cip"),
        (data.status != "ok").mean("realization"),
    )
    print("gamma", data.gamma.values, "performance", performance.values, "cip", cip.values, "flagged", flagged.values)
    assert performance.min() > 0.88 and cip.min() > 0.88
    assert flagged.sel(gamma=[0.005, 0.05, 0.075, 0.1, 0.35]).max() < 0.01


@pytest.mark.parametrize(
    ("kappa", "gamma", "steps", "burn_in", "status"),
    [
        (0.015, 0.05, 2e4, 1.6e4, "drifting"),
        (0.015, 0.05, 1.1e6, 1e5, "drifting"),
        (0.015, 0.05, 2e7, 1e7, "ok"),
        (0.01, 0.35, 1e7, 5e6, "under_resolved"),
    ],
)
def test_status(kappa, gamma, steps, burn_in, status):
    data = le.sweep(FIVE.replace(kappa=kappa), ENV.replace(gamma=gamma), steps=steps, burn_in=burn_in, realizations=8)
    assert (data.status == status).all()


def test_plain_euler_diverges_where_the_guard_holds_and_spares_the_others():
    plain, environment = FIG_5A.replace(scheme="euler"), le.OrnsteinUhlenbeck(alpha=85)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        data = le.sweep(plain, environment, {"gamma": [0.35, 0.05]}, steps=3e7, realizations=4)
    assert len(caught) == 1 and "4 diverged" in str(caught[0].message) and "lower dt" in str(caught[0].message)
    assert (data.status[0] == "diverged").all() and data.activity[0].isnull().all() and (data.diverged_at[0] > 0).all()
    np.testing.assert_array_equal(
        data.cip[1], le.sweep(plain, environment.replace(gamma=0.05), steps=3e7, realizations=4).cip
    )
    assert (le.sweep(FIG_5A, environment, steps=1e7, realizations=4).status == "ok").all()
    assert "diverged" in le.plot.curves(data).get_legend_handles_labels()[1]


def test_the_step_of_divergence_is_exact():
    _, production, demand = numpy_loop(
        np.eye(1), [1], [[7.5]] * np.ones(1), 0.05, normals(100, 1), tau=1e-4, kind="sepi", guard=False
    )
    wanted = np.argmax((production - demand)[:, 0] ** 2 > np.finfo(np.float32).max)
    run = le.simulate(le.SEPI(1e-4, "euler"), LINE, KEY, 1000)
    assert run.diverged_at == le.sweep(le.SEPI(1e-4, "euler"), LINE, steps=1000).diverged_at == wanted > 0
    assert run.status == le.Status.DIVERGED and np.isnan(run.performance)


def test_check_dt_finds_the_known_dependence_on_the_step():
    data = le.check_dt(FIG_5A, le.OrnsteinUhlenbeck(alpha=85), factor=8, steps=2e6, burn_in=5e5, realizations=4)
    np.testing.assert_allclose(data.cip.mean("realization"), [48.9, 37.7], rtol=0.03)
    assert data.cip_change.mean() == pytest.approx(37.7 / 48.9 - 1, abs=0.02)
    assert (data.cip_change_se < 0.03).all()


def test_float32_warns_where_it_would_round_the_decay_away():
    with pytest.warns(le.StatusWarning, match="use dtype='float64'"):
        le.sweep(FIVE, ENV, {"tau": [3, 100]}, steps=10)


def test_a_traced_unstable_step_is_diverged():
    runs = jax.vmap(lambda a: le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(0.05, a, 0), KEY, 5000))(np.array([10.0, 16]))
    assert np.isnan(runs.performance).tolist() == [False, True]
