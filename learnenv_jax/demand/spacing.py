"""From rows with times to evenly spaced samples without gaps."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.checks import brief, positive
from .report import Log, duration, option
from .times import Times

MAX_SAMPLES = 10**7
# Steps may differ from the usual one by this share and still count as even. Calendar months do by 8%.
JITTER = 0.1


class Even(NamedTuple):
    """`values` has one row a sample, and NaN where none was measured."""

    values: np.ndarray
    start: float
    spacing: float


def evenly_spaced(values: np.ndarray, at: np.ndarray, rows: np.ndarray, times: Times, resample: Any, log: Log) -> Even:
    """Rows, in order of their times `at`, on a regular grid. `rows` are their places in the file."""
    steps = np.diff(at)
    if not steps.any():
        raise InputError(f"{log.source} has fewer than two different times: give a series of two or more samples.")
    usual = float(np.quantile(steps[steps > 0], 0.5, method="lower"))
    if resample is not None:
        return _resampled(values, at, _width(resample, times), usual, times, log)
    spacing = float(steps[np.abs(steps / usual - 1) < 1.5 * JITTER].mean())
    strides = np.round(steps / spacing)
    strays = np.abs(steps / spacing - strides)
    if (uneven := (strays > JITTER * np.sqrt(strides)) | (strides == 0)).any():
        index = np.argmax(uneven)
        raise InputError(
            f"{log.source} has uneven times: {log.place(rows[index + 1])} comes {duration(steps[index], times.unit)} "
            f"after {times.show(at[index])}, where the usual step is {duration(usual, times.unit)} "
            f"({uneven.sum():,} such steps in all). Pass {resample_option(usual, times)} to average them evenly."
        )
    if strays.max() > 0.01:
        log.changes.append(f"Took the times as even, though steps differ from the usual by up to {strays.max():.0%}.")
    places = np.append(0, np.cumsum(strides))
    grid = np.full((_checked_count(places[-1] + 1, at, times, log), values.shape[1]), np.nan)
    grid[places.astype(int)] = values
    return Even(grid, at[0], float(f"{(at[-1] - at[0]) / places[-1]:.9g}"))


def resample_option(width: float, times: Times) -> str:
    if times.unit != "s":
        return option("resample", float(f"{width:.4g}"))
    return option("resample", duration(width, "s").replace(" ", ""))


def _width(resample: Any, times: Times) -> float:
    """The length of the intervals to average over, in the unit of the times."""
    try:
        if times.unit != "s":
            return positive("resample", float(resample))
        if not isinstance(resample, str) or resample.strip()[-1:].isalpha():
            text = (
                resample.replace("d", "D").replace("w", "W")
                if isinstance(resample, str)
                else resample + pd.Timedelta(0)
            )
            return positive("resample", pd.Timedelta(text).total_seconds())
    except (TypeError, ValueError):
        pass
    wanted = (
        "a length of time, such as '30min', '1h' or '7d'" if times.unit == "s" else f"a positive number of {times.unit}"
    )
    raise InputError(f"resample={brief(resample)} does not suit the times: give {wanted}.")


def _resampled(values: np.ndarray, at: np.ndarray, width: float, usual: float, times: Times, log: Log) -> Even:
    # The edges lie between the usual times, so that a little jitter moves no row to the next interval.
    places = np.floor((at - at[0] + min(usual, width) / 2) / width)
    count = _checked_count(places[-1] + 1, at, times, log)
    means = pd.DataFrame(values).groupby(places.astype(int)).mean().reindex(range(count))
    log.changes.append(f"Resampled {len(at):,} rows into {count:,} means over {duration(width, times.unit)}.")
    return Even(means.to_numpy(), at[0], width)


def _checked_count(count: float, at: np.ndarray, times: Times, log: Log) -> int:
    if count > MAX_SAMPLES:
        raise InputError(
            f"{log.source} would give {count:,.0f} samples from {times.show(at[0])} to {times.show(at[-1])}, past the "
            f"limit of {MAX_SAMPLES:,}: check those times, or pass {resample_option((at[-1] - at[0]) / 1e6, times)}."
        )
    return int(count)


def trimmed(even: Even, names: list[str], log: Log) -> Even:
    """Without the samples at either end that some column lacks: there is nothing to interpolate them from."""
    measured = ~np.isnan(even.values)
    starts = measured.argmax(axis=0)
    ends = len(measured) - measured[::-1].argmax(axis=0)
    first = starts.max()
    end = ends.min()
    if (empty := ~measured.any(axis=0)).any():
        raise InputError(f"{log.source} has no values in {names[empty.argmax()]!r}: choose other columns.")
    if end - first < 2 or not measured[first:end].any(axis=0).all():
        raise InputError(
            f"{log.source} has fewer than two samples that all columns share, and the fewest in "
            f"{names[measured.sum(axis=0).argmin()]!r}: choose other columns."
        )
    for count, side, column in ((first, "start", starts.argmax()), (len(measured) - end, "end", ends.argmin())):
        if count:
            log.changes.append(f"Dropped {count:,} sample(s) at the {side}, where {names[column]!r} has no values.")
    return Even(even.values[first:end], even.start + first * even.spacing, even.spacing)


def filled(even: Even, names: list[str], times: Times, max_gap: int, log: Log) -> np.ndarray:
    """The values with straight lines across their gaps, none of which may be longer than `max_gap` samples."""
    values = even.values.copy()
    places = np.arange(len(even.values))
    gaps = []
    for name, column in zip(names, values.T, strict=True):
        known = np.flatnonzero(~np.isnan(column))
        if len(known) < len(column):
            lengths = np.diff(known, prepend=-1, append=len(column)) - 1
            gaps.append((lengths.max(), np.append(-1, known)[lengths.argmax()] + 1, len(column) - len(known), name))
            column[:] = np.interp(places, known, column[known])
    if gaps and max(gaps)[0] > max_gap:
        longest, first, count, name = max(gaps)
        start = even.start + first * even.spacing
        when = f"sample {start + 1:.0f}" if times.unit == "row" else times.show(start)
        fix = f"pass {option('max_gap', longest)} to fill them all, or trim the record"
        sparse = {name for _, _, count, name in gaps if count > len(values) / 2}
        if name in sparse and (fuller := [other for other in names if other not in sparse]):
            fix = f"pass {option('columns', fuller)} to leave it out, or {option('max_gap', longest)} to fill them all"
        elif name in sparse and times.unit != "row":
            fix = (
                "filling these would invent most of the record. If the times jump, as a typical year's do, pass "
                f"{option('time', [])} to take the rows in their order, or else trim the record"
            )
        raise InputError(
            f"{log.source} lacks {count:,} of {len(values):,} samples of {name!r}, with a gap of {longest:,} in a row "
            f"from {when}. Gaps of up to {max_gap:,} are interpolated: {fix}."
        )
    log.changes += [
        f"Interpolated {count:,} of {len(values):,} samples of {name!r}, at most {longest:,} in a row."
        for longest, _, count, name in gaps
    ]
    return values
