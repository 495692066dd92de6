"""Wide circuits: their speed on one core beside C, and the wait for their first result."""

import functools
import itertools
import shutil
from typing import Any

import numpy as np

import learnenv_jax as le

from . import problem, vector_width
from .measuring import in_fresh_process, in_turns, seconds, speed_ratio, steps_in, with_bar
from .peers import in_c

# Metabolites and regulators.
SIZES = ((10, 100), (25, 50), (40, 100), (80, 160))
POINTS = 32
SECONDS_A_RUN, SECONDS_A_SIZE = 1.0, 20
# The plain C has no rounding correction, which shows in the CIP of many small activities.
CHECK_STEPS, TOLERANCE = 1000, 5e-3
WELLS = 96


def _beside_c(metabolites: int, regulators: int, rounds: int) -> list[dict[str, Any]]:
    wide = problem.Wide(metabolites, regulators)
    normals = problem.shared_noise(CHECK_STEPS, metabolites)
    ours = functools.partial(wide.sweep, POINTS, threads=1)
    plain = functools.partial(in_c.run_wide, wide, POINTS, normals=normals)
    peers = {"C": plain, "C, corrected": functools.partial(plain, corrected=True)}
    wanted = ours(CHECK_STEPS)
    gaps = {name: peer(CHECK_STEPS).largest_difference(wanted) for name, peer in peers.items()}
    for name, gap in gaps.items():
        if not gap < TOLERANCE:
            raise ArithmeticError(f"{name} disagrees with sweep by {gap:.2g} at {metabolites} x {regulators}")

    steps = steps_in(SECONDS_A_RUN, ours, CHECK_STEPS)
    calls = {name: functools.partial(run, steps) for name, run in ({"sweep": ours} | peers).items()}
    times = in_turns(calls, rounds, SECONDS_A_SIZE, "Rounds")
    own_rates, *rates_by_peer = (POINTS * steps / own / 1e6 for own in times.values())
    return [
        {
            "vectors": vector_width.name(),
            "metabolites x regulators": f"{metabolites} x {regulators}",
            "peer": name,
            "sweep, million steps/s": float(np.median(own_rates)),
            "peer, million steps/s": float(np.median(peer_rates)),
            **speed_ratio(own_rates, peer_rates),
            "largest difference": gaps[name],
        }
        for name, peer_rates in zip(peers, rates_by_peer, strict=True)
    ]


def _first_result_of_widest() -> float:
    return seconds(lambda: problem.Wide(*SIZES[-1]).sweep(POINTS, 1000))


def _first_result_of_plate() -> float:
    """Each well is a metabolite, with an activator and a repressor."""
    readings = 1 + 0.1 * np.random.default_rng(0).normal(size=(200, WELLS))
    circuit = le.LearningCircuit(np.concatenate([np.eye(WELLS), -np.eye(WELLS)]))
    return seconds(lambda: le.sweep(circuit, le.Recorded(readings, 0.1), progress=False))


def measure(rounds: int) -> dict[str, list[dict[str, Any]]]:
    waits = {"{} x {}".format(*SIZES[-1]): _first_result_of_widest, f"a plate of {WELLS} wells": _first_result_of_plate}
    tables = {"First result": [{"case": case, "seconds": in_fresh_process(wait)} for case, wait in waits.items()]}
    if shutil.which("cc"):
        cases = list(itertools.product((False, True) if vector_width.is_wide() else (False,), SIZES))
        tables["Wide circuits"] = [
            row
            for avx2_only, size in with_bar(cases, "Wide circuits")
            for row in in_fresh_process(_beside_c, *size, rounds, avx2_only=avx2_only)
        ]
    return tables
