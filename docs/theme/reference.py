"""What the reference needs beside the docstrings: the commands' own help, and the models' default values."""

import dataclasses
import textwrap
from typing import Any

import click
import griffe
import markdown
from markdown.preprocessors import Preprocessor

import learnenv_jax as le
from learnenv_jax.cli import COMMANDS, learnenv
from learnenv_jax.model import Model

MARK = "<!-- the help of every command -->"
WIDTH = 88


class _InsertHelp(Preprocessor):
    def run(self, lines: list[str]) -> list[str]:
        return [new for line in lines for new in (self._help().splitlines() if line == MARK else [line])]

    @staticmethod
    def _help() -> str:
        group, sections = click.Context(learnenv, info_name="learnenv", terminal_width=WIDTH), []
        for name in COMMANDS:
            context = click.Context(learnenv.get_command(group, name), group, name, terminal_width=WIDTH)
            sections.append(f"## learnenv {name}\n\n```text\n{context.get_help()}\n```\n")
        return "\n".join(sections)


class CommandHelp(markdown.Extension):
    def extendMarkdown(self, md: markdown.Markdown) -> None:
        md.preprocessors.register(_InsertHelp(md), "command help", priority=100)


class ModelSignatures(griffe.Extension):
    """A model becomes a dataclass only as it is imported, so its source shows no signature."""

    def on_class_instance(self, *, cls: griffe.Class, **_: Any) -> None:
        model = getattr(le, cls.name, None)
        if model is le.Reactions:  # It has a constructor of its own.
            return
        if isinstance(model, type) and issubclass(model, Model) and dataclasses.fields(model) and cls.docstring:
            arguments = ", ".join(map(_with_default, dataclasses.fields(model)))
            signature = textwrap.fill(f"{cls.name}({arguments})", WIDTH, subsequent_indent="    ")
            cls.docstring.value = f"```python\n{signature}\n```\n\n{cls.docstring.value}"


def _with_default(field: dataclasses.Field) -> str:
    if field.default is dataclasses.MISSING:
        return field.name
    return (
        f"{field.name}={field.default:.6g}" if isinstance(field.default, float) else f"{field.name}={field.default!r}"
    )
