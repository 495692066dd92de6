"""The files that a command writes: checked before the work, and written after it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import xarray as xr

from ..errors import InputError
from ..files import as_path
from ..results.means import means
from ..results.storage import check_result_path, save
from .picture import FORMATS, check_picture_path, draw

table_option = click.option("--table", metavar="FILE", help="Also save the printed table of means, as .csv.")


def output_options(out_help: str) -> Callable[..., Any]:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in (
            click.option("--overwrite", is_flag=True, help="Replace existing output files."),
            click.option("--plot", "picture", metavar="FILE", help="Also draw the result, as .png, .pdf or .svg."),
            click.option("--out", multiple=True, metavar="FILE", help=f"{out_help} It may be repeated."),
        ):
            command = option(command)
        return command

    return decorate


class Outputs:
    def __init__(self, given: dict[str, Any], default: str | None = None) -> None:
        self.results = [as_path("--out", name) for name in given["out"] or ([default] if default else [])]
        self.table = None if given.get("table") is None else as_path("--table", given["table"])
        self.picture = None if given["picture"] is None else as_path("--plot", given["picture"])
        self.overwrite = given["overwrite"]
        self.paths = [path for path in (*self.results, self.table, self.picture) if path is not None]
        named = given.get("demand") or "", *(text.partition("=")[2].strip() for text in given.get("arrays", ()))
        read = list(map(os.path.expanduser, named))
        for index, path in enumerate(self.paths):
            if self.includes(path, [Path(name) for name in read if os.path.isfile(name)]):
                raise InputError(f"{path} is read by this command, and would be lost: give the output another name.")
            if self.includes(path, self.paths[:index]):
                raise InputError(f"{path} is named as an output twice: give each output its own name.")

    def includes(self, path: Path, among: list[Path] | None = None) -> bool:
        return path.resolve() in [other.resolve() for other in (self.paths if among is None else among)]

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
