"""Numbers, lists, ranges and arrays as people type them."""

import codecs
import csv
import re
import warnings
from collections.abc import Collection, Sequence
from decimal import Decimal
from fractions import Fraction
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..support.checks import bounded, one_of, whole
from ..systems.grid import MAX_TRAJECTORIES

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
            numerator, denominator = (Fraction(Decimal(part)) for part in plain.split("/"))
            return float(numerator / denominator)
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
    if len(parts) != 3 and not geometric:
        raise InputError(
            f"{name}={text!r} is not a range: use start:stop:count, such as 0:0.1:40, or start:stop:count:log."
        )
    start, stop, count = bounded(name, [number(name, part) for part in parts[:3]])
    if count > 0 and count != round(count):
        count_for_step = abs(stop - start) / count + 1
        fix = ""
        if abs(count_for_step - round(count_for_step)) < 1e-6:
            fix = f": for that step, write {parts[0]}:{parts[1]}:{count_for_step:.0f}"
        raise InputError(f"{name}={text} seems to end in a step, but start:stop:count ends in a count{fix}.")
    size = whole(f"the count in {name}={text} (start:stop:count), count", count, at_most=MAX_TRAJECTORIES)
    if geometric and np.sign(start) * np.sign(stop) <= 0:
        raise InputError(f"{name}={text} cannot be spaced by ratios: give two ends of one sign, and neither 0.")
    points = np.geomspace(start, stop, size) if geometric else np.linspace(start, stop, size)
    if not as_labels:
        return points
    scales = np.abs(points) if geometric else np.full(size, max(abs(start), abs(stop)) or 1.0)
    return _without_rounding_errors(points, scales)


def _without_rounding_errors(points: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Each point as a decimal of ten digits, if only float64's rounding of numbers of that scale sets them apart."""
    decimals = 9 - np.floor(np.log10(scales)).astype(int)
    rounded = np.array([round(point, places) for point, places in zip(points.tolist(), decimals.tolist(), strict=True)])
    rounded += 0.0  # This turns -0.0 into 0.0.
    return np.where(np.abs(rounded - points) < 1e-14 * scales, rounded, points)


def warn_of_slips(name: str, text: str, *, may_repeat: bool = False) -> None:
    """Point out values that can run, but are probably not what was meant."""
    slip = _likely_slip(name, text.strip(), may_repeat)
    if slip is not None:
        warnings.warn(slip, stacklevel=1)


def _likely_slip(name: str, text: str, may_repeat: bool) -> str | None:
    numbers = values(name, text, as_labels=True)
    first_few = ", ".join(f"{value:g}" for value in numbers[:6])
    read_as = f"{name}={text} is read as the values {first_few}"
    if re.search(r"(?<![\d.])[1-9]\d{0,2},000(?![\d.])", text):
        return f"{read_as}. If the comma separates thousands, leave it out."
    if re.search(r"\d,0\d", text) or (name in SMALL and re.fullmatch(r"0,\d+", text)):
        return f"{read_as}. If the comma is a decimal mark, write a point in its place."
    for item in text.strip("[]").split(","):
        if ":" in item:
            parts = item.split(":")
            start, stop, count = (number(name, part) for part in parts[:3])
            if count == 1 and start != stop:
                slip = f"{name}={text} has a count of 1, so it stops at {parts[0]}."
                return f"{slip} A range is start:stop:count, not a step."
    distinct, counts = np.unique(numbers, return_counts=True)
    if counts.max() > 1 and not may_repeat:
        return f"{name}={text} holds {distinct[counts.argmax()]:g} more than once, so that point is run again."
    return None


def lengths(name: str, text: str, num_epochs: int) -> np.ndarray | float:
    """A number of steps, or one for each epoch."""
    steps = values(name, text)
    # 500,700 may be two epochs' lengths, but 100,000 cannot be.
    if re.fullmatch(THOUSANDS, text.strip()) and (len(steps) != num_epochs or ",0" in text):
        raise _thousands_separator(name, text.strip())
    return steps if len(steps) > 1 else steps[0]


def _thousands_separator(name: str, text: str) -> InputError:
    return InputError(f"{name}={text} has a thousands separator, but commas make lists: write {text.replace(',', '')}.")


def array(name: str, text: str, axes: int | None) -> np.ndarray:
    """A vector 1,2, a matrix 1,0;0,1 or [[1,0],[0,1]], or a text file with one row a line."""
    if Path(text).suffix.lower() in (".csv", ".tsv", ".txt"):
        cells = _cells_of_file(name, text)
    else:
        lines = filter(None, (line.strip(" ,") for line in re.split(r"[;\n\]]", text.replace("[", " "))))
        cells = {f"row {index}": re.split(r"\s*,\s*|\s+", line) for index, line in enumerate(lines, 1)}
    rows = []
    for place, row in cells.items():
        rows.append([number(f"in {place}, {name}", cell) for cell in row])
    if len({len(row) for row in rows}) != 1:
        raise InputError(f"{name}={text} is not a regular array: give rows of one length, such as '1,0;0,1'.")
    matrix = np.array(rows, float)
    if axes is None:  # The parameter may have any shape, so a single row is a vector.
        is_vector = len(matrix) == 1 and matrix.size > 1
    else:
        is_vector = axes == 1 and 1 in matrix.shape
    return matrix.ravel() if is_vector else matrix


def _cells_of_file(name: str, file: str) -> dict[str, list[str]]:
    """Each line's cells by its place, without comments and the empty cells at its end."""
    try:
        raw = Path(file).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"{name}={file} cannot be read ({error.strerror}): give a file that exists.") from None
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    lines = {}
    for line_number, line in enumerate(raw.decode(encoding, errors="replace").splitlines(), 1):
        if not re.match(r"\s*#(\s|$)|sep=", line):
            lines[line_number] = line
    text = "".join(lines.values())
    separator = next((mark for mark in ";\t," if mark in text), " ")

    cells = {}
    for line_number, line in lines.items():
        row = next(csv.reader([line.rstrip(f" {separator}")], delimiter=separator, skipinitialspace=True))
        if separator != ",":  # Where commas do not part the cells, they are decimal marks.
            row = [cell.replace(",", ".") for cell in row]
        if any(row):
            cells[f"line {line_number} of {file}"] = row
    return cells


def setting(name: str, text: str, example: object) -> object:
    """A value of the same type as `example`."""
    if "," in text:
        raise InputError(f"{name}={text} is a setting, which cannot be an axis: give one value, and run once for each.")
    if isinstance(example, bool):
        return SWITCHES[one_of(name, text.strip().lower(), SWITCHES)]
    return whole(name, number(name, text), at_least=-(2**63)) if isinstance(example, int) else text.strip()


def choice(name: str, text: str, known: Collection[str]) -> str:
    """One of the known words, in any case, and with or without its hyphens."""
    by_letters = {re.sub("[-_ ]", "", word): word for word in known}
    return by_letters.get(re.sub("[-_ ]", "", text.lower())) or one_of(name, text, known)


def words(text: str) -> list[str]:
    return list(dict.fromkeys(word.strip() for word in text.split(",") if word.strip())) or [text]


def assignments(option: str, texts: Sequence[str]) -> dict[str, str]:
    """Repeated NAME=VALUES options."""
    by_name = {}
    for text in texts:
        name, sign, rest = text.partition("=")
        name = name.strip().replace("-", "_")
        if not sign or name in by_name:
            raise InputError(f"{option} {text!r} cannot be used: give NAME=VALUES, once for each name.")
        by_name[name] = rest
    return by_name
