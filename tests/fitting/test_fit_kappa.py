import json

import numpy as np
import optax
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.fitting.branch import survey, while_learning
from learnenv_jax.fitting.moved import FIRST_KAPPAS
from learnenv_jax.fitting.response import Response
from learnenv_jax.fitting.search import pooled

from ..helpers import ENV, FIVE

pytestmark = pytest.mark.short_runs

QUICK = FIVE.replace(tau=0.3)


@pytest.mark.full
def test_known_targets_are_met_and_unreachable_ones_get_the_range():
    with pytest.warns(le.FitWarning, match="reachable range is"):
        fit = le.fit_kappa(FIVE.replace(kappa=0.1), ENV, [0.7424, 1e4, 0.4977, 1e-7])
    np.testing.assert_allclose(fit.kappa, [0.0150, np.nan, 0.0165, np.nan], rtol=0.01)
    assert fit.converged.values.tolist() == fit.reachable.values.tolist() == [True, False, True, False]
    assert 0 < fit.kappa_se[0] < 1e-4 and fit.lowest_cip[0] < 1e-3 and fit.highest_cip[0] > 10
    assert fit.performance[0] == pytest.approx(-0.044395, rel=0.005)
    assert "out of reach" in le.plot.fit_history(fit).get_legend_handles_labels()[1][1]


def test_a_grid_of_environments_with_the_users_optimizer():
    fit = le.fit_kappa(QUICK, ENV, 2.0, {"gamma": [0.05, 0.1]}, optimizer=optax.sgd(0.6))
    over = {"gamma": fit.gamma, "kappa": fit.kappa}
    check = le.sweep(QUICK, ENV, over, zipped=True, steps=4e6, burn_in=1e6, realizations=8, seed=99)
    np.testing.assert_allclose(check.cip.mean("realization"), 2, rtol=0.02)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:The errors of . fitted value:learnenv_jax.StatusWarning")
def test_targets_over_three_decades():
    fit = le.fit_kappa(FIVE.replace(kappa=0.005), ENV, [0.02, 0.2, 2, 20])
    np.testing.assert_allclose(fit.cip, fit.target_cip, rtol=0.02)


def test_command_prints_json_and_saves_a_picture(tmp_path, capsys):
    out = tmp_path / "fit.nc"
    assert main(["fit", "--target-cip", "2", "--gamma", "0.1", "--tau", "0.3", "--json", "--out", str(out)]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["converged"] and printed["kappa"] == le.load(out).kappa
    assert main(["table", str(out)]) == 0 and f"{printed['kappa']:.5g}" in capsys.readouterr().out
    assert main(["plot", str(out)]) == 0 and out.with_suffix(".png").stat().st_size > 5000
    assert main("fit --target-cip 2 --gamma 0 --tau 0.3 --json --start usual".split()) == 1
    assert json.loads(capsys.readouterr().out)["kappa"] is None
    assert main("fit --target-cip 2 --environment heavy-tailed --start settled".split()) != 0
    assert "start='settled' is not available" in capsys.readouterr().err


@pytest.mark.full
def test_a_theory_that_misleads_costs_time_but_not_accuracy(monkeypatch):
    honest, predicted = le.fit_kappa(QUICK, ENV, 2.0), Response.predicted_levels
    assert honest.start == "settled" and not honest.range_simulated and honest.sizes["iteration"] <= 2
    for wrong, simulated in [(lambda level: level + np.log(3), False), (lambda level: level - np.log(1000), True)]:
        monkeypatch.setattr(Response, "predicted_levels", lambda *args, wrong=wrong: wrong(predicted(*args)))
        misled = le.fit_kappa(QUICK, ENV, 2.0)
        assert misled.converged and misled.range_simulated == simulated
        assert misled.kappa.item() == pytest.approx(honest.kappa.item(), rel=0.004)


def test_an_unreachable_target_names_its_grid_point():
    with pytest.warns(le.FitWarning, match="target_cip=2 at gamma=0 cannot be reached"):
        fit = le.fit_kappa(QUICK, ENV, 2.0, {"gamma": [0.05, 0]})
    assert fit.converged.values.tolist() == [True, False] and fit.range_simulated.values.tolist() == [False, True]


def test_a_start_that_cannot_be_had_is_refused():
    with pytest.raises(le.InputError, match="start='settled' is not available"):
        le.fit_kappa(QUICK, le.HeavyTailed(0.05), 2.0, start="settled")
    with pytest.raises(le.InputError, match="did you mean 'settled'"):
        le.fit_kappa(QUICK, ENV, 2.0, start="setled")


@given(st.integers(0, 1000), st.floats(-5, 5))
def test_pooling_with_variate_is_the_intercept_of_a_straight_line(seed, slope):
    variate, scatter = np.random.default_rng(seed).normal(size=(2, 16, 1))
    values = 3 + slope * variate + scatter
    line = stats.linregress(variate[:, 0], values[:, 0])
    np.testing.assert_allclose(np.ravel(pooled(values, variate)), [line.intercept, line.intercept_stderr])
    np.testing.assert_allclose(np.ravel(pooled(values, np.nan * variate)), [values.mean(), stats.sem(values[:, 0])])


@pytest.mark.full
def test_models_without_a_theory_take_the_usual_start():
    fit = le.fit_kappa(QUICK, le.HeavyTailed(0.05), 2.0)
    assert fit.start == "usual" and fit.range_simulated and fit.converged


@pytest.mark.full
@pytest.mark.parametrize(
    ("circuit", "gamma", "target", "steps"),
    [(FIVE, 0.02, 0.5, 3e7), (FIVE, 0.05, 0.02, 4e7), (FIVE.replace(tau=1 / 8.75), 0.35, 30, 4e6)],
)
def test_a_settled_fit_holds_in_long_runs_from_the_usual_start(circuit, gamma, target, steps):
    environment = ENV.replace(gamma=gamma)
    fit = le.fit_kappa(circuit, environment, target)
    runs = {"steps": steps, "burn_in": steps / 2, "realizations": 16, "seed": 5}
    check = le.sweep(circuit.replace(kappa=fit.kappa.item()), environment, **runs)
    assert fit.converged and check.cip.mean().item() == pytest.approx(target, rel=0.02)


def test_a_second_fall_beyond_a_hump_is_no_part_of_the_range():
    def levels_at(points, positions):
        return 2 * [np.log(np.interp(np.exp(positions), [3e-4, 0.025, 0.1, 0.3], [10, 0.022, 0.042, 0.015]))]

    [branch] = survey(levels_at, while_learning, np.array([0]), np.log(FIRST_KAPPAS))[0]
    assert np.exp(branch.position[-1]) < 0.03 and np.exp(branch.level.min()) == pytest.approx(0.022, rel=0.02)


@pytest.mark.full
def test_a_zipped_grid_a_line_search_and_a_checkpoint(tmp_path, monkeypatch):
    over = {"gamma": [0.05, 0.1], "alpha": [45, 10]}
    options = {"zipped": True, "optimizer": optax.lbfgs(), "checkpoint": tmp_path / "fit", "checkpoint_every": 1e-9}
    simulate, calls = Response._simulate, []

    def interrupted_once(*arguments, **further):
        calls.append(further)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return simulate(*arguments, **further)

    monkeypatch.setattr(Response, "_simulate", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        le.fit_kappa(QUICK, ENV, 2.0, over, **options)
    fit = le.fit_kappa(QUICK, ENV, 2.0, over, **options)
    assert calls[2] == calls[1] and fit.kappa.dims == ("point",) and fit.converged.all()
    check = le.sweep(QUICK, ENV, over | {"kappa": fit.kappa}, zipped=True, steps=4e6, burn_in=1e6, realizations=8)
    np.testing.assert_allclose(check.cip.mean("realization"), 2, rtol=0.02)

    count = len(calls)
    xr.testing.assert_identical(le.fit_kappa(QUICK, ENV, 2.0, over, **options), fit)
    assert len(calls) == count
    with pytest.raises(le.InputError, match="seed was 0"):
        le.fit_kappa(QUICK, ENV, 2.0, over, seed=1, **options)
