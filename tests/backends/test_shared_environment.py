"""Vectors of lanes whose environments agree step only one of them, and get the same numbers as if they did not."""

import jax
import numpy as np
import pytest

import learnenv_jax as le
from benchmarks.gpu_code import loop_of
from learnenv_jax.backends import choice
from learnenv_jax.backends.cpu.tile import Tile
from learnenv_jax.compiler.slices import environment_rows

from ..helpers import ENV, FIVE, KEY

pytestmark = pytest.mark.short_runs

# Enough for several vectors in each tile, with a ragged last one.
KAPPAS = np.linspace(0.005, 0.03, 75)
OPTIONS = {"steps": 700, "burn_in": 200}


def test_the_shape_of_the_grid_changes_no_bit():
    gammas = [0.02, 0.05]
    demand_shared = le.sweep(FIVE, ENV, {"gamma": gammas, "kappa": KAPPAS}, realizations=2, **OPTIONS)
    interleaved = le.sweep(FIVE, ENV, {"kappa": KAPPAS, "gamma": gammas}, realizations=2, **OPTIONS)
    alone = le.sweep(FIVE.replace(kappa=KAPPAS[40]), ENV.replace(gamma=0.05), realizations=2, **OPTIONS)
    for name in ("performance", "cip", "activity", "final_state"):
        np.testing.assert_array_equal(demand_shared[name], interleaved[name].transpose(*demand_shared[name].dims))
        np.testing.assert_array_equal(demand_shared[name].isel(gamma=1, kappa=40), alone[name])


@pytest.mark.full
def test_environments_part_and_stay_apart_across_epochs():
    """In the last epoch all have the same parameters again, but not the same demand."""

    def run(middle_gamma):
        epochs = {"gamma": jax.numpy.stack([0.05, middle_gamma, 0.05])}
        result = le.simulate(FIVE, ENV, KEY, 30, 0, epochs=epochs)
        return result.performance, result.state.environment

    middle_gammas = np.repeat(np.float32([0.01, 0.2, 0.01, 0.2]), 32)
    performance, demand = jax.vmap(run)(middle_gammas)
    for lane in (31, 63, 127):
        alone = run(middle_gammas[lane])
        np.testing.assert_allclose(performance[lane], alone[0], rtol=1e-5)
        np.testing.assert_array_equal(demand[lane], alone[1])
    assert abs(demand[31] - demand[63]).max() > 1e-3


@pytest.mark.full
def test_a_shared_demand_is_stepped_in_one_place_only(monkeypatch, new_loops):
    """Without the copy to the others, all vectors but the first keep the demand that they began with."""
    monkeypatch.setattr(Tile, "copy_environment", lambda *_: None)
    monkeypatch.setattr(choice, "_examine", lambda loop, platform: ("llvm", ""))
    runs = jax.vmap(lambda kappa: le.simulate(FIVE.replace(kappa=kappa), ENV, KEY, 100, threads=1))(KAPPAS[:32])
    assert (runs.state.environment[0] != 1).all() and (runs.state.environment[-1] == 1).all()


def test_the_environments_part_is_its_state_and_the_terms_that_read_no_other():
    loop = loop_of(FIVE, ENV)
    spread = loop.state_size + loop.term_count - 1
    assert environment_rows(loop) == [6, 7, spread]
