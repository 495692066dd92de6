"""From the file's units to the model's: demands near 1, a fitting time scale, and enough passes to settle."""

import math
from typing import Any

import numpy as np

from ..environments.base import DEFAULT_DT
from ..errors import InputError
from ..support.checks import bounded, brief
from .report import Log, option

# The paper's demand along its main direction, and the length of its runs.
PAPER_GAMMA = 0.35
PAPER_SPREAD = 0.2
PAPER_CORRELATION_TIME = 1 / 8.75
PAPER_STEPS = 5e7
# A shifted column stays above this by default: a demand near 0 needs very short steps.
LOWEST_SHIFTED = 0.1
# Repeats are laid out in memory, so this bounds them to 100 MB a column.
MIN_STEPS_A_SAMPLE = 4


def demand_scale(values: np.ndarray, names: list[str], spread: Any, log: Log) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and factors that give each column a mean of 1."""
    spreads: Any = [None] * len(names)
    if spread is not None:
        if (spreads := bounded("spread", spread, above=0)).shape not in ((), (1,), (len(names),)):
            raise InputError(f"spread={brief(spread)} does not fit {len(names)} column(s): give one, or one for each.")
        spreads = np.broadcast_to(spreads, len(names))
    scales = [_column_scale(*column, log) for column in zip(values.T, names, spreads, strict=True)]
    return np.array(scales)[:, 0], np.array(scales)[:, 1]


def _column_scale(column: np.ndarray, name: str, spread: float | None, log: Log) -> tuple[float, float]:
    mean = column.mean()
    sd = column.std(ddof=1)
    lowest = column.min()
    if spread is None and lowest > 0:
        if sd < 0.02 * mean:
            log.notes.append(
                f"{name!r} varies by only {sd / mean:.2%} of its mean, too little for the paper's circuit to learn "
                f"from. If its zero is arbitrary, pass {option('spread', PAPER_SPREAD)}."
            )
        return 0, 1 / mean
    if not np.ptp(column):
        raise InputError(f"{name!r} is {lowest:g} throughout {log.source}, so it has no spread: choose other columns.")
    widest = sd / (mean - lowest)
    if spread is None:
        spread = min(PAPER_SPREAD, (1 - LOWEST_SHIFTED) * widest)
        log.changes.append(
            f"Shifted {name!r} to a mean of 1 and an sd of {spread:.3g}, since it falls to {lowest:g} and a demand "
            "must be positive. That sd is a choice, which spread (--spread) changes."
        )
    elif spread >= widest:
        raise InputError(
            f"spread={spread:g} would take the lowest value of {name!r} ({lowest:g}) to a demand of "
            f"{1 - spread / widest:.3g}, which is not positive: use a spread below {widest:.3g}, "
            f"such as {option('spread', float(f'{0.8 * widest:.2g}'))}."
        )
    return 1 - mean * spread / sd, spread / sd


def default_interval(series: np.ndarray, correlation_time: float, log: Log) -> float:
    """The whole number of steps that gives the record the paper's correlation time, unless that is too abrupt."""
    steps = PAPER_CORRELATION_TIME / correlation_time / DEFAULT_DT
    # A circuit answers abrupt changes with a high gain, which the step could not resolve.
    changes = np.diff(series, axis=0)
    gentle = np.linalg.eigvalsh(changes.T @ changes / len(changes))[-1] / (2 * PAPER_GAMMA * DEFAULT_DT)
    chosen = max(round(steps), round(gentle), MIN_STEPS_A_SAMPLE)
    if chosen > 1.5 * steps and gentle > MIN_STEPS_A_SAMPLE:
        log.notes.append(
            f"It plays {chosen / steps:,.1f} times slower than the paper's demand, so that it changes no more abruptly."
        )
    elif chosen > 3 * steps:
        log.notes.append(
            f"The record has {correlation_time:,.0f} samples in a correlation time, so it plays {chosen / steps:,.0f} "
            f"times slower than the paper's demand. To speed it up, average about {chosen / steps:,.0f} samples into "
            "one with resample (--resample)."
        )
    return chosen * DEFAULT_DT


def default_repeats(samples: int, interval: float) -> int:
    """Enough passes to last as long as the paper's runs, and no more steps than those if the step is shorter."""
    return math.ceil(PAPER_STEPS / (samples * max(interval / DEFAULT_DT, MIN_STEPS_A_SAMPLE)) - 1e-9)


def note_seam(series: np.ndarray, names: list[str], log: Log) -> None:
    """Say if going back to the start is a greater jump than any that was measured."""
    jumps = np.abs(series[0] - series[-1])
    largest = np.abs(np.diff(series, axis=0)).max(axis=0)
    for column in np.flatnonzero(jumps > 1.5 * largest)[:1]:
        log.notes.append(
            f"Between passes the demand for {names[column]!r} jumps by {jumps[column]:.2g}, where its largest measured "
            f"step is {largest[column]:.2g}. Trim the record so that it ends near its start, or remove its trend."
        )
