"""`sweep(tolerance=...)`, mostly on a circuit whose long-run values are known exactly."""

import re
import signal

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.execution.runners import on_cores
from learnenv_jax.stopping import stage
from learnenv_jax.stopping import tolerance as tolerance_rule
from learnenv_jax.stopping.tolerance import ToTolerance

from ..helpers import DT, ENV, FIVE, finish
from .test_distributed import host_name_is_loopback, two_processes

STILL = le.OrnsteinUhlenbeck.from_stiffness(1.0, gamma=0)


class Wanderer(le.Circuit):
    """P goes from `first` to `level` over `span` steps, and wanders there by `spread`. It ignores the demand."""

    span: float = le.parameter(100.0)
    spread: float = le.parameter(0.1)
    level: float = le.parameter(1.5)
    first: float = le.parameter(1.5)
    memory: float = le.parameter(0.0)

    def init(self, mean):
        return self.first * mean

    def production(self, state):
        return state

    def noise_count(self):
        return 1

    def step(self, state, demand, dt, noise):
        rate = 1 / self.span
        return state + rate * (self.level - state) + self.spread * jnp.sqrt(rate * (2 - rate)) * noise

    def memory_time(self):
        return self.memory * DT


def exact(data):
    return {
        "performance": -np.hypot(data.level - 1, data.spread),
        "cip": 2 * data.spread**2 / data.span / DT**2,
    }


def run(over=None, tolerance=0.02, circuit=None, **options):
    """Control variates would leave so linear a circuit no error to wait for."""
    options = {"control_variates": False} | options
    return le.sweep(circuit or Wanderer(), STILL, over, tolerance=tolerance, **options)


def assert_right(data):
    assert (data.status == "ok").all()
    for name, value in exact(data).items():
        assert (data[f"{name}_se"] <= data.tolerance * abs(data[name])).all()
        assert (abs(data[name] - value) < 4 * data[f"{name}_se"]).all()


@pytest.mark.parametrize(
    ("circuit", "tolerance"),
    [(Wanderer(span=5000), 0.1), (Wanderer(span=2000, first=4), 0.1), (Wanderer(span=100), 0.007)],
    ids=["slow", "far from its end", "needs replicas"],
)
def test_intervals_cover_the_exact_values(circuit, tolerance, monkeypatch):
    monkeypatch.setattr(stage, "MIN_STEPS", 0)
    data = run(circuit=circuit, tolerance=tolerance, realizations=256)
    for name, value in exact(data).items():
        assert 0.9 <= (abs(data[name] - value) < 1.96 * data[f"{name}_se"]).mean() <= 0.98
    data = run(circuit=circuit, tolerance=tolerance, realizations=256, control_variates=None)
    for name, value in exact(data).items():
        assert (abs(data[name] - value) < 1.96 * data[f"{name}_se"]).mean() >= 0.9 and data.used_control_variates.all()


def test_each_point_runs_for_as_long_as_it_needs():
    over = {"span": [100, 1e5, 1e5, 100], "first": [1.5, 1.5, 4, 1.5], "memory": [0, 0, 0, 2e5]}
    data = run(over, 0.1, zipped=True, realizations=4)
    assert_right(data)
    quick, slow, far, remembering = data.steps_used.median("realization").values
    assert 1e5 <= quick < 2e5 < slow < far < 1e7 and 8e5 <= remembering < 16e5
    assert data.steps == 2e8 and np.isin(data.steps_used, [2 * 10**8 >> k for k in range(12)]).all()


def test_a_small_slow_drift_without_noise_is_followed_to_its_end():
    data = run(circuit=Wanderer(span=1e5, spread=0, first=1.505), dtype="float64")
    assert data.status == "ok" and data.performance == pytest.approx(-0.5, rel=1e-4)


def test_finished_points_give_their_lanes_to_those_that_need_them(monkeypatch):
    monkeypatch.setattr(tolerance_rule, "CPU_LANES", 64)
    data = run({"spread": [0.001] * 7 + [0.3]}, 0.003, Wanderer(span=300))
    assert_right(data)
    assert data.replicas.values.ravel().tolist() == [8] * 7 + [64]


@pytest.mark.full
def test_a_first_replica_is_a_plain_run_with_its_own_key():
    data = run(seed=5, realizations=2).isel(realization=1)
    steps, keys = int(data.steps_used), [jax.random.fold_in(jax.random.key(5), 1)] * 8
    assert data.replicas == 8
    runs = [le.simulate(Wanderer(), STILL, jax.random.fold_in(key, n), steps, steps // 2) for n, key in enumerate(keys)]
    cips = np.array([one.cip for one in runs], float)
    np.testing.assert_allclose([data.cip, data.cip_se], [cips.mean(), 2.365 / 1.96 * cips.std(ddof=1) / 8**0.5], 1e-3)
    np.testing.assert_allclose(data.final_state, runs[0].state.circuit, rtol=1e-5)


def test_the_cap_and_divergence_are_told_and_harm_no_other_point():
    with pytest.warns(le.StatusWarning, match="1 capped .* 1 diverged"):
        data = run({"span": [100, 1e6, 0.4]}, circuit=Wanderer(first=3), steps=300_001).squeeze()
    assert data.status.values.tolist() == ["ok", "capped", "diverged"]
    assert data.steps_used[1] == 300_001 and np.isfinite(data.cip[1]) and data.diverged_at[1] == -1
    assert 0 <= data.diverged_at[2] < data.steps_used[2] < 1e4
    assert all(data[name][2].isnull().all() for name in ("cip", "cip_se", "performance", "final_state"))
    assert data.cip[0] == run(circuit=Wanderer(first=3), steps=300_001).cip


def test_burn_in_is_the_least_that_is_left_out():
    assert 1e6 <= run(burn_in=5e5).steps_used < 2e6


def test_observables_several_circuits_and_a_file(tmp_path):
    circuits = {"narrow": Wanderer(), "wide": Wanderer(spread=0.2)}
    data = run({"level": [1.5, 2]}, circuit=circuits, observe={"high": lambda now: now.production > 1.5})
    assert_right(data)
    half = data.sel(level=1.5)
    assert (abs(half.high - 0.5) < 4 * half.high_se).all() and (half.high_se < 0.01).all()
    le.save(data, tmp_path / "run.nc")
    xr.testing.assert_equal(le.load(tmp_path / "run.nc"), data)


def demanding(**options):
    """Two groups, with points that stop early, get replicas, and reach the cap."""
    with pytest.warns(le.StatusWarning, match="capped"):
        over = {"span": [100, 3000, 1e6, 100, 3000]}
        return run(over, 0.004, steps=8e5, independent_noise=True, **options)


@pytest.mark.parametrize("after", [0, 9, 20, 33])
@pytest.mark.full
def test_neither_a_break_nor_the_cores_change_anything(after, tmp_path, monkeypatch):
    monkeypatch.setattr(tolerance_rule, "CPU_LANES", 32)
    wanted, absorb, rounds = demanding(threads=1), ToTolerance.absorb, iter(range(10**6))
    assert wanted.replicas.max() > 8

    def absorbing(*args):
        absorb(*args)
        if next(rounds) == after:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(on_cores, "_lanes_a_core", lambda operations: 3)
    monkeypatch.setattr(ToTolerance, "absorb", absorbing)
    with pytest.raises(KeyboardInterrupt):
        demanding(checkpoint=tmp_path / "run")
    xr.testing.assert_identical(demanding(checkpoint=tmp_path / "run", threads=3), wanted)


def test_a_checkpoint_belongs_to_its_tolerance(tmp_path):
    run(checkpoint=tmp_path / "run")
    for other in (0.03, None):
        with pytest.raises(le.InputError, match=r"tolerance was 0\.02"):
            run(tolerance=other, steps=2e8, burn_in=0, checkpoint=tmp_path / "run")


def test_the_scan_agrees_with_the_kernel():
    kernel, scan = (run({"level": [1.5, 2]}, engine=engine) for engine in ("kernel", "scan"))
    xr.testing.assert_allclose(kernel, scan, rtol=1e-3)


@pytest.mark.parametrize("start", [pytest.param("usual", marks=pytest.mark.full), "settled"])
def test_the_learning_circuit_on_both_sides_of_its_threshold(start):
    data = le.sweep(FIVE, ENV, {"gamma": [0, 0.005, 0.05]}, tolerance=0.02, start=start).squeeze()
    assert (data.status == "ok").all() and data.cip[0] < 1e-8
    # From tests/data/reference.csv.
    np.testing.assert_allclose(data.cip[1:], [4.7077e-05, 0.74238], rtol=0.03)
    np.testing.assert_allclose(data.performance[1:], [-0.028244, -0.044395], rtol=0.005)


@pytest.mark.full
def test_it_waits_for_regulators_to_come_back_from_the_floor():
    asleep = le.sweep(FIVE, ENV.replace(gamma=0.005), tolerance=0.02, start="settled")
    assert (asleep.activity < 1e-9).sum() == 3
    data = le.sweep(FIVE, ENV, tolerance=0.02, start=asleep)
    assert data.status == "ok" and data.cip == pytest.approx(0.74238, rel=0.03)


def test_it_waits_for_an_activity_that_no_average_shows_yet():
    class Sleeper(Wanderer):
        def init(self, mean):
            return jnp.append(mean, 1e-20)

        def production(self, state):
            return state.sum(keepdims=True)

        def step(self, state, demand, dt, noise):
            return jnp.append(super().step(state[:1], demand, dt, noise), state[1] + state[1] * (1 - state[1]) / 1e4)

    assert run(circuit=Sleeper()).performance == pytest.approx(-np.hypot(1.5, 0.1), rel=0.01)


def test_a_step_that_is_too_long_is_still_flagged():
    with pytest.warns(le.StatusWarning, match="unsettled"), pytest.warns(le.StatusWarning, match="under_resolved"):
        le.sweep(FIVE.replace(kappa=0.01), ENV.replace(gamma=0.35), tolerance=0.1, start="settled")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": 2}, "write 2% as 0.02"),
        ({"tolerance": 0}, "tolerance=0 is out of range"),
        ({"tolerance": "tight"}, "tolerance='tight' is not numeric"),
        ({"tolerance": [0.1, 0.2]}, "give one number"),
        ({"record_every": 100}, "cannot go with record_every"),
        ({"derivatives": "kappa"}, "cannot go with derivatives"),
        ({"environment": le.Recorded(np.ones((50, 2)), 1.0)}, "cannot go with a recorded demand"),
        ({"steps": 10}, "at least 1000"),
        ({"steps": 1e6, "burn_in": 8e5}, "use steps=1,600,000 or more"),
        ({"observe": {"replicas": lambda now: now.demand}}, "'replicas' is taken"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(le.InputError, match=re.escape(message)):
        le.sweep(FIVE, **{"environment": ENV, "tolerance": 0.02} | options)


@pytest.mark.full
@pytest.mark.skipif(not host_name_is_loopback(), reason="gloo would listen beyond loopback")
def test_two_processes_give_what_one_gives(tmp_path):
    words = "sweep --gamma 0.005,0.05,0.1 --start settled --tolerance 0.003"
    with two_processes(tmp_path, words) as processes:
        for process in processes:
            finish(process)
    wanted = le.sweep(FIVE, ENV, {"gamma": [0.005, 0.05, 0.1]}, start="settled", tolerance=0.003)
    assert wanted.replicas.max() > 8
    xr.testing.assert_equal(le.load(tmp_path / "sweep.nc"), wanted)


@pytest.mark.full
def test_each_quantity_may_have_its_own_tolerance(tmp_path):
    observe = {"shortage": lambda now: now.demand - now.production > 0.1, "never": lambda now: now.demand[0] < 0}
    options = {"circuit": le.SEPI(0.1), "environment": ENV, "observe": observe}
    loose = le.sweep(**options, tolerance={"cip": 0.1})
    data = le.sweep(**options, tolerance={"cip": 0.1, "shortage": 0.01}, checkpoint=tmp_path / "run")
    assert (data.shortage_se / data.shortage).max() <= 0.01 < (loose.shortage_se / loose.shortage).max()
    le.save(data, tmp_path / "run.nc")
    assert le.load(tmp_path / "run.nc").tolerance == '{"cip": 0.1, "shortage": 0.01}' and data.status == "ok"
    with pytest.raises(le.InputError, match="tolerance was"):
        le.sweep(**options, tolerance={"cip": 0.1}, checkpoint=tmp_path / "run")
    with pytest.raises(le.InputError, match="did you mean 'shortage'"):
        le.sweep(**options, tolerance={"shortag": 0.1})
    with pytest.warns(le.StatusWarning, match="capped"):
        le.sweep(**options, tolerance={"never": 0.1}, steps=2e5)
