"""`match`, its frontier, and fits at a fixed cost."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import brentq

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.fitting.branch import between_turns, nearest_holding
from learnenv_jax.fitting.response import Response

from ..cases import Tracker
from ..helpers import DT, ENV, FIVE, LINE

pytestmark = pytest.mark.short_runs

# At CIP 0.1, 1 and 10: the moved parameter and the performance. SEPI's and the ceiling are from a float64 program.
REFERENCE = {
    "sepi": ("tau", [0.1947, 0.04086, 0.007017], [-0.06125, -0.04072, -0.02212]),
    "five": ("kappa", [0.02146, 0.01386, 0.006597], [-0.06219, -0.04126, -0.02141]),
}
CEILING = [-0.05724, -0.03763, -0.01993]


def exact(speed, gamma=0.05):
    """CIP and performance of a `Tracker` in `LINE`, from the covariance of the linear recursion for (P, D)."""
    recursion = np.array([[1 - speed * DT, speed * DT], [0, 1 - 7.5 * DT]])
    covariance = solve_discrete_lyapunov(recursion, np.diag([0, 2 * gamma * DT]))
    error = np.array([1, -1]) @ covariance @ [1, -1]
    return {"cip": speed**2 * error, "performance": -np.sqrt(error), "squared": error}


@pytest.mark.full
def test_the_reference_values_and_what_takes_the_result(tmp_path):
    found = le.match({"five": FIVE, "sepi": le.SEPI()}, ENV, [0.1, 1, 10])
    for label, (moved, values, performance) in REFERENCE.items():
        own = found.sel(circuit=label)
        np.testing.assert_allclose(own[moved], values, rtol=0.01)
        np.testing.assert_allclose(own.performance, performance, rtol=0.007)
        assert own.converged.all() and own[{"tau": "kappa", "kappa": "tau"}[moved]].isnull().all()
    np.testing.assert_allclose(le.ceiling(found), [CEILING] * 2, rtol=0.003)
    assert (found.device, found.kernel) == ("cpu", "LLVM")

    le.save(found, tmp_path / "found.nc")
    le.save(le.means(le.load(tmp_path / "found.nc")), tmp_path / "found.csv")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "found.csv").performance, found.performance.values.ravel())
    circuits, _ = le.models(found.sel(target_cip=1))
    assert circuits["five"].tau == 3 and circuits["sepi"].tau == found.tau.sel(circuit="sepi", target_cip=1)

    [ax] = le.plot.overview(found).axes
    lines = {line.get_label(): line for line in ax.lines}
    assert ax.get_xscale() == "log" and lines["five"].get_color() != lines["sepi"].get_color()
    np.testing.assert_allclose(lines["sepi"].get_ydata(), found.performance.sel(circuit="sepi"))
    np.testing.assert_allclose(lines["ceiling"].get_ydata(), le.ceiling(ENV, lines["ceiling"].get_xdata()))
    assert len(le.plot.curves(found, ax=Figure().subplots()).get_legend_handles_labels()[1]) == 2
    assert le.plot.fit_history(found, ax=Figure().subplots()).get_xlabel() == "kappa or tau"


@pytest.mark.parametrize(
    ("quantity", "targets"),
    [
        ("cip", [0.3, 3]),
        pytest.param("performance", [-0.05], marks=pytest.mark.full),
        pytest.param("squared", [0.001], marks=pytest.mark.full),
    ],
)
@pytest.mark.full
def test_a_users_circuit_over_a_grid_meets_the_closed_form(quantity, targets):
    observe = {"squared": lambda now: jnp.sum((now.production - now.demand) ** 2), "both": lambda now: now.demand}
    options = {"by": "speed", "quantity": quantity, "observe": observe if quantity == "squared" else None}
    found = le.match(Tracker(), LINE, targets, {"gamma": [0.05, 0.1]}, **options)
    for gamma, speeds in zip([0.05, 0.1], found.speed.values, strict=True):
        wanted = [brentq(lambda speed: exact(speed, gamma)[quantity] - target, 0.1, 400) for target in targets]  # noqa: B023
        np.testing.assert_allclose(speeds, wanted, rtol=0.02)
    assert found.converged.all() and found.speed.dims == ("gamma", f"target_{quantity}")
    assert [ax.get_title() for ax in le.plot.frontier(found).axes] == ["Γ = 0.05", "Γ = 0.1"]


@pytest.mark.full
def test_an_event_a_target_out_of_reach_an_earlier_start_and_a_checkpoint(tmp_path, monkeypatch):
    circuits = {"mine": Tracker(), "sepi": le.SEPI(0.1)}
    observe = {"short": lambda now: (now.demand - now.production > 0.05).mean()}
    earlier = le.sweep(circuits, LINE, steps=1e5, realizations=2)
    options = {"by": {"mine": "speed"}, "quantity": "short", "observe": observe, "start": earlier}
    with pytest.warns(le.FitWarning, match="target_short=0.9 for 'mine' cannot be reached: the reachable range"):
        found = le.match(circuits, LINE, [0.1, 0.9], checkpoint=tmp_path / "match", **options)
    assert found.reachable.values.tolist() == found.converged.values.tolist() == [[True, False]] * 2
    error = -exact(found.speed[0, 0].item())["performance"]
    assert 1 - jax.scipy.stats.norm.cdf(0.05 / error) == pytest.approx(0.1, rel=0.02)
    assert "mine (1 out of reach)" in le.plot.frontier(found).axes[0].get_legend_handles_labels()[1]

    monkeypatch.setattr(Response, "_simulate", lambda *_, **__: pytest.fail("a run was repeated"))
    with pytest.warns(le.FitWarning):
        xr.testing.assert_identical(
            le.match(circuits, LINE, [0.1, 0.9], checkpoint=tmp_path / "match", **options), found
        )


@pytest.mark.full
@pytest.mark.filterwarnings("ignore:The errors of . fitted value:learnenv_jax.StatusWarning")
def test_a_measured_file_becomes_a_frontier_in_one_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    kicks = pd.DataFrame(np.random.default_rng(0).normal(100, 60, (3000, 2)), columns=["A", "B"])
    kicks.ewm(alpha=0.05).mean()[100:].to_csv("load.csv", index=False)
    words = "fit --demand load.csv --repeats 20 --circuit learning,sepi --tau 0.3 --target-cip 0.5:2:3:log --json"
    assert main([*words.split(), "--plot", "frontier.png"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert printed["dims"] == ["circuit", "target_cip"] and (tmp_path / "frontier.png").stat().st_size > 5000
    again = le.sweep(le.SEPI(), le.read_demand("load.csv", repeats=20), {"tau": printed["tau"][1]})
    np.testing.assert_allclose(again.cip.squeeze(), [0.5, 1, 2], rtol=0.02)


@pytest.mark.full
def test_each_point_may_have_a_target_of_its_own():
    targets = xr.DataArray([0.3, 3], dims="gamma")
    found = le.match(Tracker(), LINE, targets, {"gamma": [0.05, 0.1]}, by="speed")
    assert found.speed.dims == found.target_cip.dims == ("gamma",)
    np.testing.assert_allclose(
        list(map(lambda *point: exact(*point)["cip"], found.speed.values, [0.05, 0.1])), targets, 0.02
    )


def test_the_command_moves_what_it_is_told_to_any_target(capsys):
    assert main("fit --circuit sepi --move sepi=tau --target performance=-0.05 --gamma 0.05 --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["performance"] == pytest.approx(-0.05, rel=0.02)


REFUSED = {
    "by is needed.*by='speed'": lambda: le.match(Tracker(), ENV, 1),
    "by={'mine': 'speed'}": lambda: le.match({"mine": Tracker(), "sepi": le.SEPI()}, ENV, 1),
    "the circuit in by 'mien'": lambda: le.match({"mine": Tracker()}, ENV, 1, by={"mien": "speed"}),
    "by='sigma' cannot be moved": lambda: le.match(FIVE, ENV, 1, by="sigma"),
    "by='gamma' cannot be moved": lambda: le.match(FIVE, ENV, 1, by="gamma"),
    "tau is what is moved": lambda: le.match(le.SEPI(), ENV, 1, {"tau": [1, 2]}),
    "give one below 0": lambda: le.match(FIVE, ENV, 0.05, quantity="performance"),
    "quantity 'shortage' is not known": lambda: le.match(FIVE, ENV, 1, quantity="shortage"),
    "match one number": lambda: le.match(FIVE, ENV, 1, quantity="d2", observe={"d2": lambda now: now.demand}),
    "cannot be fitted too": lambda: le.fit(lambda run: run.cip, FIVE, ENV, "kappa", hold={"cip": 1}),
    "not one quantity": lambda: le.fit(lambda run: run.cip, FIVE, ENV, "tau", hold=1),
    "give hold too": lambda: le.fit(lambda run: run.cip, FIVE, ENV, "tau", by="kappa"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals(message):
    with pytest.raises(le.InputError, match=message):
        REFUSED[message]()


@given(st.floats(-2, 2), st.floats(0.1, 3), st.sampled_from([-1, 1]), st.sampled_from([-3.0, 3.0]))
def test_of_two_solutions_the_one_nearer_home_is_taken(centre, depth, sign, home):
    position = np.linspace(-5, 5, 201)
    branches = between_turns(position, sign * (position - centre) ** 2, position)
    guess, slope = nearest_holding(branches, sign * depth, home).guess(sign * depth)
    assert guess == pytest.approx(centre + np.sign(home) * np.sqrt(depth), abs=0.01)
    assert np.sign(slope) == sign * np.sign(home)


def test_circuits_drawn_one_after_another_or_side_by_side_never_share_a_colour():
    data = le.sweep({"fast": le.SEPI(0.1), "slow": le.SEPI(1)}, ENV, {"gamma": [0.05]}, steps=1000, record_every=100)
    for draw in (le.plot.curves, le.plot.series, le.plot.frontier):
        ax = Figure().subplots()
        colours = []
        for label in ("fast", "slow"):
            first_new = len(ax.lines)
            draw(data.sel(circuit=label), ax=ax)
            colours.append(ax.lines[first_new].get_color())
        assert colours[0] != colours[1]


class TwoSpeeds(Tracker):
    """The first metabolite is followed `ratio` times as fast as the second."""

    ratio: float = le.parameter(1.0, above=0)

    def step(self, state, demand, dt):
        speeds = self.speed * jnp.array([self.ratio, 1])
        return {"level": state["level"] + dt * speeds * (demand - state["level"])}


@pytest.mark.full
def test_a_fit_at_a_fixed_cost_shares_it_evenly_between_equal_demands(tmp_path):
    environment = le.OrnsteinUhlenbeck.from_stiffness(7.5 * np.eye(2), 0.05)

    def held(iterations, **further):
        options = {"hold": {"cip": 1.0}, "by": "speed", "optimizer": optax.sgd(8.0), "steps": 2e5, "burn_in": 2e3}
        options |= {"iterations": iterations, "realizations": 8} | further
        return le.fit(lambda run: jnp.log(-run.performance), TwoSpeeds(ratio=4), environment, "ratio", **options)

    held(3, checkpoint=tmp_path / "fit")
    fit = held(12, checkpoint=tmp_path / "fit")
    xr.testing.assert_identical(fit.history, held(12).history)
    assert fit.circuit.ratio == pytest.approx(1, abs=0.05) and fit.converged
    speeds = fit.circuit.speed * np.array([fit.circuit.ratio, 1])
    assert sum(exact(speed)["cip"] for speed in speeds) == pytest.approx(1, rel=0.02)
    assert fit.data.cip.mean() == pytest.approx(1, rel=0.02) and set(fit.parameters) == {"ratio", "speed"}
    fit.save(tmp_path / "fit.nc")
    assert le.Fit.load(tmp_path / "fit.nc", TwoSpeeds()).circuit.speed == fit.circuit.speed


@pytest.mark.full
def test_from_a_badly_turned_ring_a_fit_finds_the_best_angles_performance():
    angles = np.radians(15 + 90 * np.arange(4))
    turned = le.LearningCircuit(np.stack([np.cos(angles), np.sin(angles)], axis=1))
    options = {"hold": {"cip": 1.0}, "iterations": 32, "start": "settled", "steps": 3e6, "burn_in": 2e6}
    fit = le.fit(lambda run: -run.performance, turned, ENV, "sigma", realizations=4, **options)
    check = le.means(le.sweep(fit.circuit, ENV, start="settled", realizations=16, seed=7))
    assert fit.history.loss[0] == pytest.approx(0.0447, rel=0.02)
    assert check.cip == pytest.approx(1, rel=0.02) and check.performance > -0.0403
