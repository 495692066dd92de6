"""The mean-field theory, against the reference runs, closed forms and simulation."""

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import learnenv_jax as le
from learnenv_jax.systems.system import assemble
from learnenv_jax.theory import mean_field, static_fixed_point
from learnenv_jax.theory.gaussian import rectified_covariance

from ..helpers import DATA, ENV, FIVE, LINE

pytestmark = pytest.mark.short_runs

ROWS = list(pd.read_csv(DATA / "reference.csv").itertuples())


def allowed(row):
    """The table of docs/theory.md: the error in performance and in CIP."""
    if row.tau < 3:
        return 0.04, 0.19
    return (0.001, 0.045) if row.gamma == 0.005 else (0.006, 0.018) if row.gamma <= 0.1 else (0.01, 0.025)


@pytest.mark.parametrize("row", ROWS, ids=lambda row: f"{row.Index}-{row.circuit}")
def test_reference_runs_are_predicted(row):
    circuit = le.LearningCircuit(le.ring(row.regulators), row.kappa, row.tau, row.d, row.circuit == "learning")
    environment = le.OrnsteinUhlenbeck(row.gamma, row.anisotropy, row.alpha)
    guess = mean_field(le.SEPI(row.tau) if row.circuit == "sepi" else circuit, environment)
    for name, share in zip(("performance", "cip"), allowed(row), strict=True):
        assert guess[name].item() == pytest.approx(getattr(row, name), rel=share)


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(-0.99, 0.99))
def test_rectified_covariance_against_quadrature(first, second, correlation):
    def product(z):  # Given the first variable, the second is Gaussian.
        centre, spread = second + correlation * z, np.sqrt(1 - correlation**2)
        other = centre * special.ndtr(centre / spread) + spread * stats.norm.pdf(centre / spread)
        return (first + z) * other * stats.norm.pdf(z)

    means = [stats.norm(centre).expect(lb=0) for centre in (first, second)]
    found = rectified_covariance(np.array([first, second]), np.array([[1, correlation], [correlation, 1]]))
    assert found[0, 1] == pytest.approx(integrate.quad(product, -first, 10)[0] - np.prod(means), abs=1e-5)


@given(st.integers(3, 8), st.floats(0.005, 0.05), st.floats(0.5, 2), st.floats(0.5, 2))
def test_a_steady_demand_gives_the_static_fixed_point(count, kappa, first, second):
    circuit = le.LearningCircuit(le.ring(count), kappa)
    guess = mean_field(circuit, ENV.replace(gamma=0, mean=[first, second]))
    fixed = le.theory.static_fixed_point(circuit, [first, second])
    np.testing.assert_allclose(guess.activity.values @ circuit.sigma, fixed.production, atol=1e-4)
    assert guess.cip == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_pairs_settle_at_their_closed_form_whatever_gamma_is(size):
    environment = le.OrnsteinUhlenbeck.from_stiffness(7.5 * np.eye(size))
    guess = mean_field(le.LearningCircuit(le.axis_pairs(size), 0.01), environment, {"gamma": [0.01, 0.03]})
    np.testing.assert_allclose(-guess.performance, 0.01 * np.sqrt(2 * np.pi * size), rtol=0.01)


def test_turning_the_demand_by_one_regulator_is_felt_only_through_the_mean():
    guess = mean_field(FIVE, ENV.replace(gamma=0.1), {"alpha": [0, 72, 144]})
    np.testing.assert_allclose(guess.performance, guess.performance[0], rtol=0.02)
    np.testing.assert_allclose(guess.learned_angle, [0, 72, -36], atol=3)


@pytest.mark.full
def test_three_metabolites_unequal_means_and_a_knock_out_against_simulation():
    circuit = le.LearningCircuit(le.spread_layout(8, 3), 0.02, tau=0.3, d=-0.01).knock_out(2)
    environment = le.OrnsteinUhlenbeck.from_stiffness([[30, 20, 0], [20, 30, 5], [0, 5, 60]], 0.15, mean=[1, 1.5, 0.8])
    guess, data = mean_field(circuit, environment), le.sweep(circuit, environment, steps=4e6, burn_in=1e6)
    assert guess.performance == pytest.approx(data.performance.item(), rel=0.02)
    assert guess.cip == pytest.approx(data.cip.item(), rel=0.06)
    np.testing.assert_allclose(guess.activity, data.activity[0], atol=0.06 * data.activity.max().item())


@pytest.mark.parametrize("zipped", [False, True])
def test_a_grid_is_labelled_as_a_sweep_is_and_each_point_stands_alone(zipped):
    circuits, over = {"five": FIVE, "SEPI": le.SEPI()}, {"gamma": [0.01, 0.05], "kappa": [0.015, 0.02]}
    guess = mean_field(circuits, ENV, over, zipped=zipped)
    data = le.sweep(circuits, ENV, over, zipped=zipped, steps=100).isel(realization=0)
    for name in ("performance", "cip", "activity", "responsiveness"):
        assert xr.align(guess[name], data[name], join="exact")[0].dims == data[name].dims
    alone = mean_field(FIVE.replace(kappa=0.02), ENV)
    assert guess.cip.sel(circuit="five").values.flat[-1] == pytest.approx(alone.cip.item())
    assert (le.ceiling(ENV, guess.cip) > guess.performance).all()


def test_what_it_cannot_predict_is_nan_or_refused():
    with pytest.warns(le.StatusWarning, match="NaN at 1 point"):
        guess = mean_field(FIVE, ENV.replace(gamma=0.35), {"kappa": [0.005, 0.02]})
    assert guess.cip.isnull().values.tolist() == [True, False]
    mixed = mean_field({"noisy": FIVE.replace(copies=100), "plain": FIVE}, ENV)
    assert mixed.cip.isnull().values.tolist() == [True, False]
    for circuit, environment, over, words in [
        (FIVE, le.HeavyTailed(), None, "does not cover HeavyTailed"),
        (FIVE.replace(nonlinearity=le.Hill()), ENV, None, "default rectifier"),
        (le.AllostericPair(), LINE, None, "not AllostericPair"),
        (FIVE, LINE, None, "regulates 2 metabolite.* has 1"),
        (FIVE, ENV, {"gama": [0.1]}, "did you mean 'gamma'"),
        (FIVE, ENV, {"kappa": [0.1, -1]}, "kappa=-1 is out of range"),
    ]:
        with pytest.raises(le.InputError, match=words):
            mean_field(circuit, environment, over)
    with pytest.raises(le.InputError, match="plain numbers"):
        jax.grad(lambda kappa: mean_field(FIVE.replace(kappa=kappa), ENV))(0.01)


def test_the_threshold_is_where_the_theory_keeps_a_spare_regulator_and_scales_as_kappa_squared():
    kappa = xr.DataArray([0.0075, 0.015], dims="kappa")
    half, whole = le.learning_threshold(FIVE.replace(kappa=kappa), ENV, method="mean_field").values
    assert whole / half == pytest.approx(4, rel=0.03)
    alive = mean_field(FIVE, ENV, {"gamma": [0.97 * whole, 1.03 * whole]}).activity > 1e-3
    assert alive.sum("regulator").values.tolist() == [2, 3]
    assert le.learning_threshold(le.LearningCircuit(le.ring(2)), ENV, method="mean_field") == np.inf
    with pytest.raises(le.InputError, match="mean_field"):
        le.learning_threshold(FIVE, ENV, method="meanfield")


@pytest.mark.full
@pytest.mark.parametrize(("count", "papers_share"), [(3, 0.52), (4, 0.98), (5, 0.80), (10, 0.98)])
def test_simulated_learning_starts_within_three_per_cent_of_the_threshold(count, papers_share):
    circuit = le.LearningCircuit(le.ring(count))
    threshold = le.learning_threshold(circuit, ENV, method="mean_field")
    data = le.sweep(circuit, ENV, {"gamma": [0.97 * threshold, 1.03 * threshold]}, steps=2e8, burn_in=1.6e8)
    third = np.sort(data.activity.values[:, 0])[:, -3]
    assert third[0] < 1e-3 and third[1] > 0.1
    assert le.learning_threshold(circuit, ENV) / threshold == pytest.approx(papers_share, abs=0.01)


def test_a_whole_path_varies_every_circuit_and_a_shared_name_is_refused():
    class Mine(le.SEPI):
        gamma: float = le.parameter(1.0)

    circuits = {"mine": Mine(), "sepi": le.SEPI()}
    guess = mean_field(circuits, ENV, {"environment.gamma": [0.01, 0.04]})
    wanted = [mean_field(le.SEPI(), ENV.replace(gamma=gamma)).cip.item() for gamma in (0.01, 0.04)]
    np.testing.assert_allclose(guess.cip, [wanted, wanted], rtol=1e-6)
    with pytest.raises(le.InputError, match="gamma is ambiguous"):
        mean_field(circuits, ENV, {"gamma": [0.01, 0.04]})


def test_settled_states_follow_a_whole_path():
    states = le.theory.settled_states(assemble(le.SEPI(), ENV, None), {"environment.mean": np.array([1.0, 3.0])}, 2)
    np.testing.assert_array_equal(states, [[1, 1], [3, 3]])


@pytest.mark.parametrize("theory", [mean_field, le.learning_threshold, lambda circuit, _: static_fixed_point(circuit)])
def test_every_theory_refuses_a_subclass_with_other_dynamics(theory):
    class Doubled(le.LearningCircuit):
        def step(self, state, demand, dt):
            return super().step(state, 2 * demand, dt)

    with pytest.raises(le.InputError, match="Doubled, whose method step differs"):
        theory(Doubled(FIVE.sigma), ENV)
