import jax
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import learnenv_jax as le
from learnenv_jax.backends import cpu
from learnenv_jax.execution.runners import on_cores

from ..helpers import ENV, FIVE

pytestmark = pytest.mark.short_runs

GAMMAS = np.linspace(0.01, 0.2, 11).tolist()


def test_every_point_is_what_simulate_gives_there():
    over = {"kappa": [0.01, 0.03], "alpha": [-60, 30], "anisotropy": [2], "tau": [1, 3], "d": [-0.1]}
    data = le.sweep(FIVE, ENV, over, steps=20_001, realizations=2, seed=3)
    assert data.cip.dims == (*over, "realization")
    point = data.sel(kappa=0.03, alpha=-60, tau=1, realization=1).squeeze()
    key = jax.random.fold_in(jax.random.key(3), 1)
    run = le.simulate(FIVE.replace(kappa=0.03, tau=1, d=-0.1), ENV.replace(alpha=-60, anisotropy=2), key, 20_001)
    for name in ("performance", "cip", "activity", "learned_angle", "cip_se", "responsiveness"):
        np.testing.assert_allclose(point[name], getattr(run, name), rtol=2e-3)
    assert (data.gamma, data.floor, data.seed, data.steps, data.burn_in) == (0.05, 1e-12, 3, 20_001, 16_000)
    assert (data.package_version, data.format_version, data.engine) == (le.__version__, 3, "kernel")


@pytest.mark.full
@given(st.permutations(GAMMAS), st.integers(1, 11))
def test_any_order_or_part_of_the_grid_gives_the_same_values(order, count):
    whole, part = (le.sweep(FIVE, ENV, {"gamma": g}, steps=3000, realizations=3) for g in (GAMMAS, order[:count]))
    xr.testing.assert_equal(whole.sel(gamma=order[:count]), part)


@pytest.mark.parametrize("engine", ["kernel", pytest.param("scan", marks=pytest.mark.full)])
def test_values_do_not_depend_on_cores_or_recording(engine, monkeypatch):
    def run(**options):
        return le.sweep(FIVE, ENV, {"gamma": np.linspace(0.01, 0.1, 70)}, steps=40_000, engine=engine, **options)

    plain, recorded = run(), run(record_every=777)
    np.testing.assert_allclose(plain.cip, recorded.cip, rtol=1e-5)
    np.testing.assert_array_equal(recorded.series_demand.isel(step=-1), run(record_every=40_000).series_demand[:, :, 0])
    monkeypatch.setattr(on_cores, "_lanes_a_core", lambda operations: 8)
    xr.testing.assert_identical(plain, run(threads=3))


def test_noise_is_shared_unless_asked_otherwise():
    over = {"gamma": [0.05] * 3}
    shared, own = (le.sweep(FIVE, ENV, over, steps=2000, realizations=2, independent_noise=x) for x in (False, True))
    assert (len(np.unique(shared.cip)), len(np.unique(own.cip))) == (2, 6)
    key = jax.random.fold_in(jax.random.fold_in(jax.random.key(0), 1), 2)
    assert own.cip[2, 1].item() == pytest.approx(le.simulate(FIVE, ENV, key, 2000).cip.item(), rel=1e-3)


def test_zipped_axes_pair_their_values():
    over = {"gamma": [0.01, 0.1], "kappa": [0.01, 0.02], "tau": [1, 2, 3]}
    crossed, zipped = (le.sweep(FIVE, ENV, over, steps=1000, zipped=z) for z in (False, ["gamma", "kappa"]))
    assert zipped.cip.dims == ("point", "tau", "realization")
    np.testing.assert_array_equal(zipped.cip, crossed.cip.values[[0, 1], [0, 1]])


def test_named_circuits_and_the_ceiling_at_each_point():
    data = le.sweep(
        {"five": FIVE, "sepi": le.SEPI()}, ENV, {"gamma": [0.02, 0.1], "kappa": [0.02]}, steps=1000, ceiling=True
    )
    alone = le.sweep(le.SEPI(), ENV, {"gamma": [0.02, 0.1]}, steps=1000)
    np.testing.assert_array_equal(data.cip.sel(circuit="sepi", kappa=0.02), alone.cip)
    assert data.activity.sel(circuit="sepi", regulator=2).isnull().all()
    assert data.ceiling[1, 1, 0, 0] == pytest.approx(le.ceiling(ENV.replace(gamma=0.1), alone.cip[1, 0].item()))


@pytest.mark.usefixtures("nothing_cached")
def test_new_values_seeds_and_lengths_compile_nothing():
    def run(value, seed, steps, name):
        le.sweep(FIVE.replace(tau=value), ENV, {name: np.linspace(0.01, 0.1, 20 + seed)}, steps=steps, seed=seed)
        le.simulate(FIVE.replace(tau=value), ENV, jax.random.key(seed), steps, burn_in=seed)

    run(3.0, 0, 1000, "gamma")
    events, kernels = [], cpu._compiled.cache_info().misses
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
    run(2, 9, 54_321, "kappa")
    assert not [event for event in events if "backend_compile" in event]
    assert cpu._compiled.cache_info().misses == kernels
    jax.jit(lambda x: x + 1)(1.0)
    assert [event for event in events if "backend_compile" in event]


def test_many_short_trajectories_run_block_by_block():
    data = le.sweep(le.SEPI(), ENV, {"gamma": np.linspace(1e-5, 1e-3, 5000)}, steps=64, realizations=2)
    scaled = data.cip / data.gamma  # SEPI is linear at small Γ, and the noise is shared.
    np.testing.assert_allclose(scaled / scaled[-1], 1, rtol=0.05)


def test_progress_stays_out_of_pipes(capsys):
    le.sweep(FIVE, ENV, steps=2e7)
    assert capsys.readouterr().err == ""
    le.sweep(FIVE, ENV, steps=4e7, progress=True)
    assert "step/s" in capsys.readouterr().err
