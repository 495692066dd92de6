"""`learnenv check`: every engine on every device, against values from a plain NumPy loop in float64."""

import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import click
import jax
import jax.numpy as jnp
import numpy as np

from ..backends import choice, noise
from ..circuits.layouts import ring
from ..circuits.learning import LearningCircuit
from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
from ..environments.recorded import Recorded
from ..errors import InputError, StatusWarning
from ..execution.devices import present
from ..run.simulate import simulate
from ..run.sweep import sweep
from .info import description

STEPS = 2000
GAMMA = 0.05
CIRCUIT = LearningCircuit(ring(5), tau=0.1)
RECORD = 1 + 0.3 * np.sin(np.arange(501)[:, None] * [0.05, 0.08])
STRIDE = 4
# The tests work these out again.
REFERENCE: dict[str, list] = {
    # Performance and CIP of the first realizations of seed 0.
    "runs": [[-0.05484239, 0.4617562], [-0.03870498, 0.2398588], [-0.04089779, 0.2700742]],
    "recorded": [12.16859, -86.47281],  # CIP and its slope in κ.
    "gradient": [0.3877601, 0.3525760],  # Of the first of those CIPs, in the first regulator's σ.
}
# Rounding can move a step across a kink, which changes a slope far more than a value.
TOLERANCE = 5e-4
SLOPE_TOLERANCE = 1e-2
# Neither fills its last block or vector.
WIDTHS = (40, 16_380)
MIN_SECONDS = 0.3


class WrongError(Exception):
    """A result differs from its reference value."""


def _expect(actual: Any, expected: Any, tolerance: float) -> str:
    error = np.max(np.abs(np.asarray(actual) / np.asarray(expected) - 1))
    if not error <= tolerance:
        raise WrongError(f"it is off by {error:.1e}, where {tolerance:g} is allowed")
    return "ok"


def _keys(lanes: int) -> np.ndarray:
    """Those of the reference runs in turn, so that neighbours cannot share their noise."""
    return noise.fold_in(np.zeros(2, np.uint32), np.arange(lanes) % len(REFERENCE["runs"]))


def _ensemble(lanes: int, steps: int, engine: str) -> np.ndarray:
    run = jax.vmap(lambda key: simulate(CIRCUIT, OrnsteinUhlenbeck(GAMMA), key, steps, 0, engine=engine))(_keys(lanes))
    return np.stack([run.performance, run.cip], axis=1)


def _speed(lanes: int, engine: str, device: Any) -> str:
    """Million steps a second, of an ensemble that is first shown to be right."""
    _expect(_ensemble(lanes, STEPS, engine), np.resize(REFERENCE["runs"], (lanes, 2)), TOLERANCE)

    def seconds(steps: int) -> float:
        began = time.perf_counter()
        _ensemble(lanes, steps, engine)
        return time.perf_counter() - began

    # A short run is mostly the work done once for each trajectory, so its time is taken off a longer one's.
    steps = STEPS
    taken = short = seconds(STEPS)
    long_enough = short + max(MIN_SECONDS, short)
    while taken < long_enough:
        steps = int(steps * min(2 * long_enough / taken, 30))
        taken = seconds(steps)
    return f"{lanes * (steps - STEPS) / (taken - short) / 1e6:,.1f}"


def _recorded(engine: str, device: Any) -> str:
    demand = Recorded(RECORD, STRIDE / 875)
    dtype = "float32" if device.platform == "tpu" else "float64"
    data = sweep(CIRCUIT, demand, derivatives="kappa", dtype=dtype, engine=engine, device=device, progress=False)
    _expect(data["cip"], REFERENCE["recorded"][0], TOLERANCE)
    return _expect(data["dcip_dkappa"], REFERENCE["recorded"][1], SLOPE_TOLERANCE)


def _gradient(engine: str, device: Any) -> str:
    def cip(sigma: jax.Array) -> jax.Array:
        return simulate(
            CIRCUIT.replace(sigma=sigma), OrnsteinUhlenbeck(GAMMA), _keys(1)[0], STEPS, 0, engine=engine
        ).cip

    return _expect(jax.jit(jax.grad(cip))(jnp.asarray(CIRCUIT.sigma))[0], REFERENCE["gradient"], SLOPE_TOLERANCE)


CHECKS: dict[str, Callable[[str, Any], str]] = {
    **{f"Million steps a second, {lanes:,} trajectories": functools.partial(_speed, lanes) for lanes in WIDTHS},
    "Sweep: recorded demand, float64, slope": _recorded,
    "Gradient in reverse mode": _gradient,
}


def _column(name: str, device: Any, title: str, notes: list[str]) -> list[str]:
    engine = "scan" if name == "scan" else "kernel"
    cells = []
    with choice.only(name), jax.default_device(device):
        for row, run in CHECKS.items():
            try:
                skipped = run is _gradient and name in choice.FORWARD_ONLY
                cells.append("-" if skipped else run(engine, device))
            except Exception as error:  # One engine's failure must not hide the others' results.
                # A kernel that fails its trial is refused, and no ordinary run would use it.
                cells.append({InputError: "refused", WrongError: "WRONG"}.get(type(error), "FAILED"))
                message = str(error).strip() or repr(error)
                notes.append(f"{title}. {row}: {message.splitlines()[0][:400]}")
    return cells


def _table(columns: dict[str, list[str]]) -> str:
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


@click.command()
def check() -> int:
    """Run every engine on every device against reference values, and compare their speeds.

    It takes about a minute, and prints a Markdown table for a report. The exit status is 1 if an engine gave a
    wrong number or failed.
    """
    columns: dict[str, list[str]] = {"": list(CHECKS)}
    notes: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatusWarning)  # The runs are too short to settle.
        for place, device in present().items():
            device_title = place if device.platform == "cpu" else f"{place} {device.device_kind}"
            for name in [*choice.kernel_names(choice.platform_of(device), device), "scan"]:
                title = f"{device_title}, {choice.TITLES[name]}"
                click.echo(f"Checking {title} ...", err=True)
                columns[title] = _column(name, device, title, notes)
    click.echo("\n".join([*(f"- {line}" for line in description()), "", _table(columns), ""]))
    click.echo("\n".join(f"- {note}" for note in notes) or "Every result agrees with its reference value.")
    failed = any("WRONG" in cells or "FAILED" in cells for cells in columns.values())
    return 1 if failed else 0
