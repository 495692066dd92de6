"""Dense recordings, and the choice of series."""

import jax
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.execution import driver
from learnenv_jax.execution.checkpoint import read_checkpoint
from learnenv_jax.plan import memory
from learnenv_jax.stopping import fixed_length
from learnenv_jax.stopping.window_sums import add_to_batches, totals_of_samples

from ..cases import Tracker
from ..helpers import DT, ENV, FIVE, KEY, normals, numpy_loop, stiffness
from .test_checkpoints import interrupt

pytestmark = pytest.mark.short_runs

GAMMAS = [0.02, 0.05, 0.1]
SCHEDULE = {"epochs": {"alpha": [0, 60]}, "steps": [2000, 1501], "burn_in": 500, "record_every": 3}


def dense(**options):
    """The edges of its batches fall inside samples, and each epoch ends with a short one."""
    return le.sweep(FIVE, ENV, {"gamma": GAMMAS}, **SCHEDULE | options)


def series_in(data):
    return {name.removeprefix("series_") for name in data if name.startswith("series_")}


def test_a_dense_recording_agrees_with_a_numpy_loop():
    data = le.sweep(le.SEPI(), ENV, {"gamma": GAMMAS}, steps=2000, burn_in=0, record_every=3).isel(realization=0)
    ends = np.append(np.arange(3, 2000, 3), 2000)
    for gamma in GAMMAS:
        activity, production, demand = numpy_loop(np.eye(2), [1, 1], stiffness(), gamma, normals(2000), kind="sepi")
        change = np.sum(np.diff(production, axis=0) ** 2, axis=1) / DT**2
        run = data.sel(gamma=gamma)
        np.testing.assert_allclose(run.series_demand, demand[ends], rtol=1e-4)
        for found, by_step in ((run.series_activity, activity[:-1]), (run.series_cip, change)):
            means = [interval.mean(axis=0) for interval in np.split(by_step, ends[:-1])]
            np.testing.assert_allclose(found, means, rtol=1e-2 if by_step is change else 1e-5, atol=1e-7)


def test_the_result_does_not_depend_on_rounds_or_groups(monkeypatch):
    wanted = dense()
    monkeypatch.setattr(driver, "_windows_for_a_first_round", lambda *_: 1)
    monkeypatch.setattr(driver, "_windows_for_a_round", lambda *_: 149)
    monkeypatch.setattr(fixed_length, "_trajectories_that_fit", lambda job, platform: 2)
    xr.testing.assert_identical(dense(), wanted)


def test_windows_are_added_strictly_in_order():
    random = np.random.default_rng(0)
    parts = np.repeat([4, 5, 6, 7], [300, 1, 2, 97])
    sums = (random.normal(size=(400, 1, 2)) * 10 ** random.uniform(-12, 12, (400, 1, 2))).astype(np.float32)
    carried = np.zeros((8, 1, 2))
    carried[4] = 1 / 3
    wanted = carried.copy()
    for part, window in zip(parts, sums, strict=True):
        wanted[part] += window

    short = totals_of_samples(carried[4], parts, sums.swapaxes(0, 1))
    np.testing.assert_array_equal(short.swapaxes(0, 1), wanted[4:])
    add_to_batches(carried, parts, sums)
    np.testing.assert_array_equal(carried, wanted)


def test_record_keeps_only_those_series_in_results_checkpoints_and_files(tmp_path, monkeypatch):
    whole, path = dense(), tmp_path / "run"
    monkeypatch.setattr(driver, "_windows_for_a_first_round", lambda *_: 1)
    interrupt(monkeypatch, after=3)
    with pytest.raises(KeyboardInterrupt):
        dense(record=["production", "cip"], checkpoint=path)
    monkeypatch.undo()
    saved = read_checkpoint(path)[1]
    by_sample = {key for key, array in saved.items() if whole.sizes["step"] in array.shape}
    assert by_sample == {"block.series.cip", "block.series.production"} and saved["block.position"] > 0
    with pytest.raises(le.InputError, match=r'record was \["cip", "production"\], and is now null'):
        dense(checkpoint=path)

    chosen = dense(record=("cip", "production", "cip"), checkpoint=path)
    left_out = [f"series_{name}" for name in series_in(whole) - {"cip", "production"}]
    xr.testing.assert_identical(chosen, whole.drop_vars(left_out))
    le.save(chosen, tmp_path / "chosen.nc")
    joined = le.join(tmp_path / "chosen.nc", dense(record=["production", "cip"], seed=1))
    assert series_in(joined) == {"cip", "production"} and joined.sizes["realization"] == 2
    with pytest.raises(le.InputError, match="whether they hold series_activity"):
        le.join(chosen, dense(seed=1))


def test_a_series_that_only_some_circuits_have_is_nan_for_the_others():
    data = le.sweep({"mine": Tracker(), "sepi": le.SEPI()}, ENV, steps=1000, record_every=500, record="responsiveness")
    assert series_in(data) == {"responsiveness"} and data.series_responsiveness.sel(circuit="mine").isnull().all()
    np.testing.assert_array_equal(data.series_responsiveness.sel(circuit="sepi", realization=0), [np.eye(2)] * 2)


@pytest.mark.full
def test_simulate_gives_none_for_the_series_that_are_left_out():
    series = le.simulate(le.SEPI(), ENV, KEY, 600, record_every=200, record=["production"]).series
    assert {name for name, value in vars(series).items() if value is not None} == {"step", "production"}
    _, production, _ = numpy_loop(np.eye(2), [1, 1], stiffness(), 0.05, normals(600), kind="sepi")
    np.testing.assert_allclose(series.production, production[200::200], rtol=1e-5)


@pytest.mark.full
def test_record_chooses_among_observables_and_simulate_takes_it_under_transforms():
    observe = {"gap": lambda now: now.production - now.demand, "total": lambda now: now.activity.sum()}
    options = {"steps": 600, "record_every": 200, "observe": observe, "record": ["gap", "demand"]}

    def last_gap(tau):
        series = le.simulate(le.SEPI(tau), ENV, KEY, **options).series
        return series.observed["gap"][-1, 0], series

    slopes, series = jax.jit(jax.vmap(jax.grad(last_gap, has_aux=True)))(np.array([1.0, 3.0]))
    assert {name for name, value in vars(series).items() if value is not None} == {"step", "demand", "observed"}
    assert list(series.observed) == ["gap"]

    def plain_gap(tau):
        _, production, demand = numpy_loop(np.eye(2), [1, 1], stiffness(), 0.05, normals(600), tau=tau, kind="sepi")
        return (production - demand)[400:600, 0].mean()

    for index, tau in enumerate((1, 3)):
        assert series.observed["gap"][index, -1, 0] == pytest.approx(plain_gap(tau), rel=1e-3)
        assert slopes[index] == pytest.approx((plain_gap(tau + 1e-4) - plain_gap(tau - 1e-4)) / 2e-4, rel=1e-2)


def test_the_memory_estimate_counts_only_the_chosen_series(monkeypatch):
    whole = dense()
    monkeypatch.setattr(memory, "free_memory", lambda: 2 * whole.nbytes)
    with pytest.raises(le.InputError, match=r"a larger record_every, or only some series, as in record=\["):
        dense()
    assert series_in(dense(record=["cip", "production"])) == {"cip", "production"}


def test_pictures_show_what_was_recorded_and_say_how_to_get_the_rest():
    data = dense(record=["cip", "production"]).isel(gamma=0)
    assert [ax.get_ylabel() for ax in le.plot.overview(data).axes] == ["control input power", "production"]
    with pytest.raises(le.InputError, match=r"'performance' was not recorded: .* cip, production, or .* in record"):
        le.plot.series(data)
    with pytest.raises(le.InputError, match="did you mean 'production'"):
        le.plot.overview(data, "prodution")
