"""Events and switches in time, at single moments."""

import jax
import numpy as np
import pytest
from pytest import approx

import learnenv_jax as le

from .models import ONE, plain


def across(text, **changes):
    """The state once a step from the first state has made these changes."""
    circuit = le.Reactions(text)
    before = circuit.init(ONE)
    return plain(jax.jit(circuit._after_events)(before, before | changes, ONE))


def test_an_event_fires_only_as_its_trigger_turns_true():
    text = "x' = 1; x = 0; n = 0;  at x > 1: n = n + 1"
    assert across(text, x=0.5)["n"] == 0 and across(text, x=1.5)["n"] == 1
    circuit = le.Reactions(text)
    assert circuit._after_events({"x": 2.0, "n": 1.0}, {"x": 3.0, "n": 1.0}, ONE)["n"] == 1


def test_assignments_are_simultaneous_and_in_the_models_own_terms():
    text = "compartment cell = 2; species A in cell, B in cell;  A -> B; A;  A = 1; B = 3;  at time > 1: A = B, B = A"
    assert across(text, time=1.0) == {"A": 6, "B": 2, "time": 1}


def test_priorities_and_the_moment_at_which_values_are_taken():
    text = """
        a = 1; b = 1; c = 1; rank = 5
        at time > 1, priority = 1, fromTrigger = false: a = a + 1
        at time > 1, priority = rank, fromTrigger = false: a = a * 10
        at time > 1, priority = 0: b = a
        at time > 1 && a < 2, priority = 0, persistent = false: c = 7
    """
    assert across(text, time=1.0) == {"a": 11, "b": 1, "c": 1, "time": 1}
    low = le.Reactions(text, rank=0.5)
    assert low._after_events(low.init(ONE), low.init(ONE) | {"time": 1.0}, ONE)["a"] == 20


def test_a_cascade_runs_to_its_end_and_an_endless_one_gives_nan():
    chain = "a = 0; b = 0; c = 0;  at b > 0: c = b + 1;  at a > 0: b = a + 1;  at time > 1: a = 1"
    assert across(chain, time=1.0) == {"a": 1, "b": 2, "c": 3, "time": 1}
    endless = "a = 0;  at a > 0: a = -1;  at a < 0: a = 1;  at time > 1: a = 1"
    assert np.isnan(across(endless, time=1.0)["a"])


def test_events_at_time_zero():
    text = "a = 0; b = 0; c = 0;  at time >= 0, t0 = false: a = a + 1;  at time >= 0: b = 1;  at time > 0: c = c + 1"
    circuit = le.Reactions(text)
    first = circuit.init(ONE)
    assert plain(first) == {"a": 1, "b": 0, "c": 1, "time": 0}
    assert plain(circuit._after_events(first, first | {"time": 1.0}, ONE)) == {"a": 1, "b": 0, "c": 1, "time": 1}


def test_a_trigger_may_watch_the_demand():
    circuit = le.Reactions("n = 0; D = 1;  at D > 2: n = n + 1", demand="D")
    state = circuit.init(ONE)
    for demand in (1, 3, 4, 1, 3):
        state = circuit._after_events(state, state, demand * ONE)
    assert state["n"] == 2


@pytest.mark.parametrize(
    ("condition", "switches"),
    [
        ("time > start", [0.7]),
        ("hours - 0.1 > start", [48]),
        ("!(start - time >= 0) && time <= 3", [0.7, 3]),
        ("time - floor(time / 10) * 10 > 4", [4, 10, 14, 20, 24]),
    ],
)
def test_a_rate_has_switched_at_the_very_time_that_is_announced(condition, switches):
    circuit = le.Reactions(f"x' = piecewise(1, {condition}, 0); x = 0; start = 0.7; hours := time / 60")
    look = jax.jit(lambda circuit, state: (circuit.rates(state, ONE)["x"], circuit._event_times(state)))
    now = np.float32(0)
    for count, expected in enumerate(switches):
        rate, times = look(circuit, {"x": 0.0, "time": now})
        assert rate == count % 2
        now = min(np.float32(time) for time in times if time > now)
        assert now == approx(expected)
    assert look(circuit, {"x": 0.0, "time": now})[0] == len(switches) % 2
