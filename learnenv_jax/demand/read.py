"""`read_demand`."""

import datetime
import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..environments.estimation import correlation_time
from ..environments.recorded import Recorded
from ..errors import InputError
from ..support.checks import bounded, brief, one_of, positive, switch, whole
from ..support.files import as_path
from . import cells, long_form, rows, scaling, spacing
from .blocks import Selection
from .columns import demands_among, measured_values
from .report import Log, Reading, listing
from .source import decode, read_bytes
from .stamps import DateOrder
from .table import find_column, from_frame, from_sheet, from_text
from .times import Times, read_times, time_columns, timed_rows
from .workbook import WORKBOOK_MARKS, read_sheet


def read_demand(
    source: str | os.PathLike | pd.DataFrame | pd.Series,
    columns: str | Sequence[str] | None = None,
    *,
    time: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    below_limit: float | None = None,
    max_gap: int = 3,
    resample: str | float | datetime.timedelta | None = None,
    spread: float | Sequence[float] | np.ndarray | None = None,
    interval: float | None = None,
    repeats: int | None = None,
    dayfirst: bool | None = None,
    yearfirst: bool = False,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    table: int | str | None = None,
    series_in: str | None = None,
) -> Recorded:
    """A measured series as an environment, scaled to suit the circuits.

    `print(env.reading)` says what was read and how it was scaled. Whatever was dropped, filled, resampled or
    shifted also gives a warning. Where the source is ambiguous, an InputError names the argument that settles it.

    Args:
        source: a CSV, TSV or xlsx file of up to 200 MB, or a DataFrame.
        columns: the names of the demands, in any case. By default, every column of numbers but for times,
            counters, constants and the temperature of a plate.
        time: the column of times, if it is not found: one name, [date, clock] or [year, month, ...].
            With [] the rows are taken as evenly spaced.
        by: in a long table, the column or columns that say which series a row belongs to. `columns` chooses
            among those series. With [] the rows are one series.
        missing: a value or a list of values that stand for a missing one, such as -200. With [] none does.
        below_limit: the value of a cell such as "< 0.01" or "ND". By default half of the limit that it gives.
        max_gap: the most samples in a row that may be interpolated.
        resample: average over even intervals of this length: such as "1h", or a number if the times are numbers.
        spread: shift and scale each column to a mean of 1 and this sd. One number, or one a column. By default a
            positive column is divided by its mean, and any other gets a spread of up to 0.2.
        interval: the model time between samples. By default the record's correlation time becomes the paper's,
            or longer if the demand would change more abruptly than the paper's.
        repeats: how many times the record is played. By default it fills the paper's 5e7 steps.
        dayfirst: whether 01/02/2024 is the first of February.
        yearfirst: whether 24/01/02 is the second of January 2024.
        decimal: the decimal mark, "." or ",". By default it is found, as the next three are.
        separator: the character between the cells of a text file.
        encoding: the encoding of a text file, such as "cp1252".
        sheet: the name of a workbook's sheet.
        table: of several tables in one file or sheet, the number from 1, or the title above it.
        series_in: "rows" or "columns", if a file does not show which way its series run.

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
    if below_limit is not None and bounded("below_limit", below_limit).ndim:
        raise InputError(f"below_limit={brief(below_limit)} has several values: give one number.")
    by = _listed(by)
    wanted = [str(name) for name in _listed(columns) or ()]
    if columns is not None and not wanted:
        raise InputError(f"columns={brief(columns)} is empty: name one or more, or leave it out to read all.")
    series_in = None if series_in is None else one_of("series_in", series_in, ("rows", "columns"))

    frame, separator, log = _table(source, Selection(wanted, table, series_in, by), separator, encoding, sheet)
    labels = None if by is None else [find_column("by", name, list(frame), log) for name in by]
    clocks = _time_names(frame, _listed(time), labels or wanted, log)
    others = [name for name in frame if name not in (*clocks, *(labels or ()))]
    if decimal is None:
        written = [frame[name] for name in (*others, *clocks) if frame[name].ndim == 1]
        decimal = cells.decimal_mark(list(filter(cells.holds_numbers, written)), separator, log)
    spelling = cells.Spelling(one_of("decimal", decimal, (".", ",")), _listed(missing), below_limit)

    times = read_times(frame, clocks, decimal, DateOrder(dayfirst, switch("yearfirst", yearfirst)), log)
    timed = timed_rows(frame, clocks, times, spelling, log)
    frame, times = frame[timed], times._replace(values=times.values[timed])
    if not clocks and (holes := frame.index[-1] - frame.index[0] + 1 - len(frame)):
        log.changes.append(f"Closed up {holes:,} {log.row_word}(s) without data, since no times say they are gaps.")
    if labels is None or (labels and resample is None):
        long_form.refuse_mixed_series(frame, labels, [name for name in others if frame[name].ndim == 1], times, log)

    names, parts = _series(frame, times, wanted, others, labels, spelling, log)
    ordered = [_in_order(part, own_times, spelling, resample is not None, log) for part, own_times in parts]
    joined = rows.side_by_side(ordered, times, log, averaged=resample is not None)
    even = spacing.evenly_spaced(
        joined[names].to_numpy(), joined.index.to_numpy(), joined[rows.ROW].to_numpy(), times, resample, log
    )
    record = _scaled(spacing.trimmed(even, names, log), names, times, max_gap, spread, interval, repeats, log)
    if remarks := [*record.reading.changes, *log.doubts]:
        warnings.warn(f"{log.source}: {' '.join(remarks)}", stacklevel=2)
    return record


def _listed(value: Any) -> list | None:
    if value is None:
        return None
    if np.iterable(value) and not isinstance(value, str):
        return list(value)
    return [value]


def _table(
    source: Any, selection: Selection, separator: str | None, encoding: str | None, sheet: str | None
) -> tuple[pd.DataFrame, str | None, Log]:
    if isinstance(source, pd.DataFrame | pd.Series):
        log = Log("the DataFrame", "row")
        if selection.table is not None:
            raise InputError(f"table={brief(selection.table)} does not apply to a DataFrame: leave it out.")
        table = from_frame(pd.DataFrame(source).T if selection.series_in == "rows" else source)
        table = table.dropna(how="all") if time_columns(table, selection.wanted) else table
    else:
        path = as_path("source", source)
        log = Log(str(path))
        raw = read_bytes(path)
        if raw.startswith(WORKBOOK_MARKS):
            log.row_word = "row"
            table = from_sheet(read_sheet(raw, sheet, log), selection, log)
        elif sheet is not None:
            raise InputError(f"sheet={brief(sheet)} does not apply to {path}, which is no workbook: leave it out.")
        else:
            table, separator = from_text(decode(raw, encoding, selection.wanted, log), separator, selection, log)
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
    table: pd.DataFrame,
    times: Times,
    wanted: list[str],
    others: list[str],
    by: list[str] | None,
    spelling: cells.Spelling,
    log: Log,
) -> tuple[list[str], list[tuple[pd.DataFrame, Times]]]:
    """The names of the demands, and their cells and times: in one part, or in one for each series of a long table."""
    demands: list[str] = []
    if by or not wanted:
        numeric = [name for name in others if table[name].ndim > 1 or cells.holds_numbers(table[name])]
        if not numeric:
            raise InputError(f"{log.source} has no column of numbers besides its times: it has {listing(table)}.")
        demands = demands_among(table, numeric, spelling)
        if left_out := [name for name in others if name not in demands]:
            log.notes.append(
                f"Left out {listing(left_out)}: text, counters, times, constants or a plate's temperature. "
                "Name one in columns to read it."
            )
    if not by:
        names = _chosen(wanted or demands, list(table), log)
        return names, [(table[names], times)]

    labels = long_form.labels_of(table, by)
    rows_of = labels.groupby(labels, sort=False).indices
    if len(unlabelled := rows_of.pop("", [])):
        first = log.place(table.index[unlabelled[0]])
        log.changes.append(f"Dropped {len(unlabelled):,} {log.row_word}(s) without a label, the first being {first}.")
    usual = {label if len(demands) == 1 else f"{label} {name}": (label, name) for label in rows_of for name in demands}
    known = usual | {f"{label} {name}": (label, name) for label in rows_of for name in numeric}
    names = _chosen(wanted, list(known), log) if wanted else list(usual)
    parts = []
    for name in names:
        label, column = known[name]
        own_rows = rows_of[label]
        own_times = np.arange(len(own_rows), dtype=float) if times.unit == "row" else times.values[own_rows]
        parts.append((table[column].iloc[own_rows].to_frame(name), times._replace(values=own_times)))
    return names, parts


def _chosen(wanted: list[str], known: list[str], log: Log) -> list[str]:
    names = [find_column("columns", name, known, log) for name in wanted]
    if len(set(names)) < len(names):
        raise InputError(f"columns={brief(wanted)} names a column twice: give each once.")
    return names


def _in_order(part: pd.DataFrame, times: Times, spelling: cells.Spelling, averaged: bool, log: Log) -> pd.DataFrame:
    """The values of some columns, indexed by rising time."""
    values = pd.DataFrame({name: measured_values(part[name], spelling, log) for name in part}, part.index)
    ordered = rows.in_order(*rows.with_values(values, times, log), log)
    if not averaged:
        rows.refuse_shared_times(ordered, times, log)
    return ordered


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
        notes=tuple(dict.fromkeys(log.doubts + log.notes)),
        changes=tuple(dict.fromkeys(log.changes)),
    )
    object.__setattr__(record, "reading", reading)
    return record
