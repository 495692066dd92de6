"""`python -m benchmarks.coverage`: how often a 95% interval covers the long-run value. It reads no clock."""

from pathlib import Path
from typing import Any

import click
import xarray as xr

import learnenv_jax as le

from .measuring import ignore_status, print_table

CIRCUIT, ENVIRONMENT = le.LearningCircuit(le.ring(5)), le.OrnsteinUhlenbeck()
# The circuit starts to learn at 0.0158.
GAMMAS = (0.005, 0.016, 0.017, 0.02, 0.05, 0.1, 0.33, 0.35)
METHODS: dict[str, dict[str, Any]] = {
    "settled-tolerance": {"start": "settled", "tolerance": 0.03},
    "usual-tolerance": {"tolerance": 0.03},
    "settled": {"start": "settled"},
    "usual": {},
}
LONG_RUN = {"start": "settled", "realizations": 24, "steps": 4e8, "burn_in": 1.5e8, "dtype": "float64", "seed": 10**6}
# Each seed gives this many independent runs a point, which keeps the vectors of a CPU full.
RUNS_A_SEED = 8


def _sweep(folder: Path | None, name: str, gammas: Any, **options: Any) -> xr.Dataset:
    checkpoint = None if folder is None else folder / f"{name}.checkpoint"
    return le.sweep(CIRCUIT, ENVIRONMENT, {"gamma": gammas}, checkpoint=checkpoint, progress=False, **options)


def coverage(runs: xr.Dataset, long_run: xr.Dataset) -> list[dict[str, Any]]:
    """Of the runs whose status is ok. The true error is their rms distance from the long-run value."""
    trusted = runs.status == "ok"
    columns = {"flagged, %": 100 * ~trusted}
    for name in ("performance", "cip"):
        miss = (runs[name] - long_run[name].mean("realization").sel(gamma=runs.gamma)).where(trusted)
        error = runs[f"{name}_se"].where(trusted)
        columns[f"{name} covered, %"] = 100 * (abs(miss) <= 1.96 * error).where(trusted)
        columns[f"{name} error over true"] = error / (miss**2).mean("realization") ** 0.5
    if "steps_used" in runs:
        columns["million steps"] = runs.steps_used / 1e6
    return xr.Dataset(columns).reset_coords(drop=True).mean("realization").to_pandas().reset_index().to_dict("records")


@click.command()
@click.argument("methods", nargs=-1, type=click.Choice(list(METHODS)))
@click.option("--runs", type=click.IntRange(1), default=200, help="Independent runs at each point [200].")
@click.option("--gamma", multiple=True, type=click.Choice(list(map(str, GAMMAS))), help="Only these points.")
@click.option("--keep", type=click.Path(file_okay=False, path_type=Path), help="A folder to carry on from.")
def main(methods: tuple[str, ...], runs: int, gamma: tuple[str, ...], keep: Path | None) -> None:
    """Measure every method, or those named."""
    ignore_status()
    if keep is not None:
        keep.mkdir(parents=True, exist_ok=True)
    long_run, gammas = _sweep(keep, "long-run", GAMMAS, **LONG_RUN), sorted(map(float, set(gamma))) or GAMMAS
    for method in methods or METHODS:
        seeds = [
            _sweep(keep, "_".join((method, str(seed), *gamma)), gammas, **METHODS[method], seed=seed, realizations=n)
            for seed, n in enumerate(min(RUNS_A_SEED, runs - done) for done in range(0, runs, RUNS_A_SEED))
        ]
        joined = xr.concat(seeds, "realization", data_vars="minimal", coords="minimal", compat="override")
        print_table(f"{method}, {runs} runs", coverage(joined, long_run))


if __name__ == "__main__":
    main()
