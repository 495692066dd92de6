"""Putting rows in order: one for each time, with a long table's series side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from .report import Log, listing, option
from .times import Times, without_clock_changes

# The column, beside those of the values, that holds each row's place in the file.
ROW = "\0row"


def in_order(values: pd.DataFrame, times: Times, log: Log) -> pd.DataFrame:
    """The rows of one series, indexed by rising time. Rows that only repeat another are dropped."""
    frame = values.assign(**{ROW: values.index})
    at = times.values
    if len(at) > 1:
        if np.median(np.diff(at)) < 0:
            frame = frame[::-1]
            at = at[::-1]
            log.notes.append("The rows run backwards in time, and were reversed.")
        at = without_clock_changes(times, at, log)
        if (early := np.diff(at) < 0).any():
            first = log.place(frame.index[np.argmax(early) + 1])
            log.changes.append(f"Sorted the rows by time: {early.sum():,} came too late, the first on {first}.")
    frame = frame.set_axis(at).sort_index(kind="stable")
    if (
        frame.index.has_duplicates
        and (copies := frame.drop(columns=ROW).reset_index(names=ROW).duplicated().to_numpy()).any()
    ):
        first = log.place(frame[ROW].to_numpy()[copies].min())
        log.changes.append(f"Dropped {copies.sum():,} row(s) that repeat another exactly, the first on {first}.")
        frame = frame[~copies]
    return frame


def refuse_long_form(table: pd.DataFrame, labels: Sequence[str], times: Times, log: Log) -> None:
    """Refuse a table in which one of the columns `labels` tells apart rows that share their times."""
    shared = pd.Index(times.values).duplicated()
    if shared.mean() < 0.2:
        return
    most_labels = min(2 * np.unique(times.values, return_counts=True)[1].max(), len(table) / 2)
    for name in labels:
        kinds = table[name].astype(str)
        pairs = pd.MultiIndex.from_arrays([times.values, kinds])
        if kinds.nunique() <= most_labels and pairs.duplicated().mean() < 0.01:
            raise InputError(
                f"{log.source} holds several series in long form: {log.place(table.index[shared.argmax()])} repeats "
                f"an earlier time, and {name!r} tells the rows apart ({listing(kinds.unique(), 5)}). "
                f"Pass {option('by', name)} to make a column of each."
            )


def refuse_shared_times(frame: pd.DataFrame, times: Times, log: Log) -> None:
    if (again := frame.index.duplicated()).any():
        index = again.argmax()
        raise InputError(
            f"{log.source} has different values for the time {times.show(frame.index[index])}, on "
            f"{log.place(frame[ROW].iloc[index - 1])} and {log.place(frame[ROW].iloc[index])} ({again.sum():,} such "
            "rows in all): remove one, pass resample (--resample) to average them, by (--by) if a column tells "
            "several series apart, or time (--time-column) if the time is elsewhere."
        )


def side_by_side(series: Sequence[pd.DataFrame], *, averaged: bool) -> pd.DataFrame:
    """Several ordered series as one table. If their rows will be `averaged`, they may share times."""
    if len(series) == 1:
        return series[0]
    stacked = pd.concat(series).sort_index(kind="stable")
    return stacked if averaged else stacked.groupby(level=0).first()
