"""CIP and its derivative in κ for one trajectory, beside reverse-mode scan and Diffrax's adjoint."""

from typing import Any

import jax
import psutil

import learnenv_jax as le

from .measuring import in_fresh_process, peak_megabytes, seconds
from .peers import in_jax
from .problem import KAPPA, SIGMA

GAMMA = 0.05
METHODS = {
    "simulate": lambda kappa, steps: (
        le.simulate(le.LearningCircuit(SIGMA, kappa), le.OrnsteinUhlenbeck(GAMMA), jax.random.key(0), steps, 0).cip
    ),
    "reverse-mode scan": lambda kappa, steps: in_jax.scan_sums(GAMMA, kappa, steps)[1],
    "Diffrax adjoint": lambda kappa, steps: in_jax.diffrax_sums(GAMMA, kappa, steps, adjoint=True)[1],
}


def _one(method: str, steps: int) -> dict[str, float]:
    def timed(transform: Any) -> float:
        compiled = jax.jit(transform(lambda kappa: METHODS[method](kappa, steps))).lower(KAPPA).compile()
        once = seconds(lambda: jax.block_until_ready(compiled(KAPPA)))
        return min([once] + [seconds(lambda: jax.block_until_ready(compiled(KAPPA))) for _ in range(2 * (once < 2))])

    row = {"value and gradient, s": timed(jax.value_and_grad), "peak MB": peak_megabytes()}
    if method == "simulate":
        row["over the value alone"] = row["value and gradient, s"] / timed(lambda function: function)
    return row


def measure(patience: float) -> dict[str, list[dict[str, Any]]]:
    rows: list[dict[str, Any]] = []
    for method in METHODS:
        first = last = {"value and gradient, s": 0.0, "peak MB": 0.0}
        for steps in (10**4, 10**5, 10**6, 10**7):
            memory = first["peak MB"] + 10 * (last["peak MB"] - first["peak MB"])
            if memory > psutil.virtual_memory().available / 1e6 or 10 * last["value and gradient, s"] > patience:
                rows.append(
                    {"method": method, "steps": f"{steps:.0e}", "note": "left out: past the memory or --patience"}
                )
                break
            last = in_fresh_process(_one, method, steps)
            first = last if steps == 10**4 else first
            rows.append({"method": method, "steps": f"{steps:.0e}", **last})
    return {"Gradients": rows}
