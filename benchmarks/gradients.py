"""The gradient of an ensemble's mean CIP, beside reverse-mode scan and Diffrax's adjoint, each in a fresh process."""

import functools
from typing import Any

import jax
import numpy as np

import learnenv_jax as le

from .measuring import in_fresh_process, peak_megabytes, rounds_within, seconds, with_bar
from .peers import in_jax
from .problem import KAPPA, SIGMA

GAMMAS = np.linspace(0.02, 0.1, 16)
ROUNDS, SECONDS_A_ROW = 3, 40
# What is differentiated, and the other of κ and σ.
CASES: dict[str, tuple[dict, dict]] = {
    "κ, 5 regulators": ({"kappa": KAPPA}, {"sigma": SIGMA}),
    "σ, 25 regulators": ({"sigma": le.ring(25)}, {"kappa": KAPPA}),
}


def _ours(gamma: Any, kappa: Any, steps: int, sigma: Any) -> Any:
    run = le.simulate(le.LearningCircuit(sigma, kappa), le.OrnsteinUhlenbeck(gamma), jax.random.key(0), steps, 0)
    return run.performance, run.cip


# The peers are too slow for the full length, and the scan's memory grows with it.
METHODS: dict[str, tuple[Any, int]] = {
    "simulate": (_ours, 3 * 10**6),
    "reverse-mode scan": (in_jax.scan_sums, 10**5),
    "Diffrax adjoint": (functools.partial(in_jax.diffrax_sums, adjoint=True), 3 * 10**4),
}


def _one(case: str, method: str, with_gradient: bool) -> tuple[float, float, float]:
    """Seconds to compile, seconds to run, and the peak memory."""
    (point, fixed), (sums, steps) = CASES[case], METHODS[method]

    def mean(values: dict) -> Any:
        return jax.vmap(lambda gamma: sums(gamma, steps=steps, **values, **fixed)[1])(GAMMAS).mean()

    function = jax.jit(jax.value_and_grad(mean) if with_gradient else mean)
    jax.random.key(0)  # Starts JAX.
    compiling = seconds(lambda: function.lower(point).compile())
    running = min(seconds(lambda: jax.block_until_ready(function(point))) for _ in range(3))
    return compiling, running, peak_megabytes()


def measure() -> dict[str, list[dict[str, Any]]]:
    rows = []
    for case in CASES:
        for method, (_, steps) in with_bar(METHODS.items(), f"Gradient in {case}"):
            rounds = [
                [in_fresh_process(_one, case, method, flag) for flag in (False, True)]
                for _ in rounds_within(SECONDS_A_ROW, ROUNDS if method == "simulate" else 1, "Rounds")
            ]
            value, both = np.median(rounds, axis=0).tolist()
            rows.append(
                {
                    "gradient in": case,
                    "method": method,
                    "steps": f"{steps:.0e}",
                    "million steps/s": len(GAMMAS) * steps / both[1] / 1e6,
                    "time, over the value's": both[1] / value[1],
                    "compilation, s": both[0],
                    "compilation, over the value's": both[0] / value[0],
                    "peak MB": both[2],
                }
            )
    return {"Gradients": rows}
