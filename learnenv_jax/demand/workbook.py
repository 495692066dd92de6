"""The cells of one sheet of a workbook, within limits that are checked before it is parsed."""

import datetime
import io
import posixpath
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from ..errors import InputError
from ..support.checks import brief
from .report import Log, listing, option
from .source import MAX_BYTES, check_size

WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# A workbook's XML is several times as long as the same table in a CSV file.
MAX_UNPACKED_BYTES = 2 * MAX_BYTES
# The parser lays out every cell from A1 to the farthest. So many may be empty, beyond a multiple of the full ones.
MAX_EMPTY_CELLS, EMPTY_PER_FULL = 10**6, 10
FULL_CELL = re.compile(rb'<(?:\w+:)?c\s[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
PIECE_BYTES = 2**22
# A spreadsheet counts days from here, so that is where a time past 24 hours seems to lie.
DAY_ZERO = datetime.datetime(1899, 12, 31)


def read_sheet(raw: bytes, sheet: str | None, log: Log) -> pd.DataFrame:
    """The cells of the chosen sheet, or of the only one with a table on it."""
    try:
        if raw.startswith(b"PK"):
            _check_archive(zipfile.ZipFile(io.BytesIO(raw)), sheet, log)
        with pd.ExcelFile(io.BytesIO(raw), engine="calamine") as book:
            names = [str(name) for name in book.sheet_names]
            chosen = [name for name in names if _is_chosen(name, sheet)]
            sheets = {name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False) for name in chosen}
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A damaged archive fails in many ways, and the parser's panic is no Exception.
        raise InputError(f"{log.source} is damaged or is no workbook ({error}): save it as xlsx or CSV.") from error
    if not sheets:
        raise InputError(f"sheet={brief(sheet)} is not in {log.source}: choose from {listing(names)}.")

    counts = {name: _numbers_near_the_top(cells) for name, cells in sheets.items()}
    tables = [name for name in sheets if counts[name] > max(counts.values()) / 10]
    if len(tables) > 1:
        raise InputError(
            f"{log.source} has tables on the sheets {listing(tables)}: choose one, as in {option('sheet', tables[0])}."
        )
    name = tables[0] if tables else max(sheets, key=lambda name: sheets[name].size)
    if len(names) > 1:
        log.notes.append(f"The table is on the sheet {name!r}.")
    return _with_elapsed_times(sheets[name])


def _is_chosen(name: str, sheet: str | None) -> bool:
    return sheet is None or name.casefold() == str(sheet).casefold()


def _numbers_near_the_top(cells: pd.DataFrame) -> int:
    return sum(type(cell) in (int, float) for cell in cells[:200].values.flat)


def _with_elapsed_times(cells: pd.DataFrame) -> pd.DataFrame:
    """An elapsed time of a day or more comes as a date in the first weeks of 1900, beside plain times of day."""
    types = cells.map(type)
    is_time = types.isin([datetime.time]).to_numpy()
    is_beside_times = is_time.any(axis=1, keepdims=True) | is_time.any(axis=0, keepdims=True)
    is_date = types.isin([datetime.date, datetime.datetime, pd.Timestamp]).to_numpy()
    for row, column in np.argwhere(is_beside_times & is_date).tolist():
        cell: Any = cells.iat[row, column]
        if cell.year == 1900:
            cells.iat[row, column] = (pd.Timestamp(cell) - DAY_ZERO).round("ms")
    return cells


def _check_archive(archive: zipfile.ZipFile, sheet: str | None, log: Log) -> None:
    check_size(f"{log.source}, unpacked,", sum(member.file_size for member in archive.infolist()), MAX_UNPACKED_BYTES)
    for name, path in _sheet_files(archive).items():
        if _is_chosen(name, sheet):
            _refuse_a_far_cell(archive, name, path, log)


def _sheet_files(archive: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's place in the archive, by its name. It is empty for any format but xlsx."""
    if "xl/workbook.xml" not in archive.namelist():
        return {}
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    paths = {link.get("Id"): posixpath.join("/xl", link.get("Target", "")).lstrip("/") for link in links}
    files = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link_id = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
        files[sheet.get("name", "")] = paths[link_id]
    return files


def _refuse_a_far_cell(archive: zipfile.ZipFile, name: str, path: str, log: Log) -> None:
    count, lowest, rightmost = 0, (b"A", b"1"), (b"A", b"1")
    with archive.open(path) as xml:
        rest = b""
        while piece := xml.read(PIECE_BYTES):
            whole_tags, mark, rest = (rest[-PIECE_BYTES:] + piece).rpartition(b">")
            cells = FULL_CELL.findall(whole_tags + mark)
            count += len(cells)
            lowest = max([lowest, *cells], key=lambda cell: int(cell[1]))
            rightmost = max([rightmost, *cells], key=lambda cell: (len(cell[0]), cell[0]))
    num_rows = int(lowest[1])
    num_columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(rightmost[0])))
    if num_rows * num_columns > MAX_EMPTY_CELLS + EMPTY_PER_FULL * count:
        corners = " and ".join(dict.fromkeys(b"".join(cell).decode() for cell in (lowest, rightmost)))
        raise InputError(
            f"The sheet {name!r} of {log.source} has {count:,} cells that hold something, but reaches as far as "
            f"{corners}: clear the stray cell, or copy the table to a new workbook."
        )
