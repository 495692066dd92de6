"""The solver of the mean-field theory: its derivatives, its answers for wide circuits, and its failures."""

import numpy as np
import pytest
from scipy import integrate, stats

import learnenv_jax as le
from learnenv_jax.systems.system import assemble
from learnenv_jax.theory import learning, mean_field, relaxation
from learnenv_jax.theory.fluctuations import fluctuations
from learnenv_jax.theory.memo import Memo
from learnenv_jax.theory.points import Points
from learnenv_jax.theory.slopes import slopes_by_production, slopes_by_weight

from ..helpers import ENV, FIVE, KEY

pytestmark = pytest.mark.short_runs


def lopsided_model(regulators, metabolites):
    """No symmetry hides a transposed matrix or a missing factor."""
    axes = stats.ortho_group.rvs(metabolites, random_state=0)
    stiffness = (axes * np.geomspace(5, 200, metabolites)) @ axes.T
    environment = le.OrnsteinUhlenbeck.from_stiffness(stiffness, 0.1, mean=np.linspace(0.8, 1.5, metabolites))
    circuit = le.LearningCircuit(le.random_layout(regulators, metabolites), tau=0.5, set_point=1.1)
    return learning.learning_model(Points.of(assemble(circuit, environment, None), {}, 1))


@pytest.mark.parametrize(("regulators", "metabolites"), [(5, 2), (12, 4), (3, 5)])
def test_slopes_against_finite_differences(regulators, metabolites):
    model = lopsided_model(regulators, metabolites)
    activity, share = np.random.default_rng(0).uniform(0.1, 1, (2, 1, regulators))

    def state_at(activity):
        return fluctuations(model, model.production(activity), activity * share)

    by_weight = slopes_by_weight(model, state_at(activity), activity * share)
    drive_slopes = slopes_by_production(model, activity) + by_weight.drive
    for regulator, nudge in enumerate(1e-4 * np.eye(regulators)):
        above, below = state_at(activity * np.exp(nudge)), state_at(activity * np.exp(-nudge))
        np.testing.assert_allclose(drive_slopes[..., regulator], (above.drive - below.drive) / 2e-4, atol=1e-8)
        np.testing.assert_allclose(by_weight.spread[..., regulator], (above.spread - below.spread) / 2e-4, atol=1e-9)


def test_in_a_wide_circuit_the_living_regulators_are_in_balance_and_the_others_decline():
    model = lopsided_model(100, 10)
    activity, share, _ = learning.settle(model, memory_times=1e6)
    state = fluctuations(model, model.production(activity), activity * share)

    def mean_response(z):
        return np.maximum(state.drive + state.spread * z, 0) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    z = np.linspace(-8, 8, 8001)[:, None, None]
    growth = integrate.trapezoid(mean_response(z), z, axis=0) / model.kappa - 1
    alive = activity > 1e-6
    assert 10 < alive.sum() < 100
    np.testing.assert_allclose(growth[alive], 0, atol=1e-4)
    assert (growth[~alive] < 0).all()


@pytest.mark.parametrize(
    ("ask", "consequence"),
    [
        (lambda: mean_field(FIVE, ENV), "gives NaN"),
        (lambda: le.theory.settled_states(assemble(FIVE, ENV, None), {}, 1), "unsettled start"),
        (lambda: le.simulate(FIVE, ENV, KEY, 2, 0, start="settled"), "unsettled start"),
        (lambda: le.sweep(FIVE, ENV, start="settled", steps=2, burn_in=0), "unsettled start"),
        (lambda: le.learning_threshold(FIVE, ENV, method="mean_field"), "wrong threshold"),
    ],
    ids=["mean_field", "settled_states", "simulate", "sweep", "learning_threshold"],
)
def test_a_solver_that_runs_out_of_steps_says_so_every_time(monkeypatch, ask, consequence):
    monkeypatch.setattr(learning, "_memo", Memo())
    monkeypatch.setattr(relaxation, "MAX_STEPS", 3)
    for _ in range(2):
        with pytest.warns(le.StatusWarning, match=f"{consequence} at 1 point.*did not converge"):
            ask()


@pytest.mark.parametrize(
    ("circuit", "environment", "columns"),
    [
        (FIVE, ENV.replace(gamma=0.35), {"kappa": np.array([0.005, 0.02])}),
        (le.TwoComponent(), le.OrnsteinUhlenbeck.from_stiffness(7.5, 0.05), {"gain": np.array([1e9, 0])}),
    ],
)
def test_a_start_that_outgrows_the_time_step_is_flagged(circuit, environment, columns):
    with pytest.warns(le.StatusWarning, match="unsettled start at 1 point.*smaller dt"):
        le.theory.settled_states(assemble(circuit, environment, None), columns, 2)
