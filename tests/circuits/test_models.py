"""Layouts, nonlinearities, knock-outs and the other environments."""

import jax
import numpy as np
import pytest
from scipy import stats

import learnenv_jax as le

from ..helpers import DT, ENV, FIVE, KEY, LINE, normals, stiffness

pytestmark = pytest.mark.short_runs


def demand_of(environment, steps, every, **options):
    data = le.sweep(le.SEPI(), environment, steps=steps, record_every=every, **options)
    return data.series_demand.values[0].astype(float)


def test_layouts():
    np.testing.assert_allclose(le.ring(4), le.axis_pairs(2), atol=1e-15)
    np.testing.assert_allclose(le.ring(1), [[0.5**0.5] * 2])
    assert le.spread_layout(3, 1).tolist() == [[1], [-1], [1]]
    tetrahedron = le.spread_layout(4, 3)
    np.testing.assert_allclose(tetrahedron @ tetrahedron.T, (4 * np.eye(4) - 1) / 3, atol=1e-5)
    np.testing.assert_allclose(np.linalg.norm(le.random_layout(7, 4, seed=2), axis=1), 1)
    assert (le.random_layout(7, 4, 2) == le.random_layout(7, 4, 2)).all()
    assert (le.random_layout(7, 4, 2) != le.random_layout(7, 4, 3)).all()


@pytest.mark.parametrize(
    "sigma", [le.ring(1), le.ring(2), le.ring(3), le.ring(5)[[1, 2, 3, 4]], le.spread_layout(5, 4)]
)
def test_start_has_every_regulator_alive_and_meets_the_mean(sigma):
    start = le.LearningCircuit(sigma).init(np.full(sigma.shape[1], 2.0))
    assert start.min() > 0
    np.testing.assert_allclose(start @ sigma, 2, rtol=1e-3)


@pytest.mark.full
def test_a_knock_out_equals_the_circuit_without_that_row():
    cut = le.sweep(FIVE.replace(floor=0.1).knock_out(3), ENV, steps=5e4)
    without = le.sweep(le.LearningCircuit(le.ring(5)[[0, 1, 2, 4]], floor=0.1), ENV, steps=5e4)
    np.testing.assert_allclose(cut.activity[0], np.insert(without.activity.values[0], 3, 0), rtol=1e-3, equal_nan=False)


@pytest.mark.full
def test_nonlinearities_have_their_formulas_and_the_rectifier_as_a_limit():
    drive = np.linspace(-0.5, 0.5, 41, dtype=np.float32)
    positive = np.maximum(drive, 0)
    np.testing.assert_allclose(le.Hill(0.2, 2)(drive), 0.2 * positive**2 / (0.04 + positive**2), atol=1e-6)
    np.testing.assert_allclose(le.Softplus(0.1)(drive), 0.1 * np.logaddexp(0, drive / 0.1), atol=1e-6)
    wanted = le.sweep(FIVE, ENV, steps=2e4).cip
    for shape in (le.Hill(1e4), le.Softplus(1e-6), jax.nn.relu):
        np.testing.assert_allclose(
            le.sweep(FIVE.replace(nonlinearity=shape), ENV, steps=2e4, engine="kernel").cip,
            wanted,
            rtol=2e-3,
            equal_nan=False,
        )


@pytest.mark.full
def test_exact_transition_has_the_continuous_covariance_at_a_long_step():
    demand = demand_of(le.OrnsteinUhlenbeck(0.05, 20, 30, transition="exact"), 4e5, 4, dt=0.05)
    np.testing.assert_allclose(np.linalg.eigvals(np.cov(demand.T) @ stiffness(20, 30)), 0.05, rtol=0.02)


def test_heavy_tailed_kicks_are_student_t():
    environment = le.HeavyTailed.from_stiffness(1 / DT, gamma=1e-4 / (2 * DT), nu=5)  # It forgets in one step.
    kicks = (demand_of(environment, 1e5, 1)[:, 0] - 1) / 0.01
    assert stats.kstest(kicks, stats.t(5, scale=np.sqrt(3 / 5)).cdf).pvalue > 0.01 > stats.kstest(kicks, "norm").pvalue


@pytest.mark.full
def test_long_range_autocovariance_is_a_sum_of_exponentials():
    departure = demand_of(le.LongRange.from_stiffness(50, gamma=0.1), 4e7, 200)[:, 0] - 1
    for lag in (0, 1, 5):
        wanted = np.mean([np.exp(-50 / 10**k * lag * 200 * DT) for k in range(3)]) * 0.1 / 50
        assert np.mean(departure[lag:] * departure[: len(departure) - lag]) == pytest.approx(wanted, rel=0.06)


@pytest.mark.full
def test_switching_has_its_rate_and_its_two_regimes():
    silent = le.Switching.from_stiffness(1 / DT, rate=5, gamma_ratio=0)
    resting = demand_of(silent, 3e5, 1)[:, 0] == 1
    assert np.count_nonzero(np.diff(resting)) == pytest.approx(5 * 3e5 * DT, rel=0.08)
    fixed, mixed = (np.cov(demand_of(le.Switching(0.05, rate=rate), 8e6, 200).T) for rate in (0, 0.3))
    np.testing.assert_allclose(fixed, le.theory.stationary_covariance(ENV), rtol=0.05)
    assert abs(mixed[0, 1]) < 0.1 * mixed[0, 0]


@pytest.mark.parametrize("engine", ["kernel", "scan"])
def test_recorded_demand_is_interpolated_and_played_whole(engine):
    series = 1 + 0.1 * normals(3001)
    recorded = le.Recorded.from_times(5 + 0.01 * np.arange(3001), series)
    data = le.sweep(le.SEPI(), recorded, record_every=7, engine=engine)
    assert data.steps == 3000 * 9 and data.time[-1] == pytest.approx(30)
    np.testing.assert_allclose(
        data.series_demand[0, :, 1], np.interp(data.time, 0.01 * np.arange(3001), series[:, 1]), rtol=1e-5
    )


@pytest.mark.full
def test_recorded_demand_is_never_repeated_or_cut_short_silently():
    recorded = le.Recorded(np.linspace(1, 2, 11), DT)
    with pytest.warns(UserWarning, match="only part"):
        first = le.simulate(le.SEPI(), recorded, KEY, 6)
    assert le.simulate(le.SEPI(), recorded, KEY, 4, state=first.state).state.environment == pytest.approx(2)
    with pytest.raises(le.InputError, match="past the end"):
        le.simulate(le.SEPI(), recorded, KEY, 5, state=first.state)
    traced = jax.jit(lambda state: le.simulate(le.SEPI(), recorded, KEY, 8, state=state))(first.state)
    assert np.isnan(traced.cip)


def test_models_print_readably():
    assert repr(LINE) == "OrnsteinUhlenbeck(gamma=0.05, mean=1, stiffness=7.5, transition='euler')"
    assert "sigma=<5 x 2 array>, kappa=0.015" in repr(FIVE)


@pytest.mark.parametrize("first", [0, 1234.5])
def test_float32_times_have_no_false_gap_and_hide_no_true_one(first):
    times = np.float32(first) + np.float32(0.01) * np.arange(100_000, dtype=np.float32)
    assert le.Recorded.from_times(times, np.ones(len(times))).interval == 0.01
    with pytest.raises(le.InputError, match="has a gap"):
        le.Recorded.from_times(np.delete(times, 90_000), np.ones(len(times) - 1))


def test_times_too_coarse_for_their_spacing_name_their_precision():
    times = (1e5 + 0.01 * np.arange(1000)).astype(np.float32)
    with pytest.raises(le.InputError, match="float32, too coarse"):
        le.Recorded.from_times(times, np.ones(1000))
