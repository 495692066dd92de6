import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import learnenv_jax as le
from learnenv_jax.backends import scan

from ..helpers import DT, ENV, FIVE, KEY, normals, numpy_loop, stiffness

pytestmark = pytest.mark.short_runs

RING_START = 1 + 0.4 * le.ring(5).sum(axis=1)
FAST = {"tau": 0.02, "kappa": 0.02}
CASES = {
    "guard acts": (FIVE.replace(tau=0.003, kappa=0.01), {"tau": 0.003, "kappa": 0.01}),
    "floor and d": (FIVE.replace(**FAST, floor=0.4, d=-0.05), FAST | {"floor": 0.4, "d": -0.05}),
    "plain Euler": (FIVE.replace(scheme="euler"), {"guard": False}),
    "no self-activation": (FIVE.replace(**FAST, self_activation=False), FAST | {"kind": "additive"}),
    "SEPI": (le.SEPI(0.1), {"tau": 0.1, "kind": "sepi"}),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore:.*under_resolved:learnenv_jax.StatusWarning")
def test_every_step_agrees_with_a_numpy_loop(name):
    circuit, options = CASES[name]
    sigma, start = (np.eye(2), [1, 1]) if name == "SEPI" else (le.ring(5), RING_START)
    a, production, demand = numpy_loop(sigma, start, stiffness(alpha=20), 0.35, normals(601), **options)
    lengths = {"steps": 601, "burn_in": 77, "record_every": 1, "dtype": "float64"}
    environment = le.OrnsteinUhlenbeck(alpha=20)
    data = le.sweep(circuit, environment, **lengths).isel(realization=0)
    found = [(data.series_production, data.series_demand, data.performance, data.cip, data.activity)]
    if name == "guard acts":
        run = le.simulate(circuit, environment, KEY, **lengths)
        found.append((run.series.production, run.series.demand, run.performance, run.cip, run.activity))
        assert run.guarded_fraction.item() > 0.1
    error = np.sum((production - demand)[77:-1] ** 2, axis=1).mean()
    cip = np.sum(np.diff(production, axis=0)[77:] ** 2, axis=1).mean() / DT**2
    for values in found:
        wanted = production[1:], demand[1:], -np.sqrt(error), cip, a[77:-1].mean(axis=0)
        for one, other in zip(values, wanted, strict=True):
            np.testing.assert_allclose(one, other, rtol=3e-5, atol=1e-6)  # Engines round the noise differently.


@pytest.mark.full
def test_epochs_carry_the_state_and_average_apart():
    gammas = np.repeat([0.01, 0.3], [300, 500])
    _, production, demand = numpy_loop(le.ring(5), RING_START, stiffness(), gammas, normals(800))
    error = np.sum((production - demand) ** 2, axis=1)
    options = {"steps": [300, 500], "burn_in": 100, "epochs": {"gamma": [0.01, 0.3]}, "record_every": 200}
    run, data = le.simulate(FIVE, ENV, KEY, **options), le.sweep(FIVE, ENV, **options).isel(realization=0)
    assert run.series.step.tolist() == data.step.values.tolist() == [200, 300, 500, 700, 800]
    for performance, series in ((run.performance, run.series.demand), (data.performance, data.series_demand)):
        np.testing.assert_allclose(performance, -np.sqrt([error[100:300].mean(), error[400:800].mean()]), rtol=1e-4)
        np.testing.assert_allclose(series, demand[data.step], rtol=1e-5)


@given(st.lists(st.integers(1, 700), min_size=2, max_size=4))
@pytest.mark.full
def test_any_split_gives_the_same_final_state(lengths):
    state = None
    for length in lengths:
        state = le.simulate(FIVE, ENV, KEY, length, state=state).state
    jax.tree.map(np.testing.assert_array_equal, state, le.simulate(FIVE, ENV, KEY, sum(lengths)).state)


def test_works_under_the_callers_jit_and_vmap():
    def run(kappa, alpha, key):
        return le.simulate(le.LearningCircuit(le.ring(5), kappa), le.OrnsteinUhlenbeck(0.05, alpha=alpha), key, 3000)

    kappas, alphas, keys = np.array([0.01, 0.03]), np.array([-20.0, 70.0]), jax.random.split(KEY)
    batched = jax.jit(jax.vmap(run))(kappas, alphas, keys)
    np.testing.assert_allclose(
        batched.cip, [run(*row).cip for row in zip(kappas, alphas, keys, strict=True)], rtol=1e-3
    )
    assert "performance" in repr(batched)


def test_responsiveness_and_angle_follow_from_the_activities():
    run = le.simulate(FIVE, ENV, KEY, 200_000)
    matrix = sum(a * np.outer(row, row) for a, row in zip(np.array(run.activity), le.ring(5), strict=True))
    x, y = np.linalg.eigh(matrix)[1][:, -1]
    np.testing.assert_allclose(run.responsiveness, matrix, rtol=1e-5)
    assert run.learned_angle == pytest.approx(np.degrees(np.arctan(y / x)), abs=1e-3)


@pytest.mark.full
def test_the_one_kernel_hint_is_compiled_in_and_changes_nothing(monkeypatch):
    def compiled():
        jax.clear_caches()
        return jax.jit(lambda key: le.simulate(le.SEPI(), ENV, key, 2000, engine="scan").cip).lower(KEY).compile()

    hinted = compiled()
    monkeypatch.setattr(scan, "as_one_kernel", lambda function, *args: function(*args))
    plain = compiled()
    jax.clear_caches()
    assert 'xla_cpu_small_call="true"' in hinted.as_text()
    assert hinted(KEY) == pytest.approx(float(plain(KEY)), rel=1e-5)


@pytest.mark.full
def test_importing_and_float64_leave_no_global_trace():
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import learnenv_jax as le
run = le.simulate(le.SEPI(), le.OrnsteinUhlenbeck(), jax.random.key(0), 10, dtype="float64")
assert run.cip.dtype == "float64" and jax.numpy.ones(1).dtype == "float32"
assert before[0] == dict(os.environ) and before[1].items() <= dict(jax.config.values).items()
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
