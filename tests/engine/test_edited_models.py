"""A result belongs to the model's code as it is at the call."""

import json
import random
import shutil
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import learnenv_jax as le
from learnenv_jax.backends.cpu import host

from ..cases import CASES
from ..helpers import DATA, ENV, FIVE, KEY

pytestmark = pytest.mark.short_runs

SPEED, TABLE, ARRAY = 0.01, {"speed": 0.01}, np.array([0.01])


def helper(gap):
    return SPEED * gap


@jax.custom_jvp
def with_a_rule(gap):
    return 0.01 * gap


with_a_rule.defjvp(lambda primals, tangents: (with_a_rule(*primals), SPEED * tangents[0]))

READS = {
    "global": lambda self, gap: SPEED * gap,
    "dictionary": lambda self, gap: TABLE["speed"] * gap,
    "array": lambda self, gap: ARRAY * gap,
    "helper in a branch": lambda self, gap: lax.cond(gap[0] < 9, helper, jnp.zeros_like, gap),
    "class attribute": lambda self, gap: self.SPEED * gap,
}


class Follower(le.Circuit):
    reads: str = "global"
    gain: float = 1.0
    SPEED = 0.01

    def init(self, mean):
        return mean

    def production(self, state):
        return state

    def step(self, state, demand, dt):
        return state + self.gain * READS[self.reads](self, demand - state)


def cips(circuit, engine="auto"):
    options = {"steps": 2000, "engine": engine}
    return [le.sweep(circuit, ENV, **options).cip.item(), le.simulate(circuit, ENV, KEY, **options).cip.item()]


@pytest.mark.parametrize(
    ("reads", "engine"),
    [("global", "scan"), *(pytest.param(reads, "kernel", marks=pytest.mark.full) for reads in READS)],
)
def test_an_edit_to_anything_that_the_step_reads_takes_effect(reads, engine, monkeypatch):
    before, wanted = cips(Follower(reads), engine), cips(Follower(reads, gain=2), engine)
    monkeypatch.setitem(globals(), "SPEED", 0.02)
    monkeypatch.setitem(TABLE, "speed", 0.02)
    monkeypatch.setattr(Follower, "SPEED", 0.02)
    ARRAY[0] = 0.02
    try:
        np.testing.assert_allclose(cips(Follower(reads), engine), wanted, rtol=1e-5)
    finally:
        ARRAY[0] = 0.01
    monkeypatch.undo()
    assert cips(Follower(reads), engine) == before != wanted


@pytest.mark.full
def test_a_replaced_method_takes_effect_in_a_built_in_model_too(monkeypatch):
    before = le.simulate(le.SEPI(), ENV, KEY, 1)
    monkeypatch.setattr(le.SEPI, "init", lambda self, mean: 2 * mean)
    assert before.activity[0] == 1 and le.simulate(le.SEPI(), ENV, KEY, 1).activity[0] == 2
    monkeypatch.setattr(le.SEPI, "responsiveness", lambda self, activity: 3 * jnp.eye(2))
    assert le.sweep(le.SEPI(), ENV, steps=1).responsiveness.max() == 3


@pytest.mark.full
def test_an_edited_derivative_rule_takes_effect(monkeypatch):
    def slope():
        return le.sweep(Follower("rule"), ENV, steps=500, derivatives="gain").dcip_dgain.item()

    monkeypatch.setitem(READS, "rule", lambda self, gap: with_a_rule(gap))
    before = slope()
    monkeypatch.setitem(globals(), "SPEED", 0.0)
    assert slope() != pytest.approx(before, rel=0.01)


@pytest.mark.full
@pytest.mark.usefixtures("nothing_cached")
def test_an_unchanged_model_compiles_nothing_even_if_its_class_is_made_anew(monkeypatch, caplog):
    first, kernels = cips(Follower("helper in a branch")), []
    monkeypatch.setattr(host, "register", kernels.append)
    with jax.log_compiles():
        assert cips(type("Again", (Follower,), {})("helper in a branch")) == first
    assert not kernels and "XLA compilation" not in caplog.text


@pytest.mark.parametrize(
    "draw", [np.random.normal, np.random.default_rng(0).normal, random.random, lambda: np.random.poisson(1e-9)]
)
def test_a_random_number_from_outside_jax_is_refused(draw, monkeypatch):
    monkeypatch.setitem(READS, "chance", lambda self, gap: 0.0123 * gap + draw())
    with pytest.raises(le.InputError, match="noise_count"):
        le.sweep(Follower("chance"), ENV, steps=10)


def tuned_gain(threshold=0.04, onset=1e3):
    """The circuit of the manual, with a term that acts only late."""

    class TunedGain(le.Circuit):
        def init(self, mean):
            return mean, jnp.ones_like(mean), jnp.zeros(())

        def production(self, state):
            return state[0]

        def step(self, state, demand, dt):
            level, gain, time = state
            lack, rate = 1 - level / demand, dt / 3
            growth = rate * (jnp.abs(lack) - threshold) + jnp.where(time > onset, rate, 0)
            return level + rate * gain * lack, gain + gain * growth, time + dt

    return TunedGain()


def as_if_from_another_jax(path):
    with np.load(path) as stored:
        arrays = dict(stored)
    header = json.loads(str(arrays["header"]))
    header["code"] = [code | {"digest": "other", "traced by": "other"} for code in header["code"]]
    with path.open("wb") as file:
        np.savez(file, **arrays | {"header": json.dumps(header)})


@pytest.mark.parametrize("upgraded", [False, True])
@pytest.mark.full
def test_a_checkpoint_refuses_an_edited_model_and_no_other(upgraded, tmp_path):
    def run(circuit):
        return le.sweep(circuit, ENV, steps=1000, checkpoint=tmp_path / "run")

    first = run(tuned_gain())
    if upgraded:
        as_if_from_another_jax(tmp_path / "run")
    for edit in ({"threshold": 0.03}, {"onset": 2e3}):
        with pytest.raises(le.InputError, match="whose code gives different steps"):
            run(tuned_gain(**edit))
    assert run(tuned_gain()).cip == first.cip


@pytest.mark.full
def test_a_fits_checkpoint_refuses_a_late_edit(tmp_path):
    def run(onset):
        circuit = tuned_gain(onset=onset)
        return le.fit(lambda run: run.cip, circuit, ENV, "gamma", iterations=2, steps=500, checkpoint=tmp_path / "fit")

    run(1e3)
    with pytest.raises(le.InputError, match="whose code gives different steps"):
        run(2e3)


def stored_run(name, **options):
    """The runs from which the checkpoints in data/format-3-models come. JAX 0.10.2 wrote them."""
    circuit, environment = (tuned_gain(), ENV) if name == "tuned gain" else CASES[name]
    return le.sweep(
        circuit, environment, steps=600, observe={"far": lambda now: jnp.abs(now.demand - 1) > 0.1}, **options
    )


def stored_checkpoint(name):
    return DATA / "format-3-models" / f"{name.replace(', ', '-').replace(' ', '-')}.checkpoint"


STORED_CASES = [name for name in CASES if name != "learning" and stored_checkpoint(name).exists()]


@pytest.mark.parametrize(
    "name", ["tuned gain", "learning", *(pytest.param(name, marks=pytest.mark.full) for name in STORED_CASES)]
)
def test_a_stored_checkpoint_of_an_unchanged_model_opens_under_this_jax(name, tmp_path):
    shutil.copy(stored_checkpoint(name), tmp_path / "run")
    np.testing.assert_allclose(stored_run(name, checkpoint=tmp_path / "run").cip, stored_run(name).cip, rtol=1e-3)


def test_a_changed_demand_has_no_ceiling():
    class Gentle(le.OrnsteinUhlenbeck):
        def kick(self, matrix, gamma, noise, dt):
            return 0.3 * super().kick(matrix, gamma, noise, dt)

    for call in (lambda: le.sweep(le.SEPI(), Gentle(), ceiling=True), lambda: le.ceiling(Gentle(), 1.0)):
        with pytest.raises(le.InputError, match="its method kick differs"):
            call()


@pytest.mark.full
def test_a_start_that_would_replay_its_own_noise_warns():
    def warned(function, *arguments, **options):
        with warnings.catch_warnings(record=True, action="always") as caught:
            function(FIVE, *arguments, steps=100, **options)
        return any("same noise again" in str(warning.message) for warning in caught)

    data, run = le.sweep(FIVE, ENV, {"gamma": [0.05, 0.1]}, steps=100), le.simulate(FIVE, ENV, KEY, 100)
    assert warned(le.sweep, ENV, {"gamma": [0.1]}, start=data) and warned(le.sweep, ENV, start=run)
    assert warned(le.simulate, ENV, KEY, start=run) and warned(le.simulate, ENV, KEY, start=data.isel(gamma=0))
    assert not warned(le.sweep, ENV, {"gamma": [0.1]}, start=data, seed=1)
    assert not warned(le.sweep, ENV.replace(alpha=0), {"gamma": [0.1]}, start=data)
    assert not warned(le.simulate, ENV, jax.random.key(5), start=run)
