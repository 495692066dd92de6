"""What the audit of a user's model costs, and how often it or the test of derivatives objects to a sound run."""

import functools
from typing import Any
from unittest import mock

import jax.numpy as jnp
import numpy as np
from jax import Array

import learnenv_jax as le
from learnenv_jax.engine import audit

from .measuring import in_fresh_process, rounds_within, seconds, with_bar

PAPER, LINE = le.OrnsteinUhlenbeck(gamma=0.05), le.OrnsteinUhlenbeck(gamma=0.05, stiffness=7.5)
RUNS = {"steps": 2e6, "realizations": 50, "progress": False}
SECONDS_FOR_ROUNDS = 120


class OwnLearning(le.LearningCircuit):
    """The paper's circuit as a user's class, which is audited in full."""

    def step(self, state: Array, demand: Array, dt: Any, noise: Array | None = None) -> le.Step:
        return super().step(state, demand, dt, noise)


class Rectified(le.Circuit):
    """It rises faster than it falls, by a `where` whose two sides meet."""

    tau: float = le.parameter(0.2, above=0)

    def init(self, mean: Array) -> Array:
        return mean

    def production(self, state: Array) -> Array:
        return state

    def step(self, state: Array, demand: Array, dt: Any) -> Array:
        lack = demand - state
        return state + dt / self.tau * jnp.where(lack > 0, 2 * lack, lack)


class Noisy(Rectified):
    def noise_count(self) -> int:
        return 1

    def step(self, state: Array, demand: Array, dt: Any, noise: Any = None) -> Array:
        turnover = dt / self.tau * (demand + state) / 200
        return jnp.abs(super().step(state, demand, dt) + jnp.sqrt(turnover) * noise)


class SquareWave(le.Environment):
    def init(self) -> Array:
        return jnp.zeros(())

    def demand(self, state: Array) -> Array:
        return jnp.where(state < 0.5, 1.2, 0.8)[None]

    def step(self, state: Array, noise: Array, dt: Any) -> Array:
        return (state + dt) % 1


def _sound_cases() -> dict[str, tuple]:
    five, taus = OwnLearning(le.ring(5)), {"tau": [0.01, 0.1, 1, 10]}
    fast = five.replace(kappa=0.02, tau=4 / 35), le.OrnsteinUhlenbeck(gamma=0.35, alpha=85)
    return {
        "five regulators": (five, PAPER, {"gamma": [0, 0.005, 0.05, 0.35]}),
        "Fig. 5A": (*fast, {"d": [-10, -0.2, -0.05, 0]}),
        "rectified follower": (Rectified(), PAPER, taus),
        "the same, heavy-tailed demand": (Rectified(), le.HeavyTailed(gamma=0.05), taus),
        "the same, molecular noise": (Noisy(), LINE, taus),
        "the same, square wave": (Rectified(), SquareWave(), taus),
    }


def _false_alarms() -> list[dict[str, Any]]:
    rows = []
    for name, case in with_bar(_sound_cases().items(), "Sound runs"):
        data = le.sweep(*case, derivatives="tau", **RUNS)  # type: ignore[arg-type]
        # The circuit's own guard is no part of the audit.
        is_flagged = data.status.isin(["under_resolved", "rounded", "diverged"]) & ~(data.guarded_fraction > 0.01)
        counts = {"flagged": is_flagged.sum(), "without a derivative": (~data.differentiable_in_tau).sum()}
        rows.append({"model": name, "runs": data.status.size} | {key: int(count) for key, count in counts.items()})
    return rows


def _first_and_later(audited: bool) -> tuple[float, float, float]:
    """The seconds to a first result, for a short run after it, and for a default run."""
    run = functools.partial(le.sweep, OwnLearning(le.ring(5)), PAPER, progress=False)
    no_steps = mock.patch.object(audit, "take_extra_steps", lambda *_: None)
    if not audited:
        no_steps.start()
    first = seconds(functools.partial(run, steps=1000))
    return first, min(seconds(functools.partial(run, steps=1000)) for _ in range(20)), seconds(run)


def measure(rounds: int) -> dict[str, list[dict[str, Any]]]:
    times = [
        [in_fresh_process(_first_and_later, audited) for audited in (True, False)]
        for _ in rounds_within(SECONDS_FOR_ROUNDS, rounds, "Cost of the audit")
    ]
    (first, later, whole), (first_without, later_without, _) = np.median(times, axis=0)
    cost = {"added to a first result, s": first - first_without}
    cost["added to one default run, %"] = 100 * (later - later_without) / whole
    return {"Cost of the audit": [cost], "Sound runs that are flagged": in_fresh_process(_false_alarms)}
