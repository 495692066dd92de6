"""`python -m benchmarks.coverage`: how often a 95% interval covers the long-run value. It reads no clock."""

import itertools
from pathlib import Path
from typing import Any, NamedTuple

import click
import xarray as xr
from jax import Array
from tqdm import tqdm

import learnenv_jax as le

from .measuring import ignore_status, print_table


class Conserved(le.Circuit):
    """A fixed total of a protein, which a shortage switches on and a surplus off."""

    speed: float = le.parameter(1.0, above=0)

    def init(self, mean: Array) -> dict[str, Array]:
        return {"off": 2 * mean, "on": mean}

    def production(self, state: dict[str, Array]) -> Array:
        return state["on"]

    def rates(self, state: dict[str, Array], demand: Array) -> dict[str, Array]:
        flux = self.speed * (state["off"] * (demand / state["on"]) ** 2 - 2 * state["on"])
        return {"off": -flux, "on": flux}


class Bistable(le.Circuit):
    """A follower whose gain a switch sets. The demand throws the switch, and more seldom the higher its barrier."""

    barrier: float = le.parameter(1.0, above=0)

    def init(self, mean: Array) -> dict[str, Array]:
        return {"level": mean, "switch": 0 * mean + 1}

    def production(self, state: dict[str, Array]) -> Array:
        return state["level"]

    def rates(self, state: dict[str, Array], demand: Array) -> dict[str, Array]:
        switch = state["switch"]
        return {
            "level": (3 + switch) * (demand - state["level"]),
            "switch": self.barrier * (switch - switch**3) + 8 * (demand - 1),
        }


class Case(NamedTuple):
    """`long_run` and `usual` are options of `sweep`: for the long-run values, and for every run that is judged."""

    circuit: le.Circuit
    environment: le.Environment
    parameter: str
    values: tuple[float, ...]
    long_run: dict[str, Any]
    usual: dict[str, Any]


ONE_DEMAND = le.OrnsteinUhlenbeck.from_stiffness(10.0, gamma=0.05)
OWN_LONG_RUN = {"steps": 1e8, "burn_in": 1e7}
CASES = {
    # The circuit starts to learn at 0.0158.
    "learning": Case(
        le.LearningCircuit(le.ring(5)),
        le.OrnsteinUhlenbeck(),
        "gamma",
        (0.005, 0.016, 0.017, 0.02, 0.025, 0.05, 0.1, 0.33),
        {"start": "settled", "steps": 4e8, "burn_in": 1.5e8},
        {},
    ),
    # It is so nearly linear that a plain long run would be less precise than the short ones with control variates.
    "conserved": Case(
        Conserved(),
        ONE_DEMAND,
        "speed",
        (0.003, 0.03, 0.3, 3),
        OWN_LONG_RUN | {"control_variates": True},
        {"steps": 4e6, "burn_in": 1e6},
    ),
    "bistable": Case(
        Bistable(), ONE_DEMAND, "barrier", (0.2, 0.4, 0.6, 0.8), OWN_LONG_RUN, {"steps": 1e7, "burn_in": 1e6}
    ),
}
METHODS: dict[str, dict[str, Any]] = {
    "settled": {"start": "settled"},
    "usual": {},
    "settled-tolerance": {"start": "settled", "tolerance": 0.03},
    "usual-tolerance": {"tolerance": 0.03},
}
LONG_RUN = {"realizations": 24, "dtype": "float64", "seed": 10**6}
# Each seed gives this many independent runs a point, which keeps the vectors of a CPU full.
RUNS_A_SEED = 8


def _sweep(case: Case, folder: Path | None, name: str, values: Any, **options: Any) -> xr.Dataset:
    checkpoint = None if folder is None else folder / f"{name}.checkpoint"
    data = le.sweep(
        case.circuit, case.environment, {case.parameter: values}, checkpoint=checkpoint, progress=False, **options
    )
    return data.rename({case.parameter: "at"})


def coverage(runs: xr.Dataset, long_run: xr.Dataset) -> list[dict[str, Any]]:
    """Of the runs whose status is ok. The true error is their rms distance from the long-run value."""
    trusted = runs.status == "ok"
    columns = {"flagged, %": 100 * ~trusted}
    for name in ("performance", "cip"):
        miss = (runs[name] - long_run[name].mean("realization").sel(at=runs["at"])).where(trusted)
        error = runs[f"{name}_se"].where(trusted)
        columns[f"{name} covered, %"] = 100 * (abs(miss) <= 1.96 * error).where(trusted)
        columns[f"{name} error over true"] = error / (miss**2).mean("realization") ** 0.5
    columns["cip error, %"] = 100 * (runs.cip_se / runs.cip).where(trusted)
    if "used_control_variates" in runs:
        columns["controlled, %"] = 100 * runs.used_control_variates.where(trusted)
    if "steps_used" in runs:
        columns["million steps"] = runs.steps_used / 1e6
    return xr.Dataset(columns).reset_coords(drop=True).mean("realization").to_pandas().reset_index().to_dict("records")


@click.command()
@click.argument("methods", nargs=-1, type=click.Choice(list(METHODS)))
@click.option("--runs", type=click.IntRange(1), default=200, help="Independent runs at each point [200].")
@click.option("--model", type=click.Choice(list(CASES)), default="learning", help="The circuit [learning].")
@click.option("--at", "--gamma", multiple=True, type=float, help="Only these values of its parameter.")
@click.option("--keep", type=click.Path(file_okay=False, path_type=Path), help="A folder to carry on from.")
def main(methods: tuple[str, ...], runs: int, model: str, at: tuple[float, ...], keep: Path | None) -> None:
    """Measure every method, or those named, without control variates and with them."""
    ignore_status()
    case = CASES[model]
    if not set(at) <= set(case.values):
        raise click.BadParameter(f"choose from {case.values}", param_hint="--at")
    if keep is not None:
        keep.mkdir(parents=True, exist_ok=True)
    long_run = _sweep(case, keep, f"{model}-long-run", case.values, **LONG_RUN, **case.long_run)
    values, counts = sorted(set(at)) or case.values, [min(RUNS_A_SEED, runs - n) for n in range(0, runs, RUNS_A_SEED)]
    for method, is_controlled in itertools.product(methods or METHODS, (False, True)):
        title = f"{model}, {method}, {'with' if is_controlled else 'without'} control variates"
        options = case.usual | METHODS[method] | {"control_variates": is_controlled}
        seeds = [
            _sweep(case, keep, f"{title}, {values}, {seed}", values, **options, seed=seed, realizations=count)
            for seed, count in enumerate(tqdm(counts, title, leave=False, disable=None))
        ]
        joined = xr.concat(seeds, "realization", data_vars="minimal", coords="minimal", compat="override")
        print_table(f"{title}, {runs} runs, at each {case.parameter}", coverage(joined, long_run))


if __name__ == "__main__":
    main()
