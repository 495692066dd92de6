"""What control variates gain: the variance of CIP times the time that a run takes, with them and without."""

import functools
import time
from typing import Any

import numpy as np

import learnenv_jax as le

CIRCUIT, ENVIRONMENT = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05)
GAMMAS, RUNS = np.linspace(0.025, 0.1, 16), 32
TARGETS = np.geomspace(0.1, 10, 7)


def _timed(function: Any, **options: Any) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function(**options)
    return time.perf_counter() - began, result


def _of_a_sweep() -> list[dict[str, Any]]:
    run = functools.partial(le.sweep, CIRCUIT, ENVIRONMENT, {"gamma": GAMMAS}, start="settled", progress=False)
    results = []
    for is_controlled in (False, True):
        run(control_variates=is_controlled, steps=1e4)  # Compiles.
        results.append(_timed(run, control_variates=is_controlled, realizations=RUNS))
    (plain_seconds, plain), (seconds, controlled) = results
    gains = plain.cip.var("realization") / controlled.cip.var("realization")
    return [
        {"gamma": float(gain.gamma), "variance falls by": gain.item(), "time rises by": seconds / plain_seconds}
        | {"times sooner": gain.item() * plain_seconds / seconds}
        for gain in gains[::5]
    ]


def _of_a_match() -> list[dict[str, Any]]:
    """The miss is that from the targets, on fresh noise."""
    run, rows = functools.partial(le.fit_kappa, CIRCUIT, ENVIRONMENT, progress=False), []
    for is_controlled in (False, True):
        run(target_cip=2.0, tolerance=0.5, control_variates=is_controlled)  # Compiles.
        seconds, fit = _timed(run, target_cip=TARGETS, control_variates=is_controlled)
        miss, error = (float(np.sqrt(np.mean((it / TARGETS).values ** 2))) for it in (fit.cip - TARGETS, fit.cip_se))
        rows.append({"control variates": is_controlled, "s": seconds, "miss, %": 100 * miss, "error, %": 100 * error})
    return rows


def measure() -> dict[str, list[dict[str, Any]]]:
    return {f"Control variates in {RUNS} settled runs": _of_a_sweep(), "Fitting κ to seven targets": _of_a_match()}
