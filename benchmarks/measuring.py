"""Clocks, fresh processes and tables."""

import multiprocessing
import os
import resource
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import learnenv_jax as le


def seconds(function: Callable[[], Any]) -> float:
    began = time.perf_counter()
    function()
    return time.perf_counter() - began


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


def in_fresh_process(function: Callable[..., Any], *args: Any) -> Any:
    """Call with nothing compiled or allocated yet, on the CPU."""
    before = dict(os.environ)
    os.environ["JAX_PLATFORMS"] = "cpu"
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), ignore_status) as pool:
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
