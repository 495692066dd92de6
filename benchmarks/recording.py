"""What a dense recording costs in `sweep`, beside `simulate` under `jit` and `vmap` on the same trajectories."""

from typing import Any

import jax
import numpy as np

import learnenv_jax as le

from .measuring import in_turns, with_bar
from .problem import SIGMA, gammas, keys, run_sweep

RECORD_EVERY, ROUNDS = 2, 5
ALLOWED_SECONDS = 30  # For each row.
# Trajectories, and the steps of each.
SIZES = ((1, 10**6), (16, 10**5), (256, 10**4))
CHOICES = {"all": None, "production": ["production"]}


def _one(points: int, steps: int, choice: str) -> dict[str, Any]:
    options: dict[str, Any] = {"record_every": RECORD_EVERY, "record": CHOICES[choice]}
    key = keys(1, independent=False)[0]

    @jax.jit
    @jax.vmap
    def simulate(gamma: Any) -> le.Run:
        return le.simulate(le.LearningCircuit(SIGMA), le.OrnsteinUhlenbeck(gamma), key, steps, 0, **options)

    def with_sweep() -> Any:
        return run_sweep(points, steps, **options).series_production.isel(realization=0)

    def with_simulate() -> Any:
        return jax.block_until_ready(simulate(gammas(points))).series.production

    # This compiles both, and shows that they do the same work.
    np.testing.assert_allclose(with_sweep(), with_simulate(), atol=1e-3)
    times = in_turns({"sweep": with_sweep, "simulate": with_simulate}, ROUNDS, ALLOWED_SECONDS, "Rounds")
    sweeping, simulating = float(np.median(times["sweep"])), float(np.median(times["simulate"]))
    return {
        "trajectories": points,
        "steps": f"{steps:.0e}",
        "series": choice,
        "sweep, s": sweeping,
        "simulate, s": simulating,
        "sweep over simulate": sweeping / simulating,
    }


def measure() -> dict[str, list[dict[str, Any]]]:
    return {
        "Recording": [
            _one(points, steps, choice) for points, steps in with_bar(SIZES, "Recording") for choice in CHOICES
        ]
    }
