"""`python -m benchmarks`. Run nothing else on the machine meanwhile."""

import json
import os
import platform
import time
from pathlib import Path
from typing import Any

import click
import jax

import learnenv_jax as le

from . import (
    audit,
    fits,
    gradients,
    jumps,
    mean_field,
    recording,
    resources,
    scaling,
    settling,
    solvers,
    variates,
    wide,
)
from .measuring import in_fresh_process, print_table

SECTIONS = (
    "peers",
    "wide",
    "resources",
    "recording",
    "theory",
    "gradients",
    "fits",
    "settling",
    "audit",
    "solvers",
    "jumps",
    "variates",
    "scaling",
)
FORMAT = "learnenv_jax benchmark 1"


def _peers(rounds: int) -> Any:
    from . import versus

    return versus.measure(rounds)


def _read(path: Path) -> list[dict[str, Any]]:
    try:
        report = json.loads(path.read_bytes())
        if report["format"] != FORMAT:
            raise ValueError(f"its format is {report['format']!r}")
        return [row | {"device": f"{row['device']} [{path.stem}]"} for row in report["tables"]["Scaling"]]
    except (ValueError, KeyError, TypeError) as error:
        raise click.ClickException(
            f"{path} has no scaling figures ({error}): give a JSON file of this benchmark."
        ) from None


@click.command()
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS))
@click.option("--out", type=click.Path(path_type=Path), default="results/benchmark", help="Stem of the JSON and PNG.")
@click.option("--rounds", type=click.IntRange(1), default=5, help="The most rounds of a comparison [5].")
@click.option(
    "--merge",
    multiple=True,
    type=click.Path(exists=True, dir_okay=False, path_type=Path),
    help="Plot these JSON files together, and measure nothing.",
)
def main(sections: tuple[str, ...], out: Path, rounds: int, merge: tuple[Path, ...]) -> None:
    """Measure every section, or those named."""
    os.environ["LEARNENV_CACHE"] = "off"  # First calls are timed. The start-up with a cache has a folder of its own.
    runs = {
        "peers": lambda: _peers(rounds),
        "wide": lambda: wide.measure(rounds),
        "resources": resources.measure,
        "recording": lambda: in_fresh_process(recording.measure),
        "theory": lambda: in_fresh_process(mean_field.measure),
        "gradients": gradients.measure,
        "fits": lambda: in_fresh_process(fits.measure),
        "settling": lambda: in_fresh_process(settling.measure),
        "audit": lambda: audit.measure(rounds),
        "solvers": lambda: in_fresh_process(solvers.measure, rounds),
        "jumps": lambda: in_fresh_process(jumps.measure, rounds),
        "variates": lambda: in_fresh_process(variates.measure),
        "scaling": scaling.measure,
    }
    about = {"format": FORMAT, "learnenv_jax": le.__version__, "jax": jax.__version__, "system": platform.platform()}
    out.parent.mkdir(parents=True, exist_ok=True)
    tables: dict[str, Any] = {"Scaling": [row for path in merge for row in _read(path)]} if merge else {}
    for section in () if merge else sections or SECTIONS:
        began = time.perf_counter()
        for title, rows in runs[section]().items():
            tables[title] = rows
            print_table(title, rows)
        print(f"\nThe section {section} took {time.perf_counter() - began:.0f} s.", flush=True)
        out.with_suffix(".json").write_text(json.dumps(about | {"tables": tables}, indent=1))
    if "Scaling" in tables:
        if ratios := scaling.crossovers(tables["Scaling"]):
            print_table("Accelerator over CPU", ratios)
        scaling.draw(tables["Scaling"], out.with_suffix(".png"))
    print(f"\nWrote {out}.*")
    if any(row["correct"] == "NO" for row in tables.get("Correctness", ())):
        raise click.ClickException("an engine missed the reference values: please report it, with the JSON file.")


if __name__ == "__main__":
    main()
