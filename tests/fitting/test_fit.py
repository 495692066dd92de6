"""`fit`. Most tests tune the τ of one SEPI, so that they share their compiled code."""

import json
import os
import signal
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.fitting import objective as objective_module
from learnenv_jax.fitting.descent import Iterate
from learnenv_jax.fitting.scale import Scale
from learnenv_jax.fitting.verdict import verdict
from learnenv_jax.model import Spec
from learnenv_jax.systems.system import Parameter

from ..helpers import DATA, DT, ENV, FIVE, LINE
from ..run.test_distributed import free_address, host_name_is_loopback

pytestmark = pytest.mark.short_runs

SEPI, RUNS = le.SEPI(1.0, "euler"), {"over": {"mean": [1, 0.5]}, "steps": 4000, "burn_in": 500}


def near_a_tenth(run):
    return jnp.log(run.cip.mean() / 0.1) ** 2


def tuned(objective=near_a_tenth, circuit=SEPI, **options):
    return le.fit(objective, circuit, LINE, "tau", **RUNS | {"optimizer": optax.adam(0.2), "iterations": 8} | options)


def interrupting(after):
    """The objective, with a real Ctrl-C in one of its calls."""
    calls = iter(range(1000))

    def objective(run):
        if next(calls) == after:
            signal.raise_signal(signal.SIGINT)
        return near_a_tenth(run)

    return objective


@pytest.mark.parametrize(("optimizer", "iterations"), [(optax.adam(0.2), 25), (optax.lbfgs(), 4)])
@pytest.mark.full
def test_fit_finds_the_known_best_price(optimizer, iterations):
    def cost(run):  # The controller with rho = 50 minimises exactly this.
        return jnp.log(run.performance**2 + 50 * run.cip / 875**2)

    fit = le.fit(
        cost, le.OptimalController(5.0), ENV, "rho", optimizer=optimizer, iterations=iterations, steps=2e5, burn_in=1e3
    )
    assert fit.parameters["rho"] == pytest.approx(50, rel=0.1)
    assert fit.history.rho[0] == pytest.approx(5) and fit.history.loss.min() < fit.history.loss[0]


@pytest.mark.full
def test_fit_keeps_parameters_in_bounds():
    options = {"optimizer": optax.adam(1.0), "iterations": 8, "steps": 3000}
    with pytest.warns(le.FitWarning, match="ended on a bound, with d at 0"):
        fit = le.fit(lambda run: -run.activity.sum(), FIVE.replace(d=-0.05), ENV, ["kappa", "d"], **options)
    assert 0 < fit.history.kappa.min() < 1e-3 and fit.history.d.max() == 0


@pytest.mark.full
def test_the_gradient_in_a_layout_is_that_of_forward_mode_with_settled_starts_epochs_and_observables():
    circuit, observe = le.LearningCircuit(le.ring(3), tau=0.3), {"excess": lambda now: now.production - now.demand}
    options = {"over": {"alpha": [0, 45]}, "epochs": {"gamma": [0.1, 0.2]}, "steps": 3000, "burn_in": 500}
    options |= {"realizations": 2, "start": "settled", "observe": observe}

    def objective(run):
        return run.cip[1, 0] + 100 * run.observed["excess"][0, 1, 1]

    fit = le.fit(objective, circuit, ENV, "sigma", optimizer=optax.sgd(1e-3), iterations=2, **options)
    data = le.sweep(circuit, ENV, derivatives="sigma", **options).mean("realization")
    wanted = data.dcip_dsigma[1, 0].values + 100 * data.dexcess_dsigma[0, 1, 1].values
    np.testing.assert_allclose(
        (fit.history.sigma[0] - fit.history.sigma[1]) / 1e-3, wanted, atol=3e-3 * abs(wanted).max()
    )
    assert fit.history.loss[0] == pytest.approx(data.cip[1, 0].item() + 100 * data.excess[0, 1, 1].item(), rel=1e-3)
    fresh = fit.data.mean("realization")
    assert fit.loss == pytest.approx(fresh.cip[1, 0].item() + 100 * fresh.excess[0, 1, 1].item(), rel=1e-5)


@pytest.mark.full
def test_each_iteration_settles_anew():
    options = {"steps": 3000, "burn_in": 0, "start": "settled"}
    fit = le.fit(lambda run: run.activity.sum(), FIVE, ENV, "kappa", optimizer=optax.adam(0.2), iterations=3, **options)
    data = le.sweep(FIVE, ENV, {"kappa": fit.history.kappa.values}, **options)
    np.testing.assert_allclose(fit.history.loss, data.activity.sum("regulator").squeeze(), rtol=1e-3)
    assert np.ptp(fit.history.loss.values) > 10


@pytest.mark.full
def test_an_observable_can_be_the_objective_unless_it_only_jumps():
    observe = {"gap": lambda now: (now.production - now.demand) ** 2, "short": lambda now: now.production < now.demand}
    options = {"observe": observe, "optimizer": optax.lbfgs(), "steps": 2e5, "over": None, "start": "settled"}
    fit = tuned(lambda run: jnp.log(run.observed["gap"].sum() / 0.004) ** 2, iterations=5, **options)
    assert le.theory.sepi_prediction(fit.circuit, LINE)[0] ** 2 == pytest.approx(0.004, rel=0.1)
    with pytest.raises(le.InputError, match="'short' moves only in jumps"):
        tuned(lambda run: run.observed["short"].sum(), **options)


@pytest.mark.full
def test_the_iterate_with_the_lowest_loss_is_returned():
    fit = tuned(optimizer=optax.adam(0.5))
    best = fit.history.isel(iteration=fit.history.loss.argmin("iteration"))
    assert fit.parameters["tau"] == fit.circuit.tau == best.tau != fit.history.tau[-1]
    assert fit.loss != best.loss and fit.data.seed != 0


@pytest.mark.parametrize(
    ("optimizer", "converged", "words"),
    [
        (optax.sgd(0.1), True, "levelled off"),
        (optax.sgd(1e-4), False, "too short"),
        (optax.sgd(lambda step: 0.02 * (step < 3)), False, "gradient is not near zero"),
    ],
)
def test_the_verdict_and_its_reason(optimizer, converged, words):
    fit = tuned(optimizer=optimizer, iterations=12)
    assert fit.converged == converged == (fit.history.loss.min() < 1e-3) and words in fit.reason and words in repr(fit)


ADVISED = {
    "raise iterations": ({"optimizer": optax.adam(0.1), "iterations": 5}, {"iterations": 60}),
    "raise the learning rate": ({"optimizer": optax.sgd(1e-3), "iterations": 12}, {"optimizer": optax.sgd(0.1)}),
    "lower the learning rate": ({"optimizer": optax.sgd(0.4), "iterations": 12}, {"optimizer": optax.sgd(0.1)}),
}


@pytest.mark.parametrize("advice", ADVISED)
@pytest.mark.full
def test_the_advice_of_a_fit_that_stops_short_works(advice):
    options, followed = ADVISED[advice]
    options = options | {"realizations": 64}
    short = tuned(**options)
    assert not short.converged and advice in short.reason
    assert tuned(**options | followed).converged


@pytest.mark.full
def test_a_fit_that_has_only_found_its_own_noise_says_so():
    options = {"optimizer": optax.sgd(0.1), "iterations": 12, "steps": 1000}
    assert "raise steps or realizations" in tuned(**options).reason
    assert "noise" not in tuned(**options | {"steps": 50_000, "realizations": 64}).reason


@given(st.floats(-2, 2), st.floats(-3, 0.5), st.floats(-3, 3), st.integers(1, 60))
def test_on_a_parabola_a_converged_walk_is_near_the_minimum_whatever_the_scale(start, log_rate, log_scale, count):
    places, scale = start * (1 - 10**log_rate) ** np.arange(count), 10**log_scale
    visits = [Iterate({"x": x}, scale * x**2 / 2 - 7, {"x": scale * x}, 0) for x in places]
    converged, _ = verdict(visits, {"x": Scale(Parameter(("circuit", "x"), Spec(), start))})
    assert not converged or np.abs(places).min() < 0.0201
    assert converged or count < 10 or abs(start) < 1e-100 or np.abs(places[count // 2]) > 1e-3 * abs(start)


@pytest.mark.parametrize("optimizer", [optax.adam(0.2), optax.lbfgs(), optax.noisy_sgd(0.05, key=0)])
@pytest.mark.full
def test_a_checkpoint_carries_on_exactly_even_with_more_iterations(optimizer, tmp_path):
    tuned(optimizer=optimizer, iterations=2, checkpoint=tmp_path / "fit")
    resumed = tuned(optimizer=optimizer, iterations=4, checkpoint=tmp_path / "fit")
    xr.testing.assert_identical(resumed.history, tuned(optimizer=optimizer, iterations=4).history)


def test_a_checkpoint_carries_on_at_another_learning_rate(tmp_path):
    tuned(iterations=2, checkpoint=tmp_path / "fit")
    moves = np.diff(np.log(tuned(optimizer=optax.adam(0.02), iterations=3, checkpoint=tmp_path / "fit").history.tau))
    np.testing.assert_allclose(abs(moves), [0.2, 0.02], rtol=0.05)


def test_ctrl_c_keeps_the_best_point_and_the_checkpoint_repeats_no_work(tmp_path):
    whole = tuned()
    with pytest.warns(le.FitWarning, match="after 5 iteration.* interrupted"):
        part = tuned(interrupting(after=6), checkpoint=tmp_path / "fit")  # One call is for the checkpoint.
    assert not part.converged and np.isfinite(part.loss)
    assert part.parameters["tau"] == whole.history.tau[whole.history.loss[:5].argmin("iteration")]
    # The start is checked, three iterations are left, and the last call is for fresh noise.
    xr.testing.assert_identical(tuned(interrupting(after=6), checkpoint=tmp_path / "fit").history, whole.history)


def test_a_checkpoint_is_saved_along_the_way(tmp_path):
    def copying(run):  # What a killed fit would leave behind.
        if (tmp_path / "fit").exists() and not (tmp_path / "left").exists():
            (tmp_path / "left").write_bytes((tmp_path / "fit").read_bytes())
        return near_a_tenth(run)

    whole = tuned(copying, checkpoint=tmp_path / "fit", checkpoint_every=1e-9)
    xr.testing.assert_identical(tuned(iterations=1, checkpoint=tmp_path / "left").history, whole.history.head(2))


def test_ctrl_c_in_the_last_check_loses_only_that(tmp_path):
    with pytest.warns(le.FitWarning, match="check on fresh noise was interrupted"):
        fit = tuned(interrupting(after=8))
    fit.save(tmp_path / "fit.nc")
    assert np.isnan(fit.loss) and le.Fit.load(tmp_path / "fit.nc").parameters == tuned().parameters


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"seed": 1}, "seed was 0"),
        ({"circuit": SEPI.replace(tau=2)}, "tau was 1.0"),
        ({"objective": lambda run: run.cip.sum()}, "another objective"),
        ({"optimizer": optax.sgd(0.1)}, "another kind of optimizer"),
    ],
)
def test_the_checkpoint_of_another_fit_is_refused_and_kept(change, words, tmp_path):
    tuned(iterations=2, checkpoint=tmp_path / "fit")
    before = (tmp_path / "fit").read_bytes()
    with pytest.raises(le.InputError, match=words):
        tuned(checkpoint=tmp_path / "fit", **change)
    assert (tmp_path / "fit").read_bytes() == before


def test_a_step_into_divergence_backs_off_and_the_fit_goes_on():
    fit = tuned(lambda run: jnp.log(-run.performance).mean(), optimizer=optax.adam(8.0), iterations=10)
    # Euler's step is unstable once dt/τ passes twice the demand.
    assert fit.history.halvings[1] == 1 and fit.history.sizes["iteration"] == 10
    assert np.isfinite(fit.history.loss).all() and DT < fit.parameters["tau"] < 0.01


def test_a_walk_that_cannot_go_on_names_the_grid_point():
    with pytest.warns(le.FitWarning, match=r"a run diverged at the grid point mean=0.5 with tau=.* halved 10 times"):
        fit = tuned(lambda run: run.performance.mean() * -1, optimizer=optax.adam(1024 * 6.9))
    assert not fit.converged and fit.parameters["tau"] == 1 and "mean=0.5" in fit.reason


def test_a_start_that_fails_names_the_grid_point_unless_the_objective_masks_it():
    with pytest.raises(le.InputError, match=r"start from tau=0\.001.*a run diverged at the grid point mean=0\.5:"):
        tuned(circuit=SEPI.replace(tau=0.001))
    with pytest.raises(le.InputError, match="the objective is nan"):
        tuned(lambda run: jnp.log(run.performance).sum())
    with pytest.warns(le.StatusWarning, match="diverged"):
        masked = tuned(lambda run: jnp.log(run.cip[0]), SEPI.replace(tau=0.001), iterations=2)
    assert masked.history.loss[1] < masked.history.loss[0]


def test_a_saved_fit_comes_back_whole_and_is_drawn(tmp_path):
    fit, path = tuned(), tmp_path / "fit.nc"
    fit.save(path)
    back = le.Fit.load(path)
    assert repr(back) == repr(fit) and repr(back.circuit) == repr(fit.circuit) and back.loss == fit.loss
    xr.testing.assert_identical(back.history, fit.history)
    xr.testing.assert_equal(back.data, fit.data)
    np.testing.assert_array_equal(le.plot.overview(le.load(path)).axes[1].lines[0].get_ydata(), fit.history.tau)
    assert main(["plot", str(path)]) == 0 and path.with_suffix(".png").stat().st_size > 5000
    with pytest.raises(le.InputError, match="exists already"):
        fit.save(path)
    le.save(fit.data, path, overwrite=True)
    with pytest.raises(le.InputError, match=r"not written by Fit\.save"):
        le.Fit.load(path)


def test_a_fit_of_ones_own_model_is_loaded_into_that_model(tmp_path):
    class Mine(le.SEPI):
        pass

    fit = tuned()
    fit.data.attrs["circuit_settings"] = json.dumps({"class": "Mine", "scheme": "euler"})
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(le.InputError, match="as circuit="):
        le.Fit.load(tmp_path / "fit.nc")
    circuit = le.Fit.load(tmp_path / "fit.nc", Mine()).circuit
    assert isinstance(circuit, Mine) and circuit.tau == fit.circuit.tau


def test_learned_angles_are_averaged_across_the_wrap():
    runs = le.Averages(performance=None, cip=None, activity=None, learned_angle=jnp.array([88.0, -89, 10, 20]))
    pooled = lambda runs, point: objective_module._mean_over_realizations(runs, (2, 2)).learned_angle[point]  # noqa: E731
    runs = jax.tree.map(lambda angles: angles.reshape(2, 2).T.ravel(), runs)
    assert (pooled(runs, 0), pooled(runs, 1)) == pytest.approx((89.5, 15))
    np.testing.assert_array_equal(jax.grad(pooled)(runs, 0).learned_angle, [0.5, 0, 0.5, 0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"step": 100}, "did you mean 'steps'"),
        ({"tolerance": 0.02}, "tolerance does not apply"),
        ({"optimizer": 0.1}, "not an optax optimizer"),
        ({"objective": 3}, "not a function"),
        ({"objective": lambda run: run.cip}, r"returns shape \(2,\)"),
        ({"over": {"tau": [1, 2]}}, "cannot be fitted"),
        ({"checkpoint": "no/such/folder"}, "cannot be written"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(le.InputError, match=words):
        tuned(**options)


SHARED = """
import sys, jax, optax, learnenv_jax as le
if len(sys.argv) > 1:
    le.join_cluster(sys.argv[1], 2, int(sys.argv[2]))
from tests.fitting.test_fit import tuned
options = {"distributed": True} if len(sys.argv) > 1 else {"device": jax.devices()}
fit = tuned(over={"mean": [1, 0.5, 2]}, iterations=3, optimizer=optax.sgd(0.05), **options)
print(fit.history.tau.values.tolist())
"""


@pytest.mark.full
@pytest.mark.parametrize("sharers", ["devices", "processes"])
def test_two_that_share_three_runs_walk_as_one_does(sharers):
    if sharers == "processes" and not host_name_is_loopback():
        pytest.skip("gloo would listen beyond loopback")
    address, settings = free_address(), os.environ | {"JAX_NUM_CPU_DEVICES": "2" if sharers == "devices" else "1"}
    started = [
        subprocess.Popen(
            [sys.executable, "-c", SHARED, *words], cwd=DATA.parents[1], env=settings, stdout=subprocess.PIPE
        )
        for words in ([[]] if sharers == "devices" else [[address, "0"], [address, "1"]])
    ]
    try:
        wanted = tuned(over={"mean": [1, 0.5, 2]}, iterations=3, optimizer=optax.sgd(0.05)).history.tau
        for process in started:
            np.testing.assert_allclose(json.loads(process.communicate()[0].splitlines()[-1]), wanted, rtol=1e-4)
    finally:
        for process in started:
            process.kill()


@pytest.mark.full
def test_float64_a_recorded_demand_and_an_earlier_result_as_the_start():
    record = le.Recorded(1 + 0.1 * np.sin(np.arange(400)[:, None] / [7, 11]), 0.01)
    earlier = le.sweep(FIVE, ENV, {"alpha": [0, 45]}, steps=2e4, dtype="float64").rename(alpha="trained_at")
    options = {"start": earlier, "dtype": "float64"}
    fit = le.fit(lambda run: run.performance[1], FIVE, record, "tau", optimizer=optax.sgd(10), iterations=2, **options)
    shifted = le.sweep(FIVE, record, {"tau": 3 * np.exp([-1e-4, 1e-4])}, **options).performance.isel(trained_at=1)
    slope = shifted.diff("tau").item() / 2e-4
    assert -np.diff(np.log(fit.history.tau)).item() / 10 == pytest.approx(slope, rel=1e-2)
