"""`learnenv table` and `learnenv join`, which work on saved results."""

import glob
import os
from typing import Any

import click

from ..results import join as joining
from ..results.means import means
from ..results.storage import check_result_path, load, save
from ..results.tables import as_text
from ..support.files import as_path
from .outputs import Outputs, output_options, table_option
from .parsing import Command


@click.command(cls=Command)
@click.argument("result")
@click.option("--out", metavar="FILE", help="Also save the table, as .csv.")
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
def table(result: str, out: str | None, overwrite: bool) -> None:
    """Print a saved sweep's means over the realizations, with their errors and the worst status, or a fit's table.

    \b
    Example:
      learnenv table run.nc --out means.csv
    """
    summary = means(load(as_path("RESULT", result)))
    if out is not None:
        check_result_path("--out", as_path("--out", out), overwrite=overwrite, recorded=False)
        save(summary, out, overwrite=overwrite)
    click.echo(as_text(summary))


@click.command(cls=Command)
@click.argument("results", nargs=-1, required=True)
@output_options("A .nc or .csv file [joined.nc].")
@table_option
def join(**flags: Any) -> None:
    """Join sweeps that differ in their seeds, in their parts of one grid, or in both.

    Files that differ in anything else, overlap, or leave a hole in the grid are refused.

    \b
    Example:
      learnenv join part-*.nc --out all.nc --table means.csv
    """
    outputs = Outputs(flags, "joined.nc")
    data = joining.join([path for word in flags["results"] for path in _files_meant_by(word)])
    outputs.check(recorded="step" in data.dims)
    outputs.save(data)
    outputs.draw(data)
    click.echo(as_text(means(data)))
    click.echo(f"Wrote {outputs}.", err=True)


def _files_meant_by(word: str) -> list[str]:
    """Windows' shells pass a pattern on as it is. One that matches nothing stays, to be reported as missing."""
    path = os.path.expanduser(word)
    if os.path.exists(path):  # A file's own name may hold brackets.
        return [word]
    return sorted(glob.glob(path)) or [word]
