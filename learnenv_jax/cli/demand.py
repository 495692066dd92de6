"""`learnenv demand`, and the options that give another command a measured demand."""

import dataclasses
import json
import warnings
from typing import TYPE_CHECKING, Any

import click

from ..errors import FitWarning, InputError
from .parsing import Cells, Command, Number, Values, typed_values, with_options

if TYPE_CHECKING:
    from ..environments.estimation import Estimate
    from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck
    from ..environments.recorded import Recorded

# Keywords of `read_demand`, but for those in RENAMED.
READING_OPTIONS = [
    click.option("--columns", type=Cells(), help="The file's columns of demands [all that hold numbers]."),
    click.option("--time-column", type=Cells(may_be_none=True), help="Its time, or date and clock, or none [found]."),
    click.option(
        "--by", type=Cells(may_be_none=True), help="In a long table, the columns that name each row's series."
    ),
    click.option(
        "--missing",
        type=Cells(may_be_none=True),
        metavar="VALUES",
        help="What stands for a missing value, such as -200, or none.",
    ),
    click.option("--below-limit", type=Number(), metavar="X", help="The value of a cell like <0.01 [half the limit]."),
    click.option("--max-gap", type=Number(), metavar="N", help="The most samples in a row to interpolate [3]."),
    click.option("--resample", metavar="LENGTH", help="Average over even intervals, such as 1h."),
    click.option(
        "--spread", type=Values(), help="Scale to a mean of 1 and this sd, or one for each column [divide by the mean]."
    ),
    click.option(
        "--interval", type=Number(), metavar="X", help="Model time between samples [from the correlation time]."
    ),
    click.option("--repeats", type=Number(), metavar="N", help="How often to play the record [enough for 5e7 steps]."),
    click.option("--decimal", metavar="MARK", help="The decimal mark [found]."),
    click.option("--separator", metavar="MARK", help="What separates the cells [found]."),
    click.option("--encoding", metavar="NAME", help="The text's encoding [found]."),
    click.option("--sheet", metavar="NAME", help="The workbook's sheet [the one with a table]."),
    click.option("--day-first/--month-first", default=None, help="How to read 01/02/2024."),
    click.option("--year-first", is_flag=True, help="Read 24/01/02 as the second of January 2024."),
    click.option("--read-table", metavar="N|TITLE", help="Which of several tables in the file or sheet."),
    click.option("--series-in", metavar="rows|columns", help="Which way the series run [found]."),
]
RENAMED = {"time_column": "time", "day_first": "dayfirst", "year_first": "yearfirst", "read_table": "table"}
DEMAND_OPTIONS = [
    click.option("--demand", metavar="FILE", help="A measured demand (CSV, TSV or xlsx) as the environment."),
    *READING_OPTIONS,
]


def recorded_environment(flags: dict[str, Any]) -> "Recorded | None":
    """The record that `--demand` names, if it was given. Its report goes to standard error."""
    if "demand" not in flags:  # The command has no such option.
        return None
    if flags["demand"] is None:
        stray = list(typed_values(READING_OPTIONS))
        if stray:
            raise InputError(f"--{stray[0].replace('_', '-')} describes a measured demand: add --demand FILE.")
        return None
    record = _read(flags["demand"])
    click.echo(record.reading, err=True)
    return record


def _read(path: str) -> "Recorded":
    from ..demand.read import read_demand

    options = {RENAMED.get(name, name): value for name, value in typed_values(READING_OPTIONS).items()}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # The report says the same.
        return read_demand(path, **options)


@click.command(cls=Command)
@click.argument("file")
@with_options(READING_OPTIONS)
@click.option("--plot", "--out", "picture", metavar="FILE", help="A .png, .pdf or .svg file [FILE-demand.png, here].")
@click.option("--no-plot", is_flag=True, help="Draw nothing. --json draws only with --plot.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def demand(file: str, picture: str | None, no_plot: bool, as_json: bool, **_reading_options: Any) -> None:
    """Say what a measured series holds, fit the paper's model to it, and draw it.

    An earlier picture of that name is redrawn. `learnenv sweep --demand FILE` takes the same options.

    \b
    Examples:
      learnenv demand load.csv --columns COAST,NCENT
      learnenv demand air.csv --columns CO,NOx --missing -200 --max-gap 200 --json
    """
    from ..support.files import as_path

    if no_plot and picture is not None:
        raise InputError("--plot and --no-plot contradict each other: give one.")
    path = None
    if picture is not None or not (no_plot or as_json):
        from .picture import check_picture_path

        path = as_path("--plot", f"{as_path('FILE', file).stem}-demand.png" if picture is None else picture)
        check_picture_path("--plot", path, overwrite=True)
    record = _read(file)
    fitted, verdict = _fit(record)
    estimate = None if fitted is None else fitted.estimate

    if as_json:
        report = dataclasses.asdict(record.reading)
        report["fit"] = None if estimate is None else estimate._asdict() | {"adequate": estimate.adequate}
        report["verdict"] = verdict
        click.echo(json.dumps(report, indent=2, default=lambda array: array.tolist()))
    else:
        click.echo(record.reading)
        click.echo(verdict if estimate is None else _describe(estimate))
    if path is not None:
        from ..plot.demand import demand as draw
        from .picture import save_figure

        save_figure(draw(record, fitted), path)
        click.echo(f"Wrote {path}.", err=True)


def _fit(record: "Recorded") -> tuple["OrnsteinUhlenbeck | None", str]:
    """The paper's model fitted to the record, if one can be, and how well it fits or why there is none."""
    from ..environments.ornstein_uhlenbeck import OrnsteinUhlenbeck

    try:
        with warnings.catch_warnings(action="ignore", category=FitWarning):  # The verdict is printed.
            fitted = OrnsteinUhlenbeck.fitted_to(record)
    except InputError as error:
        return None, f"No model was fitted: {error}"
    assert fitted.estimate is not None
    return fitted, fitted.estimate.verdict


def _describe(estimate: "Estimate") -> str:
    import numpy as np

    lines = [f"The nearest Ornstein-Uhlenbeck model has Γ = {estimate.gamma:.3g} ± {estimate.gamma_se:.2g} and M ="]
    for values, errors in zip(estimate.stiffness, estimate.stiffness_se, strict=True):
        cells = [f"{value:10.3g} ± {error:<7.2g}" for value, error in zip(values, errors, strict=True)]
        lines.append("".join(cells).rstrip())
    if len(estimate.stiffness) == 2:
        (soft, stiff), axes = np.linalg.eigh(estimate.stiffness)
        angle = (np.degrees(np.arctan2(axes[1, 0], axes[0, 0])) + 90) % 180 - 90
        lines.append(f"Its main direction is α = {angle:.1f}°, and its anisotropy is {np.sqrt(stiff / soft):.3g}.")
    return "\n".join([*lines, estimate.verdict])
