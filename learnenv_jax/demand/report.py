"""What was read, what was done to it, and how the reader words its refusals."""

import csv
import dataclasses
import io
import shlex
from collections.abc import Iterable
from typing import Any

import numpy as np

FLAGS = {"time": "--time-column", "table": "--read-table"}
SWITCHES = {
    ("dayfirst", True): "--day-first",
    ("dayfirst", False): "--month-first",
    ("yearfirst", True): "--year-first",
}
CLOCK_UNITS = ((86400, "d"), (3600, "h"), (60, "min"))
# The flags that take a comma list.
LISTS = ("columns", "time", "by", "missing")


@dataclasses.dataclass
class Log:
    """The reader's account of a source.

    Attributes:
        notes: how it was understood.
        changes: what was dropped, replaced, filled, moved or shifted.
        doubts: what was kept, but looks like a fault of the measurement.
    """

    source: str
    row_word: str = "line"
    notes: list[str] = dataclasses.field(default_factory=list)
    changes: list[str] = dataclasses.field(default_factory=list)
    doubts: list[str] = dataclasses.field(default_factory=list)

    def place(self, row: Any) -> str:
        return f"{self.row_word} {row}"


@dataclasses.dataclass(frozen=True, repr=False)
class Reading:
    """The report of `read_demand`. Print it, or take its fields. Tuples of numbers have one entry a column.

    Attributes:
        mean, sd: of the measured values, without the filled ones, in the file's units.
        filled: how many samples were interpolated.
        spacing: the time between samples, in `time_unit`: "s", the name of the time column, or "row".
        correlation_time: in samples, along the main direction of the scaled series.
        offset, factor: the demand is offset + factor * value.
        interval: the model time between samples.
    """

    source: str
    columns: tuple[str, ...]
    samples: int
    mean: tuple[float, ...]
    sd: tuple[float, ...]
    filled: tuple[int, ...]
    start: str
    spacing: float
    time_unit: str
    correlation_time: float
    offset: tuple[float, ...]
    factor: tuple[float, ...]
    interval: float
    repeats: int
    notes: tuple[str, ...]
    changes: tuple[str, ...]

    def __repr__(self) -> str:
        timing = ""
        if self.time_unit != "row":
            timing = f", {duration(self.spacing, self.time_unit)} apart from {self.start}"
        lines = [f"Read {self.samples:,} samples from {self.source}{timing}."]
        width = max(map(len, self.columns))
        for name, mean, sd, filled, offset, factor in zip(
            self.columns, self.mean, self.sd, self.filled, self.offset, self.factor, strict=True
        ):
            rule = f"value / {1 / factor:.6g}"
            if offset:
                rule = f"{offset:.4g} + {rule}"
            lines.append(
                f"  {name:{width}}  mean {mean:.6g}, sd {sd:.4g}, {filled:,} filled; "
                f"demand = {rule}, with sd {sd * factor:.3g}"
            )
        lines.append(
            f"One sample lasts {self.interval:.4g} of model time, so the correlation time of "
            f"{duration(self.correlation_time * self.spacing, self.time_unit)} becomes "
            f"{self.correlation_time * self.interval:.3g}."
        )
        if self.repeats > 1:
            lines.append(
                f"A whole run plays the record {self.repeats:,} times, so a circuit can settle. Errors count it once."
            )
        return "\n".join([*lines, *self.changes, *self.notes])


def duration(length: float, unit: str) -> str:
    """A length of time in words. Seconds turn into the nearest unit."""
    if unit != "s":
        return f"{length:.4g} rows" if unit == "row" else f"{length:.4g} (in {unit})"
    size, word = next((unit for unit in CLOCK_UNITS if length >= 0.9999 * unit[0]), (1, "s"))
    return f"{length / size:.4g} {word}"


def option(name: str, value: Any) -> str:
    """An argument as Python and the command line spell it, ready to be pasted into either."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, bool):
        return f"{name}={value} ({SWITCHES[name, value]})"
    if isinstance(value, list):
        line = io.StringIO()
        csv.writer(line, lineterminator="").writerow(value or ["none"])
        word = line.getvalue()
    elif name in LISTS and "," in str(value):
        word = f'"{value}"'
    else:
        word = str(value)
    return f"{name}={value!r} ({FLAGS.get(name, '--' + name.replace('_', '-'))} {shlex.quote(word)})"


def listing(names: Iterable[Any], most: int = 20) -> str:
    shown = [repr(str(name)) for name in names]
    text = ", ".join(shown[:most])
    if len(shown) > most:
        text += f" and {len(shown) - most} more"
    return text
