"""Rate equations of SBML files against libRoadRunner: `python -m benchmarks.published FILE...`."""

import time
from pathlib import Path
from typing import Any

import click
import numpy as np

import learnenv_jax as le

TOLERANCE = 1e-3
NUM_TIMES = 101
# Samples avoid round times, at which simulators differ on whether an event `time > c` has happened yet.
STRETCH = 0.99731
# The peer's absolute tolerance. A variable that stays within a million times that is compared on this scale.
ABSOLUTE_TOLERANCE = 1e-18


def by_roadrunner(path: Path, names: list[str], times: np.ndarray) -> dict[str, np.ndarray]:
    """Those of the names that it knows, with species in the model's own terms."""
    import libsbml
    import roadrunner

    document = libsbml.readSBML(str(path))
    model = document.getModel()
    selections = {}
    for name in names:
        if (species := model.getSpecies(name)) is not None:
            selections[name] = name if species.getHasOnlySubstanceUnits() else f"[{name}]"
        elif model.getParameter(name) is not None or model.getCompartment(name) is not None:
            selections[name] = name
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance = 1e-10
    runner.integrator.absolute_tolerance = ABSOLUTE_TOLERANCE
    runner.integrator.maximum_num_steps = 1_000_000
    values = runner.simulate(times[0], times[-1], len(times), list(selections.values()))
    return dict(zip(selections, np.array(values).T, strict=True))


def compare(path: Path, end: float, options: dict[str, Any]) -> tuple[float, str]:
    """The largest difference, as a share of the largest value of its variable, and a line about it."""
    times = np.linspace(0, STRETCH * end, NUM_TIMES)
    circuit = le.read_sbml(path)
    course = le.time_course(circuit, times=times, **options).squeeze()
    expected = by_roadrunner(path, [str(name) for name in course if "time" in course[name].dims], times)
    differences = {}
    for name, values in expected.items():
        scale = max(np.abs(values).max(), 1e6 * ABSOLUTE_TOLERANCE)
        differences[name] = np.nan_to_num(np.abs(course[name].values - values).max() / scale, nan=np.inf)
    worst = max(differences, key=differences.__getitem__)
    statuses = ", ".join(np.unique(course["status"].values))
    return differences[worst], f"{differences[worst]:.1e} in {worst}, of {len(expected)} variables; {statuses}"


@click.command()
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option("--end", type=click.FloatRange(0, min_open=True), default=100.0, help="About the last time [100].")
@click.option("--solver", help="In place of the one that time_course chooses.")
@click.option("--dt", type=float, help="In place of the step that time_course chooses.")
@click.option("--dtype", help="In place of the precision that time_course chooses.")
def main(files: tuple[Path, ...], end: float, **options: Any) -> None:
    """Compare every species and every target of a rule, at 101 times."""
    options = {name: value for name, value in options.items() if value is not None}
    num_agreeing = num_refused = 0
    for path in files:
        began = time.perf_counter()
        try:
            difference, line = compare(path, end, options)
        except le.InputError as error:
            num_refused += 1
            click.echo(f"{path.stem}: refused: {error}")
        except RuntimeError as error:
            click.echo(f"{path.stem}: not compared: {str(error)[:200]}")
        else:
            num_agreeing += difference <= TOLERANCE
            verdict = "agrees" if difference <= TOLERANCE else "DIFFERS"
            click.echo(f"{path.stem}: {verdict}: {line}; {time.perf_counter() - began:.1f} s")
    click.echo(f"{num_agreeing} of {len(files)} agree to {TOLERANCE:.1%}, and {num_refused} are refused.")


if __name__ == "__main__":
    main()
