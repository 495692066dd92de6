"""Compile time, memory and the cost of checkpoints, each in a fresh process."""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

from learnenv_jax.cache import settings
from learnenv_jax.execution.checkpoint import Checkpoint

from .measuring import in_fresh_process, peak_megabytes, rounds_within, seconds, with_bar
from .problem import run_sweep


@contextlib.contextmanager
def _empty_cache() -> Iterator[None]:
    """One for the processes that are started meanwhile, whatever the user's settings are."""
    with tempfile.TemporaryDirectory() as folder:
        variables = {settings.SWITCH: "on", settings.FOLDER: folder, settings.MEGABYTES: ""}
        with mock.patch.dict(os.environ, variables):
            yield


def _compilation(regulators: int) -> tuple[float, int]:
    """What the first sweep takes beyond the second, and how often another compiles."""
    first, second = (seconds(lambda: run_sweep(128, 1000, regulators)) for _ in range(2))
    compiled = []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
    run_sweep(40, 77777, regulators, seed=5)
    return first - second, sum("backend_compile" in event for event in compiled)


def _fixed_cost() -> float:
    """Of a call that is repeated, and takes next to no steps."""
    return float(np.median([seconds(lambda: run_sweep(128, 100)) for _ in range(50)]))


def _python(*words: str) -> float:
    return seconds(lambda: subprocess.run([sys.executable, *words], check=True, capture_output=True))


def _start_up() -> dict[str, Any]:
    def one_round() -> list[float]:
        unit, usage = _python("-c", "import jax"), _python("-m", "learnenv_jax", "--help")
        with _empty_cache():
            extras = [in_fresh_process(_compilation, 5)[0] for _ in ("first process", "second process")]
        return [unit, usage / unit, *(extra / unit for extra in extras)]

    names = (
        "import jax, s",
        "learnenv --help, over that",
        "first sweep's extra with an empty cache, over that",
        "first sweep's extra in a second process, over that",
    )
    return dict(
        zip(names, np.median([one_round() for _ in rounds_within(60, 3, "Start-up")], axis=0).tolist(), strict=True)
    )


def _memory(points: int, steps: int) -> float:
    run_sweep(points, steps)
    return peak_megabytes()


def _saving_share() -> float:
    saves, save = [], Checkpoint.save
    Checkpoint.save = lambda *arguments: saves.append(seconds(lambda: save(*arguments)))  # type: ignore[assignment]
    with tempfile.TemporaryDirectory() as folder:
        total = seconds(lambda: run_sweep(128, 4 * 10**7, checkpoint=Path(folder, "run"), checkpoint_every=1))
    return 100 * sum(saves) / total


def measure() -> dict[str, list[dict[str, Any]]]:
    rows = _start_up()
    for regulators in with_bar((5, 25), "Compilation"):
        with _empty_cache():
            first, again = in_fresh_process(_compilation, regulators)
            cached, _ = in_fresh_process(_compilation, regulators)
        rows[f"first sweep's extra with {regulators} regulators, s"] = first
        rows[f"the same in a second process with {regulators} regulators, s"] = cached
        rows[f"compilations for a new grid, seed and length with {regulators} regulators"] = again
    rows["fixed cost of a repeated sweep of 128 points, s"] = in_fresh_process(_fixed_cost)
    for points, steps in with_bar(((40, 10**6), (40, 10**8), (10**5, 1000)), "Memory"):
        rows[f"peak memory for {points:,} points of {steps:.0e} steps, MB"] = in_fresh_process(_memory, points, steps)
    rows["share of the time spent on a checkpoint every second, %"] = in_fresh_process(_saving_share)
    return {"Resources": [{"quantity": name, "measured": value} for name, value in rows.items()]}
