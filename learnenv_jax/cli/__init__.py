"""The `learnenv` command. Its own help loads neither JAX nor NumPy, so each command is imported on first use."""

import functools
import importlib
import os
import warnings
from collections.abc import Sequence

import click

from .._version import __version__
from ..errors import InputError, PeerError
from .encoding import spelling_out

# Each command's module, and its line in the help.
COMMANDS = {
    "sweep": ("sweep", "Run a grid of parameters, print a table and save it."),
    "fit": ("fit", "Compare circuits at equal control input power."),
    "course": ("course", "Follow every variable of a model in time."),
    "plot": ("picture", "Draw a saved result."),
    "table": ("results", "Print or export the means of a saved sweep."),
    "join": ("results", "Join the results of array jobs into one."),
    "demand": ("demand", "Read a measured demand, and say what it holds."),
    "info": ("info", "Show the versions and the devices found."),
    "check": ("check", "Check every engine on every device, and compare their speeds."),
}


class LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            ctx.fail(f"No such command {cmd_name!r}: choose from {', '.join(COMMANDS)}.")
        module_name, _ = COMMANDS[cmd_name]
        module = importlib.import_module(f".{module_name}", __name__)
        return getattr(module, cmd_name)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in COMMANDS.items()])


@click.group(cls=LazyGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def learnenv() -> None:
    """Simulate regulatory circuits that learn the statistics of their environment.

    \b
    Examples:
      learnenv sweep --circuit learning,sepi --gamma 0:0.1:40 --start settled --theory --out run.nc
      learnenv plot run.nc
      learnenv fit --target-cip 0.5 --gamma 0.05
      learnenv info
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Anything the user can put right is one line on standard error, not a traceback."""
    say_once = functools.cache(lambda text: click.echo(f"Warning: {text}", err=True))
    with warnings.catch_warnings(), spelling_out():
        warnings.showwarning = lambda message, *_, **__: say_once(str(message))
        try:
            return learnenv.main(arguments, "learnenv", standalone_mode=False, windows_expand_args=False) or 0
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
            return 0
        except click.ClickException as error:
            return _fail(error.format_message(), 2)
        except InputError as error:
            return _fail(str(error), 2)
        except OSError as error:
            return _fail(f"{error}. Put that right and run the same command again.", 1)
        except PeerError as error:
            # JAX's orderly exit would wait for the process that has gone.
            os._exit(_fail(str(error), 1))
        except click.Abort:
            return 130


def _fail(message: str, code: int) -> int:
    click.echo(f"Error: {message}", err=True)
    return code
