"""Dates and clocks as people and instruments spell them, in seconds. What cannot be read is NaN."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from .layout import VALUE
from .report import Log, option

HOUR = 3600
DAY = 86400
STAMP = re.compile(
    r"(?P<date>.*?)(?:,?[\sT_]+(?P<clock>\d+[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?:\s?[AaPp]\.?[Mm]\.?)?)"
    r"\s?(?:[A-Z]{1,5})?\s?(?P<offset>[-+]\d\d:?(?:\d\d)?)?)?"
)
THREE_NUMBERS = re.compile(r"(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)\.?")
# For a stamp of so many digits, the ways in which it may begin. What is left are pairs: hours, minutes and seconds.
COMPACT_DATES = {6: ["%Y%m"], 7: ["%Y%j"], 8: ["%Y%m%d"], 10: ["%Y%m%d"], 12: ["%Y%m%d"], 14: ["%Y%m%d"]}
SHORT_YEAR = "%y%m%d"
PLAUSIBLE_YEARS = (1850, 2100)


class DateOrder(NamedTuple):
    """The arguments of `read_demand` of these names."""

    dayfirst: bool | None
    yearfirst: bool


def compact_seconds(column: pd.Series, is_named: bool) -> np.ndarray:
    """Of stamps such as 2024060114. A year of two digits is believed only in a column that `is_named` as a time."""
    digits = column.astype(str).fillna("").str.strip().str.removesuffix(".0")
    length = int(digits.str.len().median()) if len(digits) else 0
    digits = digits.where(digits.str.fullmatch(rf"\d{{{length}}}"), "")
    best = np.full(len(digits), np.nan)
    for form in COMPACT_DATES.get(length, []) + [SHORT_YEAR] * (is_named and length == 6):
        date_length = min(length, 8)
        dates = pd.to_datetime(digits.str[:date_length], format=form, errors="coerce")
        seconds = in_seconds(dates.where(dates.dt.year.between(*PLAUSIBLE_YEARS)))
        for first, (unit, most) in zip(range(date_length, length, 2), ((HOUR, 24), (60, 59), (1, 60)), strict=False):
            part = pd.to_numeric(digits.str[first : first + 2], errors="coerce").to_numpy(float)
            seconds += unit * np.where(part <= most, part, np.nan)
        if np.isfinite(seconds).sum() > np.isfinite(best).sum():
            best = seconds
    return best


def in_seconds(stamps: Any) -> np.ndarray:
    stamps = pd.DatetimeIndex(stamps)
    return np.array((stamps - pd.Timestamp(0, unit="s", tz=stamps.tz and "UTC")).total_seconds(), float)


def _each_distinct(texts: Any, parse: Any) -> np.ndarray:
    """`parse` on the distinct texts only: a long record has few dates and few times of day."""
    codes, distinct = pd.factorize(np.asarray(texts, object), use_na_sentinel=False)
    return np.array(parse([str(text).strip() for text in distinct]), float)[codes]


def clock_seconds(column: Any) -> np.ndarray:
    def seconds(text: str) -> float:
        form = r"(?:(\d+) days?,? )?(\d+)[:.](\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?\s?(?:([ap])\.?m\.?)?(?:\s?[a-z]{1,5})?"
        if not (match := re.fullmatch(form, text.lower())):
            return np.nan
        days, hours, minutes, rest = (float((part or "0").replace(",", ".")) for part in match.groups()[:4])
        if match[5]:
            hours = hours % 12 + 12 * (match[5] == "p")
        return days * DAY + hours * HOUR + minutes * 60 + rest

    return _each_distinct(column, lambda texts: list(map(seconds, texts)))


def stamp_seconds(column: pd.Series, order: DateOrder, log: Log) -> tuple[np.ndarray, bool]:
    """Seconds from 1970, and whether they are by a local clock."""
    if column.dtype.kind == "M":
        return in_seconds(column), column.dt.tz is None
    texts = [str(cell).strip() for cell in column.tolist()]
    if re.match(r"\d{4}-?\d\d", texts[0]):
        standard = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        if not standard.hasnans:
            return in_seconds(standard), not re.search(r":\d\d.*(Z|[-+]\d\d:?\d*)$", texts[0])
    parts = [match.groups("") if (match := STAMP.fullmatch(text)) else ("", "", "") for text in texts]
    dates, clocks, offsets = (np.array([part[place] for part in parts], object) for place in range(3))

    def first_place(date: str) -> str:
        return f"{date!r} in {column.name!r} on {log.place(column.index[np.argmax(dates == date)])}"

    seconds = _each_distinct(dates, lambda distinct: _dates(distinct, order, first_place, log))
    seconds += clock_seconds(np.where(clocks == "", "0:00", clocks))
    seconds -= _each_distinct(offsets, lambda distinct: list(map(_offset, distinct)))
    return seconds, not any(offsets)


def _offset(text: str) -> int:
    digits = text[1:].replace(":", "").ljust(4, "0")
    return (-1 if text.startswith("-") else 1) * (int(digits[:2]) * HOUR + int(digits[2:]) * 60)


def _dates(texts: list[str], order: DateOrder, place: Callable[[str], str], log: Log) -> np.ndarray:
    """`texts` are distinct, and in the file's order. `place` says where one of them first stands."""
    matches = [THREE_NUMBERS.fullmatch(text) for text in texts]
    # Left to itself, pandas would choose between day and month afresh for each date.
    others = ["" if match or not VALUE.fullmatch(text) else text for text, match in zip(texts, matches, strict=True)]
    others = [re.sub(r"^([A-Za-z]+)-(\d\d)$", r"1 \1 \2", text) for text in others]  # Excel's Jan-24 is a month.
    with warnings.catch_warnings(action="ignore"):
        seconds = in_seconds(pd.to_datetime(others, format="mixed", errors="coerce", utc=True))
    doubtful = [index for index, match in enumerate(matches) if match]
    if not doubtful:
        return seconds

    first, second, third = np.array([match.groups() for match in matches if match], int).T
    readings = {
        "day": _calendar_days(third, second, first),
        "month": _calendar_days(third, first, second),
        "year": _calendar_days(first, second, third),
    }
    if order.yearfirst or order.dayfirst is not None:
        leading = "year" if order.yearfirst else "day" if order.dayfirst else "month"
    else:
        leading = _leading_field(readings, place(texts[doubtful[np.argmax(first != second)]]), log)
    if (is_wrong := np.isnan(readings[leading])).any():
        sound = [field for field, reading in readings.items() if np.isfinite(reading).all()]
        instead = f", or pass {_option_for(sound[0])} in its place" if sound else ""
        raise InputError(
            f"{log.source} has {place(texts[doubtful[np.argmax(is_wrong)]])}, which is no date "
            f"with the {leading} first: correct it{instead}."
        )
    seconds[doubtful] = readings[leading]
    return seconds


def _calendar_days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    year = np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)
    day = np.where(day <= 31, day, 0)
    return in_seconds(pd.to_datetime(pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"))


def _leading_field(readings: dict[str, np.ndarray], example: str, log: Log) -> str:
    """The reading in which the dates exist, and keep the file's order. Where several would do, it asks."""
    failures = {field: np.isnan(reading).sum() for field, reading in readings.items()}
    possible = [field for field in readings if failures[field] == min(failures.values())]
    if "year" in possible and len(possible) > 1:
        year_last = [field for field in possible if field != "year"]
        if is_ordered(readings["year"]) and not any(is_ordered(readings[field]) for field in year_last):
            possible = ["year"]
        elif any(_is_no_worse(readings[field], readings["year"]) for field in year_last):
            possible = year_last
    if "year" not in possible and np.array_equal(readings["day"], readings["month"], equal_nan=True):
        possible = possible[:1]
    if len(possible) > 1 and len(readings["day"]) > 1:
        by_span = sorted(possible, key=lambda field: np.nanmax(readings[field]) - np.nanmin(readings[field]))
        raise InputError(
            f"{log.source} has {example}, and no date shows whether the {' or the '.join(by_span)} comes first: "
            f"pass {' or '.join(map(_option_for, by_span))}."
        )
    log.notes.append(f"Dates have the {possible[-1]} first.")
    return possible[-1]


def is_ordered(seconds: np.ndarray) -> bool:
    steps = np.diff(seconds[np.isfinite(seconds)])
    return bool((steps > 0).all() or (steps < 0).all())


def _is_no_worse(year_last: np.ndarray, year_first: np.ndarray) -> bool:
    """Taking the days for years spreads a record over decades."""
    is_no_longer = np.nanmax(year_last) - np.nanmin(year_last) <= np.nanmax(year_first) - np.nanmin(year_first)
    return bool(is_no_longer or (is_ordered(year_last) and not is_ordered(year_first)))


def _option_for(field: str) -> str:
    return option("yearfirst", True) if field == "year" else option("dayfirst", field == "day")
