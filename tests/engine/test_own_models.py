"""Circuits and environments written outside the package."""

import ctypes
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import learnenv_jax as le
from learnenv_jax.backends.cpu import host

from ..cases import Tracker
from ..helpers import DT, ENV, KEY

pytestmark = pytest.mark.short_runs


class Still(le.Environment):
    level: float = 2.0

    def init(self):
        return jnp.ones(1)

    def step(self, state, noise, dt):
        return jnp.full(1, self.level)


def test_own_circuit_and_environment_give_the_closed_form():
    data = le.sweep(Tracker(), Still(), {"speed": [1, 5], "level": [3]}, steps=101, burn_in=100, engine="kernel")
    np.testing.assert_allclose(-data.performance.squeeze(), 2 * (1 - DT * data.speed) ** 99, rtol=1e-4)


@pytest.mark.full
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
@pytest.mark.full
def test_nan_is_not_swallowed_by_a_maximum(function):
    with pytest.warns(le.StatusWarning, match="1 diverged"):
        data = le.sweep(Calculator(function=function), Still(), {"x": [-1, 4]}, steps=64, burn_in=0, engine="kernel")
    assert data.status.values.ravel().tolist()[0] == "diverged" and np.isfinite(data.activity[1]).all()


@pytest.mark.full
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


class Pair(le.Circuit):
    growth: float = 0.0

    def init(self, mean):
        return {"z": jnp.float32(7), "p": mean}

    def production(self, state):
        return state["p"]

    def step(self, state, demand, dt):
        return {"z": state["z"], "p": state["p"] * (1 + self.growth)}


def test_activities_are_named_by_the_states_keys_and_a_divergence_gets_a_remedy_that_exists():
    with pytest.warns(le.StatusWarning, match="1 diverged") as caught:
        data = le.sweep(Pair(), ENV, {"growth": [0, 1]}, steps=1000)
    assert "guarded" not in str(caught[0].message)
    named = dict(zip(data.regulator_name.values, data.activity.values[0, 0], strict=True))
    assert named == pytest.approx({"p[0]": 1, "p[1]": 1, "z": 7})


@pytest.mark.usefixtures("nothing_cached")
@pytest.mark.full
def test_a_function_that_is_made_anew_compiles_once_unless_it_differs(monkeypatch, caplog):
    def cip(slope):
        circuit = le.LearningCircuit(le.ring(3), nonlinearity=lambda drive: slope * jnp.maximum(drive, 0))
        return le.sweep(circuit, ENV, steps=1000).cip.item()

    first, kernels, register = cip(1.5), [], host.register
    monkeypatch.setattr(host, "register", lambda text: kernels.append(text) or register(text))
    with jax.log_compiles():
        assert [cip(1.5) for _ in range(2)] == [first] * 2
    assert not kernels and "XLA compilation" not in caplog.text
    with jax.log_compiles():
        assert cip(2.5) > first
    assert len(kernels) == 1 and "XLA compilation" in caplog.text


@pytest.mark.full
def test_the_callers_strict_promotion_changes_nothing():
    run = lambda: le.simulate(le.SEPI(), ENV, KEY, 500, record_every=100)  # noqa: E731
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        strict = run(), le.sweep(Tracker(), ENV, {"speed": [1, 2]}, steps=500, derivatives="speed").dcip_dspeed
    assert strict[0].cip == run().cip and (strict[1] > 0).all()


def test_an_environment_may_have_a_parameter_called_period():
    class Daily(le.Environment):
        period: float = 10.0

        def init(self):
            return jnp.ones(1)

        def step(self, state, noise, dt):
            return state + dt / self.period

    assert le.simulate(le.SEPI(), Daily(), KEY, 875).state.environment[0] == pytest.approx(1.1, rel=1e-3)


def test_machine_code_may_call_the_c_library():
    """LLVM makes such calls for what a processor has no instruction for, such as rounding on an old one."""
    text = "define double @rest(double %a, double %b) {\n%rest = frem double %a, %b\nret double %rest\n}"
    assert ctypes.CFUNCTYPE(*[ctypes.c_double] * 3)(host.address_of(text, "rest"))(7.5, 2) == 1.5
