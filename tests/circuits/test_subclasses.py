"""Subclasses of the built-in models that add state or change one method."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import learnenv_jax as le

from ..helpers import DT, ENV, FIVE

pytestmark = pytest.mark.short_runs

PARENTS = [
    (le.LearningCircuit, {"sigma": le.ring(5)}),
    (le.SEPI, {}),
    (le.AllostericPair, {}),
    (le.BifunctionalEnzyme, {}),
    (le.TwoComponent, {}),
]


def with_clock(parent):
    class Clocked(parent):
        def init(self, mean):
            inner = super().init(mean)
            return {"inner": inner, "time": jnp.zeros(()), "first_production": super().production(inner)}

        def production(self, state):
            return super().production(state["inner"])

        def activity(self, state):
            return super().activity(state["inner"])

        def step(self, state, demand, dt):
            step = super().step(state["inner"], demand, dt)
            return step._replace(state=state | {"inner": step.state, "time": state["time"] + dt})

    return Clocked


def production_after_steps(circuit):
    mean = jnp.ones(circuit.dimension or 2)
    state = circuit.init(mean)
    for _ in range(3):
        state = circuit.step(state, 1.5 * mean, 0.003).state
    return circuit.production(state)


@pytest.mark.parametrize(("parent", "arguments"), PARENTS)
def test_added_state_leaves_the_parents_dynamics_alone(parent, arguments):
    wanted = production_after_steps(parent(**arguments))
    np.testing.assert_array_equal(production_after_steps(with_clock(parent)(**arguments)), wanted)


class Basal(le.LearningCircuit):
    def production(self, state):
        return super().production(state) + 0.25


class BasalFromOnes(Basal):
    def init(self, mean):
        return jnp.ones(1)

    def production(self, state):
        return super().production(state) + 0.25


@pytest.mark.parametrize(("kind", "basal"), [(Basal, 0.25), (BasalFromOnes, 0.5)])
def test_feedback_sees_an_overridden_production(kind, basal):
    circuit = kind([[1.0]], kappa=0, tau=1)
    wanted = 1 + 0.1 * (1 - (1 + basal) / 2)
    assert circuit.step(jnp.ones(1), jnp.array([2.0]), 0.1).state.item() == pytest.approx(wanted)
    clocked = with_clock(kind)([[1.0]], kappa=0, tau=1)
    state = clocked.init(jnp.ones(1)) | {"inner": jnp.ones(1)}
    assert clocked.step(state, jnp.array([2.0]), 0.1).state["inner"].item() == pytest.approx(wanted)


@pytest.mark.full
def test_a_longer_array_as_the_state_runs_in_a_sweep():
    class Timed(le.LearningCircuit):
        def init(self, mean):
            return jnp.append(super().init(mean), 0.0)

        def production(self, state):
            return super().production(state[:-1])

        def activity(self, state):
            return state

        def step(self, state, demand, dt):
            step = super().step(state[:-1], demand, dt)
            return step._replace(state=jnp.append(step.state, state[-1] + dt))

    timed = le.sweep(Timed(FIVE.sigma), ENV, steps=1000, burn_in=0)
    plain = le.sweep(FIVE, ENV, steps=1000, burn_in=0)
    np.testing.assert_allclose(timed.cip, plain.cip, rtol=1e-4)
    np.testing.assert_allclose(timed.activity[0, :5], plain.activity[0], rtol=1e-5)
    assert timed.activity[0, 5] == pytest.approx(500 * DT, rel=0.01)


@pytest.mark.parametrize("parent", [le.OrnsteinUhlenbeck, le.HeavyTailed, le.LongRange, le.Switching])
def test_an_environment_can_add_state(parent):
    class Clocked(parent):
        def init(self):
            return super().init(), 0.0

        def demand(self, state):
            return super().demand(state[0])

        def step(self, state, noise, dt):
            return super().step(state[0], noise, dt), state[1] + dt

    def demand_after_a_step(environment):
        noise = jax.random.normal(jax.random.key(0), environment.noise_count())
        return environment.demand(environment.step(environment.init(), noise, DT))

    np.testing.assert_array_equal(demand_after_a_step(Clocked()), demand_after_a_step(parent()))
