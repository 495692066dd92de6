"""Putting rows in order: one for each time, with a long table's series side by side."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError
from .report import Log, duration
from .spacing import JITTER, resample_option
from .times import Times, without_clock_changes, without_year_jumps

# The column, beside those of the values, that holds each row's place in the file.
ROW = "\0row"


def in_order(values: pd.DataFrame, times: Times, log: Log) -> pd.DataFrame:
    """The rows of one series, indexed by rising time. Rows that only repeat another are dropped."""
    frame = values.assign(**{ROW: values.index})
    at = times.values
    if len(at) > 1:
        at = without_year_jumps(times, log)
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


def refuse_shared_times(frame: pd.DataFrame, times: Times, log: Log) -> None:
    if (again := frame.index.duplicated()).any():
        index = again.argmax()
        steps = np.diff(frame.index.unique())
        fix = f", or pass {resample_option(float(np.median(steps)), times)} to average them" if len(steps) else ""
        raise InputError(
            f"{log.source} has different values for the time {times.show(frame.index[index])}, on "
            f"{log.place(frame[ROW].iloc[index - 1])} and {log.place(frame[ROW].iloc[index])} ({again.sum():,} such "
            f"rows in all): remove one{fix}."
        )


def side_by_side(series: Sequence[pd.DataFrame], times: Times, log: Log, *, averaged: bool) -> pd.DataFrame:
    """Several ordered series as one table. If their rows will be `averaged`, they may share times."""
    if len(series) == 1:
        return series[0]
    if averaged:
        return pd.concat(series).sort_index(kind="stable")
    series = _in_rounds(series, times, log)
    places = pd.concat([frame[ROW] for frame in series]).groupby(level=0).min()
    return pd.concat([*(frame.drop(columns=ROW) for frame in series), places], axis=1).sort_index()


def _in_rounds(series: Sequence[pd.DataFrame], times: Times, log: Log) -> Sequence[pd.DataFrame]:
    """Series that were measured in turn, with each row moved back to the start of its round."""
    if min(map(len, series)) < 2:
        return series
    leader = min(series, key=lambda frame: frame.index[0]).index.to_numpy()
    spacing = np.median(np.diff(leader))
    if any(abs(np.median(np.diff(frame.index)) / spacing - 1) > JITTER for frame in series):
        return series
    moved, longest_lag = [], 0.0
    for frame in series:
        own = frame.index.to_numpy()
        starts = leader[np.searchsorted(leader, own, "right") - 1]
        starts = starts + spacing * np.floor((own - starts) / spacing + 1e-3)  # The leader may have missed a round.
        moved.append(frame.set_axis(starts))
        longest_lag = max(longest_lag, np.max(own - starts))
    if longest_lag <= 0 or any(frame.index.has_duplicates for frame in moved):
        return series
    log.changes.append(
        f"The series were measured in turn. Each round of {duration(spacing, times.unit)} counts as one sample, "
        f"which moves a row by up to {duration(longest_lag, times.unit)}."
    )
    return moved


def with_values(values: pd.DataFrame, times: Times, log: Log) -> tuple[pd.DataFrame, Times]:
    """Without the rows that hold only a time. Those that are gaps show again in the times of the others."""
    is_empty = values.isna().all(axis=1).to_numpy()
    if times.unit == "row" or not is_empty.any():
        return values, times
    if is_empty.all():
        raise InputError(f"{log.source} has no values in {values.columns[0]!r}: choose other columns.")
    first = log.place(values.index[is_empty.argmax()])
    log.changes.append(f"Passed over {is_empty.sum():,} {log.row_word}(s) with a time but no value, from {first}.")
    return values[~is_empty], times._replace(values=times.values[~is_empty])
