"""A derivative is right, or NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import learnenv_jax as le
from benchmarks.audit import Rectified, SquareWave

from ..helpers import DT, KEY, LINE
from ..own_models import DoubleWell, Fed, Follower, OneLevel, PoissonPulses, Promoter

pytestmark = pytest.mark.short_runs


def with_no_derivative(name, *arguments, **options):
    with pytest.warns(le.StatusWarning, match=f"no derivative in {name} "):
        data = le.sweep(*arguments, **options)
    assert not data[f"differentiable_in_{name}"].any()
    return data.squeeze()


@pytest.mark.full
def test_the_length_of_a_pulse_has_no_derivative_but_its_height_has():
    data = with_no_derivative("length", Fed(), LINE, steps=1e6, derivatives=["length", "feed"])
    assert np.isnan(data.dactivity_dlength) and data.differentiable_in_feed
    assert data.dactivity_dfeed.item() == pytest.approx(0.3, rel=0.01)
    # The advice: differences of a sweep.
    swept = le.sweep(Fed(), LINE, {"length": [0.2, 0.4]}, steps=1e6)
    assert swept.activity.diff("length").item() / 0.2 == pytest.approx(3, rel=0.02)


@pytest.mark.full
def test_a_fit_refuses_the_length_of_a_pulse_and_a_match_gives_it_an_error():
    with pytest.raises(le.InputError, match="no derivative in length, since it moves the moment of a switch"):
        le.fit(lambda run: (run.activity[0] - 1.2) ** 2, Fed(), LINE, "length", steps=1e5)
    observe = {"level": lambda now: now.state["level"][0]}
    found = le.match(Fed(), LINE, 1.2, quantity="level", by="length", observe=observe)
    assert 0 < found.length_se < 0.01 and abs(found.length - 0.4) < 3 * found.length_se + DT


@pytest.mark.full
def test_a_switching_rate_has_no_derivative_in_either_mode():
    def mean_level(values):
        circuit = Promoter(on=values[0], off=values[1], strength=values[2])
        return le.simulate(circuit, LINE.replace(gamma=values[3], mean=values[4]), KEY, 2e6).activity[0]

    values = jnp.array([1.0, 3.0, 1.0, 0.05, 1.0])
    for gradient in jax.grad(mean_level), jax.jacfwd(mean_level):
        np.testing.assert_allclose(gradient(values), [np.nan, np.nan, 0.25, 0, 0], atol=0.05)


@pytest.mark.full
def test_poisson_pulses_have_a_derivative_in_their_size_but_not_in_their_rate():
    options = {"steps": 2e6, "burn_in": 1e4, "derivatives": ["rate", "size"]}
    data = with_no_derivative("rate", Follower(), PoissonPulses(), **options)
    assert data.dactivity_dsize.item() == pytest.approx(2 / 5, rel=0.05)


def in_a_loop(x, threshold):
    return lax.fori_loop(0, 2, lambda _, total: total + 0.5 * (x > threshold), 0 * x)


JUMPING = {
    "sign": lambda x, threshold: jnp.sign(x - threshold),
    "floor": lambda x, threshold: jnp.floor(5 * x / threshold),
    "cond": lambda x, threshold: lax.cond(x[0] > threshold, jnp.ones_like, jnp.zeros_like, x),
    "loop": in_a_loop,
    "winner": lambda x, threshold: jnp.argmax(jnp.append(x, threshold)) * jnp.ones(1),
    "tiny": lambda x, threshold: x + 0.01 * (x > threshold),
}
MEETING = {
    "where": lambda x, threshold: jnp.where(x > threshold, x - threshold, 0),
    "cond": lambda x, threshold: lax.cond(x[0] > threshold, lambda: x - threshold, lambda: 0 * x),
    "steep": lambda x, threshold: jnp.where(x > threshold, jnp.tanh(30 * (x - threshold)), 0),
    "never reached": lambda x, threshold: jnp.where(x > 50 * threshold, 0, x / threshold),
}


def sensing(response):
    class Sensor(OneLevel):
        threshold: float = le.parameter(1.0, above=0)

        def step(self, state, demand, dt):
            return state + dt * (response(demand, self.threshold) - state)

    return Sensor()


def all_but_the_first_are_long(names):
    return [pytest.param(name, marks=[pytest.mark.full] if place else []) for place, name in enumerate(names)]


@pytest.mark.filterwarnings("ignore::learnenv_jax.EngineWarning")
@pytest.mark.parametrize("name", [pytest.param(name, marks=pytest.mark.full) for name in JUMPING])
def test_every_kind_of_jump_is_found(name):
    with_no_derivative("threshold", sensing(JUMPING[name]), LINE, steps=2e4, derivatives="threshold")


@pytest.mark.parametrize("name", all_but_the_first_are_long(MEETING))
def test_two_sides_that_meet_keep_their_derivative(name):
    over = {"threshold": [0.995, 1, 1.005]}
    data = le.sweep(sensing(MEETING[name]), LINE, over, steps=2e5, derivatives="threshold").squeeze()
    difference = (data.activity[2] - data.activity[0]) / 0.01
    assert data.dactivity_dthreshold[1].item() == pytest.approx(difference.item(), rel=0.01)


@pytest.mark.full
def test_an_observable_that_is_smooth_in_part_has_no_derivative():
    observe = {"excess": lambda now: now.production * (now.production > 1.05)}
    data = with_no_derivative("tau", le.SEPI(0.1), LINE, steps=1e5, derivatives="tau", observe=observe)
    assert np.isnan(data.dexcess_dtau) and np.isfinite(data.dcip_dtau)


@pytest.mark.full
def test_a_double_well_is_flagged_and_one_deep_well_is_not():
    options = {"steps": 4e6, "realizations": 32, "derivatives": "tilt"}
    with pytest.warns(le.StatusWarning, match="32 with no derivative in tilt"):
        data = le.sweep(DoubleWell(), LINE, {"size": [0.1, 0.4]}, start=None, **options)
    assert data.dactivity_dtilt.sel(size=0.4).isnull().all()
    # The well's curvature is 8.
    np.testing.assert_allclose(data.dactivity_dtilt.sel(size=0.1), 1 / 8, rtol=0.05)


@pytest.mark.full
def test_two_sides_that_meet_keep_their_derivative_under_a_demand_that_jumps():
    data = le.sweep(Rectified(), SquareWave(), {"tau": [0.099, 0.1, 0.101]}, steps=2e6, derivatives="tau").squeeze()
    assert data.dcip_dtau[1] == pytest.approx(float(data.cip[2] - data.cip[0]) / 0.002, rel=0.005)
