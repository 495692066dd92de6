"""The time of each row: which columns hold it, and which rows have one."""

import datetime
import re
import zoneinfo
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.checks import brief
from . import cells
from .layout import CLOCK, NUMBER, TIME_WORD, VALUE, plain
from .report import Log, option
from .stamps import DAY, HOUR, STAMP, DateOrder, clock_seconds, compact_seconds, in_seconds, is_ordered, stamp_seconds

TIME_NAME = re.compile(rf"{TIME_WORD}([ _.]*[(\[].*|[ _./]+(in )?[a-z]{{1,7}})?")
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
DAY_OF_THE_YEAR = ("doy", "day of year", "day_of_year", "yday", "jday", "julian day")
HOURS = ("hour", "hr", "hour ending")
# Names for a time of day that is written as one number, such as 1430.
HHMM = ("time", "hhmm", "hrmn", "zeit", "uhrzeit")
# A spreadsheet's numbers for the days from 1954 to 2119, and for the first of 1970.
SERIAL_DAYS, SERIAL_EPOCH = (20000, 80000), 25569
# More rows with values but no time, among those that have one, are no accident.
MAX_UNTIMED_SHARE = 0.2
# Between them, these change their clocks on the nights that nearly everyone does.
ZONES = ("America/New_York", "Europe/Berlin", "Australia/Sydney", "Pacific/Auckland", "America/Mexico_City")


class Times(NamedTuple):
    """One number a row, NaN where it has no time. Dates are seconds from 1970, and `local` if they name no offset."""

    values: np.ndarray
    unit: str
    dated: bool = False
    local: bool = False

    def show(self, value: float) -> str:
        if not self.dated:
            return f"{value:.10g} s" if self.unit == "s" else f"{value:.10g}"
        return str(pd.Timestamp(round(value * 1000), unit="ms")).removesuffix(" 00:00:00")


def time_columns(table: pd.DataFrame, wanted: Sequence[str]) -> list[str]:
    """The columns that hold the time: none, one, a date and a clock, or a year, a month and so on."""
    names = [name for name in table if plain(name) not in map(plain, wanted) and table[name].ndim == 1]
    kinds = {name: column_kind(table[name]) for name in names}
    by_word = {plain(name): name for name in names}
    dates = [name for name in names if kinds[name] == "date"]
    clocks = [name for name in names if kinds[name] == "clock"]
    if stamps := [name for name in names if kinds[name] == "stamp"]:
        return stamps[:1]
    if dates:
        hours = [name for name in names if plain(name) in (*HOURS, *HHMM) and kinds[name] == "number"]
        hours = [name for name in hours if plain(name) in HOURS or _is_hhmm(table[name])]
        return dates[:1] + (clocks or hours)[:1]
    if {"year", "month"} <= set(by_word):
        return [by_word[word] for word in CALENDAR if word in by_word]
    if "year" in by_word and (days := [by_word[word] for word in DAY_OF_THE_YEAR if word in by_word]):
        return [by_word["year"], days[0], *[by_word[word] for word in (*HOURS, *HHMM) if word in by_word][:1]]
    numeric = [name for name in names if kinds[name] == "number"]
    named = [name for name in numeric if TIME_NAME.fullmatch(plain(name))]
    # T may well be a temperature.
    named = [n for n in named if plain(n)[:2].strip() != "t" or n == table.columns[0] or rises_steadily(table[n])]
    if clocks:
        return [name for name in numeric if _holds_serial_dates(table[name], table[clocks[0]])][:1] + clocks[:1]
    counters = [name for name in numeric if name == table.columns[0] and rises_steadily(table[name])]
    return named[:1] or (counters if table.shape[1] > 1 else [])


def _holds_serial_dates(column: pd.Series, clock: pd.Series) -> bool:
    """Whether its numbers are a spreadsheet's days: so named, or changing when the time of day starts again."""
    days, seconds = np.floor(cells.rough_numbers(column)), clock_seconds(clock)
    if days[np.isfinite(seconds)].between(*SERIAL_DAYS).mean() < 0.9 or (seconds > DAY).any():
        return False
    turns, midnights = np.diff(days) != 0, np.diff(seconds) < 0
    return plain(column.name).startswith(("date", "datum", "day")) or turns[midnights].sum() > (turns ^ midnights).sum()


def tells_time(column: pd.Series) -> bool:
    """Whether a column only counts the rows or the time, and so is no demand unless asked for."""
    name = plain(column.name)
    if name in (*CALENDAR, *DAY_OF_THE_YEAR) or rises_steadily(column) or column_kind(column) not in ("number", "text"):
        return True
    steps = np.diff(cells.rough_numbers(column.iloc[:200]).dropna())
    return bool(TIME_NAME.fullmatch(name) and len(steps) and steps.min() >= 0 < steps.max())


def rises_steadily(column: pd.Series, tolerance: float = 0.01, share: float = 0.8) -> bool:
    """Whether a column starts by rising, with more than this share of its steps equal within the tolerance."""
    steps = np.diff(cells.rough_numbers(column.iloc[:200]).dropna())
    return len(steps) > 1 and steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < tolerance) > share


def _is_hhmm(column: pd.Series) -> bool:
    numbers = pd.to_numeric(column, errors="coerce").dropna()
    return bool(100 <= numbers.max() <= 2400 and (numbers % 100 < 60).all())


def column_kind(column: pd.Series) -> str:
    """stamp (a date and a clock), date, clock, number or text."""
    some = cells.sample(column)
    texts = [str(cell).strip() for cell in some.iloc[:: len(some) // 100 + 1]]

    def mostly(pattern: Any) -> bool:
        return sum(bool(re.fullmatch(pattern, text, re.IGNORECASE)) for text in texts) > len(texts) / 2

    # 18.00.00 is a clock, and 18.03.04 may be a date.
    dotted = mostly(r"\d\d?\.\d\d\.\d\d") and (
        mostly(r".*\.00") or re.search("time|zeit|hora|ora|heure|tijd|tid", plain(column.name))
    )
    if column.dtype.kind == "m" or dotted or mostly(rf"(\d+ days?,? )?(?=\d+:){CLOCK}"):
        return "clock"
    if mostly(r"\d{6,14}(\.0)?") and _holds_compact_stamps(column):
        return "stamp" if mostly(r"\d{10,}(\.0)?") else "date"
    if cells.holds_numbers(column) and (column.dtype.kind != "O" or mostly(NUMBER)):
        return "number"
    if not mostly(VALUE.pattern):
        return "text"
    clocks = {match["clock"] for text in texts if (match := STAMP.fullmatch(text))}
    return "stamp" if len(clocks) > 1 else "date"


def _holds_compact_stamps(column: pd.Series) -> bool:
    """Whether its numbers are all dates, and it has the name of a time or keeps to one direction."""
    is_named = bool(TIME_NAME.fullmatch(plain(column.name)))
    first = column.iloc[: cells.SAMPLE]
    seconds = compact_seconds(
        first[~first.astype(str).fillna("").str.strip().str.casefold().isin(cells.BLANKS)], is_named
    )
    steps = np.diff(seconds[np.isfinite(seconds)])
    if np.isfinite(seconds).mean() < 0.9 or not len(steps):
        return False
    has_a_direction = max(np.mean(steps >= 0), np.mean(steps <= 0)) > 0.9 and steps.any()
    return bool(has_a_direction or (is_named and len(str(first.iloc[0])) >= 8))


def read_times(table: pd.DataFrame, names: Sequence[str], decimal: str, order: DateOrder, log: Log) -> Times:
    if not names:
        return Times(np.arange(len(table), dtype=float), "row")
    first, *further = (table[name] for name in names)
    kind, is_local = column_kind(first), True
    if kind in ("date", "stamp") and cells.holds_numbers(first) and _holds_compact_stamps(first):
        seconds = compact_seconds(first, is_named=True)
    elif kind in ("date", "stamp") or (kind == "text" and not further):
        seconds, is_local = stamp_seconds(first, order, log)
    elif further and plain(further[0].name) in DAY_OF_THE_YEAR:
        years = pd.DataFrame({"year": pd.to_numeric(first, errors="coerce"), "month": 1, "day": 1})
        seconds = in_seconds(pd.to_datetime(years, errors="coerce"))
        seconds += DAY * (cells.lenient_numbers(further.pop(0), decimal) - 1)
    elif further and column_kind(further[0]) == "clock":
        seconds = DAY * (np.floor(cells.lenient_numbers(first, decimal)) - SERIAL_EPOCH)
    elif further:
        return Times(_calendar_seconds([first, *further]), "s", True, True)
    elif kind == "number":
        return Times(cells.lenient_numbers(first, decimal), names[0])
    else:
        seconds = clock_seconds(first)
        known = ~np.isnan(seconds)
        if seconds[known].max(initial=0) <= DAY:  # The time of day starts again at midnight.
            seconds[known] = np.unwrap(seconds[known], period=DAY)
        return Times(seconds, "s")
    return Times(seconds + _time_of_day(further[0], decimal) if further else seconds, "s", True, is_local)


def _calendar_seconds(columns: list[pd.Series]) -> np.ndarray:
    """From the year, the month and so on."""
    parts = {word: pd.to_numeric(column, errors="coerce") for word, column in zip(CALENDAR, columns, strict=False)}
    if parts["month"].isna().all():
        parts["month"] = pd.to_datetime(columns[1].astype(str).str[:3], format="%b", errors="coerce").dt.month
    return in_seconds(pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce"))


def _time_of_day(column: pd.Series, decimal: str) -> np.ndarray:
    if column_kind(column) != "number":
        return clock_seconds(column)
    numbers = cells.lenient_numbers(column, decimal)
    return HOUR * (numbers // 100) + 60 * (numbers % 100) if _is_hhmm(column) else HOUR * numbers


def timed_rows(
    table: pd.DataFrame, names: Sequence[str], times: Times, spelling: cells.Spelling, log: Log
) -> np.ndarray:
    """Which rows have a time. The others are dropped, unless that would throw measurements away."""
    timed = np.isfinite(times.values)
    if timed.all():
        return timed
    untimed = table[~timed]
    texts = untimed[list(names)].astype(str).fillna("").agg(" ".join, axis=1).str.strip()
    is_blank = untimed[list(names)].map(spelling.is_blank).any(axis=1)
    has_values = (
        untimed.drop(columns=list(names)).map(lambda cell: bool(VALUE.fullmatch(str(cell).strip()))).any(axis=1)
    )
    start, end, places = np.argmax(timed), len(timed) - np.argmax(timed[::-1]), np.flatnonzero(~timed)
    # A few rows above the first time are settings, and below the last a footer.
    few = max(20, end / 100)
    is_margin = ((places < start) & (start <= few)) | ((places >= end) & (len(timed) - end <= few))
    is_inside = (places > start) & ~is_margin & ~texts.str.casefold().isin(spelling.markers)

    if not timed.any() or (is_faulty := has_values & ~is_blank & ~is_margin).sum() > cells.MAX_NAMED:
        fix = f"correct them, or pass {option('time', [])} to take the rows as evenly spaced"
    elif is_faulty.any():
        words = untimed.loc[is_faulty, names[0]].astype(str).str.strip().unique()
        fix = f"correct it, or pass {spelling.also_missing(*words)} to drop such rows"
        texts = texts[is_faulty]
    elif (has_values & is_inside).sum() > MAX_UNTIMED_SHARE * len(table):
        fix = f"give every row its time, or pass {option('time', [])} to take the rows as evenly spaced"
        texts = texts[has_values & is_inside]
    else:
        first = log.place(untimed.index[0])
        log.changes.append(f"Dropped {len(untimed):,} {log.row_word}(s) without a time, the first being {first}.")
        return timed
    raise InputError(
        f"{log.source} has {brief(texts.iloc[0])} in {names[0]!r} on {log.place(texts.index[0])}, which is not a time "
        f"({len(texts):,} such in all): {fix}."
    )


def without_year_jumps(times: Times, log: Log) -> np.ndarray:
    """The times of a typical year, whose months come from several years, as those of one year. Others are kept."""
    steps = np.diff(times.values)
    if not times.dated or not steps.min() < 0 < steps.max():
        return times.values
    dates = pd.DatetimeIndex(times.values.astype("datetime64[s]"))
    jumps = np.count_nonzero(np.diff(dates.year))
    for leap_days in (0, 1):
        days = dates.day_of_year.to_numpy() + (dates.month > 2) * (leap_days - dates.is_leap_year)
        year = (365 + leap_days) * DAY
        seconds = np.unwrap(days * DAY + times.values % DAY, period=year)
        is_spread_out = np.ptp(seconds) <= year and np.ptp(times.values) > np.ptp(seconds) + 7 * DAY
        if is_spread_out and jumps <= 12 and is_ordered(seconds):
            log.changes.append(f"The year jumps {jumps} time(s), as in a typical year: the rows count as one year.")
            return seconds - seconds[0] + times.values[0]
    return times.values


def without_clock_changes(times: Times, seconds: np.ndarray, log: Log) -> np.ndarray:
    """Local times, in the order of their rows, as a clock without summer time would show them."""
    steps = np.diff(seconds)
    if not times.local or not 0 < (usual := np.median(steps)) <= 6 * HOUR:
        return seconds
    shifts = np.zeros(len(seconds))
    for index in np.flatnonzero(np.abs(np.abs(steps - usual) - HOUR) < 0.1 * min(usual, HOUR)):
        jump = np.sign(steps[index] - usual) * HOUR
        night = (seconds[index] + usual) // DAY * DAY
        if seconds[index] - night < 4 * HOUR and jump in _clock_changes(night):
            shifts[index + 1] = jump
            way = "forward" if jump > 0 else "back"
            log.notes.append(f"The clocks went {way} an hour after {times.show(seconds[index])}, which is allowed for.")
    return seconds - np.cumsum(shifts)


def _clock_changes(midnight: float) -> set[float]:
    """By how many seconds clocks were moved that night, anywhere."""
    start = datetime.datetime(1970, 1, 1) + datetime.timedelta(seconds=midnight)
    noons = [start + datetime.timedelta(hours=hours) for hours in (-12, 12)]
    offsets = [[zoneinfo.ZoneInfo(zone).utcoffset(noon) or datetime.timedelta() for noon in noons] for zone in ZONES]
    return {(after - before).total_seconds() for before, after in offsets}
