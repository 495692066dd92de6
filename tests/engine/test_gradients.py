import jax
import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import ENV, FIVE, KEY

pytestmark = pytest.mark.short_runs

CIRCUIT = FIVE.replace(tau=0.3, d=-0.02)
LENGTHS = {"steps": 6000, "burn_in": 3000, "dtype": "float64"}
POINT = {"kappa": 0.015, "tau": 0.3, "d": -0.02, "gamma": 0.05, "anisotropy": 10.0, "alpha": 45.0, "sigma": le.ring(5)}


def score(values):
    circuit = CIRCUIT.replace(**{name: values[name] for name in ("kappa", "tau", "d", "sigma")})
    environment = le.OrnsteinUhlenbeck(values["gamma"], values["anisotropy"], values["alpha"])
    run = le.simulate(circuit, environment, KEY, **LENGTHS)
    return run.cip + 3 * run.performance + 0.01 * run.activity[3] + 1e-3 * run.learned_angle


@pytest.mark.full
def test_gradient_and_sweep_derivatives_match_finite_differences():
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(score))(POINT)
        data = le.sweep(CIRCUIT, ENV, derivatives=list(POINT), **LENGTHS).isel(realization=0)
        for name, value in POINT.items():
            nudge = 1e-7 * np.random.default_rng(0).normal(size=np.shape(value)) * np.abs(value).max()
            difference = (score(POINT | {name: value + nudge}) - score(POINT | {name: value - nudge})) / 2
            assert np.sum(gradient[name] * nudge) == pytest.approx(float(difference), rel=1e-4, abs=1e-14)
            swept = data[f"dcip_d{name}"] + 3 * data[f"dperformance_d{name}"] + 0.01 * data[f"dactivity_d{name}"][3]
            np.testing.assert_allclose(swept + 1e-3 * data[f"dlearned_angle_d{name}"], gradient[name], rtol=1e-3)


@pytest.mark.full
def test_the_known_derivative_by_every_route():
    def cip(kappa):
        return le.simulate(FIVE.replace(kappa=kappa), ENV, KEY, 5e6, 4e6).cip

    data = le.sweep(FIVE, ENV, steps=5e6, burn_in=4e6, derivatives="kappa", realizations=8)
    assert data.dcip_dkappa.mean() == pytest.approx(-194, rel=0.03)
    assert 0.3 < data.dcip_dkappa_se.mean() / data.dcip_dkappa.std() < 3
    assert 0.3 < data.dperformance_dkappa_se.mean() / data.dperformance_dkappa.std() < 3
    assert jax.value_and_grad(cip)(0.015)[1] == pytest.approx(data.dcip_dkappa[0].item(), rel=0.01)
    assert jax.jvp(cip, (0.015,), (2.0,))[1] == pytest.approx(2 * data.dcip_dkappa[0].item(), rel=0.01)


@pytest.mark.full
def test_gradient_passes_through_epochs_and_a_continued_run():
    def scheduled(gammas):
        return le.simulate(le.SEPI(0.3), ENV, KEY, 500, 0, epochs={"gamma": gammas}).cip[1]

    def continued(gammas):
        first = le.simulate(le.SEPI(0.3), ENV.replace(gamma=gammas[0]), KEY, 500)
        return le.simulate(le.SEPI(0.3), ENV.replace(gamma=gammas[1]), KEY, 500, state=first.state).cip

    gammas = np.array([0.3, 0.1])
    wanted = [(scheduled(gammas + nudge) - scheduled(gammas - nudge)) / 2e-3 for nudge in 1e-3 * np.eye(2)]
    for function in (scheduled, continued):
        np.testing.assert_allclose(jax.grad(function)(gammas), wanted, rtol=0.02)


def test_memory_does_not_grow_with_the_steps():
    def memory(steps):
        gradient = jax.jit(jax.grad(lambda tau: le.simulate(le.SEPI(tau), ENV, KEY, steps).cip))
        return gradient.lower(3.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(1e9) == memory(1e4) < 1e6


@pytest.mark.full
def test_only_members_without_a_derivative_are_nan():
    def cip(gamma, tau):
        return le.simulate(le.SEPI(tau, "euler"), ENV.replace(gamma=gamma), KEY, 2000).cip

    gammas, taus = np.array([0, 0.05, 0.05]), np.array([3, 3, 1e-4])
    by_gamma, by_tau = jax.vmap(jax.grad(cip, (0, 1)))(gammas, taus)
    assert np.isnan(by_gamma).tolist() == [True, False, True]
    assert np.isnan(by_tau).tolist() == [False, False, True]
    with pytest.warns(le.StatusWarning, match="2 with no derivative in gamma"):
        over = {"gamma": gammas, "tau": taus}
        data = le.sweep(le.SEPI(scheme="euler"), ENV, over, zipped=True, steps=2000, derivatives="gamma")
    assert data.differentiable_in_gamma.values.ravel().tolist() == [False, True, False]
    assert data.dcip_dgamma[1].item() == pytest.approx(float(by_gamma[1]), rel=1e-3)


@pytest.mark.full
def test_a_switching_rate_has_no_derivative():
    with pytest.warns(le.StatusWarning, match="no derivative in rate"):
        data = le.sweep(le.SEPI(), le.Switching(), steps=100, derivatives=["rate", "turn"])
    assert data.differentiable_in_turn.all() and not data.differentiable_in_rate.any()
