"""A result, a join and a checkpoint are of one model, and of the one that was asked for."""

import json
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.plan.timeline import Timeline

from ..helpers import ENV, FIVE, KEY, LINE
from ..own_models import Follower, OneLevel

pytestmark = pytest.mark.short_runs

SETTINGS = {"speed": 2.0}


@pytest.fixture
def settings(monkeypatch):
    monkeypatch.setitem(SETTINGS, "speed", 2.0)
    return SETTINGS


def speed_times(lack):
    return SETTINGS["speed"] * lack


JITTED = jax.jit(speed_times)
HELPERS = {"jit": JITTED, "piecewise": lambda lack: jnp.piecewise(lack, [lack > 0], [speed_times, speed_times])}


def helped_by(helper):
    class Helped(OneLevel):
        def step(self, state, demand, dt):
            return state + dt * helper(demand - state)

    return Helped()


@pytest.mark.full
@pytest.mark.parametrize("name", ["jit", "piecewise"])
def test_a_global_that_a_remembered_function_reads_takes_effect(name, settings):
    circuit = helped_by(HELPERS[name])
    for settings["speed"] in 2.0, 5.0:
        expected = le.sweep(Follower(settings["speed"]), LINE, steps=1e5).cip
        np.testing.assert_allclose(le.sweep(circuit, LINE, steps=1e5).cip, expected, rtol=1e-4)


@pytest.mark.full
def test_join_refuses_runs_between_which_a_constant_changed(settings):
    circuit = helped_by(speed_times)
    first, same = (le.sweep(circuit, LINE, steps=1e5, seed=seed) for seed in (0, 1))
    settings["speed"] = 5.0
    edited = le.sweep(circuit, LINE, steps=1e5, seed=2)
    assert le.join(first, same).sizes["realization"] == 2
    for parts in [first, edited], [le.join(first, same), edited]:
        with pytest.raises(le.InputError, match="differ in the code of a model"):
            le.join(parts)

    older = first.drop_attrs(deep=False).assign_attrs({name: it for name, it in first.attrs.items() if name != "code"})
    assert le.join(older, same).sizes["realization"] == 2
    with pytest.raises(le.InputError, match="differ in the code of a model"):
        le.join(older, same, edited)
    upgraded = edited.assign_attrs(code=json.dumps(json.loads(edited.code) | {"traced by": "a later version"}))
    with pytest.warns(le.StatusWarning, match="would go unnoticed"):
        le.join(first, upgraded)


@pytest.mark.full
def test_join_refuses_runs_between_which_an_observable_changed():
    parts = [
        le.sweep(le.SEPI(), LINE, steps=1e5, seed=seed, observe={"high": lambda now, at=at: now.demand[0] > at})
        for seed, at in enumerate([1.1, 1.2])
    ]
    with pytest.raises(le.InputError, match="an observable"):
        le.join(parts)


def test_join_refuses_other_training_but_takes_parts_that_each_carry_on(tmp_path):
    def probed(seed, trained_at, probed_at):
        trained = le.sweep(FIVE, ENV.replace(alpha=trained_at), steps=1e4, seed=100 + seed)
        return le.sweep(FIVE, ENV.replace(alpha=probed_at), start=trained, steps=1e4, seed=seed)

    le.save(probed(0, 45, 0), tmp_path / "part.nc")
    with pytest.raises(le.InputError, match=r"alpha of the result that they start from \(45 against -45\)"):
        le.join(tmp_path / "part.nc", probed(1, -45, 0))
    assert le.join(tmp_path / "part.nc", probed(1, 45, 0)).sizes["realization"] == 2
    assert le.join(probed(0, 45, 45), probed(0, -45, -45)).sizes["alpha"] == 2


@pytest.mark.full
def test_join_refuses_starts_from_different_runs_of_simulate():
    runs = [le.simulate(FIVE.replace(kappa=kappa), ENV, KEY, 1e4) for kappa in (0.01, 0.02)]
    with pytest.raises(le.InputError, match="final state"):
        le.join([le.sweep(FIVE, ENV, start=run, steps=1e4, seed=seed) for seed, run in enumerate(runs, 1)])


@pytest.mark.full
@pytest.mark.parametrize("larger", [jnp.maximum, max])
def test_a_fits_checkpoint_notices_a_budget_that_is_not_yet_met(larger, tmp_path):
    def fitted(budget):
        def objective(run):
            return -run.performance + larger(run.cip - budget, 0.0) ** 2

        return le.fit(objective, le.SEPI(), LINE, "tau", iterations=2, steps=1e5, checkpoint=tmp_path / "fit")

    xr.testing.assert_equal(fitted(1.0).history, fitted(1.0).history)
    with pytest.raises(le.InputError, match="from another objective"):
        fitted(1.1)


def test_a_checkpoint_notices_an_edited_settled_state(settings, tmp_path):
    class Settling(Follower):
        def settled_state(self, environment, dt):
            return np.array([SETTINGS["speed"]])

    def run():
        return le.sweep(Settling(), LINE, start="settled", steps=1e5, checkpoint=tmp_path / "run")

    xr.testing.assert_equal(run(), run())
    settings["speed"] = 3.0
    with pytest.raises(le.InputError, match="another settled_state"):
        run()


@pytest.mark.full
def test_a_class_with_a_built_in_name_is_not_taken_for_that():
    class OrnsteinUhlenbeck(le.OrnsteinUhlenbeck):
        def step(self, state, noise, dt):
            return super().step(state, 2 * noise, dt)

    data = le.sweep(le.SEPI(), OrnsteinUhlenbeck(gamma=0.05), steps=1e5)
    for function in le.ceiling, le.models:
        with pytest.raises(le.InputError, match="not built in"):
            function(data)


def with_a_parameter(name):
    return type("Named", (Follower,), {"__annotations__": {name: float}, name: le.parameter(1.0)})


@pytest.mark.parametrize("name", ["activity", "check", "dimension"])
def test_a_parameter_may_not_hide_a_method(name):
    with pytest.raises(le.InputError, match=f"parameter '{name}' of Named would hide"):
        with_a_parameter(name)()


@pytest.mark.parametrize("name", ["seed", "state"])
def test_a_parameter_named_like_a_label_goes_by_its_whole_path(name):
    circuit = with_a_parameter(name)()
    with pytest.raises(le.InputError, match=f"write this parameter as 'circuit.{name}'"):
        le.sweep(circuit, LINE, {name: [1, 2]})
    assert le.means(le.sweep(circuit, LINE, {f"circuit.{name}": [1, 2]}, steps=1e5)).cip.dims == (f"circuit.{name}",)
    assert le.sweep(circuit, LINE, steps=1e5)[f"circuit.{name}"] == 1


@pytest.mark.full
def test_carrying_on_along_a_long_axis_takes_linear_memory():
    over = {"tau": np.linspace(1, 2, 8000)}
    earlier = le.sweep(le.SEPI(), LINE, over, steps=100, seed=1)
    tracemalloc.start()
    le.sweep(le.SEPI(), LINE, over, start=earlier, steps=100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8000**2 * 2


def test_a_short_record_that_is_repeated_takes_few_windows():
    timeline = Timeline([4_800_000], [960_000], period=12 * 8)
    assert len(timeline.all_windows().start) < 1100 and timeline.folded_lengths().sum() % 96 == 0


def test_a_callback_on_a_parameter_is_called_once_a_run(settings):
    calls = []

    def look_up(k):
        calls.append(k)
        return np.asarray(SETTINGS["speed"] * k)

    class Tabled(Follower):
        def step(self, state, demand, dt):
            k = jax.pure_callback(look_up, jax.ShapeDtypeStruct((), "float32"), self.k, vmap_method="sequential")
            return state + k * dt * (demand - state)

    for count, settings["speed"] in enumerate([2.0, 5.0], 1):
        expected = le.sweep(Follower(settings["speed"]), LINE, steps=2e4).cip
        np.testing.assert_allclose(le.sweep(Tabled(1.0), LINE, steps=2e4).cip, expected, rtol=1e-5)
        assert len(calls) == count


MISTAKES = {
    "SEPI has no field 'molecules': choose from tau": lambda: le.SEPI(molecules=10),
    "factor=1,000,000 turns": lambda: le.check_dt(le.SEPI(), LINE, factor=1e6),
    "tau has 1 masked": lambda: le.sweep(le.SEPI(), LINE, {"tau": np.ma.masked_equal([1, 2, 3], 2)}),
    "seed=18446744073709551616 is past the limit": lambda: le.sweep(le.SEPI(), LINE, seed=2**64),
    "a circuit for each by name": lambda: le.sweep(FIVE, ENV, {"sigma": [le.ring(3), le.ring(4)]}),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    with pytest.raises(le.InputError, match=words):
        MISTAKES[words]()


@pytest.mark.full
def test_an_objective_that_reads_a_series_is_told_what_it_gets():
    with pytest.raises(le.InputError, match="reads 'series', but gets only the averages"):
        le.fit(lambda run: run.series.cip.mean(), le.SEPI(), LINE, "tau", steps=1e4, record_every=1000)


def test_only_a_circuit_with_kappa_is_told_to_raise_it():
    with pytest.warns(le.StatusWarning, match=r"under_resolved \([^()]*lower dt\)"):
        le.sweep(le.SEPI(tau=4e-4), LINE, steps=1e5)
