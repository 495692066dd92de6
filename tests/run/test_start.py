"""Carrying on from an earlier result, with a fresh demand and clock."""

import jax
import numpy as np
import pytest

import learnenv_jax as le

from ..cases import Tracker
from ..helpers import DATA, DT, ENV, FIVE, KEY, normals, numpy_loop, stiffness

pytestmark = [
    pytest.mark.short_runs,
    pytest.mark.filterwarnings("ignore:.*same noise again:learnenv_jax.StatusWarning"),
]

GRID = {"kappa": [0.01, 0.1]}


@pytest.fixture(scope="module")
def trained():
    return le.sweep(FIVE, ENV, GRID, steps=30_000, realizations=2)


def cip_from(state, kappa):
    production = numpy_loop(le.ring(5), state, stiffness(alpha=-20), 0.1, normals(1000), kappa)[1]
    return np.mean(np.sum(np.diff(production, axis=0) ** 2, axis=1)) / DT**2


def test_each_point_carries_on_from_its_own_state_through_a_file(trained, tmp_path):
    le.save(trained, tmp_path / "trained.nc")
    other = le.OrnsteinUhlenbeck(0.1, alpha=-20)
    data = le.sweep(FIVE, other, GRID, steps=1000, burn_in=0, start=le.load(tmp_path / "trained.nc"))
    assert data.sizes["realization"] == 2
    for kappa in GRID["kappa"]:
        point = trained.sel(kappa=kappa, realization=0)
        wanted = cip_from(point.final_state.values, kappa)
        assert data.cip.sel(kappa=kappa, realization=0) == pytest.approx(wanted, rel=1e-3)
        run = le.simulate(FIVE.replace(kappa=kappa), other, KEY, 1000, 0, start=point)
        assert run.cip == pytest.approx(wanted, rel=1e-3)


@pytest.mark.full
def test_a_run_starts_a_whole_grid_and_its_derivatives():
    run = le.simulate(FIVE, ENV, KEY, 30_000)
    other, state = le.OrnsteinUhlenbeck(0.1, alpha=-20), np.array(run.state.circuit, float)
    data = le.sweep(FIVE, other, GRID, steps=1000, burn_in=0, start=run, derivatives="kappa").isel(realization=0)
    np.testing.assert_allclose(data.cip, [cip_from(state, kappa) for kappa in GRID["kappa"]], rtol=1e-3)
    wanted = (cip_from(state, 0.1 + 1e-6) - cip_from(state, 0.1 - 1e-6)) / 2e-6
    slope = jax.grad(lambda kappa: le.simulate(FIVE.replace(kappa=kappa), other, KEY, 1000, 0, start=run).cip)(0.1)
    np.testing.assert_allclose([data.dcip_dkappa[1], slope], wanted, rtol=1e-2)


@pytest.mark.full
def test_a_trained_circuit_can_be_probed_with_a_record():
    probe = le.Recorded(np.tile([2.0, 1.0], (101, 1)), DT)
    first = le.simulate(Tracker(), ENV, KEY, 5000)
    run = le.simulate(Tracker(), probe, KEY, start=first)
    level = np.asarray(first.state.circuit["level"])
    np.testing.assert_allclose(run.state.circuit["level"], [2, 1] + (level - [2, 1]) * (1 - 5 * DT) ** 100, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda data: le.sweep(FIVE, ENV, start=le.load(DATA / "format-1.nc").sel(circuit="five")),
            "without final states",
        ),
        (lambda data: le.sweep(le.SEPI(), ENV, start=data.isel(kappa=0)), "same form"),
        (lambda data: le.sweep(FIVE, ENV, start=data), "kappa"),
        (lambda data: le.simulate(FIVE, ENV, KEY, start=data), "many runs"),
        (lambda data: le.simulate(FIVE, ENV, KEY, start="setled"), "'settled'"),
        (lambda data: jax.jit(lambda k: le.simulate(FIVE.replace(kappa=k), ENV, KEY, start="settled"))(1), "concrete"),
    ],
)
def test_a_start_that_does_not_fit_is_refused(trained, call, message):
    with pytest.raises(le.InputError, match=message):
        call(trained)


@pytest.mark.parametrize(
    ("over", "zipped"), [({"kappa": [0.01, 0.1], "alpha": [0, 60]}, True), ({"expressed": 1 - np.eye(5)[3:]}, False)]
)
def test_zipped_points_and_arrays_are_matched_by_their_values(over, zipped):
    earlier = le.sweep(FIVE, ENV, over, zipped=zipped, steps=30_000)
    ahead, back = (
        le.sweep(FIVE, ENV, {name: v[::way] for name, v in over.items()}, zipped=zipped, steps=99, start=earlier)
        for way in (1, -1)
    )
    np.testing.assert_array_equal(ahead.activity[::-1], back.activity)
    with pytest.raises(le.InputError, match="start has no run at"):
        le.sweep(FIVE, ENV, {name: np.multiply(v, 0) for name, v in over.items()}, zipped=zipped, start=earlier)


def test_a_regulator_that_is_knocked_out_after_training_is_absent(trained):
    mutant = FIVE.replace(activators=0.8 * np.eye(5) + 0.2 * np.roll(np.eye(5), 1, 0)).knock_out(0)
    earlier = trained.isel(kappa=0, realization=0)
    emptied = earlier.assign(final_state=earlier.final_state * [0, 1, 1, 1, 1])
    one, other = (le.sweep(mutant, ENV, steps=5000, burn_in=0, start=start) for start in (earlier, emptied))
    np.testing.assert_array_equal(one.activity, other.activity)
    assert one.activity[0, 0] == 0 < earlier.final_state[0]


@pytest.mark.full
def test_a_mean_or_a_check_of_dt_is_no_start(trained):
    with pytest.raises(le.InputError, match="lost its status"):
        le.sweep(FIVE, ENV, GRID, start=trained.mean("realization"))
    with pytest.raises(le.InputError, match="several time steps"):
        le.sweep(FIVE, ENV, start=le.check_dt(FIVE, ENV, steps=100))
