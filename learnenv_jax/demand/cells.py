"""Numbers as people write them, and the marks that stand for a missing one."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.checks import brief
from .report import Log, option

BLANKS = frozenset(["", *"- -- — – . ? na n/a n.a. nan nat null none <na> #n/a #div/0! #value! #num! #ref!".split()])
# Signs of other alphabets, marks between thousands, and units that do not change a number.
TIDY = str.maketrans("−–－．，", "---.,", " \u00a0\u202f\u2009\u200b'’%$€£")
# Ledgers write -5 as (5) or 5-.
LEDGER_MINUS = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")
# A value beyond what the instrument can tell: with its limit, as in "< 0.01", or without.
CENSORED = re.compile(r"([<≤>≥])=?\s*(?=[-+.,\d])")
UNDETECTED = re.compile(
    r"<?\s*(n\.?d\.?|b\.?d\.?l?\.?|[blm]?lo[dq]|[mr]?dl|rl|not detected|non-?detect)", re.IGNORECASE
)
SAMPLE = 2000
MAX_NAMED = 5
# 1,234 and 1.234 could be a thousand or one.
DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
WRITTEN = {
    decimal: re.compile(
        rf"[-+]?(?:[1-9]\d{{0,2}}(?:\{group}\d{{2,3}})*\{group}\d{{3}}|\d*)(?:\{decimal}\d*)?(?:[eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def tidy(cell: str) -> str:
    """The number in a cell, in plain signs. Of a censored value, that is its limit."""
    return LEDGER_MINUS.sub(r"-\1\2", CENSORED.sub("", cell.strip(), count=1).translate(TIDY))


def sample(column: pd.Series) -> pd.Series:
    """Cells from all along a column, without the blank ones."""
    some = column.iloc[:: len(column) // SAMPLE + 1].dropna()
    return some[[not isinstance(cell, str) or cell.strip().casefold() not in BLANKS for cell in some]]


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype.kind != "O":
        return column.dtype.kind in "iuf" and bool(column.notna().any())
    cells = [tidy(str(cell)) for cell in sample(column) if not UNDETECTED.fullmatch(str(cell).strip())]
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


class Spelling(NamedTuple):
    """How a table writes its values. The fields are the arguments of `read_demand`."""

    decimal: str
    missing: list[Any] | None
    below_limit: float | None

    @property
    def markers(self) -> list[str]:
        return [str(marker).strip().casefold() for marker in self.missing or ()]

    def is_blank(self, cell: Any) -> bool:
        text = str(cell).strip().casefold()
        return text in BLANKS or text in self.markers

    def also_missing(self, *cells: Any) -> str:
        """The option that adds these to the missing values."""
        markers = [*(self.missing or ()), *cells]
        return option("missing", markers if len(markers) > 1 else markers[0])


def numbers(column: pd.Series, spelling: Spelling, log: Log) -> np.ndarray:
    """A column as floats, with NaN where a value is missing."""
    if column.dtype.kind in "iufb":
        values = column.to_numpy(float, copy=True, na_value=np.nan)
    else:
        values = _written_numbers(column, spelling, log)
    for marker in spelling.markers:
        values[values == _number(marker.replace(",", "."), ".")] = np.nan
    if np.isinf(values).any():
        row = np.argmax(np.isinf(values))
        raise InputError(
            f"{log.source} has {values[row]} in {column.name!r} on {log.place(column.index[row])}: correct it, "
            f"or pass {spelling.also_missing(str(values[row]))} if it stands for a missing value."
        )
    return values


def _written_numbers(column: pd.Series, spelling: Spelling, log: Log) -> np.ndarray:
    """Each distinct cell is read once. A censored one is given a value, and counted."""
    codes, distinct = pd.factorize(column.astype(object), use_na_sentinel=False)
    parsed = [_number(cell, spelling.decimal) for cell in distinct.tolist()]
    kinds: dict[str, list[int]] = {"below": [], "above": [], "undetected": [], "text": []}
    for code in [code for code, value in enumerate(parsed) if value is None and not spelling.is_blank(distinct[code])]:
        text = str(distinct[code]).strip()
        sign = CENSORED.match(text)
        limit = _number(text[sign.end() :], spelling.decimal) if sign else None
        if sign and limit is not None and sign[1] in ">≥":
            kind, parsed[code] = "above", limit
        elif spelling.below_limit is not None and (limit is not None or UNDETECTED.fullmatch(text)):
            kind, parsed[code] = "below", spelling.below_limit
        elif limit is not None:
            kind, parsed[code] = "below", limit / 2
        else:
            kind = "undetected" if UNDETECTED.fullmatch(text) else "text"
        kinds[kind].append(code)

    def first_of(kind: str) -> str:
        code = kinds[kind][0]
        row = column.index[np.argmax(codes == code)]
        return f"{brief(str(distinct[code]).strip())} in {column.name!r} on {log.place(row)}"

    if kinds["undetected"]:
        raise InputError(
            f"{log.source} has {first_of('undetected')}, which looks like a value below a detection limit that it does "
            f"not give: pass {option('below_limit', 0)}, or half of that limit if you know it."
        )
    other_mark = "," if spelling.decimal == "." else "."
    if kinds["text"] and all(_number(distinct[code], other_mark) is not None for code in kinds["text"]):
        raise InputError(
            f"{log.source} has {first_of('text')}, though it is read with the decimal mark {spelling.decimal!r}: "
            "write all of its numbers with one mark."
        )
    if kinds["text"]:
        words = [str(distinct[code]).strip() for code in kinds["text"][:MAX_NAMED]]
        raise InputError(
            f"{log.source} has {first_of('text')}, which is not a number with the decimal mark {spelling.decimal!r}: "
            f"correct it, choose other columns, or pass {spelling.also_missing(*words)} if it means a missing value."
        )
    stand_ins = {
        "below": "half of that limit" if spelling.below_limit is None else f"{spelling.below_limit:g}",
        "above": "that limit",
    }
    for side, stand_in in stand_ins.items():
        if kinds[side]:
            count = np.isin(codes, kinds[side]).sum()
            log.changes.append(
                f"Replaced {count:,} of {len(codes):,} values that lie {side} a limit by {stand_in}, "
                f"the first being {first_of(side)}."
            )
    return np.array(parsed, float)[codes]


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
    if not CENSORED.search(cell) and WRITTEN[decimal].fullmatch(text) and re.match(r"[-+]?[.,]?\d", text):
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


def rough_numbers(column: pd.Series) -> pd.Series:
    """The plain numbers of a column whose decimal mark is not known yet."""
    return pd.to_numeric(column.astype(str).str.replace(",", "."), errors="coerce")


def lenient_numbers(column: pd.Series, decimal: str) -> np.ndarray:
    """A column as floats, with NaN for every cell that is no number."""
    return np.array([_number(cell, decimal) for cell in column.tolist()], float)
