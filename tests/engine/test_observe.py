"""`observe=`, against averages of a NumPy loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import ENV, FIVE, KEY, normals, numpy_loop, stiffness

pytestmark = pytest.mark.short_runs

EDGES = np.linspace(0.8, 1.2, 6)
OBSERVE = {
    "shortage": lambda now: now.production < now.demand,
    "covariance": lambda now: jnp.outer(now.demand - 1, now.production - 1),
    "histogram": lambda now: (EDGES[:-1] <= now.demand[0]) & (now.demand[0] < EDGES[1:]),
    "total": lambda now: now.state.sum() + now.activity[0],
}


def by_hand(gammas, steps):
    start = np.asarray(FIVE.init(jnp.ones(2)))
    a, production, demand = (x[:-1] for x in numpy_loop(le.ring(5), start, stiffness(), gammas, normals(steps)))
    return {
        "shortage": production < demand,
        "covariance": np.einsum("ti,tj->tij", demand - 1, production - 1),
        "histogram": (EDGES[:-1] <= demand[:, :1]) & (demand[:, :1] < EDGES[1:]),
        "total": a.sum(axis=1) + a[:, 0],
    }


@pytest.mark.parametrize("engine", ["kernel", pytest.param("scan", marks=pytest.mark.full)])
def test_means_in_epochs_and_series(engine):
    options = {"epochs": {"gamma": [0.05, 0.2]}, "record_every": 500, "observe": OBSERVE, "engine": engine}
    run = le.simulate(FIVE, ENV, KEY, 1500, 500, **options)
    data = le.sweep(FIVE, ENV, steps=1500, burn_in=500, **options).isel(realization=0)
    for name, values in by_hand(np.repeat([0.05, 0.2], 1500), 3000).items():
        pieces = values.reshape(6, 500, *values.shape[1:]).mean(axis=1)
        means = np.array([pieces[1:3].mean(axis=0), pieces[4:].mean(axis=0)])
        close = {"rtol": 1e-3, "atol": 2.1e-3 if values.dtype == bool else 1e-6}
        for found in (run.observed[name], data[name]):
            np.testing.assert_allclose(found, means, **close)
        for found in (run.series.observed[name], data[f"series_{name}"]):
            np.testing.assert_allclose(found, pieces, **close)
        np.testing.assert_allclose(run.observed_se[name], data[f"{name}_se"], rtol=1e-2, atol=1e-6)


def test_errors_match_the_scatter_and_the_mean_its_closed_form():
    observe = {"variance": lambda now: jnp.sum((now.demand - 1) ** 2)}
    data = le.sweep(le.SEPI(), ENV, steps=2e5, burn_in=1e3, realizations=64, observe=observe)
    rates = np.linalg.eigvalsh(stiffness())
    assert data.variance.mean() == pytest.approx(np.sum(0.05 / rates / (1 - rates / 875 / 2)), rel=0.02)
    assert data.variance_se.mean() / data.variance.std() == pytest.approx(1.1, abs=0.3)


@pytest.mark.full
def test_smooth_observables_have_derivatives_and_counts_have_none():
    def observed(tau):
        return le.simulate(FIVE.replace(tau=tau), ENV, KEY, 2000, observe=OBSERVE, dtype="float64").observed

    with jax.enable_x64():
        slopes, ends = jax.jacfwd(observed)(3.0), [observed(3 + h)["covariance"] for h in (1e-6, -1e-6)]
        np.testing.assert_allclose(slopes["covariance"], (ends[0] - ends[1]) / 2e-6, rtol=1e-4)
        assert np.isnan(slopes["shortage"]).all()


@pytest.mark.full
def test_a_changed_function_is_not_mistaken_for_the_old_one():
    def mean(level):
        observe = {"level": lambda now: level + 0 * now.demand[0]}
        return le.simulate(le.SEPI(), ENV, KEY, 100, observe=observe).observed["level"]

    assert [mean(level) for level in (1.0, 2.0, 1.0)] == [1, 2, 1]


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        ({"cip": lambda now: 1}, "'cip'.*choose another"),
        ({"kappa": lambda now: 1}, "'kappa'.*choose another"),
        ({"x": lambda now: now.demand, "x_axis0": lambda now: 1}, "'x_axis0'"),
        ({"mine_se": lambda now: 1}, "'mine_se'"),
        ({"two words": lambda now: 1}, "letters, digits"),
        ({"mine": lambda now: 1 if now.demand[0] > 1 else 0}, "'mine' cannot be traced"),
        ({"mine": lambda now: np.sin(now.demand)}, "'mine' cannot be traced"),
        ({"mine": lambda now: now.supply}, "now.demand, now.production"),
        ({"mine": lambda now: jnp.ones(1000)}, "1,000 numbers"),
        (lambda now: 1, "does not name functions"),
    ],
)
def test_mistakes_are_named(observe, message):
    for run in (lambda: le.simulate(FIVE, ENV, KEY, 9, observe=observe), lambda: le.sweep(FIVE, ENV, observe=observe)):
        with pytest.raises(le.InputError, match=message):
            run()


@pytest.mark.full
def test_an_observable_reads_the_parameters_of_its_point_and_epoch():
    def short(now):
        demand, production, _, _ = now
        return now.circuit.tau * (production[0] < demand[0])

    observe = {"lag": lambda now: now.circuit.tau * now.environment.gamma, "short": short}
    options = {"epochs": {"gamma": [0.05, 0.2]}, "steps": 500, "derivatives": "tau"}
    data = le.sweep(le.SEPI(), ENV, {"tau": [1, 2]}, observe=observe, **options).squeeze()
    np.testing.assert_allclose(data.lag, [[0.05, 0.2], [0.1, 0.4]], rtol=1e-5)
    np.testing.assert_allclose(data.dlag_dtau, [[0.05, 0.2]] * 2, rtol=1e-5)
    assert data.dshort_dtau.isnull().all()
