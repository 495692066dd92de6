"""A text, a sheet or a DataFrame as one kind of table: named columns, and rows that know their place."""

import difflib
import io
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..checks import brief
from ..errors import InputError
from .layout import COMMENT, HEAD_LINES, VALUE, Layout, find_layout, find_separator, plain, split
from .report import Log, listing, option

SUMMARY = re.compile(r"((grand )?total|sum|mean|average):?", re.IGNORECASE)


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


def from_text(text: str, separator: str | None, wanted: Sequence[str], log: Log) -> tuple[pd.DataFrame, str]:
    """The table as strings, indexed by line number, and its separator."""
    lines = text.split("\n", HEAD_LINES)[:HEAD_LINES]
    if separator is None:
        separator = find_separator(lines, wanted, log)
    elif not isinstance(separator, str) or len(separator := separator.replace("\\t", "\t")) != 1:
        raise InputError(f"separator={brief(separator)} is not one character: give one such as ';' or '\\t'.")
    rows = split(lines, separator)
    layout = find_layout(rows, wanted)
    if layout is None:
        raise InputError(f"{log.source} has no table of numbers in its first {HEAD_LINES} lines: check the file.")
    header = None if layout.header is None else rows[layout.header]
    body = re.sub(rf"\n[ \t]*{COMMENT}.*", "\n", "\n" + text.split("\n", layout.first_data)[-1])
    # One spare column shows up a row that is too long.
    width = max(map(len, rows[layout.header or layout.first_data :])) + 1
    try:
        cells = pd.read_csv(
            io.BytesIO(("\n" * layout.first_data + body[1:]).encode()),
            sep=r"\s+" if separator == " " else separator,
            names=range(width),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise InputError(
            f"{log.source} is not a regular table ({str(error).split('error: ')[-1].strip()}): "
            f"mend that line, or name the separator, as in {option('separator', ';')}."
        ) from None
    cells = cells[layout.first_data :]
    if header is not None:
        if len(header) == layout.width - 1 and cells[0][:50].tolist() == [str(n + 1) for n in range(len(cells[:50]))]:
            header = ["", *header]  # R numbers its rows, and gives that column no heading.
        beyond = (cells.iloc[:, len(header) :] != "").any(axis=1)
        # A remark below the table may hold the separator too.
        if beyond.any() and (beyond := cells[beyond][:50].map(VALUE.fullmatch).notna().any(axis=1)).any():
            raise InputError(
                f"{log.source} has more cells on line {beyond.idxmax() + 1} than its header has names ({len(header)}): "
                "mend that line, put quotes round numbers with commas, or give separator (--separator)."
            )
    return _named(cells, header, layout, log), separator


def from_sheet(cells: pd.DataFrame, wanted: Sequence[str], log: Log) -> pd.DataFrame:
    """The table of a worksheet, indexed by row number."""
    rows = [[str(cell).strip() for cell in row] for row in cells[:HEAD_LINES].values]
    if (layout := find_layout(rows, wanted)) is None:
        raise InputError(f"{log.source} has no table of numbers in its first {HEAD_LINES} rows: check the sheet.")
    return _named(cells[layout.first_data :], None if layout.header is None else rows[layout.header], layout, log)


def from_frame(frame: pd.DataFrame | pd.Series) -> pd.DataFrame:
    """A DataFrame with any index that means something as its first columns, indexed by position."""
    table = pd.DataFrame(frame).copy(deep=False)
    table.columns = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.columns]
    index = table.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind not in "iu":
        table = table.rename_axis("time")
    keep = any(name is not None for name in table.index.names) and not set(table.index.names) & set(table.columns)
    table = table.reset_index(drop=not keep)
    return table.rename(columns=lambda name: str(name).strip())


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
