"""Numbers as people write them, and the marks that stand for a missing one."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import brief
from ..errors import InputError
from .report import Log, option

BLANKS = frozenset(["", *"- -- — – . ? na n/a n.a. nan nat null none <na> #n/a #div/0! #value! #num! #ref!".split()])
# Signs of other alphabets, marks between thousands, and units that do not change a number.
TIDY = str.maketrans("−–－．，", "---.,", " \u00a0\u202f\u2009\u200b'’%$€£")
# Ledgers write -5 as (5) or 5-.
LEDGER_MINUS = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
SAMPLE = 2000
# 1,234 and 1.234 could be a thousand or one.
DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
WRITTEN = {
    decimal: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:\{group}\d{{2,3}})*\{group}\d{{3}}|\d*)(?:\{decimal}\d*)?(?:[eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    return LEDGER_MINUS.sub(r"-\1\2", cell.strip().translate(TIDY))


def sample(column: pd.Series) -> pd.Series:
    """Cells from all along a column, without the blank ones."""
    some = column.iloc[:: len(column) // SAMPLE + 1].dropna()
    return some[[not isinstance(cell, str) or cell.strip().casefold() not in BLANKS for cell in some]]


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "iuf" and bool(column.notna().any())
    cells = [tidy(str(cell)) for cell in sample(column)]
    return sum(any(form.fullmatch(cell) for form in WRITTEN.values()) for cell in cells) > len(cells) / 2


def decimal_mark(columns: Sequence[pd.Series], separator: str | None, log: Log) -> str:
    """The decimal mark that the written numbers of a table share."""
    votes = {".": 0, ",": 0}
    doubtful: list[tuple[Any, str]] = []
    for column in columns:
        for row, cell in sample(column).items() if column.dtype.kind == "O" else ():
            if isinstance(cell, str):
                fits = [mark for mark, form in WRITTEN.items() if form.fullmatch(tidy(cell))]
                if len(fits) == 1:
                    votes[fits[0]] += 1
                elif DOUBTFUL.fullmatch(tidy(cell)):
                    doubtful.append((row, cell))
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    # Where a point separates thousands, a semicolon separates cells.
    for row, cell in doubtful:
        if "," in cell or separator == ";":
            raise InputError(
                f"{log.source} has {cell!r} on {log.place(row)}, and nothing shows whether that mark is decimal or "
                f"separates thousands: pass {option('decimal', ',')} or {option('decimal', '.')}."
            )
    return "."


def numbers(column: pd.Series, decimal: str, missing: Sequence[Any] | None, log: Log) -> np.ndarray:
    """A column as floats, with NaN where a value is missing."""
    markers = [str(marker).strip().casefold() for marker in missing or ()]
    if column.dtype.kind in "iufb":
        values = column.to_numpy(float, copy=True, na_value=np.nan)
    else:
        codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
        parsed = [_number(cell, decimal) for cell in distinct.tolist()]
        for code in [code for code, value in enumerate(parsed) if value is None]:
            if (text := str(distinct[code]).strip()).casefold() not in BLANKS and text.casefold() not in markers:
                row = column.index[np.argmax(codes == code)]
                raise InputError(
                    f"{log.source} has {brief(text)} in {column.name!r} on {log.place(row)}, "
                    f"which is not a number with the decimal mark {decimal!r}: correct it, choose other columns, "
                    f"or pass {option('missing', text[:40])} if it stands for a missing value."
                )
        values = np.array(parsed, float)[codes]
    for marker in markers:
        values[values == _number(marker.replace(",", "."), ".")] = np.nan
    if np.isinf(values).any():
        row = np.argmax(np.isinf(values))
        raise InputError(
            f"{log.source} has {values[row]} in {column.name!r} on {log.place(column.index[row])}: correct it, "
            f"or pass {option('missing', str(values[row]))} if it stands for a missing value."
        )
    return values


def _number(cell: Any, decimal: str) -> float | None:
    if not isinstance(cell, str):
        try:
            return None if isinstance(cell, bool) else float(cell)
        except (TypeError, ValueError):
            return None
    try:
        if "_" not in cell and (decimal == "." or "." not in cell):
            return float(cell.replace(decimal, "."))
    except ValueError:
        pass
    text = tidy(cell)
    if WRITTEN[decimal].fullmatch(text) and re.match(r"[-+]?[.,]?\d", text):
        return float(text.replace("," if decimal == "." else ".", "").replace(decimal, "."))
    return None


def suspected_marker(values: np.ndarray) -> float | None:
    """A round value at either extreme that lies far from all others, as -200 or 9999 do."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) < 5:
        return None
    for end, others in ((0, slice(1, None)), (-1, slice(-1))):
        value = float(distinct[end])
        rest = distinct[others]
        nines = bool(re.fullmatch(r"-?9{2,}(\.9+|\.0)", str(value)))
        distance = np.abs(rest - value).min()
        apart = distance > 3 * np.sqrt(np.cov(rest, fweights=counts[others]))
        only_negative = value < 0 <= rest[0] and distance > 5 * np.median(np.diff(rest))
        if (nines or value.is_integer()) and (only_negative or (apart and (nines or counts[end] >= 3))):
            return value
    return None


def lenient_numbers(column: pd.Series, decimal: str) -> np.ndarray:
    """A column as floats, with NaN for every cell that is no number."""
    return np.array([_number(cell, decimal) for cell in column.tolist()], float)
