"""Reverse mode, which takes over beyond a few parameters, and second derivatives."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import learnenv_jax as le
from learnenv_jax.engine import reverse

from ..helpers import ENV, FIVE, KEY, LINE, normals

pytestmark = pytest.mark.short_runs

CIRCUIT = FIVE.replace(tau=0.3)


def over_epochs_then_continued(sigma, gammas, **options):
    circuit = CIRCUIT.replace(sigma=sigma)
    first = le.simulate(circuit, ENV, KEY, [700, 900], 300, epochs={"gamma": gammas}, record_every=400, **options)
    second = le.simulate(circuit, ENV, KEY, 500, state=first.state, **options)
    return first.cip @ jnp.array([1.0, 2.0]) + first.series.production[1, 0] + 5 * second.performance


@pytest.mark.full
@pytest.mark.parametrize("engine", ["kernel", "scan"])
def test_adjoint_matches_forward_mode_and_differences_with_epochs_and_a_continued_run(engine):
    def score(*point):
        return over_epochs_then_continued(*point, dtype="float64", engine=engine)

    random = np.random.default_rng(0)
    point = (le.ring(5), np.array([0.05, 0.2]))
    shift = (random.normal(size=(5, 2)), random.normal(size=2))
    with jax.enable_x64():
        gradient = jax.jit(jax.grad(score, (0, 1)))(*point)
        along = sum(np.sum(part * step) for part, step in zip(gradient, shift, strict=True))
        ends = [score(*(x + h * step for x, step in zip(point, shift, strict=True))) for h in (1e-7, -1e-7)]
        assert along == pytest.approx(float(ends[0] - ends[1]) / 2e-7, rel=1e-5)
        # The noise is float32, and XLA may round it in another way in each program that it compiles for the scan.
        rounding = 1e-7 if engine == "scan" else 1e-9
        assert along == pytest.approx(float(jax.jvp(score, point, shift)[1]), rel=rounding)


@pytest.mark.full
def test_recomputed_pieces_change_nothing(monkeypatch):
    def gradient():
        return jax.jit(jax.grad(lambda sigma: le.simulate(CIRCUIT.replace(sigma=sigma), ENV, KEY, 70_001).cip))

    expected = le.sweep(CIRCUIT, ENV, steps=70_001, derivatives="sigma").dcip_dsigma.squeeze()
    np.testing.assert_allclose(gradient()(le.ring(5)), expected, rtol=1e-2, atol=1e-3)
    monkeypatch.setattr(reverse, "SAVED_STEPS", (100, 100))
    monkeypatch.setattr(reverse, "PIECES", (16, 16))  # Three levels of pieces are then in use.
    jax.clear_caches()
    np.testing.assert_allclose(gradient()(le.ring(5)), expected, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize(
    ("circuit", "environment"),
    [
        pytest.param(CIRCUIT.replace(copies=1e4), ENV, marks=pytest.mark.full),
        (CIRCUIT, le.Recorded(1 + 0.1 * normals(301), 3 / 875)),
    ],
    ids=["molecular noise", "recorded"],
)
@pytest.mark.full
def test_adjoint_of_an_ensembles_observable_matches_forward_mode(circuit, environment):
    observe = {"square": lambda now: now.production[0] ** 2}
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(19))

    def mean(sigma):
        def run(key):
            return le.simulate(circuit.replace(sigma=sigma), environment, key, 900, 100, observe=observe)

        return jax.vmap(run)(keys).observed["square"].mean()

    options = {"steps": 900, "burn_in": 100, "realizations": 19, "observe": observe, "derivatives": "sigma"}
    expected = le.sweep(circuit, environment, **options).dsquare_dsigma.mean("realization")
    np.testing.assert_allclose(jax.grad(mean)(le.ring(5)), expected, rtol=1e-2, atol=1e-4)


@pytest.mark.full
def test_adjoint_memory_does_not_grow_with_the_steps():
    def memory(steps):
        gradient = jax.jit(jax.grad(lambda sigma: le.simulate(CIRCUIT.replace(sigma=sigma), ENV, KEY, steps).cip))
        return gradient.lower(le.ring(5)).compile().memory_analysis().temp_size_in_bytes

    assert memory(1e9) == memory(1e4) < 2e7


@pytest.mark.full
def test_second_derivative_of_a_smooth_model_is_right_and_silent():
    def cip(tau):
        return le.simulate(le.SEPI(tau, "euler"), LINE, KEY, 3000, dtype="float64").cip

    with jax.enable_x64(), warnings.catch_warnings():
        warnings.simplefilter("error")
        expected = (jax.grad(cip)(0.3 + 1e-5) - jax.grad(cip)(0.3 - 1e-5)) / 2e-5
        assert jax.hessian(cip)(0.3) == pytest.approx(float(expected), rel=1e-6)


def test_second_derivative_through_kinks_warns():
    def cip(kappa):
        return le.simulate(CIRCUIT.replace(kappa=kappa), ENV, KEY, 3000).cip

    with pytest.warns(le.StatusWarning, match="kinks"):
        jax.eval_shape(jax.hessian(cip), 0.015)
