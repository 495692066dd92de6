"""The mean-field theory of a wide circuit: the first call, and later ones that find its answer remembered."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.stats import ortho_group

import learnenv_jax as le
from learnenv_jax.systems.system import assemble
from learnenv_jax.theory import mean_field, settled_states

from .measuring import with_bar

METABOLITES, REGULATORS = 10, 100
# No two cases share a point, or the later would find it remembered.
CASES = {"one point": np.array([0.05]), "40 values of Γ": np.geomspace(0.005, 0.1, 40)}


def _environment() -> le.OrnsteinUhlenbeck:
    """The paper's range of stiffness, along axes in random directions."""
    axes = ortho_group.rvs(METABOLITES, random_state=0)
    return le.OrnsteinUhlenbeck.from_stiffness((axes * np.geomspace(8.75, 875, METABOLITES)) @ axes.T)


def _cost(function: Callable[..., Any], *arguments: Any) -> dict[str, float]:
    clock, processor = time.perf_counter(), time.process_time()
    function(*arguments)
    return {"s": time.perf_counter() - clock, "CPU s": time.process_time() - processor}


def measure() -> dict[str, list[dict[str, Any]]]:
    """Call it in a fresh process, where nothing is remembered yet."""
    circuit = le.LearningCircuit(le.spread_layout(REGULATORS, METABOLITES))
    environment = _environment()
    system = assemble(circuit, environment, None)
    rows = []
    for case, gammas in with_bar(CASES.items(), "Mean-field theory"):
        over = {"gamma": gammas}
        costs = {
            "first call": _cost(mean_field, circuit, environment, over),
            "second call": _cost(mean_field, circuit, environment, over),
            "settled states after them": _cost(settled_states, system, over, len(gammas)),
        }
        rows += [{"case": case, "call": call, **cost} for call, cost in costs.items()]
    return {f"Mean-field theory, {METABOLITES} metabolites and {REGULATORS} regulators": rows}
