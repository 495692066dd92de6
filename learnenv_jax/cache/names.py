"""Tells what a function computes without tracing it, where that is certain."""

import functools
import types
from typing import Any

PACKAGE = __name__.partition(".")[0]


class UnnamedError(Exception):
    """Only a trace can tell what this computes."""


@functools.singledispatch
def name_of(value: Any) -> str:
    """A text that is the same in any process, and that with the package's source determines the value.

    Plain values have one, and so have the package's own functions, its objects that carry a `digest` of their traced
    code, and tuples and partial applications of all these.
    """
    if value is None or type(value) in (bool, int, float, str):
        return repr(value)
    if isinstance(getattr(value, "digest", None), str):
        return f"{_own_name(type(value))}({value.digest})"
    raise UnnamedError(type(value).__name__)


@name_of.register
def _name_of_tuple(values: tuple) -> str:
    kind = "" if type(values) is tuple else _own_name(type(values))
    return f"{kind}({', '.join(map(name_of, values))})"


@name_of.register
def _name_of_function(function: types.FunctionType) -> str:
    if function.__closure__:
        raise UnnamedError(function.__qualname__)
    return _own_name(function)


@name_of.register
def _name_of_method(method: types.MethodType) -> str:
    return f"method{name_of((method.__func__, method.__self__))}"


@name_of.register
def _name_of_partial(partial: functools.partial) -> str:
    return f"partial{name_of((partial.func, partial.args, tuple(sorted(partial.keywords.items()))))}"


def _own_name(definition: Any) -> str:
    """That of a function or class of this package. Those with "<lambda>" or "<locals>" in them are not unique."""
    name = f"{definition.__module__}.{definition.__qualname__}"
    if not name.startswith(f"{PACKAGE}.") or "<" in name:
        raise UnnamedError(name)
    return name
