"""A recorded demand in model units: its scaling, its repeats, and the Ornstein-Uhlenbeck model fitted to it."""

import io
import json
import re
import warnings

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import learnenv_jax as le
from learnenv_jax.cli import main

pytestmark = pytest.mark.short_runs

KEY = jax.random.key(0)
TILTED = np.array([[30.0, -20], [-20, 50]])
# M, Γ, the time between samples, and their number.
KNOWN = {
    "one metabolite": (np.array([[10.0]]), 0.1, 0.02, 2000),
    "tilted": (TILTED, 0.2, 0.01, 3000),
    "the paper's, whose stiff mode falls between samples": (
        [[441.875, -433.125], [-433.125, 441.875]],
        0.2,
        0.02,
        3000,
    ),
    "three metabolites": (np.array([[20.0, 5, 0], [5, 40, -10], [0, -10, 90]]), 0.2, 0.005, 5000),
}


def walk(stiffness, gamma, interval, samples, seed=0):
    """Exact samples about a mean of 1, by SciPy: each of M's modes is an autoregression."""
    rng, (rates, axes) = np.random.default_rng(seed), np.linalg.eigh(stiffness)
    modes = [
        lfilter([np.sqrt(1 - kept**2)], [1, -kept], rng.standard_normal(samples), zi=[kept * rng.standard_normal()])[0]
        for kept in np.exp(-rates * interval)
    ]
    return 1 + (np.transpose(modes) * np.sqrt(gamma / rates)) @ axes.T


def scores(case, seeds):
    """How many of its own errors each estimate lies from the truth, and how often the model was called adequate."""
    stiffness, gamma, interval, _ = case
    with warnings.catch_warnings(action="ignore", category=le.FitWarning):
        fits = [le.OrnsteinUhlenbeck.fitted_to(le.Recorded(walk(*case, s), interval)).estimate for s in range(seeds)]
    misses = [np.append((f.stiffness - stiffness) / f.stiffness_se, (f.gamma - gamma) / f.gamma_se) for f in fits]
    return np.array(misses), np.mean([fit.adequate for fit in fits])


@pytest.mark.parametrize("seeds", [30, pytest.param(400, marks=pytest.mark.full)])
@pytest.mark.parametrize("case", KNOWN.values(), ids=KNOWN)
def test_the_fit_recovers_known_values_within_its_errors(case, seeds):
    misses, adequate = scores(case, seeds)
    # Errors that are too wide fail as well as those that are too narrow.
    assert np.abs(np.sqrt(np.mean(misses**2, axis=0)) - 1).max() < 0.1 + 3 / np.sqrt(2 * seeds)
    assert np.mean(np.abs(misses) < 1.96) > 0.93 - 0.5 / np.sqrt(seeds) and adequate > 0.95


@pytest.mark.full
def test_the_fitted_model_simulates_a_record_like_the_one_it_came_from():
    series = walk(TILTED, 0.2, 0.01, 20000) + np.array([0, 1])
    fitted = le.OrnsteinUhlenbeck.fitted_to(le.Recorded(series, 0.01))
    again = np.asarray(le.simulate(le.SEPI(), fitted, KEY, steps=200_000, dt=0.001, record_every=10).series.demand)
    np.testing.assert_allclose(again.mean(axis=0), [1, 2], atol=0.02)
    np.testing.assert_allclose(np.cov(again.T), 0.2 * np.linalg.inv(TILTED), rtol=0.2)
    np.testing.assert_allclose(np.diff(again, axis=0).var(axis=0), np.diff(series, axis=0).var(axis=0), rtol=0.15)


PLAIN, HOURS = walk([[10.0]], 0.05, 0.02, 4000)[:, 0], np.arange(4000)
UNLIKE = {
    "a cycle of 24 samples": PLAIN + 0.05 * np.sin(2 * np.pi * HOURS / 24),
    "sampled too slowly": walk([[10.0]], 0.05, 2, 4000),
    "lasts only": walk([[10.0]], 0.05, 1e-4, 4000),
    "heavy tails": 1 + 0.02 * (14 * (PLAIN - 1)) ** 3 / 2,
    "the autocorrelation at": np.convolve(PLAIN, np.ones(10) / 10, "valid"),
    "clipped near 0": np.exp(8 * (PLAIN - 1)),
}


@pytest.mark.parametrize(("fault", "series"), UNLIKE.items(), ids=UNLIKE)
def test_a_record_that_the_model_describes_badly_is_named(fault, series):
    with pytest.warns(le.FitWarning, match=f"describes the record badly.*{fault}"):
        assert not le.OrnsteinUhlenbeck.fitted_to(le.Recorded(series, 0.02)).estimate.adequate


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (PLAIN, "is not a Recorded"),
        (le.Recorded(PLAIN[:29], 1), "29 samples, too few"),
        (le.Recorded(np.outer(PLAIN, [1, 2]), 1), "does not vary in every direction"),
        (le.Recorded(np.ones(50), 1), "does not vary in every direction"),
    ],
)
def test_a_record_without_a_fit_is_refused(record, message):
    with pytest.raises(le.InputError, match=message):
        le.OrnsteinUhlenbeck.fitted_to(record)


@pytest.mark.parametrize("samples_a_memory", [3, 10, 20])
def test_the_default_scale_gives_the_papers_correlation_time_and_run_length(samples_a_memory):
    env = le.read_demand(pd.Series(500 * walk([[1.0]], 0.01, 1 / samples_a_memory, 40000)[:, 0], name="a"))
    assert env.interval * samples_a_memory == pytest.approx(1 / 8.75, rel=0.15)
    assert env.default_dt() == pytest.approx(le.OrnsteinUhlenbeck().default_dt())
    assert 0 <= env.repeats - 5e7 / env.period(env.default_dt()) < 1
    assert env.series.mean() == pytest.approx(1) and env.series.std() == pytest.approx(0.1, rel=0.1)


@pytest.mark.full
def test_an_abrupt_record_is_slowed_until_the_step_resolves_the_circuit():
    # Large changes from day to day, on top of seasons that set the correlation time.
    frame = pd.DataFrame(walk(np.eye(2), 0.01, 0.5, 1460) + 0.3 * np.sin(2 * np.pi * np.arange(1460) / 365)[:, None])
    env = le.read_demand(frame, repeats=100)
    assert np.diff(env.series, axis=0).var() / (2 * env.interval) == pytest.approx(0.35, rel=0.1)
    assert "no more abruptly" in str(env.reading)
    hasty = le.Recorded(env.series, 2 * env.default_dt(), repeats=500)
    runs = [le.simulate(le.LearningCircuit(le.ring(5), tau=0.3), one, KEY) for one in (env, hasty)]
    assert [run.status == le.Status.UNDER_RESOLVED for run in runs] == [False, True]


def test_the_scale_can_be_chosen_and_is_reported():
    frame = pd.DataFrame(100 * (walk(TILTED, 0.2, 0.01, 500) - [1, -5]), columns=["about 0", "far from 0"])
    with pytest.warns(UserWarning, match="Shifted 'about 0' to a mean of 1 and an sd of 0.2"):
        assert "'far from 0' varies by only" in str(le.read_demand(frame).reading)
    env = le.read_demand(frame, spread=[0.1, 0.15], interval=0.5, repeats=3)
    np.testing.assert_allclose([env.series.mean(axis=0), env.series.std(axis=0, ddof=1)], [[1, 1], [0.1, 0.15]])
    np.testing.assert_allclose(env.series, env.reading.offset + env.reading.factor * frame.to_numpy())
    assert (env.interval, env.repeats) == (env.reading.interval, env.reading.repeats) == (0.5, 3)
    assert "jumps by" in str(le.read_demand(pd.Series(PLAIN + HOURS / 1000)).reading)


@pytest.mark.full
def test_repeats_play_the_series_end_to_end():
    series = walk(TILTED, 0.2, 0.01, 50)
    series[0] = series[1:].mean(axis=0)  # A run starts from the mean, which the closing sample must not move.
    repeated, by_hand = le.Recorded(series, 0.01, repeats=3), le.Recorded([*series] * 3 + [series[0]], 0.01)
    one, other = (le.simulate(le.SEPI(), env, KEY, burn_in=0) for env in (repeated, by_hand))
    np.testing.assert_allclose([one.performance, one.cip], [other.performance, other.cip], rtol=1e-5)


@pytest.mark.full
def test_errors_count_a_repeated_record_once():
    series = walk(TILTED, 0.2, 0.01, 3000)
    once = le.simulate(le.SEPI(0.3), le.Recorded(series, 0.01), KEY)
    few, many = (le.Recorded(series, 0.01, repeats=repeats) for repeats in (5, 200))
    run = le.simulate(le.SEPI(0.3), few, KEY)
    # Neither identical realizations nor a burn-in that ends within a pass add anything.
    data = le.sweep(le.SEPI(0.3), many, realizations=3, burn_in=40_000)
    for name in ("performance", "cip"):
        found = [getattr(run, f"{name}_se"), le.plot.interval(data, name)[1] / 1.96]
        np.testing.assert_allclose(found, getattr(once, f"{name}_se"), rtol=0.2)


@pytest.mark.full
def test_the_errors_of_a_repeated_record_cover_the_scatter_between_records():
    records = [le.Recorded(walk(TILTED, 0.2, 0.01, 3000, seed), 0.01, repeats=10) for seed in range(60)]
    runs = [le.simulate(le.SEPI(0.3), record, KEY) for record in records]
    for name in ("performance", "cip"):
        values, errors = (np.array([getattr(run, field) for run in runs]) for field in (name, f"{name}_se"))
        assert np.mean(np.abs(values - values.mean()) < 1.96 * errors) > 0.88 and np.median(errors) < 2 * values.std()


def test_names_label_the_metabolites_and_stay_plain_text(tmp_path):
    names = ["=1+1", "_costs in $ or ^$"]
    env = le.read_demand(
        pd.DataFrame(walk(TILTED, 0.2, 0.01, 500) * [1, 2], columns=names), spread=[0.05, 0.2], repeats=2
    )
    data = le.sweep(le.SEPI(), env, record_every=round(env.interval / env.default_dt()))
    le.save(data, tmp_path / "run.nc")
    data = le.load(tmp_path / "run.nc")
    assert list(data.metabolite.values) == list(data.other_metabolite.values) == names
    assert data.series_demand.sel(metabolite=names[1]).std() == pytest.approx(0.2, rel=0.01)
    le.save(data.drop_dims("step").sel(metabolite=names[0]), tmp_path / "run.csv")
    assert pd.read_csv(tmp_path / "run.csv").metabolite.item() == "'=1+1"
    for figure in (le.plot.demand(env), le.plot.series(data, "demand").figure):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(picture := io.StringIO(), format="svg")
        assert all(f"{name}</text>" in picture.getvalue() for name in names)


def test_the_demand_command_reports_in_the_files_units_and_draws(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(100 * walk(TILTED, 0.2, 0.01, 2000), pd.date_range("2024", periods=2000, freq="h"), ["a", "b"])
    frame.iloc[7, 1] = np.nan
    frame.to_csv("load.csv", sep=";", decimal=",", na_rep="-200")
    assert main(["demand", "load.csv"]) == 2 and "--missing -200" in capsys.readouterr().err
    assert main("demand load.csv --columns B,A --missing -200 --interval 0.01 --json".split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert (report["samples"], report["columns"], report["filled"]) == (2000, ["b", "a"], [1, 0])
    np.testing.assert_allclose([report["mean"], report["sd"]], frame[["b", "a"]].agg(["mean", "std"]))
    assert report["fit"]["gamma"] == pytest.approx(0.2, rel=0.1) and not list(tmp_path.glob("*.png"))
    assert main("demand load.csv --missing -200".split()) == 0 and (tmp_path / "load-demand.png").exists()
    assert "describes the record well" in capsys.readouterr().out


def test_the_ceiling_of_a_record_says_when_a_circuit_may_pass_it():
    env = le.Recorded(walk(TILTED, 0.2, 0.01, 3000), 0.01)
    data = le.sweep(le.SEPI(), env, {"tau": [0.1, 0.0015]}, ceiling=True).isel(realization=0)
    slow, fast = (data.isel(tau=place) for place in range(2))
    assert abs(slow.performance / slow.ceiling - 1) < 0.1 and "may pass" not in le.ceiling(slow).note
    exact = float(re.search(r"A CIP of (\S+) follows it exactly", data.ceiling.note)[1])
    assert fast.cip.item() == pytest.approx(exact, rel=0.1) and fast.performance > fast.ceiling / 2


def test_dates_are_sent_to_the_reader():
    with pytest.raises(le.InputError, match="read_demand"):
        le.Recorded.from_times(pd.date_range("2024", periods=3), [1, 2, 3])
