"""Exact jumps against the SBML discrete stochastic models test suite: `python -m benchmarks.dsmts FOLDER`.

The suite is by Evans, Gillespie and Wilkinson, Bioinformatics 24:285 (2008). FOLDER holds NAME.xml, NAME-mean.csv and
NAME-sd.csv for each model.
"""

import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import click
import libsbml
import numpy as np
import pandas as pd

import learnenv_jax as le

# The suite's bounds on its statistics Z and Y, which a right simulator keeps to at most times, but not at all.
MEAN_BOUND, VARIANCE_BOUND = 3, 5
# A model passes if no species is outside a bound at more times than this.
MAX_STRAYS = 3


class Verdict(NamedTuple):
    """Of a model's worst species.

    Attributes:
        mean_strays, variance_strays: the number of times at which Z or Y is outside its bound.
        largest_scaled_y: Y over its own standard error, which is 1 only if the counts are normal. It is not judged.
    """

    largest_z: float
    largest_y: float
    mean_strays: int
    variance_strays: int
    largest_scaled_y: float

    @property
    def passes_mean(self) -> bool:
        return self.mean_strays <= MAX_STRAYS and bool(np.isfinite(self.largest_z))

    @property
    def passes_variance(self) -> bool:
        return self.variance_strays <= MAX_STRAYS and bool(np.isfinite(self.largest_y))


def judge(counts: np.ndarray, mean: np.ndarray, deviation: np.ndarray) -> Verdict:
    """`counts` is [run][time][species], and the exact `mean` and standard `deviation` are [time][species]."""
    runs, misses = len(counts), counts - mean
    with np.errstate(all="ignore"):
        z = np.sqrt(runs) * misses.mean(axis=0) / deviation
        y = np.sqrt(runs / 2) * ((misses**2).mean(axis=0) / deviation**2 - 1)
        scaled_y = y * np.sqrt(2) * deviation**2 / (misses**2).std(axis=0)
    # Where nothing is left to chance, every run must have the exact value.
    if_certain = np.where(np.isclose(counts, mean, rtol=1e-6).all(axis=0), 0, np.inf)
    z, y, scaled_y = (np.abs(np.where(deviation == 0, if_certain, statistic)) for statistic in (z, y, scaled_y))
    strays = (z > MEAN_BOUND).sum(axis=0).max(), (y > VARIANCE_BOUND).sum(axis=0).max()
    return Verdict(z.max(), y.max(), *strays, scaled_y.max())


def run_model(path: Path, runs: int, seed: int) -> Verdict:
    mean, deviation = (
        pd.read_csv(path.with_name(f"{path.stem}-{table}.csv"), index_col=0, skipinitialspace=True)
        for table in ("mean", "sd")
    )
    course = le.time_course(le.read_sbml(path), times=mean.index.values, realizations=runs, solver="jumps", seed=seed)
    counts = np.stack([course[name].transpose("realization", "time").values for name in mean.columns], axis=-1)
    return judge(counts * _volumes(path, mean.columns), mean.values, deviation[mean.columns].values)


def _volumes(path: Path, names: Iterable[str]) -> np.ndarray:
    """What turns each species into molecules, in which the suite's tables are, if it is a concentration."""
    document = libsbml.readSBML(str(path))
    model = document.getModel()
    volumes = []
    for species in map(model.getSpecies, names):
        compartment = model.getCompartment(species.getCompartment())
        is_amount = species.getHasOnlySubstanceUnits() or not compartment.isSetSize()
        volumes.append(1.0 if is_amount else compartment.getSize())
    return np.array(volumes)


@click.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.option("--runs", type=click.IntRange(2), default=10_000, help="Trajectories of each model [10,000].")
@click.option("--seed", type=int, default=0)
@click.option("--only", default="", help="Only the models with this in their name.")
def main(folder: Path, runs: int, seed: int, only: str) -> None:
    """Run every model of the suite, and print the score."""
    paths = [path for path in sorted(folder.glob("*.xml")) if only in path.stem]
    if not paths:
        raise click.UsageError(f"{folder} has no such .xml file.")
    click.echo(f"{'model':16}{'max |Z|':>9}{'strays':>8}{'max |Y|':>9}{'strays':>8}{'scaled':>8}{'s':>7}")
    verdicts = []
    for path in paths:
        began = time.perf_counter()
        try:
            verdict = run_model(path, runs, seed)
        except le.InputError as error:
            click.echo(f"{path.stem:16}refused: {error}")
            continue
        verdicts.append(verdict)
        click.echo(
            f"{path.stem:16}{verdict.largest_z:9.2f}{verdict.mean_strays:8}{verdict.largest_y:9.2f}"
            f"{verdict.variance_strays:8}{verdict.largest_scaled_y:8.2f}{time.perf_counter() - began:7.1f}"
            f"{'' if verdict.passes_mean and verdict.passes_variance else '  fails'}"
        )
    means, variances = sum(it.passes_mean for it in verdicts), sum(it.passes_variance for it in verdicts)
    both = sum(it.passes_mean and it.passes_variance for it in verdicts)
    click.echo(
        f"{both} of {len(paths)} pass at n = {runs:,}: {means} the test of means, {variances} that of variances."
    )


if __name__ == "__main__":
    main()
