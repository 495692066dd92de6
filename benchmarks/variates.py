"""What control variates gain: the variance of CIP times the time that a run takes, with them and without."""

import functools
import time
from typing import Any

import numpy as np

import learnenv_jax as le

from .measuring import with_bar

CIRCUIT, ENVIRONMENT = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05)
GAMMAS, RUNS = np.linspace(0.025, 0.1, 16), 64


def measure() -> dict[str, list[dict[str, Any]]]:
    run = functools.partial(le.sweep, CIRCUIT, ENVIRONMENT, {"gamma": GAMMAS}, start="settled", progress=False)
    variances, times = [], []
    for is_controlled in with_bar((False, True), "Control variates"):
        run(control_variates=is_controlled, steps=1e4)  # Compiles.
        began = time.perf_counter()
        data = run(control_variates=is_controlled, realizations=RUNS)
        times.append(time.perf_counter() - began)
        variances.append(data.cip.where(data.status == "ok").var("realization"))  # A flagged run keeps its plain mean.
    gains, slowing = variances[0] / variances[1], times[1] / times[0]
    rows = [
        {"gamma": float(gain.gamma), "variance falls by": gain.item(), "time rises by": slowing}
        | {"times sooner": gain.item() / slowing}
        for gain in gains[::5]
    ]
    return {f"Control variates in {RUNS} settled runs": rows}
