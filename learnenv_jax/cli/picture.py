"""`learnenv plot`."""

from pathlib import Path
from typing import Any

import click
import xarray as xr

from ..errors import InputError
from ..results.storage import load
from ..support.files import as_path, check_destination, write_atomically
from .parsing import Command

FORMATS = (".png", ".pdf", ".svg")


def check_picture_path(name: str, path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{name} {path} has an unknown ending: use {', '.join(FORMATS)}.")
    check_destination(name, path, overwrite=overwrite)


def draw(data: xr.Dataset, path: Path, **options: Any) -> None:
    from ..plot import overview

    save_figure(overview(data, **options), path)


def save_figure(figure: Any, path: Path) -> None:
    write_atomically(path, lambda file: figure.savefig(file, format=path.suffix.lower()[1:], dpi=150))


@click.command(cls=Command)
@click.argument("result")
@click.option("--out", multiple=True, metavar="FILE", help="A .png, .pdf or .svg file [RESULT, ending in .png].")
@click.option("--quantity", metavar="NAME", help="What to draw [performance and cip].")
@click.option("--x", metavar="NAME", help="The horizontal axis [the longest swept one].")
@click.option("--y", metavar="NAME", help="The vertical axis of a heat map [the next longest].")
def plot(result: str, out: tuple[str, ...], **options: Any) -> None:
    """Draw a saved result. An earlier picture of that name is redrawn.

    Two long axes give heat maps; --x alone gives curves. A recorded sweep gives time series.

    \b
    Examples:
      learnenv plot run.nc
      learnenv plot run.nc --quantity learned_angle --x alpha --out angle.pdf
    """
    source = as_path("RESULT", result)
    data = load(source)
    paths = [as_path("--out", name) for name in out] or [source.with_suffix(".png")]
    for path in paths:
        check_picture_path("--out", path, overwrite=True)
    for path in paths:
        draw(data, path, **options)
        click.echo(f"Wrote {path}.", err=True)
