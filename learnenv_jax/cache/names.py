"""Tells what a function computes without tracing it, where that is certain."""

import functools
import inspect
from typing import Any

PACKAGE = __name__.partition(".")[0]


class UnnamedError(Exception):
    """Only a trace can tell what this computes."""


def name_of(value: Any) -> str:
    """A text that is the same in any process, and that with the package's source determines the value.

    Such a text exists for the package's top-level functions, for plain values, for the package's objects that carry a
    `digest` of their traced code, and for tuples and partial applications of all these.
    """
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if type(value) is tuple:
        return f"({', '.join(map(name_of, value))})"
    if type(value) is functools.partial:
        return f"partial{name_of((value.func, value.args, tuple(sorted(value.keywords.items()))))}"
    # The name of a lambda or of a nested function is not an identifier, and says nothing of what it closes over.
    if inspect.isfunction(value) and _is_ours(value) and value.__qualname__.isidentifier() and not value.__closure__:
        return f"{value.__module__}.{value.__qualname__}"
    if _is_ours(type(value)) and isinstance(getattr(value, "digest", None), str):
        return f"{type(value).__qualname__}({value.digest})"
    raise UnnamedError(type(value).__name__)


def _is_ours(definition: Any) -> bool:
    return str(definition.__module__).startswith(f"{PACKAGE}.")
