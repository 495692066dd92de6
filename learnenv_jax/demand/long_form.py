"""Long tables, in which labels say to which series each row belongs."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from . import cells
from .layout import MONTH, plain
from .report import Log, listing, option
from .stamps import DAY
from .times import Times, tells_time

MAX_LABEL_COLUMNS, MAX_CANDIDATES = 3, 8
# Labels that come round because time does.
OF_THE_CALENDAR = re.compile(rf"(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?|{MONTH}|[ap]m|day|night|light|dark|q[1-4]")


def labels_of(table: pd.DataFrame, by: Sequence[str]) -> pd.Series:
    """Each row's label, which is empty if any part of it is."""
    parts = [_as_text(table[name]) for name in by]
    is_whole = np.all([part != "" for part in parts], axis=0)
    return parts[0].str.cat(parts[1:], sep=" ").where(is_whole, "") if parts[1:] else parts[0]


def _as_text(column: pd.Series) -> pd.Series:
    codes, distinct = pd.factorize(column)
    texts = [f"{cell:g}" if isinstance(cell, float) and cell.is_integer() else str(cell).strip() for cell in distinct]
    return pd.Series(np.array([*texts, ""], object)[codes], column.index)


def refuse_mixed_series(
    table: pd.DataFrame, by: Sequence[str] | None, others: list[str], times: Times, log: Log
) -> None:
    """Refuse a table in which some of the `others` tell apart series that would be read as one."""
    codes = {name: pd.factorize(table[name], use_na_sentinel=False)[0] for name in others}
    candidates = [name for name in others if 2 <= codes[name].max() + 1 <= len(table) / 2]
    candidates = sorted(candidates, key=lambda name: (cells.holds_numbers(table[name]), codes[name].max()))
    given = pd.DataFrame({"\0time": times.values} | {name: table[name].to_numpy() for name in by or ()})
    is_repeat = given.duplicated().to_numpy()

    if is_repeat.mean() >= 0.2:
        found = _that_tell_apart(given, {name: codes[name] for name in candidates[:MAX_CANDIDATES]})
        sign, instead = f"{log.place(table.index[is_repeat.argmax()])} repeats an earlier time", ""
    elif by is None:
        order = np.argsort(times.values, kind="stable")[: cells.SAMPLE]
        first_rows, first_times = table[others].iloc[order], times._replace(values=times.values[order])
        found = [name for name in candidates if _takes_turns(first_rows, name, first_times, log)][:1]
        sign, instead = "its rows take turns", f", or {option('by', [])} if they are one series"
    else:
        return
    if found:
        names = [name for name in table if name in (*(by or ()), *found)]
        raise InputError(
            f"{log.source} holds several series in long form: {sign}, and {listing(names)} tell(s) the rows apart "
            f"({listing(labels_of(table, names).unique(), 5)}). "
            f"Pass {option('by', names if len(names) > 1 else names[0])} to make a column of each{instead}."
        )


def _that_tell_apart(given: pd.DataFrame, codes: dict[str, np.ndarray]) -> list[str]:
    """The fewest columns with which every row has a time of its own, in about as many series as share a time."""
    most_series = 2 * given.value_counts(dropna=False).max()
    for count in range(1, MAX_LABEL_COLUMNS + 1):
        for names in itertools.combinations(codes, count):
            labels = pd.DataFrame({name: codes[name] for name in names})
            if (~labels.duplicated()).sum() <= most_series and given.join(labels).duplicated().mean() < 0.01:
                return list(names)
    return []


def _takes_turns(table: pd.DataFrame, name: str, times: Times, log: Log) -> bool:
    """Whether the labels alternate and account for the jumps of the values. Words that only alternate are a doubt."""
    codes, labels = pd.factorize(table[name], use_na_sentinel=False)
    period = len(labels)
    if np.mean(codes[1:] != codes[:-1]) < 0.5 or 3 * period > len(codes):
        return False
    if tells_time(table[name]) or all(OF_THE_CALENDAR.fullmatch(plain(label)) for label in labels):
        return False
    signs = [not cells.holds_numbers(table[name]), np.mean(codes[period:] == codes[:-period]) > 0.9]
    # One series may jump with the shift or the weekday too.
    is_calendar = times.unit == "s" and period * np.median(np.diff(times.values)) in (DAY, 7 * DAY)
    if any(signs) and not is_calendar:
        measured = [other for other in table if other != name and not tells_time(table[other])]
        if any(_share_of_jumps_left(table[other], codes) < (0.5 if all(signs) else 0.1) for other in measured):
            return True
    if all(signs):
        log.doubts.append(
            f"The labels in {name!r} take turns ({listing(labels, 5)}), and the rows were read as one series. "
            f"If each label is a series of its own, pass {option('by', name)}."
        )
    return False


def _share_of_jumps_left(column: pd.Series, codes: np.ndarray) -> float:
    """How much of the change from row to row is left within each label. A smooth cycle has no jumps to account for."""
    values = cells.rough_numbers(column)
    cycle = values.groupby(codes).transform("mean")
    if not (cycle.diff() ** 2).mean() > cycle.var() / 2:
        return 1.0
    return float((values.groupby(codes).diff() ** 2).mean() / (values.diff() ** 2).mean())
