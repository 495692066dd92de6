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

    def make_parser(self, ctx: click.Context) -> Any:
        parser = super().make_parser(ctx)
        # click has no public way for an option to take a varying number of words.
        flags = {option: flag for flag, option in parser._long_opt.items()}
        for option, flag in flags.items():
            option.process = _OptionReader(flag, option.obj, option.process)  # type: ignore[method-assign]
        return parser


class _OptionReader:
    """Called by click's parser each time that it meets one option."""

    def __init__(self, flag: str, option: click.Parameter, store: Callable[[Any, Any], None]) -> None:
        self.flag = flag
        self.option = option
        self.store = store
        self.seen = False

    def __call__(self, value: Any, state: Any) -> None:
        if self.seen and not self.option.multiple:  # Only the last use would count.
            raise InputError(f"{self.flag} is given more than once: give it once, with a comma list if it takes one.")
        self.seen = True
        if isinstance(self.option.type, CommaList):
            unread_words = state.rargs
            while unread_words and _continues_list(value, unread_words[0]):
                value += unread_words.pop(0)
        self.store(value, state)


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
