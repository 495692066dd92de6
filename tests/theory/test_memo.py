"""The mean-field theory solves a point once, and never gives the answer of another."""

import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.systems.system import assemble
from learnenv_jax.theory import learning, mean_field, settled_states
from learnenv_jax.theory.memo import Memo

from ..helpers import ENV, FIVE, KEY

pytestmark = pytest.mark.short_runs


@pytest.fixture
def forget(monkeypatch):
    def start_afresh(**options):
        monkeypatch.setattr(learning, "_memo", Memo(**options))

    start_afresh()
    return start_afresh


@pytest.fixture
def solved(monkeypatch, forget):
    """The number of points in each call of the solver."""
    counts = []
    relax = learning.relax

    def counted(model, duration):
        counts.append(len(duration))
        return relax(model, duration)

    monkeypatch.setattr(learning, "relax", counted)
    return counts


def test_a_second_call_computes_nothing(solved, monkeypatch):
    first = mean_field(FIVE, ENV)
    monkeypatch.delattr(learning, "fluctuations")  # Not even the averages at the settled state.
    second = mean_field(le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05))
    xr.testing.assert_identical(first, second)
    assert solved == [1]


def test_settled_starts_use_the_points_of_a_prediction(solved):
    mean_field(FIVE, ENV, {"gamma": [0.01, 0.03, 0.05]})
    le.sweep(FIVE, ENV, {"gamma": [0.03]}, start="settled", steps=2, burn_in=0)
    le.simulate(FIVE, ENV, KEY, 2, 0, start="settled")
    assert solved == [3]


@pytest.mark.parametrize("sigma", [le.ring(5), np.abs(le.random_layout(12, 2))], ids=["even", "lopsided"])
def test_only_new_points_are_solved_and_no_digit_depends_on_that(solved, forget, sigma):
    circuit, over = le.LearningCircuit(sigma), {"mean": [[1, 1], [1, 3], [2, 1], [1, 1]]}
    mean_field(circuit, ENV.replace(mean=[1, 3]))
    in_parts = mean_field(circuit, ENV, over)
    assert solved == [1, 2]
    forget()
    xr.testing.assert_identical(in_parts, mean_field(circuit, ENV, over))


@pytest.mark.parametrize(
    ("circuit", "environment", "dt"),
    [
        (FIVE.replace(sigma=le.ring(5)[::-1]), ENV, None),
        (FIVE.replace(kappa=0.015 + 1e-12), ENV, None),
        (FIVE.replace(tau=2), ENV, None),
        (FIVE.replace(d=-0.01), ENV, None),
        (FIVE.replace(floor=0.1), ENV, None),
        (FIVE.replace(set_point=1.1), ENV, None),
        (FIVE.replace(self_activation=False), ENV, None),
        (FIVE.knock_out(1), ENV, None),
        (FIVE, ENV.replace(gamma=0.06), None),
        (FIVE, ENV.replace(alpha=10), None),
        (FIVE, ENV.replace(mean=2), None),
        (FIVE, ENV.replace(transition="exact"), None),
        (FIVE, ENV, 1e-3),
    ],
)
def test_any_change_is_solved_anew(solved, circuit, environment, dt):
    before = mean_field(FIVE, ENV)
    after = mean_field(circuit, environment, dt=dt)
    assert solved == [1, 1]
    assert (before.activity != after.activity).any()


def test_a_model_that_is_edited_in_place_is_solved_anew(forget):
    layout = le.ring(5)

    class Edited(le.LearningCircuit):
        def regulation(self):
            return layout

    circuit = Edited(le.ring(5))
    before = mean_field(circuit, ENV)
    layout[:] = np.roll(layout, 1, axis=0)
    np.testing.assert_allclose(mean_field(circuit, ENV).activity, np.roll(before.activity, 1), atol=1e-8)


def test_writing_to_a_result_spoils_no_later_one(solved):
    system = assemble(FIVE, ENV, None)
    first = mean_field(FIVE, ENV)
    wanted = first.copy(deep=True)
    for variable in first.data_vars.values():
        variable.values[...] = -1
    settled_states(system, {}, 1)[...] = -1
    xr.testing.assert_identical(mean_field(FIVE, ENV), wanted)
    np.testing.assert_array_equal(settled_states(system, {}, 1)[0], wanted.activity)
    assert solved == [1]


def test_a_full_memo_forgets_the_point_that_was_asked_for_longest_ago(solved, forget):
    def is_solved_anew(gamma):
        solved.clear()
        settled_states(assemble(FIVE, ENV.replace(gamma=gamma), None), {}, 1)
        return bool(solved)

    forget(max_bytes=2400)  # Room for two points.
    anew = [is_solved_anew(gamma) for gamma in (0.01, 0.02, 0.01, 0.03, 0.01, 0.02)]
    assert anew == [True, True, False, True, False, True]


def test_a_grid_may_be_larger_than_the_memo(forget):
    over = {"gamma": [0.01, 0.02, 0.03]}
    wanted = mean_field(FIVE, ENV, over)
    forget(max_bytes=0)
    xr.testing.assert_identical(mean_field(FIVE, ENV, over), wanted)
