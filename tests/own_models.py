"""Models of the kinds that people write, each of which can go wrong in a way of its own."""

import jax
import jax.numpy as jnp

import learnenv_jax as le


class OneLevel(le.Circuit):
    """Its state is its production."""

    def init(self, mean):
        return mean

    def production(self, state):
        return state


class Follower(OneLevel):
    k: float = le.parameter(5.0, above=0)

    def step(self, state, demand, dt):
        return state + self.k * dt * (demand - state)


class Fed(le.Circuit):
    """A level that is cleared, and fed for a part of each unit of time. Its mean is feed·length/clearance."""

    length: float = le.parameter(0.3, above=0)
    feed: float = le.parameter(3.0, above=0)
    clearance: float = le.parameter(1.0, above=0)

    def init(self, mean):
        return {"level": mean, "phase": jnp.zeros(())}

    def production(self, state):
        return state["level"]

    def activity(self, state):
        return state["level"]

    def step(self, state, demand, dt):
        inflow = jnp.where(state["phase"] < self.length, self.feed, 0)
        level = state["level"] + dt * (inflow - self.clearance * state["level"])
        return {"level": level, "phase": (state["phase"] + dt) % 1}


def uniform(normal):
    return (1 + jax.scipy.special.erf(normal / 2**0.5)) / 2


class Promoter(le.Circuit):
    """It is on for the share on/(on + off) of the time, and its product follows `strength` times that."""

    on: float = le.parameter(1.0, above=0)
    off: float = le.parameter(3.0, above=0)
    strength: float = le.parameter(1.0, above=0)

    def noise_count(self):
        return 1

    def init(self, mean):
        return mean, jnp.zeros(())

    def production(self, state):
        return state[0]

    def step(self, state, demand, dt, noise):
        level, active = state
        flips = uniform(noise[0]) < dt * jnp.where(active > 0.5, self.off, self.on)
        return level + dt * (self.strength * active - level), jnp.where(flips, 1 - active, active)


class PoissonPulses(le.Environment):
    """Its mean is 1 + size·rate/5."""

    rate: float = le.parameter(2.0, above=0)
    size: float = le.parameter(0.2, above=0)

    def init(self):
        return jnp.ones(1)

    def step(self, state, noise, dt):
        return state + 5 * dt * (1 - state) + self.size * (uniform(noise) < self.rate * dt)


class DoubleWell(OneLevel):
    tilt: float = le.parameter(0.0)
    size: float = le.parameter(0.4, at_least=0)

    def noise_count(self):
        return 1

    def step(self, x, demand, dt, noise):
        return x + dt * (self.tilt - 16 * (x - 0.5) * (x - 1) * (x - 1.5)) + self.size * jnp.sqrt(dt) * noise


class Clock(le.Environment):
    def init(self):
        return jnp.zeros(())

    def demand(self, t):
        return 1 + 0.2 * jnp.sin(2 * jnp.pi * t)[None]

    def step(self, t, noise, dt):
        return t + dt


class PulsedClock(Clock):
    def demand(self, t):
        return jnp.where(t % 1 < 0.01, 2.0, 1.0)[None]


class Wrapped:
    def step(self, t, noise, dt):
        return (t + dt) % 1


class InUnits(le.Environment):
    """An Ornstein-Uhlenbeck demand of any size."""

    unit: float = le.parameter(1.0, above=0)
    gamma: float = le.parameter(0.05, at_least=0)

    def init(self):
        return self.unit * jnp.ones(1)

    def step(self, state, noise, dt):
        return state + (7.5 * dt * (self.unit - state) + self.unit * jnp.sqrt(2 * self.gamma * dt) * noise)


class Quadratic(le.Circuit):
    k: float = le.parameter(1500.0, above=0)

    def init(self, mean):
        return mean, mean

    def production(self, state):
        return state[1]

    def step(self, state, demand, dt):
        x, y = state
        return jnp.maximum(x + dt * self.k * (demand - x**2), 0), y + 5 * dt * (x - y)


class EulerAntithetic(le.Circuit):
    mu: float = le.parameter(10.0, above=0)
    eta: float = le.parameter(1700.0, above=0)

    def init(self, mean):
        return {"z1": mean, "z2": 0 * mean, "p": mean}

    def production(self, state):
        return state["p"]

    def step(self, state, demand, dt):
        z1, z2, p = state["z1"], state["z2"], state["p"]
        bound = self.eta * z1 * z2
        return {
            "z1": z1 + dt * (self.mu - bound),
            "z2": z2 + dt * (self.mu * p / demand - bound),
            "p": p + dt * 100 * (z1 - p),
        }


class Delayed(le.Circuit):
    """It answers to its error of 12 steps ago."""

    def init(self, mean):
        return mean, jnp.zeros((12, len(mean)))

    def production(self, state):
        return state[0]

    def step(self, state, demand, dt):
        level, line = state
        return level + 40 * dt * line[-1], jnp.concatenate([(demand - level)[None], line[:-1]])
