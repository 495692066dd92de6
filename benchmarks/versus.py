"""`sweep` beside its peers on the CPU. All take turns in each round, and a ratio is the median over rounds."""

import functools
import shutil
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import learnenv_jax as le

from . import problem, vector_width
from .measuring import in_fresh_process, in_turns, speed_ratio, steps_in, with_bar
from .peers import in_c, in_jax, in_numba

CHECK_STEPS, TOLERANCE = 5000, 2e-3
SECONDS_A_RUN, SECONDS_FOR_ROUNDS = 1.0, 130


class Case(NamedTuple):
    """`run(points, steps)`.

    Attributes:
        steps: a short run, from whose time the length of the others is found.
        check: how to compare it with `sweep`: on a noise table, or on its own noise.
    """

    run: Callable[..., problem.Answer]
    points: int
    steps: int
    check: str = ""


def _simulate(points: int, steps: int) -> Any:
    circuit, environment = le.LearningCircuit(problem.SIGMA), le.OrnsteinUhlenbeck(problem.gammas(1)[0])
    return jax.block_until_ready(le.simulate(circuit, environment, jax.random.key(0), steps, 0))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _mapped(gammas: Any, keys: Any, steps: int, axes: tuple) -> le.Run:
    def run(gamma: Any, key: Any) -> le.Run:
        return le.simulate(le.LearningCircuit(problem.SIGMA), le.OrnsteinUhlenbeck(gamma), key, steps, 0)

    return jax.vmap(run, axes)(gammas, keys)


def _vmap(points: int, steps: int, independent: bool = False) -> problem.Answer:
    keys = problem.keys(points, independent)
    run = _mapped(problem.gammas(points), keys if independent else keys[0], steps, (0, 0 if independent else None))
    return problem.Answer(*jax.device_get((run.performance, run.cip, run.activity)))


def _cases() -> dict[str, Case]:
    bind, ours = functools.partial, problem.ours
    cases = {
        "sweep": Case(ours, 128, 2_000_000),
        "jit(vmap(simulate))": Case(_vmap, 128, 2_000_000, "shared"),
        "C": Case(in_c.run, 128, 2_000_000, "shared"),
        "C, corrected": Case(bind(in_c.run, corrected=True), 128, 2_000_000, "shared"),
        "sweep over κ": Case(problem.ours_over_kappa, 128, 2_000_000),
        "Numba, vectorised": Case(in_numba.vectorised, 128, 2_000_000, "table"),
        "sweep, 40 points": Case(ours, 40, 5_000_000),
        "sweep, 25 regulators": Case(bind(ours, regulators=25), 128, 500_000),
        "sweep, with d/dκ": Case(bind(ours, derivatives="kappa"), 128, 1_000_000),
        "sweep, scan engine": Case(bind(ours, engine="scan"), 128, 300_000, "shared"),
        "Numba, prange": Case(in_numba.prange, 128, 200_000, "table"),
        "vmap(scan)": Case(bind(in_jax.run, in_jax.scan_sums), 128, 50_000, "table"),
        "Diffrax": Case(bind(in_jax.run, in_jax.diffrax_sums), 128, 30_000, "table"),
        "sweep, independent": Case(bind(ours, independent_noise=True), 128, 1_000_000),
        "jit(vmap(simulate)), independent": Case(bind(_vmap, independent=True), 128, 1_000_000, "independent"),
        "C, independent": Case(bind(in_c.run, independent=True), 128, 1_000_000, "independent"),
        "C, corrected, independent": Case(
            bind(in_c.run, independent=True, corrected=True), 128, 1_000_000, "independent"
        ),
        "Numba, prange, independent": Case(bind(in_numba.prange, independent=True), 128, 100_000),
        "sweep, one trajectory": Case(ours, 1, 10_000_000),
        "simulate, one trajectory": Case(_simulate, 1, 10_000_000),
        "vmap(scan), one trajectory": Case(bind(in_jax.run, in_jax.scan_sums), 1, 200_000, "table"),
    }
    return {name: case for name, case in cases.items() if shutil.which("cc") or name.split(",")[0] != "C"}


# The pairs whose speeds are compared.
RATIOS = [
    ("jit(vmap(simulate))", "sweep"),
    ("jit(vmap(simulate)), independent", "sweep, independent"),
    ("simulate, one trajectory", "sweep, one trajectory"),
    ("sweep", "C"),
    ("sweep", "C, corrected"),
    ("jit(vmap(simulate))", "C"),
    ("sweep over κ", "C"),
    ("sweep, independent", "C, independent"),
    ("sweep, independent", "C, corrected, independent"),
    ("sweep", "Numba, vectorised"),
    ("sweep", "Numba, prange"),
    ("sweep", "Numba, prange, independent"),
    ("sweep", "vmap(scan)"),
    ("sweep", "Diffrax"),
    ("sweep, 40 points", "sweep"),
    ("sweep, 25 regulators", "sweep"),
    ("sweep, with d/dκ", "sweep"),
    ("sweep, one trajectory", "vmap(scan), one trajectory"),
]
# Where the processor has AVX-512, these are measured again without it.
AT_BOTH_WIDTHS = ("sweep", "C", "C, corrected", "sweep, 40 points", "sweep, independent", "C, independent")


def _disagreement(name: str, case: Case) -> float | None:
    if not case.check:
        return None
    table = [problem.shared_noise(CHECK_STEPS)] if case.check == "table" else []
    wanted = problem.ours(case.points, CHECK_STEPS, independent_noise=case.check == "independent")
    found = case.run(case.points, CHECK_STEPS, *table)
    gap = found.largest_difference(wanted)
    if not gap < TOLERANCE:
        raise ArithmeticError(f"{name} disagrees with sweep by {gap:.2g} on the same noise")
    return gap


def _compare(names: tuple[str, ...] | None, rounds: int) -> dict[str, list[dict[str, Any]]]:
    cases = {name: case for name, case in _cases().items() if names is None or name in names}
    gaps, lengths, calls = {}, {}, {}
    for name, case in with_bar(cases.items(), "Checking the peers"):
        gaps[name] = _disagreement(name, case)
        lengths[name] = steps_in(SECONDS_A_RUN, functools.partial(case.run, case.points), case.steps)
        calls[name] = functools.partial(case.run, case.points, lengths[name])
        calls[name]()  # A peer compiles for each length.
    times = in_turns(calls, rounds, SECONDS_FOR_ROUNDS, "Peers")
    rates = {name: case.points * lengths[name] / times[name] / 1e6 for name, case in cases.items()}
    speeds = [
        {"case": name, "million steps/s": float(np.median(rates[name])), "largest difference": gaps[name]}
        for name in cases
    ]
    ratios = [
        {"case": own, "over": peer} | speed_ratio(rates[own], rates[peer])
        for own, peer in RATIOS
        if own in rates and peer in rates
    ]
    where = f"{vector_width.name()}, {len(times['sweep'])} rounds"
    return {f"Speed, {where}": speeds, f"Ratios, {where}": ratios}


def measure(rounds: int) -> dict[str, list[dict[str, Any]]]:
    tables = in_fresh_process(_compare, None, rounds)
    if vector_width.is_wide():
        tables |= in_fresh_process(_compare, AT_BOTH_WIDTHS, rounds, avx2_only=True)
    return tables
