"""`read_demand`."""

import datetime
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import brief, one_of, positive, whole
from ..environments.estimation import correlation_time
from ..environments.recorded import Recorded
from ..errors import InputError
from ..files import as_path
from . import cells, rows, scaling, spacing
from .report import Log, Reading, listing, option
from .source import WORKBOOK_MARKS, decode, read_bytes, read_sheet
from .table import find_column, from_frame, from_sheet, from_text
from .times import Times, read_times, tells_time, time_columns, timed_rows


def read_demand(
    source: str | os.PathLike | pd.DataFrame | pd.Series,
    columns: str | Sequence[str] | None = None,
    *,
    time: str | Sequence[str] | None = None,
    by: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    max_gap: int = 3,
    resample: str | float | datetime.timedelta | None = None,
    spread: float | Sequence[float] | np.ndarray | None = None,
    interval: float | None = None,
    repeats: int | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Recorded:
    """A measured series as an environment, scaled to suit the circuits.

    `print(env.reading)` says what was read and how it was scaled. Whatever was dropped, filled, resampled or
    shifted also gives a warning. Where the source is ambiguous, an InputError names the argument that settles it.

    Args:
        source: a CSV, TSV or xlsx file of up to 200 MB, or a DataFrame.
        columns: the names of the demands, in any case. By default, every column of numbers but the time.
        time: the column of times, if it is not found: one name, [date, clock] or [year, month, ...].
            With [] the rows are taken as evenly spaced.
        by: in a long table, the column that says which series a row belongs to. `columns` chooses among those.
        missing: a value or a list of values that stand for a missing one, such as -200. With [] none does.
        max_gap: the most samples in a row that may be interpolated.
        resample: average over even intervals of this length: such as "1h", or a number if the times are numbers.
        spread: shift and scale each column to a mean of 1 and this sd. One number, or one a column. By default a
            positive column is divided by its mean, and any other gets a spread of up to 0.2.
        interval: the model time between samples. By default the record's correlation time becomes the paper's,
            or longer if the demand would change more abruptly than the paper's.
        repeats: how many times the record is played. By default it fills the paper's 5e7 steps.
        dayfirst: whether 01/02/2024 is the first of February.
        decimal: the decimal mark, "." or ",". By default it is found, as the next three are.
        separator: the character between the cells of a text file.
        encoding: the encoding of a text file, such as "cp1252".
        sheet: the name of a workbook's sheet.

    Returns:
        A `Recorded` environment whose `series` has the shape (samples, metabolites), with a metabolite for each column.

    Examples:
        >>> import pandas as pd
        >>> hours = np.arange(200)
        >>> pd.DataFrame({"nitrate": 50 + 5 * np.sin(hours / 4)}).to_csv("demand.csv", index=False)
        >>> env = le.read_demand("demand.csv")
        >>> env.names, env.series.shape
        (('nitrate',), (200, 1))
    """
    max_gap = whole("max_gap", max_gap, at_least=0)
    interval = None if interval is None else positive("interval", interval)
    repeats = None if repeats is None else whole("repeats", repeats)
    if dayfirst not in (None, True, False):
        raise InputError(f"dayfirst={brief(dayfirst)} is not a switch: use True or False.")
    wanted = [str(name) for name in _listed(columns) or ()]
    if columns is not None and not wanted:
        raise InputError(f"columns={brief(columns)} is empty: name one or more, or leave it out to read all.")

    table, separator, log = _table(source, wanted, separator, encoding, sheet)
    by = None if by is None else find_column("by", by, list(table), log)
    clocks = _time_names(table, _listed(time), wanted if by is None else [by], log)
    others = [name for name in table if name not in (*clocks, by)]
    numeric = [name for name in others if table[name].ndim > 1 or cells.holds_numbers(table[name])]
    if decimal is None:
        written = [table[name] for name in (*numeric, *clocks) if table[name].ndim == 1]
        decimal = cells.decimal_mark(list(filter(cells.holds_numbers, written)), separator, log)
    times = read_times(table, clocks, one_of("decimal", decimal, (".", ",")), dayfirst, log)
    timed = timed_rows(table, clocks, times, log)
    table = table[timed]
    times = times._replace(values=times.values[timed])

    if by is None:
        rows.refuse_long_form(table, [name for name in others if table[name].ndim == 1], times, log)
    if clocks and not (wanted and by is None):
        numeric = [name for name in numeric if table[name].ndim > 1 or not tells_time(table[name])] or numeric
    if not wanted and (unused := [name for name in others if name not in numeric]):
        log.notes.append(f"Left out {listing(unused)}: text, counters or empty.")
    if not clocks and (holes := table.index[-1] - table.index[0] + 1 - len(table)):
        log.changes.append(f"Closed up {holes:,} {log.row_word}(s) without data, since no times say they are gaps.")
    names, parts = _series(table, times, wanted, numeric, by, log)
    ordered = []
    for part, part_times in parts:
        values = pd.DataFrame({name: _values(part[name], decimal, _listed(missing), log) for name in part}, part.index)
        ordered.append(rows.in_order(values, part_times, log))
        if resample is None:
            rows.refuse_shared_times(ordered[-1], times, log)
    frame = rows.side_by_side(ordered, averaged=resample is not None)
    even = spacing.evenly_spaced(
        frame[names].to_numpy(), frame.index.to_numpy(), frame[rows.ROW].to_numpy(), times, resample, log
    )
    record = _scaled(spacing.trimmed(even, names, log), names, times, max_gap, spread, interval, repeats, log)
    if record.reading.changes:
        warnings.warn(f"{log.source}: {' '.join(record.reading.changes)}", stacklevel=2)
    return record


def _listed(value: Any) -> list | None:
    if value is None:
        return None
    if np.iterable(value) and not isinstance(value, str):
        return list(value)
    return [value]


def _table(
    source: Any, wanted: list[str], separator: str | None, encoding: str | None, sheet: str | None
) -> tuple[pd.DataFrame, str | None, Log]:
    if isinstance(source, pd.DataFrame | pd.Series):
        log = Log("the DataFrame", "row")
        table = from_frame(source)
        table = table.dropna(how="all") if time_columns(table, wanted) else table
    else:
        path = as_path("source", source)
        log = Log(str(path))
        raw = read_bytes(path)
        if raw.startswith(WORKBOOK_MARKS):
            log.row_word = "row"
            table = from_sheet(read_sheet(raw, sheet, log), wanted, log)
        elif sheet is not None:
            raise InputError(f"sheet={brief(sheet)} does not apply to {path}, which is no workbook: leave it out.")
        else:
            table, separator = from_text(decode(raw, encoding, wanted, log), separator, wanted, log)
    if len(table) < 2:
        raise InputError(f"{log.source} has {len(table)} row(s) of data: give a series of two or more samples.")
    return table, separator, log


def _time_names(table: pd.DataFrame, named: list | None, spoken_for: list[str], log: Log) -> list[str]:
    if named is not None:
        return [find_column("time", name, list(table), log) for name in named]
    clocks = time_columns(table, spoken_for)
    log.notes.append(
        f"Times are from {listing(clocks)}." if clocks else "No column of times: rows count as evenly spaced."
    )
    return clocks


def _series(
    table: pd.DataFrame, times: Times, wanted: list[str], numeric: list[str], by: str | None, log: Log
) -> tuple[list[str], list[tuple[pd.DataFrame, Times]]]:
    """The names of the demands, and their cells and times: in one part, or in one for each label under `by`."""
    if not numeric and (by is not None or not wanted):
        raise InputError(f"{log.source} has no column of numbers besides its times: it has {listing(table)}.")
    if by is None:
        known = list(table)
    else:
        labels = table[by].astype(str).str.strip()
        pairs = [(label, name) for label in labels.unique() for name in numeric]
        known = [label if len(numeric) == 1 else f"{label} {name}" for label, name in pairs]
    names = [find_column("columns", name, known, log) for name in wanted or (numeric if by is None else known)]
    if len(set(names)) < len(names):
        raise InputError(f"columns={brief(wanted)} names a column twice: give each once.")
    if by is None:
        return names, [(table[names], times)]
    parts = []
    for name in names:
        label, column = pairs[known.index(name)]
        in_series = (labels == label).to_numpy()
        series_times = np.arange(in_series.sum(), dtype=float) if times.unit == "row" else times.values[in_series]
        parts.append((table.loc[in_series, [column]].set_axis([name], axis=1), times._replace(values=series_times)))
    return names, parts


def _values(column: pd.Series, decimal: str, missing: list | None, log: Log) -> np.ndarray:
    values = cells.numbers(column, decimal, missing, log)
    if missing != [] and (marker := cells.suspected_marker(values)) is not None:
        hits = values == marker
        suspicion = (
            f"{marker:g} in {column.name!r} looks like a marker for missing values: it lies far from all others, and "
            f"comes {hits.sum():,} time(s), first on {log.place(column.index[hits.argmax()])}."
        )
        if missing is None:
            raise InputError(
                f"{log.source}: {suspicion} Pass {option('missing', int(marker) if marker.is_integer() else marker)} "
                "if it is one, or missing=[] (--missing none) if it was measured."
            )
        log.changes.append(f"{suspicion} It was kept, since missing does not list it.")
    return values


def _scaled(
    even: spacing.Even,
    names: list[str],
    times: Times,
    max_gap: int,
    spread: Any,
    interval: float | None,
    repeats: int | None,
    log: Log,
) -> Recorded:
    values = spacing.filled(even, names, times, max_gap, log)
    offset, factor = scaling.demand_scale(values, names, spread, log)
    series = offset + factor * values
    memory = correlation_time(series)
    interval = interval or scaling.default_interval(series, memory, log)
    repeats = repeats or scaling.default_repeats(len(series), interval)
    if repeats > 1:
        scaling.note_seam(series, names, log)
    record = Recorded(series, interval, tuple(names), repeats)
    reading = Reading(
        source=log.source,
        columns=tuple(names),
        samples=len(series),
        mean=tuple(np.nanmean(even.values, axis=0).tolist()),
        sd=tuple(pd.DataFrame(even.values).std().fillna(0).tolist()),
        filled=tuple(np.isnan(even.values).sum(axis=0).tolist()),
        start=times.show(even.start),
        spacing=even.spacing,
        time_unit=times.unit,
        correlation_time=memory,
        offset=tuple(offset.tolist()),
        factor=tuple(factor.tolist()),
        interval=interval,
        repeats=repeats,
        notes=tuple(dict.fromkeys(log.notes)),
        changes=tuple(dict.fromkeys(log.changes)),
    )
    object.__setattr__(record, "reading", reading)
    return record
