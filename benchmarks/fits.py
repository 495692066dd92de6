"""`fit_kappa` from the theory and settled states, beside `start="usual"`, and `match` of two circuits beside it."""

import functools
import time
from typing import Any

import numpy as np

import learnenv_jax as le

from .measuring import seconds

CIRCUIT, ENVIRONMENT = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck(gamma=0.05)
CASES: dict[str, tuple[Any, Any]] = {
    "target 0.5": (0.5, None),
    "target 0.002, near the threshold": (0.002, None),
    "40 values of Γ": (0.5, {"gamma": np.linspace(0.02, 0.2, 40)}),
    "40 targets": (np.geomspace(0.1, 10, 40), None),
}
# A quick case is repeated for so long, and its medians are taken.
MIN_SECONDS = 30


def _fit(target: Any, over: Any, start: str) -> dict[str, float]:
    clock, processor = time.perf_counter(), time.process_time()
    fit = le.fit_kappa(CIRCUIT, ENVIRONMENT, target, over, start=start, progress=False)
    return {
        "s": time.perf_counter() - clock,
        "CPU s": time.process_time() - processor,
        "rms miss on fresh noise, %": 100 * float(np.sqrt(np.mean((fit.cip / fit.target_cip - 1).values ** 2))),
        "its standard error, %": 100 * float(np.mean((fit.cip_se / fit.target_cip).values)),
        "converged, %": 100 * float(fit.converged.mean()),
    }


def measure(cases: Any = CASES) -> dict[str, list[dict[str, Any]]]:
    for start in ("usual", "settled"):  # A loose tolerance compiles every kernel, and needs the shortest runs.
        le.fit_kappa(CIRCUIT, ENVIRONMENT, 0.5, start=start, tolerance=0.5, progress=False)
    rows = []
    for case in cases:
        rounds: list[list[dict[str, float]]] = []
        while sum(fit["s"] for pair in rounds for fit in pair) < MIN_SECONDS:
            rounds.append([_fit(*CASES[case], start) for start in ("usual", "settled")])
        usual, settled = (
            {name: float(np.median([fit[name] for fit in fits])) for name in fits[0]}
            for fits in zip(*rounds, strict=True)
        )
        gains = {"times faster": usual["s"] / settled["s"], "in CPU time": usual["CPU s"] / settled["CPU s"]}
        rows += [{"case": case, "start": "usual", **usual}, {"case": case, "start": "settled", **settled, **gains}]
    return {"Fits": rows, "Matching seven targets": _matching()}


def _matching(rounds: int = 3) -> list[dict[str, Any]]:
    targets, circuits = np.geomspace(0.1, 10, 7), {"five": CIRCUIT, "sepi": le.SEPI()}
    alone = functools.partial(le.fit_kappa, CIRCUIT, ENVIRONMENT, targets, progress=False)
    both = functools.partial(le.match, circuits, ENVIRONMENT, targets, progress=False)
    both()  # Compiles.
    times = np.array([[seconds(alone), seconds(both)] for _ in range(rounds)])
    by_fit_kappa, by_match = np.median(times, axis=0).tolist()
    ratio = float(np.median(times[:, 1] / times[:, 0]))
    return [{"fit_kappa, s": by_fit_kappa, "match with SEPI too, s": by_match, "time ratio": ratio}]
