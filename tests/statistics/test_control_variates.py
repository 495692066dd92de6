"""Control variates, against closed forms and long plain runs, and together with the other options."""

import signal

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import learnenv_jax as le
from benchmarks.coverage import ONE_DEMAND, Bistable, Conserved
from learnenv_jax.cli import main
from learnenv_jax.statistics.control_variates import Samples, controlled_means
from learnenv_jax.stopping.controlled import ControlledLength, ControlledTolerance

from ..helpers import ENV, FIVE
from ..rate_models import LINE, Follower, followers_error

pytestmark = pytest.mark.short_runs
SHARP = {"control_variates": True}


def wandering(seed, kept, points=200):
    """A value with a mean of 3, which follows a slow variable that the control drives. The state has a clock too."""
    control, unexplained = np.random.default_rng(seed).normal(size=(2, points, 1256))
    slow = lfilter([1], [1, -kept], control + 0.1 * unexplained)[:, -256:]
    state = np.stack([10 + slow, 20 - slow, 0 * slow + np.arange(256), 0 * slow], axis=-1)
    parts = 3 + slow[:, :-1, None], control[:, -255:, None], state[:, :-1], state[:, 1:]
    return Samples(*(part.reshape(points, 17, 15, -1) for part in parts))


@given(st.integers(0, 1000), st.floats(0, 0.9))
def test_the_estimate_loses_what_the_control_explains_and_its_error_holds(seed, kept):
    samples = wandering(seed, kept)
    mean, by_group = controlled_means(samples, circuit_size=4)
    least_possible = 0.1 / (1 - kept) / 255**0.5
    assert np.sqrt(np.mean((mean - 3) ** 2)) == pytest.approx(least_possible, rel=0.25)
    assert np.mean(abs(mean - 3) < 2.12 * by_group.std(axis=1, ddof=1) / 17**0.5) > 0.88


def test_a_run_that_has_diverged_harms_no_other():
    samples = wandering(0, 0.5, points=3)
    wanted = controlled_means(samples, 4).mean
    samples.after[1, -1, -1] = np.nan
    np.testing.assert_allclose(controlled_means(samples, 4).mean, [wanted[0], [np.nan], wanted[2]])


def test_a_followers_averages_and_observables_are_far_nearer_to_their_closed_forms():
    options = {"steps": 1e6, "burn_in": 1e4, "realizations": 40, "observe": {"square": lambda now: now.demand**2}}
    data = le.sweep(Follower(), LINE, **options, **SHARP).squeeze()
    assert data.used_control_variates.all()
    # The variance of a plain mean of D is 2Γ/(M²·T), and the other two scatter by some per cent.
    truths = {"performance": -(followers_error(5) ** 0.5), "cip": 25 * followers_error(5), "square": 1.005}
    for name, largest_error in {"performance": 1e-3, "cip": 2e-3, "square": 1e-4}.items():
        assert (data[f"{name}_se"] < largest_error * abs(truths[name])).all()
        assert (abs(data[name] - truths[name]) < 1.96 * data[f"{name}_se"] + 2e-5 * abs(truths[name])).mean() > 0.85


@pytest.mark.full
def test_five_regulators_cip_scatters_over_ten_times_less_and_nothing_else_changes():
    run = {"over": {"gamma": [0.025, 0.05, 0.1]}, "start": "settled", "realizations": 32}
    plain, sharp = le.sweep(FIVE, ENV, **run), le.sweep(FIVE, ENV, **run, **SHARP)
    used = sharp.where(sharp.used_control_variates)
    assert (plain.cip.var("realization") > 10 * used.cip.var("realization")).all()
    assert (abs(plain.cip.mean("realization") - used.cip.mean("realization")) < le.means(plain).cip_se * 3).all()
    assert (abs(used.cip - used.cip.mean("realization")) > 1.96 * used.cip_se).mean() < 0.12
    assert (sharp.status == plain.status).all() and "used_control_variates" not in plain
    xr.testing.assert_allclose(sharp[["activity", "final_state"]], plain[["activity", "final_state"]], rtol=1e-4)
    with pytest.raises(le.InputError, match="control_variates"):
        le.join(plain, le.sweep(FIVE, ENV, **run | {"realizations": 1}, **SHARP, seed=1))
    assert le.join(sharp, le.sweep(FIVE, ENV, **run | {"realizations": 1}, **SHARP, seed=1)).sizes["realization"] == 33


@pytest.mark.parametrize(
    ("environment", "steps", "has_note"),
    [
        pytest.param(le.Recorded(1 + 0.1 * np.sin(np.arange(3000.0)), 0.01, repeats=2), None, True, id="a record"),
        pytest.param(le.OrnsteinUhlenbeck.from_stiffness(10 * np.eye(5), gamma=0.05), 1e5, True, id="five metabolites"),
        pytest.param(ENV, 8000, False, id="a short run"),
        pytest.param(ENV.replace(gamma=0), 1e5, False, id="nothing to fit"),
    ],
)
@pytest.mark.full
def test_where_they_cannot_help_the_plain_mean_is_used_and_the_result_says_so(environment, steps, has_note):
    plain, sharp = (le.sweep(le.SEPI(0.1), environment, steps=steps, **options) for options in ({}, SHARP))
    assert not sharp.used_control_variates and ("note" in sharp.used_control_variates.attrs) == has_note
    names = ["performance", "performance_se", "cip", "cip_se"]
    xr.testing.assert_allclose(sharp[names], plain[names], rtol=1e-3)


@pytest.mark.full
@pytest.mark.parametrize(("solver", "engine"), [("stiff", "kernel"), ("langevin", "scan"), ("jumps", "kernel")])
def test_with_other_solvers_epochs_series_and_derivatives(solver, engine):
    circuit = le.SEPI(tau=0.1, copies=None if solver == "stiff" else 2000)
    options = {"epochs": {"gamma": [0.05, 0.1]}, "steps": 3e5, "burn_in": 2e4, "record_every": 1e5, "realizations": 8}
    options |= {"solver": solver, "engine": engine, "derivatives": "tau" if solver == "stiff" else ()}
    plain, sharp = (le.sweep(circuit, LINE, **options, **more) for more in ({}, SHARP))
    gains = plain.performance_se / sharp.performance_se
    assert sharp.used_control_variates.mean() > 0.7 and gains.median() > 1.5 and (gains > 0.99).all()
    assert (abs(sharp.performance - plain.performance) < 4 * plain.performance_se).all()
    unchanged = [name for name in plain if name.startswith(("series_", "dcip", "dperformance"))]
    xr.testing.assert_allclose(sharp[unchanged], plain[unchanged], rtol=1e-3)


@pytest.mark.full
def test_a_tolerance_uses_them_by_default_and_needs_far_fewer_steps():
    run = {"over": {"speed": [1, 5]}, "tolerance": 0.003}
    plain, sharp = le.sweep(Follower(), LINE, **run, control_variates=False), le.sweep(Follower(), LINE, **run)
    assert sharp.used_control_variates.all() and (sharp.status == "ok").all()
    assert (10 * sharp.steps_used * sharp.replicas < plain.steps_used * plain.replicas).all()
    np.testing.assert_allclose(sharp.cip.squeeze(), [followers_error(1), 25 * followers_error(5)], rtol=0.003)


@pytest.mark.full
@pytest.mark.parametrize(
    ("rule", "options"), [(ControlledLength, {"steps": 1e6, **SHARP}), (ControlledTolerance, {"tolerance": 0.003})]
)
def test_a_run_resumes_exactly_and_refuses_the_other_setting(rule, options, tmp_path, monkeypatch):
    def run(**changes):
        return le.sweep(Conserved(), ONE_DEMAND, **options | changes, checkpoint=tmp_path / "run")

    wanted, absorb = le.sweep(Conserved(), ONE_DEMAND, **options), rule.absorb

    def interrupted(self, *arguments):
        absorb(self, *arguments)
        if self.position > 0.85 * wanted.get("steps_used", np.array(wanted.steps)).item():
            signal.raise_signal(signal.SIGINT)

    with monkeypatch.context() as patched, pytest.raises(KeyboardInterrupt):
        patched.setattr("learnenv_jax.execution.driver._windows_for_a_round", lambda *_: 2)
        patched.setattr(rule, "absorb", interrupted)
        run()
    with pytest.raises(le.InputError, match="control_variates"):
        run(control_variates=False)
    xr.testing.assert_identical(run(), wanted)
    assert wanted.used_control_variates


@pytest.mark.full
def test_the_rounding_of_a_conserved_total_is_not_taken_for_a_slow_mode():
    data = le.sweep(Conserved(), ONE_DEMAND, steps=4e6, burn_in=1e6, realizations=32, dtype="float64", **SHARP)
    assert (data.status == "ok").all() and data.used_control_variates.all()


@pytest.mark.full
def test_a_circuit_that_seldom_switches_between_two_states_is_flagged():
    data = le.sweep(Bistable(), ONE_DEMAND, {"barrier": [0.1, 0.6]}, steps=1e7, burn_in=1e6, realizations=8, **SHARP)
    assert (data.status[0] == "ok").all() and (data.status[1] == "drifting").all()
    assert not data.used_control_variates[1].any()


@pytest.mark.full
def test_a_match_is_sharper_with_them():
    target = 25 * followers_error(5)
    sharp, plain = (le.match(Follower(2), LINE, target, by="speed", control_variates=on) for on in (None, False))
    assert sharp.speed_se < plain.speed_se / 3 and sharp.speed == pytest.approx(5, rel=0.004)


def test_the_flag_and_the_refusals(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main("sweep --circuit sepi --tau 0.1 --steps 1e6 --control-variates --out run.nc".split()) == 0
    assert le.load("run.nc").used_control_variates.item() is True
    with pytest.raises(le.InputError, match="control_variates"):
        le.sweep(FIVE, ENV, control_variates="yes")
    with pytest.raises(le.InputError, match="control_variates does not apply to fit"):
        le.fit(lambda run: jnp.sum(run.cip), le.SEPI(), ENV, "tau", **SHARP)
    with pytest.raises(le.InputError, match="control_variates does not apply to spectrum"):
        le.spectrum(le.SEPI(), ENV, [1.0], **SHARP)
