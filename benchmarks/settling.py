"""The README's 40 points by each method, beside the paper's protocol run long enough for 1%.

Errors are measured, not taken from the runs' own word: they are rms departures from long-run values.
"""

import time
from typing import Any

import numpy as np
import xarray as xr

import learnenv_jax as le

from .measuring import rounds_within, with_bar

CIRCUIT, ENVIRONMENT = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck()
GAMMAS = np.linspace(0, 0.1, 40)
LEARNS = GAMMAS > 0.0158
TOLERANCE = 0.01
PROTOCOL = "the paper's protocol"
METHODS: dict[str, dict[str, Any]] = {
    PROTOCOL: {},
    "settled": {"start": "settled"},
    "settled, with control variates": {"start": "settled", "control_variates": True},
    "the same, 4e7 steps": {"start": "settled", "control_variates": True, "steps": 4e7, "burn_in": 2e6},
    "settled, to a tolerance of 1%": {"start": "settled", "tolerance": TOLERANCE},
}
MOST_SEEDS, SECONDS_FOR_SEEDS = 12, 120
# The protocol averages so many steps. The scatter is taken from longer runs, which outlast the slow mode.
AVERAGED_BY_PROTOCOL, AVERAGED_FOR_SCATTER = 1e7, 5e7


def _sweep(gammas: np.ndarray = GAMMAS, **options: Any) -> xr.Dataset:
    return le.sweep(CIRCUIT, ENVIRONMENT, {"gamma": gammas}, progress=False, **options)


def _long_run_cip() -> np.ndarray:
    return _sweep(GAMMAS[LEARNS], start="settled", tolerance=TOLERANCE / 4, seed=MOST_SEEDS).cip.values.ravel()


def _lengthening_of_the_protocol() -> float:
    """The factor at which it would meet the tolerance. The worst error is that of CIP next to the threshold."""
    lengths = {"steps": 1.2 * AVERAGED_FOR_SCATTER, "burn_in": 0.2 * AVERAGED_FOR_SCATTER}
    cip = _sweep(GAMMAS[LEARNS][:1], start="settled", realizations=128, **lengths).cip
    variance = (cip.var(ddof=1) / cip.mean() ** 2).item()
    return variance / TOLERANCE**2 * AVERAGED_FOR_SCATTER / AVERAGED_BY_PROTOCOL


def _one(options: dict[str, Any], seed: int) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    data = _sweep(seed=seed, **options)
    return time.perf_counter() - began, data.cip.values[LEARNS, 0]


def measure() -> dict[str, list[dict[str, Any]]]:
    long_run, lengthening = (find() for find in with_bar((_long_run_cip, _lengthening_of_the_protocol), "Long runs"))
    for options in METHODS.values():  # Compilation is left out. The theory's work is not.
        _sweep(GAMMAS, **options | {"steps": 1e5, "burn_in": 0})
    rounds = [
        {name: _one(options, seed) for name, options in METHODS.items()}
        for seed in rounds_within(SECONDS_FOR_SEEDS, MOST_SEEDS, "Seeds")
    ]
    rows = []
    for name in METHODS:
        times, values = map(np.array, zip(*(found[name] for found in rounds), strict=True))
        errors = 100 * np.sqrt(np.mean((values / long_run - 1) ** 2, axis=0))
        rows.append(
            {"method": name, "s": times.mean(), "median error of CIP, %": np.median(errors), "worst, %": errors.max()}
        )
    long_enough = {"method": f"{PROTOCOL}, scaled up {lengthening:.0f} times", "s": lengthening * rows[0]["s"]}
    for row in rows:
        row["times sooner"] = long_enough["s"] / row["s"] if row["worst, %"] <= 100 * TOLERANCE else None
    return {f"The README's 40 points, over {len(rounds)} seeds": [*rows, long_enough | {"worst, %": 100 * TOLERANCE}]}
