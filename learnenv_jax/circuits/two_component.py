"""Two-component signalling."""

import jax.numpy as jnp
from jax import Array

from ..model import Scalar, parameter
from ..support.ops import maximum
from .base import Circuit, Step

# The last entry is always 0. It keeps the form of the states in earlier releases' files and programs.
State = tuple[Array, Array, Array]


class TwoComponent(Circuit[State]):
    """A kinase X sets how fast the phosphorylated regulator Y follows a signal s, and a high Y makes more X:

        τ dY/dt = X (s - Y)
        τₓ dX/dt = basal + gain·max(0, Y - threshold) - X

    The paper describes this circuit in words, and the equations are ours. The signal is a one-dimensional
    demand, Y is the production and X the activity. The state is Y, X and an unused zero, which saved
    states have too. Every parameter is one number.

    Args:
        tau: Y's time scale at X = 1.
        tau_kinase: τₓ, the kinase's time scale.
        basal: the amount of kinase without feedback, at which it starts.
        gain: the strength of the feedback. 0 is the control, which cannot learn.
        threshold: the Y above which more kinase is made.

    Examples:
        >>> circuit = le.TwoComponent(basal=0.25)
        >>> circuit.activity(circuit.init(jnp.ones(1))).tolist()
        [0.25]
    """

    _cost_parameter = "tau"

    tau: Scalar = parameter(1.0, above=0)
    tau_kinase: Scalar = parameter(200.0, above=0)
    basal: Scalar = parameter(0.5, above=0)
    gain: Scalar = parameter(600.0, at_least=0)
    threshold: Scalar = parameter(1.1)

    @property
    def dimension(self) -> int:
        return 1

    def init(self, mean: Array) -> State:
        return mean[0], jnp.asarray(self.basal), jnp.zeros(())

    def production(self, state: State) -> Array:
        return state[0][None]

    def rates(self, state: State, demand: Array) -> State:
        regulator, kinase, _ = state
        made = self.basal + self.gain * maximum(regulator - self.threshold, jnp.zeros_like(regulator))
        return kinase * (demand[0] - regulator) / self.tau, (made - kinase) / self.tau_kinase, jnp.zeros(())

    def step(self, state: State, demand: Array, dt: Scalar) -> Step:
        regulator, kinase, _ = state
        speed = dt / self.tau * kinase
        rate = dt / self.tau_kinase
        change = speed * (demand[0] - regulator)
        made = self.basal + self.gain * maximum(regulator - self.threshold, jnp.zeros_like(regulator))
        new_kinase = kinase + rate * (made - kinase)
        unstable = jnp.maximum(speed, rate) > 2
        return Step((regulator + change, new_kinase, jnp.zeros(())), change[None], unstable)

    def activity(self, state: State) -> Array:
        return state[1][None]

    def responsiveness(self, activity: Array) -> Array | None:
        if activity.size != 1:
            return None  # A subclass reports more than the kinase.
        return activity.reshape(1, 1)

    def memory_time(self) -> Scalar:
        return self.tau_kinase
