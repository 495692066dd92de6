import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, stats

import learnenv_jax as le
from learnenv_jax import theory

from ..helpers import DT, ENV, FIVE, LINE, stiffness

pytestmark = pytest.mark.short_runs


@given(st.floats(1, 12), st.floats(-90, 90), st.floats(0.1, 1e4))
def test_optimal_policy_against_scipys_riccati_and_lyapunov_solvers(anisotropy, alpha, rho):
    eye, zero = np.eye(2), np.zeros((2, 2))
    a, b = linalg.block_diag(eye, eye - stiffness(anisotropy, alpha) * DT), np.vstack([eye, zero])
    cost = np.block([[eye, -eye], [-eye, eye]])
    value = linalg.solve_discrete_are(a, b, cost, rho * eye, balanced=False)
    feedback = np.linalg.solve(rho * eye + b.T @ value @ b, b.T @ value @ a)
    covariance = linalg.solve_discrete_lyapunov(a - b @ feedback, linalg.block_diag(zero, 2 * 0.05 * DT * eye))
    environment = le.OrnsteinUhlenbeck(0.05, anisotropy, alpha)
    policy = theory.optimal_policy(environment, rho)
    np.testing.assert_allclose(policy.gain * np.hstack([eye, -policy.forecast]), feedback, atol=1e-8)
    np.testing.assert_allclose(theory.stationary_covariance(environment), covariance[2:, 2:], atol=1e-10)
    assert policy.performance == pytest.approx(-np.sqrt(np.trace(cost @ covariance)))
    assert policy.cip == pytest.approx(np.trace(feedback @ covariance @ feedback.T) / DT**2)
    assert le.ceiling(environment, policy.cip) == pytest.approx(policy.performance)
    assert le.best_independent(environment, policy.cip) <= policy.performance + 1e-12


def test_best_independent_against_a_direct_search_off_the_diagonal():
    environment = ENV.replace(alpha=20)

    def error(logs):
        def policy(log_rho):
            return theory.optimal_policy(environment, np.exp(log_rho), assumed_stiffness=np.diag(np.exp(logs)))

        return -policy(optimize.brentq(lambda x: policy(x).cip - 1, -10, 20)).performance

    best = optimize.minimize(error, [2.0, 3.0], method="Nelder-Mead", options={"xatol": 1e-2, "fatol": 1e-9})
    assert le.best_independent(environment, 1.0) == pytest.approx(-best.fun, rel=1e-5)


def test_limits_of_the_bounds():
    variance = np.trace(theory.stationary_covariance(ENV))
    wanted = [-np.sqrt(variance), -np.sqrt(4 * 0.05 * DT), -np.sqrt(4 * 0.05 * DT), np.nan]
    np.testing.assert_allclose(le.ceiling(ENV, [0, 1e9, np.inf, np.nan]), wanted)
    np.testing.assert_allclose(le.best_independent(LINE, [0, 0.3, 1e9]), le.ceiling(LINE, [0, 0.3, 1e9]), rtol=1e-6)
    assert le.ceiling(ENV.replace(gamma=0), 0) == le.best_independent(ENV.replace(gamma=0), 1) == 0


def test_coordinates_replace_the_environments_values():
    cip = xr.DataArray([[1.0, 2.0]], {"alpha": [10.0], "gamma": [0.1, 0.2]}).assign_coords(dt=DT / 2)
    found = le.best_independent(ENV, cip)
    assert found.dims == cip.dims
    assert found[0, 1] == pytest.approx(le.best_independent(le.OrnsteinUhlenbeck(0.2, alpha=10), 2.0, dt=DT / 2))


@pytest.mark.parametrize("assumed", [None, [[30.0, 0], [0, 5]]])
@pytest.mark.full
def test_simulated_controller_meets_its_prediction(assumed):
    environment = ENV.replace(mean=[2, 1], transition="exact" if assumed is None else "euler")
    data = le.sweep(
        le.OptimalController(assumed_stiffness=assumed), environment, {"rho": [1, 300]}, steps=4e6, burn_in=1e4
    )
    policy = theory.optimal_policy(environment, data.rho, assumed_stiffness=assumed)
    for name in ("performance", "cip"):
        assert (abs(data[name] - getattr(policy, name)) < 4 * data[f"{name}_se"]).all()
        assert (data[f"{name}_se"] < 0.01 * abs(data[name])).all()


def test_sepi_prediction_against_simulation():
    circuit, environment = le.SEPI(0.3), le.OrnsteinUhlenbeck(0.002, alpha=20, mean=[1, 3])
    data = le.sweep(circuit, environment, steps=2e7, burn_in=1e5)
    np.testing.assert_allclose(
        [data.performance[0], data.cip[0]], theory.sepi_prediction(circuit, environment), rtol=0.01
    )


@given(st.floats(-0.1, 0.1), st.floats(0.01, 0.2), st.floats(-0.2, 0))
def test_growth_rate_against_quadrature(mean, width, d):
    above = integrate.quad(lambda u: (u - d) * stats.norm.pdf(u, mean, width), d, 3, points=[max(mean, d)])[0]
    assert theory.growth_rate(mean, width**2, 0.015, d) == pytest.approx(above + d - 0.015, abs=1e-7)


def test_threshold_has_its_closed_form_and_learning_starts_there():
    pair = le.LearningCircuit(le.axis_pairs(1), kappa=0.02)
    threshold = le.learning_threshold(pair, LINE)
    assert threshold == pytest.approx(2 * np.pi * 0.02**2 * 7.5 * (1 - 7.5 * DT / 2))
    repressor = le.sweep(pair, LINE, {"gamma": threshold * np.array([0.8, 1.3])}, steps=1e7).activity[:, 0, 1]
    assert repressor[0] < 1e-3 < 0.5 < repressor[1]
    assert le.learning_threshold(le.LearningCircuit(le.ring(2)), ENV) == np.inf


@pytest.mark.full
def test_static_run_climbs_the_lyapunov_function_to_the_fixed_point():
    circuit, demand = FIVE.replace(tau=0.05), [1.5, 0.7]
    data = le.sweep(circuit, ENV.replace(gamma=0, mean=demand), steps=1e5, record_every=500, dtype="float64")
    fixed = theory.static_fixed_point(circuit, demand)
    np.testing.assert_allclose(data.activity[0], fixed.activity, atol=1e-6)
    assert np.linalg.norm(fixed.offset) == pytest.approx(-data.performance.item())
    climb = theory.lyapunov_function(circuit, data.series_activity, demand).values[0]
    assert np.diff(climb).min() > -1e-12 and climb[-1] > climb[0] + 0.01
    assert climb[-1] == pytest.approx(theory.lyapunov_function(circuit, fixed.activity, demand))


def test_set_point_corrects_the_kappa_offset():
    circuit = le.LearningCircuit(le.ring(2), tau=0.05)
    np.testing.assert_allclose(theory.static_fixed_point(circuit).offset, -0.015)
    data = le.sweep(circuit, ENV.replace(gamma=0), {"set_point": [1, 1.015]}, steps=1e5, dtype="float64")
    np.testing.assert_allclose(-data.performance[:, 0], [0.015 * np.sqrt(2), 0], atol=1e-9)


def test_bounds_do_not_use_the_wrong_environment():
    cip = xr.DataArray([1.0], {"environment.gamma": [0.2]})
    assert le.ceiling(ENV, cip).item() == pytest.approx(le.ceiling(ENV.replace(gamma=0.2), 1.0))
    environment = le.OrnsteinUhlenbeck.from_stiffness([[5.0]])
    data = le.sweep(le.SEPI(), environment, epochs={"stiffness": [[[5]], [[100]]]}, steps=100)
    with pytest.raises(le.InputError, match="several stiffness matrices"):
        le.ceiling(environment, data.cip)
