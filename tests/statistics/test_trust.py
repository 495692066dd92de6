import warnings

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

import learnenv_jax as le

from ..helpers import DT, ENV, FIVE, KEY, LINE, normals, numpy_loop

FIG_5A = FIVE.replace(kappa=0.02, tau=1 / 8.75)


# Five regulators at the defaults: means over the last 2.5e8 of 4e8 steps of 24 runs in float64, by Γ.
LONG_RUN = {
    0.005: (-0.0282570, 4.71553e-05),
    0.017: (-0.0431198, 1.38778e-03),
    0.02: (-0.0432781, 1.20946e-02),
    0.05: (-0.0444088, 0.740665),
    0.1: (-0.0456231, 4.82161),
    0.33: (-0.0492070, 105.382),
    0.35: (-0.0494465, 125.471),
}


def assert_intervals_hold(data, long_run, least=0.9, most=0.98, widest=1.6):
    """For the runs that are ok, the share of 95% intervals that hold is between `least` and `most`.

    In a small sample all of them may hold by chance, so there `most` is None. Error bars that are too wide still
    fail, since their median must be under `widest` times the true scatter.
    """
    runs = data.isel(realization=(data.status == "ok").values)
    for name, truth in zip(("performance", "cip"), long_run, strict=True):
        misses, errors = runs[name].values - truth, runs[f"{name}_se"].values
        share = np.mean(abs(misses) < 1.96 * errors)
        assert share >= least, name
        assert most is None or share <= most, name
        assert np.median(errors) < widest * np.sqrt(np.mean(misses**2)), name


@pytest.mark.parametrize("circuit", [le.SEPI(), FIVE.replace(tau=0.3)])
@pytest.mark.short_runs
@pytest.mark.full
def test_intervals_cover_and_stationary_runs_are_not_flagged(circuit):
    long_runs = le.sweep(circuit, ENV, steps=2e7, burn_in=1e6, realizations=16, dtype="float64", seed=1)
    data = le.sweep(circuit, ENV, steps=1.4e6, burn_in=4e5, realizations=512)
    assert_intervals_hold(data, (long_runs.performance.mean().item(), long_runs.cip.mean().item()))
    assert (data.status != "ok").mean() < 0.05


class DemandOfUnknownSpeed(le.OrnsteinUhlenbeck):
    def slowest_time_scale(self):
        return 0.0


@pytest.mark.short_runs
@pytest.mark.full
def test_a_run_that_sees_too_little_of_the_demand_is_flagged():
    def share_ok(environment, steps):
        return (le.sweep(le.OptimalController(), environment, steps=steps, realizations=256).status == "ok").mean()

    assert share_ok(ENV, 1e4) == 0 and share_ok(ENV, 1e5) > 0.95
    for slow in (le.LongRange(gamma=0.05), le.Switching(gamma=0.05)):
        assert share_ok(slow, 1e5) == 0
    unknown = DemandOfUnknownSpeed(gamma=0.05)
    assert share_ok(unknown, 1e3) < 0.15 and share_ok(unknown, 1e5) > 0.95

    long_runs = le.sweep(le.SEPI(), ENV, steps=4e6, burn_in=1e6, realizations=64, seed=1)
    just_long_enough = le.sweep(le.SEPI(), ENV, steps=3e4, realizations=1024)
    long_run = long_runs.performance.mean().item(), long_runs.cip.mean().item()
    assert_intervals_hold(just_long_enough, long_run, least=0.88)


@pytest.mark.full
def test_default_runs_are_covered_or_flagged():
    gammas = [0.005, 0.017, 0.02, 0.05, 0.1, 0.33, 0.35]
    with pytest.warns(le.StatusWarning, match="is not yet stationary; raise burn_in"):
        data = le.sweep(FIVE, ENV, {"gamma": [*gammas, 0.016]}, start="settled", realizations=200)
    for gamma in gammas[:5]:
        assert_intervals_hold(data.sel(gamma=gamma), LONG_RUN[gamma], least=0.89, most=0.99)
    flagged = (data.status != "ok").mean("realization")
    assert flagged.sel(gamma=[0.005, 0.05, 0.1]).max() < 0.05 and flagged.sel(gamma=[0.33, 0.35]).min() == 1
    assert (data.slow_variable.sel(gamma=0.35) == 4).any()
    assert flagged.sel(gamma=0.016) == 1, "so near the threshold, a run that looks quick has errors that are too small"


@pytest.mark.full
@pytest.mark.parametrize("start", ["settled", "usual"])
def test_a_tolerance_puts_a_small_drift_into_the_error_and_does_not_wait_for_it(start):
    """Control variates take out much of the drift that the error still allows for, so theirs is wider."""
    is_controlled = start == "usual"
    data = le.sweep(
        FIVE, le.OrnsteinUhlenbeck(), start=start, tolerance=0.03, realizations=24, control_variates=is_controlled
    )
    assert (data.status == "ok").all() and data.steps_used.mean() <= 4e7
    assert_intervals_hold(data, LONG_RUN[0.35], least=0.83, most=None, widest=4 if is_controlled else 1.4)


def sampled_record(steps, seed, repeats):
    """The default demand at Γ = 0.05, step by step."""
    kicks = np.random.default_rng(seed).normal(size=(2, steps)) * np.sqrt(2 * 0.05 * DT)
    modes = np.stack([lfilter([1], [1, -0.99], kicks[0]), kicks[1]], axis=1)
    return le.Recorded(1 + modes @ np.array([[1, 1], [-1, 1]]) / np.sqrt(2), DT, repeats=repeats)


@pytest.mark.full
def test_a_record_too_short_for_the_circuit_is_flagged_and_a_long_one_is_covered():
    with pytest.warns(le.StatusWarning, match="use a longer record or a faster circuit"):
        assert le.sweep(FIVE, sampled_record(600_000, 0, 20)).status == "drifting"
    quick = FIVE.replace(tau=0.1)
    long_runs = le.sweep(quick, ENV, steps=1e7, burn_in=1e6, realizations=8, dtype="float64")
    runs = [le.simulate(quick, sampled_record(400_000, seed, 3), KEY) for seed in range(60)]
    names = ("performance", "cip", "performance_se", "cip_se")
    data = xr.Dataset({name: ("realization", [float(getattr(run, name)) for run in runs]) for name in names})
    data["status"] = "realization", [le.Status(int(run.status)).name.lower() for run in runs]
    assert (data.status == "ok").mean() > 0.9
    long_run = long_runs.performance.mean().item(), long_runs.cip.mean().item()
    assert_intervals_hold(data, long_run, least=0.86, most=None)


@pytest.mark.full
def test_a_fit_to_a_record_has_the_errors_of_a_sweep_on_it():
    quick, record = FIVE.replace(tau=0.3), sampled_record(600_000, 0, 4)
    fit = le.fit_kappa(quick, record, 1.0)
    data = le.sweep(quick.replace(kappa=fit.kappa.item()), record)
    np.testing.assert_allclose(
        [fit.cip_se, fit.performance_se], np.ravel([data.cip_se, data.performance_se]), rtol=0.05
    )
    assert fit.kappa_se > 1e-3 * fit.kappa


@pytest.mark.full
def test_a_fit_flags_a_regulator_that_is_still_on_its_way():
    with pytest.warns(le.StatusWarning, match=r"activity\[4\] is not yet stationary"):
        fits = [le.fit_kappa(FIVE, ENV.replace(gamma=gamma), LONG_RUN[gamma][1]) for gamma in (0.05, 0.35)]
    assert [fit.run_status.item() for fit in fits] == ["ok", "drifting"]
    assert abs(fits[0].kappa - 0.015) < 3 * fits[0].kappa_se


@pytest.mark.parametrize(
    ("kappa", "gamma", "steps", "burn_in", "status"),
    [
        (0.015, 0.05, 2e4, 1.6e4, "drifting"),
        (0.015, 0.05, 1.1e6, 1e5, "drifting"),
        (0.015, 0.05, 2e7, 1e7, "ok"),
        (0.01, 0.35, 1e7, 5e6, "under_resolved"),
    ],
)
@pytest.mark.filterwarnings("ignore::learnenv_jax.StatusWarning")
def test_status(kappa, gamma, steps, burn_in, status):
    data = le.sweep(FIVE.replace(kappa=kappa), ENV.replace(gamma=gamma), steps=steps, burn_in=burn_in, realizations=8)
    assert (data.status == status).all()


@pytest.mark.full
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


@pytest.mark.full
def test_the_step_of_divergence_is_exact():
    _, production, demand = numpy_loop(
        np.eye(1), [1], [[7.5]] * np.ones(1), 0.05, normals(100, 1), tau=1e-4, kind="sepi", guard=False
    )
    wanted = np.argmax((production - demand)[:, 0] ** 2 > np.finfo(np.float32).max)
    run = le.simulate(le.SEPI(1e-4, "euler"), LINE, KEY, 1000)
    with pytest.warns(le.StatusWarning, match="1 diverged"):
        data = le.sweep(le.SEPI(1e-4, "euler"), LINE, steps=1000)
    assert run.diverged_at == data.diverged_at == wanted > 0
    assert run.status == le.Status.DIVERGED and np.isnan(run.performance)


@pytest.mark.full
def test_check_dt_finds_the_known_dependence_on_the_step():
    data = le.check_dt(FIG_5A, le.OrnsteinUhlenbeck(alpha=85), factor=8, steps=2e6, burn_in=5e5, realizations=4)
    np.testing.assert_allclose(data.cip.mean("realization"), [48.9, 37.7], rtol=0.03)
    assert data.cip_change.mean() == pytest.approx(37.7 / 48.9 - 1, abs=0.02)
    assert (data.cip_change_se < 0.03).all()


def test_a_traced_unstable_step_is_diverged():
    runs = jax.vmap(lambda a: le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(0.05, a, 0), KEY, 5000))(np.array([10.0, 16]))
    assert np.isnan(runs.performance).tolist() == [False, True]
