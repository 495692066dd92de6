"""Which solver runs, how it judges its step, and what it refuses."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import learnenv_jax as le
from learnenv_jax.cli import main
from learnenv_jax.plan.options import Options
from learnenv_jax.plan.plan import plan_sweep
from learnenv_jax.stopping.fixed_length import FixedLength

from ..cases import Tracker
from ..helpers import DT, ENV, FIVE, KEY
from ..rate_models import LINE, STEADY, Antithetic, Binding, Follower, Robertson, VanDerPol, followers_error

pytestmark = pytest.mark.short_runs


def chosen(circuit, over=None, environment=LINE, **options):
    plan = plan_sweep(Options(circuit, environment, over=over, **options), FixedLength)
    return plan.options.attributes()["solver"]


def test_the_default_suits_every_point_and_epoch_and_the_whole_way_from_the_start():
    assert chosen(Follower(), {"speed": [1, 100]}) == "heun"
    assert chosen(Follower(), {"speed": [*np.ones(3000), 1e4]}) == "stiff"
    assert chosen(Follower(), epochs={"speed": [1, 1e4]}) == "stiff"
    assert chosen(Follower(1e4), dt=1e-6) == "heun"
    assert chosen(Robertson()) == "stiff"  # It is not yet stiff at its start.
    assert chosen(Tracker()) == "step"
    assert chosen({"a": Tracker(), "b": Follower()}) == '{"a": "step", "b": "heun"}'


def advised(circuit, environment, **options):
    """The dt and the factor on the steps that a sweep's warning gives, and its text."""
    with pytest.warns(le.StatusWarning, match="under_resolved") as caught:
        data = le.sweep(circuit, environment, **options)
    assert (data.status == "under_resolved").all()
    text = str(caught[0].message)
    dt, factor = re.search(r"use dt=(\S+) and ([\d,]+) times the steps", text).groups()
    return float(dt), int(factor.replace(",", "")), text


@pytest.mark.parametrize(
    ("solver", "speed"),
    [
        ("heun", 600),
        *(pytest.param(*case, marks=pytest.mark.full) for case in [("heun", 5000), ("stiff", 5000), ("euler", 1500)]),
    ],
)
def test_a_production_that_outruns_the_step_is_flagged_and_the_advice_works(solver, speed):
    dt, factor, _ = advised(Follower(speed), LINE, solver=solver, steps=1e5)
    data = le.sweep(Follower(speed), LINE, solver=solver, dt=dt, steps=1e5 * factor)
    assert data.status == "ok"
    assert data.cip == pytest.approx(speed**2 * followers_error(speed), rel=0.2 if solver == "euler" else 0.04)


@pytest.mark.full
@pytest.mark.parametrize("circuit", [Antithetic(), Binding(700), Robertson()], ids=lambda it: type(it).__name__)
def test_an_explicit_solver_on_a_stiff_model_names_the_stiff_one(circuit):
    *_, text = advised(circuit, LINE, solver="heun", steps=1e5)
    assert "solver='stiff'" in text
    assert "solver='stiff'" in le.simulate(circuit, LINE, KEY, 1e5, solver="heun").advice


@pytest.mark.full
def test_a_relaxation_oscillator_that_jumps_within_a_step_is_not_called_ok():
    with pytest.warns(le.StatusWarning, match="under_resolved"):
        data = le.sweep(VanDerPol(), STEADY, {"mu": [1, 10, 30, 1000]}, solver="stiff", dt=0.1, steps=1e6).squeeze()
    assert data.status[0] == "ok" and data.cip[0] == pytest.approx(2.059, rel=0.01)
    assert data.status[1] == "under_resolved" and (data.status[2:] != "ok").all()


@pytest.mark.full
def test_a_tolerance_ends_at_once_when_an_explicit_solver_blows_up():
    with pytest.warns(le.StatusWarning, match="under_resolved"):
        data = le.sweep(Antithetic(), LINE, solver="heun", tolerance=0.05)
    assert data.steps_used < 1e4


class Misshapen(Follower):
    def rates(self, state, demand):
        return jnp.zeros(3)


class Loud(Follower):
    def diffusion(self, state, demand):
        return {"level": 1.0}


class Empty(le.Circuit):
    def init(self, mean):
        return mean


class NewRates(le.SEPI):
    def rates(self, state, demand):
        return 2 * super().rates(state, demand)


class NewStep(le.SEPI):
    def step(self, state, demand, dt):
        return super().step(state, demand, 2 * dt)


class Misnamed(Follower):
    non_negative = ("lvel",)


@pytest.mark.parametrize(
    ("circuit", "solver", "message"),
    [
        (Misshapen(), None, r"Misshapen.rates returns array\(3,\), but its init gives array\(1,\)"),
        (Loud(), "heun", "Loud.diffusion returns"),
        (Empty(), None, "Empty has neither rates nor step"),
        (Tracker(), "heun", "solver='heun' needs a method rates, which Tracker lacks"),
        (Follower(), "step", "needs a method step.*use 'heun' or 'stiff'"),
        (Follower(), "jumps", "needs a method reactions"),
        (Follower(), "huen", "heun"),
        (Follower(), {"other": "heun"}, "names the circuit 'other'"),
        (NewRates(), None, "NewRates overrides rates.*write step = None in NewRates, or pass solver='heun'"),
        (NewRates(copies=5), "jumps", "NewRates overrides rates.*override reactions too"),
        (NewStep(), "heun", "NewStep overrides step.*leave solver out"),
        (Misnamed(), "heun", "non_negative"),
    ],
)
def test_what_cannot_run_is_refused_with_the_fix(circuit, solver, message):
    with pytest.raises(le.InputError, match=message):
        le.sweep(circuit, LINE, solver=solver)


def test_the_fixes_for_a_subclass_work():
    class OnlyRates(NewRates):
        step = None

    class Helper(le.SEPI):
        def rates(self):
            return 1 / self.tau

    assert [chosen(OnlyRates()), chosen(NewRates(), solver="heun"), chosen(NewStep()), chosen(Helper())] == [
        *("heun", "heun", "step", "step")
    ]


def test_a_subclass_keeps_the_positions_of_its_fields_and_copies_leaves_sepi_alone():
    class Leaky(le.SEPI):
        leak: float = 0.0

    assert Leaky(1.0, "euler", 0.5).leak == 0.5
    circuits, over = {"five": FIVE, "sepi": le.SEPI()}, {"copies": [50, 100]}
    assert chosen(circuits, over, ENV) == "step"
    plan = plan_sweep(Options(circuits, ENV, over=over, solver="langevin"), FixedLength)
    assert plan.systems.systems["sepi"].circuit.copies == 50


def test_a_demand_that_is_too_stiff_for_eulers_step_runs_by_its_exact_law():
    sharp = le.OrnsteinUhlenbeck(anisotropy=100)
    assert chosen(Follower(), environment=sharp) == "heun"
    with pytest.raises(le.InputError, match="unstable"):
        chosen(Follower(), environment=sharp, solver="euler")


class Switch(Follower):
    """Two stable states, at 1 and at 3."""

    first: float = 1.5

    def init(self, mean):
        return self.first * mean

    def rates(self, state, demand):
        return -self.speed * (state - demand) * (state - 2) * (state - 3)


def settled(circuit, over=None):
    plan = plan_sweep(Options(circuit, LINE, over=over, start="settled"), FixedLength)
    return plan.jobs[""].first_circuit_states[0]


def test_a_settled_start_is_the_steady_state_that_the_usual_start_leads_to():
    np.testing.assert_allclose(settled(Antithetic(), {"eta": [1e2, 1e8]}), [[1, 1, 0.1], [1, 1, 1e-7]], rtol=1e-6)
    np.testing.assert_allclose(settled(Binding(), {"speed": [1e-3, 1, 1e6]}), 1, rtol=1e-4)
    np.testing.assert_allclose(settled(Switch(), {"first": [0.01, 1.9, 2.1, 50]}).ravel(), [1, 1, 3, 3], rtol=1e-6)


class Growing(Follower):
    def rates(self, state, demand):
        return self.speed * demand


class Lotka(Follower):
    def init(self, mean):
        return jnp.array([1.0, 2.0])

    def production(self, state):
        return state[:1]

    def rates(self, state, demand):
        return state * jnp.stack([1 - state[1], state[0] - 1])


@pytest.mark.parametrize("circuit", [VanDerPol(0.5), VanDerPol(), Growing(), Lotka()], ids=repr)
def test_a_model_without_a_stable_steady_state_has_no_settled_start(circuit):
    with pytest.raises(le.InputError, match="has no stable steady state"):
        settled(circuit)


def test_the_theory_of_continuous_time():
    """The optimal policy for one metabolite relaxes at some rate k toward k/(k + M) of the demand's departure."""
    speed, weight = 7.0, 7 / 17
    cip = weight**2 * speed**2 * followers_error(speed)
    error = 0.005 * (1 - (2 * weight - weight**2) * speed / (speed + 10))
    for best in (le.ceiling, le.best_independent):
        assert best(LINE, cip, solver="heun") == pytest.approx(-(error**0.5), rel=1e-5)
        assert best(LINE, cip) != pytest.approx(-(error**0.5), rel=1e-3)
    guess = le.theory.mean_field(FIVE, ENV, solver="heun")
    assert [-guess.performance, guess.cip] == pytest.approx([0.0440, 0.675], rel=0.06)
    threshold = le.learning_threshold(FIVE, ENV, solver="heun")
    assert threshold == pytest.approx(le.learning_threshold(FIVE, ENV, dt=1e-8), rel=1e-4)
    assert threshold != pytest.approx(le.learning_threshold(FIVE, ENV), rel=1e-4)


@pytest.mark.full
def test_each_circuit_is_compared_with_the_theory_of_its_own_solver(tmp_path):
    data = le.sweep({"step": Tracker(), "rates": Follower()}, ENV, steps=1e5, ceiling=True)
    le.save(data, tmp_path / "run.nc")
    for label, solver in {"step": "step", "rates": "heun"}.items():
        own = le.load(tmp_path / "run.nc").sel(circuit=label)
        wanted = le.ceiling(ENV, own.cip.item(), solver=solver)
        assert [own.ceiling.item(), le.ceiling(own).item(), le.ceiling(ENV, own.cip).item()] == pytest.approx(
            [wanted] * 3
        )
        assert le.ceiling(own, own.cip.item()) == pytest.approx(wanted)
        line = next(it for it in le.plot.frontier(own).axes[0].lines if it.get_label() == "ceiling")
        np.testing.assert_allclose(line.get_ydata(), le.ceiling(ENV, line.get_xdata(), solver=solver))
    assert sum("ceiling" in it.get_label() for it in le.plot.frontier(data).axes[0].lines) == 2


@pytest.mark.full
def test_join_and_checkpoints_tell_solvers_apart(tmp_path):
    def run(seed, solver, **options):
        return le.sweep(le.SEPI(tau=0.1), LINE, steps=1e5, seed=seed, solver=solver, **options)

    whole = run(0, "heun", checkpoint=tmp_path / "run")
    xr.testing.assert_identical(run(0, "heun", checkpoint=tmp_path / "run"), whole)
    with pytest.raises(le.InputError, match="solver"):
        run(0, None, checkpoint=tmp_path / "run")
    with pytest.raises(le.InputError, match="solver"):
        le.join(whole, run(1, None))
    of_an_earlier_release = run(2, None)
    del of_an_earlier_release.attrs["solver"]
    assert le.join(run(1, None), of_an_earlier_release).sizes["realization"] == 2


@pytest.mark.full
def test_the_command_takes_a_solver_and_adds_its_theory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text("from tests.rate_models import Follower\n")
    words = "sweep --circuit sepi,mine.py:Follower --stiffness 10 --gamma 0.05 --metabolites 1 --steps 1e6 --theory"
    assert main([*words.split(), "--solver", "heun", "--plot", "run.png"]) == 0
    data = le.load("sweep.nc")
    assert data.solver == "heun" and data.theory_cip.notnull().all()
    assert data.theory_cip.sel(circuit="Follower") == pytest.approx(25 * followers_error(5))


@pytest.mark.full
def test_traced_parameters_get_the_solver_that_suits_any():
    runs = jax.vmap(lambda eta: le.simulate(Antithetic(eta=eta), LINE, KEY, 1e4))(jnp.array([1e1, 1e8]))
    assert runs.solver == "stiff" and np.isfinite(runs.cip).all()
    assert jax.jit(lambda key: le.simulate(Follower(), LINE, key, 1000, dt=DT))(KEY).solver == "heun"
