"""`python -m experiments`: simulate, save and draw, then judge the claims.

Each script has `simulate(quick) -> Dataset`, `draw(data) -> Figure` and `claims(data)`. Those that show a steady
state take `as_published` and `solver` as well.
"""

import importlib
import sys
import time
import warnings
from collections.abc import Mapping
from pathlib import Path

import click
import matplotlib

import learnenv_jax as le

from .common import STYLE, Claim

PAPER = (
    "steering",
    "nonlinearity",
    "variance",
    "correlation",
    "strength",
    "anisotropy",
    "ingredients",
    "best_independent",
    "allosteric",
    "bifunctional",
    "two_component",
    "cross_activation",
    "probe",
)
STEADY = ("strength", "anisotropy", "ingredients", "best_independent")
BEYOND = (
    "hill",
    "switching",
    "fluctuations",
    "knockouts",
    "molecules",
    "metabolites",
    "directions",
    "weather",
    "loop",
    "competition",
)


@click.command(epilog=f"The paper's figures: {', '.join(PAPER)}. Beyond it: {', '.join(BEYOND)}.")
@click.argument("names", nargs=-1, type=click.Choice(PAPER + BEYOND), metavar="[NAME]...")
@click.option("--beyond", is_flag=True, help="Run the questions beyond the paper, in place of its figures.")
@click.option("--quick", is_flag=True, help="Short runs on coarse grids, saved as NAME-quick.")
@click.option("--as-published", is_flag=True, help="The paper's start and lengths, saved as NAME-as-published.")
@click.option("--solver", help="Such as heun, for the figures of a steady state, saved as NAME-heun.")
@click.option("--redraw", is_flag=True, help="Draw from the saved data, without simulating.")
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="results", help="[results]")
@click.option("--dpi", type=click.IntRange(20, 1200), default=200, help="Resolution of the PNG files [200].")
def main(
    names: tuple[str, ...],
    beyond: bool,
    quick: bool,
    as_published: bool,
    solver: str | None,
    redraw: bool,
    out: Path,
    dpi: int,
) -> None:
    """Write each figure's data (netCDF) and picture (PNG, PDF), replacing earlier ones."""
    warnings.showwarning = lambda message, *_, **__: click.echo(f"  note: {message}", err=True)
    claims: list[Claim] = []
    try:
        out.mkdir(parents=True, exist_ok=True)
        for name in names or (BEYOND if beyond else STEADY if solver else PAPER):
            if solver and name not in STEADY:
                raise le.InputError(f"--solver does not apply to {name}: choose from {', '.join(STEADY)}.")
            stem = out / (name + "-as-published" * as_published + (f"-{solver}" if solver else "") + "-quick" * quick)
            options = {"quick": quick} | ({"as_published": as_published, "solver": solver} if name in STEADY else {})
            claims += run(name, stem, options, redraw, dpi)
    except (le.InputError, OSError) as error:
        sys.exit(f"Error: {error}")
    click.echo("\n| Claim | Measured | Holds |\n|---|---|---|")
    for claim in claims:
        click.echo(f"| {claim.statement} | {claim.measured} | {'yes' if claim.holds else '**no**'} |")
    if quick:
        click.echo("\nQuick runs are not stationary, so judge the claims by a full run.")


def run(name: str, stem: Path, options: Mapping[str, object], redraw: bool, dpi: int) -> list[Claim]:
    began = time.monotonic()
    script = importlib.import_module(f".{'paper' if name in PAPER else 'beyond'}.{name}", __package__)
    if not redraw:
        le.save(script.simulate(**options), stem.with_suffix(".nc"), overwrite=True)
    data = le.load(stem.with_suffix(".nc"))
    with matplotlib.rc_context(STYLE):
        figure = script.draw(data)
        for ending in (".png", ".pdf"):
            figure.savefig(stem.with_suffix(ending), dpi=dpi)
    click.echo(f"{stem}.nc, .png and .pdf in {time.monotonic() - began:.0f} s", err=True)
    return script.claims(data)


if __name__ == "__main__":
    main()
