"""Against values from an independent float64 implementation. `pytest --full` runs every row."""

import csv

import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import DATA, ENV, FIVE

pytestmark = pytest.mark.short_runs

with open(DATA / "reference.csv") as file:
    ROWS = [{k: v if k == "circuit" else float(v or "nan") for k, v in row.items()} for row in csv.DictReader(file)]
QUICK = (1, 7, 16, 26, 36)


def environment_of(row):
    return le.OrnsteinUhlenbeck(row["gamma"], row["anisotropy"], row["alpha"])


@pytest.mark.parametrize(
    "index", [pytest.param(i, marks=[] if i in QUICK else pytest.mark.full) for i in range(len(ROWS))]
)
def test_simulated_row(index):
    row = ROWS[index]
    circuit = le.SEPI(row["tau"])
    if row["circuit"] != "sepi":
        parameters = row["kappa"], row["tau"], row["d"], row["circuit"] == "learning"
        circuit = le.LearningCircuit(le.ring(row["regulators"]), *parameters)
    data = le.sweep(circuit, environment_of(row), steps=row["steps"], burn_in=row["burn_in"], realizations=8)
    assert data.performance.mean().item() == pytest.approx(row["performance"], rel=0.005)
    assert data.cip.mean().item() == pytest.approx(row["cip"], rel=0.03)


def test_bounds_of_every_row():
    for row in ROWS:
        assert le.ceiling(environment_of(row), row["cip"]) == pytest.approx(row["ceiling"], rel=1e-4)
        if np.isfinite(row["best_independent"]):
            assert le.best_independent(environment_of(row), row["cip"]) == pytest.approx(
                row["best_independent"], rel=1e-4
            )


@pytest.mark.parametrize("steps", [4e6, pytest.param(1e8, marks=pytest.mark.full)])
def test_float32_stays_near_float64(steps):
    over = {"gamma": [0.005, 0.05, 0.1, 0.35]}
    single, double = (
        le.sweep(FIVE, ENV, over, steps=steps, burn_in=steps / 2, dtype=t) for t in ("float32", "float64")
    )
    gap = max(abs(single[name] / double[name] - 1).max().item() for name in ("performance", "cip"))
    print(f"float32 against float64 after {steps:.0e} steps: {gap:.1e}")
    assert 0 < gap < 0.003


# The circuit, M, Γ, dt, the errors and their tolerance, and a₊ (or A) in each epoch.
PAIR, RISING = le.LearningCircuit(le.axis_pairs(1), 0.03, 1), [0.048, 0.082, 0.16, 0.3]
SLOW, DOUBLING = [0.015, 0.025, 0.04, 0.055], [0.025, 0.05, 0.1, 0.2]
EPOCHS = {
    "pair": (PAIR, 7.5, RISING, None, [0.0747, 0.0744, 0.0742, 0.0733], 0.03, [1.75, 8.0, 22.6, 50.8]),
    "SEPI": (le.SEPI(1), 7.5, RISING, None, [0.0757, 0.0986, 0.138, 0.194], 0.03, None),
    "allosteric": (le.AllostericPair(), 1, SLOW, 3e-3, [0.0765, 0.0765, 0.0766, 0.0764], 0.03, [1.31, 1.67, 2.06, 2.4]),
    "a+ alone": (le.AllostericPair(repressor=False), 1, SLOW, 3e-3, [0.108, 0.147, 0.199, 0.266], 0.03, None),
    "bifunctional": (le.BifunctionalEnzyme(), 3, DOUBLING, 3e-3, [0.012, 0.015, 0.018, 0.02], 0.2, [1, 1.2, 1.5, 2.1]),
    "fixed A": (le.BifunctionalEnzyme(adaptive=False), 3, DOUBLING, 3e-3, [0.0125, 0.0177, 0.0249, 0.0353], 0.03, None),
}


@pytest.mark.parametrize("name", EPOCHS)
@pytest.mark.full
def test_epoch_values(name):
    circuit, matrix, gammas, dt, errors, tolerance, activities = EPOCHS[name]
    environment = le.OrnsteinUhlenbeck.from_stiffness(matrix)
    data = le.sweep(circuit, environment, epochs={"gamma": gammas}, steps=8e6, burn_in=4e6, dt=dt).isel(realization=0)
    np.testing.assert_allclose(data.get("deviation", -data.performance), errors, rtol=tolerance)
    if activities:
        found = data.activity.sum("regulator") if name == "bifunctional" else data.activity[:, 0]
        np.testing.assert_allclose(found, activities, rtol=max(0.1, tolerance))


@pytest.mark.full
def test_pairs_settle_at_an_error_set_by_kappa_alone():
    environment = le.OrnsteinUhlenbeck.from_stiffness(7.5 * np.eye(3))
    data = le.sweep(le.LearningCircuit(le.axis_pairs(3), tau=1), environment, {"gamma": [0.05, 0.1]}, steps=5e6)
    np.testing.assert_allclose(-data.performance, 0.015 * np.sqrt(2 * np.pi * 3), rtol=0.01)


def test_learned_angles():
    circuit = FIVE.replace(kappa=0.02, tau=1 / 8.75, floor=0.1)
    data = le.sweep(circuit, le.OrnsteinUhlenbeck(), epochs={"alpha": [-60, 30, -30, 60]}, steps=2e6, burn_in=1e6)
    np.testing.assert_allclose(data.learned_angle[0], [-70, 36, -33, 70], atol=1.5)
