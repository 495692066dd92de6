"""Sheets that are not one plain table: several tables, or series that run along the rows.

A sheet here is a DataFrame of cells, with "" for an empty one, and indexed by the row's place from 0.
"""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.checks import brief
from .cells import BLANKS, holds_numbers
from .layout import HEAD_LINES, VALUE, Layout, is_setting, plain
from .report import Log, duration, listing, option
from .stamps import DateOrder
from .times import TIME_NAME, column_kind, read_times, rises_steadily

MIN_TIMES = 3
# Rows that say when, though not in the words of a time.
COUNTER_NAME = re.compile(r"(cycle|reading|measurement|step)\b.*")


class Selection(NamedTuple):
    """Which cells of a file to read. `wanted` are names that it should hold, and the others are arguments."""

    wanted: Sequence[str]
    table: int | str | None
    series_in: str | None
    by: Sequence[str] | None


class Block(NamedTuple):
    title: str
    cells: pd.DataFrame


def texts_of(cells: pd.DataFrame) -> list[list[str]]:
    return [[str(cell).strip() for cell in row] for row in cells.values]


def choose(blocks: list[Block], selection: Selection, log: Log) -> pd.DataFrame:
    """The one that is asked for, by its title or its number from 1, or else the only one that can be meant."""
    table = selection.table
    if table is None and len(blocks) == 1:
        return blocks[0].cells
    if table is None and len(likely := _likely(blocks, selection.wanted)) == 1:
        table = likely[0] + 1
        log.changes.append(f"Passed over {len(blocks) - 1} other table(s), which table can choose by number.")
    titles = [block.title or f"from {log.place(block.cells.index[0] + 1)}" for block in blocks]
    if table is None:
        raise InputError(
            f"{log.source} holds {len(blocks)} tables ({listing(titles)}): "
            f"choose one by its number or its title, as in {option('table', 1)}."
        )
    places = [place for place, block in enumerate(blocks) if plain(table) == plain(block.title)]
    places = places or [place for place in range(len(blocks)) if plain(table) == str(place + 1)]
    if len(places) != 1:
        raise InputError(
            f"table={brief(table)} is not one of the {len(blocks)} table(s) in {log.source} ({listing(titles)}): "
            f"give its number from 1, as in {option('table', 1)}."
        )
    log.notes.append(f"Read table {places[0] + 1} of {len(blocks)} ({titles[places[0]]}).")
    return blocks[places[0]].cells


def _likely(blocks: list[Block], wanted: Sequence[str]) -> list[int]:
    """Those with the wanted names in their header. If that is none, those of some size beside the largest."""
    headers = [set(map(plain, block.cells.iloc[0])) for block in blocks]
    sizes = [(block.cells != "").sum().sum() for block in blocks]
    named = [place for place, header in enumerate(headers) if wanted and header >= set(map(plain, wanted))]
    return named or [place for place, size in enumerate(sizes) if size > max(sizes) / 10]


def holds_a_table(rows: list[list[str]]) -> bool:
    """Whether a header is followed by rows that begin with two values, as no list of settings is."""
    filled = ([cell for cell in row if cell] for row in rows)
    kinds = [
        "" if not cells else "d" if len(cells) > 1 and all(map(VALUE.fullmatch, cells[:2])) else "w" for cells in filled
    ]
    return "w" + "d" * MIN_TIMES in "".join(kinds)


def upright_tables(sheet: pd.DataFrame, layout: Layout, selection: Selection, log: Log) -> list[Block]:
    """The tables one below another, or else side by side. One that only carries on under a repeated header is one."""
    if layout.header is None:
        return [Block("", sheet)]
    headers = [layout.header]
    for row in _later_headers(sheet, layout):
        if not _carries_on(sheet, headers[-1], row, layout, selection):
            headers.append(row)
    if len(headers) == 1:
        return _side_by_side(sheet, layout.header, selection, log)
    titles = [_title_row(sheet, row) for row in headers]
    ends = [*(row if title is None else title for row, title in zip(headers[1:], titles[1:], strict=True)), len(sheet)]
    return [Block(_text(sheet, title), sheet[row:end]) for row, end, title in zip(headers, ends, titles, strict=True)]


def _is_word(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip().casefold() not in BLANKS and not VALUE.fullmatch(cell.strip())


def _later_headers(sheet: pd.DataFrame, layout: Layout) -> list[int]:
    """Rows with a word where the times should be, more names beside it, and values below."""
    column = sheet.iloc[:, layout.numeric[0]].to_numpy()
    below = range(layout.first_data, len(column))
    first_time = next((row for row in below if VALUE.fullmatch(str(column[row]).strip())), len(column))
    worded = [row for row in range(first_time, len(column) - 2) if str(column[row])[:1].isalpha()]
    first_header = texts_of(sheet.iloc[[layout.header]])[0]
    headers: list[int] = []
    for row in worded[:HEAD_LINES]:
        if _is_word(column[row]) and any(VALUE.fullmatch(str(cell).strip()) for cell in column[row + 1 : row + 3]):
            cells = texts_of(sheet.iloc[[row]])[0]
            named = [place for place in layout.numeric[1:] if _is_word(cells[place])]
            if named or cells == first_header:
                headers.append(row)
    # A title with several cells is no header if one follows at once.
    return [row for row in headers if row + 1 not in headers]


def _carries_on(sheet: pd.DataFrame, earlier: int, later: int, layout: Layout, selection: Selection) -> bool:
    """Whether the header comes again with no title of its own, and is not followed by other values for old times."""
    header, first_data, again, next_data = texts_of(sheet.iloc[[earlier, earlier + 1, later, later + 1]])
    title = _text(sheet, _title_row(sheet, later))
    begins_again = first_data[layout.numeric[0]] == next_data[layout.numeric[0]]
    if begins_again and selection.table is None:  # Labels may tell the rows apart, or all may be copies.
        timed = sheet[earlier:][sheet.iloc[earlier:, layout.numeric[0]] != ""]
        begins_again = not selection.by and not timed.duplicated(keep="last").loc[: later - 1].all()
    return header == again and title in ("", _text(sheet, _title_row(sheet, earlier))) and not begins_again


def _title_row(sheet: pd.DataFrame, first_row: int) -> int | None:
    """The nearest row above that holds something, if that is a word and little else."""
    for row in range(first_row - 1, max(first_row - 4, -1), -1):
        if cells := [cell for cell in texts_of(sheet.iloc[[row]])[0] if cell]:
            return row if len(cells) <= 2 and _is_word(cells[0]) and _is_word(cells[-1]) else None
    return None


def _text(sheet: pd.DataFrame, row: int | None) -> str:
    return "" if row is None else " ".join(cell for cell in texts_of(sheet.iloc[[row]])[0] if cell)


def _side_by_side(sheet: pd.DataFrame, header_row: int, selection: Selection, log: Log) -> list[Block]:
    """Each begins with the same heading, such as that of the time. Different series that keep in step are one."""
    header = texts_of(sheet.iloc[[header_row]])[0]
    first = next(cell for cell in header if cell)
    starts = [place for place, cell in enumerate(header) if cell == first]
    if len(starts) == 1 or min(np.diff(starts)) == 1:
        return [Block("", sheet)]
    parts = [sheet.iloc[:, start:stop] for start, stop in itertools.pairwise([*starts, len(header)])]
    series = [place for place in range(starts[0], len(header)) if header[place] not in ("", first)]
    series = [place for place in series if plain(header[place]) in map(plain, selection.wanted)] or series
    if selection.table is None and series and len({header[place] for place in series}) == len(series):
        own_times = sorted({max(start for start in starts if start < place) for place in series})
        times = sheet.loc[header_row + 1 :, own_times]
        if _keep_in_step(times, first, log):
            longest = (times != "").sum().idxmax()
            return [Block("", sheet.drop(columns=[start for start in starts if start != longest]))]
    return [Block(_text(part, _title_row(part, header_row)), part[header_row:]) for part in parts]


def _keep_in_step(times: pd.DataFrame, name: str, log: Log) -> bool:
    """Whether the times in each row lie less than a step apart, as those of series that are measured in turn do."""
    times = times[(times != "").all(axis=1)]
    if times.eq(times.iloc[:, 0], axis=0).all(axis=None):
        return True
    decimal = "," if "," in str(times.values) else "."
    try:
        own = [read_times(times[p].to_frame(name), [name], decimal, DateOrder(None, False), Log("")) for p in times]
    except InputError:
        return False
    at = pd.DataFrame([column.values for column in own]).T
    lag, step = (at.max(axis=1) - at.min(axis=1)).max(), at[0].diff().abs().median()
    if 0 < lag < step:
        log.changes.append(f"Each row counts as one sample, though its times span up to {duration(lag, own[0].unit)}.")
    return bool(lag < step)


def _times_in(row: list[str]) -> tuple[int, str] | None:
    """Where a row's rising values begin, and whether they are "surely" times or only "perhaps"."""
    first = next((place for place, cell in enumerate(row) if VALUE.fullmatch(cell)), len(row))
    filled = [cell for cell in row[first : first + HEAD_LINES] if cell]
    cells = pd.Series(list(filter(VALUE.fullmatch, filled)), dtype=object)
    if len(cells) < max(MIN_TIMES, 0.9 * len(filled)):
        return None
    label = plain(next((cell for cell in reversed(row[:first]) if _is_word(cell)), ""))
    if column_kind(cells.rename(label)) != "number":
        return (first, "surely") if cells.nunique() >= MIN_TIMES else None
    if not rises_steadily(cells, tolerance=0.1, share=0.6):
        return None
    are_years = cells.str.fullmatch(r"(18|19|20)\d\d").all()
    return first, "surely" if TIME_NAME.fullmatch(label) or COUNTER_NAME.fullmatch(label) or are_years else "perhaps"


def _time_rows(rows: list[list[str]]) -> dict[int, tuple[int, str]]:
    """Those that head a stretch of rows with words, or nothing, to the left of their values."""
    found = {}
    for number, row in enumerate(rows[:-1]):
        below = next(filter(any, rows[number + 1 :]), [])
        has_label = any(map(_is_word, below[:1] or [""])) or not any(below[:1])
        is_first = not number or sum(map(bool, rows[number - 1])) < sum(map(bool, row)) / 2 or number - 1 in found
        if has_label and is_first and (times := _times_in(row)):
            labels, values = below[: times[0]], below[times[0] :]
            is_labelled = any(map(_is_word, labels)) and not any(map(VALUE.fullmatch, labels[:1]))
            if is_labelled and sum(bool(VALUE.fullmatch(cell)) for cell in values) >= MIN_TIMES:
                found[number] = times
    return found


def _unlabelled_time_row(rows: list[list[str]]) -> dict[int, tuple[int, str]]:
    """The first long row, if it holds only rising numbers and the table is wider than it is long."""
    sizes = [sum(map(bool, row)) for row in rows]
    number = sizes.index(max(sizes)) if sizes else 0
    is_wide = bool(sizes) and max(sizes) > sum(size > 1 for size in sizes) + 1
    times = _times_in(rows[number]) if is_wide else None
    return {number: times} if times and not any(rows[number][: times[0]]) else {}


def runs_along_rows(rows: list[list[str]], series_in: str | None, log: Log) -> bool:
    """From a sheet's first rows."""
    if series_in is not None:
        return series_in == "rows"
    time_rows = _time_rows(rows)
    sure = [number for number, (_, certainty) in time_rows.items() if certainty == "surely"]
    if not all(is_setting(rows[number]) for number in sure):
        return True
    if not (time_rows := time_rows or _unlabelled_time_row(rows)):
        return False
    number, (first, _) = next(iter(time_rows.items()))
    below = pd.DataFrame([row[:first] for row in rows[number + 1 :] if len(row) >= first])
    kinds = {column_kind(below[place]) for place in below if below[place].any()}
    doubt = (
        f"rising numbers along {log.place(number + 1)}, which may be times: "
        f"pass {option('series_in', 'rows')} if each row is a series, or else {option('series_in', 'columns')}."
    )
    if kinds == {"text", "number"}:  # The numbers beside the labels may be samples whose time is flawed.
        log.doubts.append(f"Each column was read as a series, despite {doubt}")
    if (times_run_down := bool(kinds - {"text"})) or sure:
        return not times_run_down
    raise InputError(f"{log.source} has {doubt}")


def lying_tables(sheet: pd.DataFrame) -> list[Block]:
    """The stretches of long rows, with each row a series. A new one begins where the times come again."""
    counts = (sheet != "").sum(axis=1).to_numpy()
    is_long = counts >= max(counts.max() / 4, MIN_TIMES)
    labels = [plain(next((cell for cell in row if cell != ""), "")) for row in sheet.values]
    stretches: list[list[int]] = []
    for row in np.flatnonzero(is_long).tolist():
        is_parted = bool(stretches) and row != stretches[-1][-1] + 1
        times = _times_in(texts_of(sheet.iloc[[row]])[0]) if is_parted else None
        begins_anew = times is not None and times[1] == "surely" and len(stretches[-1]) > 1
        if not stretches or begins_anew or labels[row] == labels[stretches[-1][0]]:
            stretches.append([])
        stretches[-1].append(row)
    if timed := [rows for rows in stretches if _times_in(texts_of(sheet.iloc[rows[:1]])[0])]:
        stretches = timed
    return [Block(_text(sheet, _title_row(sheet, rows[0])), sheet.iloc[rows]) for rows in stretches]


def turned_upright(cells: pd.DataFrame, log: Log) -> pd.DataFrame:
    """A lying table as a sheet whose first row is the header."""
    cells = cells.iloc[:, : 1 + np.flatnonzero((cells != "").any())[-1]]
    first_row = texts_of(cells[:1])[0]
    first = next((place for place, cell in enumerate(first_row) if VALUE.fullmatch(cell)), 1)
    labels = cells.iloc[:, :first].astype(str)
    names = [" ".join(" ".join(row).split()) for row in labels.values]
    for place in labels:  # One column may be enough to tell the series apart.
        if labels[place].is_unique and labels[place][1:].str.strip().all():
            names = labels[place].str.strip().tolist()
            if place < first - 1 and holds_numbers(labels[first - 1][1:]):
                log.changes.append(f"Passed over the numbers under {first_row[first - 1]!r}, which is not a time.")
            break
    heading = plain(names[0])
    if _times_in(first_row) and not (TIME_NAME.fullmatch(heading) or COUNTER_NAME.fullmatch(heading)):
        names[0] = "time"
    upright = np.vstack([np.array(names, object), cells.iloc[:, first:].to_numpy(object).T])
    return pd.DataFrame(upright, index=range(first - 1, cells.shape[1]))
