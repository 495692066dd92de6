"""float32 against float64 on one noise, where a slow variable's change is below its last digit."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax import lax

import learnenv_jax as le
from learnenv_jax.backends import pallas, scan

from ..backends.test_kernels import run_with
from ..helpers import DT, ENV, FIVE, KEY, LINE

pytestmark = pytest.mark.short_runs

STILL = le.OrnsteinUhlenbeck.from_stiffness(1.0, gamma=0)


def assert_precisions_agree(circuit, environment, over=None, rtol=3e-3, names=("cip", "performance"), **options):
    single, double = (le.sweep(circuit, environment, over, dtype=name, **options) for name in ("float32", "float64"))
    for name in names:
        np.testing.assert_allclose(single[name], double[name], rtol=rtol, err_msg=name)
    return single


def agree_over_the_range(regulators, tau, dt_divisor, gamma, seed, steps):
    circuit, options = le.LearningCircuit(le.ring(regulators), tau=tau), {"dt": DT / dt_divisor, "seed": seed}
    assert_precisions_agree(
        circuit, ENV.replace(gamma=gamma), start="settled", steps=steps, burn_in=steps / 2, **options
    )


SLOW = {
    "tau": st.sampled_from([48, 24, 12, 3]),
    "dt_divisor": st.sampled_from([16, 4, 1]),
    "gamma": st.sampled_from([0.05, 0.005, 0.1]),
    "seed": st.integers(0, 1000),
}


@settings(max_examples=5)
@given(**SLOW)
@pytest.mark.full
def test_five_regulators_agree_with_float64(tau, dt_divisor, gamma, seed):
    agree_over_the_range(5, tau, dt_divisor, gamma, seed, 4e6)


@pytest.mark.full
@settings(max_examples=8)
@given(st.sampled_from([25, 3, 10]), *SLOW.values())
def test_any_number_of_regulators_agrees_with_float64(regulators, tau, dt_divisor, gamma, seed):
    agree_over_the_range(regulators, tau, dt_divisor, gamma, seed, 1e7)


def test_cip_has_no_trend_in_tau():
    data = le.sweep(FIVE, ENV, {"tau": [3, 12, 24, 48]}, start="settled", steps=4e7, burn_in=2e7)
    np.testing.assert_allclose(data.cip, 0.742, rtol=0.01)


@pytest.mark.full
def test_check_dt_at_a_sixteenth_of_the_step():
    data = le.check_dt(FIVE, ENV, factor=16, start="settled", steps=6e6, realizations=8)
    fine = data.cip.isel(dt=1)
    assert 0.66 < fine.mean() < 0.70 and (abs(fine - 0.678) < 0.03).all()  # One such run scatters by 0.008.


class Antithetic(le.Circuit):
    def init(self, mean):
        return jnp.array([4.0, 4.0, 400.0, 0.0025])

    def production(self, state):
        return state[1:2]

    def step(self, state, demand, dt):
        x1, x2, z1, z2 = state
        return state + dt * jnp.array([0.01 * z1 - x1, x1 - x2, 10 - 10 * z1 * z2, 2 * x2 - 10 * z1 * z2])


def test_antithetic_feedback_reaches_its_set_point():
    data = le.sweep(Antithetic(), STILL, dt=1e-4, steps=5e7)
    assert data.activity[0, 1] == pytest.approx(5, rel=1e-5) and data.status == "ok"


def by_cond(state, change):
    return lax.cond(state[0] > 0, lambda: state + change, lambda: state - change)


FORMS = {
    "plain": lambda state, change: state + change,
    "change first": lambda state, change: change + state,
    "made and lost": lambda state, change: state + 3 * change - 2 * change,
    "maximum": lambda state, change: jnp.maximum(state + change, 0),
    "clip": lambda state, change: jnp.clip(state + change, 0, 10),
    "relu": lambda state, change: jax.nn.relu(state + change),
    "abs": lambda state, change: jnp.abs(-state - change),
    "where": lambda state, change: jnp.where(state > 0, state + change, 1),
    "stack": lambda state, change: jnp.stack([state[0] + change[0], state[1] + change[1]]),
    "at": lambda state, change: state.at[0].add(change[0]).at[1].set(state[1] + change[1]),
    "indexed": lambda state, change: (state[np.array([1, 0])] + change[::-1])[::-1],
    "limited": lambda state, change: state - jnp.minimum(state, -change),
    "jit": jax.jit(lambda state, change: state + change),
    "cond": by_cond,
    "substeps": lambda state, change: lax.fori_loop(0, 4, lambda _, inner: inner + change / 4, state),
    "no kernel": lambda state, change: state + jnp.sort(change),
}


class Leak(le.Circuit):
    """Decays from 1 at `rate`, by a hundredth of its last digit a step."""

    form: str = "plain"
    rate: float = le.parameter(1e-9 / DT)

    def init(self, mean):
        return jnp.ones(2)

    def production(self, state):
        return state

    def step(self, state, demand, dt):
        return FORMS[self.form](state, -self.rate * dt * state)


LEAK_STEPS = 100_000
FALL = 1e-9 * LEAK_STEPS


@pytest.mark.filterwarnings("ignore::learnenv_jax.EngineWarning")
@pytest.mark.parametrize(
    "form", [pytest.param(name, marks=[] if name in ("at", "no kernel") else pytest.mark.full) for name in FORMS]
)
@pytest.mark.full
def test_every_way_of_adding_a_change_keeps_it_in_values_and_tangents(form):
    data = le.sweep(Leak(form), ENV, steps=LEAK_STEPS, burn_in=0, derivatives="rate").squeeze()
    np.testing.assert_allclose(1 - data.final_state, FALL, rtol=1e-3)
    np.testing.assert_allclose(data.cip, 2 * (1e-9 / DT) ** 2, rtol=1e-3)
    np.testing.assert_allclose(data.dactivity_drate, -LEAK_STEPS * DT / 2, rtol=1e-3)
    assert data.status != "rounded"


def fall_of(start, **options):
    state = le.State(start, jnp.ones(2), jnp.zeros(2, jnp.uint32), True)
    return le.simulate(Leak(), ENV, KEY, LEAK_STEPS, state=state, **options).state.circuit


@pytest.mark.parametrize("engine", ["kernel", "scan"])
@pytest.mark.full
def test_a_slowly_fading_tangent_and_cotangent_under_jit_and_vmap(engine):
    def derivatives(start):
        function = functools.partial(fall_of, engine=engine)
        forward = jax.jvp(function, (start,), (jnp.ones(2),))[1]
        return function(start) / start, forward, jax.grad(lambda start: function(start).sum())(start)

    for ratio in jax.jit(jax.vmap(derivatives))(jnp.array([[1.0, 1.5], [2.0, 3.0]])):
        np.testing.assert_allclose(1 - ratio, FALL, rtol=2e-3)


@pytest.mark.full
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "run",
    [
        functools.partial(pallas.run, platform="tpu", interpret=True),
        functools.partial(pallas.run, platform="cuda", interpret=True),
        functools.partial(scan.run, on_cpu=False),
    ],
    ids=["tpu", "triton", "scan"],
)
def test_the_accelerators_engines_keep_small_changes(run, monkeypatch, new_loops):
    run_with(monkeypatch, run)
    np.testing.assert_allclose(1 - le.sweep(Leak(), ENV, steps=1000).final_state, 1e-6, rtol=1e-3)


@pytest.mark.full
def test_gradients_of_a_slow_circuit_agree_with_float64():
    slow = FIVE.replace(tau=48)
    start = le.simulate(slow, ENV, jax.random.key(9), 1, start="settled")

    def gradient(dtype):
        def cip(circuit):
            return le.simulate(circuit, ENV, KEY, 2e6, 0, start=start, dt=DT / 4, dtype=dtype).cip

        with jax.enable_x64(dtype == "float64"):
            return jax.grad(cip)(slow).kappa, jax.grad(lambda kappa: cip(slow.replace(kappa=kappa)))(0.015)

    np.testing.assert_allclose(gradient("float32"), gradient("float64"), rtol=3e-3)


class OwnLearner(le.Circuit):
    """The learning circuit as a user would write it, which leaves the change of production to be worked out."""

    sigma: jax.Array = le.parameter(le.ring(5), dims=("regulator", "metabolite"))
    kappa: float = le.parameter(0.015)

    def init(self, mean):
        return 4 + 0.4 * self.sigma @ mean

    def production(self, state):
        return state @ self.sigma

    def step(self, state, demand, dt):
        response = jnp.maximum(self.sigma @ (1 - self.production(state) / demand), 0)
        return jnp.maximum(state + dt / 48 * state * (response - self.kappa), 1e-12)


@pytest.mark.full
def test_the_cip_gradient_of_a_users_slow_circuit_agrees_with_float64():
    def gradient(dtype):
        with jax.enable_x64(dtype == "float64"):
            cip = jax.grad(lambda own: le.simulate(own, ENV, KEY, 2e6, 0, dt=DT / 4, dtype=dtype).cip)
            return np.float64(cip(OwnLearner()).kappa)

    assert gradient("float32") == pytest.approx(gradient("float64"), rel=3e-4)


def test_the_change_of_a_step_that_ends_on_a_bound():
    class Draining(Leak):
        def step(self, state, demand, dt):
            return jnp.maximum(state - 0.375, 0.5)

    assert le.sweep(Draining(), ENV, steps=4, burn_in=0).cip == pytest.approx(2 * (0.375**2 + 0.125**2) / 4 / DT**2)


@pytest.mark.full
def test_the_remainder_survives_splits_pickles_and_starts(tmp_path):
    state, run = None, None
    for seed in range(20):  # Each part alone would round back to 1.
        state = pickle.loads(pickle.dumps(le.simulate(Leak(), ENV, KEY, 10, state=state).state))
        run = le.simulate(Leak(), ENV, jax.random.key(seed), 10, start=run)
    whole = le.simulate(Leak(), ENV, KEY, 200).state
    jax.tree.map(np.testing.assert_array_equal, state, whole)
    np.testing.assert_array_equal(run.state.remainders[0], whole.remainders[0])

    le.save(le.sweep(Leak(), ENV, steps=10, start=run, seed=30), tmp_path / "run.nc")
    data = le.sweep(Leak(), ENV, steps=10, start=le.load(tmp_path / "run.nc"), seed=31)
    np.testing.assert_allclose(1 - data.final_state, 220e-9, rtol=1e-4)
    last = le.simulate(Leak(), ENV, KEY, 10, start=data).state
    np.testing.assert_allclose(1 - np.float64(last.circuit) - np.float64(last.remainders[0]), 230e-9, rtol=1e-4)


@pytest.mark.full
def test_a_state_that_is_edited_loses_its_remainder():
    state = le.simulate(Leak(), ENV, KEY, 10).state
    assert (state.remainders[0] != 0).all()
    for edited in (state._replace(circuit=jnp.zeros(2)), le.State(jnp.zeros(2), *state[1:], state.remainders)):
        assert (le.simulate(Leak(), ENV, KEY, 10, state=edited).state.circuit == 0).all()


@pytest.mark.full
def test_a_variable_that_is_held_at_a_bound_stays_there():
    class Dying(Leak):
        def step(self, state, demand, dt):
            return jnp.maximum(state - 7 * demand * state, 0)

    assert (le.simulate(Dying(), ENV, KEY, 50).state.circuit == 0).all()


@pytest.mark.full
def test_cip_of_a_production_that_is_not_linear():
    class Curved(Leak):
        def production(self, state):
            return state**3

    class Stepped(Leak):
        def production(self, state):
            # The audit looks at the ends of the batches, and objects where a last digit there decides P.
            return jnp.where(state > 1 - 0.47 * FALL, 2.0, 1.0)

    runs = {"steps": LEAK_STEPS, "burn_in": 0}
    np.testing.assert_allclose(le.sweep(Curved(), ENV, **runs).cip, 2 * (3e-9 / DT) ** 2, rtol=1e-3)
    np.testing.assert_allclose(le.sweep(Stepped(), ENV, **runs).cip, 2 / LEAK_STEPS / DT**2, rtol=1e-3)


@pytest.mark.full
@pytest.mark.parametrize(
    ("circuit", "environment"),
    [
        (le.SEPI(1e4), ENV),
        (le.TwoComponent(tau_kinase=2e4), LINE),
        (le.AllostericPair(tau=1e3), LINE),
        (le.BifunctionalEnzyme(tau=1e4), LINE),
        (le.OptimalController(rho=1e12), ENV),
        (le.SEPI(), le.OrnsteinUhlenbeck.from_stiffness(1e-3, gamma=1e-5, transition="exact")),
        (le.SEPI(), le.LongRange(0.05, components=7)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_slow_built_in_models_agree_with_float64(circuit, environment):
    data = assert_precisions_agree(circuit, environment, names=("cip", "performance", "activity"), steps=4e6)
    assert data.status != "rounded"


class Factor(le.Circuit):
    rate: float = le.parameter(0.001)

    def init(self, mean):
        return {"level": mean, "store": jnp.ones(2)}

    def production(self, state):
        return state["level"]

    def step(self, state, demand, dt):
        kept, lost = state["store"]
        store = jnp.stack(
            [kept + dt * self.rate * (1 - kept), lost * (1 - self.rate * dt) + self.rate * dt * demand[0]]
        )
        return {"level": state["level"] * (1 - dt) + dt * demand, "store": store}


@pytest.mark.full
def test_a_form_that_loses_changes_is_flagged_with_a_fix_that_works():
    over = {"rate": [1e-6, 1e-3, 1, 0]}
    fix = r"2 rounded \(float32 loses the changes of the circuit's state\['store'\]\[1\]; use dtype='float64', or wri"
    for options in ({"steps": 1e5}, {"tolerance": 0.1, "steps": 4e5}):
        with pytest.warns(le.StatusWarning, match=fix):
            data = le.sweep(Factor(), ENV, over, **options).squeeze()
        assert (data.status == "rounded").values.tolist() == [True, True, False, False]
    assert le.means(data).status[0] == "rounded" and "rounded" in le.plot.curves(data).get_legend_handles_labels()[1]
    assert (le.sweep(Factor(), ENV, over, steps=1e5, dtype="float64").status != "rounded").all()

    runs = jax.jit(jax.vmap(lambda rate: le.simulate(Factor(rate), ENV, KEY, 1e5)))(jnp.array(over["rate"]))
    assert (runs.status == le.Status.ROUNDED).tolist() == [True, True, False, False]
    assert runs.slow_variable[0] == 3 and "changes of state variable 3" in repr(runs)
