"""Correctness, and throughput against ensemble size, regulators, precision, method and engine, on each platform."""

import itertools
import platform
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import learnenv_jax as le
from learnenv_jax.cli import check
from learnenv_jax.support.machine import core_count

from .measuring import ignore_status, seconds, with_bar
from .problem import run_sweep

SIZES = (1, 10, 100, 1000, 10**4, 10**5)
SECONDS_A_POINT = 0.6
# No wider ensemble is tried on an engine once a point has taken this long.
PATIENCE_SECONDS = 10
# The size at which everything else is varied.
USUAL_SIZE = 1000
OWN_STEP = "own step"
METHODS: dict[str, dict[str, Any]] = {
    OWN_STEP: {},
    "control variates": {"control_variates": True},
    "heun": {"solver": "heun"},
    "stiff": {"solver": "stiff"},
    "langevin": {"solver": "langevin", "copies": 100},
    "jumps": {"solver": "jumps", "copies": 100},
}


def _rate(points: int, **options: Any) -> float:
    """Million steps a second, set-up of the grid included. The run lengthens until that no longer dominates."""
    shortest = 10**4 if options.get("control_variates") else 64  # In a shorter run no slopes are fitted.
    run_sweep(min(points, 1000) if options["device"] == "cpu" else points, 64, **options)  # Compiles.
    steps, overhead = 4 * shortest, seconds(lambda: run_sweep(points, shortest, **options))
    wanted = max(SECONDS_A_POINT, 2 * overhead)
    while (taken := seconds(lambda: run_sweep(points, steps, **options))) < wanted:  # noqa: B023
        steps = int(steps * np.clip(1.5 * wanted / max(taken - overhead, 1e-3), 1.5, 30))
    return points * steps / taken / 1e6


def _correctness(**options: Any) -> dict[str, Any]:
    """Against the values of a plain NumPy loop, which `learnenv check` uses too."""
    expected = np.array(check.REFERENCE["runs"])
    options |= {"steps": check.STEPS, "burn_in": 0, "realizations": len(expected)}
    try:
        data = le.sweep(check.CIRCUIT, le.OrnsteinUhlenbeck(check.GAMMA), **options)
    except le.InputError as error:
        return {"correct": f"could not run: {error}"}
    difference = float(np.abs(np.transpose([data["performance"], data["cip"]]) / expected - 1).max())
    return {"largest difference": difference, "correct": "yes" if difference <= check.TOLERANCE else "NO"}


def _rates(title: str, **options: Any) -> Iterator[dict[str, Any]]:
    def row(points: int = USUAL_SIZE, method: str = OWN_STEP, **changes: Any) -> dict[str, Any]:
        labels = {"regulators": 5, "dtype": "float32"} | changes
        rate = _rate(points, **labels, **METHODS[method], **options)
        return {"trajectories": points, **labels, "method": method, "million steps/s": rate}

    for size in with_bar(SIZES, f"{title}, sizes"):
        began = time.perf_counter()
        yield row(size)
        if time.perf_counter() - began > PATIENCE_SECONDS and size >= USUAL_SIZE:
            break
    variants: list[dict[str, Any]] = [{"regulators": 10}, {"regulators": 25}]
    variants += [] if options["device"] == "tpu" else [{"dtype": "float64"}]
    variants += [{"method": method} for method in METHODS if method != OWN_STEP]
    for variant in with_bar(variants, f"{title}, variants"):
        try:
            yield row(**variant)
        except le.InputError as error:  # A back end may have no kernel for jumps.
            print(f"{title} leaves out {variant}: {error}")


def measure() -> dict[str, list[dict[str, Any]]]:
    """On the CPU, and on all the accelerators together, even where a job is too narrow to be given to them."""
    ignore_status()
    first = jax.local_devices()[0]
    names = {"cpu": f"{core_count()} CPU cores ({platform.machine()})"}
    if first.platform == "cpu":
        print("JAX finds no accelerator here, so only the CPU is measured.")
    else:
        names[first.platform] = f"{jax.local_device_count()} x {first.device_kind}"
    checks, rows = [], []
    for (kind, name), engine in itertools.product(names.items(), ("kernel", "scan")):
        labels = {"device": name, "platform": kind, "engine": engine}
        checks.append(labels | _correctness(device=kind, engine=engine))
        if checks[-1]["correct"] == "yes":
            rows += [labels | row for row in _rates(f"{name}, {engine}", device=kind, engine=engine)]
    return {"Correctness": checks, "Scaling": rows}


def _method(row: dict[str, Any]) -> str:
    return row.get("method", OWN_STEP)  # An older report has no others.


def _by_size(rows: list[dict[str, Any]]) -> dict[tuple[str, str, str], dict[int, float]]:
    curves: dict[tuple[str, str, str], dict[int, float]] = {}
    for row in rows:
        if (row["regulators"], row["dtype"], _method(row)) == (5, "float32", OWN_STEP):
            curve = curves.setdefault((row["platform"], row["device"], row["engine"]), {})
            curve[row["trajectories"]] = row["million steps/s"]
    return curves


def crossovers(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Each accelerator's speed over each CPU's kernel, and the least size from which it stays ahead."""
    curves, found = _by_size(rows), []
    hosts = {key[1]: curve for key, curve in curves.items() if (key[0], key[2]) == ("cpu", "kernel")}
    for (kind, device, engine), curve in curves.items():
        for host, base in hosts.items() if kind != "cpu" else ():
            ratios = {size: curve[size] / base[size] for size in sorted(curve.keys() & base.keys())}
            ahead = [size for size in ratios if all(ratio > 1 for later, ratio in ratios.items() if later >= size)]
            names = {"device": device, "engine": engine, "over": host, "crossover": min(ahead, default="never")}
            found.append(names | {f"at {size}": ratio for size, ratio in ratios.items()})
    return found


def draw(rows: list[dict[str, Any]], path: Path) -> None:
    figure = Figure((12, 3.9), layout="constrained")
    by_size, by_count, by_method = figure.subplots(1, 3, sharey=True)

    def plot(ax: Any, chosen: list[dict[str, Any]], along: str, style: str, colour: str) -> None:
        ax.plot([row[along] for row in chosen], [row["million steps/s"] for row in chosen], style, color=colour)

    for index, ((_, device, engine), curve) in enumerate(_by_size(rows).items()):
        colour = le.plot.COLOURS[index % len(le.plot.COLOURS)]
        by_size.loglog(list(curve), list(curve.values()), "o-", color=colour, label=f"{device}, {engine}")
        own = [
            row | {"method": _method(row)}
            for row in rows
            if (row["device"], row["engine"], row["trajectories"]) == (device, engine, USUAL_SIZE)
        ]
        for dtype, style in (("float32", "o-"), ("float64", "x")):
            chosen = [row for row in own if (row["dtype"], row["method"]) == (dtype, OWN_STEP)]
            plot(by_count, chosen, "regulators", style, colour)
        chosen = [row for row in own if (row["dtype"], row["regulators"]) == ("float32", 5)]
        plot(by_method, chosen, "method", "o", colour)
    by_size.set(xlabel="trajectories (5 regulators)", ylabel="million steps a second")
    by_count.set(xlabel=f"regulators ({USUAL_SIZE} trajectories; crosses: float64)")
    by_count.xaxis.get_major_locator().set_params(integer=True, steps=[5])
    by_method.tick_params("x", labelrotation=20)
    by_size.legend(frameon=False, fontsize="small")
    figure.savefig(path, dpi=110)
