"""Output for streams that cannot hold every character, such as a redirected one on Windows."""

import codecs
import contextlib
import io
import sys
import unicodedata
from collections.abc import Iterator

ERROR_HANDLER = "learnenv_spell_out"
PLAIN_SIGNS = {"−": "-", "±": "+/-", "°": " degrees", "·": "*", "×": "x", "²": "^2", "≤": "<=", "≥": ">=", "√": "sqrt"}


@contextlib.contextmanager
def spelling_out() -> Iterator[None]:
    """Have standard output and error write "Gamma" if they have no Γ."""
    codecs.register_error(ERROR_HANDLER, _spell_out)
    with contextlib.ExitStack() as restore:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and not codecs.lookup(stream.encoding).name.startswith("utf"):
                restore.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=ERROR_HANDLER)
        yield


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return _in_ascii(error.object[error.start]), error.start + 1


def _in_ascii(character: str) -> str:
    match unicodedata.name(character, "").split():
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.capitalize()
        case ["GREEK", "SMALL", "LETTER", name]:
            return name.lower()
    return PLAIN_SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()
