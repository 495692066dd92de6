"""Which columns are demands, and what in their values should be looked at."""

import re

import numpy as np
import pandas as pd

from ..environments.estimation import stuck_stretch
from ..errors import InputError
from . import cells
from .layout import plain
from .report import Log, option
from .times import tells_time

WELL = re.compile(r"[a-p]\d{1,2}")
TEMPERATURE = re.compile(r"(t|t°|temp|temperature)\b.*|t°.*")
# A sample stands out if it lies beyond nearly all others by this many times their range.
FAR_OUT, NEARLY_ALL = 5, 0.99


def demands_among(table: pd.DataFrame, numeric: list[str], spelling: cells.Spelling) -> list[str]:
    """Those columns of numbers that are not the instrument's own records. If that leaves none, all of them."""
    single = [name for name in numeric if table[name].ndim == 1]
    is_a_plate = sum(bool(WELL.fullmatch(plain(name))) for name in single) > 1

    def is_a_record(name: str) -> bool:
        is_constant = _is_constant(cells.sample(table[name]), spelling) and _is_constant(table[name], spelling)
        return tells_time(table[name]) or is_constant or (is_a_plate and bool(TEMPERATURE.fullmatch(plain(name))))

    return [name for name in numeric if name not in single or not is_a_record(name)] or numeric


def _is_constant(column: pd.Series, spelling: cells.Spelling) -> bool:
    try:
        return pd.Series(cells.numbers(column, spelling, Log(""))).nunique() <= 1
    except InputError:
        return column.nunique() == 1


def measured_values(column: pd.Series, spelling: cells.Spelling, log: Log) -> np.ndarray:
    """The column's numbers, unless one of them looks like a marker that has not been spoken for."""
    values = cells.numbers(column, spelling, log)
    if spelling.missing != [] and (marker := cells.suspected_marker(values)) is not None:
        hits = values == marker
        suspicion = (
            f"{marker:g} in {column.name!r} looks like a marker for missing values: it lies far from all others, and "
            f"comes {hits.sum():,} time(s), first on {log.place(column.index[hits.argmax()])}."
        )
        if spelling.missing is None:
            raise InputError(
                f"{log.source}: {suspicion} Pass {option('missing', int(marker) if marker.is_integer() else marker)} "
                f"if it is one, or {option('missing', [])} if it was measured."
            )
        log.changes.append(f"{suspicion} It was kept, since missing does not list it.")
    _note_faults(values, column, spelling, log)
    return values


def _note_faults(values: np.ndarray, column: pd.Series, spelling: cells.Spelling, log: Log) -> None:
    places, known = column.index[~np.isnan(values)], values[~np.isnan(values)]
    if stuck := stuck_stretch(known):
        log.doubts.append(
            f"{column.name!r} stays at {known[stuck.start]:g} for {len(stuck):,} of {len(known):,} samples in a row, "
            f"from {log.place(places[stuck.start])}. If the sensor was stuck, trim the record."
        )
    if len(known) < 10:
        return
    low, high = np.quantile(known, 1 - NEARLY_ALL, method="higher"), np.quantile(known, NEARLY_ALL, method="lower")
    distances = np.maximum(known - high, low - known)
    if high > low and (far_out := distances > FAR_OUT * (high - low)).any():
        log.doubts.append(
            f"{far_out.sum():,} outlier(s) of {column.name!r} lie far beyond its usual {low:g} to {high:g}, and the "
            f"farthest is on {log.place(places[distances.argmax()])}. They sway its scale and how fast the record "
            f"plays: if they are faults, pass {spelling.also_missing(*np.unique(known[far_out])[:20].tolist())}."
        )
