"""A text, a sheet or a DataFrame as one kind of table: named columns, and rows that know their place."""

import difflib
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.checks import brief
from . import blocks
from .blocks import Selection
from .layout import COMMENT, HEAD_LINES, VALUE, Layout, find_layout, find_separator, plain, split
from .report import Log, listing

SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.IGNORECASE)
# The most cells that a text may be padded to, for each of its characters.
MAX_PADDING = 10


def find_column(argument: str, name: Any, known: Sequence[str], log: Log) -> str:
    """The one column that `name` means."""
    matches = [column for column in known if column == str(name)]
    if not matches:
        matches = [column for column in known if plain(column) == plain(name)]
    if len(matches) > 1:
        raise InputError(f"{log.source} has {len(matches)} columns called {name!r}: give each a name of its own.")
    if not matches:
        plain_names = [plain(column) for column in known]
        nearest = difflib.get_close_matches(plain(name), plain_names, n=1)
        hint = f"did you mean {known[plain_names.index(nearest[0])]!r}? Choose" if nearest else "choose"
        message = f"{argument}: {log.source} has no column {brief(name)}: {hint} from {listing(known)}."
        if any("," in column and plain(column.partition(",")[0]) == plain(name) for column in known):
            message += """ On the command line, put a name that has a comma in double quotes, as in '"A, B"'."""
        raise InputError(message)
    return matches[0]


def from_text(text: str, separator: str | None, selection: Selection, log: Log) -> tuple[pd.DataFrame, str]:
    """The table as strings, indexed by line number, and its separator."""
    lines = text.split("\n", HEAD_LINES)[:HEAD_LINES]
    if separator is None:
        separator = find_separator(lines, selection.wanted, log)
    elif not isinstance(separator, str) or len(separator := separator.replace("\\t", "\t")) != 1:
        raise InputError(f"separator={brief(separator)} is not one character: give one such as ';' or '\\t'.")
    rows = split(lines, separator)
    if blocks.runs_along_rows(rows, selection.series_in, log):
        return _from_lying(_parsed(text, separator, rows, 0, log), selection, log), separator

    layout = _layout(rows, selection, log)
    sheet = _parsed(text, separator, rows, layout.first_data, log)
    tables = blocks.upright_tables(sheet, layout, selection, log)
    if tables[0].cells is not sheet or selection.table is not None:
        return _from_plain(blocks.choose(tables, selection, log), selection, log), separator

    cells, header = sheet[layout.first_data :], None if layout.header is None else rows[layout.header]
    if header is not None:
        if len(header) == layout.width - 1 and cells[0][:50].tolist() == [str(n + 1) for n in range(len(cells[:50]))]:
            header = ["", *header]  # R numbers its rows, and gives that column no heading.
        beyond = (cells.iloc[:, len(header) :] != "").any(axis=1)
        # A remark below the table may hold the separator too.
        if beyond.any() and (beyond := cells[beyond][:50].map(VALUE.fullmatch).notna().any(axis=1)).any():
            raise InputError(
                f"{log.source} has more cells on line {beyond.idxmax() + 1} than its header has names ({len(header)}): "
                "mend that line, or put quotes round numbers with commas."
            )
    return _named(cells, header, layout, log), separator


def _parsed(text: str, separator: str, head: list[list[str]], first_data: int, log: Log) -> pd.DataFrame:
    """Every line's cells. Those above the data are taken from `head`, since a title may hold a lone quote."""
    body = re.sub(rf"\n[ \t]*{COMMENT}.*", "\n", "\n" + text.split("\n", first_data)[-1])[1:]
    lines = body.split("\n")
    width = max(map(len, head))
    widest = 1 + max(line.count(separator) for line in lines) if separator != " " else width
    if widest * len(lines) < MAX_PADDING * len(text):  # One stray line must not widen a million others.
        width = max(width, widest)
    columns = range(width + 1)  # One spare column shows up a row that is too long.
    try:
        cells = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=r"\s+" if separator == " " else separator,
            names=columns,
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        reason = re.sub(
            r"line (\d+)", lambda found: f"line {int(found[1]) + first_data}", str(error).split("error: ")[-1]
        )
        raise InputError(f"{log.source} is not a regular table ({reason.strip()}): mend that line.") from None
    above = pd.DataFrame([row + [""] * (len(columns) - len(row)) for row in head[:first_data]], None, columns, object)
    return pd.concat([above, cells], ignore_index=True) if first_data else cells


def from_sheet(sheet: pd.DataFrame, selection: Selection, log: Log) -> pd.DataFrame:
    """The table of a worksheet, indexed by row number."""
    rows = blocks.texts_of(sheet[:HEAD_LINES])
    if blocks.runs_along_rows(rows, selection.series_in, log):
        return _from_lying(sheet, selection, log)
    tables = blocks.upright_tables(sheet, _layout(rows, selection, log), selection, log)
    return _from_plain(blocks.choose(tables, selection, log), selection, log)


def _layout(rows: list[list[str]], selection: Selection, log: Log) -> Layout:
    """That of the first table, if the header of a later and larger one can be found again from there."""
    if (layout := find_layout(rows, selection.wanted)) is None:
        raise InputError(f"{log.source} has no table of numbers in its first {HEAD_LINES} {log.row_word}s: check it.")
    above = rows[: layout.header or 0]
    is_later = blocks.holds_a_table(above) and "".join(rows[len(above)][: layout.numeric[0] + 1]) != ""
    return _layout(above, selection, log) if is_later else layout


def _from_plain(cells: pd.DataFrame, selection: Selection, log: Log) -> pd.DataFrame:
    cells = cells.set_axis(range(cells.shape[1]), axis=1)
    rows = blocks.texts_of(cells[:HEAD_LINES])
    layout = _layout(rows, selection, log)
    return _named(cells.iloc[layout.first_data :], None if layout.header is None else rows[layout.header], layout, log)


def _from_lying(sheet: pd.DataFrame, selection: Selection, log: Log) -> pd.DataFrame:
    tables = blocks.lying_tables(sheet)
    if not tables:
        raise InputError(f"{log.source} has no row of three or more values: leave series_in out.")
    upright = blocks.turned_upright(blocks.choose(tables, selection, log), log)
    log.notes.append("Each row is a series.")
    log.row_word = "column"
    return _named(upright.iloc[1:], blocks.texts_of(upright.iloc[:1])[0], Layout(0, 1, upright.shape[1], ()), log)


def from_frame(frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A DataFrame with any index that means something as its first columns, indexed by position."""
    table = pd.DataFrame(frame).copy(deep=False)
    table.columns = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    index = table.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind not in "iu":
        table = table.rename_axis("time")
    keep = any(name is not None for name in table.index.names) and not set(table.index.names) & set(table.columns)
    table = table.reset_index(drop=not keep)
    for place, dtype in enumerate(table.dtypes):
        if isinstance(dtype, pd.ArrowDtype):
            table.isetitem(place, _in_numpy(table.iloc[:, place]))
    return table.rename(columns=lambda name: str(name).strip())


def _in_numpy(column: pd.Series) -> Any:
    if column.dtype.kind in "iuf":
        return column.to_numpy(float, na_value=np.nan)
    return pd.Series([None if cell is pd.NA else cell for cell in column.tolist()], dtype=object).infer_objects().array


def _named(cells: pd.DataFrame, header: list[str] | None, layout: Layout, log: Log) -> pd.DataFrame:
    """The rows that hold something, under their names. A column without one is known by its number."""
    if skipped := layout.first_data - (header is not None):
        log.notes.append(f"Skipped {skipped:,} {log.row_word}(s) above the data, besides any header.")
    cells = cells.set_axis(cells.index + 1)
    filled = cells.to_numpy() != ""
    names = [" ".join(name.split()) for name in header or []] + [""] * cells.shape[1]
    keep = filled.any(axis=1)
    if (empty := (~keep).sum()) and keep.any():
        log.notes.append(f"Skipped {empty:,} {log.row_word}(s) that are empty or comments.")
    used = [place for place in range(cells.shape[1]) if filled[:, place].any() or names[place]]
    if header is not None and used and (again := (cells[used[-1]] == names[used[-1]]).to_numpy() & keep).any():
        again &= (cells[used[0]] == names[used[0]]).to_numpy()
        log.notes.append(f"Skipped {again.sum():,} repeat(s) of the header.")
        keep &= ~again
    for row in np.flatnonzero(keep)[-5:]:
        if used and SUMMARY.fullmatch(label := str(cells[used[0]].iloc[row]).strip()):
            log.changes.append(f"Dropped the summary {label!r} on {log.place(cells.index[row])}.")
            keep[row] = False
    return cells.loc[keep, used].set_axis([names[place] or str(place + 1) for place in used], axis=1)
