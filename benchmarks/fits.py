"""`fit_kappa` and `match`, with control variates and without."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import learnenv_jax as le

from .measuring import rounds_within, with_bar

CIRCUIT, ENVIRONMENT = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05)
FIT_KAPPA = functools.partial(le.fit_kappa, CIRCUIT, ENVIRONMENT, progress=False)
MATCH = functools.partial(le.match, {"five": CIRCUIT, "sepi": le.SEPI()}, ENVIRONMENT, progress=False)
CASES: dict[str, Callable[..., xr.Dataset]] = {
    "fit_kappa, one target": functools.partial(FIT_KAPPA, 0.5),
    "fit_kappa, 0.002, near the threshold": functools.partial(FIT_KAPPA, 0.002),
    "fit_kappa, 40 values of Γ": functools.partial(FIT_KAPPA, 0.5, {"gamma": np.linspace(0.02, 0.2, 40)}),
    "match with SEPI, seven targets": functools.partial(MATCH, np.geomspace(0.1, 10, 7)),
}
MOST_SEEDS, SECONDS_A_CASE = 5, 30


def _one(run: Callable[..., xr.Dataset], **options: Any) -> list[float]:
    """The seconds, and the mean squares of the miss on fresh noise and of its standard error."""
    began = time.perf_counter()
    fit = run(**options)
    elapsed = time.perf_counter() - began
    return [elapsed, *(((it / fit.target_cip) ** 2).mean().item() for it in (fit.cip - fit.target_cip, fit.cip_se))]


def measure() -> dict[str, list[dict[str, Any]]]:
    for is_controlled in (False, True):  # A loose tolerance compiles every kernel, and needs the shortest runs.
        for fit in (FIT_KAPPA, MATCH):
            fit(0.5, tolerance=0.5, control_variates=is_controlled)
    rows = []
    for case, run in with_bar(CASES.items(), "Fits"):
        rounds = [
            [_one(run, seed=seed, control_variates=is_controlled) for is_controlled in (False, True)]
            for seed in rounds_within(SECONDS_A_CASE, MOST_SEEDS, case)
        ]
        for is_controlled, (elapsed, *squares) in zip((False, True), np.mean(rounds, axis=0), strict=True):
            miss, error = 100 * np.sqrt(squares)
            labels = {"case": case, "control variates": is_controlled, "seeds": len(rounds)}
            rows.append(labels | {"s": elapsed, "miss, %": miss, "its standard error, %": error})
    return {"Fits": rows}
