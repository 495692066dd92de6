"""The types of the options' values, and the kind of command that reads them."""

import csv
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import click
import numpy as np
from click.core import ParameterSource

from ..errors import InputError
from .values import assignments, number, values, words

Decorated = TypeVar("Decorated", bound=Callable[..., Any])
OptionDecorator = Callable[[Any], Any]


class Number(click.ParamType):
    """One number: 0.05, 5e7 or 1/875."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int | float:
        return number(_name_of(param), str(value))


class Word(click.ParamType):
    """One word, in any case."""

    name = "word"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        return value.lower()


class CommaList(click.ParamType):
    """A list that may have spaces after its commas. It stays text, for options whose meaning depends on others."""

    name = "values"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value


class Values(CommaList):
    """Numbers and ranges, as one array."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> np.ndarray:
        return values(_name_of(param), value)


class Names(CommaList):
    """Names of models or parameters, each kept once."""

    name = "names"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[str]:
        return words(value) if value else []


class Shares(CommaList):
    """One number, or NAME=NUMBER for each of several quantities."""

    name = "share"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if "=" not in value:
            return number(_name_of(param), value)
        texts = assignments(f"--{_name_of(param)}", words(value))
        return {name: number(f"{_name_of(param)} of {name}", text) for name, text in texts.items()}


class Cells(CommaList):
    """Text from a table's cells. As in a CSV file, double quotes keep a comma inside a cell."""

    name = "names"

    def __init__(self, *, may_be_none: bool = False) -> None:
        self.may_be_none = may_be_none

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> list[str]:
        if self.may_be_none and value.strip().lower() == "none":
            return []
        cells = next(csv.reader([value], skipinitialspace=True), [])
        return [cell.strip() for cell in cells if cell.strip()]


def _name_of(param: click.Parameter | None) -> str:
    return "value" if param is None else str(param.name)


class Command(click.Command):
    """A command that refuses a repeated option, and reads an unquoted `0.1, 0.2` as one list."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        return super().parse_args(ctx, _with_lists_joined(args, self.get_params(ctx)))


def _with_lists_joined(arguments: list[str], parameters: list[click.Parameter]) -> list[str]:
    """The arguments with each list as one word. From the first that click will refuse, they stay as they are."""
    # By each spelling: the option, and the long flag by which a message names it.
    options: dict[str, tuple[click.Option, str]] = {}
    for option in parameters:
        if isinstance(option, click.Option):
            for spellings in (option.opts, option.secondary_opts):
                long_flags = [spelling for spelling in spellings if spelling.startswith("--")]
                options |= {spelling: (option, long_flags[-1]) for spelling in spellings}
    unread, read, seen = list(arguments), [], set()
    while unread:
        if unread[0] == "-" or not unread[0].startswith("-"):
            read.append(unread.pop(0))
            continue
        spelling, equals, value = unread[0].partition("=")
        if spelling not in options:
            break
        option, flag = options[spelling]
        has_value = bool(equals) or (not option.is_flag and len(unread) > 1)
        if has_value == option.is_flag:
            break
        if flag in seen and not option.multiple:  # Only the last use would count.
            raise InputError(f"{flag} is given more than once: give it once, with a comma list if it takes one.")
        seen.add(flag)
        read.append(unread.pop(0))
        if has_value:
            value = value if equals else unread.pop(0)
            while isinstance(option.type, CommaList) and unread and _continues_list(value, unread[0]):
                value += unread.pop(0)
            read[-1] = f"{spelling}={value}"
    return read + unread


def _continues_list(text: str, next_word: str) -> bool:
    return (text.endswith(",") or next_word.startswith(",")) and not next_word.startswith("--")


def with_options(options: Sequence[OptionDecorator]) -> Callable[[Decorated], Decorated]:
    """A decorator that adds a list of `click.option`s to a command, in their order."""

    def decorate(command: Decorated) -> Decorated:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def typed_values(options: Sequence[OptionDecorator]) -> dict[str, Any]:
    """The values of those `options` that the user gave to the running command, by name."""
    context = click.get_current_context()
    holder = with_options(options)(click.Command(None))
    names = [str(option.name) for option in holder.params]
    return {
        name: context.params[name]
        for name in names
        if context.get_parameter_source(name) is ParameterSource.COMMANDLINE
    }
