"""The bytes of a file as text, within the size limit."""

import codecs
import itertools
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..support.checks import brief, readable_size
from .report import Log, option

MAX_BYTES = 200 * 10**6
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# A few accents in a table of numbers fit many code pages, so the usual ones are tried first.
USUAL_CODE_PAGES = ("cp1252", "mac_roman", "cp1250", "cp1251", "cp1253", "cp850", "shift_jis", "gb18030", "euc_kr")


def read_bytes(path: Path) -> bytes:
    try:
        check_size(path, path.stat().st_size, MAX_BYTES)
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)  # A pipe has no size to look up.
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): give the path of a CSV or xlsx file.") from error
    check_size(path, len(raw), MAX_BYTES)
    return raw


def check_size(name: Any, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"{name} holds {readable_size(size)}, past the limit of {readable_size(limit)}: "
            "save fewer rows or columns, or load it yourself and pass a DataFrame."
        )


def decode(raw: bytes, encoding: str | None, wanted: Sequence[str], log: Log) -> str:
    """The text, with plain line ends. `wanted` are names that it should hold, which settle a doubtful code page."""
    # Unless told the encoding, let a stray byte pass: in a number it is refused later, with its place.
    errors = "replace" if encoding is None else "strict"
    if encoding is None:
        encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if raw.startswith(mark)), None)
    encoding = encoding or _guess_encoding(raw, wanted, log)
    try:
        text = raw.decode(encoding, errors)
    except (LookupError, TypeError):
        raise InputError(f"encoding={brief(encoding)} is not known: give one such as 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{log.source} is not {encoding} text at line {line}: name its own, "
            f"which may be {option('encoding', _guess_encoding(raw, wanted, log))}."
        ) from None
    text = text.replace("\ufeff", "").rstrip("\x1a\0")
    if text.count("\0", 0, 1000) > 3:
        raise InputError(f"{log.source} is neither text nor a workbook: save it as CSV or xlsx, uncompressed.")
    return text.replace("\0", "\ufffd").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _guess_encoding(raw: bytes, wanted: Sequence[str], log: Log) -> str:
    head = raw[:4000]
    if head.count(0) > len(head) / 4:  # UTF-16 without its mark: every other byte of a number is 0.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if raw.isascii():
        return "utf-8"
    sample = b"\n".join(itertools.islice((line for line in raw.splitlines() if not line.isascii()), 200))
    foreign = [letter for letter in sample.decode("utf-8", "replace") if not letter.isascii()]
    if foreign.count("\ufffd") <= len(foreign) / 2:
        return "utf-8"
    from charset_normalizer import from_bytes

    # A lone µ or é is too little for the detector to judge.
    matches: Any = from_bytes(sample) if re.search(rb"[\x80-\xff]{3}", sample) else []
    plausible = [name for match in matches for name in match.could_be_from_charset]
    ranked = [name for name in USUAL_CODE_PAGES if name in plausible] + plausible + [*USUAL_CODE_PAGES, "latin-1"]
    texts = {name: sample.decode(name, "replace").casefold() for name in ranked if not name.startswith("utf")}
    readable = [name for name, text in texts.items() if "\ufffd" not in text]
    best = max(readable, key=lambda name: sum(word.casefold() in texts[name] for word in wanted))
    log.notes.append(f"The text is not UTF-8, and was read as {best}. If names look wrong, give the encoding.")
    return best
