"""Takes the options out of a refusal's text, as a user would, for Python and for the command line."""

import ast
import json
import re
import shlex

import learnenv_jax as le
from learnenv_jax.cli import main

OPTION = re.compile(r"""(\w+)=(\[.*?\]|'[^']*'|"[^"]*"|[-\w.+]+) \((--[\w-]+(?: '[^']*'| [^\s)]+)?)\)""")
MAX_REFUSALS = 4


def options_in(message):
    """Each as its name, its value and the words of its flag."""
    return [(name, ast.literal_eval(value), shlex.split(flag)) for name, value, flag in OPTION.findall(message)]


def followed_in_python(source, **options):
    """The record, after taking the first piece of advice in each refusal, and the options that it took."""
    for _ in range(MAX_REFUSALS):
        try:
            return le.read_demand(source, **options), options
        except le.InputError as refusal:
            assert options_in(str(refusal)), refusal
            name, value, _ = options_in(str(refusal))[0]
            options[name] = value
    raise AssertionError(f"the advice {options} leads nowhere")


def followed_on_the_command_line(path, capsys, *words):
    """The report, likewise."""
    flags = {}
    for _ in range(MAX_REFUSALS):
        code = main(["demand", str(path), "--json", *words, *(word for flag in flags.values() for word in flag)])
        printed = capsys.readouterr()
        if code == 0:
            return json.loads(printed.out)
        name, _, flags[name] = options_in(printed.err)[0]
    raise AssertionError(f"the advice {flags} leads nowhere")
