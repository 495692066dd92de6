"""Numbers, lists, ranges and arrays as people type them."""

import csv
import re
import warnings
from collections.abc import Collection, Sequence
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..checks import bounded, one_of, whole
from ..errors import InputError
from ..grid import MAX_TRAJECTORIES

# These are nearly always below 1, so 0,35 is more likely one number than two.
SMALL = ("gamma", "kappa", "target_cip")
THOUSANDS = r"[1-9]\d{0,2}(,\d{3})+"
SWITCHES = {"true": True, "false": False, "on": True, "off": False, "yes": True, "no": False, "1": True, "0": False}


def number(name: str, text: str) -> int | float:
    """One number: 0.05, 5e7 or 1/875."""
    plain = text.strip().replace("−", "-")
    try:
        if re.fullmatch(r"[+-]?\d{1,18}", plain):
            return int(plain)
        if "/" in plain:
            above, below = (Fraction(Decimal(part)) for part in plain.split("/"))
            return float(above / below)
        return float(plain)
    except (ValueError, ArithmeticError):
        if re.fullmatch(THOUSANDS, plain):
            raise _thousands_separator(name, plain) from None
        comma = ", with a point and no comma" if "," in plain else ""
        raise InputError(f"{name}={text!r} is not a number: give one like 0.05, 5e7 or 1/875{comma}.") from None


def values(name: str, text: str, *, as_labels: bool = False) -> np.ndarray:
    """One number, a comma list, or start:stop:count[:log] with both ends included. Lists may hold ranges.

    With `as_labels`, a range gives 0.05 where its arithmetic gives 0.05000000000000001.
    """
    items = [item.strip() for item in text.strip().strip("[]").split(",") if item.strip()]
    if not items:
        raise InputError(f"{name}={text!r} is empty: give a number, a comma list or start:stop:count.")
    parts = [_range(name, item, as_labels) if ":" in item else [float(number(name, item))] for item in items]
    return np.concatenate(parts)


def _range(name: str, text: str, as_labels: bool) -> np.ndarray:
    parts = text.split(":")
    geometric = len(parts) == 4 and parts[3].strip().lower() == "log"
    if len(parts) != 3 + geometric:
        raise InputError(
            f"{name}={text!r} is not a range: use start:stop:count, such as 0:0.1:40, or start:stop:count:log."
        )
    start, stop, count = bounded(name, [number(name, part) for part in parts[:3]])
    if count > 0 and count != round(count):
        wanted = abs(stop - start) / count + 1
        fix = f": for that step, write {parts[0]}:{parts[1]}:{wanted:.0f}" if abs(wanted - round(wanted)) < 1e-6 else ""
        raise InputError(f"{name}={text} seems to end in a step, but start:stop:count ends in a count{fix}.")
    size = whole(f"the count in {name}={text} (start:stop:count), count", count, at_most=MAX_TRAJECTORIES)
    if geometric and np.sign(start) * np.sign(stop) <= 0:
        raise InputError(f"{name}={text} cannot be spaced by ratios: give two ends of one sign, and neither 0.")
    found = (np.geomspace if geometric else np.linspace)(start, stop, size)
    if not as_labels:
        return found
    scales = np.abs(found) if geometric else np.full(size, max(abs(start), abs(stop)) or 1.0)
    digits = 9 - np.floor(np.log10(scales)).astype(int)
    short = np.array(
        [round(value, places) + 0.0 for value, places in zip(found.tolist(), digits.tolist(), strict=True)]
    )
    return np.where(np.abs(short - found) < 1e-14 * scales, short, found)


def warn_of_slips(name: str, text: str, *, may_repeat: bool = False) -> None:
    """Point out values that can run, but are probably not what was meant."""
    plain, found = text.strip(), values(name, text, as_labels=True)
    read_as = f"{name}={plain} is read as the values {', '.join(f'{value:g}' for value in found[:6])}"
    if re.search(r"(?<![\d.])[1-9]\d{0,2},000(?![\d.])", plain):
        slip = f"{read_as}. If the comma separates thousands, leave it out."
    elif re.search(r"\d,0\d", plain) or (name in SMALL and re.fullmatch(r"0,\d+", plain)):
        slip = f"{read_as}. If the comma is a decimal mark, write a point in its place."
    elif single := [p for item in plain.strip("[]").split(",") if len(p := item.split(":")) > 2 and _one_of_two(p)]:
        slip = (
            f"{name}={plain} has a count of 1, so it stops at {single[0][0]}. A range is start:stop:count, not a step."
        )
    elif not may_repeat and (counts := np.unique(found, return_counts=True))[1].max() > 1:
        slip = f"{name}={plain} holds {counts[0][counts[1].argmax()]:g} more than once, so that point is run again."
    else:
        return
    warnings.warn(slip, stacklevel=1)


def _one_of_two(parts: list[str]) -> bool:
    start, stop, count = (number("range", part) for part in parts[:3])
    return count == 1 and start != stop


def lengths(name: str, text: str, epochs: int) -> np.ndarray | float:
    """A number of steps, or one for each epoch."""
    found = values(name, text)
    if re.fullmatch(THOUSANDS, text.strip()) and (len(found) != epochs or ",0" in text):
        raise _thousands_separator(name, text.strip())
    return found if len(found) > 1 else found[0]


def _thousands_separator(name: str, text: str) -> InputError:
    return InputError(f"{name}={text} has a thousands separator, but commas make lists: write {text.replace(',', '')}.")


def array(name: str, text: str, axes: int | None) -> np.ndarray:
    """A vector 1,2, a matrix 1,0;0,1 or [[1,0],[0,1]], or a text file with one row a line."""
    if Path(text).suffix.lower() in (".csv", ".tsv", ".txt"):
        cells = _cells_of_file(name, text)
    else:
        lines = filter(None, (line.strip(" ,") for line in re.split(r"[;\n\]]", text.replace("[", " "))))
        cells = {f"row {index}": re.split(r"\s*,\s*|\s+", line) for index, line in enumerate(lines, 1)}
    rows = [[number(f"in {place}, {name}", cell) for cell in row] for place, row in cells.items()]
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{name}={text} is not a regular array: give rows of one length, such as '1,0;0,1'.")
    found = np.array(rows, float)
    is_vector = (axes == 1 and 1 in found.shape) or (axes is None and len(found) == 1 and found.size > 1)
    return found.ravel() if is_vector else found


def _cells_of_file(name: str, file: str) -> dict[str, list[str]]:
    """Each line's cells by its place, without comments and the empty cells at its end."""
    try:
        raw = Path(file).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"{name}={file} cannot be read ({error.strerror}): give a file that exists.") from None
    text = raw.decode("utf-16" if raw.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig", errors="replace")
    lines = {at: line for at, line in enumerate(text.splitlines(), 1) if not re.match(r"\s*#(\s|$)|sep=", line)}
    mark = next((mark for mark in ";\t," if any(mark in line for line in lines.values())), " ")
    rows = (
        next(csv.reader([line.rstrip(f" {mark}")], delimiter=mark, skipinitialspace=True)) for line in lines.values()
    )
    # Where commas do not part the cells, they are decimal marks.
    return {
        f"line {at} of {file}": row if mark == "," else [cell.replace(",", ".") for cell in row]
        for at, row in zip(lines, rows, strict=True)
        if any(row)
    }


def setting(name: str, text: str, usual: object) -> object:
    """A value of the same type as `usual`."""
    if "," in text:
        raise InputError(f"{name}={text} is a setting, which cannot be an axis: give one value, and run once for each.")
    if isinstance(usual, bool):
        return SWITCHES[one_of(name, text.strip().lower(), SWITCHES)]
    return whole(name, number(name, text), at_least=-(2**63)) if isinstance(usual, int) else text.strip()


def choice(name: str, text: str, known: Collection[str]) -> str:
    """One of the known words, in any case, and with or without its hyphens."""
    by_letters = {re.sub("[-_ ]", "", word): word for word in known}
    return by_letters.get(re.sub("[-_ ]", "", text.lower())) or one_of(name, text, known)


def words(text: str) -> list[str]:
    return list(dict.fromkeys(word.strip() for word in text.split(",") if word.strip())) or [text]


def assignments(option: str, texts: Sequence[str]) -> dict[str, str]:
    """Repeated NAME=VALUES options."""
    found = {}
    for text in texts:
        name, sign, rest = text.partition("=")
        name = name.strip().replace("-", "_")
        if not sign or name in found:
            raise InputError(f"{option} {text!r} cannot be used: give NAME=VALUES, once for each name.")
        found[name] = rest
    return found
