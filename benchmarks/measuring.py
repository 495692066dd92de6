"""Clocks, progress bars, fresh processes and tables."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

import learnenv_jax as le

from . import vector_width

Item = TypeVar("Item")


def seconds(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


def with_bar(items: Iterable[Item], title: str) -> Iterable[Item]:
    """The bar shows in a terminal only."""
    return tqdm(items, title, leave=False, disable=None)


def rounds_within(allowed_seconds: float, most: int, title: str) -> Iterator[int]:
    """At least one round, and then more for as long as another of the same length would end in time."""
    began = time.perf_counter()
    for done in with_bar(range(most), title):
        if done and (time.perf_counter() - began) * (done + 1) / done > allowed_seconds:
            return
        yield done


def in_turns(
    calls: Mapping[str, Callable[[], Any]], rounds: int, allowed_seconds: float, title: str
) -> dict[str, np.ndarray]:
    """The seconds of each in each round, so that a change in the machine's speed falls on all alike."""
    times = [[seconds(call) for call in calls.values()] for _ in rounds_within(allowed_seconds, rounds, title)]
    return dict(zip(calls, np.transpose(times), strict=True))


def steps_in(wanted_seconds: float, run: Callable[[int], Any], first_guess: int) -> int:
    """So many steps take about that long. Each length is run once untimed, since a peer may compile for it."""
    steps = first_guess
    while True:
        run(steps)
        taken = seconds(lambda: run(steps))  # noqa: B023
        if taken > wanted_seconds / 5:
            return max(1, round(steps * wanted_seconds / taken))
        steps = round(steps * wanted_seconds / 3 / taken)


def speed_ratio(own_rates: np.ndarray, peer_rates: np.ndarray) -> dict[str, Any]:
    """The columns of a table that compare two speeds, each measured once in every round."""
    ratios = own_rates / peer_rates
    return {"speed ratio": float(np.median(ratios)), "range": f"{ratios.min():.3g} to {ratios.max():.3g}"}


def peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's rusage starts from the parent's peak.
        return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def ignore_status() -> None:
    """Benchmark runs are short and have no burn-in, so most of them drift."""
    warnings.simplefilter("ignore", le.StatusWarning)


def _prepare_process(avx2_only: bool) -> None:
    ignore_status()
    if avx2_only:
        vector_width.hold_to_avx2()


def in_fresh_process(function: Callable[..., Any], *args: Any, avx2_only: bool = False) -> Any:
    """Call with nothing compiled or allocated yet, on the CPU."""
    before = dict(os.environ)
    os.environ["JAX_PLATFORMS"] = "cpu"
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _prepare_process, (avx2_only,)) as pool:
            return pool.submit(function, *args).result()
    finally:
        os.environ.clear()
        os.environ.update(before)


def print_table(title: str, rows: list[dict[str, Any]]) -> None:
    def shown(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:.3g}" if value < 1000 else f"{value:,.0f}"
        return "" if value is None else str(value)

    columns = list(dict.fromkeys(name for row in rows for name in row))
    print(f"\n{title}\n\n| {' | '.join(columns)} |\n{'|---' * len(columns)}|")
    for row in rows:
        print(f"| {' | '.join(shown(row.get(name)) for name in columns)} |", flush=True)
