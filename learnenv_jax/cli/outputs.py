"""The files that a command writes: checked before the work, and written after it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import xarray as xr

from ..errors import InputError
from ..results.means import means
from ..results.storage import check_result_path, save
from ..support.files import as_path
from .parsing import with_options
from .picture import FORMATS, check_picture_path, draw

table_option = click.option("--table", metavar="FILE", help="Also save the printed table of means, as .csv.")


def output_options(out_help: str) -> Callable[..., Any]:
    return with_options(
        [
            click.option("--out", multiple=True, metavar="FILE", help=f"{out_help} It may be repeated."),
            click.option("--plot", "picture", metavar="FILE", help="Also draw the result, as .png, .pdf or .svg."),
            click.option("--overwrite", is_flag=True, help="Replace existing output files."),
        ]
    )


class Outputs:
    """The files named by --out, --table and --plot. `default` stands in for a missing --out."""

    def __init__(self, flags: dict[str, Any], default: str | None = None) -> None:
        result_names = flags["out"]
        if not result_names and default is not None:
            result_names = [default]
        self.results = [as_path("--out", name) for name in result_names]
        self.table = None if flags.get("table") is None else as_path("--table", flags["table"])
        self.picture = None if flags["picture"] is None else as_path("--plot", flags["picture"])
        self.overwrite = flags["overwrite"]
        self.paths = [path for path in (*self.results, self.table, self.picture) if path is not None]

        inputs = _input_files(flags)
        for index, path in enumerate(self.paths):
            if _is_among(path, inputs):
                raise InputError(f"{path} is read by this command, and would be lost: give the output another name.")
            if _is_among(path, self.paths[:index]):
                raise InputError(f"{path} is named as an output twice: give each output its own name.")

    def refuse_as_checkpoint(self, path: Path) -> None:
        if _is_among(path, self.paths):
            raise InputError(f"--checkpoint {path} is also an output: choose another name.")

    def check(self, *, recorded: bool) -> None:
        # Beside a netCDF file, a CSV may leave the series out.
        series_kept = any(path.suffix.lower() == ".nc" for path in self.results)
        for path in self.results:
            if path.suffix.lower() in FORMATS:
                raise InputError(f"--out {path} is a picture: use --plot for it, and --out for a .nc or .csv file.")
            check_result_path("--out", path, overwrite=self.overwrite, recorded=recorded and not series_kept)
        if self.table is not None:
            check_result_path("--table", self.table, overwrite=self.overwrite, recorded=False)
        if self.picture is not None:
            check_picture_path("--plot", self.picture, overwrite=self.overwrite)

    def save(self, data: xr.Dataset) -> None:
        for path in self.results:
            kept = data if path.suffix.lower() == ".nc" else data.drop_dims("step", errors="ignore")
            save(kept, path, overwrite=self.overwrite)
        if self.table is not None:
            save(means(data), self.table, overwrite=self.overwrite)

    def draw(self, data: xr.Dataset, **options: Any) -> None:
        if self.picture is not None:
            draw(data, self.picture, **options)

    def __str__(self) -> str:
        *others, last = map(str, self.paths)
        return f"{', '.join(others)} and {last}" if others else last


def _input_files(flags: dict[str, Any]) -> list[Path]:
    """The files that --demand and --array name."""
    names = [flags.get("demand") or ""]
    for assignment in flags.get("arrays", ()):
        _, _, value = assignment.partition("=")
        names.append(value.strip())
    names = [os.path.expanduser(name) for name in names]
    return [Path(name) for name in names if os.path.isfile(name)]


def _is_among(path: Path, others: list[Path]) -> bool:
    return any(path.resolve() == other.resolve() for other in others)
