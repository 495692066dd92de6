"""Models as papers give them, for the tests of the solvers and the analyses."""

import jax.numpy as jnp
import numpy as np

import learnenv_jax as le

SOLVERS = ("euler", "heun", "stiff")
# One metabolite, whose variance is 0.005.
STIFFNESS, GAMMA = 10.0, 0.05
LINE = le.OrnsteinUhlenbeck(stiffness=STIFFNESS, gamma=GAMMA)
STEADY = LINE.replace(gamma=0)


class Follower(le.Circuit):
    speed: float = le.parameter(5.0, above=0)

    def init(self, mean):
        return mean

    def production(self, state):
        return state

    def rates(self, state, demand):
        return self.speed * (demand - state)


def followers_error(speed, stiffness=STIFFNESS, gamma=GAMMA):
    """The mean of (P - D)² in continuous time. CIP is speed² times that."""
    return gamma / (speed + stiffness)


class Logistic(Follower):
    """It ignores the demand, and has a closed form that is not linear."""

    def init(self, mean):
        return 0.1 * jnp.ones_like(mean)

    def rates(self, state, demand):
        return self.speed * state * (1 - state)


class Antithetic(le.Circuit):
    mu: float = le.parameter(10.0, above=0)
    eta: float = le.parameter(1e5, above=0)

    def init(self, mean):
        return {"z1": mean, "z2": 0 * mean, "p": mean}

    def production(self, state):
        return state["p"]

    def rates(self, state, demand):
        bound = self.eta * state["z1"] * state["z2"]
        return {
            "z1": self.mu - bound,
            "z2": self.mu * state["p"] / demand - bound,
            "p": 100 * (state["z1"] - state["p"]),
        }


class Robertson(le.Circuit):
    non_negative = True

    def init(self, mean):
        return jnp.array([1.0, 0.0, 0.0])

    def production(self, state):
        return state[:1]

    def rates(self, state, demand):
        return jnp.stack(robertson(0, state))


def robertson(time, y):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [back - slow, slow - back - fast, fast]


class VanDerPol(le.Circuit):
    mu: float = le.parameter(1000.0, above=0)

    def init(self, mean):
        return {"x": 2.0, "v": 0.0}

    def production(self, state):
        return state["x"][None]

    def rates(self, state, demand):
        return {"x": state["v"], "v": self.mu * (1 - state["x"] ** 2) * state["v"] - state["x"]}


class Binding(le.Circuit):
    """A conserved protein that the demand switches on, at any speed."""

    speed: float = le.parameter(1e4, above=0)

    def init(self, mean):
        return {"off": 2.0, "on": 0.0, "p": mean}

    def production(self, state):
        return state["p"]

    def rates(self, state, demand):
        net = self.speed * (demand[0] * state["off"] - state["on"])
        return {"off": -net, "on": net, "p": state["on"] - state["p"]}


class BirthDeath(le.Circuit):
    births: float = le.parameter(40.0, at_least=0)
    decay: float = le.parameter(4.0, at_least=0)
    first: float = le.parameter(0.0, at_least=0)

    def init(self, mean):
        return {"X": self.first}

    def production(self, state):
        return state["X"][None] / 10

    def reactions(self, state, demand):
        return [
            le.Reaction(self.births * demand[0], {"X": 1}, "birth"),
            le.Reaction(self.decay * state["X"], {"X": -1}, "death"),
        ]


class Chemostat(le.Environment):
    """A nutrient that flows in and out, and that the cells use up."""

    feed: float = le.parameter(3.0, above=0)
    dilution: float = le.parameter(1.0, above=0)
    uptake: float = le.parameter(2.0, at_least=0)
    noise: float = le.parameter(0.0, at_least=0)

    def init(self):
        return self.feed * jnp.ones(1)

    def rates(self, state, production):
        return self.dilution * (self.feed - state) - self.uptake * production

    def diffusion(self, state):
        return self.noise


def within(values, errors, truth, count=4):
    """Whether the mean over the first axis is within so many of its standard errors of the truth."""
    values, errors = np.asarray(values), np.asarray(errors)
    return np.all(np.abs(values.mean(0) - truth) <= count * np.sqrt((errors**2).mean(0) / len(values)))
