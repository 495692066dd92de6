"""Finding the table in a file from its first lines: the separator, the header and the first row of data."""

import collections
import csv
import re
import unicodedata
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..errors import InputError
from .cells import BLANKS
from .report import Log, option

# The layout is judged from this many lines.
HEAD_LINES = 500
SEPARATORS = ("\t", ";", "|", ",", " ")
# A spreadsheet's errors, such as #N/A and #DIV/0!, are cells.
COMMENT = r"(?:#+(?![A-Z/0]+[!?]|N/A)|//)"
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
NUMBER = (
    r"(?:[<>≤≥]=?\s?)?[-+−–($€£]*\s?"
    r"(?:\d{1,3}(?:[,.'’\s]\d{3})+(?:[.,]\d*)?|\d+[.,．]?\d*|[.,]\d+)(?:e[-+−]?\d+)?\s?[-%$€£)]?"
)
DATE = (
    rf"\d{{1,4}}(?:[-/.]\s?\d{{1,4}}){{1,2}}\.?|\d{{8}}|\d{{4}}-?q\d"
    rf"|(?:[a-z]+,?\s)?(?:\d{{1,4}}[a-z.]{{0,2}}[-\s]?)?{MONTH}[-\s]?\d{{1,4}}(?:[a-z]{{0,2}},?[-\s]\d{{2,4}})?"
)
CLOCK = r"\d+[:.]\d\d(?:[:.]\d\d(?:[.,]\d+)?)?(?:\s?[ap]\.?m\.?)?(?:\s?[a-z]{1,5})?(?:\s?[-+]\d\d:?(?:\d\d)?)?"
VALUE = re.compile(rf"{NUMBER}|(?:{DATE})(?:,?[\sT_]+(?:{CLOCK}|\d{{4,6}}z?))?|{CLOCK}", re.IGNORECASE)
# A line of units, or of formats such as 20d, may stand between the header and the data.
UNIT = re.compile(r"[(\[].*[)\]]|\d+[sdn]|s|sec|min|h|%|°.|[mµμnk]?[MgLWV]|a\.?u\.?|\w{1,4}/\w{1,4}")
TIME_WORD = (
    r"(elapsed |unix |epoch )?(t|time|times|timestamp|timepoint|date|datetime|zeit|datum|temps|tiempo|fecha|elapsed"
    r"|epoch|seconds?|secs?|minutes?|hours?|days?|weeks?|months?|years?)"
)
# How a row of names begins, as "Time zone" or "Date format" does not.
FIRST_HEADING = re.compile(rf"{TIME_WORD}([ _/]+(time|stamp|utc|min|[shd])|\s*[(\[].*)?:?|(.* )?names?:")


class Layout(NamedTuple):
    """Rows are counted from 0. `header` is None if the columns have no names, and `numeric` are those with values."""

    header: int | None
    first_data: int
    width: int
    numeric: tuple[int, ...]


def plain(name: Any) -> str:
    """A name without the differences that people overlook: case, spacing and the forms of a letter."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def is_setting(row: list[str]) -> bool:
    """Whether it begins with a label such as "Rate:"."""
    return next(filter(None, row), "").endswith((":", "="))


def split(lines: list[str], separator: str) -> list[list[str]]:
    """The cells of each line. Those of a comment come without its mark, since it may be the header."""
    rows: list[list[str]] = []
    while (number := len(rows)) < len(lines):
        # A quoted cell may hold line breaks. The further lines of its row count as empty.
        odd = [line.count('"') % 2 for line in lines[number : number + 5]]
        further = odd.index(1, 1) if odd[0] and sum(odd) > 1 else 0
        line = " ".join(lines[number : number + 1 + further])[: csv.field_size_limit()]
        bare = re.sub(rf"^\s*{COMMENT}\s*(?=[^\s,;|])", "", line)
        text = " ".join(bare.split()) if separator == " " else bare
        cells = [cell.strip() for cell in next(csv.reader([text], delimiter=separator, skipinitialspace=True))]
        is_commented_data = bare != line and any(map(VALUE.fullmatch, cells))
        rows.append([] if is_commented_data else cells)
        rows.extend([] for _ in range(further))
    return rows


def find_separator(lines: list[str], wanted: Sequence[str], log: Log) -> str:
    """The separator that turns most of the text into numbers and dates, under a header that is wide enough."""
    scores = {}
    widths = {}
    for separator in SEPARATORS:
        rows = split(lines, separator)
        if layout := find_layout(rows, wanted):
            # A comma that ends a cell, as in "1, 2", is no decimal mark.
            cells = [cell.removesuffix(",") for row in rows if len(row) == layout.width for cell in row]
            covered = sum(len(cell) + 1 for cell in cells if VALUE.fullmatch(cell))
            names = 0 if layout.header is None else min(len(rows[layout.header]), layout.width)
            scores[separator] = (covered / 2 if 0 < names < layout.width else covered, separator != " ", names)
            widths[separator] = len(layout.numeric)
    best = max(scores, key=lambda separator: scores[separator], default=",")
    if scores.get(",") == scores.get(best) and widths.get(",") != widths.get(best):
        raise InputError(
            f"{log.source} has no header, and nothing shows whether the commas from line 1 on separate cells or are "
            f"decimal marks: pass {option('separator', ',')} or {option('separator', ';')}."
        )
    return best


def find_layout(rows: list[list[str]], wanted: Sequence[str]) -> Layout | None:
    """The data are the rows with values where most rows have them, and the header is the likeliest row above."""
    values = [{place for place, cell in enumerate(row) if VALUE.fullmatch(cell)} for row in rows]
    filled = [{place for place, cell in enumerate(row) if cell} for row in rows]
    words = [
        {place for place in places - known if row[place].casefold() not in BLANKS}
        for row, places, known in zip(rows, filled, values, strict=True)
    ]
    widths = collections.Counter(len(row) for row, places in zip(rows, values, strict=True) for _ in places)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    tally = collections.Counter(
        p for row, places in zip(rows, values, strict=True) if len(row) == width for p in places
    )
    numeric = {place for place, count in tally.items() if count >= max(tally.values()) / 2}

    # A title may hold a date or a number too, and a header may number its columns, though not the first.
    full = [n for n in range(len(rows)) if len(values[n] & numeric) > len(numeric) / 2 and min(numeric) not in words[n]]
    if not full:
        return None
    settings = {n for n, row in enumerate(rows) if is_setting(row)}
    if settings.issuperset(full):  # These are the labels of samples.
        settings = set()
    first_full = min(set(full) - settings)
    data = [n for n in range(len(rows)) if values[n] & numeric and n not in settings]
    names = set(map(plain, wanted))

    def likeness(number: int) -> tuple:
        cells = [cell for cell in rows[number] if cell]
        begins_as_names = bool(FIRST_HEADING.fullmatch(plain(cells[0])))
        may_be_names = begins_as_names or number not in settings
        return (
            len(names & set(map(plain, cells))),
            len((filled[number] | {0}) & numeric),
            may_be_names,
            len(words[number]) > len(values[number]),
            len(set(cells)) == len(cells) and not all(map(UNIT.fullmatch, cells[1:] or cells)),
            begins_as_names and number not in settings,
            number if may_be_names else -number,  # Titles stand above the names, and settings below.
        )

    headings = [n for n in range(first_full) if words[n] and len(filled[n] & numeric) >= len(numeric) / 2]
    if not headings:
        return Layout(None, next(n for n in data if n in full or not words[n]), width, tuple(sorted(numeric)))
    header = max(headings, key=likeness)
    if FIRST_HEADING.fullmatch(plain(rows[header][min(numeric)])):  # Under "Time", a label needs no colon.
        data = [n for n in data if min(numeric) not in words[n]]
    return Layout(header, next(n for n in data if n > header), width, tuple(sorted(numeric)))
