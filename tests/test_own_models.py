"""Circuits and environments written outside the package."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import learnenv_jax as le

from .helpers import DT, ENV, KEY


class Tracker(le.Circuit):
    speed: float = le.parameter(5.0, above=0)

    def init(self, mean):
        return {"level": mean}

    def production(self, state):
        return state["level"]

    def step(self, state, demand, dt):
        return {"level": state["level"] + dt * self.speed * (demand - state["level"])}


class Still(le.Environment):
    level: float = 2.0

    def init(self):
        return jnp.ones(1)

    def step(self, state, noise, dt):
        return jnp.full(1, self.level)


def test_own_circuit_and_environment_give_the_closed_form():
    data = le.sweep(Tracker(), Still(), {"speed": [1, 5], "level": [3]}, steps=101, burn_in=100, engine="kernel")
    np.testing.assert_allclose(-data.performance.squeeze(), 2 * (1 - DT * data.speed) ** 99, rtol=1e-4)


def test_own_circuit_can_be_fitted():
    wanted = le.sweep(Tracker(12.0), ENV, steps=2e4).cip.item()
    fit = le.fit(lambda run: jnp.log(run.cip / wanted) ** 2, Tracker(), ENV, "speed", steps=2e4, iterations=60)
    assert fit.circuit.speed == pytest.approx(12, rel=0.03)


class Calculator(Tracker):
    """Reports a function of its start as its activity."""

    x: float = 0.0
    function: Any = jnp.exp

    def init(self, mean):
        return {"level": mean * self.x}

    def activity(self, state):
        return self.function(state["level"][0])


def many(xp, x):
    pair, logistic = xp.stack([x, 2 * x]), jax.nn.sigmoid if xp is jnp else scipy.special.expit
    scalars = [xp.exp(x), xp.log(abs(x)), xp.expm1(x), xp.log1p(abs(x)), xp.tanh(x), logistic(x), xp.sin(x), xp.sign(x)]
    scalars += [abs(x) ** 1.7, x**-3, x**3.0, xp.clip(x, -1, 2), xp.floor(x), xp.where(~(x > 1) & (x != 0), x, -x)]
    scalars += [pair.max(), pair.prod(), (xp.outer(pair, pair[::-1]).T @ pair)[1], xp.sqrt(abs(x)), xp.roll(pair, 1)[0]]
    return xp.stack(scalars)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 5e-6), ("float64", 1e-13)])
def test_the_cpu_kernels_functions_against_numpy(dtype, tolerance):
    values = np.float32(np.outer([-1, 1], np.geomspace(1e-6, 30, 60)).ravel()).astype(float)
    circuit = Calculator(function=lambda x: many(jnp, x))
    data = le.sweep(circuit, Still(), {"x": values}, steps=1, engine="kernel", dtype=dtype)
    np.testing.assert_allclose(data.activity[:, 0], [many(np, x) for x in values], rtol=tolerance)


@pytest.mark.parametrize("function", [lambda x: jnp.maximum(jnp.log(x), 0), lambda x: jnp.minimum(x, jnp.sqrt(x))])
def test_nan_is_not_swallowed_by_a_maximum(function):
    data = le.sweep(Calculator(function=function), Still(), {"x": [-1, 4]}, steps=64, burn_in=0, engine="kernel")
    assert data.status.values.ravel().tolist()[0] == "diverged" and np.isfinite(data.activity[1]).all()


def test_a_step_that_no_kernel_can_compile_falls_back_with_its_reason():
    circuit = Calculator(x=3.0, function=lambda x: jnp.sort(jnp.stack([x, -x, 0 * x])))
    with pytest.warns(le.EngineWarning, match="'sort'"):
        data = le.sweep(circuit, Still(), {"x": np.arange(1.0, 7)}, steps=1)
    assert data.engine == "scan"
    np.testing.assert_allclose(data.activity[2, 0], [-3, 0, 3])
    assert jax.grad(lambda x: le.simulate(circuit.replace(x=x), Still(), KEY, 1).activity[0])(3.0) == -1
    with pytest.raises(le.InputError, match="engine='kernel' cannot run"):
        le.sweep(circuit, Still(), steps=1, engine="kernel")


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("step", lambda self, state, demand, dt: state["level"], "its init gives"),
        ("step", lambda self, state, demand, dt: state if demand[0] > 1 else {"level": demand}, "jnp.where"),
        ("step", lambda self, state, demand, dt: {"level": math.exp(self.speed) * demand}, "jax.numpy"),
        ("step", lambda self, state, demand, dt: {"level": np.exp(demand)}, "use jax.numpy"),
        ("production", lambda self, state: state["level"][0], "one value a metabolite"),
        ("step", le.Circuit.step, "needs a method step"),
    ],
)
def test_mistakes_get_a_helpful_error(method, body, message):
    with pytest.raises((le.InputError, NotImplementedError), match=message):
        le.sweep(type("Mistaken", (Tracker,), {method: body})(), ENV, steps=10)
