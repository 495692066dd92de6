"""The time of each row: which columns hold it, and how they are spelled."""

import datetime
import re
import warnings
import zoneinfo
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..checks import brief
from ..errors import InputError
from . import cells
from .layout import CLOCK, NUMBER, VALUE, plain
from .report import Log, option

HOUR = 3600
DAY = 86400
TIME_NAME = re.compile(
    r"(elapsed |unix |epoch )?(t|time|times|timestamp|timepoint|date|datetime|zeit|datum|temps|tiempo|fecha|elapsed"
    r"|epoch|seconds?|secs?|minutes?|hours?|days?|weeks?|months?|years?)([ _.]*[(\[].*|[ _./]+(in )?[a-z]{1,7})?"
)
CALENDAR = ("year", "month", "day", "hour", "minute", "second")
STAMP = re.compile(
    r"(?P<date>.*?)(?:,?[\sT_]+(?P<clock>\d+[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?)"
    r"\s?(?:[A-Z]{1,5})?\s?(?P<offset>[-+]\d\d:?(?:\d\d)?)?)?"
)
YEAR_LAST = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)\.?")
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
    kinds = {name: _kind(table[name]) for name in names}
    by_word = {plain(name): name for name in names}
    dates = [name for name in names if kinds[name] == "date"]
    clocks = [name for name in names if kinds[name] == "clock"]
    if stamps := [name for name in names if kinds[name] == "stamp"]:
        return stamps[:1]
    if dates:
        hours = [name for name in names if plain(name) in ("hour", "hr", "hour ending") and kinds[name] == "number"]
        return dates[:1] + (clocks or hours)[:1]
    if {"year", "month"} <= set(by_word):
        return [by_word[word] for word in CALENDAR if word in by_word]
    numeric = [name for name in names if kinds[name] == "number"]
    named = [name for name in numeric if TIME_NAME.fullmatch(plain(name))]
    # T may well be a temperature.
    named = [n for n in named if plain(n)[:2].strip() != "t" or n == table.columns[0] or _counts(table[n])]
    if clocks or named:
        return (clocks or named)[:1]
    return (
        numeric[:1] if table.shape[1] > 1 and numeric[:1] == [table.columns[0]] and _counts(table[numeric[0]]) else []
    )


def tells_time(column: pd.Series) -> bool:
    """Whether a column of numbers only counts the rows or the time, and so is no demand unless asked for."""
    return plain(column.name) in CALENDAR or _counts(column)


def _counts(column: pd.Series) -> bool:
    """Whether a column starts by rising in equal steps."""
    steps = np.diff(pd.to_numeric(column[:200].astype(str).str.replace(",", "."), errors="coerce").dropna())
    return len(steps) > 1 and steps.min() > 0 and np.mean(np.abs(steps / np.median(steps) - 1) < 0.01) > 0.8


def _kind(column: pd.Series) -> str:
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
    if mostly(r"(19|20)\d\d(0\d|1[012])[0-3]\d") and TIME_NAME.fullmatch(plain(column.name)):
        return "date"
    if cells.holds_numbers(column) and (column.dtype.kind != "O" or mostly(NUMBER)):
        return "number"
    if not mostly(VALUE.pattern):
        return "text"
    clocks = {match["clock"] for text in texts if (match := STAMP.fullmatch(text))}
    return "stamp" if len(clocks) > 1 else "date"


def read_times(table: pd.DataFrame, names: Sequence[str], decimal: str, dayfirst: bool | None, log: Log) -> Times:
    if not names:
        return Times(np.arange(len(table), dtype=float), "row")
    first = table[names[0]]
    kind = _kind(table[names[0]])
    if len(names) > 1 and kind not in ("date", "stamp"):
        parts = {word: pd.to_numeric(table[name], errors="coerce") for word, name in zip(CALENDAR, names, strict=False)}
        if parts["month"].isna().all():
            parts["month"] = pd.to_datetime(table[names[1]].astype(str).str[:3], format="%b", errors="coerce").dt.month
        return Times(_seconds(pd.to_datetime(pd.DataFrame({"day": 1} | parts), errors="coerce")), "s", True, True)
    if kind == "number":
        return Times(cells.lenient_numbers(first, decimal), names[0])
    if kind == "clock":
        seconds = _clock(first)
        known = ~np.isnan(seconds)
        if seconds[known].max(initial=0) <= DAY:  # The time of day starts again at midnight.
            seconds[known] = np.unwrap(seconds[known], period=DAY)
        return Times(seconds, "s")
    seconds, local = _stamps(first, dayfirst, log)
    for name in names[1:2]:
        clock = (
            HOUR * cells.lenient_numbers(table[name], decimal)
            if _kind(table[name]) == "number"
            else _clock(table[name])
        )
        seconds = seconds + clock
    return Times(seconds, "s", True, local)


def _seconds(stamps: Any) -> np.ndarray:
    stamps = pd.DatetimeIndex(stamps)
    return np.array((stamps - pd.Timestamp(0, unit="s", tz=stamps.tz and "UTC")).total_seconds(), float)


def _each_distinct(texts: Any, parse: Any) -> np.ndarray:
    """`parse` on the distinct texts only: a long record has few dates and few times of day."""
    codes, distinct = pd.factorize(np.asarray(texts, object), use_na_sentinel=False)
    return np.array(parse([str(text).strip() for text in distinct]), float)[codes]


def _clock(column: Any) -> np.ndarray:
    def seconds(text: str) -> float:
        form = r"(?:(\d+) days?,? )?(\d+)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s?(?:([ap])\.?m\.?)?(?:\s?[a-z]{1,5})?"
        if not (match := re.fullmatch(form, text.lower())):
            return np.nan
        days, hours, minutes, rest = (float((part or "0").replace(",", ".")) for part in match.groups()[:4])
        if match[5]:
            hours = hours % 12 + 12 * (match[5] == "p")
        return days * DAY + hours * HOUR + minutes * 60 + rest

    return _each_distinct(column, lambda texts: list(map(seconds, texts)))


def _stamps(column: pd.Series, dayfirst: bool | None, log: Log) -> tuple[np.ndarray, bool]:
    """Seconds from 1970, and whether they are by a local clock."""
    if column.dtype.kind == "M":
        return _seconds(column), column.dt.tz is None
    texts = [str(cell).strip() for cell in column.tolist()]
    if re.match(r"\d{4}-?\d\d", texts[0]):
        standard = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if not standard.hasnans:
            return _seconds(standard), not re.search(r":\d\d.*(Z|[-+]\d\d:?\d*)$", texts[0])
    parts = [match.groups("") if (match := STAMP.fullmatch(text)) else ("", "", "") for text in texts]
    dates, clocks, offsets = (np.array([part[place] for part in parts], object) for place in range(3))

    def first_place(date: str) -> str:
        return f"{date!r} in {column.name!r} on {log.place(column.index[np.argmax(dates == date)])}"

    seconds = _each_distinct(dates, lambda distinct: _dates(distinct, dayfirst, first_place, log))
    seconds += _clock(np.where(clocks == "", "0:00", clocks))
    seconds -= _each_distinct(offsets, lambda distinct: list(map(_offset, distinct)))
    return seconds, not any(offsets)


def _offset(text: str) -> int:
    digits = text[1:].replace(":", "").ljust(4, "0")
    return (-1 if text.startswith("-") else 1) * (int(digits[:2]) * HOUR + int(digits[2:]) * 60)


def _dates(texts: list[str], dayfirst: bool | None, place: Any, log: Log) -> np.ndarray:
    matches = [YEAR_LAST.fullmatch(text) for text in texts]
    # Left to itself, pandas would choose between day and month afresh for each date.
    others = ["" if match or not VALUE.fullmatch(text) else text for text, match in zip(texts, matches, strict=True)]
    others = [re.sub(r"^([A-Za-z]+)-(\d\d)$", r"1 \1 \2", text) for text in others]  # Excel's Jan-24 is a month.
    with warnings.catch_warnings(action="ignore"):
        seconds = _seconds(pd.to_datetime(others, format="mixed", errors="coerce", utc=True))
    doubtful = [index for index, match in enumerate(matches) if match]
    if not doubtful:
        return seconds
    first_field, second_field, year = np.array([match.groups() for match in matches if match], int).T
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    readings = {
        order: _seconds(pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"))
        for order, day, month in ((True, first_field, second_field), (False, second_field, first_field))
    }
    if dayfirst is None:
        failures = {order: np.isnan(reading).sum() for order, reading in readings.items()}
        if failures[True] == failures[False] and len(doubtful) > 1 and (first_field != second_field).any():
            example = texts[doubtful[np.argmax(first_field != second_field)]]
            raise InputError(
                f"{log.source} has {place(example)}, and no date shows whether the day "
                f"or the month comes first: pass {option('dayfirst', True)} or {option('dayfirst', False)}."
            )
        dayfirst = bool(failures[True] < failures[False])
        log.notes.append(f"Dates have the {'day' if dayfirst else 'month'} first.")
    if np.isnan(readings[dayfirst]).any():
        raise InputError(
            f"{log.source} has {place(texts[doubtful[np.argmax(np.isnan(readings[dayfirst]))]])}, which is no date "
            f"with the {'day' if dayfirst else 'month'} first: correct it, or pass {option('dayfirst', not dayfirst)}."
        )
    seconds[doubtful] = readings[dayfirst]
    return seconds


def timed_rows(table: pd.DataFrame, names: Sequence[str], times: Times, log: Log) -> np.ndarray:
    """Which rows have a time. Those below the last that has one are a footer, and any other is a fault."""
    timed = np.isfinite(times.values)
    end = len(timed) - np.argmax(timed[::-1])
    footer = len(timed) - end
    for position in np.flatnonzero(~timed)[: 0 if timed[:end].all() and footer <= max(20, end / 100) else 1]:
        text = " ".join(str(table[name].iloc[position]) for name in names).strip()
        raise InputError(
            f"{log.source} has {brief(text)} in {names[0]!r} on {log.place(table.index[position])}, which is not a "
            f"time: correct it, name the right column as in {option('time', 'NAME')}, or pass time=[] "
            "(--time-column none) to take the rows as evenly spaced."
        )
    if footer:
        log.changes.append(f"Dropped {footer} row(s) without a time at the end, from {log.place(table.index[end])}.")
    return timed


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
