"""`learnenv demand`, and the options that give another command a measured demand."""

import csv
import dataclasses
import json
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from ..errors import FitWarning, InputError

if TYPE_CHECKING:
    from ..environments.estimation import Estimate
    from ..environments.recorded import Recorded

# Each flag with its placeholder and its help.
READING = {
    "columns": ("NAMES", "The file's columns of demands [all that hold numbers]."),
    "time_column": ("NAMES", "Its time, or date and clock, or none [found]."),
    "by": ("NAME", "In a long table, the column that names each row's series."),
    "missing": ("VALUES", "What stands for a missing value, such as -200, or none."),
    "max_gap": ("N", "The most samples in a row to interpolate [3]."),
    "resample": ("LENGTH", "Average over even intervals, such as 1h."),
    "spread": ("VALUES", "Scale to a mean of 1 and this sd, or one for each column [divide by the mean]."),
    "interval": ("X", "Model time between samples [from the correlation time]."),
    "repeats": ("N", "How often to play the record [enough for 5e7 steps]."),
    "decimal": ("MARK", "The decimal mark [found]."),
    "separator": ("MARK", "What separates the cells [found]."),
    "encoding": ("NAME", "The text's encoding [found]."),
    "sheet": ("NAME", "The workbook's sheet [the one with a table]."),
}


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    command = click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024.")(command)
    for name, (metavar, text) in reversed(READING.items()):
        command = click.option(_flag(name), metavar=metavar, help=text)(command)
    return command


def demand_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `--demand FILE` and the options that say how to read it. `environment_from` takes their values."""
    text = "A measured demand (CSV, TSV or xlsx) as the environment."
    return click.option("--demand", metavar="FILE", help=text)(reading_options(command))


def environment_from(given: dict[str, Any]) -> "Recorded | None":
    """The record that `--demand` names, if it was given. Its report goes to standard error."""
    if given.get("demand") is None:
        if stray := [name for name in (*READING, "day_first") if given.get(name) is not None]:
            raise InputError(f"{_flag(stray[0])} describes a measured demand: add --demand FILE.")
        return None
    record = _read(given["demand"], given)
    click.echo(record.reading, err=True)
    return record


def _read(path: str, given: dict[str, Any]) -> "Recorded":
    from ..demand.read import read_demand
    from .values import number, values

    def names(_: str, text: str) -> list[str]:
        return [word.strip() for word in next(csv.reader([text], skipinitialspace=True), []) if word.strip()]

    def names_or_none(name: str, text: str) -> list[str]:
        return [] if text.strip().lower() == "none" else names(name, text)

    parsers: dict[str, Callable[[str, str], Any]] = {"columns": names, "spread": values}
    parsers |= dict.fromkeys(["time_column", "missing"], names_or_none)
    parsers |= dict.fromkeys(["max_gap", "interval", "repeats"], number)
    options = {
        name.removesuffix("_column"): parsers[name](name, text) if name in parsers else text
        for name in READING
        if (text := given.get(name)) is not None
    }
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The report says the same.
        return read_demand(path, dayfirst=given.get("day_first"), **options)


@click.command()
@click.argument("file")
@reading_options
@click.option("--plot", "--out", "picture", metavar="FILE", help="A .png, .pdf or .svg file [FILE-demand.png, here].")
@click.option("--no-plot", is_flag=True, help="Draw nothing. --json draws only with --plot.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def demand(file: str, picture: str | None, no_plot: bool, as_json: bool, **given: Any) -> None:
    """Say what a measured series holds, fit the paper's model to it, and draw it.

    An earlier picture of that name is redrawn. `learnenv sweep --demand FILE` takes the same options.

    \b
    Examples:
      learnenv demand load.csv --columns COAST,NCENT
      learnenv demand air.csv --columns CO,NOx --missing -200 --max-gap 200 --json
    """
    from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
    from ..files import as_path, write_atomically

    if no_plot and picture is not None:
        raise InputError("--plot and --no-plot contradict each other: give one.")
    path = None
    if picture is not None or not (no_plot or as_json):
        from .picture import check_picture_path

        path = as_path("--plot", f"{as_path('FILE', file).stem}-demand.png" if picture is None else picture)
        check_picture_path("--plot", path, overwrite=True)
    record, fitted, unfitted = _read(file, given), None, ""
    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # The verdict is printed.
            fitted = OrnsteinUhlenbeck.fitted_to(record)
    except InputError as error:
        unfitted = f"No model was fitted: {error}"
    found = None if fitted is None else fitted.estimate
    if as_json:
        fit = found and found._asdict() | {"adequate": found.adequate}
        report = dataclasses.asdict(record.reading) | {"fit": fit, "verdict": found.verdict if found else unfitted}
        click.echo(json.dumps(report, indent=2, default=lambda array: array.tolist()))
    else:
        click.echo(f"{record.reading}\n{_describe(found) if found else unfitted}")
    if path is not None:
        from ..plot.demand import demand as draw

        figure = draw(record, fitted)
        write_atomically(path, lambda out: figure.savefig(out, format=path.suffix.lower()[1:], dpi=150))
        click.echo(f"Wrote {path}.", err=True)


def _describe(found: "Estimate") -> str:
    import numpy as np

    lines = [f"The nearest Ornstein-Uhlenbeck model has Γ = {found.gamma:.3g} ± {found.gamma_se:.2g} and M ="]
    for values, errors in zip(found.stiffness, found.stiffness_se, strict=True):
        lines.append(
            "".join(f"{value:10.3g} ± {error:<7.2g}" for value, error in zip(values, errors, strict=True)).rstrip()
        )
    if len(found.stiffness) == 2:
        (soft, stiff), axes = np.linalg.eigh(found.stiffness)
        angle = (np.degrees(np.arctan2(axes[1, 0], axes[0, 0])) + 90) % 180 - 90
        lines.append(f"Its main direction is α = {angle:.1f}°, and its anisotropy is {np.sqrt(stiff / soft):.3g}.")
    return "\n".join([*lines, found.verdict])
