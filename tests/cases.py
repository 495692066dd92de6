"""Every built-in circuit and environment at least once, and the models that several tests share."""

import jax
import jax.numpy as jnp
import numpy as np

import learnenv_jax as le

from .helpers import ENV, FIVE, LINE, normals
from .rate_models import Antithetic, Chemostat, Follower


class Tracker(le.Circuit):
    """A circuit as a user would write it."""

    speed: float = le.parameter(5.0, above=0)

    def init(self, mean):
        return {"level": mean}

    def production(self, state):
        return state["level"]

    def step(self, state, demand, dt):
        return {"level": state["level"] + dt * self.speed * (demand - state["level"])}


CASES = {
    "learning": (FIVE, ENV),
    "Hill, switching": (le.LearningCircuit(le.ring(3), nonlinearity=le.Hill()), le.Switching(rate=20)),
    "softplus, long range": (
        le.LearningCircuit([[1], [-1]], self_activation=False, nonlinearity=le.Softplus()),
        le.LongRange.from_stiffness(5),
    ),
    "molecules, recorded": (
        le.LearningCircuit(le.ring(3), copies=1e3, activators=0.7 * np.eye(3) + 0.1),
        le.Recorded(1 + 0.1 * normals(201), 3 / 875),
    ),
    "SEPI, recorded": (le.SEPI(), le.Recorded(1 + 0.1 * normals(201), 3 / 875)),
    "optimal, heavy tails": (le.OptimalController(), le.HeavyTailed()),
    "allosteric": (le.AllostericPair(), LINE),
    "bifunctional": (le.BifunctionalEnzyme(), LINE),
    "two-component": (le.TwoComponent(), LINE),
    "own": (Tracker(), ENV),
    "rates, cycle": (Follower(), le.Cycle(period=0.1)),
    # Tests of kernels scatter each constant by 1%, which a much stiffer circuit would magnify without bound.
    "stiff, pulses": (Antithetic(eta=3e3), le.Pulses(rate=20)),
    "feedback": (Follower(), Chemostat(noise=0.1)),
    "Langevin": (le.SEPI(copies=100), ENV),
}


def ensemble(name, derivative="", **options):
    """A function of a key a lane: their CIPs, or the derivative of the mean."""
    circuit, environment = CASES[name]

    def values(keys, circuit=circuit):
        return jax.vmap(lambda key: le.simulate(circuit, environment, key, 600, **options).cip)(keys)

    def gradient(keys):
        start = jnp.asarray(getattr(circuit, derivative), options.get("dtype", "float32"))
        return jax.grad(lambda value: values(keys, circuit.replace(**{derivative: value})).mean())(start)

    return gradient if derivative else values


def lowering_for(platform, kind):
    device = jax.sharding.AbstractDevice(kind, 1 if platform == "tpu" else None, platform)
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), (), abstract_device=device))
