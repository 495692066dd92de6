"""Compile time, memory and the cost of checkpoints, each in a fresh process."""

import tempfile
from pathlib import Path
from typing import Any

import jax

from learnenv_jax.sweeps.execution import Execution

from .measuring import in_fresh_process, peak_megabytes, seconds
from .problem import run_sweep


def _compilation(regulators: int) -> tuple[float, int]:
    first, compiled = seconds(lambda: run_sweep(128, 1000, regulators)), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    run_sweep(40, 77777, regulators, seed=5)
    return first, sum("backend_compile" in event for event in compiled)


def _memory(points: int, steps: int) -> float:
    run_sweep(points, steps)
    return peak_megabytes()


def _saving_share() -> float:
    saves, save = [], Execution._save
    Execution._save = lambda self: saves.append(seconds(lambda: save(self)))  # type: ignore[method-assign]
    with tempfile.TemporaryDirectory() as folder:
        total = seconds(lambda: run_sweep(128, 4 * 10**7, checkpoint=Path(folder, "run"), checkpoint_every=1))
    return 100 * sum(saves) / total


def measure() -> dict[str, list[dict[str, Any]]]:
    rows: dict[str, Any] = {}
    for regulators in (5, 25):
        first, again = in_fresh_process(_compilation, regulators)
        rows[f"first sweep with {regulators} regulators, compilation included, s"] = first
        rows[f"compilations for a new grid, seed and length with {regulators} regulators"] = again
    for points, steps in ((40, 10**6), (40, 10**8), (10**5, 1000)):
        rows[f"peak memory for {points:,} points of {steps:.0e} steps, MB"] = in_fresh_process(_memory, points, steps)
    rows["share of the time spent on a checkpoint every second, %"] = in_fresh_process(_saving_share)
    return {"Resources": [{"quantity": name, "measured": value} for name, value in rows.items()]}
